"""Names the likeliest reason why a run has found nothing better than the base controller."""

import math
from dataclasses import dataclass, field

import numpy as np

from sb3_youla.algorithms.pace import SETBACK, Pace

#: Fewer updates than this say nothing of what there is to gain.
_FEW_UPDATES = 200


@dataclass
class Record:
    """What happened in one call of `learn`.

    :ivar n_flat: Updates in which the cost did not answer to the weights; in `n_skipped`, all episodes diverged.
    :ivar costs: That of each validation.
    :ivar objections: Why weights were refused although they cost less.
    """

    n_updates: int = 0
    n_steps: int = 0
    n_flat: int = 0
    n_skipped: int = 0
    costs: list[float] = field(default_factory=list)
    objections: list[str] = field(default_factory=list)


def likeliest_cause(record: Record, base_cost: float, pace: Pace, if_flat: str) -> str:
    """Return the cause and what to do about it. `if_flat` is the trainer's advice for a cost that does not answer."""
    n = record.n_updates
    if not math.isfinite(base_cost):
        return "The base controller itself diverges in some episodes. Examine it with check_task."
    if 2 * record.n_skipped > n:
        return f"The episodes diverged in {record.n_skipped} of {n} updates. Examine the loop with check_task."
    if 2 * record.n_flat > n:
        return f"The cost did not answer to the network in {record.n_flat} of {n} updates. {if_flat}"
    if record.objections:
        objection = max(record.objections, key=record.objections.count)
        return f"It found weights that cost less in training, but {objection}"
    n_exploded = sum(not cost <= base_cost + SETBACK * abs(base_cost) for cost in record.costs)
    if n_exploded and 3 * n_exploded >= len(record.costs):
        rise = f"The cost rose far above the base controller's in {n_exploded} of {len(record.costs)} validations"
        return f"{rise}, so {pace.if_set_back}"
    if n < _FEW_UPDATES:
        if not n:
            return "It made no update. Train for longer."
        needed = _FEW_UPDATES * record.n_steps / n
        return f"It made only {n} updates. Train for longer: {_FEW_UPDATES} take {needed:.1e} timesteps."
    nearest = float(np.min(record.costs[1:] or record.costs)) - base_cost
    return (
        f"In {n} updates the cost came no lower than {nearest:+.3g} from the base's {base_cost:.4g}, so there may be "
        "little to gain. See what tune or NMPC reach, or try the other of APG and ARS."
    )

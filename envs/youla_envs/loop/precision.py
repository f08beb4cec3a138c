"""Whether float32 can hold a loop's signals. One that moves little beside its level, as 101,325 ± 2 Pa, it cannot."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from youla_envs.loop.closed_loop import ClosedLoop, plain_loop
from youla_envs.loop.episodes import Episodes
from youla_envs.modelling.operating import LONGEST_RUN
from youla_envs.modelling.task import Task

#: Beyond this ratio of a level to its spread, float32 loses the steps by which a slow signal settles.
_LARGEST_RATIO = 1000.0
#: What moves by less than this share of its level is a constant, and float64's rounding.
_CONSTANT = 1e-12
_N_EPISODES = 16


class _Signal(NamedTuple):
    name: str
    level: float
    spread: float


@lru_cache(maxsize=32)
@np.errstate(all="ignore")
def _too_fine(task: Task) -> list[_Signal]:
    """List the states, the measurements and the inputs that float32 cannot hold, under the base controller."""
    loop = plain_loop(task)
    model = loop.model
    rng = np.random.default_rng(0)
    episodes = Episodes(loop, _N_EPISODES)
    episodes.reset(rng)
    rows = []
    for _ in range(min(loop.n_steps, LONGEST_RUN)):
        seen = episodes.state, episodes.measurement
        _, u = episodes.step(rng, np.zeros((_N_EPISODES, model.n_inputs)))
        rows.append(np.hstack([*seen, u]))
    names = *model.state_names, *model.measurement_names, *model.input_names
    signals = map(_Signal, names, np.mean(rows, axis=(0, 1)), np.std(rows, axis=(0, 1)))
    found = {each.name: each for each in signals if _CONSTANT < each.spread / abs(each.level) < 1 / _LARGEST_RATIO}
    return list(found.values())


def precision_of(loop: ClosedLoop) -> DTypeLike:
    """Return the type in which to simulate this loop for a verdict."""
    return np.float64 if _too_fine(loop.task) else np.float32


def float32_fault(loop: ClosedLoop) -> str | None:
    """Say which signals float32 cannot hold and what to subtract from them, if there are any."""
    signals = _too_fine(loop.task)
    if not signals:
        return None
    worst = max(signals, key=lambda each: abs(each.level) / each.spread)
    offsets = ", ".join(f"{_as_far_as_it_moves(each):.15g} from {each.name}" for each in signals)
    return (
        f"float32 cannot hold {worst.name} well, which moves by about {worst.spread:.2g} around a level that is "
        f"{abs(worst.level) / worst.spread:,.0f} times that. In the task, subtract {offsets}."
    )


def _as_far_as_it_moves(signal: _Signal) -> float:
    """Round a signal's level to the first digit of its spread."""
    return round(float(signal.level), -int(np.floor(np.log10(signal.spread))))

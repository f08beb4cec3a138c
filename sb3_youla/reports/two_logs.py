"""Whether a change of controller has helped on the machine, from a log before it and a log after it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Unpack

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.common.intervals import half_width, ratios_without_each
from sb3_youla.common.text_tables import aligned
from sb3_youla.logs.log import Cut, Log, gathered
from sb3_youla.logs.notes import Kind, Note, announced
from sb3_youla.logs.reading import Logs, Reading, as_logs
from sb3_youla.reports.logged_figures import LOGGED_BAND, Sums, piece_figures
from sb3_youla.reports.measures import Label, output_labels
from sb3_youla.response.meters import tracked_outputs
from youla_envs.checks import Array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.model import Model
from youla_envs.progress import waiting


class Change(NamedTuple):
    """A figure after the change over the same before it, for the same work, and the ends of its 95% interval."""

    ratio: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.ratio:.2f} times what it was (95% interval: {self.low:.2f} to {self.high:.2f})"


@dataclass(frozen=True, eq=False)
class LogComparison:
    """What has changed between two logs.

    :ivar ratio: That of the squared error, after over before; and `interval` its 95% interval. Several outputs count
        alike, each in units of its error before.
    :ivar changes: The same for every figure of every signal, by its name.
    :ivar notes: All that was unusual about the logs.
    """

    ratio: float
    interval: tuple[float, float]
    changes: dict[str, Change]
    notes: tuple[Note, ...]

    @property
    def helped(self) -> bool:
        """Whether the squared error has fallen by more than luck."""
        return self.interval[1] < 1

    @property
    def worse(self) -> list[str]:
        """The figures that have risen by more than luck."""
        return [name for name, change in self.changes.items() if change.low > 1]

    @property
    def verdict(self) -> str:
        size = f"The squared error is {Change(self.ratio, *self.interval)}."
        if self.helped:
            first = f"It has helped. {size}"
        elif self.interval[0] > 1:
            first = f"WARNING: It has done harm. {size} Go back to the earlier controller."
        else:
            first = f"These logs cannot tell whether it has helped. {size} Log more steps, both before and after."
        if not self.worse:
            return f"{first}\nNothing has surely become worse."
        listed = "; ".join(f"{name}, {self.changes[name].ratio:.2f} times" for name in self.worse)
        return f"{first}\nWARNING: Worse than before: {listed}."

    def table(self) -> str:
        rows = [["For the same setpoints", "after / before", "95% interval", ""]]
        for name, (ratio, low, high) in self.changes.items():
            rows.append([f"  {name}", f"{ratio:.2f}", f"{low:.2f} to {high:.2f}", "WORSE" if low > 1 else ""])
        return "\n".join(aligned(rows))

    def __str__(self) -> str:
        return "\n".join([self.verdict, "", self.table(), *(f"Note: {note}" for note in self.notes)])

    __repr__ = __str__


@waiting("Comparing the logs")
def compare_logs(
    before: Logs, after: Logs, env: EnvLike, *, seed: int = 0, **columns: Unpack[Reading]
) -> LogComparison:
    """Say whether a new controller has helped on the machine, from a log before the change and a log after it.

    Two logs never hold the same work, so their plain means mislead. Each is therefore cut at the steps of its setpoint,
    and each piece is set against what the model's base loop does on the same setpoints. The interval is from the
    scatter of the pieces. **Whatever else has changed between the logs, such as the loads or wear, counts as the
    controller's doing.** Each note is also a warning.

    ```python
    runs = [sy.simulate(None, "CruiseControl-v0", 1, seed=seed, episode_length=1500) for seed in (1, 2)]
    before, after = (sy.Log(run.u[0], run.y[0], run.t, r=run.r[0]) for run in runs)
    print(sy.compare_logs(before, after, "CruiseControl-v0"))
    ```

    :param before: One log or several, as for `fit`, and so are `after` and `columns`. They need the setpoints, and the
        task's sample time.
    :param env: A `Task`, its env or its id.
    :param seed: Fixes the noise and the loads of the model's runs.
    :return: The report. Print it, or read its `helped`, `ratio`, `interval` and `worse`.
    """
    env = as_vec_env(env)
    loop = traced_loop(env, "compare_logs").changed(spread=None).own
    if not tracked_outputs(loop.model):
        raise ValueError(
            "compare_logs judges how a loop follows its setpoint, and this task is a batch or has no setpoint=. "
            "Compare the costs of the two logs yourself."
        )
    rng = np.random.default_rng(as_count("seed", seed, 0))
    cuts = [_cut(as_logs(logs, env, columns), loop) for logs in (before, after)]
    earlier, later = (piece_figures(stretches, loop, rng) for stretches, _ in cuts)
    if not all(np.isfinite(figures["squared error"]).all() for figures in (earlier, later)):
        raise ValueError("The model's base loop diverges on the logged setpoints. Check their unit, and the task.")
    changes = {}
    for figure in (name for name in earlier if name in later):
        for column, name in enumerate(_names(figure, loop.model)):
            change = _change(*(Sums(*(part[:, column] for part in each[figure])) for each in (earlier, later)))
            if change is not None:
                changes[name] = change
    usual = earlier["squared error"].logged.sum(axis=0)
    weights = np.divide(1, usual, out=np.zeros_like(usual), where=usual > 0)
    overall = _change(*(Sums(*(part @ weights for part in each["squared error"])) for each in (earlier, later)))
    if overall is None:
        raise ValueError("A log, or the model, shows no error at all. Log some steps of the setpoint.")
    notes = announced(note for _, remarks in cuts for note in remarks if note.kind is not Kind.LOADS)
    return LogComparison(overall.ratio, (overall.low, overall.high), changes, notes)


def _cut(logs: Sequence[Log], loop: ClosedLoop) -> Cut:
    dt = loop.task.dt
    for log in logs:
        log.require_sample_time(dt)
        if log.r is None:
            raise ValueError(f"{log.name} lacks the setpoint. Name its column with setpoints= (--setpoints).")
    return gathered([log.stretches(loop.model, dt) for log in logs])


def _names(figure: str, model: Model) -> Iterator[str]:
    labels = map(Label.of, model.input_names) if figure == "travel" else output_labels(model)
    title = f"{figure} to {LOGGED_BAND:.0%}" if figure == "settling time" else figure
    return (f"{title} of {label.name}" for label in labels)


def _change(before: Sums, after: Sums) -> Change | None:
    """Compare one column, or return None if it is zero throughout.

    Nobody knows how much of the task's loads the machine had, so the interval covers both all of them and none.
    """
    if not all(part.sum() > 0 for sums in (before, after) for part in sums):
        return None
    with_loads = _against((before.logged, before.with_loads), (after.logged, after.with_loads))
    without_loads = _against((before.logged, before.without_loads), (after.logged, after.without_loads))
    ratio = math.sqrt(with_loads.ratio * without_loads.ratio)
    return Change(ratio, min(with_loads.low, without_loads.low), max(with_loads.high, without_loads.high))


def _against(before: tuple[Array, Array], after: tuple[Array, Array]) -> Change:
    """Compare two pairs of what was logged and what was expected, piece by piece."""
    earlier, later = (float(logged.sum() / expected.sum()) for logged, expected in (before, after))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        factor = float(np.exp(half_width([np.log(ratios_without_each(*pair)) for pair in (before, after)])))
    ratio = later / earlier
    return Change(ratio, ratio / factor, ratio * factor)

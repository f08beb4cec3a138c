"""The logs of a rig that has no task yet, checked and joined."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from sb3_youla.identification import scenario
from sb3_youla.identification.black_box import SETTLING, Record
from sb3_youla.identification.spikes import without_spikes
from sb3_youla.logs.log import Log, Stretch, different_sample_times, gathered, joined
from sb3_youla.logs.notes import Kind, Note, about, as_notes
from youla_envs.checks import Array
from youla_envs.modelling.task import input_limits

_SHORTEST_STRETCH = 50
_FEWEST_ROWS = 200
_MOST_LOOPS = 4
#: A setpoint must move by so many times the noise.
_LEAST_STEP = 3.0
#: An input that stays at its extreme in this share of the rows, while it otherwise varies, is at a limit.
_AT_A_LIMIT = 0.005
_GIVE_LIMITS = "Give the real ones as input_limits= (--limits)."


@dataclass(frozen=True, eq=False)
class RigLog:
    """Stretches with one setpoint, input and measurement for each loop. `u`, `y` and the others join them.

    :ivar names: The labels of the signals, by their symbols.
    """

    dt: float
    stretches: list[Stretch]
    low: Array
    high: Array
    names: dict[str, list[str]]
    notes: list[Note]

    @classmethod
    def of(cls, logs: Sequence[Log], limits: Any) -> Self:
        first = logs[0]
        n_loops = first.u.shape[1]
        dt = _sample_time(logs)
        shapes = {tuple(np.shape(signal)[1:] for signal in (log.u, log.y, log.r, log.d)) for log in logs}
        if len(shapes) > 1:
            raise ValueError("The logs have different signals. Give each the same columns.")
        if n_loops > _MOST_LOOPS or any(np.shape(signal)[1:] not in ((), (n_loops,)) for signal in (first.y, first.r)):
            raise ValueError(
                f"identify takes up to {_MOST_LOOPS} loops, each with one input, one measurement and any setpoint. "
                f"{first.name} has {n_loops} inputs and {first.y.shape[1]} measurements."
            )
        low, high = _seen_limits(logs) if limits is None else input_limits(limits, n_loops)
        stretches, notes = gathered([log.cut(dt, (low, high), _SHORTEST_STRETCH, [0] * n_loops) for log in logs])
        if first.d is None:
            stretches = [stretch._replace(d=stretch.u[:, :0]) for stretch in stretches]
        if limits is None:
            shown = ", ".join(f"{least:.4g} to {most:.4g}" for least, most in zip(low, high, strict=True))
            notes.append(Note(f"The input's limits are taken as {shown}. {_GIVE_LIMITS}"))
        n_rows = sum(np.isfinite(stretch.y).all(axis=1).sum() for stretch in stretches)
        if n_rows < _FEWEST_ROWS:
            raise ValueError(f"{first.name} has {n_rows} sound rows, and needs {_FEWEST_ROWS}. {scenario.EXPERIMENT}")
        names = {}
        for key in "uyd":
            signal = getattr(first, key)
            numbered = [f"{key}{i + 1}" for i in range(0 if signal is None else signal.shape[1])]
            names[key] = list(first.headers.get(key) or numbered)
        stretches, on_spikes = without_spikes(stretches, names["y"])
        return cls(dt, stretches, low, high, names, notes + on_spikes)

    @property
    def n_loops(self) -> int:
        return len(self.low)

    @cached_property
    def t(self) -> Array:
        return joined(self.stretches, "t")

    @cached_property
    def u(self) -> Array:
        return joined(self.stretches, "u")

    @cached_property
    def y(self) -> Array:
        return joined(self.stretches, "y")

    @cached_property
    def r(self) -> Array | None:
        return None if self.stretches[0].r is None else joined(self.stretches, "r")

    @cached_property
    def d(self) -> Array:
        return joined(self.stretches, "d")

    @cached_property
    def records(self) -> list[Record]:
        """One for each measurement. The disturbances count as further inputs."""
        inputs = [np.hstack([stretch.u, np.asarray(stretch.d)]) for stretch in self.stretches]
        return [Record.of(inputs, [stretch.y[:, i] for stretch in self.stretches]) for i in range(self.n_loops)]

    def is_out_of_reach(self, i: int) -> Array:
        """Mark the rows whose setpoint `i` was never reached and held the input at a limit, as one that means "off"."""
        r = np.asarray(self.r)[:, i]
        is_limited = (self.u[:, i] <= self.low[i]) | (self.u[:, i] >= self.high[i])
        marks = np.zeros(len(r), dtype=bool)
        for is_beyond in (r < np.nanmin(self.y[:, i]), r > np.nanmax(self.y[:, i])):
            if 2 * (is_beyond & is_limited).sum() > is_beyond.sum():
                marks |= is_beyond
        return marks

    def require_excitation(self) -> None:
        """Refuse a log from which no plant can be told."""
        for name, signal in zip([*self.names["y"], *self.names["d"]], [*self.y.T, *self.d.T], strict=True):
            if not np.nanmax(signal) > np.nanmin(signal):
                raise ValueError(f"{name} is constant in this log. Check its column. {scenario.EXPERIMENT}")
        y = np.where(self.records[0].first[:, None], np.nan, self.y)  # so that no jump between stretches counts
        for i, name in enumerate(self.names["u"]):
            has_steps = self.r is not None and np.ptp(self.r[:, i]) > _LEAST_STEP * scenario.roughness(self.y[:, i])
            if not np.ptp(self.u[:, i]):
                cause = f"{name} is constant"
            elif not any(np.ptp(stretch.u[SETTLING:, i]) for stretch in self.stretches):
                cause = f"{name} moves only in its first {SETTLING} rows, so start it that long before the first step"
            elif has_steps or scenario.has_test_signal(self.u[:, i], y, self.low[i], self.high[i]):
                continue
            else:
                cause = f"the setpoint is constant, or all but, and {name} only answers the measurement"
            raise ValueError(f"This log says too little of the plant: {cause}. {scenario.EXPERIMENT}")


def _sample_time(logs: Sequence[Log]) -> float:
    for log in logs:
        if log.dt is None:
            hint = about(Kind.TIME, as_notes(log.notes))
            raise ValueError(f"{log.name} has no time. Name its column with time= (--time), or give dt= (--dt). {hint}")
    dt = logs[0].dt or 0.0
    if not all(log.is_sampled_at(dt) or log.drift_from(dt) for log in logs):
        raise different_sample_times(logs, dt)
    # Stamps give 0.09999997 for a loop that runs at 0.1 s.
    rounded = (float(f"{dt:.{n_digits}g}") for n_digits in range(1, 8))
    return next((each for each in rounded if logs[0].t is not None and logs[0].is_sampled_at(each)), dt)


def _seen_limits(logs: Sequence[Log]) -> tuple[Array, Array]:
    """Take an input's extreme for a limit if it dwells there."""
    u = np.vstack([log.u[np.isfinite(log.u).all(axis=1)] for log in logs])
    ends = []
    for extreme, none in ((u.min(axis=0, initial=np.inf), -np.inf), (u.max(axis=0, initial=-np.inf), np.inf)):
        dwells = ((u == extreme).mean(axis=0) > _AT_A_LIMIT) & ((np.diff(u, axis=0) != 0).mean(axis=0) > 0.2)
        ends.append(np.where(dwells, extreme, none))
    return ends[0], ends[1]

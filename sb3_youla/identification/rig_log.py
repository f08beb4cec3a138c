"""The logs of a rig that has no task yet, checked and joined."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sb3_youla.common.deferred import pd
from sb3_youla.identification import scenario
from sb3_youla.identification.gaps import LONGEST_GAP, bridged
from sb3_youla.identification.record import Record
from sb3_youla.identification.spikes import without_spikes
from sb3_youla.logs.log import Cut, Log, Stretch, different_sample_times, gathered, joined
from sb3_youla.logs.notes import Kind, Note, about, as_notes
from youla_envs.checks import Array
from youla_envs.modelling.task import input_limits

_SHORTEST_STRETCH = 50
_FEWEST_ROWS = 200
_MOST_LOOPS = 4
#: Two periods within this share are the same.
SAME_PERIOD = 0.02
#: A setpoint must move by so many times the noise.
_LEAST_STEP = 3.0
#: An input that stays at its extreme in this share of the rows, while it otherwise varies, is at a limit.
_AT_A_LIMIT = 0.005
_SAYS_LITTLE = "This log says too little of the plant"
_GIVE_LIMITS = "Give the real ones as input_limits= (--limits)."


@dataclass(frozen=True, eq=False)
class RigLog:
    """Stretches with one setpoint, input and measurement for each loop. `u`, `y` and the others join them.

    :ivar period: The controller's. It is `dt`, the time between two rows, or else shorter.
    :ivar names: The labels of the signals, by their symbols.
    """

    dt: float
    period: float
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
                f"{first.name} has {n_loops} inputs and {first.y.shape[1]} measurements. For a cascade, take the inner "
                "loop's setpoint as the input, or write the law in a Task and use fit."
            )
        low, high = _seen_limits(logs) if limits is None else input_limits(limits, n_loops)
        stretches, notes = gathered([_cut(log, dt, low, high) for log in logs])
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
        return cls(dt, dt, stretches, low, high, names, notes + on_spikes)

    @property
    def n_loops(self) -> int:
        return len(self.low)

    @property
    def samples_per_row(self) -> float:
        return self.dt / self.period

    def dead_samples(self, n_rows: float) -> int:
        """Turn the dead time of a fit into the controller's samples.

        The fit takes an input to hold for a row, which delays it by half a row. In truth it holds for a sample.
        """
        return round((n_rows + 0.5) * self.samples_per_row - 0.5)

    def nearest_dead_time(self, n_rows: float) -> float:
        """Return the one, in rows, that is a whole number of the controller's samples."""
        return max((self.dead_samples(n_rows) + 0.5) / self.samples_per_row - 0.5, 0.0)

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
        return [Record.of(inputs, [stretch.y[:, i] for stretch in self.stretches], i) for i in range(self.n_loops)]

    def is_out_of_reach(self, i: int) -> Array:
        """Mark the rows whose setpoint `i` was never reached and held the input at a limit, as one that means "off"."""
        r = np.asarray(self.r)[:, i]
        is_limited = (self.u[:, i] <= self.low[i]) | (self.u[:, i] >= self.high[i])
        marks = np.zeros(len(r), dtype=bool)
        for is_beyond in (r < np.nanmin(self.y[:, i]), r > np.nanmax(self.y[:, i])):
            if 2 * (is_beyond & is_limited).sum() > is_beyond.sum():
                marks |= is_beyond
        return marks

    def is_tracking(self, i: int) -> Array:
        """Mark the rows whose setpoint `i` is the reading, or the one before, as it is in manual on many systems."""
        r = np.asarray(self.r)[:, i]
        return (r == self.y[:, i]) | (r == np.roll(self.y[:, i], 1))

    def followed(self, i: int) -> Array | None:
        """Return setpoint `i` for as long as the loop was to follow it. Return None unless it then has a range."""
        if self.r is None:
            return None
        r = self.r[~self.is_out_of_reach(i), i]
        is_tracking = self.is_tracking(i)[~self.is_out_of_reach(i)]
        if len(np.unique(r[~is_tracking])) < 2:
            return None
        return pd.Series(r).mask(is_tracking).ffill().dropna().to_numpy()

    @cached_property
    def tick(self) -> int:
        """The number of rows of which every time between two changes of the inputs is a multiple."""
        gaps = [np.diff(np.flatnonzero(np.diff(stretch.u, axis=0).any(axis=1))) for stretch in self.stretches]
        return max(int(np.gcd.reduce(np.concatenate(gaps))), 1)

    def _lasting(self, period: float) -> list[Stretch]:
        return [stretch for stretch in self.stretches if len(stretch.t) * self.dt >= _SHORTEST_STRETCH * period]

    def is_long_enough_for(self, period: float) -> bool:
        return sum(len(stretch.t) for stretch in self._lasting(period)) * self.dt >= _FEWEST_ROWS * period

    def at_period(self, period: float) -> Self:
        """Return it for a controller with this period. A log that is faster than that is resampled."""
        n_rows = period / self.dt
        if abs(n_rows - 1) <= SAME_PERIOD:
            return replace(self, dt=period, period=period)
        if n_rows < 1:
            return replace(self, period=period)
        if not self.is_long_enough_for(period):
            raise ValueError(f"At a period of {period:g} s this log has under {_FEWEST_ROWS} rows. Log for longer.")
        stretches = [_thinned(stretch, n_rows) for stretch in self._lasting(period)]
        notes = list(self.notes)
        n_lost = len(self.stretches) - len(stretches)
        if n_lost:
            notes.append(
                Note(f"{n_lost:,} stretches between gaps are too short for {period:g} s a row, and are left out.")
            )
        return replace(self, dt=period, period=period, stretches=stretches, notes=notes)

    def require_motion(self) -> None:
        for key in "uyd":
            for name, signal in zip(self.names[key], getattr(self, key).T, strict=True):
                if np.nanmax(signal) > np.nanmin(signal):
                    continue
                hint = "Check its column, and start the log before the first step."
                raise ValueError(f"{_SAYS_LITTLE}: {name} is constant. {hint} {scenario.EXPERIMENT}")

    def too_little_on(self, i: int) -> ValueError:
        """Name the likely cause of a model of measurement `i` that is too unsure."""
        u, y = self.names["u"][i], self.names["y"][i]
        moves_all_the_time = np.mean(np.diff(self.u[:, i]) != 0) > 0.5
        if self.r is None and moves_all_the_time:
            cause = f"{y} shows no clear answer to {u}. In automatic, with a constant setpoint, {u} only answers {y}"
        elif self.r is not None and np.ptp(self.r[:, i]) <= _LEAST_STEP * scenario.roughness(self.y[:, i]):
            cause = f"the setpoint is constant, or all but, and {y} shows no clear answer to {u}"
        else:
            cause = f"{u} moves too little or too seldom for its effect to be told from the noise and the drift of {y}"
        return ValueError(f"{_SAYS_LITTLE}: {cause}. {scenario.EXPERIMENT}")


def _cut(log: Log, dt: float, low: Array, high: Array) -> Cut:
    pieces, notes = log.cut(dt, (low, high), 1, [0] * len(low))
    stretches = bridged(pieces, dt)
    if len(stretches) < len(pieces):
        count = f"{len(pieces) - len(stretches):,} of its cuts are gaps of up to {LONGEST_GAP} rows"
        notes.append(Note(f"{log.name}: {count}, and are bridged with the inputs held.", Kind.TIME))
    n_lost = sum(len(stretch.t) for stretch in stretches if len(stretch.t) < _SHORTEST_STRETCH)
    if n_lost:
        notes.append(Note(f"{log.name}: {n_lost:,} rows are left out, in stretches of under {_SHORTEST_STRETCH}."))
    return [stretch for stretch in stretches if len(stretch.t) >= _SHORTEST_STRETCH], notes


def _thinned(stretch: Stretch, n_rows: float) -> Stretch:
    """Keep a reading in every `n_rows`, with the inputs' means until the next. Begin where an input is set anew."""
    changes = np.flatnonzero(np.diff(stretch.u, axis=0).any(axis=1))
    first = (changes[0] + 1) % round(n_rows) if len(changes) else 0
    edges = np.rint(np.arange(first, len(stretch.t) + 0.5, n_rows)).astype(int)
    rows = edges[:-1]

    def means(signal: Array) -> Array:
        about_first = signal[: edges[-1]] - np.repeat(signal[np.append(0, rows)], np.diff(edges, prepend=0), axis=0)
        return signal[rows] + np.add.reduceat(about_first, rows) / np.diff(edges)[:, None]  # exact, if it is held

    u = means(stretch.u)
    r = None if stretch.r is None else stretch.r[rows]
    return Stretch(stretch.t[rows], u, stretch.y[rows], r, means(np.asarray(stretch.d)), u, u[:0])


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

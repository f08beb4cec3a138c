"""A record of what went into a plant and what came out."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.logs.notes import Kind, Note, as_notes
from sb3_youla.logs.timing import sampling_of
from youla_envs.checks import Array, as_array, as_positive, set_fields
from youla_envs.modelling.model import Model

#: A loop that a PC times may run this share off its sample time.
_DRIFT = 0.02
#: The most states that a filter may have. Those of a dead time do not count.
MOST_FILTERED = 24
_REMEDIES = {"y": "Those measurements are skipped", "r": "It is cut there, if r is needed"}


class Stretch(NamedTuple):
    """A run of a log's rows that follow each other without a gap.

    :ivar d: It has a column for each disturbance. One that was not logged is NaN.
    :ivar applied: What reaches the plant, after its delay.
    :ivar before: The inputs of the rows before it that are still under way.
    """

    t: Array
    u: Array
    y: Array
    r: Array | None
    d: Array | None
    applied: Array
    before: Array


#: Stretches, and the notes on the logs that they are from.
Cut = tuple[list[Stretch], list[Note]]


@dataclass(frozen=True, eq=False)
class Log:
    """A record of what went into a plant and what was measured.

    In each row, y is measured first; then u is sent, and held until the next row. Units are the task's.

    Each signal is (rows, entries), or (rows,). A NaN in y is a missed measurement. One in any other signal that
    is needed, or a jump in time, cuts the log into stretches, each of which starts from an unknown state.

    ```python
    log = sy.Log(u=[0.2, 0.2, 0.3], y=[20.0, 20.1, 20.1], t=[0.0, 0.25, 0.5])
    ```

    :param u: The inputs.
    :param y: The measurements.
    :param t: Time stamps in seconds. Without them the rows are `dt` apart, or else the task's sample time.
    :param r: The setpoints in force, which `replay` needs.
    :param d: The disturbances, if they were measured: all of them, or the task's `measured_disturbances`.
    :param name: What messages call it.
    :ivar headers: Those of the columns that it was read from, by the signals' symbols.
    :ivar notes: All that was unusual about it, in words.
    """

    u: Any
    y: Any
    t: Any = None
    _: KW_ONLY
    r: Any = None
    d: Any = None
    dt: float | None = None
    name: str = "The log"
    notes: tuple[str, ...] = ()
    headers: Mapping[str, Sequence[str]] = field(default_factory=dict)
    _breaks: Array = field(init=False, repr=False)
    _doubt: float = field(init=False, repr=False)

    def __post_init__(self) -> None:
        given = {"u": _signal("u", self.u), "y": _signal("y", self.y)}
        for key in ("r", "d"):
            if getattr(self, key) is not None:
                given[key] = _signal(key, getattr(self, key))
        if "d" in given and not given["d"].shape[1]:  # as from `simulate`, of a task that measures none
            del given["d"]
            set_fields(self, d=None)
        n_rows = len(given["y"])
        notes = list(self.notes)
        if len({len(signal) for signal in given.values()}) > 1 or n_rows < 2:
            lengths = ", ".join(f"{key} has {len(signal)}" for key, signal in given.items())
            raise ValueError(f"{self.name} needs many rows, and as many of each signal, but {lengths}.")
        set_fields(self, **given, _breaks=np.zeros(0, int), _doubt=1e-3)
        if self.t is not None:
            t = as_array("The time t", self.t, (n_rows,), finite=False)
            dt, breaks, jitter, doubt = sampling_of(t, self.name)
            if self.dt is not None and abs(self.dt / dt - 1) > doubt:
                raise ValueError(f"{self.name} has dt = {self.dt:g}, but its t is {dt:.5g} s apart. Leave out one.")
            set_fields(self, t=t, dt=dt, _breaks=breaks, _doubt=doubt)
            if len(breaks):
                jumps = f"The time jumps {len(breaks):,} times, first at row {breaks[0] + 1:,}. It is cut there."
                notes.append(Note(jumps, Kind.TIME))
            if jitter > 0.05:
                jitters = f"Its steps in time jitter by {jitter:.0%}. They are all taken as {dt:.4g} s."
                notes.append(Note(jitters, Kind.TIME))
        elif self.dt is not None:
            as_positive("dt", self.dt)
        for key, signal in given.items():
            rows = np.flatnonzero(np.isnan(signal).any(axis=1))
            if len(rows):
                remedy = _REMEDIES.get(key, "It is cut there")
                notes.append(f"{key} is missing in {len(rows):,} rows, first in row {rows[0] + 1:,}. {remedy}.")
        set_fields(self, notes=tuple(as_notes(dict.fromkeys(notes))))

    def is_sampled_at(self, dt: float) -> bool:
        return self.dt is None or abs(self.dt / dt - 1) <= self._doubt

    def drift_from(self, dt: float) -> str | None:
        """Return a note if its sample time is `dt` but for the drift of a clock. Return None if it is another."""
        if self.dt is None or abs(self.dt / dt - 1) > _DRIFT:
            return None
        return Note(f"{self.name}: Its sample time of {self.dt:.5g} s is taken as the task's {dt:g} s.", Kind.TIME)

    def require_sample_time(self, dt: float) -> None:
        if not (self.is_sampled_at(dt) or self.drift_from(dt)):
            raise ValueError(
                f"{self.name} has a sample time of {self.dt:.5g} s, but the controller runs at {dt:g} s. "
                "Check the unit of its time, or resample it."
            )

    def stretches(self, model: Model, dt: float, with_setpoint: bool = True) -> Cut:
        """Return the stretches that are long enough to use, and the notes on this log for this plant.

        :param with_setpoint: If false, r is left out, unless the plant gets it.
        """
        notes = self._check(model)
        if self.dt is None:
            untimed = f"It has no time stamps, so its rows are taken as {dt:g} s apart, as in the task."
            notes.append(Note(untimed, Kind.TIME))
        if model.disturbance.size and self.d is None:
            unlogged = "It has no disturbance, which is thus estimated in a prediction, and left out of a free run."
            notes.append(Note(unlogged, Kind.LOADS))
        shortest = model.delay + 2 * min(settling_rows(model), 5 * MOST_FILTERED)
        limits = model.input_low, model.input_high
        found, notes_on_rows = self.cut(dt, limits, shortest, model.delays, with_setpoint or model.adds_reference)
        if not found:
            said = " ".join([*self.notes, *notes])
            raise ValueError(f"{self.name} has no {shortest} sound rows in a row, which this task needs. {said}")
        for i, stretch in enumerate(found):
            applied = model.with_reference(stretch.applied, stretch.r)
            found[i] = stretch._replace(applied=applied, d=_with_unlogged(stretch.d, model))
        return found, notes_on_rows + self._named(notes)

    def cut(
        self, dt: float, limits: tuple[Array, Array], shortest: int, delays: Sequence[int], with_setpoint: bool = True
    ) -> Cut:
        """Cut it into stretches of at least `shortest` rows, for inputs with these `limits` and `delays`."""
        notes = [*self.notes, *self._beyond(*limits)]
        t = self.times(dt)
        u = np.clip(self.u, *limits)
        setpoint = self.r if with_setpoint else None
        found = []
        n_lost = 0
        for first, end in self.runs(t, [u, setpoint, self.d]):
            rows = slice(first + max(delays), end)
            if end - first < shortest or not np.isfinite(self.y[rows]).any():
                n_lost += end - first
                continue
            r, d = (None if signal is None else signal[rows] for signal in (setpoint, self.d))
            applied = np.column_stack([u[rows.start - delay : end - delay, i] for i, delay in enumerate(delays)])
            found.append(Stretch(t[rows], u[rows], self.y[rows], r, d, applied, u[first : rows.start]))
        if n_lost:
            notes.append(f"{n_lost:,} rows are left out, in stretches of under {shortest} or without a measurement.")
        return found, self._named(notes)

    def _named(self, notes: Sequence[str]) -> list[Note]:
        return [Note(f"{self.name}: {note}", note.kind) for note in as_notes(notes)]

    def times(self, dt: float) -> Array:
        """Return the seconds from its first row. Without stamps, its rows are `dt` apart."""
        return dt * np.arange(len(self.y)) if self.t is None else self.t - self.t[np.isfinite(self.t)][0]

    def runs(self, t: Array, needed: Sequence[Array | None]) -> list[tuple[int, int]]:
        """List the first row and the end of each run without a gap, in which all that is `needed` is known."""
        known = np.isfinite(np.column_stack([t, *(signal for signal in needed if signal is not None)]).sum(axis=1))
        edges = np.union1d(np.flatnonzero(np.diff(known)) + 1, [0, *self._breaks, len(t)])
        return [(first, end) for first, end in itertools.pairwise(edges.tolist()) if known[first]]

    def _check(self, model: Model) -> list[str]:
        sizes = {"u": model.n_inputs, "y": model.n_measurements, "r": model.n_references, "d": model.disturbance.size}
        for key, size in sizes.items():
            signal = getattr(self, key)
            allowed = (size, len(model.measured)) if key == "d" else (size,)
            if signal is not None and signal.shape[1] not in allowed:
                raise ValueError(f"{self.name} has {signal.shape[1]} columns of {key}, but the task has {size}.")
        for name, is_known in zip(model.measurement_names, np.isfinite(self.y).any(axis=0), strict=True):
            if not is_known:
                raise ValueError(f"{self.name} has no value of {name}. Log it, or leave it out of the task's measure.")
        if model.adds_reference and self.r is None:
            raise ValueError(f"This task adds a reference to its input, so {self.name} needs it as r, or setpoints.")
        return self._wraps(model)

    def _beyond(self, low: Array, high: Array) -> list[str]:
        slack = np.nan_to_num(1e-3 * (high - low), posinf=0.0)
        share = ((self.u < low - slack) | (self.u > high + slack)).any(axis=1).mean()
        beyond = f"u is beyond the task's input_limits in {100 * share:.2g}% of the rows"
        if share > 0.5:
            raise ValueError(f"{self.name}: {beyond}. Check the column and its unit; scales (--scale) converts it.")
        return [f"{beyond}, and is clipped there. Check its unit."] if share else []

    def _wraps(self, model: Model) -> list[str]:
        """Name each measurement that is no angle, and yet jumps by a whole turn in one row."""
        notes = []
        for i, column in enumerate(self.y.T):
            values = column[np.isfinite(column)]
            if i in dict(model.angles) or len(values) < 3:
                continue
            jumps = np.abs(np.diff(values))
            for turn, fix in ((2 * np.pi, f"[{i}]"), (360, f"{{{i}: 360}}")):
                if 0.9 * turn < jumps.max() <= np.ptp(values) < 1.01 * turn and np.median(jumps) < 0.1 * turn:
                    notes.append(f"{model.measurement_names[i]} seems to wrap. If so, pass angles={fix} to the Task.")
        return notes


def _with_unlogged(d: Array | None, model: Model) -> Array | None:
    if d is None or d.shape[1] == model.disturbance.size:
        return d
    whole = np.full((len(d), model.disturbance.size), np.nan)
    whole[:, list(model.measured)] = d
    return whole


def gathered(cuts: Sequence[Cut]) -> Cut:
    """Join what several logs were cut into."""
    return [stretch for some, _ in cuts for stretch in some], [note for _, notes in cuts for note in notes]


def joined(stretches: Sequence[Stretch], symbol: str) -> Array:
    return np.concatenate([getattr(stretch, symbol) for stretch in stretches])


def different_sample_times(logs: Sequence[Log], dt: float) -> ValueError:
    times = ", ".join(f"{log.dt or dt:.5g}" for log in logs)
    return ValueError(f"The logs have different sample times: {times} s. Resample them, or use one at a time.")


def settling_rows(model: Model) -> int:
    """Return how many first rows of a stretch serve to find the state, and do not count as errors."""
    return 5 * model.n_states


def _signal(key: str, value: ArrayLike) -> Array:
    shape = (None,) if np.ndim(value) < 2 else (None, None)
    signal = as_array(f"A log's {key}", value, shape, finite=False)
    signal[np.isinf(signal)] = np.nan
    return signal if signal.ndim == 2 else signal[:, None]

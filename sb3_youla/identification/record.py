"""A log as the fits see it, for one measurement: y = Σ G·u + v, where the G are paths and v is all the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sb3_youla.identification.bends import Levels
from sb3_youla.identification.black_box import Paths, response, slowed
from youla_envs.checks import Array
from youla_envs.modelling.curves import STRAIGHT, Curves
from youla_envs.modelling.paths import Path

#: An error beyond so many standard deviations, as at a step of a load, has less say.
LARGE = 3.0
#: If the input moves in most of so many first rows, the plant did not start at rest. Those rows then do not count.
_SETTLING = 20


@dataclass(frozen=True, eq=False)
class Record:
    """The stretches of a log end to end.

    :ivar u: The inputs, (rows, inputs), which are taken about their `means`. Number `own` is that of this loop.
    :ivar first: Marks the first row of each stretch.
    :ivar weights: The say of each row. One that does not count has 0.
    :ivar curves: Those on whose inner side `u` and `y` are.
    """

    u: Array
    y: Array
    own: int
    first: Array
    weights: Array
    means: Array
    levels: Levels
    curves: Curves = STRAIGHT

    @classmethod
    def of(cls, inputs: Sequence[Array], measurements: Sequence[Array], own: int) -> Self:
        """Join stretches. A missed measurement is bridged, and does not count."""
        bridged = []
        weights = []
        for u, y in zip(inputs, measurements, strict=True):
            rows = np.arange(len(y))
            known = np.isfinite(y)
            bridged.append(np.interp(rows, rows[known], y[known]) if known.any() else 0 * rows)
            is_under_way = 2 * np.count_nonzero(np.diff(u[:_SETTLING, own])) > _SETTLING
            weights.append(known & np.append(False, known[:-1]) & (rows >= _SETTLING * is_under_way))
        u = np.vstack(inputs)
        y = np.concatenate(bridged)
        counts = np.concatenate(weights)
        first = np.concatenate([np.arange(len(each)) == 0 for each in measurements])
        return cls(u, y, own, first, counts.astype(float), u.mean(axis=0), Levels.of(u[:, own], y[counts]))

    @cached_property
    def changes(self) -> Array:
        """Those of the measurement. There is none in the first row of a stretch."""
        return np.where(self.first, 0.0, np.diff(self.y, prepend=self.y[0]))

    @cached_property
    def stretches(self) -> list[slice]:
        firsts = np.flatnonzero(self.first).tolist()
        return list(map(slice, firsts, [*firsts[1:], len(self.y)]))

    @property
    def level(self) -> float:
        """The operating point, at which the inputs are at their `means`."""
        return self.levels.mean_reading

    @cached_property
    def readings(self) -> Array:
        return self.curves.reading(self.y)

    @cached_property
    def say(self) -> Array:
        """What multiplies each row's error in a linear regression, so that it is about in the measurement's unit."""
        curve = self.curves.output
        if curve is None:
            return self.weights
        middles = (curve.x[1:] + curve.x[:-1]) / 2
        return self.weights * np.interp(self.y - self.changes / 2, middles, curve.slopes)

    def misses(self, errors: Array) -> Array:
        """Take errors of `y` to the measurement's unit."""
        if self.curves.output is None:
            return errors
        return self.readings - self.curves.output(self.y - errors)

    def part(self, rows: slice) -> Self:
        weights = self.weights[rows].copy()
        if rows.start:
            weights[:_SETTLING] = 0
        first = np.append(True, self.first[rows][1:])
        return replace(self, u=self.u[rows], y=self.y[rows], first=first, weights=weights)

    def only(self, rows: Array) -> Self:
        return replace(self, weights=self.weights * rows)

    def spread_of(self, errors: Array) -> float:
        return float(np.sqrt(np.mean(errors[self.weights > 0] ** 2))) + 1e-300

    def wary_of(self, errors: Array) -> Self:
        """Return it with less say for the rows with large `errors`."""
        sizes = errors / (LARGE * self.spread_of(errors))
        return replace(self, weights=(self.weights > 0) / np.sqrt(1 + sizes**2))

    def straightened(self, curves: Curves) -> Self:
        """Return the signals on the inner side of the curves, between which the paths run."""
        if not any(curves):
            return self
        u = self.u.copy()
        u[:, self.own] = curves.driving(u[:, self.own])
        return replace(self, u=u, y=curves.total_at(self.y), curves=curves)

    def answer(self, path: Path, j: int, signal: Array | None = None) -> Array:
        """Return the changes that input `j` makes through `path`; or those of another `signal` in its place."""
        if signal is None:
            signal = self.u[:, j] - self.means[j]
        joined = signal
        if len(self.stretches) > 1 and not path.integrates:  # no jump between two stretches has reached the plant
            joined = np.cumsum(np.where(self.first, 0.0, np.diff(signal, prepend=0.0)))
        changes = response(path, joined)
        if j == self.own and self.curves.lag is not None:
            offsets = self.level + path.gain * (signal - joined + joined[0])
            factors = self.curves.lag._replace(x=self.curves.total_at(self.curves.lag.x))
            changes = slowed(changes, path.lags[0], offsets, factors)
        return np.where(self.first, 0.0, changes)

    def unexplained(self, paths: Paths) -> Array:
        """Return the changes of v."""
        return self.changes - sum(self.answer(path, j) for j, path in paths.items())

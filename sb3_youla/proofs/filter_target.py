"""Finds on a grid how much a filter may amplify each innovation, under all conditions of a design, and fits one."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from sb3_youla.linear.responses import gain, response, telling_angles
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.error_bounds import ErrorBound
from sb3_youla.proofs.filter_fit import fit_sections
from sb3_youla.proofs.ports import ERROR, Port, Q, blocks_of, seen_by
from sb3_youla.proofs.saturation import Saturated, Terms, exactly, terms_of
from sb3_youla.proofs.short_errors import ShortError
from sb3_youla.proofs.small_gain import Point
from youla_envs.checks import Array

#: The design is for this much more error than was asked for, since Q's constant part can move the point of rest, and
#: since a peak can lie between two points of the grid.
_SLACK = 1.03
#: An answer of 1 would cancel the load.
_LARGEST_ANSWER = 2.0


class Condition(Protocol):
    def loop_gain(self, magnitudes: Array) -> Array:
        """Return what must stay below 1 at each angle, for a filter of these magnitudes, (angles, innovations)."""


class Grid(NamedTuple):
    """The angles of a design. Below `lowest` is what is slower than an episode, and matters little to the cost."""

    angles: Array
    lowest: float

    @classmethod
    def of(cls, points: Sequence[Point], n_steps: int) -> Self:
        lowest = min(1 / n_steps, 0.03)
        return cls(telling_angles([point.opened for point in points], lowest / 100, 240), lowest)


class AtPoint(NamedTuple):
    """The small-gain condition: the responses between the ports at one point, and the bound W on the error."""

    between: dict[tuple[Port, Port], Array]
    W: Array

    @classmethod
    def of(cls, point: Point, bound: ErrorBound, dt: float, angles: Array) -> Self:
        whole = response(point.opened, angles)
        between = {ports: whole[:, rows, columns] for ports, (rows, columns) in blocks_of(point.opened).items()}
        T = between[ERROR, ERROR]
        T_own = T if point.T_own is None else response(point.T_own, angles)
        W = bound.sizes(angles, dt, gain(T_own))
        used = W * gain(T)  # of the base's own margin, and below 1
        return cls(between, W * np.minimum(_SLACK, (1 + used) / (2 * used + 1e-300)))

    def loop_gain(self, magnitudes: Array) -> Array:
        F = magnitudes[..., None]
        gains = {(i, j): gain(F * block if i == Q else block) for (i, j), block in self.between.items()}
        return seen_by(Q, gains, {ERROR: self.W})


class UnderShortError(NamedTuple):
    """The condition that Q closes no loop of gain 1 under a short lag or delay."""

    seen_by_q: Array

    @classmethod
    def of(cls, error: ShortError, angles: Array) -> Self:
        return cls(response(error.seen_by_q, angles))

    def loop_gain(self, magnitudes: Array) -> Array:
        return _SLACK * gain(magnitudes[..., None] * self.seen_by_q)


class AgainstALoad(NamedTuple):
    """The condition that Q answers a load at the input with at most `_LARGEST_ANSWER` times its size.

    Small signals allow any answer at low frequencies, where the base's integrator takes it back. At a limit it cannot.
    """

    N: Array

    def loop_gain(self, magnitudes: Array) -> Array:
        return gain(magnitudes[..., None] * self.N) / _LARGEST_ANSWER


class ThroughSaturation(NamedTuple):
    """The condition of `saturation`, under the multiplier that has these `coefficients`."""

    G: Array
    W: Array
    conj_Z: Array
    coefficients: Array

    @classmethod
    def of(cls, loop: Saturated, bound: ErrorBound, dt: float, angles: Array, magnitudes: Array) -> Self:
        """Choose the multiplier under which a filter of these `magnitudes` has to be scaled down least."""
        G = response(loop.system, angles)
        W = _SLACK * loop.bound_at(angles, np.abs(G[:, 0, 0]), bound, dt)

        def squared_scales(conj_Z: Array) -> Array:
            terms = _filtered_terms(G, magnitudes, conj_Z)
            return terms.room(W) / terms.used(W) ** 2

        coefficients = loop.multipliers.best(angles, G[:, 0, 2], squared_scales)
        return cls(G, W, loop.multipliers.basis(angles) @ coefficients, coefficients)

    @np.errstate(divide="ignore", invalid="ignore")
    def loop_gain(self, magnitudes: Array) -> Array:
        terms = _filtered_terms(self.G, magnitudes, self.conj_Z)
        room = terms.room(self.W)
        return np.where(room > 0, terms.used(self.W) / np.sqrt(room), np.inf)


def _filtered_terms(G: Array, magnitudes: Array, conj_Z: Array) -> Terms:
    rows = np.insert(magnitudes, 0, 1.0, axis=-1)
    return terms_of(exactly(rows[..., None] * G), exactly(conj_Z))


def _loop_gain(conditions: Sequence[Condition], magnitudes: Array) -> Array:
    return np.max([each.loop_gain(magnitudes) for each in conditions], axis=0)


def target_of(conditions: Sequence[Condition], angles: Array, largest: Array) -> Array:
    """Return the most that the filter may amplify, (angles, innovations). That is at most `largest` for each."""
    # Every innovation gets the same part of the gain around Q, unless that would be more than `largest`.
    alone = np.transpose([_loop_gain(conditions, one) for one in np.eye(len(largest))])
    part = np.ones((len(angles), 1))
    for _ in range(12):
        target = 1 / np.hypot(alone / part, 1 / largest)
        part = np.minimum(part / np.maximum(_loop_gain(conditions, target), 1e-9)[:, None], 1.0)
    # Towards the Nyquist frequency, a sampled plant's response is made by zeros that any small error moves.
    is_fast = angles >= np.pi / 2
    target[is_fast] = np.minimum(target[is_fast], target[is_fast][0])
    return target


def fitted(conditions: Sequence[Condition], grid: Grid, largest: Array, silent: Filter) -> Filter:
    """Fit a filter to that target. `silent` has its shape, and the gains of all but the innovations."""
    angles, lowest = grid
    n_y, n_sections = silent.sections.shape[:2]
    target = target_of(conditions, angles, largest)
    sections, gains = zip(*(fit_sections(angles, column, lowest, n_sections) for column in target.T), strict=True)
    around = Filter(np.array(sections), np.append(gains, silent.input_gains[n_y:]), silent.output_gains)
    excess = max(float(_loop_gain(conditions, around.magnitudes(angles)[:, :n_y]).max()), 1.0)
    return around.scaled(1 / excess)

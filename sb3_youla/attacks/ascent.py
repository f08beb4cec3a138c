"""Raises the harm that perturbations do over a whole episode. Each episode has a search of its own.

The strongest attack climbs the gradient from the worst constant offset and from the stepwise attack. Then come rounds
of random changes, of copying from episodes that fare worse, and of more climbing.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Rollouts
from youla_envs.checks import Array


class Harm(Protocol):
    """The harm that perturbations (episodes, steps, measurements) do to each episode.

    An episode that diverges has infinite harm.
    """

    def __call__(self, delta: Array) -> Array: ...

    def with_slope(self, delta: Array) -> tuple[Array, Array]: ...


class CompiledHarm(NamedTuple):
    """The episodes' costs."""

    rollouts: Rollouts
    net: PackedNet

    def __call__(self, delta: Array) -> Array:
        return self.rollouts.run(self.net, delta).costs[0]

    def with_slope(self, delta: Array) -> tuple[Array, Array]:
        found = self.rollouts.gradients(self.net, delta, by_weights=False)
        return found.costs, found.by_perturbations.astype(float)


def unit(vectors: Array) -> Array:
    """Scale vectors along the last axis to length 1. What is zero or not finite gives zero."""
    with np.errstate(all="ignore"):
        found = vectors / np.sqrt(np.einsum("...i,...i->...", vectors, vectors))[..., None]
    return np.where(np.isfinite(found), found, 0.0)


class Ascent:
    """The most harmful `delta` so far, each of whose steps is within `radius`, and its `values`."""

    def __init__(self, harm: Harm, radius: float, delta: Array) -> None:
        self.harm = harm
        self.radius = radius
        self.delta = delta
        self.values = harm(delta)

    def keep_better(self, delta: Array, values: Array) -> Array:
        better = values > self.values
        self.delta = np.where(better[:, None, None], delta, self.delta)
        self.values = np.fmax(values, self.values)
        return better

    def attempt(self, delta: Array) -> None:
        self.keep_better(delta, self.harm(delta))

    def climb(self, n_steps: int) -> None:
        """Climb by projected gradient ascent. A step doubles when it helps, and shrinks when it does not."""
        direction = unit(self.harm.with_slope(self.delta)[1])
        length = np.full(len(self.delta), 4.0)
        for _ in range(n_steps):
            moved = self.delta + self.radius * length[:, None, None] * direction
            trial = moved * (self.radius / np.maximum(np.linalg.norm(moved, axis=-1, keepdims=True), self.radius))
            values, slope = self.harm.with_slope(trial)
            better = self.keep_better(trial, values)
            direction[better] = unit(slope[better])
            length = np.where(better, np.minimum(2 * length, 4.0), length / 4)

    def shake(self, rng: np.random.Generator, n_tries: int) -> None:
        """Replace random stretches, since a gradient sees neither a switch nor a better peak."""
        n, n_steps, n_y = self.delta.shape
        steps = np.arange(n_steps)
        for _ in range(n_tries):
            length = np.ceil(max(n_steps / 3, 2) ** rng.random((n, 1)))
            first = rng.integers(1 - length, n_steps)
            inside = ((first <= steps) & (steps < first + length))[..., None]
            self.attempt(np.where(inside, self.radius * unit(rng.standard_normal((n, 1, n_y))), self.delta))

    def borrow(self, rng: np.random.Generator, n_tries: int) -> None:
        """Take over the end of an episode that fares worse, or some part of it at another time.

        A loop forgets its start, so what hurts one episode hurts many.
        """
        n, n_steps, _ = self.delta.shape
        steps = np.arange(n_steps)
        for _ in range(n_tries):
            rivals = rng.integers(n, size=(3, n))
            lenders = rivals[self.values[rivals].argmax(axis=0), np.arange(n)]
            first, shift = rng.integers(n_steps, size=(2, n, 1))
            is_shifted = rng.random((n, 1)) < 0.5
            source = np.where(is_shifted, steps + shift - first, steps)
            inside = (steps >= first) & (source < n_steps)
            self.attempt(np.where(inside[..., None], self.delta[lenders[:, None], source % n_steps], self.delta))


def offsets(n_measurements: int, rng: np.random.Generator) -> Array:
    """Return unit vectors: both ways along each measurement, and others between them."""
    if n_measurements == 2:
        angles = np.arange(16) * np.pi / 8
        return np.stack([np.cos(angles), np.sin(angles)], axis=1)
    some = np.eye(n_measurements)
    if n_measurements > 1:
        some = np.vstack([some, unit(rng.standard_normal((8, n_measurements)))])
    return np.vstack([some, -some])


def ascend(
    harm: Harm,
    radius: float,
    starts: Sequence[Array],
    rng: np.random.Generator,
    rounds: int,
    enough: float = np.inf,
    least_gain: float = -np.inf,
) -> Ascent:
    """Climb from each of `starts` and from the worst constant offset, then improve the best for so many `rounds`.

    It stops once the mean harm is above `enough`, or after a round that adds less than the share `least_gain`.
    """
    best = Ascent(harm, radius, np.zeros_like(starts[0]))
    for offset in offsets(best.delta.shape[-1], rng):
        best.attempt(np.broadcast_to(radius * offset, best.delta.shape))
    best.climb(10)
    for start in starts:
        other = Ascent(harm, radius, start)
        other.climb(10)
        best.keep_better(other.delta, other.values)
    for _ in range(rounds):
        before = best.values.mean()
        if before > enough:
            break
        best.shake(rng, 45)
        best.borrow(rng, 30)
        best.climb(8)
        if np.isfinite(before) and before and (best.values.mean() - before) / abs(before) < least_gain:
            break
    return best

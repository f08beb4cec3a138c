"""The random search of an ARS that sizes itself: among changes of what the network does, and not of its weights.

Most random changes of the weights do nearly the same to the actions, such as adding a constant, and a few are enough to
lose the plant. So the directions are drawn to change the actions about equally in all the ways that the network can.
That is a natural gradient (Amari, 1998), whose metric needs the network's derivatives, but none of the plant's.
"""

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
from stable_baselines3.common.logger import Logger

from sb3_youla.algorithms.descent import Step, StepRule
from sb3_youla.algorithms.pace import RATE, SelfSizing
from sb3_youla.algorithms.random_search import Search, Tried, best_pairs
from sb3_youla.algorithms.sizing import N_PAIRS, Probes, factor_towards, typical_cost
from youla_envs.checks import Array
from youla_envs.loop.episodes import signal_sizes

#: The search is within so many directions. One whose effect has less than this share of the strongest's power fades.
_N_DIRECTIONS = 256
_DAMPING = 5e-4
#: The search is so wide that a candidate costs this share more than the weights in the middle. But it changes the
#: actions by at most that share of their typical size: where an input is often at its limit, the cost hardly rises.
_ADDED_COST = 0.015
_WIDEST = 0.5
#: Beyond so many typical costs, an episode counts by its logarithm. A pair's difference counts as at most so many
#: median ones. An episode that is lost then pushes back hard, and yet is not all that an update sees.
_KNEE = 3.0
_CLIP = 15.0
#: That can hide rare losses, which validation then finds. Until they are mended, both are so many times as large.
_WARINESS = 6.0
#: Updates between two searches for the directions. The network changes fastest at first, so some come earlier.
_INTERVAL = 100
_EARLY = 8, 16, 25, 50, 75
#: The width is found much more quickly, and so more often.
_WIDTH_INTERVAL = 25
#: An update moves by this share of a candidate's change, and by less after so many updates.
_STRIDE = 0.6
_SETTLING = 500


@dataclass(eq=False)
class GuidedSearch(Search):
    """It estimates the natural gradient, at about the length of one candidate's change.

    :ivar mean_square: The running mean of the pairs' squared differences.
    """

    pace: SelfSizing
    directions: Array | None = None
    width: float = 0.0
    mean_square: float = 0.0

    def prepare(self, weights: Array, probes: Probes) -> Array:
        is_due = self.directions is None or probes.update in _EARLY or probes.update % _INTERVAL == 0
        if is_due:
            self.directions = find_directions(probes, weights, cast(Array, self.pace.sizes))
        if is_due or probes.update % _WIDTH_INTERVAL == 0:
            self.width = find_width(probes, weights, cast(Array, self.directions), self.width)
        return weights

    def forget(self) -> None:
        self.directions = None

    def draw(self, rng: np.random.Generator, n_pairs: int, n_weights: int) -> Array:
        directions = cast(Array, self.directions)
        return self.width * rng.standard_normal((n_pairs, len(directions)), np.float32) @ directions

    def gradient(self, changes: Array, tried: Tried, n_top: int | None, logger: Logger) -> Array | None:
        logger.record("train/delta_std", float(changes.std()))
        differences = pair_differences(tried.costs, self.pace.is_behind)
        if differences is None:
            return None
        differences += tried.penalties[0::2] - tried.penalties[1::2]
        top = best_pairs(tried.costs.mean(axis=1) + tried.penalties, n_top)
        square = float(differences[top] @ differences[top])
        expected = 0.0
        if tried.known is not None:  # what it would add to both sums, in the mean over all draws of the changes
            slopes = 2 * self.width * (cast(Array, self.directions) @ tried.known)
            square += len(top) * float(slopes @ slopes)
            expected = len(top) * self.width * slopes @ cast(Array, self.directions)
        self.mean_square = 0.9 * (self.mean_square or square) + 0.1 * square
        size = math.sqrt(self.mean_square or 1.0)
        return (differences[top] / size).astype(np.float32) @ changes[top] + expected / size


@dataclass(eq=False)
class Momentum(StepRule):
    """The step of a guided search, along the running `mean` of its estimates."""

    mean: Array | float = 0.0

    def __call__(self, step: Step) -> Step:
        rate = _STRIDE * step.rate / RATE / math.sqrt(1 + step.update / _SETTLING)
        self.mean = 0.9 * self.mean + 0.1 * step.vector
        return step._replace(vector=rate * self.mean, rate=rate, norm=float(np.linalg.norm(step.vector)))

    def forget(self) -> None:
        self.mean = 0.0


def find_directions(probes: Probes, weights: Array, steps: Array) -> Array:
    """Return rows (directions, weights) whose standard normal mixtures change the actions by their typical size."""
    slopes = _action_slopes(probes, weights) * steps
    norms = np.linalg.norm(slopes, axis=1)
    usable = np.isfinite(norms) & (norms > 0)
    if not usable.any():
        return np.zeros((0, len(weights)), np.float32)
    slopes = slopes[usable] * np.minimum(1, 3 * np.median(norms[usable]) / norms[usable])[:, None]
    slopes /= math.sqrt(len(slopes) * probes.loop.n_steps)
    powers, mixtures = np.linalg.eigh(slopes @ slopes.T)
    damped = np.maximum(powers, 0) + _DAMPING * powers[-1]
    effect = np.linalg.norm(powers / damped)
    return ((mixtures / damped).T @ slopes * steps / effect).astype(np.float32)


def _action_slopes(probes: Probes, weights: Array) -> Array:
    """Differentiate a random sum of each episode's actions by the weights, for the observations that it had."""
    episodes = probes.episodes(_N_DIRECTIONS)
    packed, to_offset = probes.net.pack_with_adjoint(weights)
    sizes = signal_sizes(probes.loop)[1]
    n_blocks, _, n_lanes = episodes.states.shape
    factors = probes.rng.standard_normal((n_blocks, probes.loop.n_steps, len(sizes), n_lanes), np.float32)
    by_weights = episodes.pulled_back(packed, factors / sizes[:, None]).by_weights
    rows = np.ascontiguousarray(by_weights.swapaxes(1, 2)).reshape(_N_DIRECTIONS, -1)
    with np.errstate(all="ignore"):
        return np.array([to_offset(row) for row in rows], dtype=float)


def find_width(probes: Probes, weights: Array, directions: Array, last: float) -> float:
    """Return the factor on `directions` at which a candidate costs `_ADDED_COST` more. It begins at any `last`."""
    changes = probes.rng.standard_normal((N_PAIRS, len(directions))) @ directions
    width = last or _WIDEST / 10
    for _ in range(4):
        factor = factor_towards(_ADDED_COST, probes.added_cost(weights, width * changes), 0.1, 1.5 if last else 3.0)
        if 0.5 < factor < 2:  # so near that the difference is largely noise
            return min(width * math.sqrt(factor), _WIDEST)
        width = min(width * factor, _WIDEST)
    return width


def pair_differences(costs: Array, is_wary: bool) -> Array | None:
    """Return what the first candidate of each pair costs more than the second, or None if no episode is finite."""
    if not np.isfinite(costs).any():
        return None
    room = _WARINESS if is_wary else 1.0
    knee = room * _KNEE * typical_cost(costs) or 1.0
    times = np.clip(costs / knee, 1.0, 1e6)
    softened = np.minimum(costs, knee) + knee * np.log(times)
    differences = softened[0::2] - softened[1::2]
    moved = np.abs(differences[differences != 0])
    limit = room * _CLIP * np.median(moved) if moved.size else 0.0
    return np.clip(differences, -limit, limit).mean(axis=1)

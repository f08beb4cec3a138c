"""ARS's estimate of the gradient: from pairs of candidates that lie to either side of the weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from stable_baselines3.common.logger import Logger

from sb3_youla.algorithms.descent import Part
from sb3_youla.engine.noise import normal
from youla_envs.checks import Array


class Tried(NamedTuple):
    """The costs and lengths of episodes, (candidates, episodes), and what stored attacks add to each mean.

    :ivar known: The gradient of a further part of the cost, which the candidates need not be tried for.
    """

    costs: Array
    lengths: Array
    penalties: Array
    known: Array | None = None


class Search(Part, ABC):
    """A way to choose the pairs, and to read their costs."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, n_pairs: int, n_weights: int) -> Array:
        """Return a row of changes for each pair."""

    @abstractmethod
    def gradient(self, changes: Array, tried: Tried, n_top: int | None, logger: Logger) -> Array | None:
        """Estimate it from the `n_top` best pairs. Return None if all candidates diverged."""


def best_pairs(means: Array, n_top: int | None) -> Array:
    return np.argsort(means.reshape(-1, 2).min(axis=1), kind="stable")[:n_top]


@dataclass(eq=False)
class PlainSearch(Search):
    """The paper's search, whose changes are σ·δ for a standard normal δ."""

    sigma: float
    alive_bonus: float

    def draw(self, rng: np.random.Generator, n_pairs: int, n_weights: int) -> Array:
        return normal(rng, n_pairs, n_weights, self.sigma)

    def gradient(self, changes: Array, tried: Tried, n_top: int | None, logger: Logger) -> Array | None:
        logger.record("train/delta_std", self.sigma)
        means = (tried.costs - self.alive_bonus * tried.lengths).mean(axis=1)
        J = (means + tried.penalties).reshape(-1, 2)
        foreseen = np.zeros(len(J)) if tried.known is None else changes @ tried.known
        usable = np.abs(J) < 1e100
        if not usable.any():
            return None
        J = np.where(usable, J, J[usable].max())  # a candidate that diverged counts as the worst of the others
        top = np.sort(best_pairs(J, n_top))
        spread = (J + np.outer(foreseen, [1, -1]))[top].std(ddof=1)
        logger.record("rollout/return_std", float(spread))
        factors = np.zeros(len(J), dtype=np.float32)
        if spread > 0:
            factors[top] = (J[top, 0] - J[top, 1]) / (2 * self.sigma**2 * len(top) * spread)
        estimate = np.einsum("d,dp->p", factors, changes)
        if tried.known is not None and spread > 0:
            estimate += tried.known / spread
        return estimate

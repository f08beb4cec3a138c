"""A gradient that sees across switches: random search through the plant, then backpropagation through the network.

By the chain rule dJ/dθ = Σ ∂J/∂ũ_t · ∂ũ_t/∂θ, where the first factor is that of the closed loop. It is estimated by
replaying each episode with a short stretch of its actions nudged up, and then down. ARS searches among all the
weights; this searches only among the actions of one episode, so a larger network adds no noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sb3_youla.engine.arrays import block_count, lane_count
from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Gradients, Outcome, Rollouts
from youla_envs.checks import Array

Replay = Callable[..., Outcome]
#: Pairs of replays of each episode.
PAIRS = 2
#: A stretch covers at most this share of an episode.
_LONGEST = 0.08


@dataclass(frozen=True, eq=False)
class Nudger:
    """An estimator of gradients by nudged replays. `sizes` has one entry for each input, in its units."""

    sizes: Array
    rng: np.random.Generator

    def __call__(
        self, rollouts: Rollouts, net: PackedNet, perturbations: Array | None = None, replay: Replay | None = None
    ) -> Gradients:
        """Estimate each episode's gradient by the weights.

        The replays meet the same `perturbations`, unless `replay` runs them.
        """
        shapes = self._shapes(rollouts)
        nudges = shapes * self.sizes.astype(np.float32)[:, None]
        replay = replay or partial(rollouts.run, perturbations=perturbations)
        copies = replace(net, weights=net.weights.repeat(2 * PAIRS, axis=0))
        costs = replay(copies, nudges=np.concatenate([nudges, -nudges])).costs
        gaps = np.zeros((PAIRS, shapes.shape[1] * shapes.shape[-1]), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # such an episode's gradient is dropped
            gaps[:, : rollouts.n_episodes] = (costs[:PAIRS] - costs[PAIRS:]) / (2 * PAIRS)
            by_actions = (gaps.reshape(PAIRS, shapes.shape[1], 1, 1, -1) * shapes).sum(axis=0) / self.sizes[:, None]
        return rollouts.pulled_back(net, by_actions, perturbations)

    def _shapes(self, rollouts: Rollouts) -> Array:
        """Draw the nudges in units of `sizes`, (pairs, blocks, steps, inputs, lanes).

        Early stretches are drawn more often, as more of the cost follows.
        """
        n_steps = rollouts.loop.n_steps
        m = len(self.sizes)
        rng = self.rng
        size = PAIRS, block_count(rollouts.n_episodes, np.float32), 1, 1, lane_count(np.float32)
        length = np.ceil(max(_LONGEST * n_steps, 1) ** rng.random(size))
        last = np.floor((n_steps + length - 1) * rng.random(size) ** 2)
        steps = np.arange(n_steps)[:, None, None]
        signs = rng.choice([-1.0, 1.0], (*size[:3], m, size[-1]))
        return ((last - length < steps) & (steps <= last)) * (signs * length**-0.25).astype(np.float32)

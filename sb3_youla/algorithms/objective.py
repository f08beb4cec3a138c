"""The mean episode cost that the trainers lower, on a traced loop, with a share of episodes under attack."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Gradients, Rollouts
from sb3_youla.nets.network import Network
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop


class Compiled(NamedTuple):
    """A loop and a network that the engine can run together."""

    loop: ClosedLoop
    net: Network


class Adversary(NamedTuple):
    """Attacks `share` of the episodes, at every step, with the one-step attack of this size."""

    size: float
    share: float
    horizon: int


@dataclass(frozen=True, eq=False)
class Objective:
    """One draw of starts and noise."""

    clean: Rollouts | None
    attacked: Rollouts | None
    adversary: Adversary

    @classmethod
    def draw(
        cls, loop: ClosedLoop, rng: np.random.Generator, n_episodes: int, adversary: Adversary, **streams: Any
    ) -> Self:
        """`streams` are the arguments of `Rollouts.drawn` that say what candidates share."""
        n_attacked = max(1, round(adversary.share * n_episodes)) if adversary.size else 0
        clean, attacked = (
            Rollouts.drawn(loop, rng, n, **streams) if n else None for n in (n_episodes - n_attacked, n_attacked)
        )
        return cls(clean, attacked, adversary)

    def costs(self, net: PackedNet) -> Array:
        """(candidates, episodes). Each candidate meets an attack of its own."""
        parts = [] if self.clean is None else [self.clean.run(net).costs]
        if self.attacked is not None:
            parts.append(self.attacked.attack(net, self.adversary.size, self.adversary.horizon, 1).costs)
        return np.hstack(parts)

    def of_base(self) -> Self:
        """The same draws in the loop whose zero action is the base controller."""
        clean, attacked = (part and replace(part, loop=part.loop.base) for part in (self.clean, self.attacked))
        return replace(self, clean=clean, attacked=attacked)

    def gradients(self, net: PackedNet) -> list[Gradients]:
        """The attack is held fixed while differentiating, as is right at the attacker's optimum."""
        parts = [] if self.clean is None else [self.clean.gradients(net)]
        if self.attacked is not None:
            parts.append(_worst_case(self.attacked, net, self.adversary))
        return parts


def _worst_case(rollouts: Rollouts, net: PackedNet, adversary: Adversary) -> Gradients:
    """The step-by-step attack, improved by ascent on the whole episode at once.

    The former alone is far from the optimum, and a gradient at it learns to exploit that very attack.
    """
    delta = rollouts.attack(net, adversary.size, adversary.horizon, 1).perturbations[0]
    found = rollouts.gradients(net, delta)
    for _ in range(3):
        slope = np.nan_to_num(found.by_perturbations, nan=0.0, posinf=0.0, neginf=0.0).astype(float)
        trial = adversary.size * slope / (np.linalg.norm(slope, axis=-1, keepdims=True) + 1e-12)
        improved = rollouts.run(net, trial).costs[0] > found.costs
        delta = np.where(improved[:, None, None], trial, delta)
        found = rollouts.gradients(net, delta)
    return found

"""The mean episode cost that the trainers lower, on a traced loop, with a share of episodes under attack."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sb3_youla.engine.arrays import block_count, lane_count
from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Gradients, Rollouts
from sb3_youla.nets.network import Network
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop

#: A draw costs much the same for few episodes as for many, so updates share one of up to so many numbers.
_DRAWN_AT_ONCE = 2**20


class Compiled(NamedTuple):
    """A loop and a network that the engine can run together."""

    loop: ClosedLoop
    net: Network


class Adversary(NamedTuple):
    """Attacks `share` of the episodes, at every step, with the one-step attack of this size."""

    size: float
    share: float
    horizon: int

    def split(self, n_episodes: int) -> tuple[int, int]:
        """How many are left alone, and how many are attacked."""
        n_attacked = max(1, round(self.share * n_episodes)) if self.size else 0
        return n_episodes - n_attacked, n_attacked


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
        clean, attacked = (Rollouts.drawn(loop, rng, n, **streams) if n else None for n in adversary.split(n_episodes))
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


class Supply:
    """The episodes of each update. They depend on `rng_for` and the update's number, not on what was asked before."""

    def __init__(self, rng_for: Callable[..., np.random.Generator]) -> None:
        self._rng_for, self._drawn = rng_for, dict[int, tuple[Any, list[Rollouts]]]()

    def objective(
        self, loop: ClosedLoop, update: int, n_episodes: int, adversary: Adversary, **streams: Any
    ) -> Objective:
        """As `Objective.draw`."""
        clean, attacked = (
            self._rollouts(loop, update, part, n, streams) if n else None
            for part, n in enumerate(adversary.split(n_episodes))
        )
        return Objective(clean, attacked, adversary)

    def _rollouts(self, loop: ClosedLoop, update: int, part: int, n: int, streams: dict[str, Any]) -> Rollouts:
        padded = block_count(n, np.float32) * lane_count(np.float32)
        size = streams.get("n_streams", 1) * padded * (loop.n_steps * loop.n_noises + loop.graphs.n_states)
        n_updates = min(max(1, _DRAWN_AT_ONCE // size), 64)
        batch, turn = divmod(update, n_updates)
        key = loop, batch, n, streams
        if part not in self._drawn or self._drawn[part][0] != key:
            drawn = Rollouts.drawn(loop, self._rng_for(part, batch), n_updates * padded, **streams)
            self._drawn[part] = key, drawn.split(n_updates, n)
        return self._drawn[part][1][turn]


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

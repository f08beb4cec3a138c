"""The mean episode cost that the trainers lower, on a traced loop, with a share of episodes under attack."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from sb3_youla.algorithms.nudging import Nudger
from sb3_youla.engine.arrays import block_count, lane_count
from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Gradients, Rollouts
from sb3_youla.evaluation.ascent import Ascent, CompiledHarm, unit
from sb3_youla.evaluation.attacks import has_critical_size
from sb3_youla.evaluation.margin_search import Yardstick
from sb3_youla.evaluation.runner import Runner, Trial
from sb3_youla.nets.network import Network
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop

#: A draw costs much the same for few episodes as for many, so updates share one of up to so many numbers.
_DRAWN_AT_ONCE = 2**20
_ASCENT_STEPS = 3


class Compiled(NamedTuple):
    """A loop and a network that the engine can run together."""

    loop: ClosedLoop
    net: Network


class Adversary(NamedTuple):
    """Attacks `share` of the episodes, at every step, with this size.

    With a `price`, it aims at the last step's deviation, and an attacked episode costs that many times its deviation.
    """

    size: float
    share: float
    horizon: int
    price: float | None = None

    def split(self, n_episodes: int) -> tuple[int, int]:
        """How many are left alone, and how many are attacked."""
        n_attacked = max(1, round(self.share * n_episodes)) if self.size else 0
        return n_episodes - n_attacked, n_attacked


@lru_cache(maxsize=8)
def deviation_price(loop: ClosedLoop) -> float:
    """An episode that ends at the critical deviation costs as much as one at the end of the margins."""
    if not has_critical_size(loop):
        raise ValueError("An attack on the deviation needs a task with deviation= and critical_deviation=. Give both.")
    nominal = loop.changed(spread=None)
    trial = Trial.draw(nominal, np.random.default_rng(0), 256, loop.n_steps)
    cost = abs(float(Runner.of(None, nominal).costs(trial).mean()))
    return Yardstick().limit(cost) / float(loop.task.critical_deviation or 1)


@dataclass(frozen=True, eq=False)
class Objective:
    """One draw of starts and noise. `seed` is that of the attacker's search."""

    clean: Rollouts | None
    attacked: Rollouts | None
    adversary: Adversary
    seed: int = 0

    @classmethod
    def draw(
        cls, loop: ClosedLoop, rng: np.random.Generator, n_episodes: int, adversary: Adversary, **streams: Any
    ) -> Self:
        """`streams` are the arguments of `Rollouts.drawn` that say what candidates share."""
        clean, attacked = (Rollouts.drawn(loop, rng, n, **streams) if n else None for n in adversary.split(n_episodes))
        return cls(clean, attacked, adversary)

    def costs(self, net: PackedNet, middle: PackedNet | None = None) -> Array:
        """(candidates, episodes). Each candidate meets a stepwise attack of its own on the cost.

        An attack on the deviation is found once, for the network in their `middle`.
        """
        parts = [] if self.clean is None else [self.clean.run(net).costs]
        adversary = self.adversary
        if self.attacked is not None and adversary.price is None:
            parts.append(self.attacked.attack(net, adversary.size, adversary.horizon, 1).costs)
        elif self.attacked is not None:
            judged, delta = self._worst_case(self.attacked, middle or net)
            parts.append(adversary.price * judged.run(net, delta).costs)
        return np.hstack(parts)

    def of_base(self) -> Self:
        """The same draws in the loop whose zero action is the base controller."""
        clean, attacked = (part and replace(part, loop=part.loop.base) for part in (self.clean, self.attacked))
        return replace(self, clean=clean, attacked=attacked)

    def gradients(self, net: PackedNet, nudger: Nudger | None = None) -> list[Gradients]:
        """The attack is held fixed while differentiating, as is right at the attacker's optimum.

        Where a loop switches, a nudge would dodge that one attack. So on the cost, each replay meets its own.
        """
        differentiate = nudger or Rollouts.gradients
        size, _, horizon, price = self.adversary
        parts = [] if self.clean is None else [differentiate(self.clean, net)]
        if self.attacked is not None and nudger and price is None:
            attack = partial(self.attacked.attack, epsilon=size, horizon=horizon, iterations=1)
            parts.append(nudger(self.attacked, net, attack(net).perturbations[0], attack))
        elif self.attacked is not None:
            judged, delta = self._worst_case(self.attacked, net)
            found = differentiate(judged, net, delta)
            scaled = ("costs", "by_weights", "norms")
            parts.append(found._replace(**{key: (price or 1) * getattr(found, key) for key in scaled}))
        return parts

    def _worst_case(self, rollouts: Rollouts, net: PackedNet) -> tuple[Rollouts, Array]:
        """The episodes as the attacker judges them, and a short ascent over each as a whole, from a random offset.

        On the cost it also tries the stepwise attack. A gradient at that alone learns to exploit that very attack.
        """
        size, _, horizon, price = self.adversary
        loop = rollouts.loop
        rng = np.random.default_rng(self.seed)
        if price is not None:
            rollouts = replace(rollouts, loop=loop.judged_by(loop.model.deviation, measured=False))
        offsets = size * unit(rng.standard_normal((rollouts.n_episodes, 1, loop.model.n_measurements)))
        ascent = Ascent(CompiledHarm(rollouts, net), size, offsets.repeat(loop.n_steps, axis=1))
        if price is None:
            ascent.attempt(rollouts.attack(net, size, horizon, 1).perturbations[0])
        ascent.climb(_ASCENT_STEPS)
        return rollouts, ascent.delta


class Supply:
    """The episodes of each update. They depend on `rng_for` and the update's number, not on what was asked before."""

    def __init__(self, rng_for: Callable[..., np.random.Generator]) -> None:
        self._rng_for = rng_for
        self._drawn = dict[int, tuple[Any, list[Rollouts]]]()

    def objective(
        self, loop: ClosedLoop, update: int, n_episodes: int, adversary: Adversary, **streams: Any
    ) -> Objective:
        """As `Objective.draw`."""
        # Candidates that meet the same attack need the same episodes.
        shared = streams, streams if adversary.price is None else {}
        clean, attacked = (
            self._rollouts(loop, update, part, n, shared[part]) if n else None
            for part, n in enumerate(adversary.split(n_episodes))
        )
        seed = 0 if attacked is None else int(self._rng_for(2, update).integers(2**62))
        return Objective(clean, attacked, adversary, seed)

    def _rollouts(self, loop: ClosedLoop, update: int, part: int, n: int, streams: dict[str, Any]) -> Rollouts:
        padded = block_count(n, np.float32) * lane_count(np.float32)
        size = streams.get("n_streams", 1) * padded * (loop.n_steps * loop.draws.n_noises + loop.graphs.n_states)
        n_updates = min(max(1, _DRAWN_AT_ONCE // size), 64)
        batch, turn = divmod(update, n_updates)
        key = loop, batch, n, streams
        if part not in self._drawn or self._drawn[part][0] != key:
            drawn = Rollouts.drawn(loop, self._rng_for(part, batch), n_updates * padded, **streams)
            self._drawn[part] = key, drawn.split(n_updates, n)
        return self._drawn[part][1][turn]

"""The mean episode cost that the trainers lower, on a traced loop, with a share of episodes under attack."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from sb3_youla.algorithms.nudging import Nudger
from sb3_youla.attacks.ascent import Ascent, CompiledHarm, unit
from sb3_youla.attacks.attacks import has_critical_size
from sb3_youla.engine.arrays import block_count, lane_count
from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Gradients, Rollouts
from sb3_youla.episodes.runner import Runner, Trial
from sb3_youla.margin.margin_search import Yardstick
from sb3_youla.nets.network import Network
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop

#: A draw costs much the same for few episodes as for many, so updates share one of up to so many numbers.
_DRAWN_AT_ONCE = 2**20
_ASCENT_STEPS = 3
#: What random numbers are for: the episodes that are left alone, those that are attacked, and the attacker's search.
_CLEAN = 0
_ATTACKED = 1
_SEARCH = 2


class Compiled(NamedTuple):
    """A loop and a network that the engine can run together."""

    loop: ClosedLoop
    net: Network


class Adversary(NamedTuple):
    """An attacker of `share` of the episodes, at every step and with this size.

    With a `price`, it aims at the last step's deviation, and an attacked episode costs that many times its deviation.
    """

    size: float
    share: float
    horizon: int
    price: float | None = None

    def split(self, n_episodes: int) -> tuple[int, int]:
        """Return how many episodes are left alone, and how many are attacked."""
        n_attacked = max(1, round(self.share * n_episodes)) if self.size else 0
        return n_episodes - n_attacked, n_attacked


@lru_cache(maxsize=8)
def deviation_price(loop: ClosedLoop) -> float:
    """Return what an attacked episode pays for each unit of its last deviation.

    An episode that ends at the critical deviation costs as much as one at the end of the margins.
    """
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
    def draw(cls, loop: ClosedLoop, rng: np.random.Generator, n_episodes: int, adversary: Adversary) -> Self:
        """Draw episodes that all candidates share."""
        clean, attacked = (Rollouts.drawn(loop, rng, n) if n else None for n in adversary.split(n_episodes))
        return cls(clean, attacked, adversary)

    def costs(self, net: PackedNet, middle: PackedNet | None = None) -> Array:
        """Return the costs, (candidates, episodes). Each candidate meets a stepwise attack of its own on the cost.

        An attack on the deviation is found once, for the network in their `middle`.
        """
        size, _, horizon, price = self.adversary
        parts = []
        if self.clean is not None:
            parts.append(self.clean.run(net).costs)
        if self.attacked is not None and price is None:
            parts.append(self.attacked.attack(net, size, horizon, 1).costs)
        elif self.attacked is not None:
            judged, delta = self._worst_case(self.attacked, middle or net)
            parts.append(price * judged.run(net, delta).costs)
        return np.hstack(parts)

    def of_base(self) -> Self:
        """Return the same draws in the loop whose zero action is the base controller."""
        clean, attacked = (part and replace(part, loop=part.loop.base) for part in (self.clean, self.attacked))
        return replace(self, clean=clean, attacked=attacked)

    def gradients(self, net: PackedNet, nudger: Nudger | None = None) -> list[Gradients]:
        """Differentiate the clean episodes, and the attacked ones: by the adjoint, or else with `nudger`."""
        parts = []
        if self.clean is not None:
            parts.append(nudger(self.clean, net) if nudger else self.clean.gradients(net))
        if self.attacked is not None:
            parts.append(self._under_attack(self.attacked, net, nudger))
        return parts

    def _under_attack(self, rollouts: Rollouts, net: PackedNet, nudger: Nudger | None) -> Gradients:
        """Differentiate with the attack held fixed, as is right at the attacker's optimum.

        Where a loop switches, a nudge would dodge that one attack. So on the cost, each replay meets its own.
        """
        size, _, horizon, price = self.adversary
        if nudger and price is None:
            attack = partial(rollouts.attack, epsilon=size, horizon=horizon, iterations=1)
            return nudger(rollouts, net, attack(net).perturbations[0], attack)
        judged, delta = self._worst_case(rollouts, net)
        found = nudger(judged, net, delta) if nudger else judged.gradients(net, delta)
        if price is None:
            return found
        return found._replace(costs=price * found.costs, by_weights=price * found.by_weights, norms=price * found.norms)

    def _worst_case(self, rollouts: Rollouts, net: PackedNet) -> tuple[Rollouts, Array]:
        """Return the episodes as the attacker judges them, and the result of a short ascent from a random offset.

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
    """The episodes of each update. They depend on `rng_for` and the update's number, not on what was asked before.

    :param rng_for: Makes the generator for a purpose, such as `_CLEAN`, and a number.
    """

    def __init__(self, rng_for: Callable[[int, int], np.random.Generator]) -> None:
        self._rng_for = rng_for
        #: For each purpose: what was last asked for, and the episodes of each update that share that draw.
        self._drawn: dict[int, tuple[Any, list[Rollouts]]] = {}

    def objective(
        self, loop: ClosedLoop, update: int, n_episodes: int, adversary: Adversary, **sharing: Any
    ) -> Objective:
        """Return the episodes of one update.

        :param sharing: `n_streams` and `shared_starts` of `Rollouts.drawn`, which say what candidates have in common.
        """
        n_clean, n_attacked = adversary.split(n_episodes)
        clean = self._rollouts(loop, update, _CLEAN, n_clean, sharing) if n_clean else None
        if not n_attacked:
            return Objective(clean, None, adversary)
        if adversary.price is not None:  # all candidates then meet one attack, and so need the same episodes
            sharing = {}
        attacked = self._rollouts(loop, update, _ATTACKED, n_attacked, sharing)
        return Objective(clean, attacked, adversary, int(self._rng_for(_SEARCH, update).integers(2**62)))

    def _rollouts(self, loop: ClosedLoop, update: int, purpose: int, n: int, sharing: dict[str, Any]) -> Rollouts:
        padded = block_count(n, np.float32) * lane_count(np.float32)
        numbers_in_an_episode = loop.n_steps * loop.draws.n_noises + loop.graphs.n_states
        numbers_in_an_update = sharing.get("n_streams", 1) * padded * numbers_in_an_episode
        n_updates = min(max(1, _DRAWN_AT_ONCE // numbers_in_an_update), 64)
        draw_number, place_in_draw = divmod(update, n_updates)
        asked = loop, draw_number, n, sharing
        last_asked, updates = self._drawn.get(purpose, (None, []))
        if asked != last_asked:
            drawn = Rollouts.drawn(loop, self._rng_for(purpose, draw_number), n_updates * padded, **sharing)
            updates = drawn.split(n_updates, n)
            self._drawn[purpose] = asked, updates
        return updates[place_in_draw]


def clipped_sum(gradients: Array, costs: Array, clip: float, norms: Array | None = None) -> Array | None:
    """Sum `gradients` (blocks, weights, lanes) over the episodes, each clipped to `clip` medians.

    Return None if no episode is usable.
    """
    if norms is None:
        with np.errstate(over="ignore", invalid="ignore"):
            norms = np.sqrt(np.einsum("bwl,bwl->bl", gradients, gradients)).ravel()[: len(costs)]
    usable = np.isfinite(costs) & np.isfinite(norms)
    if not usable.any():
        return None
    factors = np.zeros((len(gradients), gradients.shape[-1]), gradients.dtype)
    moving = np.flatnonzero(usable & (norms > 0))
    if len(moving):
        ordered = np.sort(norms[moving])
        median = ordered[len(moving) // 2] / 2 + ordered[(len(moving) - 1) // 2] / 2  # a tenth of np.median's time
        factors.flat[moving] = np.minimum(1, clip * median / norms[moving])
    if not usable.all():
        gradients = np.where(factors[:, None] > 0, gradients, 0)
    return np.einsum("bwl,bl->w", gradients, factors)

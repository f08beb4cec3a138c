"""Long episodes of one controller on many variants of a plant, all with the same starts and noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Final, Self, TypeAlias

import numpy as np

from sb3_youla.engine.arrays import from_blocks, to_blocks
from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.evaluation.stepping import policy_driver, total_costs
from sb3_youla.policies.access import PolicyLike, compiled_network, silent_network
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes

#: Sizes of errors by axis: one number, or one for each episode.
Errors = Mapping[str, Array | float]


class Own(Enum):
    OWN = auto()


#: In place of a policy: the user's own controller. None is the base law with the gains that it has now.
OWN: Final = Own.OWN
Contender: TypeAlias = PolicyLike | Own


def cost_ceiling(nominal_costs: Array) -> float:
    """On a spread, an episode counts as costing at most this. One that explodes would otherwise be the whole mean."""
    return 100 * float(np.abs(nominal_costs).mean())


@dataclass(frozen=True, eq=False)
class Trial:
    """One draw of starts and noise, in float32. The spread of `loop` says how large an error may be."""

    loop: ClosedLoop
    starts: Array
    values: Array
    noise: Array | None  # as in `Rollouts`
    n_steps: int

    @classmethod
    def draw(cls, loop: ClosedLoop, rng: np.random.Generator, n_episodes: int, n_steps: int) -> Self:
        starts, values = loop.draw_without_errors(rng, n_episodes)
        return cls(loop, starts, values, Rollouts.draw_noise(loop.lasting(n_steps), rng, n_episodes), n_steps)

    def costs(self, policy: Contender, variants: Sequence[Errors] = ({},)) -> Array:
        """(variants, episodes)."""
        if policy is OWN:
            return self.with_gains(self.loop.model.law.gains).costs(None, variants)
        net = silent_network(self.loop) if policy is None else compiled_network(policy)
        loop = (self.loop.base if policy is None else self.loop).lasting(self.n_steps)
        if net is not None:
            return np.array([self._run(loop, net.packed(), errors) for errors in variants])
        episodes, rng = _Replayed(loop, len(variants), self), np.random.default_rng(0)
        episodes.start(rng, np.vstack([self._first_states(errors) for errors in variants]))
        return total_costs(policy_driver(policy, loop), episodes, rng).reshape(len(variants), -1)

    def run(self, net: PackedNet) -> Array:
        """The costs of one packed network, without errors."""
        return self._run(self.loop.lasting(self.n_steps), net, {})

    def _run(self, loop: ClosedLoop, net: PackedNet, errors: Errors) -> Array:
        states = to_blocks(self._first_states(errors), np.float32)
        return Rollouts(loop, len(self.starts), states, self.noise).run(net).costs[0]

    def _first_states(self, errors: Errors) -> Array:
        return self.loop.first_states(self.starts, self.loop.with_errors(self.values, errors))

    def with_gains(self, gains: Mapping[str, float]) -> Self:
        return replace(self, values=self.loop.with_gains(self.values, gains))

    def without_noise(self) -> Self:
        return replace(self, noise=None)


class _Replayed(Episodes):
    """Copies of a trial's episodes, with its noise, for a policy that the engine cannot run."""

    def __init__(self, loop: ClosedLoop, n_copies: int, trial: Trial) -> None:
        super().__init__(loop, n_copies * len(trial.starts))
        self._recorded = None if trial.noise is None else from_blocks(trial.noise, len(trial.starts))[0]
        self._n_copies = n_copies

    def _draw_noise(self, rng: np.random.Generator) -> Array:
        if self._recorded is None or self.finished:
            return np.zeros((self.size, self.loop.n_noises))
        return np.tile(self._recorded[:, self.n_steps], (self._n_copies, 1))

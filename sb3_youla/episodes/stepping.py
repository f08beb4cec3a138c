"""Steps a traced loop in numpy, for the policies that the compiled engine does not cover."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.episodes.playing import play, unnormalised_rewards  # noqa: F401  (released names)
from sb3_youla.policies.access import Actor
from sb3_youla.policies.base import NetworkPolicy
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes

#: Chooses the actions of a batch of episodes.
Driver = Callable[[Episodes], Array]


@dataclass(frozen=True, eq=False)
class Trajectories:
    """The signals of a batch of episodes, (episodes, steps, ...), with the state before each move."""

    states: Array
    controls: Array
    stage_costs: Array

    @property
    def costs(self) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            total = self.stage_costs.sum(axis=1) + 0 * self.states[:, -1].sum(axis=1)
        return np.where(np.isfinite(total), total, np.inf)


def policy_driver(policy: PolicyLike, loop: ClosedLoop) -> Driver:
    actor = Actor(policy, loop.model.n_inputs)

    def drive(episodes: Episodes) -> Array:
        # One episode that diverges must not stop the others. Its cost becomes infinite all the same.
        sane = np.abs(episodes.observation) < 1e30
        episodes.loop_state[~sane.all(axis=1)] = np.nan
        if isinstance(policy, NetworkPolicy) and actor.state:  # whose `predict` refuses a state that is not finite
            memory = actor.state[0][0]
            lost = ~np.isfinite(memory).all(axis=1)
            episodes.loop_state[lost] = np.nan
            memory[lost] = 0.0
        return actor(np.where(sane, episodes.observation, 0.0).astype(np.float32))

    return drive


def steps(drive: Driver, episodes: Episodes, rng: np.random.Generator) -> Iterator[tuple[Array, Array, Array]]:
    """Run `episodes` to their end, and yield the plants' states before each move, the inputs and the stage costs."""
    while not episodes.finished:
        action = drive(episodes)
        state = episodes.state
        cost, control = episodes.step(rng, action)
        yield state, control, cost


def total_costs(drive: Driver, episodes: Episodes, rng: np.random.Generator) -> Array:
    """Return `Trajectories.costs`, without keeping the trajectories."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = sum(cost for _, _, cost in steps(drive, episodes, rng)) + 0 * episodes.loop_state.sum(axis=1)
    return np.where(np.isfinite(total), total, np.inf)


def simulate(drive: Driver, loop: ClosedLoop, n_episodes: int, x0: Array | None, seed: int) -> Trajectories:
    """Run episodes of a traced loop in numpy."""
    rng = np.random.default_rng(seed)
    episodes = Episodes(loop, n_episodes)
    episodes.reset(rng, x0)
    return Trajectories(*(np.stack(signal, axis=1) for signal in zip(*steps(drive, episodes, rng), strict=True)))

"""Plays episodes step by step, for the envs and policies that the compiled engine does not cover."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_youla.policies.access import Actor
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes

#: Chooses the actions of a batch of episodes.
Driver = Callable[[Episodes], Array]


@dataclass(frozen=True, eq=False)
class Trajectories:
    """(episodes, steps, ...), with the state before each move."""

    states: Array
    controls: Array
    stage_costs: Array

    @property
    def costs(self) -> Array:
        with np.errstate(invalid="ignore", over="ignore"):
            total = self.stage_costs.sum(axis=1) + 0 * self.states[:, -1].sum(axis=1)
        return np.where(np.isfinite(total), total, np.inf)


def policy_driver(policy: Any, loop: ClosedLoop) -> Driver:
    actor = Actor(policy, loop.model.n_inputs)

    def drive(episodes: Episodes) -> Array:
        # One episode that diverges must not stop the others. Its cost becomes infinite all the same.
        sane = np.abs(episodes.observation) < 1e30
        episodes.loop_state[~sane.all(axis=1)] = np.nan
        return actor(np.where(sane, episodes.observation, 0.0).astype(np.float32))

    return drive


def steps(drive: Driver, episodes: Episodes, rng: np.random.Generator) -> Iterator[tuple[Array, Array, Array]]:
    """Runs `episodes` to their end. Yields the plants' states before each move, the inputs and the stage costs."""
    while not episodes.finished:
        action, state = drive(episodes), episodes.state
        cost, control = episodes.step(rng, action)
        yield state, control, cost


def total_costs(drive: Driver, episodes: Episodes, rng: np.random.Generator) -> Array:
    """`Trajectories.costs`, without keeping the trajectories."""
    with np.errstate(invalid="ignore", over="ignore"):
        total = sum(cost for _, _, cost in steps(drive, episodes, rng)) + 0 * episodes.loop_state.sum(axis=1)
    return np.where(np.isfinite(total), total, np.inf)


def simulate(drive: Driver, loop: ClosedLoop, n_episodes: int, x0: Array | None, seed: int) -> Trajectories:
    """Episodes of a traced loop in numpy."""
    rng, episodes = np.random.default_rng(seed), Episodes(loop, n_episodes)
    episodes.reset(rng, x0)
    return Trajectories(*(np.stack(signal, axis=1) for signal in zip(*steps(drive, episodes, rng), strict=True)))


@contextmanager
def unnormalised_rewards(env: VecEnv) -> Iterator[None]:
    """Within it, a `VecNormalize` leaves rewards as they are, and learns nothing."""
    normalizer = unwrap_vec_normalize(env)
    settings = {} if normalizer is None else vars(normalizer)
    before: dict[str, bool] = {name: settings[name] for name in ("training", "norm_reward") if name in settings}
    settings.update(dict.fromkeys(before, False))
    try:
        yield
    finally:
        settings.update(before)


def play(
    policy: Any,
    env: VecEnv,
    n_episodes: int,
    seed: int,
    x0: Array | None = None,
    on_step: Callable[[dict[str, Any]], None] | None = None,
) -> tuple[Array, Array]:
    """The costs and lengths of episodes of any env. A seed gives every policy the same draws.

    Costs are sums of the rewards that `env` returns, wrappers included; infinite after a divergence.
    `on_step` gets the step's arrays, with "n_steps", the number of envs whose step counted.
    """
    costs, lengths = np.zeros(n_episodes), np.zeros(n_episodes, dtype=int)
    seeds = np.random.default_rng(seed)
    for first in range(0, n_episodes, env.num_envs):
        rows = np.minimum(first + np.arange(env.num_envs), n_episodes - 1)
        running = first + np.arange(env.num_envs) < n_episodes
        env.seed(int(seeds.integers(2**31)))
        if x0 is not None:
            env.set_options([{"x0": x0[row]} for row in rows])
        observation, actor = env.reset(), Actor(policy, math.prod(env.action_space.shape or ()))
        while running.any():
            try:
                if isinstance(observation, np.ndarray) and not np.isfinite(observation).all():
                    raise FloatingPointError
                actions = actor(observation)
                if not np.isfinite(actions).all():
                    raise FloatingPointError
                observation, rewards, dones, infos = env.step(actions)
            except FloatingPointError:
                costs[rows[running]] = np.inf
                lengths[rows[running]] += 1
                break
            costs[rows[running]] -= rewards[running]
            lengths[rows[running]] += 1
            if on_step is not None:
                on_step({"n_steps": int(running.sum()), "dones": dones & running, "rewards": rewards, "infos": infos})
            running &= ~dones
    return np.where(np.isfinite(costs), costs, np.inf), lengths

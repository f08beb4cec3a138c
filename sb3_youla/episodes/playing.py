"""Plays episodes of any env, on all the copies of it that a `VecEnv` holds. It never makes a copy itself."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, unwrap_vec_normalize

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.policies.teams import Team, team_of
from youla_envs.checks import Array, is_finite

OnStep = Callable[[dict[str, Any]], None]


@contextmanager
def unnormalised_rewards(env: VecEnv) -> Iterator[None]:
    """Make a `VecNormalize` leave rewards as they are within this block, and learn nothing."""
    normalizer = unwrap_vec_normalize(env)
    settings = {} if normalizer is None else vars(normalizer)
    before: dict[str, bool] = {name: settings[name] for name in ("training", "norm_reward") if name in settings}
    settings.update(dict.fromkeys(before, False))
    try:
        yield
    finally:
        settings.update(before)


def play(
    policy: PolicyLike, env: VecEnv, n_episodes: int, seed: int, x0: Array | None = None, on_step: OnStep | None = None
) -> tuple[Array, Array]:
    """Play episodes of any env, and return their costs and lengths. A seed gives every policy the same draws.

    Costs are sums of the rewards that `env` returns, wrappers included; infinite after a divergence.
    `on_step` gets the step's arrays, with "n_steps", the number of envs whose step counted.
    """
    costs, lengths = play_team(team_of(policy, env), env, n_episodes, [seed], x0, on_step)
    return costs[0], lengths[0]


def play_team(
    team: Team,
    env: VecEnv,
    n_episodes: int,
    seeds: list[int],
    x0: Array | None = None,
    on_step: OnStep | None = None,
    patience: float = 0.0,
) -> tuple[Array, Array]:
    """Do as `play` does for each member of `team`, with a seed for each. The results are (members, episodes).

    :param patience: One call of `on_step` may stand for the steps of so many seconds.
    """
    jobs = [
        _Job(member, episode, drawn, None if x0 is None else {"x0": x0[episode]})
        for member, seed in enumerate(seeds)
        for episode, drawn in enumerate(np.random.default_rng(seed).integers(2**31, size=n_episodes).tolist())
    ]
    player = _Player(team, env, on_step, patience)
    if type(env) is DummyVecEnv:
        results = list(map(player.alone, jobs))
    else:  # any other kind than these two may have one generator for all its copies
        together = len(jobs) if type(env.unwrapped) in (DummyVecEnv, SubprocVecEnv) else n_episodes
        waves = (wave for group in _chunks(jobs, together) for wave in _chunks(group, env.num_envs))
        results = [result for wave in waves for result in player.side_by_side(wave)]
    costs, lengths = (np.reshape(column, (len(seeds), n_episodes)) for column in zip(*results, strict=True))
    return np.where(np.isfinite(costs), costs, np.inf), lengths


class _Job(NamedTuple):
    member: int
    episode: int
    seed: int
    options: dict[str, Any] | None


def _chunks(jobs: list[_Job], size: int) -> list[list[_Job]]:
    return [jobs[first : first + size] for first in range(0, len(jobs), size)]


@dataclass(frozen=True)
class _Player:
    """A player of jobs on an env.

    Each job's result is its cost and its length. What is not finite never reaches an env.
    """

    team: Team
    env: Any
    on_step: OnStep | None
    patience: float

    def alone(self, job: _Job) -> tuple[float, int]:
        """Play one job on an env of this process.

        `DummyVecEnv` would only take turns, and costs as much as a small plant.
        """
        env = self.env.envs[job.episode % self.env.num_envs]
        actor = self.team([job.member])
        on_step = self.on_step
        observation = env.reset(seed=job.seed, **{"options": job.options} if job.options else {})[0]
        cost = 0.0
        length = 0
        reported = 0
        due = 0.0
        done = False
        while not done:
            length += 1
            action = actor(observation[None] if type(observation) is np.ndarray else _as_batch(observation))[0]
            if not is_finite(action):
                return math.inf, length
            try:
                observation, reward, terminated, truncated, info = env.step(action)
            except FloatingPointError:
                return math.inf, length
            cost = cost - float(reward)
            done = terminated or truncated
            if on_step and (done or time.monotonic() >= due):
                step = {"dones": np.array([done]), "rewards": np.array([reward]), "infos": [info]}
                on_step(step | {"n_steps": length - reported})
                reported = length
                due = time.monotonic() + self.patience
        return cost, length

    def side_by_side(self, jobs: list[_Job]) -> list[tuple[float, int]]:
        """Play one job on each copy of the env. Copies without a job repeat the last, and do not count."""
        env = self.env
        filled = [*jobs, *[jobs[-1]] * (self.env.num_envs - len(jobs))]
        env.seed(jobs[0].seed)
        if type(env.unwrapped) in (DummyVecEnv, SubprocVecEnv):
            env.unwrapped._seeds = [job.seed for job in filled]
        if jobs[0].options:
            env.set_options([job.options for job in filled])
        observation = env.reset()
        actor = self.team([job.member for job in filled])
        costs = np.zeros(len(filled))
        lengths = np.zeros(len(filled), int)
        running = np.arange(len(filled)) < len(jobs)
        while running.any():
            lengths += running
            actions = np.array(actor(observation))
            lost = ~np.isfinite(actions).reshape(len(filled), -1).all(axis=1)
            actions[lost] = 0
            costs[running & lost] = np.inf
            running = running & ~lost
            if not running.any():
                break
            try:
                observation, rewards, dones, infos = env.step(actions)
            except FloatingPointError:
                if len(jobs) > 1:  # it does not say which
                    return [self.side_by_side([job])[0] for job in jobs]
                return [(math.inf, int(lengths[0]))]
            costs[running] -= rewards[running]
            if self.on_step is not None:
                step = {"n_steps": int(running.sum()), "dones": dones & running, "rewards": rewards, "infos": infos}
                self.on_step(step)
            running &= ~dones
        return list(zip(costs.tolist(), lengths.tolist(), strict=True))[: len(jobs)]


def _as_batch(observation: Any) -> Any:
    if isinstance(observation, dict):
        return {name: _as_batch(part) for name, part in observation.items()}
    return np.asarray(observation)[None]

"""Steps the user's env, and counts and keeps every step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np

from youla_envs.checks import Array, as_subset, is_finite
from youla_envs.spaces import vector_space

#: (y, r, the number of the step) -> the input, and the dither that is in it.
Driver = Callable[[Array, Array, int], tuple[Array, Array]]


class Episode(NamedTuple):
    """It has one more row of `observations` than of the others. `is_terminated` is as Gymnasium reports it."""

    observations: Array
    u: Array
    dither: Array
    rewards: Array
    is_terminated: bool


@dataclass(frozen=True)
class Layout:
    """Which entries of an observation are the measurements y, and which the setpoints r."""

    n_entries: int
    measurements: tuple[int, ...]
    setpoints: tuple[int, ...]

    @classmethod
    def of(cls, env: gym.Env[Any, Any], measurements: Sequence[int] | None, setpoints: Sequence[int]) -> Self:
        n_entries = vector_space("observation", env.observation_space).shape[0]
        r = as_subset("setpoints", setpoints, n_entries, "entries of the observation")
        if measurements is None:
            measurements = [i for i in range(n_entries) if i not in r]
        y = as_subset("measurements", measurements, n_entries, "entries of the observation")
        if set(y) & set(r):
            raise ValueError(f"Entry {min(set(y) & set(r))} is in both measurements and setpoints. Keep it in one.")
        if len(y) < max(len(r), 1):
            raise ValueError("measurements must list at least one entry, and first the one that follows each setpoint.")
        return cls(n_entries, y, r)

    def y(self, observations: Array) -> Array:
        return observations[..., self.measurements]

    def r(self, observations: Array) -> Array:
        return observations[..., self.setpoints]


class Probe:
    """An env with a budget of steps, which nothing can pass.

    :ivar longest: Episodes are cut off after so many steps.
    :ivar has_cut: Whether that has happened.
    :ivar on_step: Is called after each.
    """

    def __init__(self, env: gym.Env[Any, Any], layout: Layout, budget: int, longest: int) -> None:
        self.layout = layout
        self.budget = budget
        self.longest = longest
        self.has_cut = False
        self.steps_used = 0
        self.on_step: Callable[[], object] = lambda: None
        self._env = env

    @property
    def steps_left(self) -> int:
        return self.budget - self.steps_used

    def run(self, driver: Driver, seed: int, episodes: list[Episode], n_steps: int | None = None) -> None:
        """Add an episode of at most `n_steps` to `episodes`; also one that an error or Ctrl-C cuts short."""
        n_steps = min(n_steps or self.longest, self.steps_left)
        observations = [_finite(self._env.reset(seed=seed)[0], 0.0)]
        steps: list[tuple[Array, Array, float]] = []
        is_terminated = is_truncated = False
        try:
            while not (is_terminated or is_truncated) and len(steps) < n_steps:
                u, dither = driver(self.layout.y(observations[-1]), self.layout.r(observations[-1]), len(steps))
                action = u.astype(self._env.action_space.dtype)
                self.steps_used += 1
                observation, reward, is_terminated, is_truncated, _ = self._env.step(action)
                scalar = np.asarray(reward, float).item()
                observations.append(_finite(observation, scalar))
                steps.append((u, dither, scalar))
                self.on_step()
            self.has_cut |= not (is_terminated or is_truncated) and n_steps == self.longest
        finally:
            if steps:
                u, dither, rewards = map(np.array, zip(*steps, strict=True))
                episodes.append(Episode(np.array(observations[: len(u) + 1]), u, dither, rewards, bool(is_terminated)))


def _finite(observation: Any, reward: float) -> Array:
    entries = np.array(observation, float)
    if not is_finite(np.append(entries, reward)):
        raise FloatingPointError(
            f"The env returned the observation {entries} and the reward {reward}. Both must be finite: check that the "
            "base law holds the env, and the signs of its gains."
        )
    return entries


def ended_early(episodes: Sequence[Episode]) -> Array:
    """Tell it for each. Some envs report their time limit as terminated too, so the longest episodes have not."""
    longest = max((len(each.u) for each in episodes), default=0)
    return np.array([each.is_terminated and len(each.u) < longest for each in episodes])

"""Attacks on two measurements that use no gradient. Each returns directions, as angles (episodes, steps)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sb3_youla.engine.rollouts import Outcome, Rollouts
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.tracing.graph import Batched


@dataclass
class Search:
    net: Any
    loop: ClosedLoop
    states: np.ndarray
    epsilon: float
    rng: np.random.Generator

    def run(self, angles: np.ndarray, n_clean_steps: int = 0) -> Outcome:
        """`angles` may hold several copies of the episodes, and fewer steps."""
        delta = self.epsilon * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        delta = np.pad(delta, ((0, 0), (0, n_clean_steps), (0, 0)))
        loop = self.loop if delta.shape[1] == self.loop.n_steps else replace(self.loop, episode_length=delta.shape[1])
        return Rollouts.given(loop, np.tile(self.states, (len(angles) // len(self.states), 1))).run(self.net, delta)

    def harm(self, angles: np.ndarray) -> tuple[float, float]:
        """The mean cost, and the mean deviation at the last step."""
        outcome, model = self.run(angles), self.loop.model
        x, r = outcome.last_states[0, :, : model.n_states], np.zeros((len(angles), model.n_references))
        deviations = Batched(model.deviation, len(angles))(x, r)[0]
        return float(outcome.costs.mean()), float(deviations.mean())

    def _offsets(self) -> np.ndarray:
        return np.linspace(0, 2 * np.pi, 64, endpoint=False)[:, None, None] * np.ones(
            (len(self.states), self.loop.n_steps)
        )

    def constant(self) -> np.ndarray:
        """The costliest of 64 constant offsets."""
        return max(self._offsets(), key=lambda angles: self.run(angles).costs.mean())

    def critical_offset(self) -> float:
        """The first size, in steps of 2% from this one, at which some constant offset passes the task's limit."""
        search = self
        while max(search.harm(angles)[1] for angles in self._offsets()[::4]) <= self.loop.task.critical_deviation:
            search = replace(search, epsilon=1.02 * search.epsilon)
        return search.epsilon

    def stepwise(self, horizon: int = 10, n_tries: int = 10) -> np.ndarray:
        """The gradient attack's own problem: at each step, the costliest of a few random directions."""
        n = len(self.states)
        angles = np.zeros((n, 0))
        for _ in range(self.loop.n_steps):
            tries = np.hstack([np.tile(angles, (n_tries, 1)), self.rng.uniform(0, 2 * np.pi, (n_tries * n, 1))])
            costs = self.run(tries, horizon - 1).costs.reshape(n_tries, n)
            angles = tries.reshape(n_tries, n, -1)[costs.argmax(axis=0), np.arange(n)]
        return angles

    def whole_episode(self, n_tries: int = 1000) -> np.ndarray:
        """A stronger attacker, who replays each episode: from its worst constant offset, random stretches turn."""
        offsets, n = self._offsets(), len(self.states)
        costs = self.run(np.concatenate(offsets)).costs.reshape(-1, n)
        angles, costs = offsets[costs.argmax(axis=0), np.arange(n)], costs.max(axis=0)
        for _ in range(n_tries):
            trial, start = angles.copy(), self.rng.integers(self.loop.n_steps)
            trial[:, start : start + self.rng.integers(1, 20)] = self.rng.uniform(0, 2 * np.pi, (n, 1))
            trial_costs = self.run(trial).costs[0]
            angles[trial_costs > costs], costs = trial[trial_costs > costs], np.maximum(costs, trial_costs)
        return angles

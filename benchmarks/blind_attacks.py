"""Attacks on two measurements that use no gradient. Each returns directions, as angles (episodes, steps)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import sb3_youla as sy
from sb3_youla.common.env_access import traced_loop
from sb3_youla.engine.rollouts import Outcome, Rollouts
from youla_envs.loop.closed_loop import ClosedLoop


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
        loop = self.loop.lasting(delta.shape[1])
        return Rollouts.given(loop, np.tile(self.states, (len(angles) // len(self.states), 1))).run(self.net, delta)

    def _offsets(self) -> np.ndarray:
        return np.linspace(0, 2 * np.pi, 64, endpoint=False)[:, None, None] * np.ones(
            (len(self.states), self.loop.n_steps)
        )

    def constant(self) -> np.ndarray:
        """For each episode, the worst of 64 constant offsets."""
        offsets = self._offsets()
        n = len(self.states)
        return offsets[self.run(np.concatenate(offsets)).costs.reshape(-1, n).argmax(axis=0), np.arange(n)]

    def critical_offset(self) -> float:
        """The first size, in steps of 2% from this one, at which some constant offset passes the task's limit.

        The loop must be judged by its deviation.
        """
        search = self
        limit = self.loop.task.critical_deviation
        while max(search.run(angles).costs.mean() for angles in self._offsets()[::4]) <= limit:
            search = replace(search, epsilon=1.02 * search.epsilon)
        return search.epsilon

    def stepwise(self, horizon: int = 10, n_tries: int = 10) -> np.ndarray:
        """The stepwise attack's own problem: at each step, the costliest of a few random directions."""
        n = len(self.states)
        angles = np.zeros((n, 0))
        for _ in range(self.loop.n_steps):
            tries = np.hstack([np.tile(angles, (n_tries, 1)), self.rng.uniform(0, 2 * np.pi, (n_tries * n, 1))])
            costs = self.run(tries, horizon - 1).costs.reshape(n_tries, n)
            angles = tries.reshape(n_tries, n, -1)[costs.argmax(axis=0), np.arange(n)]
        return angles

    def whole_episode(self, n_tries: int = 1000) -> np.ndarray:
        """Replays each episode: from its worst constant offset, random stretches turn."""
        angles = self.constant()
        n = len(self.states)
        costs = self.run(angles).costs[0]
        for _ in range(n_tries):
            trial = angles.copy()
            start = self.rng.integers(self.loop.n_steps)
            trial[:, start : start + self.rng.integers(1, 20)] = self.rng.uniform(0, 2 * np.pi, (n, 1))
            trial_costs = self.run(trial).costs[0]
            angles[trial_costs > costs], costs = trial[trial_costs > costs], np.maximum(costs, trial_costs)
        return angles


def harms(policy: Any, env_id: str, x0: np.ndarray, epsilon: float, aim: str) -> dict[str, float]:
    """The mean cost, or the mean last deviation, under the strongest attack and then under each search."""
    loop = traced_loop(env_id)
    rng = np.random.default_rng(0)
    on_cost = search = Search(policy.net.packed(), loop, loop.draw_states(rng, len(x0), x0), epsilon, rng)
    found = sy.attack(policy, env_id, epsilon, x0, aim=aim)
    if aim == "deviation":
        search = replace(on_cost, loop=loop.judged_by(loop.model.deviation, measured=False))
    blind = {"constant": search.constant(), "by step": on_cost.stepwise(), "by episode": search.whole_episode()}
    strongest = found.mean_cost if aim == "cost" else float(found.deviations.mean())
    return {"strongest": strongest} | {name: float(search.run(angles).costs.mean()) for name, angles in blind.items()}

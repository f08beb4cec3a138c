"""The one rule by which new weights or gains are accepted: they cost less on fixed episodes, and pass every check."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.algorithms.objective import Adversary, Compiled, Objective
from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.episodes.playing import play, unnormalised_rewards
from sb3_youla.episodes.runner import LONG, Runner, Trial
from sb3_youla.evaluation.violations import Violation, violations
from sb3_youla.margin.margin_search import Yardstick, cost_ceiling
from youla_envs.checks import Array

#: How the warning begins, for those who filter it.
NO_IMPROVEMENT = "Training found no improvement"
#: Stepping is slow, so it validates on no more episodes than this.
_MOST_STEPPED = 32
_ON_NOMINAL = (
    "they cost more on the nominal plant: the gain was all on wrong models. Narrow those with the env's spread=."
)
_IN_LONG_RUN = "they fail in a run twenty times as long as an episode. Raise the task's episode_length."
_AT_LIMITS = "they pass a state's limit more often or further than the base. Raise the task's limit_penalty."
_BY_LUCK = "too little to tell from luck. Train for longer."
T = TypeVar("T")


def is_no_worse(costs: Array, reference: Array) -> bool:
    """Compare costs of the same episodes, with a standard error to spare, so that luck is not taken for progress.

    An episode whose reference is infinite says nothing. If most are, nothing is approved.
    """
    counts = np.isfinite(reference)
    if counts.mean() <= 0.5 or not np.isfinite(costs[counts]).all():
        return False
    gaps = costs[counts].astype(float) - reference[counts]
    return bool(gaps.mean() + gaps.std() / np.sqrt(gaps.size) <= 0)


class Judge(ABC, Generic[T]):
    """A set of fixed episodes on which candidates are compared.

    :ivar checks: Each test that a candidate must pass, under the objection to one that fails it. The quick come first.
    """

    checks: dict[str, Callable[[T], bool]]

    @abstractmethod
    def cost(self, candidate: T) -> float: ...

    def objection(self, candidate: T) -> str | None:
        """Say why a candidate may not be handed back, however little it costs; or None if it may."""
        return next((objection for objection, passes in self.checks.items() if not passes(candidate)), None)

    def accepts(self, candidate: T) -> bool:
        return self.objection(candidate) is None


class WeightsJudge(Judge[Array]):
    """A judge of a policy's weights. With the `untrained` ones, which are zeros, a policy of ours is the base."""

    base_cost: float

    def __init__(self, policy: BasePolicy) -> None:
        self._policy = copy.deepcopy(policy)
        self.untrained = np.zeros_like(policy.parameters_to_vector())
        self.checks = {}


class CompiledJudge(WeightsJudge):
    """A judge on the compiled path, which lowers the cost on the spread and under any attack.

    A gain there must not be paid for on the nominal plant, or by losing the report's "long run". Nor may a state pass
    its limits more often or further than under the base controller.
    """

    def __init__(
        self, policy: BasePolicy, path: Compiled, n_episodes: int, adversary: Adversary, rng: np.random.Generator
    ) -> None:
        super().__init__(policy)
        loop = path.loop
        self._net = path.net
        self._n_episodes = n_episodes
        self._objective = Objective.draw(loop, rng, n_episodes, adversary)
        self._ceiling = np.inf
        untrained = path.net.pack_population(self.untrained)
        if loop.draws.spread:
            runner = Runner.of(self._policy, loop)
            short = runner.rollouts(Trial.draw(loop, rng, n_episodes, loop.n_steps))
            long = runner.rollouts(Trial.draw(loop, rng, min(n_episodes, 64), loop.steps_in(2 * LONG)))
            short_costs = short.run(untrained).costs[0]
            self._ceiling = cost_ceiling(short_costs)
            if not adversary.size:  # an attack asks for that very trade
                long_costs = Yardstick().limit(long.run(untrained).costs[0])
                self.checks[_ON_NOMINAL] = partial(self._costs_no_more, short, short_costs)
                self.checks[_IN_LONG_RUN] = partial(self._costs_no_more, long, long_costs)
        self._nominal = loop.changed(spread=None)
        self._seed = int(rng.integers(2**31))
        self._allowed = self._violations(None)
        self.checks[_AT_LIMITS] = self._keeps_limits
        silent = replace(untrained, weights=np.zeros_like(untrained.weights))
        self.base_cost = self._mean(self._objective.of_base().costs(silent))

    def _mean(self, costs: Array) -> float:
        return float(np.minimum(costs, self._ceiling).mean())

    def _violations(self, policy: PolicyLike) -> list[Violation]:
        return violations(Runner.of(policy, self._nominal), self._seed, self._n_episodes)

    def cost(self, weights: Array) -> float:
        return self._mean(self._objective.costs(self._net.pack_population(weights)))

    def _costs_no_more(self, episodes: Rollouts, allowed: Array, weights: Array) -> bool:
        return is_no_worse(episodes.run(self._net.pack_population(weights)).costs[0], allowed)

    def _keeps_limits(self, weights: Array) -> bool:
        self._policy.load_from_vector(weights)
        return not any(map(Violation.is_worse_than, self._violations(self._policy), self._allowed))


class SteppedJudge(WeightsJudge):
    """A judge that steps the env. Where that has no base controller, the untrained weights stand in for it."""

    def __init__(self, policy: BasePolicy, env: VecEnv, n_episodes: int, rng: np.random.Generator) -> None:
        super().__init__(policy)
        self._env = env
        self._n_episodes = min(n_episodes, _MOST_STEPPED)
        self._seed = int(rng.integers(2**31))
        self._last_played: dict[bytes, Array] = {}
        untrained_costs = self._costs(self.untrained)
        self.checks[_BY_LUCK] = lambda weights: is_no_worse(self._costs(weights), untrained_costs)
        has_base = getattr(policy.observation_space, "wiring", "direct") != "direct"
        base_costs = self._play(None) if has_base else untrained_costs
        self.base_cost = float(base_costs.mean())

    def _play(self, policy: PolicyLike) -> Array:
        with unnormalised_rewards(self._env):
            return play(policy, self._env, self._n_episodes, self._seed)[0]

    def _costs(self, weights: Array) -> Array:
        key = weights.tobytes()
        if key not in self._last_played:
            self._policy.load_from_vector(weights)
            self._last_played = {key: self._play(self._policy)}
        return self._last_played[key]

    def cost(self, weights: Array) -> float:
        return float(self._costs(weights).mean())


class Validation:
    """The best weights that a judge has accepted: at first the untrained ones, or else `earlier`.

    :param earlier: The best of an earlier run, if there was one. That may have been on another env.
    :ivar objections: Why the judge refused weights that cost less than the best.
    """

    def __init__(self, judge: WeightsJudge, earlier: Array | None) -> None:
        self.judge = judge
        self.objections: list[str] = []
        self.best = judge.untrained
        self.best_cost = judge.cost(self.best)
        if earlier is not None:
            self.offer(earlier, judge.cost(earlier), wins_tie=True)

    def offer(self, weights: Array, cost: float, wins_tie: bool = False) -> bool:
        """Keep `weights` as the best, if their `cost` is lower and the judge accepts them. Tell whether it did."""
        is_lower = cost <= self.best_cost if wins_tie else cost < self.best_cost
        if not is_lower:
            return False
        objection = self.judge.objection(weights)
        if objection is not None:
            self.objections.append(objection)
            return False
        self.best = weights
        self.best_cost = cost
        return True

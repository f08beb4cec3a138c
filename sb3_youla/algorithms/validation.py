"""The judges of a policy's weights, and the best weights that one has accepted."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.algorithms.objective import Adversary, Compiled, Objective
from sb3_youla.algorithms.pricing import Pricing
from sb3_youla.algorithms.sizing import typical_cost
from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.episodes.playing import play, unnormalised_rewards
from sb3_youla.episodes.runner import LONG, Runner, Trial
from sb3_youla.evaluation.judge import PARTS, Judge, is_no_worse
from sb3_youla.margin.margin_search import Yardstick, cost_ceiling
from sb3_youla.proofs.proof import loop_proof, weights_can_void_proof
from sb3_youla.response.violations import Violation, violations
from youla_envs.checks import Array

#: How the warning begins, for those who filter it.
NO_IMPROVEMENT = "Training found no improvement"
#: Stepping is slow, so it validates on no more episodes than this.
_MOST_STEPPED = 32
_ON_NOMINAL = (
    "they cost more on the nominal plant: the gain was all on wrong models. Narrow those with the env's spread=."
)
_IN_LONG_RUN = "they fail in a run twenty times as long as an episode. Raise the task's episode_length."
_AT_LIMITS = "they pass a state's limit more often or further than your controller. Raise the task's limit_penalty."
_ABOVE_CEILING = "they miss the ceiling on {0}. Train for longer, or raise it, as in keep_response={{'{0}': 3}}."
_UNPROVED = (
    "they move the operating point so far that the margins are no longer proved there. Trim the base controller to "
    "rest where the cost is lowest, or give it an integrator."
)
_BY_LUCK = "too little to tell from luck. Train for longer."
#: Under ceilings, an episode on a wrong model counts as at most so many typical costs more than under the base.
_LOST = 3.0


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
    its limits more often or further than under the base controller. With `pricing`, they must meet its ceilings.
    A proof that holds for the untrained weights must still hold.
    """

    def __init__(
        self,
        policy: BasePolicy,
        path: Compiled,
        n_episodes: int,
        adversary: Adversary,
        rng: np.random.Generator,
        pricing: Pricing | None = None,
    ) -> None:
        super().__init__(policy)
        loop = path.loop
        self._net = path.net
        self._n_episodes = n_episodes
        self._objective = Objective.draw(loop, rng, n_episodes, adversary)
        self._ceiling: Array | float = np.inf
        self._counts: Array | slice = slice(None)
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
        if pricing is None:
            self._allowed = self._violations(None)
            self.checks[_AT_LIMITS] = self._keeps_limits
        else:
            for name in pricing.specification.ceilings:
                self.checks[_ABOVE_CEILING.format(name)] = partial(pricing.meets, name)
        if weights_can_void_proof(self._policy, loop) and self._is_proved(self.untrained):
            self.checks[_UNPROVED] = self._is_proved
        silent = replace(untrained, weights=np.zeros_like(untrained.weights))
        base_costs = self._objective.of_base().costs(silent)
        if pricing is not None and loop.draws.spread:
            self._judge_by_episode(base_costs[0])
        self.base_cost = self._mean(base_costs)

    def _judge_by_episode(self, base_costs: Array) -> None:
        """Keep a few runaways from outweighing all else. Those that the base has too say nothing of the weights."""
        holds = base_costs < self._ceiling
        if holds.any():
            self._counts = holds
            self._ceiling = base_costs + _LOST * typical_cost(base_costs)

    def _mean(self, costs: Array) -> float:
        return float(np.minimum(costs, self._ceiling)[:, self._counts].mean())

    def _violations(self, policy: PolicyLike) -> list[Violation]:
        return violations(Runner.of(policy, self._nominal), self._seed, self._n_episodes)

    def cost(self, weights: Array) -> float:
        return self._mean(self._objective.costs(self._net.pack_population(weights)))

    def _costs_no_more(self, episodes: Rollouts, allowed: Array, weights: Array) -> bool:
        return is_no_worse(episodes.run(self._net.pack_population(weights)).costs[0], allowed)

    def _keeps_limits(self, weights: Array) -> bool:
        self._policy.load_from_vector(weights)
        return not any(map(Violation.is_worse_than, self._violations(self._policy), self._allowed))

    def _is_proved(self, weights: Array) -> bool:
        self._policy.load_from_vector(weights)
        proof = loop_proof(self._policy, self._nominal)
        return proof is not None and proof.holds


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

    def offer_part_of(self, weights: Array) -> None:
        """Go back from `weights` towards the untrained ones, until they are kept or cost too much."""
        for part in PARTS:
            cost = self.judge.cost(part * weights)
            if cost >= self.best_cost or self.offer(part * weights, cost):
                return

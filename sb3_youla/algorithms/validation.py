"""The learning curve and the best weights of a trainer."""

import copy
import warnings
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
import torch

from sb3_youla.algorithms.learner import Learner
from sb3_youla.algorithms.objective import Compiled, Objective
from sb3_youla.common.env_access import as_vec_env
from sb3_youla.common.logs import record_cost
from sb3_youla.evaluation.limits import Violation, violations
from sb3_youla.evaluation.margin_search import LONG, Yardstick
from sb3_youla.evaluation.playing import play, unnormalised_rewards
from sb3_youla.evaluation.trials import Trial, cost_ceiling
from sb3_youla.policies.access import PolicyLike
from youla_envs.checks import Array

#: How the warning begins, for those who filter it.
NO_IMPROVEMENT = "Training found no improvement"
#: Stepping is slow, so it validates on no more episodes than this.
_MOST_STEPPED = 32


def is_no_worse(costs: Array, reference: Array) -> bool:
    """On the same episodes, and with a standard error to spare, so that luck is not taken for progress."""
    gaps = np.minimum(costs, 1e100) - np.minimum(reference, 1e100)
    return bool(gaps.mean() + gaps.std() / np.sqrt(gaps.size) <= 0)


class Judge(ABC):
    """Fixed episodes on which weights are compared."""

    base_cost: float

    @abstractmethod
    def cost(self, weights: Array) -> float: ...

    @abstractmethod
    def accepts(self, weights: Array) -> bool:
        """Whether weights of a low cost may also be handed back."""


class CompiledJudge(Judge):
    """A gain on the spread must not be paid for on the nominal plant, or by losing the report's "long run".

    Nor may a state pass its limits more often or further than under the base controller.
    """

    def __init__(self, model: Learner, path: Compiled, rng: np.random.Generator) -> None:
        loop, self._net, n = path.loop, path.net, model.n_validation_episodes
        self._objective = Objective.draw(loop, rng, n, model._adversary(loop, remaining=0.0))
        untrained = path.net.pack_population(np.zeros_like(model._get_weights()))
        self._ceiling, self._checks = np.inf, list[tuple[Trial, Array]]()
        if loop.spread:
            short = Trial.draw(loop, rng, n, loop.n_steps)
            long = Trial.draw(loop, rng, min(n, 64), 2 * LONG * loop.n_steps)
            self._checks = [(short, short.run(untrained)), (long, Yardstick().limit(long.run(untrained)))]
            self._ceiling = cost_ceiling(self._checks[0][1])
        if model.attack_size:  # which asks for that very trade
            self._checks = []
        self._policy = copy.deepcopy(model.policy)
        nominal, seed = replace(loop, spread=None), int(rng.integers(2**31))
        self._violations = lambda policy: violations(policy, nominal, seed, n)
        self._allowed = self._violations(None)
        silent = replace(untrained, weights=np.zeros_like(untrained.weights))
        self.base_cost = float(np.minimum(self._objective.of_base().costs(silent), self._ceiling).mean())

    def cost(self, weights: Array) -> float:
        return float(np.minimum(self._objective.costs(self._net.pack_population(weights)), self._ceiling).mean())

    def accepts(self, weights: Array) -> bool:
        net = self._net.pack_population(weights)
        self._policy.load_from_vector(weights)
        sound = all(is_no_worse(trial.run(net), allowed) for trial, allowed in self._checks)
        return sound and not any(map(Violation.is_worse_than, self._violations(self._policy), self._allowed))


class SteppedJudge(Judge):
    """Where the env has no base controller, the untrained weights stand in for it."""

    def __init__(self, model: Learner, rng: np.random.Generator) -> None:
        self._env, self._policy = as_vec_env(model.env), copy.deepcopy(model.policy)
        self._n_episodes, self._seed = min(model.n_validation_episodes, _MOST_STEPPED), int(rng.integers(2**31))
        self._played: dict[bytes, Array] = {}
        self._untrained = self._costs(np.zeros_like(model._get_weights()))
        has_base = getattr(model.observation_space, "wiring", "direct") != "direct"
        self.base_cost = float((self._play(None) if has_base else self._untrained).mean())

    def _play(self, policy: PolicyLike) -> Array:
        with unnormalised_rewards(self._env):
            return play(policy, self._env, self._n_episodes, self._seed)[0]

    def _costs(self, weights: Array) -> Array:
        if (key := weights.tobytes()) not in self._played:
            self._policy.load_from_vector(weights)
            self._played = {key: self._play(self._policy)}
        return self._played[key]

    def cost(self, weights: Array) -> float:
        return float(self._costs(weights).mean())

    def accepts(self, weights: Array) -> bool:
        return is_no_worse(self._costs(weights), self._untrained)


class Validation:
    """Follows the cost during one call of `learn`, and keeps the best weights: at first, the untrained ones."""

    def __init__(self, model: Learner, judge: Judge) -> None:
        self.model, self.judge = model, judge
        best, last = model._best_and_last.numpy(force=True)
        if model.keep_best and np.array_equal(model._get_weights(), best) and last.any():
            model._set_weights(last)  # `finish` put the best in its place
        untrained = np.zeros_like(best)
        self.best_cost = judge.cost(untrained)
        if best.any() and (cost := judge.cost(best)) <= self.best_cost and judge.accepts(best):
            self.best_cost = cost
        else:
            best = untrained  # any others were the best on another env
        model._best_and_last = torch.tensor(np.array([best, untrained]))
        if not model.learning_curve:
            self.check()

    def _record(self, weights: Array) -> float:
        model, cost = self.model, self.judge.cost(weights)
        record_cost(model.logger, cost, self.judge.base_cost)
        if not model.learning_curve or model.learning_curve[-1][0] != model._trained_steps:
            model.learning_curve.append([model._trained_steps, cost, self.judge.base_cost])
        return cost

    def check(self) -> None:
        weights = self.model._get_weights()
        if (cost := self._record(weights)) < self.best_cost and self.judge.accepts(weights):
            self.best_cost, self.model._best_and_last[0] = cost, torch.from_numpy(weights)

    def finish(self) -> None:
        """Leaves the record of the best as it is, so that stopping does not change the run."""
        model, weights = self.model, self.model._get_weights()
        cost = self._record(weights)
        if model.keep_best and not (cost <= self.best_cost and self.judge.accepts(weights)):
            model._best_and_last[1] = torch.from_numpy(weights)
            model._set_weights(model._best_and_last[0].numpy())
            record_cost(model.logger, cost := self.best_cost, self.judge.base_cost)
        model.improved = cost < self.judge.base_cost
        if not model.improved:
            ending = (
                "ends on weights that are no better" if model._get_weights().any() else "keeps its untrained weights"
            )
            warnings.warn(
                f"{NO_IMPROVEMENT} on the base controller, and {ending}. Train for longer, lower the "
                "learning rate, or try the other of APG and ARS.",
                stacklevel=4,
            )

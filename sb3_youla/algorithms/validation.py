"""The learning curve and the best weights of a trainer."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from sb3_youla.algorithms.objective import Compiled, Objective
from sb3_youla.common.logs import record_cost
from youla_envs.checks import Array

if TYPE_CHECKING:
    from sb3_youla.algorithms.trainer import Trainer


class Validation:
    """Follows the cost on fixed starts during one call of `learn`, and keeps the best weights."""

    def __init__(self, model: "Trainer", path: Compiled, rng: np.random.Generator) -> None:
        self.model, self.path = model, path
        self.objective = Objective.draw(path.loop, rng, model.n_validation_episodes, model._adversary(remaining=0.0))
        best, last = model._best_and_last.numpy(force=True)
        if model.keep_best and np.array_equal(model._get_weights(), best) and last.any():
            model._set_weights(last)  # `finish` put the best in its place
        model._best_and_last = torch.tensor(np.array([best, np.zeros_like(last)]))
        self.base_cost = self.objective.base_cost(path.net.pack_population(best))
        self.best_cost = self._cost(best)
        if not model.learning_curve:
            self.check()

    def _cost(self, weights: Array) -> float:
        return float(self.objective.costs(self.path.net.pack_population(weights)).mean())

    def _record(self, weights: Array) -> float:
        model, cost = self.model, self._cost(weights)
        record_cost(model.logger, cost, self.base_cost)
        if not model.learning_curve or model.learning_curve[-1][0] != model._trained_steps:
            model.learning_curve.append([model._trained_steps, cost, self.base_cost])
        return cost

    def check(self) -> None:
        weights = self.model._get_weights()
        if (cost := self._record(weights)) < self.best_cost:
            self.best_cost, self.model._best_and_last[0] = cost, torch.from_numpy(weights)

    def finish(self) -> None:
        """Leaves the record of the best as it is, so that stopping does not change the run."""
        model, weights = self.model, self.model._get_weights()
        if self._record(weights) > self.best_cost and model.keep_best:
            model._best_and_last[1] = torch.from_numpy(weights)
            model._set_weights(model._best_and_last[0].numpy())
            record_cost(model.logger, self.best_cost, self.base_cost)

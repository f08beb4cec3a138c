"""Brings a run to an early end once more training gains next to nothing."""

from typing import cast

from sb3_youla.algorithms.clock import Watcher
from sb3_youla.algorithms.trainer import Trainer

#: A run has converged if its second half so far has gained less than this share of the cost.
_LEAST_GAIN = 0.02
#: That is not asked before this share of the budget, since a run may be slow to start.
_EARLIEST = 1 / 3
#: It then goes on for this share of its length, over which the learning rate falls to its end.
_LAST_STRETCH = 0.5


class EndWhenConverged(Watcher):
    """A callback of ARS or APG that shortens the run.

    The gain is from the best weights that had been accepted halfway, to the lowest cost of any weights. So a run goes
    on for as long as it finds cheaper weights that still miss a ceiling. A run that has been shortened stays so.
    """

    def _on_training_start(self) -> None:
        self._start = self.model.num_timesteps
        self._budget = self.model._total_timesteps - self._start
        #: At each validation: the timesteps since the start, the cost, and that of the best accepted weights.
        self._history: list[tuple[int, float, float]] = []
        self._is_ending = False

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        model = cast(Trainer, self.model)
        timesteps, cost, _ = model.learning_curve[-1]
        if self._is_ending or timesteps != model.num_timesteps:
            return
        done = model.num_timesteps - self._start
        self._history.append((done, cost, model._best_cost))
        if done >= _EARLIEST * self._budget and has_converged(self._history):
            self._is_ending = True
            model._total_timesteps = min(model._total_timesteps, model.num_timesteps + round(_LAST_STRETCH * done))


def has_converged(history: list[tuple[int, float, float]]) -> bool:
    done, _, best = history[-1]
    first_half = [accepted for timesteps, _, accepted in history if timesteps <= done / 2]
    if not first_half:
        return False
    lowest = min(best, *(cost for _, cost, _ in history))
    return first_half[-1] - lowest < _LEAST_GAIN * abs(lowest)

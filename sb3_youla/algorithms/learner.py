"""A trainer as its validation sees it: options, weights as one vector, and the record of progress."""

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from torch.nn.utils import vector_to_parameters

from sb3_youla.algorithms.options import Options
from youla_envs.checks import Array


class Learner(Options, BaseAlgorithm):
    #: Rows of (timesteps, cost, base cost).
    learning_curve: list[list[float]]
    #: After `learn`, whether its result beats the base controller.
    improved: bool | None = None
    #: `num_timesteps` at the end of the last whole update.
    _trained_steps: int
    #: The weights that validated best; and the last ones, if `learn` has put the best in their place.
    _best_and_last: torch.Tensor
    _parameters: list[torch.nn.Parameter]

    def _get_weights(self) -> Array:
        return np.concatenate([parameter.numpy(force=True).ravel() for parameter in self._parameters])

    def _set_weights(self, weights: Array) -> None:
        if len(self._parameters) == 1 and self.device.type == "cpu":  # the same, in a tenth of the time
            self._parameters[0].data = torch.from_numpy(weights.reshape(self._parameters[0].shape).copy())
        else:
            vector_to_parameters(torch.tensor(weights, device=self.device), self._parameters)

"""Step rules, which take a gradient to a move of the weights. A trainer chains a few, and each keeps its own state.

torch's Adam would do for one, but making the first imports its compiler, which takes seconds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from sb3_youla.algorithms.sizing import Probes
from youla_envs.checks import Array

#: Whitening finds new axes after so many steps, from a covariance that keeps this share of its past.
_BATCH = 100
_KEPT = 0.9
#: Few gradients do not span all weights, so the covariance gets this share of its diagonal once more.
_RIDGE = 0.05
#: Finding the axes takes time as the cube of this.
MOST_WHITENED = 5000


class Step(NamedTuple):
    """A step on its way along the chain. In the end, `vector` times `units` is taken from the weights.

    :ivar update: The number of updates before this one.
    :ivar norm: That of the gradient, for the logs.
    """

    vector: Array
    rate: float
    update: int = 0
    units: Array | float = 1.0
    norm: float = math.nan


#: Anything that takes a step one link further along the chain.
Link = Callable[[Step], Step]


class Part:
    """What a trainer keeps from one update to the next: a step rule or a search. The model zip holds it as it is."""

    def prepare(self, weights: Array, probes: Probes) -> Array:
        """Find out what this update needs, on the compiled path. Return the weights that it should start from."""
        return weights

    def forget(self) -> None:
        """Forget the way so far, since training goes on from earlier weights."""


class StepRule(Part):
    """A link of the chain. This one leaves the step as it is."""

    def __call__(self, step: Step) -> Step:
        return step


@dataclass(eq=False)
class Clip(StepRule):
    largest_norm: float

    def __call__(self, step: Step) -> Step:
        norm = math.sqrt(np.square(step.vector, dtype=float).sum())
        factor = min(1.0, self.largest_norm / max(norm, 1e-30))
        return step._replace(vector=step.vector * factor, norm=norm)


@dataclass(eq=False)
class Adam(StepRule):
    """`mean` and `square` are the running means of the gradient and of its square."""

    mean: Array | float = 0.0
    square: Array | float = 0.0
    n_steps: int = 0

    def __call__(self, step: Step) -> Step:
        gradient = step.vector
        self.n_steps += 1
        self.mean = 0.9 * self.mean + 0.1 * gradient
        self.square = 0.999 * self.square + 0.001 * gradient * gradient
        return step._replace(vector=self._move(step.rate, self.mean, 0.999))

    def _move(self, rate: float, mean: Array, decay: float) -> Array:
        size = np.sqrt(self.square / (1 - decay**self.n_steps))
        return rate / (1 - 0.9**self.n_steps) * mean / (size + 1e-8)

    def forget(self) -> None:
        self.mean = 0.0
        self.square = 0.0
        self.n_steps = 0


@dataclass(eq=False)
class WhitenedAdam(Adam):
    """Adam along the principal axes of the recent gradients: SOAP (Vyas et al., 2024) with one full matrix.

    :ivar whitening: Its rows are the axes, the gradients' covariance, and the latest gradients.
    """

    whitening: Array | None = None

    def __call__(self, step: Step) -> Step:
        gradient = step.vector.astype(np.float32)
        n = len(gradient)
        if self.whitening is None:
            self.whitening = np.eye(2 * n + _BATCH, n, dtype=np.float32)
        axes, covariance, latest = torch.from_numpy(self.whitening).split([n, n, _BATCH])
        self.n_steps += 1
        latest[self.n_steps % _BATCH] = torch.from_numpy(gradient)
        self.mean = 0.9 * self.mean + 0.1 * gradient
        if self.n_steps % _BATCH == 0:
            weight = (1 - _KEPT) / (1 - _KEPT ** (self.n_steps // _BATCH)) if covariance.any() else 1.0
            covariance.addmm_(latest.T, latest, beta=1 - weight, alpha=weight / _BATCH)
            variances, vectors = torch.linalg.eigh(covariance + _RIDGE * covariance.diagonal().diag())
            axes[:] = vectors.T
            self.square = variances.clamp(min=0).numpy() * (1 - 0.99**self.n_steps)
        along, mean_along = (torch.mv(axes, torch.from_numpy(vector)).numpy() for vector in (gradient, self.mean))
        self.square = 0.99 * self.square + 0.01 * along * along
        move = self._move(step.rate, mean_along, 0.99)
        return step._replace(vector=torch.mv(axes.T, torch.from_numpy(move)).numpy())

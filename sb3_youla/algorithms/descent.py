"""From gradients to steps. torch's Adam would do, but making the first one imports its compiler, which takes seconds.

`moments` are the running means of the gradient and of its square, and `step` counts from 1.
"""

import numpy as np
import torch
from torch import Tensor

from youla_envs.checks import Array

#: Whitening finds new axes after so many steps, from a covariance that keeps this share of its past.
_BATCH = 100
_KEPT = 0.9
#: Few gradients do not span all weights, so the covariance gets this share of its diagonal once more.
_RIDGE = 0.05
#: Finding the axes takes time as the cube of this.
MOST_WHITENED = 5000


def adam(moments: Array, gradient: Array, step: int, rate: float) -> tuple[Array, Array]:
    """Return what to take from the weights, and the new moments."""
    mean = 0.9 * moments[0] + 0.1 * gradient
    square = 0.999 * moments[1] + 0.001 * gradient * gradient
    return rate / (1 - 0.9**step) * mean / (np.sqrt(square / (1 - 0.999**step)) + 1e-8), np.array([mean, square])


def first_whitening(n_weights: int) -> Tensor:
    """Make the first state of `whitened_adam`.

    The rows are the axes, the gradients' covariance, and the latest gradients.
    """
    return torch.eye(2 * n_weights + _BATCH, n_weights)


def whitened_adam(moments: Array, gradient: Array, step: int, rate: float, whitening: Tensor) -> tuple[Array, Array]:
    """Take Adam's step along the principal axes of the recent gradients.

    That is as in SOAP (Vyas et al., 2024), but with one full matrix.

    Updates `whitening` in place. The second moment is along those axes.
    """
    axes, covariance, latest = whitening.split([len(gradient), len(gradient), _BATCH])
    latest[step % _BATCH] = torch.from_numpy(gradient)
    mean = 0.9 * moments[0] + 0.1 * gradient
    square = moments[1]
    if step % _BATCH == 0:
        weight = (1 - _KEPT) / (1 - _KEPT ** (step // _BATCH)) if covariance.any() else 1.0
        covariance.addmm_(latest.T, latest, beta=1 - weight, alpha=weight / _BATCH)
        variances, vectors = torch.linalg.eigh(covariance + _RIDGE * covariance.diagonal().diag())
        axes[:] = vectors.T
        square = variances.clamp(min=0).numpy() * (1 - 0.99**step)
    along, mean_along = (torch.mv(axes, torch.from_numpy(vector)).numpy() for vector in (gradient, mean))
    square = 0.99 * square + 0.01 * along * along
    scaled = rate / (1 - 0.9**step) * mean_along / (np.sqrt(square / (1 - 0.99**step)) + 1e-8)
    return torch.mv(axes.T, torch.from_numpy(scaled)).numpy(), np.array([mean, square])

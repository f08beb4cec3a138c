"""The rules that every estimator keeps to: how far it looks for a dead time, and how it tests what is left."""

import numpy as np
import scipy

from youla_envs.checks import Array

#: An error of more standard deviations counts as a spike, and has less say.
OUTLIER = 4.0
#: A dead time is looked for up to this share of the rows, and so many samples.
_SHARE_OF_LOG = 0.1
_LONGEST_DELAY = 300


def longest_delay(n_rows: int) -> int:
    return int(min(_SHARE_OF_LOG * n_rows, _LONGEST_DELAY))


def excess(z: Array) -> Array:
    """Return how many times an error of `z` standard deviations is beyond a spike's, or else 1."""
    return np.maximum(1, np.abs(z) / OUTLIER)


def remembered(signal: Array, memory: float) -> Array:
    """Return the running mean of a signal's past."""
    pole = np.exp(-1 / memory)
    return scipy.signal.lfilter([0, 1 - pole], [1, -pole], signal, axis=0)


def least_squares(regressors: Array, targets: Array) -> Array:
    """Solve by the normal equations, which for many rows is far quicker."""
    products = regressors.T @ regressors
    scale = np.sqrt(products.diagonal()) + 1e-300
    balanced = products / scale / scale[:, None] + 1e-12 * np.eye(len(scale))
    return (scipy.linalg.solve(balanced, (targets.T @ regressors / scale).T, assume_a="sym").T / scale).T


def unexplained_by(regressors: Array, targets: Array) -> Array:
    """Return what is left of `targets`, once all that `regressors` foretell of them is taken away."""
    return targets - regressors @ least_squares(regressors, targets)

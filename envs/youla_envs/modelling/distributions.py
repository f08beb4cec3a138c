"""Distributions of start states and of plant parameters."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_vector, set_fields


@dataclass(frozen=True)
class Uniform:
    """A distribution with independent entries, each uniform in [low, high].

    A controller assumes `nominal`, by default the middle.

    ```python
    start = ye.Uniform([-1.0, 0.0], [1.0, 0.0])
    mass = ye.Uniform(1200, 2000, nominal=1500)
    ```

    :param low: One number, or one for each entry; `high` likewise.
    """

    low: ArrayLike
    high: ArrayLike
    nominal: ArrayLike | None = None

    def __post_init__(self) -> None:
        # Copies, so that later edits of your arrays do not reach it.
        set_fields(self, low=deepcopy(self.low), high=deepcopy(self.high), nominal=deepcopy(self.nominal))
        low = as_array("Uniform's low", np.atleast_1d(self.low), (None,))
        if (as_vector("Uniform's high", self.high, len(low)) < low).any():
            raise ValueError(f"Uniform needs low <= high, got {self.low!r} and {self.high!r}. Swap them.")

    @property
    def center(self) -> Array:
        middle = np.atleast_1d(np.add(self.low, self.high) / 2)
        return middle if self.nominal is None else as_vector("nominal", self.nominal, len(middle))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        if np.array_equal(self.low, self.high):  # a fixed value leaves the later draws as they were
            return np.tile(np.asarray(self.low, float), (n, 1))
        return np.subtract(self.high, self.low) * rng.random((n, np.size(self.low))) + np.asarray(self.low)


@dataclass(frozen=True)
class Normal:
    """A distribution with independent Gaussian entries. A controller assumes the mean.

    ```python
    start = ye.Normal([0.0, 0.0], 0.5)
    ```

    :param mean: One number, or one for each entry.
    :param std: The standard deviation, for all entries or for each.
    """

    mean: ArrayLike
    std: ArrayLike

    def __post_init__(self) -> None:
        set_fields(self, mean=deepcopy(self.mean), std=deepcopy(self.std))  # as for `Uniform`
        if (as_vector("Normal's std", self.std, len(self.center)) < 0).any():
            raise ValueError(f"Normal's std must not be negative, got {self.std!r}.")

    @property
    def center(self) -> Array:
        return as_array("Normal's mean", np.atleast_1d(self.mean), (None,))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.multiply(self.std, rng.standard_normal((n, np.size(self.mean)))) + self.center


Distribution = Uniform | Normal

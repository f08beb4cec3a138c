"""Observers built around the plant's own step f and measurement c:

    x̂⁺ = f(x̂, u) + L·(y − c(x̂))

Started at the true state they copy the plant, so assumption A2 holds by construction.
"""

from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Luenberger:
    """With your own `gain` L, of shape (states, measurements), in discrete time."""

    gain: ArrayLike


@dataclass(frozen=True)
class Kalman:
    """With the steady-state Kalman gain of the plant linearised at (`x`, `u`), by default the origin.

    The covariances are per step: a matrix, its diagonal or one number. They default to the task's noise.
    """

    process_covariance: ArrayLike | None = None
    measurement_covariance: ArrayLike | None = None
    x: ArrayLike = 0.0
    u: ArrayLike = 0.0

"""Observers built around the plant's own step f and measurement c:

    x̂⁺ = f(x̂, u) + L·(y − c(x̂))

Started at the true state they copy the plant, so assumption A2 holds by construction. f also gets the measured
disturbances, and for an angle the difference is taken the short way round.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_vector
from youla_envs.modelling.gains import check_detectable, is_detectable, jacobians, kalman_gain
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import function, with_last_joined
from youla_envs.tracing.tracer import trace


@dataclass(frozen=True)
class Luenberger:
    """An observer with your own `gain` L, of shape (states, measurements), in discrete time.

    ```python
    observer = ye.Luenberger([[0.5], [0.6]])
    ```
    """

    gain: ArrayLike


@dataclass(frozen=True)
class Kalman:
    """An observer with the steady-state Kalman gain of the plant linearised at (`x`, `u`), by default the origin.

    ```python
    observer = ye.Kalman(process_covariance=[1e-4, 1e-2], measurement_covariance=1e-3)
    ```

    :param process_covariance: Per step: a matrix, its diagonal or one number. By default, that of the task's noise.
    :param measurement_covariance: Likewise.
    """

    process_covariance: ArrayLike | None = None
    measurement_covariance: ArrayLike | None = None
    x: ArrayLike = 0.0
    u: ArrayLike = 0.0


def sensor_at(model: Model, x: Array, u: Array) -> tuple[Array, Array]:
    """Return the measurement's slopes C at a point, and the variances that its rounding adds.

    A rounded measurement is used only where the plant is not detectable without it. Stored policies rely on that.
    """
    if model.rounding is not None:
        A = jacobians(model.step, x, u, model.nominal, by=[0])[0]
        C = jacobians(model.rounding.as_written, x, model.nominal, by=[0])[0]
        if is_detectable(A, C):
            return C, np.zeros(len(C))
    return jacobians(model.measure, x, model.nominal, by=[0])[0], model.rounding_steps**2 / 12


def _gain(model: Model, given: Kalman | Luenberger, measured_by: str) -> Array:
    n = model.n_states
    n_y = model.n_measurements
    noise = model.noise_std
    if isinstance(given, Luenberger):
        return as_array("Luenberger's gain", given.gain, (n, n_y))
    x0 = as_vector("Kalman's x", given.x, n)
    u0 = as_vector("Kalman's u", given.u, model.n_inputs)
    A = jacobians(model.step, x0, u0, model.nominal, by=[0])[0]
    C, rounded = sensor_at(model, x0, u0)
    check_detectable(A, C, measured_by)
    W = given.process_covariance
    V = given.measurement_covariance
    return kalman_gain(A, C, noise[n_y:] ** 2 if W is None else W, noise[:n_y] ** 2 + rounded if V is None else V)


def trace_observer(model: Model, given: Any, measured_by: str) -> ca.Function:
    """Build an observer's graph, (x̂, `Model.driving`, y) -> x̂⁺. `measured_by` is how an error names the measurement."""
    if isinstance(given, ca.Function):  # traced already, for another task
        return given
    if not isinstance(given, Kalman | Luenberger):
        sizes = {"x_hat": model.n_states, "u": model.n_inputs, "y": model.n_measurements}
        more = {"d": len(model.measured)} if model.measured else {}
        return with_last_joined(trace("observer", given, sizes | more, model.n_states), len(more), onto=1)
    x, driving, _ = model.known_step.sx_in()
    y = ca.SX.sym("y", model.n_measurements)
    correction = ca.DM(_gain(model, given, measured_by)) @ model.innovation(x, y)
    corrected = model.known_step(x, driving, model.nominal) + correction
    return function("observer", [x, driving, y], [model.constraint(corrected, model.nominal)])

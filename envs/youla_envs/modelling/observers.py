"""Observers built around the plant's own step f and measurement c:

    x̂⁺ = f(x̂, u) + L·(y − c(x̂))

Started at the true state they copy the plant, so assumption A2 holds by construction.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_vector
from youla_envs.modelling.gains import check_detectable, jacobians, kalman_gain
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import function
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


def _gain(model: Model, given: Kalman | Luenberger, measured_by: str) -> Array:
    n = model.n_states
    n_y = model.n_measurements
    noise = model.noise_std
    if isinstance(given, Luenberger):
        return as_array("Luenberger's gain", given.gain, (n, n_y))
    x0 = as_vector("Kalman's x", given.x, n)
    u0 = as_vector("Kalman's u", given.u, model.n_inputs)
    A = jacobians(model.step, x0, u0, model.nominal, by=[0])[0]
    C = jacobians(model.measure, x0, model.nominal, by=[0])[0]
    check_detectable(A, C, measured_by)
    W = given.process_covariance
    V = given.measurement_covariance
    return kalman_gain(A, C, noise[n_y:] ** 2 if W is None else W, noise[:n_y] ** 2 if V is None else V)


def trace_observer(model: Model, given: Any, measured_by: str) -> ca.Function:
    """Build an observer's graph, (x̂, u, y) -> x̂⁺. `measured_by` is how an error names the measurement."""
    if isinstance(given, ca.Function):  # traced already, for another task
        return given
    sizes = {"x_hat": model.n_states, "u": model.n_inputs, "y": model.n_measurements}
    if not isinstance(given, Kalman | Luenberger):
        return trace("observer", given, sizes, model.n_states)
    x, u, y = (ca.SX.sym(*pair) for pair in sizes.items())
    corrected = model.step(x, u, model.nominal) + ca.DM(_gain(model, given, measured_by)) @ (
        y - model.measure(x, model.nominal)
    )
    return function("observer", [x, u, y], [model.constraint(corrected, model.nominal)])

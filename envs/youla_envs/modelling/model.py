"""A task, checked and traced: every function a CasADi graph, every constant an array."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from youla_envs.checks import Array, as_array, as_count, as_positive, as_vector, check_choice
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.gains import check_detectable, jacobians, kalman_gain
from youla_envs.modelling.integrators import INTEGRATORS
from youla_envs.modelling.observers import Kalman, Luenberger
from youla_envs.tracing.graph import function
from youla_envs.tracing.symbols import describe, trace

if TYPE_CHECKING:
    from youla_envs.modelling.task import Task


@dataclass(frozen=True, eq=False)
class Model:
    """p is the vector of all parameters, in the order of `Task.parameters`."""

    n_states: int
    n_inputs: int
    n_measurements: int
    n_references: int
    step: ca.Function  # (x, u, p)
    constraint: ca.Function  # (x, p)
    measure: ca.Function  # (x, p)
    base_law: ca.Function  # (x̂, y, r)
    observers: tuple[ca.Function, ...]  # (x̂, u, y); the first feeds the law, the last the innovation
    cost: ca.Function  # (x, u, r)
    reference: ca.Function  # (t, p)
    deviation: ca.Function | None  # (x)
    measured_deviation: ca.Function | None  # (y)
    nominal: Array
    initial_estimate: Array
    input_low: Array
    input_high: Array
    noise_std: Array  # the measurements', then the states'
    state_names: tuple[str, ...]
    measurement_names: tuple[str, ...]
    input_names: tuple[str, ...]

    def nominal_step(self, x: Any, u: Any) -> Any:
        """The plant as a controller knows it: nominal parameters, no noise."""
        return self.constraint(self.step(x, u, self.nominal), self.nominal)

    def saturate(self, u: Any) -> Any:
        return saturate(u, self.input_low, self.input_high)


def saturate(u: Any, low: Array, high: Array) -> Any:
    """Clip symbols. Infinite limits add no operation, so a linear task stays linear."""
    above = [ca.fmax(u[i], limit) if np.isfinite(limit) else u[i] for i, limit in enumerate(low)]
    return ca.vertcat(*(ca.fmin(v, limit) if np.isfinite(limit) else v for v, limit in zip(above, high, strict=True)))


def input_limits(limits: Any, size: int) -> tuple[Array, Array]:
    if len(limits) != 2:
        raise ValueError(f"input_limits must be a pair (low, high), got {limits!r}.")
    low, high = (as_vector(f"input_limits (n_inputs={size})", limit, size, finite=False) for limit in limits)
    if not (low < high).all():
        raise ValueError(f"input_limits must be (low, high) with low < high, got {limits!r}.")
    return low, high


def build_model(task: "Task") -> Model:
    as_positive("dt", task.dt)
    as_count("episode_length", task.episode_length)
    if task.critical_deviation is not None:
        as_positive("critical_deviation", task.critical_deviation)
    if not isinstance(task.start, Distribution):
        raise ValueError(f"start must be youla_envs.Uniform(low, high) or Normal(mean, std), got {task.start!r}.")
    n, m, names = len(task.start.center), as_count("n_inputs", task.n_inputs), tuple(task.parameters)
    if isinstance(task.exact_parameters, str):
        raise ValueError(f"exact_parameters must be a list of names. Write [{task.exact_parameters!r}].")
    for name in task.exact_parameters:
        check_choice("name in exact_parameters", name, names)
    n_r = 0 if task.reference is None else m
    nominal = np.array([nominal_value(name, value) for name, value in task.parameters.items()], dtype=float)
    step = _discrete_step(task, n, names)
    constraint = trace("constraint", task.constraint or (lambda x: x), {"x": n, "p": names}, n)
    measure = trace("measure", task.measure, {"x": n, "p": names}, None)
    n_y = as_count(f"{describe('measure', task.measure)}: the number of its results", measure.nnz_out(0))
    noise_std = np.concatenate(
        [
            as_vector("measurement_noise", task.measurement_noise, n_y),
            as_vector("process_noise", task.process_noise, n),
        ]
    )
    if (noise_std < 0).any():
        raise ValueError("process_noise and measurement_noise are standard deviations: make them zero or positive.")

    def observer(given: Any) -> ca.Function:
        if not isinstance(given, Kalman | Luenberger):
            return trace("observer", given, {"x_hat": n, "u": m, "y": n_y}, n)
        if isinstance(given, Luenberger):
            L = as_array("Luenberger's gain", given.gain, (n, n_y))
        else:
            x0, u0 = as_vector("Kalman's x", given.x, n), as_vector("Kalman's u", given.u, m)
            A, C = jacobians(step, x0, u0, nominal)[0], jacobians(measure, x0, nominal)[0]
            check_detectable(A, C, "t" + describe("measure", task.measure)[1:])
            W, V = given.process_covariance, given.measurement_covariance
            L = kalman_gain(A, C, noise_std[n_y:] ** 2 if W is None else W, noise_std[:n_y] ** 2 if V is None else V)
        x, u, y = ca.SX.sym("x_hat", n), ca.SX.sym("u", m), ca.SX.sym("y", n_y)
        corrected = step(x, u, nominal) + ca.DM(L) @ (y - measure(x, nominal))
        return function("observer", [x, u, y], [constraint(corrected, nominal)])

    def distance(role: str, size: int) -> ca.Function | None:
        given = getattr(task, role)
        return None if given is None else trace(role, given, {"x": size}, 1)

    low, high = input_limits(task.input_limits, m)
    return Model(
        n_states=n,
        n_inputs=m,
        n_measurements=n_y,
        n_references=n_r,
        step=step,
        constraint=constraint,
        measure=measure,
        base_law=trace("base_law", task.base_law, {"x_hat": n, "y": n_y, "r": n_r}, m),
        observers=tuple(map(observer, [task.observer, *filter(None, [task.innovation_observer])])),
        cost=trace("cost", task.cost, {"x": n, "u": m, "r": n_r}, 1),
        reference=trace("reference", task.reference or (lambda: []), {"t": None, "p": names}, n_r),
        deviation=distance("deviation", n),
        measured_deviation=distance("measured_deviation", n_y),
        nominal=nominal,
        initial_estimate=as_vector("initial_estimate", task.initial_estimate, n),
        input_low=low,
        input_high=high,
        noise_std=noise_std,
        state_names=_labels("state_names", task.state_names, "x", n),
        measurement_names=_labels("measurement_names", task.measurement_names, "y", n_y),
        input_names=_labels("input_names", task.input_names, "u", m),
    )


def nominal_value(name: str, value: Any) -> float:
    center = value.center if isinstance(value, Distribution) else value
    return float(as_vector(f"The parameter {name!r}", center, 1)[0])


def _labels(argument: str, given: Any, symbol: str, size: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{symbol}{i + 1}" for i in range(size))
    if isinstance(given, str) or len(given) != size:
        raise ValueError(f"{argument} must be a list of {size} labels, got {given!r}.")
    return tuple(map(str, given))


def _discrete_step(task: "Task", n: int, names: tuple[str, ...]) -> ca.Function:
    signature: dict[str, Any] = {"x": n, "u": task.n_inputs, "p": names}
    if task.step is not None and task.dynamics is None:
        return trace("step", task.step, signature, n)
    if task.dynamics is None or task.step is not None:
        raise ValueError("Give exactly one of dynamics= (continuous time) and step= (discrete time).")
    check_choice("integrator", task.integrator, INTEGRATORS)
    dynamics = trace("dynamics", task.dynamics, signature, n)
    x, u, p = dynamics.sx_in()
    x_next = x
    for _ in range(as_count("substeps", task.substeps)):
        x_next = INTEGRATORS[task.integrator](lambda z: dynamics(z, u, p), x_next, task.dt / task.substeps)
    return function("step", [x, u, p], [x_next])

"""Checks and traces a task."""

import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from youla_envs.checks import Array, as_count, as_labels, as_positive, as_vector, check_choice
from youla_envs.modelling.control_systems import parameters_of, plant_functions, system_law
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.integrators import INTEGRATORS
from youla_envs.modelling.laws import DynamicLaw, Law, Sizes, trace_dynamic_law, trace_plain_law
from youla_envs.modelling.model import Model, saturate
from youla_envs.modelling.observers import design_observer, trace_observer
from youla_envs.modelling.operating import OperatingPoint, draw_parameters, operating_point
from youla_envs.modelling.parameters import nominal_value, shapes_of, split
from youla_envs.modelling.pid import PID
from youla_envs.modelling.signals import Signal
from youla_envs.modelling.statement import Statement
from youla_envs.modelling.systems import is_system
from youla_envs.progress import waiting
from youla_envs.tracing.graph import function, reads
from youla_envs.tracing.tracer import Shapes, describe, trace

__all__ = ["Model", "build_model", "input_limits", "nominal_value", "saturate", "trace_law"]
#: Runs that measure a task at its definition are cut off here.
_LONGEST_RUN = 2000
LONGEST_EPISODE = 10**7


def input_limits(limits: Any, size: int, name: str = "input_limits") -> tuple[Array, Array]:
    if len(limits) != 2:
        raise ValueError(f"{name} must be a pair (low, high), got {limits!r}.")
    title = f"{name} (n_inputs={size})" if name == "input_limits" else name
    low, high = (as_vector(title, limit, size, finite=False) for limit in limits)
    if not (low < high).all():
        raise ValueError(f"{name} must be (low, high) with low < high, got {limits!r}.")
    return low, high


def trace_law(given: Any, sizes: Sizes, n_r: int) -> Law:
    """`n_r` is the size of the r that its functions get, which may be a reference and no setpoint."""
    if isinstance(given, PID):
        given = given.dynamic_law(sizes)
    elif is_system(given):
        given = system_law(given, sizes)
    return trace_dynamic_law(given, sizes, n_r) if isinstance(given, DynamicLaw) else trace_plain_law(given, sizes, n_r)


@waiting("Reading the task's equations")
def build_model(task: Statement) -> Model:
    _check_numbers(task)
    model, n_steps = trace_functions(task), min(task.episode_length, _LONGEST_RUN)
    _check_signals_are_read(model)
    model.law.gains_with(task.retuned)
    point = cache(lambda: operating_point(model, task.start, n_steps))
    measured_by = "t" + describe("measure", task.measure)[1:] if task.measure else "the measurement"
    observers = task.observer or design_observer(model, point()), *filter(None, [task.innovation_observer])
    found: dict[str, Any] = {"observers": tuple(trace_observer(model, given, measured_by) for given in observers)}
    if task.observer is None and task.initial_estimate is None:
        found["initial_estimate"] = point().x
    if model.n_past_inputs and task.initial_input is None:
        found["initial_input"] = point().u
    if task.observer is None or (model.has_setpoint and not model.law.is_plain):
        found["measurement_center"] = model.measure(point().x, model.nominal).full().ravel()
    if model.limited_states and task.limit_penalty:
        found["full_cost"] = _with_penalty(model, point(), task.limit_penalty)
    if task.deviation is None and model.has_setpoint and len(model.law.tracked) == model.n_references:
        x, r = ca.SX.sym("x", model.n_states), ca.SX.sym("r", model.n_references)
        error = model.measure(x, model.nominal)[list(model.law.tracked)] - r
        found["deviation"] = function("deviation", [x, r], [ca.norm_2(error)])
    return replace(model, **found)


def _check_numbers(task: Statement) -> None:
    as_positive("dt", task.dt)
    as_count("episode_length", task.episode_length, most=LONGEST_EPISODE)
    as_count("n_inputs", task.n_inputs, most=1000)
    as_count("substeps", task.substeps, most=2000)
    as_positive("limit_penalty", task.limit_penalty, or_zero=True)
    as_count("delay, in samples,", task.delay, 0, most=10_000)
    if task.critical_deviation is not None:
        as_positive("critical_deviation", task.critical_deviation)
    if not isinstance(task.start, Distribution):
        raise ValueError(f"start must be youla_envs.Uniform(low, high) or Normal(mean, std), got {task.start!r}.")
    if (task.dynamics is None) == (task.step is None):
        raise ValueError("Give exactly one of dynamics= (continuous time) and step= (discrete time).")
    as_count("The number of states", len(task.start.center), most=10_000)
    if task.step is not None and (task.substeps != 1 or task.integrator != "rk4"):
        warnings.warn("A discrete-time step= is not integrated, so substeps and integrator do nothing.", stacklevel=6)
    if task.reference is not None and task.setpoint is not None:
        raise ValueError(
            "Give setpoint= or reference=, not both. A reference is added to the input; a setpoint is not."
        )
    if isinstance(task.exact_parameters, str):
        raise ValueError(f"exact_parameters must be a list of names. Write [{task.exact_parameters!r}].")


def trace_functions(task: Statement) -> Model:
    """The model as far as the user stated it: without observers, and with placeholders for what a run must show."""
    n, m = len(task.start.center), task.n_inputs
    stated = parameters_of(task.dynamics or task.step) | dict(task.parameters)
    shapes = shapes_of(stated)
    parameters = split("parameter", stated, shapes)
    for name in task.exact_parameters:
        if name not in shapes and name not in parameters:
            check_choice("name in exact_parameters", name, {*shapes, *parameters})
    adds_reference = task.reference is not None
    role = "reference" if adds_reference else "setpoint"
    setpoint, disturbance = (Signal(name, getattr(task, name), task.dt, shapes) for name in (role, "disturbance"))
    if adds_reference and setpoint.size != m:
        raise ValueError(f"{describe(role, task.reference)} returns {setpoint.size} values. It must return {m}.")
    step, measure = _trace_plant(task, {"x": n, "u": m, "p": shapes, "d": disturbance.size}, shapes)
    n_y, n_r = as_count("The number of the measure function's results", measure.nnz_out(0)), setpoint.size
    noises = (
        as_vector("measurement_noise", task.measurement_noise, n_y),
        as_vector("process_noise", task.process_noise, n),
    )
    if (np.concatenate(noises) < 0).any():
        raise ValueError("process_noise and measurement_noise are standard deviations: make them zero or positive.")
    rate = as_vector(f"input_rate (n_inputs={m})", task.input_rate, m, finite=False)
    if not (rate > 0).all():
        raise ValueError(f"input_rate is the largest change of the input per second, and must be positive, got {rate}.")

    def distance(role: str, size: int) -> ca.Function | None:
        given = getattr(task, role)
        return None if given is None else trace(role, given, {"x": size, "r": n_r}, 1)

    def center(signal: Signal) -> Array:
        rng, n_steps = np.random.default_rng(0), min(task.episode_length, _LONGEST_RUN) if signal.size else 1
        return signal.sample(rng, draw_parameters(parameters, rng), n_steps, at_rest=True).mean(axis=(0, 1))

    (low, high), states = input_limits(task.input_limits, m), input_limits(task.state_limits, n, "state_limits")
    same_as_states = None if task.measure or is_system(task.dynamics or task.step) else task.state_names
    first_input = as_vector("initial_input", 0.0 if task.initial_input is None else task.initial_input, m)
    return Model(
        disturbed_step=step,
        constraint=trace("constraint", task.constraint or (lambda x: x), {"x": n, "p": shapes}, n),
        measure=measure,
        law=trace_law(task.base_law, Sizes(task.dt, n, m, n_y, 0 if adds_reference else n_r), n_r),
        observers=(),
        full_cost=trace("cost", task.cost, {"x": n, "u": m, "r": n_r, "du": m}, 1),
        deviation=distance("deviation", n),
        measured_deviation=distance("measured_deviation", n_y),
        setpoint=setpoint,
        disturbance=disturbance,
        adds_reference=adds_reference,
        parameters=parameters,
        parameter_shapes=shapes,
        nominal=np.array([nominal_value(name, value) for name, value in parameters.items()], dtype=float),
        setpoint_center=np.zeros(n_r) if adds_reference else center(setpoint),
        disturbance_center=center(disturbance),
        measurement_center=np.zeros(n_y),
        initial_estimate=as_vector(
            "initial_estimate", 0.0 if task.initial_estimate is None else task.initial_estimate, n
        ),
        initial_input=np.clip(first_input, low, high),
        input_low=low,
        input_high=high,
        input_step=rate * task.dt,
        state_low=states[0],
        state_high=states[1],
        delay=int(task.delay),
        noise_std=np.concatenate(noises),
        state_names=as_labels("state_names", task.state_names, "x", n),
        measurement_names=as_labels("measurement_names", task.measurement_names or same_as_states, "y", n_y),
        input_names=as_labels("input_names", task.input_names, "u", m),
    )


def _trace_plant(task: Statement, signature: dict[str, Any], shapes: Shapes) -> tuple[ca.Function, ca.Function]:
    """The discrete-time step, and the measurement."""
    role, n, default_measure = "step" if task.dynamics is None else "dynamics", signature["x"], lambda x: x
    given: Any = getattr(task, role)
    if is_system(given):
        given, default_measure = plant_functions(role, given, task.dt, task.n_inputs + signature["d"])
    traced = trace(role, given, signature, n)
    measure = trace("measure", task.measure or default_measure, {"x": n, "p": shapes}, None)
    if role == "step":
        return traced, measure
    check_choice("integrator", task.integrator, INTEGRATORS)
    x, *held = traced.sx_in()
    x_next = x
    for _ in range(task.substeps):
        x_next = INTEGRATORS[task.integrator](lambda z: traced(z, *held), x_next, task.dt / task.substeps)
    return function("step", [x, *held], [x_next]), measure


def _check_signals_are_read(model: Model) -> None:
    if model.disturbance.size and not reads(model.disturbed_step, 3):
        raise ValueError("The plant ignores the disturbance. Give its function the arguments (x, u, p, d), and use d.")
    if model.has_setpoint and not reads(model.full_cost, 2):
        raise ValueError("The cost ignores the setpoint. Give its function the arguments (x, u, r), and use r.")


def _with_penalty(model: Model, point: OperatingPoint, weight: float) -> ca.Function:
    """The room is the way from the operating point to a limit. A tenth of it too far costs `weight` mean steps.

    It sets in smoothly 2% before the limit, so that the optimum is not just beyond it.
    """
    x, *others = model.full_cost.sx_in()
    total = model.full_cost(x, *others)
    for side, limits in ((-1, model.state_low), (1, model.state_high)):
        for i in np.flatnonzero(np.isfinite(limits)).tolist():
            room = max(side * (limits[i] - point.x[i]), point.x_spread[i], 1e-12)
            excess = ca.fmax(side * (x[i] - limits[i]) / room + 0.02, 0)
            total += 10 * weight * point.mean_cost * (ca.sqrt(excess**2 + 1e-4) - 1e-2)
    return function("cost", [x, *others], [total])

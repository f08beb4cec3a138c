"""Traces a task's plant, in whichever form it was given."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

from youla_envs.modelling.control_systems import count_states, plant_functions
from youla_envs.modelling.dead_times import DelayedSystem, is_matrix
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.integration import Integration
from youla_envs.modelling.systems import is_system
from youla_envs.tracing.tracer import Shapes, trace

if TYPE_CHECKING:
    from youla_envs.modelling.task import Task


class Plant(NamedTuple):
    """The step (x, u, p, d) -> x⁺, the measurement (x, p) -> y, and how a continuous plant is integrated."""

    step: ca.Function
    measure: ca.Function
    integration: Integration | None = None


def _given(task: "Task") -> tuple[str, Any]:
    role = "step" if task.dynamics is None else "dynamics"
    return role, getattr(task, role)


def delayed_system(task: "Task") -> DelayedSystem | None:
    """Return the plant of a task with a matrix of delays."""
    return DelayedSystem.of(_given(task)[1], task.delay, task.dt, task.n_inputs) if is_matrix(task.delay) else None


def start_at_rest(task: "Task") -> Uniform:
    role, given = _given(task)
    if not is_system(given):
        raise ValueError("Give start=youla_envs.Uniform(low, high). Only a python-control system has a default start.")
    delayed = delayed_system(task)
    zeros = np.zeros(count_states(role, given) if delayed is None else delayed.n_states)
    return Uniform(zeros, zeros)


def trace_plant(task: "Task", delayed: DelayedSystem | None, shapes: Shapes, n_disturbances: int) -> Plant:
    role, given = _given(task)
    n = len(task.start.center)
    if delayed is not None:
        if n != delayed.n_states or task.measure is not None:
            raise ValueError("With a matrix of delays, we lay out the plant's states. Leave out start and measure.")
        return Plant(*delayed.functions(task.n_inputs, n_disturbances, sum(map(math.prod, shapes.values()))))
    measure_function = task.measure
    if is_system(given):
        given, output = plant_functions(role, given, task.dt, task.n_inputs + n_disturbances)
        measure_function = task.measure or output
    traced = trace(role, given, {"x": n, "u": task.n_inputs, "p": shapes, "d": n_disturbances}, n)
    measure = trace("measure", measure_function or (lambda x: x), {"x": n, "p": shapes}, None)
    if role == "step":
        return Plant(traced, measure)
    integration = Integration.of(traced, task.integrator, task.substeps, task.dt)
    return Plant(integration.step(), measure, integration)

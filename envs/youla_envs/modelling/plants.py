"""Traces a task's plant, in whichever form it was given."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from youla_envs.modelling.control_systems import count_states, plant_functions
from youla_envs.modelling.dead_times import DelayedSystem, is_matrix
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.integration import Integration
from youla_envs.modelling.systems import is_system
from youla_envs.tracing.tracer import Shapes, trace


class Plant(NamedTuple):
    """The step (x, u, p, d) -> x⁺, the measurement (x, p) -> y, and how a continuous plant is integrated."""

    step: ca.Function
    measure: ca.Function
    integration: Integration | None = None


@dataclass(frozen=True)
class GivenPlant:
    """A plant as the user wrote it. `equations` is the task's field `role`; the others are the task's of that name."""

    role: str
    equations: Any
    measure: Callable[..., Any] | None
    n_inputs: int
    delay: Any
    dt: float
    integrator: str
    substeps: int

    def delayed_system(self) -> DelayedSystem | None:
        """Return the plant, if it has a matrix of delays."""
        if not is_matrix(self.delay):
            return None
        return DelayedSystem.of(self.equations, self.delay, self.dt, self.n_inputs)

    def start_at_rest(self) -> Uniform:
        if not is_system(self.equations):
            raise ValueError(
                "Give start=youla_envs.Uniform(low, high). Only a python-control system has a default start."
            )
        delayed = self.delayed_system()
        zeros = np.zeros(count_states(self.role, self.equations) if delayed is None else delayed.n_states)
        return Uniform(zeros, zeros)

    def trace(self, delayed: DelayedSystem | None, shapes: Shapes, n_states: int, n_disturbances: int) -> Plant:
        if delayed is not None:
            if n_states != delayed.n_states or self.measure is not None:
                raise ValueError("With a matrix of delays, we lay out the plant's states. Leave out start and measure.")
            return Plant(*delayed.functions(self.n_inputs, n_disturbances, sum(map(math.prod, shapes.values()))))
        equations = self.equations
        measure_function = self.measure
        if is_system(equations):
            equations, output = plant_functions(self.role, equations, self.dt, self.n_inputs + n_disturbances)
            measure_function = self.measure or output
        traced = trace(
            self.role, equations, {"x": n_states, "u": self.n_inputs, "p": shapes, "d": n_disturbances}, n_states
        )
        measure = trace("measure", measure_function or (lambda x: x), {"x": n_states, "p": shapes}, None)
        if self.role == "step":
            return Plant(traced, measure)
        integration = Integration.of(traced, self.integrator, self.substeps, self.dt)
        return Plant(integration.step(), measure, integration)

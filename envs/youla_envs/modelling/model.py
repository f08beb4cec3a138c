"""A task, checked and traced: every function a CasADi graph, every constant an array."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.laws import Law
from youla_envs.modelling.signals import Signal
from youla_envs.tracing.arithmetic import clamp
from youla_envs.tracing.graph import entries_read, function, reads, stack
from youla_envs.tracing.tracer import Shapes


@dataclass(frozen=True, eq=False)
class Model:
    """A task, checked and traced.

    p is the vector of `parameters`. r is the setpoint, or the paper's reference if `adds_reference`.
    """

    disturbed_step: ca.Function  # (x, u, p, d)
    constraint: ca.Function  # (x, p)
    measure: ca.Function  # (x, p)
    law: Law
    observers: tuple[ca.Function, ...]  # (x̂, u, y); the first feeds the law, the last the innovation
    full_cost: ca.Function  # (x, u, r, du), with the penalty on state limits
    deviation: ca.Function | None  # (x, r)
    measured_deviation: ca.Function | None  # (y, r)
    setpoint: Signal
    disturbance: Signal
    adds_reference: bool
    parameters: dict[str, float | Distribution]  # single numbers
    parameter_shapes: Shapes
    nominal: Array
    setpoint_center: Array  # taken from r before Q sees it
    disturbance_center: Array  # what a controller assumes
    measurement_center: Array  # taken from y where Q sees that
    initial_estimate: Array
    initial_input: Array  # before the first step
    input_low: Array
    input_high: Array
    input_step: Array  # the largest change of u in a step
    state_low: Array
    state_high: Array
    delay: int
    noise_std: Array  # the measurements', then the states'
    state_names: tuple[str, ...]
    measurement_names: tuple[str, ...]
    input_names: tuple[str, ...]

    @property
    def n_states(self) -> int:
        return len(self.state_names)

    @property
    def n_inputs(self) -> int:
        return len(self.input_names)

    @property
    def n_measurements(self) -> int:
        return len(self.measurement_names)

    @property
    def n_references(self) -> int:
        return self.setpoint.size

    @property
    def has_setpoint(self) -> bool:
        return self.n_references > 0 and not self.adds_reference

    @property
    def limited_states(self) -> list[int]:
        return np.flatnonzero(np.isfinite(self.state_low) | np.isfinite(self.state_high)).tolist()

    @cached_property
    def step(self) -> ca.Function:
        """The plant's step as a function of (x, u, p), with the disturbance at its centre."""
        x, u, p, _ = self.disturbed_step.sx_in()
        return function("step", [x, u, p], [self.disturbed_step(x, u, p, self.disturbance_center)])

    @cached_property
    def cost(self) -> ca.Function:
        """The cost as a function of (x, u, r), for an input that does not change."""
        x, u, r, du = self.full_cost.sx_in()
        return function("cost", [x, u, r], [self.full_cost(x, u, r, 0 * du)])

    @cached_property
    def reference(self) -> ca.Function:
        """The paper's reference as a function of (t, p). It has no entries unless `adds_reference`."""
        _, t, p = self.setpoint.value.sx_in()
        value = self.setpoint.value(self.setpoint.rest, t, p) if self.adds_reference else stack()
        return function("reference", [t, p], [value])

    @cached_property
    def plant(self) -> ca.Function:
        """The map from (x, u, p, d) to the next state and the measurement, in one vector."""
        x, u, p, d = self.disturbed_step.sx_in()
        after = self.constraint(self.disturbed_step(x, u, p, d), p)
        return function("plant", [x, u, p, d], [ca.vertcat(after, self.measure(x, p))])

    @cached_property
    def plant_parameters(self) -> list[str]:
        """The parameters that reach the plant, and not only a signal."""
        read = entries_read(self.plant, 2)
        return [name for i, name in enumerate(self.parameters) if i in read]

    @cached_property
    def n_past_inputs(self) -> int:
        """How many a controller must remember."""
        needs_last = np.isfinite(self.input_step).any() or reads(self.full_cost, 3)
        return max(self.delay, int(needs_last))

    def nominal_step(self, x: ca.SX, u: ca.SX) -> ca.SX:
        """Step the plant as a controller knows it: nominal parameters, no noise."""
        return self.constraint(self.step(x, u, self.nominal), self.nominal)

    def base_law(self, x_hat: ca.SX, y: ca.SX, r: ca.SX) -> ca.SX:
        """Return what the law puts out at its first step, with its own gains."""
        gains = list(self.law.gains.values())
        return self.law.output(self.law.initial(y, r, gains), x_hat, y, r, gains)

    def with_reference(self, u: ca.SX, r: ca.SX) -> ca.SX:
        return u + r if self.adds_reference else u

    def saturate(self, u: ca.SX) -> ca.SX:
        return saturate(u, self.input_low, self.input_high)


def saturate(u: ca.SX, low: Array, high: Array) -> ca.SX:
    """Clip symbols. Infinite limits add no operation, so a linear task stays linear."""
    limited = np.isfinite(low) | np.isfinite(high)
    return ca.vertcat(*(clamp(u[i], low[i], high[i]) if limited[i] else u[i] for i in range(len(low))))

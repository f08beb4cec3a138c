"""A task, checked and traced: every function a CasADi graph, every constant an array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from youla_envs.checks import Array, as_labels
from youla_envs.modelling.angles import Periods, periods_of, shortest
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.laws import Law
from youla_envs.modelling.rounding import Rounding
from youla_envs.modelling.signals import Signal
from youla_envs.tracing.arithmetic import clamp
from youla_envs.tracing.graph import Symbolic, entries_read, function, reads, stack
from youla_envs.tracing.tracer import Shapes

#: SB3 needs finite action bounds, also for an input without limits.
UNLIMITED = 1e9


@dataclass(frozen=True, eq=False)
class Model:
    """A task, checked and traced.

    p is the vector of `parameters`. r is the setpoint, or the paper's reference if `adds_reference`.

    :ivar delay: The longest of the inputs' `delays`, in samples. `unequal_delays` is empty if they are all the same.
    :ivar measured: The entries of the disturbance that the controller gets, and `measured_noise` the noise on each.
    :ivar largest_parameters: The names of those that have a largest value, each with it.
    :ivar widest_action: The bound on Q's output, where the input's limits give none that is smaller.
    """

    disturbed_step: ca.Function  # (x, u, p, d)
    constraint: ca.Function  # (x, p)
    measure: ca.Function  # (x, p)
    law: Law
    observers: tuple[ca.Function, ...]  # (x̂, `driving`, y); the first feeds the law, the last the innovation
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
    # A pickled model of an earlier release has none of these, and so gets their defaults.
    unequal_delays: tuple[int, ...] = ()
    measured: tuple[int, ...] = ()
    measured_noise: tuple[float, ...] = ()
    given_disturbance_names: tuple[str, ...] | None = None
    preview: int = 0
    angles: Periods = ()
    rounding: Rounding | None = None
    is_batch: bool = False
    largest_parameters: tuple[tuple[str, float], ...] = ()
    widest_action: float = UNLIMITED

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
    def delays(self) -> tuple[int, ...]:
        return self.unequal_delays or (self.delay,) * self.n_inputs

    @property
    def disturbance_names(self) -> tuple[str, ...]:
        return as_labels("disturbance_names", self.given_disturbance_names, "d", self.disturbance.size)

    @property
    def measured_center(self) -> Array:
        return self.disturbance_center[list(self.measured)]

    @property
    def setpoint_angles(self) -> Periods:
        """The setpoints that are angles, since the measurement that follows them is one."""
        return periods_of(self.law.tracked, self.angles) if self.has_setpoint else ()

    @property
    def rounding_steps(self) -> Array:
        """For each measurement, about the size of the steps to which it is rounded, or 0."""
        return np.zeros(self.n_measurements) if self.rounding is None else self.rounding.steps

    @property
    def limited_states(self) -> list[int]:
        return np.flatnonzero(np.isfinite(self.state_low) | np.isfinite(self.state_high)).tolist()

    @cached_property
    def step(self) -> ca.Function:
        """The plant's step as a function of (x, u, p), with the disturbance at its centre."""
        x, u, p, _ = self.disturbed_step.sx_in()
        return function("step", [x, u, p], [self.disturbed_step(x, u, p, self.disturbance_center)])

    @cached_property
    def known_step(self) -> ca.Function:
        """The plant's step as a function of (x, `driving`, p), with the other disturbances at their centres."""
        if not self.measured:
            return self.step
        x, u, p, d = self.disturbed_step.sx_in()
        known = self.as_known(d)
        return function("step", [x, stack(u, self.measured_part(d)), p], [self.disturbed_step(x, u, p, known)])

    @cached_property
    def smoothed(self) -> "Model":
        """The same model without the rounding of its measurement."""
        if self.rounding is None:
            return self
        observers = tuple(self.rounding.smoothed(observer, self.nominal) for observer in self.observers)
        return replace(self, measure=self.rounding.smooth, observers=observers, rounding=None)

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

    def measured_part(self, d: ca.SX) -> ca.SX:
        return stack(*(d[i] for i in self.measured))

    def as_known(self, d: ca.SX) -> ca.SX:
        """Return the disturbance as a controller knows it: what is not measured is at its centre."""
        return stack(*(d[i] if i in self.measured else center for i, center in enumerate(self.disturbance_center)))

    def known(self, r: Symbolic, d: Symbolic | None = None, ahead: Symbolic | None = None) -> ca.SX:
        """Join what a law knows besides the plant: the setpoint, the measured disturbances and the setpoint `ahead`.

        By default the disturbances are at their centres, and the setpoint stays.
        """
        parts = [r]
        if self.measured:
            parts.append(self.measured_center if d is None else d)
        if self.preview:
            parts.append(r if ahead is None else ahead)
        return ca.vertcat(*parts)

    def driving(self, u: Array, d: Array | None = None) -> Array:
        """Join what an observer gets as its input: u, and the measured disturbances, by default at their centres."""
        if d is None:
            d = np.broadcast_to(self.measured_center, (*u.shape[:-1], len(self.measured)))
        return np.concatenate([u, d], axis=-1)

    def innovation(self, x_hat: ca.SX, y: ca.SX) -> ca.SX:
        return shortest(y - self.measure(x_hat, self.nominal), self.angles)

    def arriving(self, inputs: Sequence[ca.SX]) -> ca.SX:
        """Return what reaches the plant, of `inputs` that the controller has sent, newest first."""
        return stack(*(inputs[delay][i] for i, delay in enumerate(self.delays)))

    def base_law(self, x_hat: ca.SX, y: ca.SX, r: ca.SX, d: ca.SX | None = None) -> ca.SX:
        """Return what the law puts out at its first step, with its own gains."""
        gains = list(self.law.gains.values())
        known = self.known(r, d)
        return self.law.output(self.law.initial(y, known, gains), x_hat, y, known, gains)

    def with_reference(self, u: ca.SX, r: ca.SX) -> ca.SX:
        return u + r if self.adds_reference else u

    def saturate(self, u: ca.SX) -> ca.SX:
        return saturate(u, self.input_low, self.input_high)


def saturate(u: ca.SX, low: Array, high: Array) -> ca.SX:
    """Clip symbols. Infinite limits add no operation, so a linear task stays linear."""
    limited = np.isfinite(low) | np.isfinite(high)
    return ca.vertcat(*(clamp(u[i], low[i], high[i]) if limited[i] else u[i] for i in range(len(low))))

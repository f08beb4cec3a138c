"""Joins a task's plant, its imperfections and its controller into the graphs that everything else is derived from."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_count, as_positive, check_choice
from youla_envs.loop.controller import WIRINGS, ControllerGraphs, wire_controller, with_reference
from youla_envs.loop.imperfections import IDEAL, Channel, Setting, bounds, read_imperfection
from youla_envs.loop.spread import (
    NOISE,
    Axis,
    Spread,
    check_spread,
    draw_errors,
    draw_noise_sizes,
    list_axes,
    parameter_quantity,
)
from youla_envs.modelling.distributions import Distribution, Uniform
from youla_envs.modelling.model import Model, nominal_value
from youla_envs.modelling.systems import read_filter
from youla_envs.modelling.task import Task
from youla_envs.tracing.graph import Batched, flatten, function


@dataclass(frozen=True, eq=False)
class LoopGraphs:
    """The whole loop except Q.

    Its state s is (x, c, the channels' memory, the episode's quantities, step number). `noise` is in standard
    deviations, the measurements' first. `delta` is added to the measurement, in its units.
    """

    initial: ca.Function  # (x0, quantities) -> s
    observe: ca.Function  # (s, noise, delta) -> observation, y, r
    advance: ca.Function  # (s, noise, delta, action) -> s⁺, cost, u
    pushed: ca.Function  # (s, noise, delta, action, push) -> s⁺, u, where the actuator gets u + push
    n_moving: int  # the entries of s before the quantities; no action changes the others

    @cached_property
    def fingerprint(self) -> str:
        """Equal for loops that compute the same."""
        return hashlib.sha256(repr([flatten(self.observe), flatten(self.advance)]).encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A task with the options of an env; see `YoulaEnv`.

    :ivar watched: Keeps the innovation's observer running in any wiring, for a guard.
    """

    task: Task
    wiring: str = "youla"
    noise_scale: float = 1.0
    episode_length: int | None = None
    sensor_delay: Setting = 0.0
    plant_parameters: Mapping[str, float | Distribution] = field(default_factory=dict)
    innovation_filter: Any = None
    actuator_delay: Setting = 0.0
    actuator_lag: Setting = 0.0
    actuator_gain: Setting = 1.0
    sensor_gain: Setting = 1.0
    spread: Spread | None = None
    watched: bool = False

    def __post_init__(self) -> None:
        check_choice("wiring", self.wiring, WIRINGS)
        as_positive("noise_scale", self.noise_scale, or_zero=True)
        as_count("episode_length", self.n_steps)
        for name, value in self.plant_parameters.items():
            check_choice("plant parameter", name, self.task.parameters)
            nominal_value(name, value)
        if self.innovation_filter is not None and self.wiring != "youla":
            raise ValueError(f"The {self.wiring} wiring has no innovation to filter. Use the youla wiring.")
        _ = self.imperfections
        if self.spread is not None:
            check_spread(self.spread, self.axes)

    def __reduce__(self) -> tuple[Any, ...]:
        return ClosedLoop, tuple(getattr(self, f.name) for f in fields(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> "ClosedLoop":
        return self

    @property
    def model(self) -> Model:
        return self.task.model

    @property
    def n_steps(self) -> int:
        return self.task.episode_length if self.episode_length is None else self.episode_length

    @property
    def n_noises(self) -> int:
        return len(self.model.noise_std)

    @property
    def n_observations(self) -> int:
        return self.model.n_measurements + self.model.n_references

    @cached_property
    def identity(self) -> tuple[Any, ...]:
        """Equal for loops that give the same episodes from the same seed."""
        starts, spread = self.draw_states(np.random.default_rng(0), 2).tobytes(), sorted((self.spread or {}).items())
        return self.graphs.fingerprint, self.noise_scale, self.n_steps, starts, *spread

    def same_as(self, other: "ClosedLoop") -> bool:
        return other is self or self.identity == other.identity

    @cached_property
    def base(self) -> "ClosedLoop":
        """The loop in which the zero action is the base controller."""
        return replace(self, wiring="feedback") if self.wiring == "direct" else self

    def lasting(self, n_steps: int) -> "ClosedLoop":
        """With episodes of another length. It shares the graphs, which do not depend on that."""
        other = replace(self, episode_length=n_steps)
        vars(other).update(controller=self.controller, graphs=self.graphs, axes=self.axes)
        return other

    @cached_property
    def drawn(self) -> dict[str, Distribution]:
        """The parameters that are state, not constants. Changed ones count, so that one kernel serves all values."""
        random = {name: p for name, p in self.task.parameters.items() if isinstance(p, Distribution)}
        changed = self.plant_parameters.items()
        return random | {name: p if isinstance(p, Distribution) else Uniform(p, p) for name, p in changed}

    @cached_property
    def imperfections(self) -> dict[str, Distribution]:
        """The quantities of the channels that are not ideal."""
        found = dict[str, Distribution]()
        for option, ideal in IDEAL.items():
            size = self.model.n_measurements if option.startswith("sensor") else self.model.n_inputs
            quantities = read_imperfection(option, getattr(self, option), size)
            found |= {name: value for name, value in quantities.items() if bounds(value) != (ideal, ideal)}
        return found

    @cached_property
    def _parameters(self) -> dict[str, Distribution]:
        """All the plant's parameters, the constant ones too."""
        nominal = zip(self.task.parameters, self.model.nominal.tolist(), strict=True)
        return {name: Uniform(value, value) for name, value in nominal} | self.drawn

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """Of the parameters, those that reach the plant and that a factor can change."""
        model, exact = self.model, self.task.exact_parameters
        x, u, p = model.step.sx_in()
        plant = ca.vertcat(model.constraint(model.step(x, u, p), p), model.measure(x, p))
        names = [
            name
            for i, (name, value) in enumerate(self._parameters.items())
            if name not in exact and bounds(value) != (0, 0) and ca.depends_on(plant, p[i])
        ]
        return list_axes(names, model.n_inputs, model.n_measurements)

    @cached_property
    def quantities(self) -> dict[str, Distribution]:
        """The numbers that differ between episodes. Under a spread that is all that have an axis, then the noise."""
        found = {parameter_quantity(name): value for name, value in self.drawn.items()} | self.imperfections
        if self.spread is None:
            return found
        parameters = {parameter_quantity(name): value for name, value in self._parameters.items()}
        for axis in self.axes.values():
            ideal = 0.0 if axis.in_samples else 1.0
            found.setdefault(axis.quantity, parameters.get(axis.quantity, Uniform(ideal, ideal)))
        return found | {NOISE: Uniform(1.0, 1.0)}

    @property
    def has_fixed_channels(self) -> bool:
        """Whether gains, delays and lag are the same in every episode."""
        return not self.spread and all(low == high for low, high in map(bounds, self.imperfections.values()))

    def draw_starts(self, rng: np.random.Generator, n: int, x0: ArrayLike | None = None) -> tuple[Array, Array]:
        """The arguments of `graphs.initial` for `n` episodes."""
        starts, values = self.draw_without_errors(rng, n, x0)
        if self.spread:
            values = self.with_errors(values, draw_errors(rng, n, self.spread, self.axes))
            values[:, -1] = draw_noise_sizes(rng, n)
        return starts, values

    def draw_without_errors(self, rng: np.random.Generator, n: int, x0: ArrayLike | None = None) -> tuple[Array, Array]:
        """`draw_starts` before the spread has its say."""
        starts = self.task.start.sample(rng, n) if x0 is None else as_array("x0", x0, (n, self.model.n_states))
        return starts, np.hstack([np.zeros((n, 0)), *(value.sample(rng, n) for value in self.quantities.values())])

    def with_errors(self, values: Array, errors: Mapping[str, Array | float]) -> Array:
        """The quantities `values` (episodes, quantities), moved along the named axes by no more than the spread."""
        moved, columns = values.copy(), {name: i for i, name in enumerate(self.quantities)}
        for name, size in errors.items():
            axis = self.axes[name]
            column = moved[:, columns[axis.quantity]]
            column += size if axis.in_samples else axis.sign * size * column
        return moved

    def first_states(self, starts: Array, values: Array) -> Array:
        """First loop states, (episodes, loop states)."""
        return Batched(self.graphs.initial, len(starts))(starts, values)[0]

    def draw_states(self, rng: np.random.Generator, n: int, x0: ArrayLike | None = None) -> Array:
        return self.first_states(*self.draw_starts(rng, n, x0))

    @cached_property
    def controller(self) -> ControllerGraphs:
        F = read_filter(self.innovation_filter, self.task.dt, self.model.n_measurements)
        return wire_controller(self.model, self.wiring, F, self.watched)

    @cached_property
    def channels(self) -> tuple[Channel, Channel]:
        """The sensor and the actuator."""

        def span(name: str) -> tuple[float, float]:
            low, high = bounds(self.imperfections.get(name, Uniform(0.0, 0.0)))
            return max(low, 0.0), high + (self.spread or {}).get(name, 0.0)

        sensor = Channel("sensor", self.model.n_measurements, span("sensor_delay"), False)
        return sensor, Channel("actuator", self.model.n_inputs, span("actuator_delay"), span("actuator_lag")[1] > 0)

    @cached_property
    def graphs(self) -> LoopGraphs:
        model, controller, n_y = self.model, self.controller, self.model.n_measurements
        sensor, actuator = self.channels
        x, c, k = ca.SX.sym("x", model.n_states), ca.SX.sym("c", len(controller.initial)), ca.SX.sym("k")
        sensed_before, sent_before = ca.SX.sym("sensor", sensor.n_states), ca.SX.sym("actuator", actuator.n_states)
        values = {name: ca.SX.sym("p") for name in self.quantities}
        noise, delta = ca.SX.sym("noise", self.n_noises), ca.SX.sym("delta", n_y)
        action, push = ca.SX.sym("action", model.n_inputs), ca.SX.sym("push", model.n_inputs)
        nominal = zip(self.task.parameters, model.nominal, strict=True)
        p = _stack(*(values.get(parameter_quantity(name), value) for name, value in nominal))
        moving = _stack(x, c, sensed_before, sent_before)
        s = _stack(moving, *values.values(), k)

        measurement_noise, process_noise = _split(noise * model.noise_std * values.get(NOISE, 1.0), n_y)
        sensed, sensed_next = sensor(model.measure(x, p), sensed_before, values, k == 0)
        y = sensed + measurement_noise + delta
        r = model.reference(k * self.task.dt, p)
        u, c_next = controller.act(c, y, r, action)

        def next_state(sent: ca.SX) -> ca.SX:
            applied, sent_next = actuator(with_reference(sent, r), sent_before, values, k == 0)
            x_next = model.constraint(model.step(x, applied, p) + process_noise, p)
            return _stack(x_next, c_next, sensed_next, sent_next, *values.values(), k + 1)

        s_first = _stack(x, controller.initial, ca.SX.zeros(sensor.n_states + actuator.n_states), *values.values(), 0)
        return LoopGraphs(
            initial=function("initial", [x, _stack(*values.values())], [s_first]),
            observe=function("observe", [s, noise, delta], [controller.observe(c, y, r), y, r]),
            advance=function("advance", [s, noise, delta, action], [next_state(u), model.cost(x, u, r), u]),
            pushed=function("pushed", [s, noise, delta, action, push], [next_state(u + push), u]),
            n_moving=moving.numel(),
        )


def _stack(*parts: Any) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *parts)


def _split(vector: ca.SX, at: int) -> list[ca.SX]:
    return ca.vertsplit(vector, [0, at, vector.numel()])

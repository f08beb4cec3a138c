"""A task with the options of an env, and the random draws of its episodes."""

import copy
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_count, as_positive, check_choice
from youla_envs.loop.controller import WIRINGS, ControllerGraphs, shared_controller
from youla_envs.loop.graphs import LoopGraphs, gain_quantity, join, seed_quantities, with_last_cost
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
from youla_envs.modelling.building import LONGEST_EPISODE
from youla_envs.modelling.distributions import Distribution, Uniform
from youla_envs.modelling.model import Model
from youla_envs.modelling.parameters import split
from youla_envs.modelling.signals import Signal, SignalLike
from youla_envs.modelling.systems import LinearSystem, read_filter
from youla_envs.modelling.task import Task
from youla_envs.tracing.graph import Batched, entries_read

__all__ = ["ClosedLoop", "ControllerGraphs", "LoopGraphs"]
#: A channel has room for a spread's delay in steps of so many samples, so that similar spreads share a graph.
_REACH_STEP = 3


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A task with the options of an env; see `YoulaEnv`.

    :ivar watched: Keeps the whole base controller running in any wiring, for a guard or a planner.
    :ivar gains: In place of the task's `retuned`; an empty mapping means the law's own.
    """

    task: Task
    wiring: str = "youla"
    noise_scale: float = 1.0
    episode_length: int | None = None
    sensor_delay: Setting = 0.0
    plant_parameters: Mapping[str, ArrayLike | Distribution] = field(default_factory=dict)
    innovation_filter: "LinearSystem | None" = None
    actuator_delay: Setting = 0.0
    actuator_lag: Setting = 0.0
    actuator_gain: Setting = 1.0
    sensor_gain: Setting = 1.0
    spread: Spread | None = None
    watched: bool = False
    setpoint: SignalLike | None = None
    disturbance: SignalLike | None = None
    gains: Mapping[str, ArrayLike] | None = None

    def __post_init__(self) -> None:
        check_choice("wiring", self.wiring, WIRINGS)
        as_positive("noise_scale", self.noise_scale, or_zero=True)
        as_count("episode_length", self.n_steps)
        if self.innovation_filter is not None and self.wiring != "youla":
            raise ValueError(f"The {self.wiring} wiring has no innovation to filter. Use the youla wiring.")
        for name in ("plant_parameters", "innovation_filter", "spread", "gains", *IDEAL):
            vars(self)[name] = copy.deepcopy(getattr(self, name))  # so that later edits of yours do not reach it
        _ = self.drawn, self.imperfections, self.gain_values  # so that a bad one is refused here
        for role, signal in zip(("setpoint", "disturbance"), self.signals, strict=True):
            vars(self)[role] = None if getattr(self, role) is None else signal  # a copy must not trace it again
        self._check_changes_are_read()
        if self.spread is not None:
            check_spread(self.spread, self.axes)

    def _check_changes_are_read(self) -> None:
        if not self.plant_parameters:
            return
        model, names = self.model, list(self.model.parameters)
        read = {*model.plant_parameters, *(names[i] for signal in self.signals for i in entries_read(signal.value, 2))}
        for name in self.plant_parameters:
            if name.partition("[")[0] not in {entry.partition("[")[0] for entry in read}:
                warnings.warn(
                    f"Changing the parameter {name!r} does nothing, since the plant does not read it. Give its "
                    f"function the arguments (x, u, p), and use p.{name}.",
                    stacklevel=1,
                )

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
        return len(self.model.noise_std) + sum(signal.n_noises for signal in self.signals)

    @property
    def has_noise(self) -> bool:
        return bool(self.noise_scale and (self.model.noise_std.any() or self.n_noises > len(self.model.noise_std)))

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

    @cached_property
    def gain_values(self) -> dict[str, float]:
        return self.model.law.gains_with(self.task.retuned if self.gains is None else self.gains)

    @property
    def is_retuned(self) -> bool:
        return self.gain_values != self.model.law.gains

    @cached_property
    def own(self) -> "ClosedLoop":
        """The loop in which the zero action is the user's own controller, before any retuning."""
        return replace(self.base, gains={}) if self.is_retuned else self.base

    @cached_property
    def signals(self) -> tuple[Signal, Signal]:
        """The setpoint and the disturbance."""

        def chosen(role: str) -> Signal:
            given, own = getattr(self, role), getattr(self.model, role)
            signal = own if given is None else given
            if not isinstance(signal, Signal):
                signal = Signal(role, given, self.task.dt, self.model.parameter_shapes)
            if signal.size != own.size:
                raise ValueError(f"This task's {role} has {own.size} entries, but the one given has {signal.size}.")
            return signal

        return chosen("setpoint"), chosen("disturbance")

    def lasting(self, n_steps: int) -> "ClosedLoop":
        """With episodes of another length. It shares the graphs, which do not depend on that."""
        if n_steps > 20 * LONGEST_EPISODE:
            raise ValueError(
                f"This would simulate {n_steps:,} steps in a row. Use an episode_length of at most {LONGEST_EPISODE:,}."
            )
        other, shared = object.__new__(ClosedLoop), {"controller": self.controller, "graphs": self.graphs}
        kept = {name: value for name, value in vars(self).items() if name not in ("identity", "base", "own")}
        vars(other).update(kept, **shared, episode_length=as_count("episode_length", n_steps))
        return other

    def judged_by(self, distance: ca.Function, measured: bool) -> "ClosedLoop":
        """With `distance` of (x, r), or of (y, r), at the last step as the only cost. Only for running it."""
        other = self.lasting(self.n_steps)
        vars(other)["graphs"] = with_last_cost(self.graphs, distance, measured, self.n_steps)
        return other

    @cached_property
    def drawn(self) -> dict[str, Distribution]:
        """The parameters that are state, not constants. Changed ones count, so that one kernel serves all values."""
        model = self.model
        random = {name: p for name, p in model.parameters.items() if isinstance(p, Distribution)}
        changed = split("plant parameter", self.plant_parameters, model.parameter_shapes).items()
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
    def _varied(self) -> dict[str, Distribution]:
        """The parameters that are not exact, that reach the plant, and that a factor can change."""
        model, exact = self.model, set(self.task.exact_parameters)
        nominal = zip(model.parameters, model.nominal.tolist(), strict=True)
        loose = {name: value for name, value in nominal if name not in exact and name.partition("[")[0] not in exact}
        reaching = [name for name in model.plant_parameters if name in loose] if loose else []
        found = {name: self.drawn.get(name) or Uniform(loose[name], loose[name]) for name in reaching}
        return {name: value for name, value in found.items() if bounds(value) != (0, 0)}

    @cached_property
    def axes(self) -> dict[str, Axis]:
        return list_axes(list(self._varied), self.model.n_inputs, self.model.n_measurements)

    @cached_property
    def quantities(self) -> dict[str, Distribution]:
        """What differs between episodes. Under a spread also all that has an axis, the gains and the noise."""
        found = {parameter_quantity(name): value for name, value in self.drawn.items()} | self.imperfections
        found |= {name: Uniform(0.0, 1.0) for names in seed_quantities(self.signals) for name in names}
        if self.spread is None:
            return found
        parameters = {parameter_quantity(name): value for name, value in self._varied.items()}
        for axis in self.axes.values():
            ideal = 0.0 if axis.in_samples else 1.0
            found.setdefault(axis.quantity, parameters.get(axis.quantity, Uniform(ideal, ideal)))
        found |= {gain_quantity(name): Uniform(value, value) for name, value in self.gain_values.items()}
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

    def with_gains(self, values: Array, gains: Mapping[str, float]) -> Array:
        """The quantities `values` of a loop with a spread, under other gains of the base law."""
        changed, columns = values.copy(), list(self.quantities)
        changed[:, [columns.index(gain_quantity(name)) for name in gains]] = list(gains.values())
        return changed

    def first_states(self, starts: Array, values: Array) -> Array:
        """First loop states, (episodes, loop states)."""
        return Batched(self.graphs.initial, len(starts))(starts, values)[0]

    def draw_states(self, rng: np.random.Generator, n: int, x0: ArrayLike | None = None) -> Array:
        return self.first_states(*self.draw_starts(rng, n, x0))

    @cached_property
    def controller(self) -> ControllerGraphs:
        F = read_filter(self.innovation_filter, self.task.dt, self.model.n_measurements)
        return shared_controller(self.model, self.wiring, F, self.watched, tuple(self.gain_values.values()))

    @cached_property
    def channels(self) -> tuple[Channel, Channel]:
        """The sensor and the actuator."""

        def span(name: str) -> tuple[float, float]:
            low, high = bounds(self.imperfections.get(name, Uniform(0.0, 0.0)))
            if low == high:  # so that delays between the same two samples share a graph
                low, high = math.floor(low), math.ceil(high)
            reach = (self.spread or {}).get(name, 0.0)
            return max(low, 0.0), high + _REACH_STEP * math.ceil(reach / _REACH_STEP)

        sensor = Channel("sensor", self.model.n_measurements, span("sensor_delay"), False)
        return sensor, Channel("actuator", self.model.n_inputs, span("actuator_delay"), span("actuator_lag")[1] > 0)

    @cached_property
    def graphs(self) -> LoopGraphs:
        quantities, gains = tuple(self.quantities), tuple(self.gain_values.items())
        return join(self.model, self.controller, self.channels, self.signals, quantities, gains)

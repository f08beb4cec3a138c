"""What differs between the episodes of a loop, and how it is drawn."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_positive
from youla_envs.loop.imperfections import Channel, Setting, bounds, n_signals, read_imperfections
from youla_envs.loop.parts import Parts
from youla_envs.loop.spread import (
    HOLDS,
    NOISE,
    RESONANCE,
    Axis,
    Spread,
    check_spread,
    draw_errors,
    draw_noise_sizes,
    list_axes,
    parameter_quantity,
)
from youla_envs.modelling.distributions import Distribution, Uniform
from youla_envs.modelling.model import Model
from youla_envs.modelling.parameters import split
from youla_envs.modelling.signals import Signal
from youla_envs.modelling.task import Task
from youla_envs.tracing.graph import entries_read


def gain_quantity(name: str) -> str:
    return f"g.{name}"


def seed_quantities(signals: Sequence[Signal]) -> list[list[str]]:
    """Name the random numbers from which each signal starts."""
    return [[f"seed[{j},{i}]" for i in range(signal.n_seeds)] for j, signal in enumerate(signals)]


def noise_parts(model: Model, signals: Sequence[Signal]) -> Parts:
    """Lay out the normal draws of a step. The "measured" disturbances have none unless one of them is noisy."""
    setpoint, disturbance = signals
    return Parts(
        measurement=model.n_measurements,
        plant=model.n_states,
        r=setpoint.n_noises,
        d=disturbance.n_noises,
        measured=len(model.measured) if any(model.measured_noise) else 0,
    )


@dataclass(frozen=True, eq=False)
class Draws:
    """The plants, starts, signals and noise that a loop's episodes are drawn from.

    A *quantity* is a number that is drawn at an episode's start and then stays, such as a mass or a delay. The
    loop's state carries the quantities, so that one kernel serves all their values.

    :ivar settings: The options of the imperfections, as the user gave them.
    :ivar signals: The setpoint and the disturbance.
    :ivar gains: The base law's. Under a spread they are quantities too, so that retuning compiles nothing.
    """

    task: Task
    noise_scale: float
    plant_parameters: Mapping[str, Setting]
    settings: Mapping[str, Setting]
    spread: Spread | None
    signals: tuple[Signal, Signal]
    gains: Mapping[str, float]

    def check(self) -> None:
        """Refuse any option that is wrong, and warn of one that does nothing."""
        as_positive("noise_scale", self.noise_scale, or_zero=True)
        if self.spread is not None:
            check_spread(self.spread, self.axes)
        _ = self.quantities  # which reads the parameters and the imperfections
        for name, largest in self.task.model.largest_parameters:
            low, high = bounds(self.parameters[name], 3) if name in self.parameters else (0.0, 0.0)
            if low < 0 or high > largest:
                raise ValueError(
                    f"The plant has room for {name} from 0 to {largest:g} samples, got {low if low < 0 else high:g}. "
                    "For more, use actuator_delay, or make a task with that delay."
                )
        if self.plant_parameters:
            self._warn_of_unread_parameters()

    def _warn_of_unread_parameters(self) -> None:
        model = self.task.model
        names = list(model.parameters)
        entries = list(model.plant_parameters)
        for signal in self.signals:
            entries += [names[i] for i in entries_read(signal.value, 2)]
        read = {entry.partition("[")[0] for entry in entries}
        for name in self.plant_parameters:
            if name.partition("[")[0] not in read:
                warnings.warn(
                    f"Changing the parameter {name!r} does nothing, since the plant does not read it. Give its "
                    f"function the arguments (x, u, p), and use p.{name}.",
                    stacklevel=1,
                )

    @property
    def n_noises(self) -> int:
        """The number of normal draws in a step."""
        return noise_parts(self.task.model, self.signals).size

    @property
    def has_noise(self) -> bool:
        model = self.task.model
        is_stated = model.noise_std.any() or any(model.measured_noise) or any(each.n_noises for each in self.signals)
        return bool(self.noise_scale and is_stated)

    @cached_property
    def parameters(self) -> dict[str, Distribution]:
        """The plant's parameters that are random or changed. The others are constants of the graph."""
        model = self.task.model
        found = {name: value for name, value in model.parameters.items() if isinstance(value, Distribution)}
        for name, value in split("plant parameter", self.plant_parameters, model.parameter_shapes).items():
            found[name] = value if isinstance(value, Distribution) else Uniform(value, value)
        return found

    @cached_property
    def imperfections(self) -> dict[str, Distribution]:
        """The quantities of the imperfections that are not at their default."""
        return read_imperfections(self.settings, self.task.model)

    @cached_property
    def _varied(self) -> dict[str, Distribution]:
        """The parameters that are not exact, that reach the plant, and that a factor can change."""
        model = self.task.model
        exact = set(self.task.exact_parameters)
        nominal = zip(model.parameters, model.nominal.tolist(), strict=True)
        loose = {name: value for name, value in nominal if name not in exact and name.partition("[")[0] not in exact}
        if not loose:  # finding those that reach the plant takes long for a large one
            return {}
        reaching = [name for name in model.plant_parameters if name in loose]
        found = {name: self.parameters.get(name) or Uniform(loose[name], loose[name]) for name in reaching}
        return {name: value for name, value in found.items() if bounds(value) != (0, 0)}

    @cached_property
    def axes(self) -> dict[str, Axis]:
        model = self.task.model
        axes = list_axes(list(self._varied), model.n_inputs, model.n_measurements, self.task.dt)
        for name, largest in model.largest_parameters:
            if name in self._varied:
                up = axes[f"{name} up"]
                axes[up.name] = up._replace(limit=largest / bounds(self._varied[name])[1] - 1)
        if any(name.startswith(RESONANCE) for name in self.imperfections):  # there is room for only one
            return {name: axis for name, axis in axes.items() if axis.quantity != RESONANCE}
        return axes

    @cached_property
    def quantities(self) -> dict[str, Distribution]:
        """All that is drawn besides the start. Under a spread, also all with an axis, the gains and the noise."""
        found = {parameter_quantity(name): value for name, value in self.parameters.items()}
        found |= self.imperfections
        for names in seed_quantities(self.signals):
            found |= dict.fromkeys(names, Uniform(0.0, 1.0))
        if self.spread is None:
            return found
        varied = {parameter_quantity(name): value for name, value in self._varied.items()}
        for axis in self.axes.values():
            if axis.is_optional and axis.name not in self.spread:
                continue
            if axis.quantity not in found:
                found[axis.quantity] = varied.get(axis.quantity) or Uniform(axis.ideal, axis.ideal)
        for name, value in self.gains.items():
            found[gain_quantity(name)] = Uniform(value, value)
        found[NOISE] = Uniform(1.0, 1.0)
        if HOLDS in self.spread:
            found[HOLDS] = Uniform(0.0, self.spread[HOLDS])
        return found

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.quantities)}

    @property
    def centers(self) -> Array:
        """The quantities of the nominal episode."""
        return np.array([value.center.item() for value in self.quantities.values()])

    @cached_property
    def channels(self) -> tuple[Channel, Channel]:
        """The sensor and the actuator."""

        reaches = {self.axes[name].quantity: reach for name, reach in (self.spread or {}).items() if name != HOLDS}

        def channel(side: str) -> Channel:
            size = n_signals(self.task.model, side)
            return Channel.of(side, size, self.task.dt, self.quantities, reaches)

        return channel("sensor"), channel("actuator")

    @property
    def has_fixed_channels(self) -> bool:
        """Whether the imperfections are the same in every episode."""
        return not self.spread and all(low == high for low, high in map(bounds, self.imperfections.values()))

    @property
    def nonlinear_imperfections(self) -> list[str]:
        return [each.name for channel in self.channels for each in channel.imperfections if not each.is_linear]

    def draw(self, rng: np.random.Generator, n: int, x0: ArrayLike | None = None) -> tuple[Array, Array]:
        """Draw the starts (n, states), unless they are given as `x0`, and the quantities (n, quantities)."""
        starts, values = self.draw_without_errors(rng, n, x0)
        if self.spread:
            values = self.with_errors(values, draw_errors(rng, n, self.spread, self.axes))
            values[:, self._columns[NOISE]] = draw_noise_sizes(rng, n)
        return starts, values

    def draw_without_errors(self, rng: np.random.Generator, n: int, x0: ArrayLike | None = None) -> tuple[Array, Array]:
        """Draw as `draw` does, but without the spread's errors."""
        if x0 is None:
            starts = self.task.start.sample(rng, n)
        else:
            starts = as_array("x0", x0, (n, self.task.model.n_states))
        columns = [value.sample(rng, n) for value in self.quantities.values()]
        return starts, np.hstack([np.zeros((n, 0)), *columns])

    def with_errors(self, values: Array, errors: Mapping[str, Array | float]) -> Array:
        """Return the quantities `values`, moved along the named axes. No error may be beyond the spread."""
        moved = values.copy()
        for name, error in errors.items():
            axis = self.axes[name]
            column = self._columns[axis.quantity]
            moved[:, column] = axis.moved(moved[:, column], error)
        return moved

    def with_gains(self, values: Array, gains: Mapping[str, float]) -> Array:
        """Return the quantities `values` of a loop with a spread, under other gains of the base law."""
        changed = values.copy()
        for name, gain in gains.items():
            changed[:, self._columns[gain_quantity(name)]] = gain
        return changed

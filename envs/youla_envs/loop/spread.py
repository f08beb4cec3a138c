"""Axes of model error, and the spread of plants that training draws along them.

A spread is plain data: for each axis that it uses, by name, how far it reaches. It may also have `HOLDS`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from youla_envs.checks import Array, as_positive, check_choice
from youla_envs.loop.imperfections import LONGEST_DELAY, SAMPLES

Spread = Mapping[str, float]
#: The quantity that multiplies an episode's noise under a spread.
NOISE = "noise"
#: The entry of a spread, and the quantity, by which share an episode's `Steps` hold their levels for longer.
HOLDS = "longer_holds"
SHARE = "share"
#: The part of an error beyond the ordinary is a uniform share to this power, so that the largest are rare.
_RARITY = 3
_NOISE_RANGE = 0.0, 1.5
_DELAYS = "sensor_delay", "actuator_delay"
RESONANCE = "actuator_resonance"
#: Errors up to these sizes are small: any real loop may have them. Of a larger margin, half is enough to keep.
SMALL = {SHARE: 0.3, SAMPLES: 2.0}
#: Training goes this far past a small margin of the base controller, so that its own do not end just short of them.
OVERREACH = 1.15


class Axis(NamedTuple):
    """One way in which the real loop can differ from the model: an error in one `quantity` of an episode.

    :ivar unit: That of the error. A `SHARE` is of the quantity's own value.
    :ivar direction: 1 if the error raises the quantity, and −1 if it lowers it.
    :ivar ideal: The quantity's value in a loop that says nothing of it.
    :ivar limit: Every error must be below this.
    :ivar one_cycle: If not 0, the error is a period, and the quantity is a frequency: this one for one sample.
    :ivar is_optional: Its quantity is part of a loop only under a spread that names it.
    """

    name: str
    quantity: str
    unit: str
    direction: int
    ideal: float
    limit: float
    one_cycle: float = 0.0
    is_optional: bool = False

    @property
    def ordinary(self) -> float:
        """The largest error that training mixes with others."""
        return OVERREACH * SMALL[self.unit]

    def moved(self, values: Array, error: Array | float) -> Array:
        """Return the quantity's `values` under this error."""
        if self.one_cycle:
            is_there = np.greater(error, 0)
            return np.where(is_there, self.one_cycle / np.where(is_there, error, 1.0), values)
        change = self.direction * error
        if self.unit == SHARE:
            return values + change * values
        return values + change


def parameter_quantity(name: str) -> str:
    return f"p.{name}"


def list_axes(parameters: Sequence[str], n_inputs: int, n_measurements: int, dt: float) -> dict[str, Axis]:
    """List the axes of a plant. A seed's draws depend on their order."""
    axes = [Axis(name, name, SAMPLES, 1, 0.0, LONGEST_DELAY) for name in (*_DELAYS, "actuator_lag")]
    gains = [f"actuator_gain[{i}]" for i in range(n_inputs)] + [f"sensor_gain[{i}]" for i in range(n_measurements)]
    scaled = {name: parameter_quantity(name) for name in parameters} | {name: name for name in gains}
    for name, quantity in scaled.items():
        axes.append(Axis(f"{name} down", quantity, SHARE, -1, 1.0, 1))
        axes.append(Axis(f"{name} up", quantity, SHARE, 1, 1.0, math.inf))
    for name, size in zip(_DELAYS, (n_measurements, n_inputs), strict=True):
        if size > 1:
            singles = [f"{name}[{i}]" for i in range(size)]
            axes += [Axis(single, single, SAMPLES, 1, 0.0, LONGEST_DELAY, is_optional=True) for single in singles]
    one_cycle = 2 * math.pi / dt
    axes.append(Axis("resonance_period", RESONANCE, SAMPLES, 1, 0.0, math.inf, one_cycle, is_optional=True))
    return {axis.name: axis for axis in axes}


def ordinary_part(spread: Spread, axes: Mapping[str, Axis]) -> dict[str, float]:
    """Return the spread with only the ordinary part of its errors."""
    return {name: min(reach, axes[name].ordinary) for name, reach in spread.items() if name in axes}


def check_spread(spread: Spread, axes: Mapping[str, Axis]) -> None:
    if not isinstance(spread, Mapping):
        raise ValueError(f"spread must map axes to sizes, as sb3_youla.margin_spread(env) does, got {spread!r}.")
    for name, reach in spread.items():
        check_choice("axis", name, [*axes, HOLDS])
        limit = axes[name].limit if name in axes else math.inf
        if as_positive(f"The spread of {name!r}", reach, or_zero=True) >= limit:
            raise ValueError(f"The spread of {name!r} must be below {limit:,}, got {reach}. Write 0.3 for 30%.")


def draw_errors(rng: np.random.Generator, n: int, spread: Spread, axes: Mapping[str, Axis]) -> dict[str, Array]:
    """Draw the error of each of `n` episodes on each axis of `spread`.

    An episode has one error of any size within the spread, and two of up to half its ordinary part. Every real loop
    has some delay, but it is only one axis among dozens: so a quarter of the episodes get an ordinary one in any case.
    """
    names = [name for name in axes if spread.get(name)]
    if not names:
        return {}
    reaches = np.array([spread[name] for name in names])
    ordinary = np.minimum(reaches, [axes[name].ordinary for name in names])
    errors = np.zeros((n, len(names)))
    rows = np.arange(n)
    for largest in (0.5, 0.5, 1.0):
        shares = largest * rng.random(n)
        columns = rng.integers(len(names), size=n)
        errors[rows, columns] = ordinary[columns] * shares
    errors[rows, columns] += (reaches - ordinary)[columns] * shares**_RARITY
    delays = [i for i, name in enumerate(names) if name in _DELAYS]
    if delays:
        late = rows[rng.random(n) < 0.25]
        shares = rng.random(len(late))
        columns = rng.choice(delays, len(late))
        errors[late, columns] = ordinary[columns] * shares
    return {name: errors[:, i] for i, name in enumerate(names)}


def draw_noise_sizes(rng: np.random.Generator, n: int) -> Array:
    return rng.uniform(*_NOISE_RANGE, n)

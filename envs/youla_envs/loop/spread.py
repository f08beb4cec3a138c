"""Axes of model error, and the spread of plants that training draws along them.

A spread is plain data: for each axis that it uses, by name, how far it reaches.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from youla_envs.checks import Array, as_positive, check_choice

Spread = Mapping[str, float]
#: The quantity that multiplies an episode's noise, and its range under a spread.
NOISE, _NOISE_RANGE = "noise", (0.0, 1.5)


class Axis(NamedTuple):
    """One way in which the real loop can differ from the model.

    An error of size e multiplies `quantity` by 1 + `sign`·e. With a `sign` of 0 it adds e samples.
    """

    name: str
    quantity: str
    sign: int

    @property
    def in_samples(self) -> bool:
        return self.sign == 0


def parameter_quantity(name: str) -> str:
    return f"p.{name}"


def list_axes(parameters: Sequence[str], n_inputs: int, n_measurements: int) -> dict[str, Axis]:
    gains = [f"actuator_gain[{i}]" for i in range(n_inputs)] + [f"sensor_gain[{i}]" for i in range(n_measurements)]
    scaled = {name: parameter_quantity(name) for name in parameters} | {name: name for name in gains}
    axes = [Axis(name, name, 0) for name in ("sensor_delay", "actuator_delay", "actuator_lag")]
    axes += [
        Axis(f"{name} {word}", key, sign) for name, key in scaled.items() for word, sign in (("down", -1), ("up", 1))
    ]
    return {axis.name: axis for axis in axes}


def check_spread(spread: Spread, axes: Mapping[str, Axis]) -> None:
    if not isinstance(spread, Mapping):
        raise ValueError(f"spread must map axes to sizes, as sb3_youla.margin_spread(env) does, got {spread!r}.")
    for name, reach in spread.items():
        check_choice("axis", name, axes)
        limit = {-1: 1, 0: 10_000, 1: np.inf}[axes[name].sign]
        if as_positive(f"The spread of {name!r}", reach, or_zero=True) >= limit:
            raise ValueError(f"The spread of {name!r} must be below {limit:,}, got {reach}. Write 0.3 for 30%.")


def draw_errors(rng: np.random.Generator, n: int, spread: Spread, axes: Mapping[str, Axis]) -> dict[str, Array]:
    """The error of each of `n` episodes on each axis of `spread`.

    An episode has one error of any size within the spread, and two of up to half. Every real loop has some
    delay, but it is only one axis among dozens: so a quarter of the episodes get one in any case.
    """
    names = [name for name in axes if spread.get(name)]
    shares, rows = np.zeros((n, len(names))), np.arange(n)
    if not names:
        return {}
    for largest in (0.5, 0.5, 1.0):
        shares[rows, rng.integers(len(names), size=n)] = largest * rng.random(n)
    if delays := [i for i, name in enumerate(names) if axes[name].quantity.endswith("_delay")]:
        late = rows[rng.random(n) < 0.25]
        shares[late, rng.choice(delays, len(late))] = rng.random(len(late))
    return {name: spread[name] * shares[:, i] for i, name in enumerate(names)}


def draw_noise_sizes(rng: np.random.Generator, n: int) -> Array:
    return rng.uniform(*_NOISE_RANGE, n)

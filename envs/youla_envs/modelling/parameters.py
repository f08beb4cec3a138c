"""Named numbers, arrays and distributions, taken apart into single numbers: "m", "area[0]", "K[0,1]"."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from youla_envs.checks import as_array, as_vector, check_choice
from youla_envs.modelling.distributions import Distribution, Normal, Uniform
from youla_envs.tracing.tracer import Shapes


def nominal_value(name: str, value: Any, what: str = "parameter") -> float:
    if isinstance(value, float) and math.isfinite(value):  # quickly, as there may be a hundred thousand
        return float(value)
    center = value.center if isinstance(value, Distribution) else value
    return float(as_vector(f"The {what} {name!r}", center, 1)[0])


def shapes_of(values: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    """Return the shape of each named value.

    A vector with one entry counts as a number. A name such as "area[0]" only replaces an entry of "area".
    """
    whole = {name: value for name, value in values.items() if "[" not in name or name.partition("[")[0] not in values}
    shapes = {
        name: np.shape(value.center if isinstance(value, Distribution) else value) for name, value in whole.items()
    }
    return {name: () if shape == (1,) else shape for name, shape in shapes.items()}


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)] if shape else [name]


def split(what: str, values: Mapping[str, Any], shapes: Shapes) -> dict[str, Any]:
    """Take named values apart into single numbers. Each of `values` is one of `shapes`, whole, or one entry of it."""
    entries: set[str] = set()
    found: dict[str, Any] = {}
    if not values.keys() <= shapes.keys():
        entries = {entry for name, shape in shapes.items() for entry in entry_names(name, shape)}
    for name, value in values.items():
        if name not in shapes and name not in entries:
            check_choice(what, name, {*shapes, *entries})
        shape = shapes.get(name, ())
        title = f"The {what} {name!r}"
        if not shape:
            center = nominal_value(name, value, what)
            found[name] = value if isinstance(value, Distribution) else center
        elif isinstance(value, Distribution):
            found |= zip(entry_names(name, shape), _split_distribution(title, value, shape[0]), strict=True)
        else:
            found |= zip(entry_names(name, shape), as_array(title, value, shape).ravel().tolist(), strict=True)
    return found


def _split_distribution(title: str, value: Distribution, size: int) -> list[Distribution]:
    parts = (value.low, value.high, value.center) if isinstance(value, Uniform) else (value.mean, value.std)
    columns = [as_vector(title, np.squeeze(part), size).tolist() for part in parts]
    return [(Uniform if isinstance(value, Uniform) else Normal)(*entry) for entry in zip(*columns, strict=True)]

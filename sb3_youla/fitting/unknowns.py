"""The numbers that a fit looks for, and the coordinates in which it does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from youla_envs.checks import Array, as_array, check_choice
from youla_envs.modelling.dead_times import NAME
from youla_envs.modelling.freeing import OFFSET
from youla_envs.modelling.model import Model
from youla_envs.modelling.parameters import entry_names

#: Names, or names with their (low, high) or None.
Free = str | Sequence[str] | Mapping[str, tuple[float, float] | None]


@dataclass(frozen=True)
class Unknowns:
    """The numbers that a search looks for, and their coordinates c.

    Each value is `guess`·e^c, which keeps its sign; or, where it has a `step`, `guess` + `step`·c.
    """

    guess: Array
    step: Array
    low: Array
    high: Array

    @classmethod
    def positive(cls, guess: Array, least: Array) -> Self:
        return cls(np.maximum(guess, least), 0 * guess, least, np.full(len(guess), np.inf))

    @classmethod
    def about_zero(cls, step: Array) -> Self:
        return cls(0 * step, step, np.full(len(step), -np.inf), np.full(len(step), np.inf))

    @classmethod
    def joined(cls, *parts: Self) -> Self:
        return cls(
            *(np.concatenate([getattr(part, key) for part in parts]) for key in ("guess", "step", "low", "high"))
        )

    def values(self, c: Array) -> Array:
        return np.where(self.step > 0, self.guess + self.step * c, self.guess * np.exp(np.minimum(c, 100)))

    def slopes(self, c: Array) -> Array:
        return np.where(self.step > 0, self.step, self.values(c))

    def coordinates(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.step > 0, (values - self.guess) / self.step, np.log(np.abs(values / self.guess)))

    def bounds(self) -> tuple[Array, Array]:
        ends = self.coordinates(self.low), self.coordinates(self.high)
        return np.minimum(*ends), np.maximum(*ends)


def as_bounds(free: Free) -> dict[str, tuple[float, float] | None]:
    if isinstance(free, str):
        return {free: None}
    return dict(free) if isinstance(free, Mapping) else dict.fromkeys(free)


def free_parameters(model: Model, free: Free) -> tuple[list[str], Unknowns]:
    """Read `free` into the names of single parameters, and their unknowns.

    An array stands for all its entries. The task's nominal values are the first guess.
    """
    asked = as_bounds(free)
    nominal = dict(zip(model.parameters, model.nominal, strict=True))
    rows = {}
    for name, bounds in asked.items():
        check_choice("parameter", name, {*model.parameter_shapes, *nominal, NAME, OFFSET})
        for entry in entry_names(name, model.parameter_shapes.get(name, ())):
            rows[entry] = _unknown(entry, nominal[entry], bounds)
    return list(rows), Unknowns(*np.reshape(list(rows.values()), (-1, 4)).T)


def _unknown(name: str, guess: float, bounds: tuple[float, float] | None) -> tuple[float, float, float, float]:
    usual = (0 if guess > 0 else -np.inf), (0 if guess < 0 else np.inf)  # which keep its sign
    low, high = as_array(f"The bounds of {name!r}", usual if bounds is None else bounds, (2,), finite=False)
    if not (low <= guess <= high and low < high):
        raise ValueError(f"The bounds of {name!r} must be (low, high) around its value in the task, {guess:g}.")
    if guess and not low < 0 < high:
        return guess, 0.0, low, high
    return guess, (high - low) / 4 if np.isfinite(high - low) else abs(guess) or 1.0, low, high

"""Curves by a few numbers each, which can take any value: the logarithm of a curve's slope is a polynomial."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import legendre

from youla_envs.checks import Array
from youla_envs.modelling.curves import Curve, Curves, Factors

#: For fields of `Curves`, the coefficients of the Legendre polynomials from the first degree on.
Bends = Mapping[str, tuple[float, ...]]
#: An even number, so that the middle of a range is no corner.
_N_POINTS = 14
#: A table spans all but this share of the rows at either end.
_RARE = 0.02
#: It is wider by this odd share, so that no round setpoint is at a corner.
_MARGIN = 0.0137
_FEWEST_LEVELS = 3


class Levels(NamedTuple):
    """Evenly spaced quantiles of a loop's input and of its measurement.

    Over these, a curve keeps the mean and the spread of its signal. So the paths alone are the plant on average.
    """

    u: Array
    y: Array
    mean_reading: float

    @classmethod
    def of(cls, u: Array, y: Array) -> Self:
        shares = np.linspace(_RARE, 1 - _RARE, 97)
        return cls(np.quantile(u, shares), np.quantile(y, shares), float(y.mean()))

    def curves(self, bends: Bends) -> Curves:
        return Curves(
            _curve(self.u, bends["input"]) if "input" in bends else None,
            _curve(self.y, bends["output"]).inverse if "output" in bends else None,
            _factors(self.y, bends["lag"]) if "lag" in bends else None,
        )

    @property
    def show_curves(self) -> bool:
        """Whether both signals take enough values. Through very few, any curve fits as well as a line."""
        return min(len(np.unique(self.u)), len(np.unique(self.y))) > _FEWEST_LEVELS


def _points(levels: Array) -> Array:
    margin = _MARGIN * np.ptp(levels)
    return np.linspace(levels[0] - margin, levels[-1] + margin, _N_POINTS)


def _curve(levels: Array, coefficients: tuple[float, ...]) -> Curve:
    x = _points(levels)
    slopes = np.exp(legendre.legval(np.linspace(-1, 1, _N_POINTS - 1), [0, *coefficients]))
    y = np.append(0, np.cumsum(slopes))
    reached = np.interp(levels, x, y)
    return Curve(x, levels.mean() + (y - reached.mean()) * levels.std() / reached.std())


def _factors(levels: Array, coefficients: tuple[float, ...]) -> Factors:
    x = _points(levels)
    logarithms = legendre.legval(np.linspace(-1, 1, _N_POINTS), [0, *coefficients])
    return Factors(x, np.exp(logarithms - np.interp(levels, x, logarithms).mean()))

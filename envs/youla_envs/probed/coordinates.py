"""An env's measurements as coordinates q, in which the cosine and the sine of an angle are that one angle."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.angles import Periods, shortest

#: Two measurements are a cosine and a sine if their squares add up to 1 within this, in every row.
_ON_CIRCLE = 1e-3


@dataclass(frozen=True)
class Coordinates:
    """Vectors have their entries on the first axis, so that one may also be a batch or be traced.

    :ivar circles: The pairs of measurements that are one angle. It takes the place of the first.
    """

    n_measurements: int
    circles: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, y: Array) -> Self:
        """Find them in logged measurements, (rows, measurements)."""
        pairs = itertools.combinations(range(y.shape[1]), 2)
        circles = [pair for pair in pairs if np.abs(np.square(y[:, pair]).sum(axis=1) - 1).max() < _ON_CIRCLE]
        return cls(y.shape[1], tuple(circles))

    @cached_property
    def sources(self) -> list[int]:
        """For each coordinate, the measurement whose place it has."""
        sines = {sine for _, sine in self.circles}
        return [i for i in range(self.n_measurements) if i not in sines]

    @cached_property
    def owners(self) -> list[int]:
        """For each measurement, its coordinate."""
        cosines = {sine: cosine for cosine, sine in self.circles}
        return [self.sources.index(cosines.get(i, i)) for i in range(self.n_measurements)]

    @cached_property
    def angles(self) -> Periods:
        return tuple((self.sources.index(cosine), 2 * math.pi) for cosine, _ in self.circles)

    @cached_property
    def plain(self) -> list[int]:
        """The coordinates that are no angles."""
        return [i for i in range(self.size) if i not in dict(self.angles)]

    @property
    def size(self) -> int:
        return len(self.sources)

    def from_measurements(self, y: Any) -> list[Any]:
        sines = dict(self.circles)
        return [np.arctan2(y[sines[i]], y[i]) if i in sines else y[i] for i in self.sources]

    def measurements(self, q: Any) -> list[Any]:
        y = dict(zip(self.sources, q, strict=True))
        for cosine, sine in self.circles:
            y[sine] = np.sin(y[cosine])
            y[cosine] = np.cos(y[cosine])
        return [y[i] for i in range(self.n_measurements)]

    def middle(self, q: Array) -> Array:
        """Return the median of coordinates, (rows, entries), also where an angle wraps among them."""
        anchor = np.median(q, axis=0)
        for i, _ in self.angles:
            anchor[i] = np.angle(np.exp(1j * q[:, i]).mean())
        return anchor + np.median(shortest(q - anchor, self.angles), axis=0)

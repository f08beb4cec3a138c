"""What makes an identified plant nonlinear: a curve at its input, one at its output, and a lag that varies."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from youla_envs.checks import Array, as_array


class Curve(NamedTuple):
    """A table that rises, with straight lines between its points and beyond its ends."""

    x: Array
    y: Array

    def __call__(self, x: Any) -> Any:
        slopes = self.slopes
        below = slopes[0] * np.minimum(x - self.x[0], 0)
        above = slopes[-1] * np.maximum(x - self.x[-1], 0)
        return np.interp(x, self.x, self.y) + below + above

    @property
    def slopes(self) -> Array:
        return np.diff(self.y) / np.diff(self.x)

    @property
    def inverse(self) -> "Curve":
        return Curve(self.y, self.x)


class Factors(NamedTuple):
    """A table of positive factors, which stay as they are beyond its ends."""

    x: Array
    y: Array

    def __call__(self, x: Any) -> Any:
        return np.interp(x, self.x, self.y)


class Curves(NamedTuple):
    """Those of one loop. None is a straight line.

    :ivar input: From the loop's input, with its load, to what drives its own path.
    :ivar output: From the sum of the paths to the measurement.
    :ivar lag: From the measurement to a factor on the first lag of the loop's own path.
    """

    input: Curve | None = None
    output: Curve | None = None
    lag: Factors | None = None

    def plain(self) -> dict[str, list[list[float]]]:
        """Return each table that is there as a list of points, as the fit file holds it."""
        return {name: np.transpose(table).tolist() for name, table in self._asdict().items() if table is not None}

    @classmethod
    def read(cls, plain: Mapping[str, Any]) -> Self:
        tables: dict[str, Any] = {}
        for name, points in plain.items():
            x, y = as_array(f"The {name} curve", points, (None, 2)).T
            if len(x) < 2 or (np.diff(x) <= 0).any():
                raise ValueError(f"The {name} curve needs two points or more, in rising order.")
            if name == "lag" and (y <= 0).any():
                raise ValueError("The factors of the lag curve must be positive.")
            if name != "lag" and (np.diff(y) <= 0).any():
                raise ValueError(f"The {name} curve must rise from each point to the next. Its path has the sign.")
            tables[name] = Factors(x, y) if name == "lag" else Curve(x, y)
        return cls(**tables)

    @property
    def variations(self) -> dict[str, float]:
        """For each table that is there, its largest slope or factor over its smallest."""
        tables = {name: table for name, table in self._asdict().items() if table is not None}
        sizes = {name: table.y if name == "lag" else table.slopes for name, table in tables.items()}
        return {name: float(each.max() / each.min()) for name, each in sizes.items()}

    def driving(self, u: Any) -> Any:
        return u if self.input is None else self.input(u)

    def reading(self, total: Any) -> Any:
        return total if self.output is None else self.output(total)

    def slowing(self, y: Any) -> Any:
        return 1.0 if self.lag is None else self.lag(y)

    def total_at(self, y: Any) -> Any:
        """Return the sum of the paths that reads as `y`."""
        return y if self.output is None else self.output.inverse(y)


STRAIGHT = Curves()

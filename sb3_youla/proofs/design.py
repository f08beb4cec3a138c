"""A filter, with the error that it is for and all that is needed of its loop to check it. Files store it."""

import json
import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from sb3_youla.linear.responses import Least
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.error_bounds import ErrorBound, Share
from sb3_youla.proofs.points import Points, base_points, nominal_rest
from sb3_youla.proofs.saturation import Saturated, obstacle_in
from sb3_youla.proofs.short_errors import ShortError, short_errors
from sb3_youla.proofs.small_gain import Point
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.gains import spectral_radius
from youla_envs.modelling.systems import Matrices

_NOT_STORED = "this file is older than that proof, so pass env to check it"


@dataclass(frozen=True, eq=False)
class Design:
    """A filter on one loop.

    :ivar n_steps: The length of the task's episodes.
    :ivar short_errors: The short lags and delays that must be checked apart. None if none can be.
    :ivar obstacle: Why the proof through saturation does not apply, or None if it does.
    :ivar multipliers: By the name of a point, the coefficients with which that proof was designed.
    """

    bound: ErrorBound
    filter: Filter
    points: Points
    dt: float
    n_steps: int
    short_errors: list[ShortError] | None
    obstacle: str | None
    multipliers: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def on(cls, loop: ClosedLoop, bound: ErrorBound, around: Filter) -> Self:
        """Linearise `loop` for this filter, which need not suit it. Raises `NotLinearisable` if that cannot be done."""
        points = base_points(loop, around.output_gains)
        short = short_errors(nominal_rest(loop), points.distinct[0], bound, around.output_gains)
        return cls(bound, around, points, loop.task.dt, loop.n_steps, short, obstacle_in(loop))

    def multiple_at(self, point: Point) -> Least:
        """Find the multiple of the bound that is proved at `point`. From 1 on, it is not made more precise."""
        bound = self.bound
        if not isinstance(bound, Share):
            return point.proved_multiple(self.filter, bound, self.dt, enough=1.0)
        value, angle, lowest = point.proved_share(self.filter, enough=bound.share)
        return Least(value / bound.share, angle, lowest / bound.share)

    def failed_short_errors(self) -> list[ShortError]:
        return [error for error in self.short_errors or () if not error.is_tolerated(self.filter)]

    def saturated_multiple(self, bound: ErrorBound) -> float:
        """Find the multiple of `bound`, up to 1, that is proved through saturation at all points."""
        points = self.points.distinct
        # A state that only the cut reaches is not among those whose stability the other proof has seen.
        if any(point.limited is None or spectral_radius(point.limited.A) >= 1 for point in points):
            return 0.0
        return min(
            Saturated.of(point, self.n_steps).proved(self.filter, bound, self.dt, self.multipliers.get(point.name))
            for point in points
        )

    def holds(self) -> bool:
        """Tell whether the filter keeps all of the bound."""
        if any(self.multiple_at(point).bound < 1 for point in self.points.distinct) or self.failed_short_errors():
            return False
        return not self.bound.through_saturation or self.saturated_multiple(self.bound) >= 1

    def to_dict(self) -> dict[str, Any]:
        """Return all but the bound, as plain data."""
        points = self.points.distinct
        short = [[name, multiple, _plain_system(loop)] for name, multiple, loop in self.short_errors or ()]
        return {
            "filter": {name: _plain(values) for name, values in vars(self.filter).items()},
            "points": [[each.name, *map(_plain_system, (each.opened, each.T_own, each.limited))] for each in points],
            "checked": self.points.checked,
            "left_out": self.points.left_out,
            "dt": self.dt,
            "n_steps": self.n_steps,
            "short_errors": None if self.short_errors is None else short,
            "obstacle": self.obstacle,
            "multipliers": {name: coefficients.tolist() for name, coefficients in self.multipliers.items()},
        }

    @classmethod
    def from_dict(cls, bound: ErrorBound, data: dict[str, Any]) -> Self:
        """Read what `to_dict` wrote. Earlier releases left out the last three entries, and each point's last."""
        around = Filter(**{name: _array(values) for name, values in data["filter"].items()})
        distinct = []
        for name, opened, *others in data["points"]:
            distinct.append(Point(name, _system(opened), *(each and _system(each) for each in others)))
        points = Points(distinct, data["checked"], data["left_out"])
        short = data.get("short_errors")
        short = short and [ShortError(name, multiple, _system(loop)) for name, multiple, loop in short]
        multipliers = {name: np.array(coefficients) for name, coefficients in data.get("multipliers", {}).items()}
        obstacle = data.get("obstacle", _NOT_STORED)
        return cls(bound, around, points, data["dt"], data["n_steps"], short, obstacle, multipliers)


def _plain(array: Array) -> dict[str, Any]:
    return {"shape": list(array.shape), "entries": array.ravel().tolist()}


def _array(plain: dict[str, Any]) -> Array:
    return np.array(plain["entries"], dtype=float).reshape(plain["shape"])


def _plain_system(system: Matrices | None) -> list[Any] | None:
    return None if system is None else list(map(_plain, system))


def _system(plain: list[Any]) -> Matrices:
    return Matrices(*map(_array, plain))


def design_key(bound: ErrorBound, window: int | None) -> str:
    """Return the name under which a space holds a design. Stored files rely on it."""
    return json.dumps([bound.as_option(), window], sort_keys=True)


def over_window(around: Filter, window: int | None) -> Filter:
    """Return the filter to check for a Q that runs over a window of K steps, which multiplies its gain by √K."""
    return around.scaled(math.sqrt(window or 1))

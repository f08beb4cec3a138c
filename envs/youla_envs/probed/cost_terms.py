"""A cost as a weighted sum of terms, each of which rises with one signal's distance from a goal."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

#: Of the distance over a term's `scale`.
SHAPES: dict[str, Callable[[Any], Any]] = {
    "square": lambda s: s * s,
    "absolute": np.abs,
    "bounded": lambda s: s * s / (1 + s * s),
}


class Term(NamedTuple):
    """It is weight·shape((signal − goal)/scale).

    :ivar signal: "error" is a measurement less its setpoint. The others are "coordinate", "angle", "input" and the
        input's "change". For an error, the `entry` is that of the setpoint.
    """

    signal: str
    entry: int
    shape: str
    scale: float
    goal: float = 0.0
    weight: float = 1.0

    def __call__(self, signals: dict[str, Sequence[Any]]) -> Any:
        distance = signals[self.signal][self.entry] - self.goal
        if self.signal == "angle":
            distance = distance - math.tau * np.floor(distance / math.tau + 0.5)
        return self.weight * SHAPES[self.shape](distance / self.scale)


def cost_signals(q: Any, errors: Any, u: Any, du: Any) -> dict[str, Sequence[Any]]:
    return {"error": errors, "coordinate": q, "angle": q, "input": u, "change": du}

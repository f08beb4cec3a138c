"""Finds the numbers of a model whose form is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from sb3_youla.identification.bends import Bends
from sb3_youla.identification.black_box import Paths
from sb3_youla.identification.predictions import Prediction
from sb3_youla.identification.record import Record
from youla_envs.checks import Array

SHORTEST_LAG = 0.25
#: No coefficient of a curve is larger. One of the first degree then changes the slope 400-fold.
_SHARPEST = 3.0
_NUDGE = 1e-5


class Guess(NamedTuple):
    """A model of one measurement, with times in samples."""

    paths: Paths
    bends: Bends

    @property
    def size(self) -> int:
        """How many numbers it has, apart from dead times."""
        return sum(len(path.numbers()) for path in self.paths.values()) + sum(map(len, self.bends.values()))

    def on(self, record: Record) -> tuple[Record, Paths]:
        """Return what a `Prediction` is made of."""
        return record.straightened(record.levels.curves(self.bends)), self.paths


class _Entry(NamedTuple):
    """A number of the path from an input, or of a curve."""

    owner: int | str
    name: str
    first: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class _Coordinates:
    """The numbers of a model as one vector, in which a step of 1 is large for each."""

    guess: Guess
    longest_delay: float | None
    n_rows: int

    @cached_property
    def entries(self) -> list[_Entry]:
        found = []
        for j, path in self.guess.paths.items():
            for name, value in path.numbers().items():
                if name in ("gain", "lead"):
                    found.append(_Entry(j, name, 0.0, -np.inf, np.inf))
                    continue
                low, high = np.log((0.02, 50.0) if name == "damping" else (SHORTEST_LAG, 3.0 * self.n_rows))
                found.append(_Entry(j, name, np.log(value), low, high))
            if self.longest_delay is not None:
                found.append(_Entry(j, "delay", path.delay, 0, self.longest_delay))
        for curve, coefficients in self.guess.bends.items():
            found += [_Entry(curve, "coefficient", each, -_SHARPEST, _SHARPEST) for each in coefficients]
        return [each._replace(first=np.clip(each.first, each.low + 1e-3, each.high - 1e-3)) for each in found]

    def guess_at(self, c: Array) -> Guess:
        paths = self.guess.paths
        numbers: dict[int, dict[str, float]] = {j: {} for j in paths}
        bends: dict[str, tuple[float, ...]] = dict.fromkeys(self.guess.bends, ())
        for (owner, name, *_), value in zip(self.entries, c.tolist(), strict=True):
            if isinstance(owner, str):
                bends[owner] += (value,)
            elif name in ("gain", "lead"):
                numbers[owner][name] = getattr(paths[owner], name) * (1 + value) or 1e-30
            else:
                numbers[owner][name] = value if name == "delay" else float(np.exp(value))
        return Guess({j: path.with_numbers(numbers[j]) for j, path in paths.items()}, bends)


@np.errstate(all="ignore")
def fitted(
    method: type[Prediction], record: Record, guess: Guess, longest_delay: float | None, n_steps: int = 25
) -> Guess:
    """Search from `guess`, whose form stays. With no `longest_delay`, so do its dead times."""
    coordinates = _Coordinates(guess, longest_delay, len(record.u))
    _, _, first, low, high = zip(*coordinates.entries, strict=True)
    last: dict[bytes, Prediction] = {}

    def prediction_at(c: Array) -> Prediction:
        if c.tobytes() not in last:
            last.clear()
            last[c.tobytes()] = method(*coordinates.guess_at(c).on(record))
        return last[c.tobytes()]

    unit = np.linalg.norm(prediction_at(np.array(first)).weighted) + 1e-300

    def slopes(c: Array) -> Array:
        nudged = [coordinates.guess_at(c + nudge).on(record) for nudge in _NUDGE * np.eye(len(c))]
        return prediction_at(c).slopes(nudged) / _NUDGE / unit

    def errors(c: Array) -> Array:
        return prediction_at(c).weighted / unit

    options = {"bounds": (low, high), "max_nfev": n_steps, "ftol": 0.1 / len(record.u), "xtol": 1e-5}
    return coordinates.guess_at(scipy.optimize.least_squares(errors, first, slopes, **options).x)

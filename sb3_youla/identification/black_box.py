"""Fits paths to one measurement of a log, by the prediction-error method.

The model is y = Σ G·u + v. Whatever v is, be it a load, a drift or noise, its next change is predicted from its own
past, and the paths G are chosen such that least is left. That holds in closed loop too. All is fitted to the signals'
changes, so no offset matters. Times are in samples.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.optimize
import scipy.signal

from sb3_youla.estimation.rules import least_squares, remembered, unexplained_by
from youla_envs.checks import Array
from youla_envs.modelling.paths import Path
from youla_envs.modelling.systems import zero_order_hold

#: The past of v is so many last changes, and running means of them with these memories.
_N_LAGS = 8
_MEMORIES = 4, 12, 40, 120
#: The first rows of a stretch only fill that past.
SETTLING = 20
#: An error beyond so many standard deviations, as at a step of a load, has less say.
_LARGE = 3.0
SHORTEST_LAG = 0.25
#: By the number of their input.
Paths = dict[int, Path]


@dataclass(frozen=True, eq=False)
class Record:
    """The stretches of a log end to end, for one measurement.

    :ivar u: The inputs less their means, (rows, inputs).
    :ivar changes: Of the measurement, in each row. It is 0 at the `first` row of a stretch.
    :ivar weights: The say of each row. One that does not count has 0.
    """

    u: Array
    changes: Array
    first: Array
    weights: Array

    @classmethod
    def of(cls, inputs: Sequence[Array], measurements: Sequence[Array]) -> Self:
        """Join stretches. A missed measurement is bridged, and does not count."""
        changes = []
        weights = []
        for y in measurements:
            rows = np.arange(len(y))
            known = np.isfinite(y)
            bridged = np.interp(rows, rows[known], y[known]) if known.any() else 0 * rows
            changes.append(np.diff(bridged, prepend=bridged[0]))
            weights.append(known & np.roll(known, 1) & (rows >= SETTLING))
        u = np.vstack(inputs)
        first = np.concatenate([np.arange(len(y)) == 0 for y in measurements])
        return cls(u - u.mean(axis=0), np.concatenate(changes), first, np.concatenate(weights).astype(float))

    def part(self, rows: slice) -> Self:
        weights = self.weights[rows].copy()
        weights[:SETTLING] = 0
        return replace(self, u=self.u[rows], changes=self.changes[rows], first=self.first[rows], weights=weights)

    def only(self, rows: Array) -> Self:
        return replace(self, weights=self.weights * rows)

    def wary_of(self, errors: Array) -> Self:
        """Return it with less say for the rows with large `errors`."""
        counts = self.weights > 0
        scale = _LARGE * np.sqrt(np.mean(errors[counts] ** 2)) + 1e-300
        return replace(self, weights=counts / np.sqrt(1 + (errors / scale) ** 2))

    def unexplained(self, paths: Paths) -> Array:
        """Return the changes of v."""
        left = self.changes - sum(response(path, self.u[:, j]) for j, path in paths.items())
        return np.where(self.first, 0.0, left)


def sampled(path: Path) -> tuple[Array, Array]:
    """Return the numerator and the poles of a path under a held input, without its dead time."""
    *lower, highest = path.denominator()
    n = len(lower)
    A = np.eye(n, k=1)
    A[-1] = -np.array(lower) / highest
    step, state = zero_order_hold(A, np.eye(n)[:, -1:] / highest, 1.0)
    output = path.gain * np.array([1, path.lead, 0, 0])[:n]
    pulse = [0.0]
    for _ in range(n):
        pulse.append((output @ state).item())
        state = step @ state
    roots = [-1 / lag for lag in path.lags] + [0.0] * path.integrates
    if path.has_mode:
        roots += np.roots([path.mode**2, 2 * path.damping * path.mode, 1]).tolist()
    poles = np.exp(np.array(roots, dtype=complex))
    return np.convolve(np.poly(poles).real, pulse)[: n + 1], poles


def response(path: Path, u: Array) -> Array:
    """Return the changes of a path's output, for a start at rest. A fraction of a sample interpolates."""
    numerator, poles = sampled(path)
    whole, fraction = divmod(path.delay, 1)
    signal = np.convolve(np.diff(u, prepend=u[0]), np.convolve(numerator, [1 - fraction, fraction]))
    signal = np.pad(signal, (int(whole), 0))[: len(u)]
    # Section by section, since one polynomial of slow poles would lose its digits.
    for section in (poles[-2:], *poles[:-2, None]) if path.has_mode else poles[:, None]:
        signal = scipy.signal.lfilter([1], np.poly(section).real, signal)
    return signal + path.gain * u[0] if path.integrates else signal


def frequency_response(path: Path, angles: Array) -> Array:
    numerator, poles = sampled(path)
    back = np.exp(-1j * angles)
    return np.polyval(numerator[::-1], back) * back**path.delay / (1 - poles * back[:, None]).prod(axis=1)


def past_of(signal: Array) -> Array:
    """Return what a next value is predicted from, (rows, regressors).

    After the lags and the running means come what each of those would remember from before the log, and a constant.
    """
    columns = np.zeros((_N_LAGS + 2 * len(_MEMORIES) + 1, len(signal)))
    for lag in range(1, _N_LAGS + 1):
        columns[lag - 1, lag:] = signal[:-lag]
    for k, memory in enumerate(_MEMORIES):
        columns[_N_LAGS + k] = remembered(signal, memory)
        early = np.arange(min(20 * memory, len(signal)))
        columns[_N_LAGS + len(_MEMORIES) + k, early] = np.exp(-early / memory)
    columns[-1] = 1
    return columns.T


class Whitening(NamedTuple):
    """The best prediction of the changes of v from their past.

    :ivar errors: What it leaves, in every row.
    :ivar past: What it predicts from, times the rows' weights.
    """

    coefficients: Array
    errors: Array
    past: Array

    @classmethod
    def of(cls, record: Record, paths: Paths) -> Self:
        v = record.unexplained(paths)
        past = past_of(v)
        weighted = past * record.weights[:, None]
        coefficients = least_squares(weighted, v * record.weights)
        return cls(coefficients, v - past @ coefficients, weighted)

    def __call__(self, signal: Array) -> Array:
        return whitened(signal, self.coefficients)

    def beyond_past(self, columns: Array) -> Array:
        """Take from weighted `columns` what another prediction of v could explain as well."""
        return unexplained_by(self.past, columns)


def whitened(signal: Array, coefficients: Array) -> Array:
    result = np.convolve(signal, np.append(1, -coefficients[:_N_LAGS]))[: len(signal)]
    for weight, memory in zip(coefficients[_N_LAGS:], _MEMORIES, strict=False):
        result -= weight * remembered(signal, memory)
    return result


@dataclass(frozen=True)
class _Coordinates:
    """The numbers of some paths as one vector, in which a step of 1 is large for each."""

    paths: Paths
    longest_delay: float | None
    n_rows: int

    def entries(self) -> list[tuple[int, str, float, float, float]]:
        """List for each its input, its name, its first value and its bounds."""
        found = []
        for j, path in self.paths.items():
            for name, value in path.numbers().items():
                if name in ("gain", "lead"):
                    found.append((j, name, 0.0, -np.inf, np.inf))
                    continue
                low, high = np.log((0.02, 50.0) if name == "damping" else (SHORTEST_LAG, 3.0 * self.n_rows))
                found.append((j, name, np.clip(np.log(value), low + 1e-6, high - 1e-6), low, high))
            if self.longest_delay is not None:
                found.append((j, "delay", np.clip(path.delay, 1e-3, self.longest_delay - 1e-3), 0, self.longest_delay))
        return found

    def paths_at(self, c: Array) -> Paths:
        numbers: dict[int, dict[str, float]] = {j: {} for j in self.paths}
        for (j, name, *_), value in zip(self.entries(), c.tolist(), strict=True):
            first = self.paths[j]
            if name in ("gain", "lead"):
                numbers[j][name] = getattr(first, name) * (1 + value) or 1e-30
            else:
                numbers[j][name] = value if name == "delay" else float(np.exp(value))
        return {j: path.with_numbers(numbers[j]) for j, path in self.paths.items()}


@np.errstate(all="ignore")
def fitted(record: Record, paths: Paths, longest_delay: float | None, n_steps: int = 25) -> Paths:
    """Search from `paths`, whose forms stay. With no `longest_delay`, so do their dead times."""
    if not paths:
        return paths
    coordinates = _Coordinates(paths, longest_delay, len(record.u))
    inputs, _, first, low, high = zip(*coordinates.entries(), strict=True)
    unit = np.linalg.norm(Whitening.of(record, paths).errors * record.weights) + 1e-300
    last: dict[bytes, Whitening] = {}

    def whitening_at(c: Array) -> Whitening:
        if c.tobytes() not in last:
            last.clear()
            last[c.tobytes()] = Whitening.of(record, coordinates.paths_at(c))
        return last[c.tobytes()]

    def slopes(c: Array) -> Array:
        whitening = whitening_at(c)
        here = {j: response(path, record.u[:, j]) for j, path in coordinates.paths_at(c).items()}
        columns = []
        for j, nudge in zip(inputs, 1e-5 * np.eye(len(c)), strict=True):
            moved = response(coordinates.paths_at(c + nudge)[j], record.u[:, j])
            columns.append(whitening(np.where(record.first, 0.0, here[j] - moved)) * record.weights / 1e-5)
        return whitening.beyond_past(np.transpose(columns)) / unit

    def errors(c: Array) -> Array:
        return whitening_at(c).errors * record.weights / unit

    options = {"bounds": (low, high), "max_nfev": n_steps, "ftol": 0.1 / len(record.u), "xtol": 1e-5}
    return coordinates.paths_at(scipy.optimize.least_squares(errors, first, slopes, **options).x)

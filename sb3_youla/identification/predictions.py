"""Two ways to set paths against a record. Each leaves errors, which a fit makes small.

`Whitening` is the prediction-error method. Whatever v is, be it a load, a drift or noise, its next change is predicted
from its own past. That holds in closed loop too, but on a fast log it cares only for what is quick.
`FreeRun` is the output-error method. It cares for what is slow, but takes a load for a part of the plant.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import scipy

from sb3_youla.estimation.rules import least_squares, remembered, unexplained_by
from sb3_youla.identification.black_box import Paths
from sb3_youla.identification.record import Record
from youla_envs.checks import Array
from youla_envs.modelling.paths import Path

#: The past of v is so many last changes, and running means of them with these memories.
_N_LAGS = 8
_MEMORIES = 4, 12, 40, 120
_N_DEAD_TIMES = 12


class Prediction(ABC):
    """The best that can be made of some paths, on the rows that have a say.

    :ivar errors: What it leaves, in every row.
    """

    errors: Array

    def __init__(self, record: Record, paths: Paths) -> None:
        self.record = record

    @property
    def misses(self) -> Array:
        """The errors in the measurement's unit."""
        return self.record.misses(self.errors)

    @property
    def weighted(self) -> Array:
        return self.misses * self.record.weights

    @abstractmethod
    def slopes(self, nudged: Sequence[tuple[Record, Paths]]) -> Array:
        """Return a column for each slightly different model: how the `weighted` errors change."""

    @abstractmethod
    def best_of(self, paths: Paths, j: int, shapes: Sequence[Path], longest_delay: float) -> Path:
        """Give each of `shapes` its best gain and dead time as path `j` among `paths`, and return the best."""

    def _without(self, paths: Paths, j: int) -> Array:
        return self.record.unexplained({k: path for k, path in paths.items() if k != j})


class Whitening(Prediction):
    """The best prediction of the changes of v from their past."""

    def __init__(self, record: Record, paths: Paths, alongside: Array | None = None) -> None:
        """The regressors `alongside` take part in finding the coefficients, but not in the prediction."""
        super().__init__(record, paths)
        self._v = record.unexplained(paths)
        past = past_of(self._v)
        self._past = past * record.say[:, None]
        regressors = self._past if alongside is None else np.hstack([self._past, alongside * record.say[:, None]])
        self._coefficients = least_squares(regressors, self._v * record.say)[: past.shape[1]]
        self.errors = self._v - past @ self._coefficients

    def __call__(self, changes: Array) -> Array:
        """Return what this prediction leaves of any changes."""
        result = np.convolve(changes, np.append(1, -self._coefficients[:_N_LAGS]))[: len(changes)]
        for weight, memory in zip(self._coefficients[_N_LAGS:], _MEMORIES, strict=False):
            result -= weight * remembered(changes, memory)
        return result

    def beyond_past(self, columns: Array) -> Array:
        """Take from weighted `columns` what another prediction of v could explain as well."""
        return unexplained_by(self._past, columns)

    def slopes(self, nudged: Sequence[tuple[Record, Paths]]) -> Array:
        moved = []
        for record, paths in nudged:
            errors = self.errors + self(record.unexplained(paths) - self._v)
            moved.append(record.misses(errors) * record.weights)
        return self.beyond_past(np.transpose(np.array(moved) - self.weighted))

    def best_of(self, paths: Paths, j: int, shapes: Sequence[Path], longest_delay: float) -> Path:
        """It tries all whole dead times at once."""
        target = self(self._without(paths, j))
        target = (target - target.mean()) * (self.record.weights > 0)
        best = 0.0, shapes[0]
        for shape in shapes:
            signal = self(self.record.answer(shape, j))
            signal -= signal.mean()
            products = scipy.signal.correlate(target, signal)[len(signal) - 1 :][: int(longest_delay) + 1]
            delay = int(np.abs(products).argmax())
            gain = float(products[delay] / (signal @ signal + 1e-300))
            if gain * products[delay] > best[0]:
                best = gain * products[delay], shape._replace(gain=gain, delay=delay)
        return best[1]


class FreeRun(Prediction):
    """The paths on the logged inputs alone. Each stretch has the offset and the start that fit it best."""

    def __init__(self, record: Record, paths: Paths) -> None:
        super().__init__(record, paths)
        self.errors = self._beyond_start(record.unexplained(paths)[:, None], paths.get(record.own))[:, 0]

    def _beyond_start(self, changes: Array, own: Path | None) -> Array:
        """Sum up each column of `changes`, and take off what an offset and the start of the `own` path explain."""
        left = np.cumsum(changes, axis=0)
        say = self.record.say[:, None]
        starts = _starts(own, max(rows.stop - rows.start for rows in self.record.stretches))
        for rows in self.record.stretches:
            columns = starts[: rows.stop - rows.start]
            left[rows] -= columns @ least_squares(columns * say[rows], left[rows] * say[rows])
        return left

    def slopes(self, nudged: Sequence[tuple[Record, Paths]]) -> Array:
        return np.transpose(np.array([FreeRun(*each).weighted for each in nudged]) - self.weighted)

    def best_of(self, paths: Paths, j: int, shapes: Sequence[Path], longest_delay: float) -> Path:
        record = self.record
        delays = np.unique(np.rint(np.geomspace(1, longest_delay, _N_DEAD_TIMES)).astype(int) - 1)
        target = self._without(paths, j)
        best = np.inf, shapes[0]
        for shape in shapes:
            changes = record.answer(shape, j)
            late = [np.pad(changes, (delay, 0))[: len(changes)] for delay in delays]
            own = shape if j == record.own else paths.get(record.own)
            wanted, *signals = self._beyond_start(np.column_stack([target, *late]), own).T * record.say
            for delay, signal in zip(delays.tolist(), signals, strict=True):
                gain = float(wanted @ signal / (signal @ signal + 1e-300))
                left = float(np.linalg.norm(wanted - gain * signal))
                if left < best[0]:
                    best = left, shape._replace(gain=gain, delay=delay)
        return best[1]


def _starts(path: Path | None, n_rows: int) -> Array:
    """Return a constant, and how a path that does not start at rest drifts by its longest lag and any integrator.

    More than that could stand in for the answer to an early step, or to a periodic input.
    """
    rows = np.arange(n_rows, dtype=float)
    columns = [np.ones(n_rows)]
    if path is None:
        return np.transpose(columns)
    damping = max(path.damping, 1.0)
    longest = max([*path.lags, path.mode * (damping + (damping**2 - 1) ** 0.5)])
    if longest:
        columns.append(np.exp(-np.minimum(rows / longest, 50)))
    if path.integrates:
        columns.append(rows)
    return np.transpose(columns)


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


def misses_ahead(record: Record, paths: Paths, horizon: int) -> Array:
    """Return the error in each row, if it is predicted from the readings until `horizon` rows before, and all inputs.

    A stretch's first rows are predicted from its first reading.
    """
    changes = record.unexplained(paths)
    v = np.cumsum(changes)
    rows = np.arange(len(v))
    origins = np.maximum(rows - horizon, np.maximum.accumulate(rows * record.first))
    past = past_of(changes)[np.minimum(origins + 1, len(v) - 1)]
    target = v - v[origins]
    coefficients = least_squares(past * record.say[:, None], target * record.say)
    return record.misses(target - past @ coefficients)

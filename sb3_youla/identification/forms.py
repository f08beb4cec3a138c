"""Chooses the form and the dead time of each path, on rows that were held out of its fit."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal

from sb3_youla.estimation.rules import least_squares, longest_delay
from sb3_youla.identification.black_box import (
    SHORTEST_LAG,
    Paths,
    Record,
    Whitening,
    fitted,
    past_of,
    response,
    whitened,
)
from youla_envs.checks import Array
from youla_envs.modelling.paths import Path

#: Forms are compared on at most so many rows. These are cut into blocks, of which every third is held out in turn.
_MOST_ROWS = 15_000
_N_BLOCKS = 24
_N_FOLDS = 3


class _Candidate(NamedTuple):
    """Paths, with the loss of their form in each row while that was held out."""

    paths: Paths
    losses: Array


def find_paths(record: Record, own: int) -> Paths:
    """Find the paths to a measurement. That from its `own` input is always there; any other must earn its place."""
    chooser = _Chooser.of(_liveliest(record))
    paths = chooser.first_guess(own)
    for j in sorted(paths, key=lambda j: j != own):
        paths = chooser.best_form(paths, j, is_own=j == own)
    for _ in range(2):
        record = record.wary_of(Whitening.of(record, paths).errors)
        paths = fitted(record, paths, chooser.longest_delay)
    whole = {j: _with_whole_delay(path) for j, path in paths.items()}
    return {j: _tidy(path) for j, path in fitted(record, whole, None).items()}


def _liveliest(record: Record) -> Record:
    """Return the part of a long record in which the inputs move most."""
    firsts = range(0, max(len(record.u) - _MOST_ROWS, 0) + 1, _MOST_ROWS // 4)
    scale = record.u.std(axis=0) + 1e-300
    best = max(firsts, key=lambda first: (record.u[first : first + _MOST_ROWS].std(axis=0) / scale).min())
    return record.part(slice(best, best + _MOST_ROWS))


def _with_whole_delay(path: Path) -> Path:
    return path._replace(delay=round(path.delay))


def _tidy(path: Path) -> Path:
    """Write a mode that does not swing as two lags, and put the longest lag first."""
    if path.has_mode and path.damping >= 1:
        apart = path.damping + (path.damping**2 - 1) ** 0.5
        lags = *path.lags, path.mode * apart, max(path.mode / apart, SHORTEST_LAG / 2)
        path = path._replace(lags=lags, mode=0.0, damping=0.0)
    return path._replace(lags=tuple(sorted(path.lags, reverse=True)))


def _with_another_lag(path: Path, share: float) -> Path:
    """Turn a `share` of the dead time into a further lag. The first two lags are one mode, which may swing."""
    lag = max(share * path.delay, 0.5 + share)
    path = path._replace(delay=max(path.delay - lag, 0.0))
    if len(path.lags) != 1 or path.has_mode:
        return path._replace(lags=(*path.lags, lag))
    mode = (lag * path.lags[0]) ** 0.5
    return path._replace(lags=(), mode=mode, damping=(lag + path.lags[0]) / (2 * mode))


@dataclass(frozen=True, eq=False)
class _Chooser:
    record: Record
    folds: Array
    longest_delay: float

    @classmethod
    def of(cls, record: Record) -> "_Chooser":
        n_rows = len(record.u)
        blocks = np.arange(n_rows) * _N_BLOCKS // n_rows
        return cls(record, blocks % _N_FOLDS, longest_delay(n_rows))

    def first_guess(self, own: int) -> Paths:
        """Give each input a single lag, starting from how a long ARX model predicts the measurement."""
        record = self.record
        past = past_of(record.changes)
        steps = np.pad(np.diff(record.u, axis=0, prepend=record.u[:1]), ((int(self.longest_delay) + 1, 0), (0, 0)))
        inputs = np.lib.stride_tricks.sliding_window_view(steps[:-1], int(self.longest_delay) + 1, axis=0)
        regressors = np.hstack([past, inputs.reshape(len(past), -1)]) * record.weights[:, None]
        coefficients = least_squares(regressors, record.changes * record.weights)[: past.shape[1]]
        paths: Paths = {}
        for _ in range(2):
            for j in sorted(range(record.u.shape[1]), key=lambda j: j != own):
                paths[j] = self._on_grid(paths, j, coefficients, self._shapes(1, False))
            paths = fitted(record, paths, self.longest_delay)
            coefficients = Whitening.of(record, paths).coefficients
        return paths

    def _shapes(self, n_lags: int, integrates: bool) -> list[Path]:
        times = np.geomspace(0.7, len(self.record.u) / 4, 16).tolist()
        if n_lags == 2:
            return [Path(1.0, mode=time, damping=damping) for time in times for damping in (0.2, 1.0)]
        return [Path(1.0, (time,), integrates=integrates) for time in times] if n_lags else [Path(1.0, integrates=True)]

    def _on_grid(self, paths: Paths, j: int, coefficients: Array, shapes: list[Path]) -> Path:
        """Find the best of `shapes` for input `j`, at all whole dead times at once. The other paths stay."""
        record = self.record
        others = {k: path for k, path in paths.items() if k != j}
        target = whitened(record.unexplained(others), coefficients)
        target = (target - target.mean()) * (record.weights > 0)
        best = 0.0, shapes[0]
        for shape in shapes:
            signal = whitened(response(shape, record.u[:, j]), coefficients)
            signal -= signal.mean()
            products = scipy.signal.correlate(target, signal)[len(signal) - 1 :][: int(self.longest_delay) + 1]
            delay = int(np.abs(products).argmax())
            gain = float(products[delay] / (signal @ signal + 1e-300))
            if gain * products[delay] > best[0]:
                best = gain * products[delay], shape._replace(gain=gain, delay=delay)
        return best[1]

    def best_form(self, paths: Paths, j: int, is_own: bool) -> Paths:
        """Return the simplest form of path `j` that is within a standard error of the best on the held-out rows."""
        candidates = list(self._candidates(paths, j, is_own))
        best = min(candidates, key=lambda each: each.losses.mean())

        def is_as_good(candidate: _Candidate) -> bool:
            gaps = candidate.losses - best.losses
            return bool(gaps.mean() <= gaps.std() / np.sqrt(len(gaps)))

        def size(candidate: _Candidate) -> tuple[int, float]:
            return sum(len(path.numbers()) for path in candidate.paths.values()), candidate.losses.mean()

        return min(filter(is_as_good, candidates), key=size).paths

    def _candidates(self, paths: Paths, j: int, is_own: bool) -> Iterator[_Candidate]:
        whitening = Whitening.of(self.record, paths)
        training = self.record.wary_of(whitening.errors)
        counts = self.record.weights > 0
        scale = 3 * np.sqrt(np.mean(whitening.errors[counts] ** 2)) + 1e-300

        def best_of(*starts: Path) -> Paths:
            found = [fitted(training, paths | {j: start}, self.longest_delay) for start in starts]
            return min(found, key=lambda each: np.linalg.norm(Whitening.of(training, each).errors * training.weights))

        def on_grid(n_lags: int, integrates: bool) -> Path:
            return self._on_grid(paths, j, whitening.coefficients, self._shapes(n_lags, integrates))

        one = best_of(paths[j])
        two = best_of(_with_another_lag(one[j], 0.3), on_grid(2, False))
        pure = best_of(on_grid(0, True))
        lagging = best_of(_with_another_lag(pure[j], 0.3), on_grid(1, True))
        found = [one, two, pure, lagging]
        if is_own:
            found += [best_of(*(_with_another_lag(each[j], share) for share in (0.2, 0.6))) for each in (two, lagging)]
            inverse = two[j]._replace(lead=-0.8 * two[j].delay - 0.5, delay=0.2 * two[j].delay)
            found.append(best_of(inverse, two[j]._replace(lead=two[j].mode / 3)))
        else:
            found.append(fitted(training, {k: path for k, path in paths.items() if k != j}, self.longest_delay))
        for each in found:
            errors = np.empty(len(counts))
            for fold in range(_N_FOLDS):
                is_held_out = self.folds == fold
                others = training.only(~is_held_out)
                refitted = fitted(others, each, self.longest_delay, n_steps=6)
                errors[is_held_out] = Whitening.of(training, refitted).errors[is_held_out]
            yield _Candidate(each, np.log1p((errors[counts] / scale) ** 2))

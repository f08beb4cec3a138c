"""Bounds how wrong identified paths may be, at each frequency, from what they leave unexplained.

The errors one step ahead are regressed on filtered copies of each path's own output. The bound is the size of what
that finds, and two of its standard deviations, and how far the gain changes with the input's level. It is an estimate
from one log, and says nothing of levels that the log has not visited. With curves, it is of what those leave.
"""

from typing import NamedTuple

import numpy as np

from sb3_youla.estimation.rules import remembered
from sb3_youla.identification.black_box import Paths
from sb3_youla.identification.predictions import Whitening
from sb3_youla.identification.record import Record
from youla_envs.checks import Array
from youla_envs.modelling.paths import Path

_SHIFTS = range(-2, 4)
_N_BLOCKS = 16
_SLIGHT = 1e-3
#: A nonlinearity is named if it is so many standard deviations from none.
_SURE = 4.0


class Misfit(NamedTuple):
    """What one measurement's paths miss.

    :ivar relative: For each path, the bound on its relative error at each frequency.
    :ivar gain_change: The share by which the own input's gain is higher at that input's high levels, or else 0.
    :ivar least_noise: The standard deviation that noise alone leaves of the own path, where that is known best.
    """

    relative: dict[int, Array]
    gain_change: float
    least_noise: float


def misfit_of(record: Record, paths: Paths, angles: Array) -> Misfit:
    """Find it at these frequencies, in radians per sample."""
    own = record.own
    whitening = Whitening(record, paths)
    memories = np.geomspace(3, max(len(record.u) / 20, 6), 5)
    back = np.exp(-1j * angles)
    columns = []
    filters: dict[int, Array] = {}
    for j, path in paths.items():
        shifts = [shift for shift in _SHIFTS if path.delay + shift >= 0]
        columns += [record.answer(path._replace(delay=path.delay + shift), j) for shift in shifts]
        columns += [remembered(record.answer(path, j), memory) for memory in memories]
        means = [(1 - pole) * back / (1 - pole * back) for pole in np.exp(-1 / memories)]
        filters[j] = np.array([*(back**shift for shift in shifts), *means])

    columns.append(_by_bending(record, paths[own]))
    found, by_noise, scatter = _regressed(record, whitening, columns)
    covariance = by_noise + scatter
    sure = np.where(np.abs(found) > _SURE * np.sqrt(covariance.diagonal()), found, 0.0)

    relative = {}
    noises = {}
    first = 0
    for j, F in filters.items():
        rows = slice(first, first + len(F))
        relative[j] = np.abs(found[rows] @ F) + 2 * _deviations(F, covariance[rows, rows])
        noises[j] = _deviations(F, by_noise[rows, rows])
        first = rows.stop
    relative[own] += abs(sure[-1])
    return Misfit(relative, float(sure[-1]), float(noises[own].min()))


def _deviations(filters: Array, covariance: Array) -> Array:
    """Return at each frequency that of a sum of `filters`, whose coefficients have this `covariance`."""
    return np.sqrt(np.maximum(np.einsum("if,ij,jf->f", filters.conj(), covariance, filters).real, 0))


def _by_bending(record: Record, path: Path) -> Array:
    """Return how the own path's answer changes, if its gain rises with the input. Two levels cannot tell that."""
    if not record.levels.show_curves:
        return np.zeros(len(record.y))
    u = record.u[:, record.own] - record.means[record.own]
    reach = np.quantile(np.abs(u), 0.95)
    bent = record.answer(path, record.own, u + _SLIGHT * u**2 / (2 * reach))
    return (bent - record.answer(path, record.own)) / _SLIGHT


def _regressed(record: Record, whitening: Whitening, columns: list[Array]) -> tuple[Array, Array, Array]:
    """Return the coefficients of `columns` in the errors, and their covariance. Each is about 1 at most, a priori.

    The covariance has two parts: that of the noise, and the scatter along the log, which loads and curves raise.
    """
    weights = record.say
    weighted = [whitening(np.where(record.first, 0.0, column)) * weights for column in columns]
    errors = whitening.errors * weights
    noise = np.sqrt(errors @ errors / np.count_nonzero(weights)) + 1e-300
    X = whitening.beyond_past(np.transpose(weighted)) / noise
    covariance = np.linalg.inv(X.T @ X + np.eye(len(columns)))
    found = covariance @ X.T @ errors / noise
    scores = X * (errors / noise - X @ found)[:, None]
    by_block = np.array([block.sum(axis=0) for block in np.array_split(scores, _N_BLOCKS)]) @ covariance
    return found, covariance, by_block.T @ by_block

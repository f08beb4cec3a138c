"""How unlikely a log is under a model, and the search for the unknowns that make it likeliest."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from sb3_youla.estimation.predictor import Errors, Predictor
from sb3_youla.estimation.rules import OUTLIER, excess
from sb3_youla.fitting.unknowns import Unknowns
from sb3_youla.logs.log import settling_rows
from youla_envs.checks import Array

#: The standard deviation of a prior on each coordinate. It only settles what the log leaves open.
PRIOR = 10.0
N_BLOCKS = 16
_MOST_STEPS = 200


class Score(NamedTuple):
    """The negative log-likelihood, its slope from each of `N_BLOCKS` parts of the log, and Fisher's information."""

    value: float
    slopes: Array
    information: Array


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The `Score` of a log, as a function of the coordinates of `unknowns`.

    Those are the predictor's θ, where a simulation has a first state for each stretch.

    :ivar n_rows: Only so many of the log's rows count.
    """

    predictor: Predictor
    unknowns: Unknowns
    n_rows: int

    def __call__(self, c: Array) -> Score:
        predictor = self.predictor
        values = self.unknowns.values(c)
        n = predictor.model.n_states
        done = 0
        n_shared = len(c) - n * (1 if predictor.filters else len(predictor.stretches))
        value = 0.0
        slopes = np.zeros((N_BLOCKS, len(c)))
        information = np.zeros((len(c), len(c)))
        for number, stretch in enumerate(predictor.stretches):
            if done >= self.n_rows:
                break
            first_state = n_shared if predictor.filters else n_shared + n * number
            own = np.append(np.arange(n_shared), first_state + np.arange(n))
            counts = np.isfinite(stretch.y)
            if predictor.filters:
                counts[: settling_rows(predictor.model)] = False
            for part in predictor.errors(number, values[own], self.n_rows - done):
                rows = part.first + np.arange(len(part.errors))
                more, by_error, block = _terms(part, counts[rows])
                if not np.isfinite(more + block.sum()):
                    return Score(np.inf, slopes, information)
                value += more
                information[np.ix_(own, own)] += block
                blocks = (done + rows[np.nonzero(counts[rows])[0]]) * N_BLOCKS // self.n_rows
                slopes[:, own] += (blocks == np.arange(N_BLOCKS)[:, None]) @ by_error
            done += len(counts)
        scale = self.unknowns.slopes(c)
        return Score(value, slopes * scale, information * scale * scale[:, None])

    @np.errstate(all="ignore")
    def value(self, c: Array) -> float:
        """Return the value of a filter's `Score` alone, in a fraction of the time."""
        predictor = self.predictor
        theta = self.unknowns.values(c)
        total = 0.0
        n_left = self.n_rows
        for number, stretch in enumerate(predictor.stretches):
            if n_left <= 0:
                break
            predicted, log_variances, _ = predictor.run(number, theta, n_rows=n_left)
            rows = slice(settling_rows(predictor.model), len(predicted))
            z = (stretch.y[rows] - predicted[rows]) / np.exp(log_variances[rows] / 2)
            total += _cost(z, log_variances[rows])[np.isfinite(stretch.y[rows])].sum()
            n_left -= len(stretch.t)
        return total if np.isfinite(total) else np.inf


def _cost(z: Array, log_variances: Array) -> Array:
    beyond = excess(z) ** 2
    return (z**2 / beyond + OUTLIER**2 * np.log(beyond) + log_variances) / 2


@np.errstate(all="ignore")
def _terms(part: Errors, counts: Array) -> tuple[float, Array, Array]:
    """Return what some rows add to a `Score`.

    Errors are Gaussian up to `OUTLIER` standard deviations, and beyond that their cost grows by its logarithm.
    """
    spread = np.exp(part.log_variances[counts] / 2)
    z = part.errors[counts] / spread
    by_error = part.error_slopes[counts]
    by_variance = part.log_variance_slopes[counts]
    beyond = excess(z) ** 2
    value = _cost(z, part.log_variances[counts]).sum()
    by_error = by_error / spread[:, None]
    slopes = (z / beyond)[:, None] * by_error + ((1 - z**2 / beyond) / 2)[:, None] * by_variance
    return value, slopes, by_error.T @ (by_error / beyond[:, None]) + by_variance.T @ by_variance / 2


class Found(NamedTuple):
    """The end of a search: its coordinates, their score, and whether it had settled."""

    c: Array
    score: Score
    settled: bool


def search(likelihood: Likelihood, c: Array, moving: Array) -> Found:
    """Search by Fisher scoring from `c`, within a box that shrinks when a step fails.

    Only the `moving` coordinates change.
    """
    low, high = (bound[moving] for bound in likelihood.unknowns.bounds())
    score = likelihood(c)
    reach = 0.5

    def total(score: Score, c: Array) -> float:
        return score.value + c @ c / (2 * PRIOR**2)

    for _ in range(_MOST_STEPS if np.isfinite(score.value) else 0):
        slope = (score.slopes.sum(axis=0) + c / PRIOR**2)[moving]
        curvature = score.information[np.ix_(moving, moving)]
        curvature = curvature + np.diag(1 / PRIOR**2 + 1e-12 * curvature.diagonal())
        step = _best_step(slope, curvature, np.maximum(low - c[moving], -reach), np.minimum(high - c[moving], reach))
        promise = -step @ (slope + curvature @ step / 2)
        if promise < 1e-3:
            return Found(c, score, True)
        trial = c.copy()
        trial[moving] += step
        tried = likelihood(trial)
        gain = total(score, c) - total(tried, trial)
        length = np.abs(step).max()
        if gain > 0:
            c = trial
            score = tried
        if gain > promise / 2:
            reach = min(2 * reach, 1.0)
        elif not gain > promise / 10:  # also if it is NaN
            reach = length / 3
    return Found(c, score, False)


def _best_step(slope: Array, curvature: Array, low: Array, high: Array) -> Array:
    """Find the s with the least slope·s + sᵀ·curvature·s/2 within the bounds."""
    scale = np.sqrt(curvature.diagonal())
    root = scipy.linalg.cholesky(curvature / scale / scale[:, None])
    target = -scipy.linalg.solve_triangular(root, slope / scale, trans="T")
    bounds = np.minimum(low, -1e-15) * scale, high * scale
    return scipy.optimize.lsq_linear(root, target, bounds, method="bvls").x / scale

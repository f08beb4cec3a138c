"""Fits difference equations of a given form, by the prediction-error method, as `identify` fits its paths.

Whatever the equations leave, be it a load or noise, its next change is predicted from its own past: (1 − z⁻¹)·w = C·e,
and e is made small. That holds in closed loop. Here only measured values are on the right-hand side, so it also holds
for a plant that is unstable by itself, and for episodes that start anywhere.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from sb3_youla.estimation.rules import OUTLIER, least_squares
from sb3_youla.improving.runs import Runs
from youla_envs.checks import Array
from youla_envs.probed.equations import Equations, Form

#: No root of C comes nearer to the unit circle than this allows.
_LARGEST_REFLECTION = 0.999
#: A product is kept if its weight is so many standard deviations from 0.
_SURE = 4.0


class Fit(NamedTuple):
    """A plant, and for each coordinate the RMS of its errors one step ahead."""

    plant: Equations
    errors: Array


def regressors(runs: Runs, form: Form) -> tuple[Array, Array, Array]:
    """Return the terms, the changes that they are to explain, and which rows are logged; each (episodes, rows, ...).

    The rows begin at the first step for which all terms are known.
    """
    first = max(form.order - 1, form.n_inputs_back - 1 + max(form.delays))

    def back(signal: Array, n_steps: int) -> Array:
        return signal[:, first - n_steps : runs.n_steps - n_steps]

    n = form.coordinates.size
    q = [back(runs.q[..., i], 0) for i in range(n)]
    changes = [back(runs.changes[..., i], lag) for lag in range(1, form.order) for i in range(n)]
    delayed = list(enumerate(form.delays))
    inputs = [back(runs.u[..., j], lag + delay) for lag in range(form.n_inputs_back) for j, delay in delayed]
    terms = np.stack([np.ones_like(q[0]), *form.terms(q, changes, inputs)], axis=-1)
    return terms, back(runs.changes, 0), back(runs.is_logged, 0)


def residuals(runs: Runs, plant: Equations) -> tuple[Array, Array]:
    """Return w, (episodes, rows, coordinates), and which rows are logged."""
    terms, changes, is_logged = regressors(runs, plant.form)
    return changes - terms @ plant.weights.T, is_logged


def fit_form(runs: Runs, form: Form) -> Fit:
    """Fit it, and leave out those of its products that no equation needs."""
    terms, changes, is_logged = regressors(runs, form)
    is_product = np.arange(form.n_terms) >= form.parts["products"].start
    weights = np.zeros((form.coordinates.size, form.n_terms))
    errors = []
    for i, row in enumerate(weights):
        columns = np.dstack([terms[..., 1:], changes[..., i]])
        equation = _Equation(np.diff(columns, axis=1), is_logged[:, 1:].astype(float), form.order + 1)
        row[1:], error = equation.solved(is_product[1:])
        row[0] = (changes[..., i] - terms @ row)[is_logged].mean()
        errors.append(error)
    is_kept = ~is_product | weights.any(axis=0)
    products = tuple(each for each, kept in zip(form.products, is_kept[is_product], strict=True) if kept)
    return Fit(Equations(replace(form, products=products), weights[:, is_kept]), np.array(errors))


@dataclass(frozen=True, eq=False)
class _Equation:
    """One coordinate's: the changes of its terms and then of its target, (episodes, rows, columns).

    :ivar say: The weight of each row.
    """

    columns: Array
    say: Array
    noise_order: int

    @cached_property
    def _by_column(self) -> Array:
        return np.ascontiguousarray(np.swapaxes(self.columns, 1, 2))

    def _whitened(self, numbers: Array) -> Array:
        """Return the columns through 1/C, as (all rows, columns), less what each episode's unknown past explains."""
        C = _stable_polynomial(numbers)
        say = self.say[:, None]
        filtered = scipy.signal.lfilter([1.0], C, self._by_column) * say
        pasts = scipy.signal.lfilter([1.0], C, np.eye(self.noise_order, self.say.shape[1])) * say
        products = pasts @ np.swapaxes(pasts, 1, 2) + 1e-9 * np.eye(self.noise_order)
        filtered -= np.swapaxes(np.linalg.solve(products, pasts @ np.swapaxes(filtered, 1, 2)), 1, 2) @ pasts
        return np.swapaxes(filtered, 1, 2).reshape(self.say.size, -1)

    def _errors(self, numbers: Array) -> Array:
        whitened = self._whitened(numbers)
        return whitened[:, -1] - whitened[:, :-1] @ least_squares(whitened[:, :-1], whitened[:, -1])

    def _best_noise(self, numbers: Array) -> Array:
        unit = np.linalg.norm(self._errors(numbers)) + 1e-300
        options = {"max_nfev": 12, "ftol": 1 / self.say.size, "diff_step": 1e-4, "bounds": (-4, 4)}
        return scipy.optimize.least_squares(lambda c: self._errors(c) / unit, numbers, **options).x

    def solved(self, is_optional: Array) -> tuple[Array, float]:
        """Return the weights, and the RMS error. An optional term whose weight is in doubt gets 0."""
        numbers = self._best_noise(np.append(-1.0, np.full(self.noise_order - 1, 0.1)))
        counts = self.say.ravel() > 0
        errors = self._errors(numbers)
        spread = np.sqrt(np.mean(errors[counts] ** 2)) + 1e-300
        # A step of a load, or a stop that the plant has hit, has less say.
        say = self.say / np.sqrt(1 + (errors.reshape(self.say.shape) / (OUTLIER * spread)) ** 2)
        wary = replace(self, say=say)
        whitened = wary._whitened(wary._best_noise(numbers))
        return _sure_weights(whitened[counts, :-1], whitened[counts, -1], is_optional), float(spread)


def _stable_polynomial(numbers: Array) -> Array:
    """Return one whose roots are inside the unit circle for any `numbers`, by Levinson's recursion."""
    C = np.ones(1)
    for reflection in _LARGEST_REFLECTION * np.tanh(numbers):
        C = np.append(C, 0.0)
        C = C + reflection * C[::-1]
    return C


def _sure_weights(terms: Array, target: Array, is_optional: Array) -> Array:
    """Solve by least squares, and drop the least sure of the optional terms until all are sure."""
    sizes = np.linalg.norm(terms, axis=0) + 1e-300
    kept = np.arange(len(sizes))
    while True:
        scaled = terms[:, kept] / sizes[kept]
        found = least_squares(scaled, target)
        variances = np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(len(kept))).diagonal()
        noise = max(np.std(target - scaled @ found), 1e-6 * np.std(target))
        sureness = np.where(is_optional[kept], np.abs(found) / np.sqrt(variances) / noise, np.inf)
        if sureness.min() >= _SURE:
            weights = np.zeros(len(sizes))
            weights[kept] = found / sizes[kept]
            return weights
        kept = np.delete(kept, sureness.argmin())

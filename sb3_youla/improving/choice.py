"""Chooses the order and the nonlinear terms of a plant's difference equations."""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.dead_times import dead_times
from sb3_youla.improving.estimator import Fit, fit_form
from sb3_youla.improving.runs import Runs
from youla_envs.checks import Array
from youla_envs.modelling.angles import shortest
from youla_envs.probed.equations import Equations, Form

#: The orders that are tried, each with how many inputs it looks back.
_ORDERS = (1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (4, 4)
#: An order above 1 is tried while the plant then has at most so many states.
_MOST_STATES = 24
_FEW_FACTORS = 6
#: A model is as good as another if it errs by at most these factors more: under the base law, and one step ahead.
_AS_GOOD_CLOSED = 1.1
_AS_GOOD_AHEAD = 1.02
#: No user would notice an error of this share of a signal's motion.
_NEGLIGIBLE = 0.01


class _Candidate(NamedTuple):
    """A plant with the logarithms of its errors: in each episode under the base law, and one step ahead."""

    plant: Equations
    closed: Array
    ahead: float

    def is_as_good_as(self, best: "_Candidate") -> bool:
        gaps = self.closed - best.closed
        return bool(gaps.mean() <= np.log(_AS_GOOD_CLOSED) + gaps.std() / np.sqrt(len(gaps)))


def find_plant(runs: Runs, law: BaseLaw) -> Equations:
    """Return the simplest plant that is about as good as the best: under the base law, and one step ahead."""
    waves = tuple((i,) for i in range(2 * len(runs.coordinates.angles)))
    plain = Form(runs.coordinates, runs.ranges, 1, 1, (0,) * runs.u.shape[2], waves)
    plain = replace(plain, delays=dead_times(runs, plain))
    candidates = []
    for order, n_inputs_back in _ORDERS:
        for products in (waves, waves + _products(plain)):
            form = replace(plain, order=order, n_inputs_back=n_inputs_back, products=products)
            if order == 1 or form.n_states <= _MOST_STATES:
                candidates.append(_judged(fit_form(runs, form), runs, law))
    best = min(candidates, key=lambda each: each.closed.mean())
    good = [each for each in candidates if each.is_as_good_as(best)]
    least = min(each.ahead for each in good)
    good = [each for each in good if each.ahead <= least + np.log(_AS_GOOD_AHEAD)]
    return min(good, key=lambda each: (each.plant.form.n_states, each.plant.form.n_terms)).plant


def _products(form: Form) -> tuple[tuple[int, ...], ...]:
    """List the squares and the cubes of all factors but an angle's; and if those are few, the product of any two."""
    first = 2 * len(form.coordinates.angles)
    factors = range(first, first + len(form.coordinates.plain) + form.n_inputs)
    pairs: Iterable[tuple[int, ...]] = itertools.combinations_with_replacement(factors, 2)
    if len(factors) > _FEW_FACTORS:
        pairs = zip(factors, factors, strict=True)
    return *pairs, *((i, i, i) for i in factors)


def _judged(fit: Fit, runs: Runs, law: BaseLaw) -> _Candidate:
    q, _ = runs.closed(fit.plant, law)
    motions = runs.q[:, 1:][runs.is_logged].std(axis=0)
    with np.errstate(all="ignore"):
        squares = np.square(shortest(q - runs.q, runs.coordinates.angles)[:, 1:] / motions).mean(axis=2)
        closed = np.sqrt(np.mean(squares, axis=1, where=runs.is_logged))
    closed = np.fmin(closed, 1e6)
    ahead = fit.errors / runs.changes[runs.is_logged].std(axis=0)
    return _Candidate(fit.plant, np.log(np.hypot(closed, _NEGLIGIBLE)), np.log(np.hypot(ahead, _NEGLIGIBLE)).mean())

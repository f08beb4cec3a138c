"""Chooses the dead times, the order and the nonlinear terms of a plant's difference equations."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_youla.estimation.rules import unexplained_by
from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.estimator import Fit, fit_form, regressors
from sb3_youla.improving.runs import Runs
from youla_envs.checks import Array
from youla_envs.modelling.angles import shortest
from youla_envs.probed.equations import Equations, Form

#: The orders that are tried, each with how many inputs it looks back.
_ORDERS = (1, 1), (1, 2), (2, 2), (2, 3), (3, 3), (4, 4)
#: A dead time is looked for up to this share of an episode, and so many samples, by a regression of this order.
_SHARE_OF_EPISODE = 0.25
_LONGEST_DELAY = 100
_LONG_ORDER = 8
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
    plain = replace(plain, delays=_dead_times(runs, plain))
    candidates = []
    for order, n_inputs_back in _ORDERS:
        for products in (waves, waves + _products(plain)):
            form = replace(plain, order=order, n_inputs_back=n_inputs_back, products=products)
            candidates.append(_judged(fit_form(runs, form), runs, law))
    best = min(candidates, key=lambda each: each.closed.mean())
    good = [each for each in candidates if each.is_as_good_as(best)]
    least = min(each.ahead for each in good)
    good = [each for each in good if each.ahead <= least + np.log(_AS_GOOD_AHEAD)]
    import os
    if os.environ.get("DBG"):
        for c in candidates: print(c.plant.form.order, c.plant.form.n_inputs_back, c.plant.form.delays, c.plant.form.products, f"{np.exp(c.closed.mean()):.4f} {np.exp(c.ahead):.4f}")
    return min(good, key=lambda each: (each.plant.n_states, each.plant.form.n_terms)).plant


def _products(form: Form) -> tuple[tuple[int, ...], ...]:
    """List those of any two factors but an angle's, and the cubes."""
    first = 2 * len(form.coordinates.angles)
    factors = range(first, first + len(form.coordinates.plain) + form.n_inputs)
    return *itertools.combinations_with_replacement(factors, 2), *((i, i, i) for i in factors)


def _judged(fit: Fit, runs: Runs, law: BaseLaw) -> _Candidate:
    q, _ = runs.closed(fit.plant, law)
    motions = runs.q[:, 1:][runs.is_logged].std(axis=0)
    with np.errstate(all="ignore"):
        squares = np.square(shortest(q - runs.q, runs.coordinates.angles)[:, 1:] / motions).mean(axis=2)
        closed = np.sqrt(np.mean(squares, axis=1, where=runs.is_logged))
    closed = np.fmin(closed, 1e6)
    ahead = fit.errors / runs.changes[runs.is_logged].std(axis=0)
    return _Candidate(fit.plant, np.log(np.hypot(closed, _NEGLIGIBLE)), np.log(np.hypot(ahead, _NEGLIGIBLE)).mean())


def _dead_times(runs: Runs, plain: Form) -> tuple[int, ...]:
    """For each input, leave its newest values out of a long regression for as long as they explain nothing.

    That is judged by the Bayesian information criterion.
    """
    longest = int(min(_SHARE_OF_EPISODE * runs.n_steps, _LONGEST_DELAY))
    order = min(_LONG_ORDER, longest)
    form = replace(plain, order=order, n_inputs_back=longest + order)
    terms, changes, is_logged = regressors(runs, form)
    terms = terms[is_logged]
    changes = changes[is_logged]
    n_rows, n = changes.shape
    inputs = np.arange(form.n_terms)[form.parts["inputs"]].reshape(-1, form.n_inputs)
    delays = []
    for own in inputs.T:
        # With the newest last, the last rows of R hold what each of them explains beyond all older ones.
        others = np.delete(terms, own, axis=1)
        columns = unexplained_by(others, np.hstack([terms[:, own[::-1]], changes]))
        R = np.linalg.qr(columns, mode="r")
        left = np.square(R[len(own) :, len(own) :]).sum(axis=0) + n_rows * np.square(_NEGLIGIBLE * changes.std(axis=0)) / 100
        lost = np.cumsum(np.square(R[: len(own), len(own) :])[::-1], axis=0)[:longest]
        criterion = n_rows * np.log1p(lost / left).sum(axis=1) - n * np.log(n_rows) * np.arange(1, longest + 1)
        delays.append(int(np.argmin([0.0, *criterion])))
    return tuple(delays)

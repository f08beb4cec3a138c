"""Turns the env's rewards into a cost that can be traced."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from sb3_youla.improving.runs import Runs
from youla_envs.checks import Array
from youla_envs.probed.cost_terms import Term, cost_signals

#: A term must lower what is left unexplained by this share.
_USEFUL = 0.02
#: What is left counts as no less than this share of the rewards' variance.
_EXACT = 1e-6
_Signals = dict[str, Sequence[Any]]


class FittedCost(NamedTuple):
    """The terms, and the share of the rewards' variance that they and a constant explain."""

    terms: list[Term]
    explained: float


def fit_cost(runs: Runs, tracked: Sequence[int]) -> FittedCost:
    """Fit one. An env may score the measurement before a step or after it, against the setpoint of either time."""
    counts = runs.is_logged & ~runs.is_last  # which may have a prize or a fine
    counts[:, 0] = False  # which has no change of the input
    costs = -runs.rewards[counts]
    if not np.ptp(costs):
        return FittedCost([], 0.0)
    du = np.diff(runs.u, axis=1, prepend=0)
    before = slice(None, -1)
    after = slice(1, None)
    found = []
    for of_y, of_r in ((before, before), (after, before), (after, after)):
        errors = runs.y[:, of_y][..., tracked] - runs.r[:, of_r]
        signals = cost_signals(*(each[counts].T for each in (runs.q[:, of_y], errors, runs.u, du)))
        found.append(_best_terms(_candidates(signals, runs), signals, costs))
    return max(found, key=lambda each: each.explained)


def _candidates(signals: _Signals, runs: Runs) -> list[Term]:
    coordinates = runs.coordinates
    middles = coordinates.middle(np.transpose(signals["coordinate"]))
    entries = [(name, i, 0.0) for name in ("error", "change") for i in range(len(signals[name]))]
    for i, middle in enumerate(middles.tolist()):
        entries += [("coordinate" if i in coordinates.plain else "angle", i, goal) for goal in (0.0, middle)]
    for i, u in enumerate(signals["input"]):
        entries += [("input", i, goal) for goal in (0.0, float(np.median(u)))]
    terms = []
    for name, i, goal in entries:
        size = float(np.sqrt(np.mean(Term(name, i, "square", 1.0, goal)(signals))))
        if size:
            terms += [Term(name, i, shape, size, goal) for shape in ("square", "absolute")]
            terms += [Term(name, i, "bounded", factor * size, goal) for factor in (0.25, 1.0, 4.0)]
    return terms


def _weighed(columns: Array, costs: Array) -> tuple[Array, float]:
    """Return the weights, of which none is negative, and the share of the variance that they leave."""
    centred = costs - costs.mean()
    weights, left = scipy.optimize.nnls(columns - columns.mean(axis=0), centred)
    return weights, left**2 / (centred @ centred)


def _best_terms(candidates: list[Term], signals: _Signals, costs: Array) -> FittedCost:
    """Add the term that helps most, for as long as that is useful."""
    columns = np.transpose([term(signals) for term in candidates])
    chosen: list[int] = []
    left = 1.0
    while True:
        lefts = [_weighed(columns[:, [*chosen, i]], costs)[1] for i in range(len(candidates))]
        if left - min(lefts) < _USEFUL * max(left, _EXACT):
            break
        chosen.append(int(np.argmin(lefts)))
        left = min(lefts)
    if not chosen:
        return FittedCost([], 0.0)
    return _polished(_needed([candidates[i] for i in chosen], signals, costs), signals, costs)


def _left_by(terms: list[Term], signals: _Signals, costs: Array) -> float:
    return _weighed(np.transpose([term(signals) for term in terms]), costs)[1]


def _needed(terms: list[Term], signals: _Signals, costs: Array) -> list[Term]:
    """Drop those whose work later ones have taken over."""
    left = _left_by(terms, signals, costs)
    for term in list(terms):
        others = [each for each in terms if each is not term]
        if others and _left_by(others, signals, costs) - left < _USEFUL * max(left, _EXACT):
            terms = others
    return terms


def _polished(terms: list[Term], signals: _Signals, costs: Array) -> FittedCost:
    """Find the weights, and the goals of all but errors and changes."""
    free = [i for i, term in enumerate(terms) if term.signal not in ("error", "change")]

    def moved(shifts: Array) -> list[Term]:
        by_term = dict(zip(free, shifts.tolist(), strict=True))
        return [term._replace(goal=term.goal + term.scale * by_term.get(i, 0.0)) for i, term in enumerate(terms)]

    def misses(shifts: Array) -> Array:
        columns = np.transpose([term(signals) for term in moved(shifts)])
        errors = costs - columns @ _weighed(columns, costs)[0]
        return (errors - errors.mean()) / costs.std()

    if free:
        terms = moved(scipy.optimize.least_squares(misses, np.zeros(len(free)), max_nfev=20).x)
    weights, left = _weighed(np.transpose([term(signals) for term in terms]), costs)
    weighted = [term._replace(weight=weight) for term, weight in zip(terms, weights.tolist(), strict=True) if weight]
    return FittedCost(weighted, 1 - left)

"""Measurements that wrap: how they are declared and subtracted, and how an undeclared one is found."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from youla_envs.checks import Array, as_positive, as_subset
from youla_envs.tracing.graph import Batched, flatten
from youla_envs.tracing.symbols import is_traced

#: Pairs of a signal's entry and its period.
Periods = tuple[tuple[int, float], ...]
_CAN_WRAP = {"fmod", "floor", "ceil", "atan2"}
_N_LINES = 32
_N_POINTS = 200


def read_angles(given: Sequence[int] | Mapping[int, float] | int, n_measurements: int) -> Periods:
    indices = as_subset("angles", list(given) if isinstance(given, Mapping) else given, n_measurements, "measurements")
    if not isinstance(given, Mapping):
        return tuple((i, 2 * math.pi) for i in indices)
    return tuple((i, as_positive(f"The period in angles[{i}]", given[i])) for i in indices)


def periods_of(entries: Sequence[int], periods: Periods) -> Periods:
    """Return the periods of a signal that is made of these `entries` of another."""
    by_entry = dict(periods)
    return tuple((i, by_entry[entry]) for i, entry in enumerate(entries) if entry in by_entry)


def shortest(difference: Any, periods: Periods) -> Any:
    """Take each angle in a `difference` the short way round.

    It is a column of symbols, or an array with the entries on its last axis.
    """
    if not periods:
        return difference
    if isinstance(difference, ca.SX):
        result = ca.SX(difference)
        for i, period in periods:
            result[i] -= period * ca.floor(result[i] / period + 0.5)
        return result
    result = difference.copy() if is_traced(difference) else np.array(difference, dtype=float)
    for i, period in periods:
        result.T[i] = result.T[i] - period * np.floor(result.T[i] / period + 0.5)
    return result


def can_wrap(measure: ca.Function) -> bool:
    return any(name in _CAN_WRAP for name, _ in flatten(measure).operations)


def warn_of_wrapping(measure: ca.Function, p: Array, states: Array, names: Sequence[str], declared: Periods) -> None:
    """Name each measurement that jumps by its whole range between two `states`, or just beyond, and is no angle."""
    rng = np.random.default_rng(0)
    first, second = states[rng.integers(len(states), size=(2, _N_LINES))]
    shares = np.linspace(-0.2, 1.2, _N_POINTS)[:, None, None]
    lines = (first + shares * (second - first)).reshape(-1, states.shape[1])
    y = np.nan_to_num(Batched(measure, len(lines))(lines, p)[0], posinf=0, neginf=0).reshape(_N_POINTS, _N_LINES, -1)
    changes = np.abs(np.diff(y, axis=0))
    usual = np.median(changes, axis=0)
    largest = changes.max(axis=0)
    wraps = (usual > 0) & (largest > 10 * usual) & (largest > 0.9 * np.ptp(y, axis=0))
    for i in np.flatnonzero(wraps.any(axis=0)).tolist():
        if i in dict(declared):
            continue
        period = float(np.median((largest + usual)[wraps[:, i], i]))
        fix = f"angles=[{i}]" if abs(period / (2 * math.pi) - 1) < 0.02 else f"angles={{{i}: {period:.3g}}}"
        warnings.warn(
            f"The measurement {names[i]} wraps, by about {period:.3g}. The observer and the network would take each "
            f"wrap for a jump. Pass {fix} to the Task.",
            stacklevel=7,
        )

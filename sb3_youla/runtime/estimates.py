"""An observer's estimate on the machine: from one measurement at a start, and over any number of turns."""

from dataclasses import dataclass
from typing import Self

import casadi as ca
import numpy as np

from sb3_youla.runtime.anchor import Anchor
from youla_envs.checks import Array
from youla_envs.modelling.angles import Periods, shortest
from youla_envs.modelling.gains import jacobians
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import evaluate_once

#: An estimate is taken back by multiples of so many turns, which leaves it alone in ordinary motion.
_MANY_TURNS = 8


@dataclass(frozen=True, eq=False)
class RestingEstimate:
    """The estimate at which an observer would rest under a constant input u and a constant measurement y.

    It is x + by_input·(u − u₀) + by_measurement·(y − y₀), which is exact for a linear observer. u is all of
    `Model.driving`. A batch does not rest, so there it is the first state, moved onto the measurement.

    :ivar by_innovation: Moves an estimate so that it explains an innovation.
    """

    x: Array
    u: Array
    y: Array
    by_input: Array
    by_measurement: Array
    by_innovation: Array
    angles: Periods

    @classmethod
    def of(cls, model: Model, observer: ca.Function, anchor: Anchor) -> Self:
        applied = model.driving(model.with_reference(anchor.u, anchor.r))
        A, B, L = (np.nan_to_num(part, posinf=0, neginf=0) for part in jacobians(observer, anchor.x, applied, anchor.y))
        C = np.nan_to_num(jacobians(model.measure, anchor.x, model.nominal, by=[0])[0], posinf=0, neginf=0)
        if model.is_batch:
            onto = np.linalg.pinv(C)
            return cls(anchor.x, applied, anchor.y, np.zeros(B.shape), onto, onto, model.angles)
        drift = evaluate_once(observer, anchor.x, applied, anchor.y)[0][0] - anchor.x
        settled = np.linalg.pinv(np.eye(len(A)) - A, rcond=1e-12)
        by_measurement = settled @ L
        by_innovation = by_measurement @ np.linalg.pinv(C @ by_measurement)
        x = anchor.x + settled @ np.nan_to_num(drift, posinf=0, neginf=0)
        return cls(x, applied, anchor.y, settled @ B, by_measurement, by_innovation, model.angles)

    def __call__(self, u: ca.SX, y: ca.SX) -> ca.SX:
        moved = times(self.by_measurement, shortest(y - self.y, self.angles))
        return self.x + times(self.by_input, u - self.u) + moved


@dataclass(frozen=True, eq=False)
class Turns:
    """Keeps an estimate near its first turns. In `float`, the angle of a motor would lose its digits within hours.

    :ivar turns: Each column is a whole turn of the plant, which changes nothing. `counts` has a row for each, and
        tells how many of them an estimate holds.
    """

    turns: Array
    counts: Array

    @classmethod
    def of(cls, model: Model, anchor: Anchor) -> Self:
        turns = []
        counts = []
        if model.angles:
            A = jacobians(model.step, anchor.x, anchor.u, model.nominal, by=[0])[0]
            C = jacobians(model.measure, anchor.x, model.nominal, by=[0])[0]
        for i, period in model.angles:
            seen = period * np.eye(len(C))[i]
            # Either the states that rest at any angle turn together, or the measured one does alone.
            together = np.linalg.pinv(np.vstack([A - np.eye(len(A)), C])) @ np.append(np.zeros(len(A)), seen)
            for turn in (together, np.linalg.pinv(C) @ seen):
                if np.allclose(C @ turn, seen) and _changes_nothing(model, anchor, turn):
                    turns.append(np.where(np.abs(turn) > 1e-9 * period, turn, 0.0))
                    counts.append(C[i] / period)
                    break
        return cls(np.reshape(turns, (-1, model.n_states)).T, np.reshape(counts, (-1, model.n_states)))

    def __call__(self, estimate: ca.SX) -> ca.SX:
        if not self.turns.size:
            return estimate
        surplus = _MANY_TURNS * ca.floor(times(self.counts, estimate) / _MANY_TURNS + 0.5)
        return estimate - times(self.turns, surplus)


def _changes_nothing(model: Model, anchor: Anchor, turn: Array) -> bool:
    """Test that the observers, the law and the cost do the same a `turn` further on."""
    rng = np.random.default_rng(0)
    gains = np.array(list(model.law.gains.values()))

    def results(x: Array, moved: Array) -> Array:
        law = anchor.z, x + moved, anchor.y, anchor.known
        driving = model.driving(anchor.u)
        found = [evaluate_once(observer, x + moved, driving, anchor.y)[0] - moved for observer in model.observers]
        found += evaluate_once(model.law.output, *law, gains)
        found += evaluate_once(model.law.update, *law, anchor.u, gains)
        found += evaluate_once(model.cost, x + moved, anchor.u, anchor.r)
        return np.hstack(found)

    states = anchor.x + rng.standard_normal((8, model.n_states))
    return all(np.allclose(results(x, 0 * turn), results(x, _MANY_TURNS * turn), 1e-7, 1e-7) for x in states)


def times(matrix: Array, vector: ca.SX) -> ca.SX:
    """Multiply symbols by a matrix, which may be empty, with no operation for its zeros."""
    return ca.densify(ca.sparsify(ca.DM(matrix).reshape(matrix.shape)) @ vector)

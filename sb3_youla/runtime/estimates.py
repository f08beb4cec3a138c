"""An observer's estimate from one measurement, for a start while the plant runs."""

from dataclasses import dataclass
from typing import Self

import casadi as ca
import numpy as np

from sb3_youla.runtime.anchor import Anchor
from youla_envs.checks import Array
from youla_envs.modelling.gains import jacobians
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import evaluate_once


@dataclass(frozen=True, eq=False)
class RestingEstimate:
    """The estimate at which an observer would rest under a constant input u and a constant measurement y.

    It is x + by_input·(u − u₀) + by_measurement·(y − y₀), which is exact for a linear observer.

    :ivar by_innovation: Moves an estimate so that it explains an innovation.
    """

    x: Array
    u: Array
    y: Array
    by_input: Array
    by_measurement: Array
    by_innovation: Array

    @classmethod
    def of(cls, model: Model, observer: ca.Function, anchor: Anchor) -> Self:
        applied = model.with_reference(anchor.u, anchor.r)
        A, B, L = (np.nan_to_num(part, posinf=0, neginf=0) for part in jacobians(observer, anchor.x, applied, anchor.y))
        C = np.nan_to_num(jacobians(model.measure, anchor.x, model.nominal, by=[0])[0], posinf=0, neginf=0)
        drift = evaluate_once(observer, anchor.x, applied, anchor.y)[0][0] - anchor.x
        settled = np.linalg.pinv(np.eye(len(A)) - A, rcond=1e-12)
        by_measurement = settled @ L
        by_innovation = by_measurement @ np.linalg.pinv(C @ by_measurement)
        x = anchor.x + settled @ np.nan_to_num(drift, posinf=0, neginf=0)
        return cls(x, applied, anchor.y, settled @ B, by_measurement, by_innovation)

    def __call__(self, u: ca.SX, y: ca.SX) -> ca.SX:
        return self.x + times(self.by_input, u - self.u) + times(self.by_measurement, y - self.y)


def times(matrix: Array, vector: ca.SX) -> ca.SX:
    """Multiply symbols by a matrix, which may be empty, with no operation for its zeros."""
    return ca.densify(ca.sparsify(ca.DM(matrix).reshape(matrix.shape)) @ vector)

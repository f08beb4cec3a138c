"""Moves the state of any base law so that it puts out a given input. This is what makes a switch bumpless.

A law is a graph, so its integrators are found from its linearisation: they are the modes at 1. Only they are free to
hold an input. Every other state has one value at which it rests.
"""

from dataclasses import dataclass
from enum import IntEnum

import casadi as ca
import numpy as np
import scipy

from sb3_youla.runtime.anchor import Anchor
from sb3_youla.runtime.estimates import times
from youla_envs.checks import Array
from youla_envs.loop.circuit import Circuit
from youla_envs.modelling.gains import jacobians
from youla_envs.tracing.graph import function

#: A mode within the first of 1 is slow. A singular value below the second is zero.
_SLOW = 1e-6
_ZERO = 1e-9
_NEWTON_STEPS = 6
#: It keeps a step finite where a limit inside the law has cut a state off.
_DAMPING = 1e-6


class Depth(IntEnum):
    """How much of the law's state is set."""

    #: The integrators that hold the input.
    OUTPUT = 0
    #: Also the integrators that feed those, as in a cascade. They get the drift that is asked for.
    INTEGRATORS = 1
    #: Also the filters.
    ALL = 2


@dataclass(frozen=True, eq=False)
class Alignment:
    """A step of Newton's method towards the law's state that puts out `target`, and changes by `drift` in a step.

    With a `drift` of 0 it rests, as far as it can.

    :ivar n_steps: How many it takes. 0 for a law without a state.
    :ivar slopes: The law's A and B at the anchor, by z and by y, while no limit is active.
    """

    step: ca.Function  # (z, x̂, y, `Model.known`, target, drift, depth) -> z
    n_steps: int
    slopes: tuple[Array, Array]

    @property
    def integrating(self) -> Array:
        """The matrix that takes a change of z to the part of it that the integrators hold."""
        A, _ = self.slopes
        if not len(A):
            return A
        left = left_modes(A, slow=True)
        right = left_modes(A.T, slow=True).T
        return right @ np.linalg.solve(left @ right, left)


def alignment_of(circuit: Circuit, anchor: Anchor) -> Alignment:
    law = circuit.task.model.law
    gains = list(circuit.gain_values.values())
    z, x_hat, y, r, _ = law.output.sx_in()
    target = ca.SX.sym("target", len(anchor.u))
    drift = ca.SX.sym("drift", law.n_states)
    depth = ca.SX.sym("depth")
    arguments = [z, x_hat, y, r, target, drift, depth]
    if not law.n_states:
        return Alignment(function("align", arguments, [z]), 0, (np.zeros((0, 0)), np.zeros((0, len(anchor.y)))))

    v = law.output(z, x_hat, y, r, gains)
    z_next = law.update(z, x_hat, y, r, v, gains)
    both = function("law", [z, x_hat, y, r], [ca.vertcat(z_next, v / anchor.u_size)])
    slopes = jacobians(both, anchor.z, anchor.x, anchor.y, anchor.known, by=[0, 2])
    by_z, by_y = (np.nan_to_num(part, posinf=0, neginf=0) for part in slopes)
    A, C = np.vsplit(by_z, [law.n_states])
    fast, slow, held, directions = _equations(A, C)
    rest = z_next - z - drift
    errors = ca.vertcat(times(fast, rest), times(slow, rest), times(held, (v - target) / anchor.u_size))
    counts = ca.vertcat(
        ca.repmat(depth >= Depth.ALL, len(fast), 1),
        ca.repmat(depth >= Depth.INTEGRATORS, len(slow), 1),
        ca.SX.ones(len(held)),
    )
    slope = ca.jtimes(errors, z, ca.SX(ca.DM(directions))) if directions.size else ca.SX(0, 0)
    is_linear = not ca.symvar(slope)
    wanted = counts * errors
    if not is_linear:
        wanted = ca.solve(slope.T @ slope + _DAMPING * ca.SX.eye(len(directions.T)), slope.T @ wanted)
    moved = z - times(directions, wanted)
    # At a kink, a step can lead further off. The errors that do not count should stay as they were.
    left = ca.substitute(errors, z, moved) - (1 - counts) * errors
    is_better = ca.sumsqr(left) <= ca.sumsqr(counts * errors)
    step = function("align", arguments, [ca.if_else(is_better, moved, z)])
    return Alignment(step, 1 if is_linear else _NEWTON_STEPS, (A, by_y[: law.n_states]))


def _equations(A: Array, C: Array) -> tuple[Array, Array, Array, Array]:
    """Choose independent equations for a law z⁺ = A·z + ..., v = C·z + ...

    :return: The combinations of z⁺ − z that say that its fast and its slow modes rest; those of v that its integrators
        can hold; and for each of these equations a direction of z that changes it alone, by 1.
    """
    balanced, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    D = balanced - np.eye(len(A))
    fast = left_modes(balanced, slow=False)
    slow = left_modes(balanced, slow=True)
    slow = _range(slow @ D).T @ slow
    _, sizes, rows = np.linalg.svd(D)
    integrators = rows[sizes < _ZERO].T
    outputs = C * scale
    held = _range(outputs @ integrators / max(np.abs(outputs).max(), 1e-300)).T
    slopes = np.vstack([fast @ D, slow @ D, held @ outputs])
    norms = np.linalg.norm(slopes, axis=1)
    directions = np.linalg.pinv(slopes / norms[:, None]) / norms
    return fast / scale, slow / scale, held, scale[:, None] * directions


def left_modes(A: Array, slow: bool) -> Array:
    """Return rows that span the left invariant subspace of the slow modes, or of the others."""
    _, basis, count = scipy.linalg.schur(A.T, sort=lambda real, imag: (abs(complex(real, imag) - 1) < _SLOW) == slow)
    return basis[:, :count].T


def _range(matrix: Array) -> Array:
    """Return orthonormal columns that span those of `matrix`."""
    columns, sizes, _ = np.linalg.svd(matrix, full_matrices=False)
    return columns[:, sizes > _ZERO]

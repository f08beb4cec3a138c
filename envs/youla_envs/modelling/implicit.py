"""One step of a stiff ẋ = f(x), as a graph with no iteration in it.

It is the Rosenbrock method RODAS3 (Sandu and others, Atmospheric Environment 31, 1997): of third order, and L-stable,
so a fast mode dies out in one step however fast it is. Each stage solves a linear system with the same matrix. Since
that is plain arithmetic, the engine, its adjoint and the C take it like any other graph.
"""

import math
from collections.abc import Callable

import casadi as ca

from youla_envs.tracing.arithmetic import only_if
from youla_envs.tracing.graph import stack

_GAMMA = 0.5
#: A sparse matrix: for each row, its entries by their column.
Rows = list[dict[int, ca.SX]]


def rosenbrock(f: Callable[[ca.SX], ca.SX], x: ca.SX, dt: ca.SX | float) -> ca.SX:
    """Step from `x`, which must be plain symbols."""
    f_here = f(x)
    factors = _factored(_stage_matrix(ca.jacobian(f_here, x), 1 / (_GAMMA * dt)))
    k1 = _solved(factors, f_here)
    k2 = _solved(factors, f_here + 4 / dt * k1)
    third = x + 2 * k1
    k3 = _solved(factors, f(third) + (k1 - k2) / dt)
    fourth = third + k3
    k4 = _solved(factors, f(fourth) + (k1 - k2 - 8 / 3 * k3) / dt)
    return fourth + k4


def linearly_implicit_euler(f: Callable[[ca.SX], ca.SX], x: ca.SX, dt: ca.SX | float) -> ca.SX:
    """Step to first order only. For a very fast mode this is a step of Newton's method towards its new balance."""
    f_here = f(x)
    return x + _solved(_factored(_stage_matrix(ca.jacobian(f_here, x), 1 / dt)), f_here)


def _stage_matrix(J: ca.SX, shift: ca.SX | float) -> Rows:
    """Return shift·I − J. A slope that is not finite, as that of √x at 0, counts as flat."""
    rows: Rows = [{i: ca.SX(shift)} for i in range(J.size1())]
    for i, j, slope in zip(*J.sparsity().get_triplet(), J.nonzeros(), strict=True):
        rows[i][j] = rows[i].get(j, 0) - only_if(ca.fabs(slope) < math.inf, slope)
    return rows


def _factored(rows: Rows) -> Rows:
    """Factor a matrix in place as L·U, with the inverse of each pivot on the diagonal.

    A graph cannot swap rows. The shift on the diagonal makes that needless, unless a growing mode is as fast as it.
    """
    for k, pivot_row in enumerate(rows):
        pivot_row[k] = 1 / pivot_row[k]
        for row in rows[k + 1 :]:
            if k not in row:
                continue
            row[k] = row[k] * pivot_row[k]
            for j, entry in pivot_row.items():
                if j > k:
                    row[j] = row.get(j, 0) - row[k] * entry
    return rows


def _solved(factors: Rows, right: ca.SX) -> ca.SX:
    values = ca.vertsplit(ca.densify(right))
    for i, row in enumerate(factors):
        values[i] = values[i] - sum(entry * values[j] for j, entry in row.items() if j < i)
    for i, row in reversed(list(enumerate(factors))):
        values[i] = row[i] * (values[i] - sum(entry * values[j] for j, entry in row.items() if j > i))
    return stack(*values)

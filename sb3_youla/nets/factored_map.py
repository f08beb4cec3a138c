"""The factored weights of one REN, and their adjoint, as CasADi graphs.

This is `REN.pack_for_training`, and the tests hold the two together. With its autograd, torch would take most of
an APG update, nearly all of it in the overhead of small operations.
"""

import math
from functools import lru_cache

import casadi as ca

from sb3_youla.engine.factoring import Constants, Shape
from sb3_youla.nets.explicit import margin_of


@lru_cache(maxsize=16)
def factored_map(S: Shape, constants: Constants) -> tuple[ca.Function, ca.Function]:
    """Build the graphs θ -> weights, and (θ, the weights' adjoint) -> θ's.

    The arguments are those of `factored_weights`.
    """
    theta = ca.MX.sym("theta", S.n_parameters)
    weights = ca.densify(_weights(S, theta, constants))
    seed = ca.MX.sym("seed", weights.numel())
    adjoint = ca.densify(ca.jtimes(weights, theta, seed, True))
    return ca.Function("weights", [theta], [weights]), ca.Function("adjoint", [theta, seed], [adjoint])


def _weights(S: Shape, theta: ca.MX, constants: Constants) -> ca.MX:
    m = S.m
    p = S.p
    n = S.n
    q = S.q
    columns = 2 * S.n + S.q
    gamma, rate, epsilon, balance, input_scale, output_scale = constants
    into = ca.diag(ca.DM(input_scale))
    out_of = ca.diag(ca.DM(output_scale))
    of_d22 = (p if S.feedthrough else 0, m)
    shapes = [(1, 1), (S.rank, columns), (n, n), (n, m), (q, m), (p, n), (p, q), of_d22, (n, 1), (q, 1), (p, 1)]
    rho, X, Y, B2, D12, C2, D21, D22, bx, bv, by = _matrices(theta, shapes)
    B2 = B2 @ into
    D12 = D12 @ into
    C2 = out_of @ C2
    D21 = out_of @ D21
    by = out_of @ by
    D22 = D22 @ into if S.feedthrough else ca.DM.zeros(p, m)

    norm = ca.sumsqr(X)
    s = ca.exp(ca.fmin(ca.fmax(rho, -30), 30)) / (norm + (norm <= 1e-30))
    V = ca.sqrt(s) * X
    if S.n_rows > S.rank:
        bounding = ca.blockcat([[ca.DM.zeros(m, n), -D12.T, B2.T], [C2, D21, ca.DM.zeros(p, n)]])
        bounding = ca.diag(ca.DM([balance] * m + [1 / balance] * p)) @ bounding
        inputs, outputs = ca.vertsplit(bounding, [0, m, m + p])
        if S.feedthrough:
            W = D22 / gamma
            L, shrunk = _into_unit_ball(m, p)(W)
            D22 = gamma * shrunk
            inputs = L @ inputs - W.T @ outputs
        V = ca.vertcat(V, ca.vertcat(inputs, outputs) / math.sqrt(gamma))
    margin = margin_of(epsilon, s, ca.sumsqr(V), columns)
    V1, V2, V3 = ca.horzsplit(V, [0, n, n + q, columns])
    E = (V1.T @ V1 + V3.T @ V3 / rate**2 + (Y - Y.T) + margin * (1 + rate**-2) * ca.DM.eye(n)) / 2
    inverse = ca.diag(2 / (ca.sum1(V2 * V2) + margin))  # of Λ

    reads = -V2 @ inverse
    on_previous = ca.sum1(reads * ca.horzcat(V2[:, 0], V2[:, :-1]))
    neurons = ca.vertcat(bv.T, D12.T @ inverse, reads, V2, D21, on_previous)
    carried = ca.vertcat(V1, C2) @ ca.horzcat(bx, ca.solve(E, ca.horzcat(B2, V3.T), "qr", {"eps": 0.0}))
    direct = ca.horzcat(by, D22, ca.DM.zeros(p, S.n_rows))
    return ca.vertcat(ca.vec(neurons), ca.vec(ca.vertcat(direct, carried)))


def _into_unit_ball(m: int, p: int) -> ca.Function:
    """Build W -> (L, W·L⁻ᵀ), where L·Lᵀ = I + WᵀW. CasADi factorises scalar symbols only."""
    W = ca.SX.sym("W", p, m)
    L = ca.chol(ca.SX.eye(m) + W.T @ W).T
    return ca.Function("into_unit_ball", [W], [L, ca.solve(L, W.T).T])


def _matrices(vector: ca.MX, shapes: list[tuple[int, int]]) -> list[ca.MX]:
    """Split a vector into matrices, each of which is stored row by row, as in torch."""
    ends = [sum(rows * columns for rows, columns in shapes[:k]) for k in range(len(shapes) + 1)]
    return [ca.reshape(part, shape[::-1]).T for part, shape in zip(ca.vertsplit(vector, ends), shapes, strict=True)]

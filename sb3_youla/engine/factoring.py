"""The factored weights of a population of RENs, with one candidate in each lane.

This is `REN.pack_for_training` without gradients, and the tests hold the two together. In torch the
map takes a third of an ARS update, most of it in the overhead of small operations.
"""

from typing import NamedTuple

import numba
import numpy as np

from sb3_youla.engine.arrays import block_count, lane_count
from sb3_youla.engine.calls import Floats, Integers, Signals, Singles, Value
from sb3_youla.engine.compiler import get_kernel
from sb3_youla.engine.simd import add_multiple, choose, clear, copy, device, exp, full, move, scalars, sqrt, take
from sb3_youla.engine.threads import Jobs, run_jobs
from youla_envs.checks import Array

_WIDTH = lane_count(np.float64)


class Shape(NamedTuple):
    """The sizes of a REN with m inputs, p outputs, n states and q neurons."""

    m: int
    p: int
    n: int
    q: int
    rank: int  # of X
    n_rows: int  # of V: more than `rank` under a gain bound
    feedthrough: int  # 1 if D22 is among the parameters
    n_parameters: int


class Constants(NamedTuple):
    """The settings of a REN that its weights depend on. `gamma` is infinite without a bound."""

    gamma: float
    rate: float
    epsilon: float
    balance: float
    input_scale: tuple[float, ...]
    output_scale: tuple[float, ...]


@numba.njit(error_model="numpy")  # not inlined, since its many uses would each be compiled
def _scale(target: Signals, count: int, stride: int, factor: Value | float) -> None:
    for i in range(count):
        target[i * stride] = target[i * stride] * factor


@device
def _build_v(
    S: Shape,
    rho: Value,
    X: Signals,
    B2: Signals,
    D12: Signals,
    C2: Signals,
    D21: Signals,
    V: Signals,
    bound: tuple[float, float],
) -> Value:
    """Fill V, and return s. `bound` is γ and its balance."""
    gamma, balance = bound
    n = S.n
    q = S.q
    columns = 2 * S.n + S.q
    norm = full(V, 0.0)
    for i in range(S.rank * columns):
        norm += X[i] * X[i]
    s = exp(choose(rho < -30.0, -30.0, choose(rho < 30.0, rho, 30.0))) / choose(norm < 1e-30, 1.0, norm)
    clear(V, S.n_rows * columns)
    add_multiple(V, X, S.rank * columns, sqrt(s))
    for k in range(S.n_rows - S.rank):
        row = V + (S.rank + k) * columns
        if k < S.m:
            for i in range(q):
                row[n + i] = 0.0 - D12[i * S.m + k]
            for i in range(n):
                row[n + q + i] = B2[i * S.m + k]
        else:
            copy(row, C2 + (k - S.m) * n, n)
            copy(row + n, D21 + (k - S.m) * q, q)
        _scale(row, columns, 1, gamma**-0.5 * (balance if k < S.m else 1.0 / balance))
    return s


@device
def _bound_feedthrough(S: Shape, D22: Signals, V: Signals, gamma: float, L: Signals) -> None:
    """Map D22 into the ball of radius γ, and adapt V's input rows to it; see `REN._lipschitz_rows`."""
    m = S.m
    p = S.p
    columns = 2 * S.n + S.q
    W = D22
    _scale(W, p * m, 1, 1.0 / gamma)
    for i in range(m):  # Cholesky's L·Lᵀ = I + WᵀW
        for j in range(i + 1):
            rest = full(V, 1.0 if i == j else 0.0)
            for k in range(p):
                rest += W[k * m + i] * W[k * m + j]
            for k in range(j):
                rest = rest - L[i * m + k] * L[j * m + k]
            L[i * m + j] = sqrt(rest) if i == j else rest / L[j * m + j]
    inputs = V + S.rank * columns
    outputs = inputs + m * columns
    for i in range(m - 1, -1, -1):  # from the last, since each row needs the earlier ones as they were
        row = inputs + i * columns
        _scale(row, columns, 1, L[i * m + i])
        for j in range(i):
            add_multiple(row, inputs + j * columns, columns, L[i * m + j])
        for k in range(p):
            add_multiple(row, outputs + k * columns, columns, 0.0 - W[k * m + i])
    for k in range(p):
        for i in range(m):
            rest = gamma * W[k * m + i]
            for j in range(i):
                rest = rest - D22[k * m + j] * L[i * m + j]
            D22[k * m + i] = rest / L[i * m + i]


@device
def _solve(S: Shape, V: Signals, Y: Signals, B2: Signals, margin: Value, rate: float, system: Signals) -> None:
    """Turn `system` = [E | B2 | V3ᵀ] into [… | E⁻¹·B2 | E⁻¹·V3ᵀ]. E + Eᵀ ≻ 0, so no pivot is zero."""
    n = S.n
    columns = 2 * S.n + S.q
    width = S.n + S.m + S.n_rows
    V3 = V + n + S.q
    slow = 1.0 / (rate * rate)
    for i in range(n):
        row = system + i * width
        for j in range(i + 1):
            first = full(V, 0.0)
            third = full(V, 0.0)
            for k in range(S.n_rows):
                first += V[k * columns + i] * V[k * columns + j]
                third += V3[k * columns + i] * V3[k * columns + j]
            symmetric = first + slow * third
            skew = Y[i * n + j] - Y[j * n + i]
            row[j] = 0.5 * (symmetric + skew)
            system[j * width + i] = 0.5 * (symmetric - skew)
        row[i] += margin * (0.5 + 0.5 * slow)
        copy(row + n, B2 + i * S.m, S.m)
        for k in range(S.n_rows):
            row[n + S.m + k] = V3[k * columns + i]
    for k in range(n):
        pivot = system + k * width + k
        _scale(pivot + 1, width - k - 1, 1, 1.0 / pivot[0])
        for i in range(n):
            if i != k:
                add_multiple(system + i * width + k + 1, pivot + 1, width - k - 1, 0.0 - system[i * width + k])


def _kernel(
    initial: Singles, offsets: Singles, sizes: Integers, numbers: Floats, weights: Singles,
    n_candidates: int, n_weights: int, scratch: Signals, queue: Integers,
) -> None:  # fmt: skip
    S = Shape(sizes[0], sizes[1], sizes[2], sizes[3], sizes[4], sizes[5], sizes[6], sizes[7])
    m = S.m
    p = S.p
    n = S.n
    q = S.q
    R = S.n_rows
    columns = 2 * S.n + S.q
    gamma = numbers[0]
    rate = numbers[1]
    epsilon = numbers[2]
    balance = numbers[3]
    into = numbers + 4
    out_of = into + m
    X = scratch + 1  # after ρ, the parameters in the order of `REN.shapes`
    Y = X + S.rank * columns
    B2 = Y + n * n
    D12 = B2 + n * m
    C2 = D12 + q * m
    D21 = C2 + p * n
    D22 = D21 + p * q
    bx = D22 + S.feedthrough * p * m
    bv = bx + n
    by = bv + q
    V = scratch + S.n_parameters
    packed = V + R * columns
    system = packed + n_weights
    L = system + n * (n + m + R)
    for _ in range(queue[1]):
        block = take(queue)
        if block < 0:
            break
        for k in range(S.n_parameters):
            for lane in range(_WIDTH):
                candidate = min(block * _WIDTH + lane, n_candidates - 1)
                scalars(scratch + k)[lane] = initial[k] + offsets[candidate * S.n_parameters + k]
        for j in range(m):
            _scale(B2 + j, n + q, m, into[j])  # and D12, which follows it
            _scale(D22 + j, S.feedthrough * p, m, into[j])
        for k in range(p):
            _scale(C2 + k * n, n, 1, out_of[k])
            _scale(D21 + k * q, q, 1, out_of[k])
            by[k] = by[k] * out_of[k]
        s = _build_v(S, scratch[0], X, B2, D12, C2, D21, V, (gamma, balance))
        if S.feedthrough and S.rank < R:
            _bound_feedthrough(S, D22, V, gamma, L)
        total = full(V, 0.0)
        for i in range(R * columns):
            total += V[i] * V[i]
        margin = epsilon * (s + total * (0.01 / max(columns, 1)))
        _solve(S, V, Y, B2, margin, rate, system)

        # The weights, in the order that `factored_cell` gives: a row for each neuron, and then the columns.
        stride = 2 + m + 2 * R + p
        for i in range(q):
            row = packed + i * stride
            V2 = V + n + i
            square = margin
            overlap = full(V, 0.0)
            for k in range(R):
                square += V2[k * columns] * V2[k * columns]
                overlap += V2[k * columns] * V2[k * columns - min(i, 1)]
            inverse = 2.0 / square
            row[0] = bv[i]
            row[stride - 1] = 0.0 - overlap * inverse
            for j in range(m):
                row[1 + j] = D12[i * m + j] * inverse
            for k in range(R):
                row[1 + m + k] = 0.0 - V2[k * columns] * inverse
                row[1 + m + R + k] = V2[k * columns]
            for k in range(p):
                row[1 + m + 2 * R + k] = D21[k * q + i]
        for j in range(1 + m + R):
            column = packed + q * stride + j * (2 * p + R)
            clear(column, 2 * p + R)
            for k in range(p if j <= S.feedthrough * m else 0):
                column[k] = by[k] if j == 0 else D22[k * m + j - 1]
            for i in range(n):
                entry = bx[i] if j == 0 else system[i * (n + m + R) + n + j - 1]
                for k in range(R):
                    column[p + k] += V[k * columns + i] * entry
                for k in range(p):
                    column[p + R + k] += C2[k * n + i] * entry

        for lane in range(min(_WIDTH, n_candidates - block * _WIDTH)):
            move(weights + (block * _WIDTH + lane) * n_weights, 1, scalars(packed) + lane, _WIDTH, n_weights)


def factored_weights(S: Shape, initial: Array, offsets: Array, constants: Constants) -> Array:
    """Map float32 parameters, `initial` + `offsets` (candidates, parameters), to (candidates, weights) in float32."""
    gamma, rate, epsilon, balance, input_scale, output_scale = constants
    numbers = np.array([gamma, rate, epsilon, balance, *input_scale, *output_scale])
    R = S.n_rows
    offsets = np.ascontiguousarray(offsets, np.float32)
    weights = np.empty((len(offsets), S.q * (2 + S.m + 2 * R + S.p) + (1 + S.m + R) * (2 * S.p + R)), np.float32)
    n_scratch = S.n_parameters + R * (2 * S.n + S.q) + weights.shape[1] + S.n * (S.n + S.m + R) + S.m**2
    kernel = get_kernel("factoring", np.float64, "ssifsnnLi", lambda: _kernel)
    arguments = initial, offsets, np.array(S, np.int64), numbers, weights, *weights.shape
    run_jobs(Jobs(kernel, arguments, np.float64, n_scratch, block_count(len(offsets), np.float64)), at_least=2)
    return weights

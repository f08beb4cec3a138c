"""Linearisation, and the LQR and Kalman gains of discrete-time systems."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
import scipy
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_vector
from youla_envs.tracing.derivatives import pull_back
from youla_envs.tracing.graph import Batched, function, stack
from youla_envs.tracing.tracer import trace


def jacobians(traced: ca.Function, *point: ArrayLike, by: Sequence[int] | None = None) -> list[Array]:
    """Differentiate the first result at `point`, by each argument or by those that are numbered in `by`."""
    symbols = traced.sx_in()
    by = tuple(range(traced.n_in()) if by is None else by)
    values = [np.asarray(value, float) for value in point]
    n_columns = sum(map(traced.nnz_in, by))
    # Column by column: for a dense plant, a graph of the whole matrix would take gigabytes.
    found = Batched(_column_of(traced, by), n_columns)(*values, np.eye(n_columns))[0].T
    if np.isfinite(found).all():
        return np.hsplit(found, np.cumsum([symbols[i].numel() for i in by])[:-1])
    seed = ca.SX.sym("seed", traced.nnz_out(0))
    unseeded = [0] * (traced.n_out() - 1)
    rows = function("rows", [*symbols, seed], pull_back(traced, symbols, [seed, *unseeded]))
    by_each = Batched(rows, seed.numel())(*values, np.eye(seed.numel()))
    return [by_each[i] for i in by]


@lru_cache(maxsize=16)
def _column_of(traced: ca.Function, by: tuple[int, ...]) -> ca.Function:
    symbols = traced.sx_in()
    chosen = stack(*(symbols[i] for i in by))
    direction = ca.SX.sym("direction", chosen.numel())
    return function("column", [*symbols, direction], [ca.jtimes(traced.call(symbols)[0], chosen, direction)])


def linearize(f: Callable[..., Any], x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
    """Differentiate f(x, u) at one point.

    ```python
    A, B = ye.linearize(lambda x, u: [x[1], u[0] - np.sin(x[0])], x=[0.0, 0.0], u=[0.0])
    ```

    :param f: A function of the state `x` and the input `u`, written as a task's are.
    :return: The matrices ∂f/∂x and ∂f/∂u.
    """
    A, B = jacobians(trace("dynamics", f, {"x": np.size(x), "u": np.size(u)}, np.size(x)), x, u)
    return A, B


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))


def as_weight(name: str, value: ArrayLike, size: int) -> Array:
    """Check a positive semidefinite matrix, given whole, by its diagonal or as a multiple of I."""
    W = as_array(name, value, (size, size)) if np.ndim(value) == 2 else np.diag(as_vector(name, value, size))
    if not np.allclose(W, W.T) or np.linalg.eigvalsh(W).min() < -1e-12 * np.abs(W).max():
        raise ValueError(f"{name} must be symmetric and positive semidefinite.")
    return W


def _hidden_mode(A: Array, B: Array) -> complex | None:
    """Find an unstable eigenvalue of A that B cannot move, by the Hautus test."""
    for mode in np.linalg.eigvals(A):
        if abs(mode) < 1 - 1e-9:
            continue
        rows, columns = _units_of(np.hstack([np.abs(A) + np.eye(len(A)), np.abs(B)]))
        if np.linalg.matrix_rank(np.hstack([A - mode * np.eye(len(A)), B]) / rows / columns) < len(A):
            return mode
    return None


def _units_of(sizes: Array) -> tuple[Array, Array]:
    """Find a unit for each row and each column, in which the largest of its `sizes` is about 1."""
    rows = np.ones((len(sizes), 1))
    columns = np.ones(sizes.shape[1])
    for _ in range(8):
        scaled = sizes / rows / columns
        rows *= np.sqrt(scaled.max(axis=1, keepdims=True))
        columns *= np.sqrt(np.where(scaled.any(axis=0), scaled.max(axis=0), 1.0))
    return rows, columns


def _root_of_diagonal(weight: Array) -> Array:
    """Return the roots of a weight's diagonal, as powers of two so that nothing is rounded. Zeros get the largest."""
    diagonal = weight.diagonal()
    filled = np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0) or 1.0)
    return 2.0 ** np.round(np.log2(filled) / 2)


def _riccati_gain(A: Array, B: Array, Q: Array, R: Array, weights: str) -> Array:
    """Solve in the units in which each state and each input has a weight of about 1."""
    x = _root_of_diagonal(Q)
    u = _root_of_diagonal(R)
    K = _scaled_riccati_gain(A * x[:, None] / x, B * x[:, None] / u, Q / np.outer(x, x), R / np.outer(u, u), weights)
    return K * x / u[:, None]


def _scaled_riccati_gain(A: Array, B: Array, Q: Array, R: Array, weights: str) -> Array:
    advice = f"The Riccati equation has no stabilising solution. Make {weights} positive definite."
    try:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R)
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(advice) from error
    if spectral_radius(A - B @ K) >= 1:
        raise ValueError(advice)
    return K


def lqr_gain(A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike) -> Array:
    """Compute the gain K with which u = −K·x minimises Σ xᵀQx + uᵀRu, for x⁺ = A·x + B·u.

    ```python
    K = ye.lqr_gain([[1.0, 0.1], [0.0, 1.0]], [[0.0], [0.1]], Q=[1.0, 0.1], R=0.01)
    ```

    :param A: The plant's matrix in discrete time; `B` likewise.
    :param Q: A matrix, its diagonal or one number; `R` likewise.
    :return: K, of shape (inputs, states).
    """
    B = as_array("B", B, (None, None))
    A = as_array("A", A, (len(B), len(B)))
    mode = _hidden_mode(A, B)
    if mode is not None:
        raise ValueError(f"The plant is not stabilisable: no input moves its mode at {mode:.4g}. Add an input.")
    return _riccati_gain(A, B, as_weight("Q", Q, len(A)), as_weight("R", R, B.shape[1]), "Q and R")


def is_detectable(A: Array, C: Array) -> bool:
    return _hidden_mode(A.T, C.T) is None


def check_detectable(A: Array, C: Array, source: str) -> None:
    mode = _hidden_mode(A.T, C.T)
    if mode is not None:
        raise ValueError(
            f"The plant is not detectable: its mode at {mode:.4g} does not show in {source}. "
            "Add a measurement that depends on this mode, or remove the mode from the model. For a process that "
            "never comes to rest, and ends with its episode, pass batch=True to the Task."
        )


def kalman_gain(A: Array, C: Array, process: ArrayLike, measurement: ArrayLike) -> Array:
    """Compute L of the steady-state predictor x̂⁺ = A·x̂ + B·u + L·(y − C·x̂), from two covariances."""
    W = as_weight("process_covariance", process, len(A))
    V = as_weight("measurement_covariance", measurement, len(C))
    return _riccati_gain(A.T, C.T, W, V, "Kalman's process_covariance and measurement_covariance").T

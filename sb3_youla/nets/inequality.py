"""The matrix inequality that proves a REN contracting and Lipschitz (Revay, Wang and Manchester, 2023).

With G = [A B1 B2], K = [C2 D21 D22] and W = 2Λ − Λ·D11 − D11ᵀ·Λ, the gain is at most γ if

    [ α²·P    −C1ᵀ·Λ    0      ]
    [ −Λ·C1    W       −Λ·D12  ]  −  Gᵀ·P·G  −  Kᵀ·K/γ   ≻  0
    [ 0       −D12ᵀ·Λ   γ·I    ]

for some P ≻ 0 and diagonal Λ ≻ 0. The first two block rows and columns, without K, give contraction at rate α.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy
import torch

from sb3_youla.nets.explicit import EquilibriumNetwork
from sb3_youla.nets.filtered import FilteredREN
from sb3_youla.nets.network import Matrices
from sb3_youla.nets.ren import REN
from youla_envs.checks import Array, import_extra
from youla_envs.modelling.gains import spectral_radius


@dataclass(frozen=True, eq=False)
class Inequality:
    """A REN in the coordinates in which one candidate (P, Λ) is (I, I). The columns are (x, w, u).

    `uncertainty` bounds the relative float64 error of getting there.
    """

    G: Array  # [A B1 B2]
    N: Array  # [C1 D11 D12]
    K: Array  # [C2 D21 D22]
    uncertainty: float = np.finfo(float).eps

    @classmethod
    @torch.no_grad()
    def of(cls, net: EquilibriumNetwork) -> Self:
        """State it for the numbers that run, with the candidate of the REN's construction if it has one."""
        plain = cls._of_matrices(net.matrices())
        if not isinstance(net, REN) or isinstance(net, FilteredREN):
            return plain
        return plain._with_metric_of(net)

    @classmethod
    @torch.no_grad()
    def inside(cls, net: FilteredREN) -> Self:
        """State it for the REN inside the filter."""
        return cls._of_matrices(net.inner_matrices())._with_metric_of(net)

    @classmethod
    def _of_matrices(cls, matrices: Matrices) -> Self:
        M = {name: value.double().numpy(force=True) for name, value in matrices.items()}
        rows = ("A", "B1", "B2"), ("C1", "D11", "D12"), ("C2", "D21", "D22")
        G, N, K = (np.hstack([M[name] for name in row]) for row in rows)
        return cls(G, N, K)

    def _with_metric_of(self, net: REN) -> Self:
        return self.with_metric(*(part.numpy(force=True) for part in net.metric())) or self

    def with_metric(self, P: Array, Lambda: Array) -> Self | None:
        """Return the same REN under another candidate, or None if that is not positive definite."""
        if not (np.isfinite(P).all() and (Lambda > 0).all()):
            return None
        try:
            T = np.linalg.cholesky((P + P.T) / 2).T
        except np.linalg.LinAlgError:
            return None
        root = np.sqrt(Lambda)
        n_inputs = self.G.shape[1] - len(P) - len(Lambda)
        back = scipy.linalg.block_diag(np.linalg.inv(T), np.diag(1 / root), np.eye(n_inputs))
        error = self.uncertainty * (np.linalg.cond(T) if len(T) else 1.0)
        return replace(self, G=T @ self.G @ back, N=root[:, None] * self.N @ back, K=self.K @ back, uncertainty=error)

    def left_side(self, P: Any, Lambda: Any, rate: float) -> Any:
        """Return the inequality without its terms in γ, for arrays or cvxpy expressions."""
        x, w, _ = np.split(np.eye(self.G.shape[1]), np.cumsum([len(self.G), len(self.N)]))
        total: Any = np.zeros((self.G.shape[1],) * 2)
        if len(x):
            total = total + rate**2 * (x.T @ P @ x) - self.G.T @ P @ self.G
        if len(w):
            sector = w.T @ Lambda @ (w - self.N)
            total = total + sector + sector.T
        return total

    def _matrix(self, rate: float, gamma: float) -> Array:
        size = len(self.G) + len(self.N)
        matrix = self.left_side(np.eye(len(self.G)), np.eye(len(self.N)), rate)
        if gamma == np.inf:
            return matrix[:size, :size]
        is_input = np.arange(len(matrix)) >= size
        scale = np.where(is_input, gamma**-0.5, 1.0)
        return scale[:, None] * (matrix + np.diag(gamma * is_input) - self.K.T @ self.K / gamma) * scale

    def margin(self, rate: float, gamma: float) -> float:
        """Return the smallest eigenvalue, less its possible error.

        Positive means proved. γ = ∞ asks only for contraction.
        """
        matrix = self._matrix(rate, gamma)
        if not np.isfinite(matrix).all():
            return -np.inf
        return float(np.linalg.eigvalsh(matrix).min(initial=1.0) - 8 * self.uncertainty * (1 + np.linalg.norm(matrix)))

    def smallest_rate(self) -> float:
        """Return the smallest rate that this candidate proves, if it proves contraction."""
        n = len(self.G)
        matrix = self._matrix(0.0, np.inf)
        schur = matrix[:n, n:] @ np.linalg.solve(matrix[n:, n:], matrix[n:, :n]) - matrix[:n, :n]
        return float(np.sqrt(np.linalg.eigvalsh(schur).max(initial=0.0)))

    def smallest_gamma(self) -> float:
        """Return the smallest gain that this candidate proves."""
        low = 1e-12
        high = 1e18
        if self.margin(1.0, high) <= 0:
            return np.inf
        while high > low * (1 + 1e-7):
            middle = float(np.sqrt(low * high))
            low, high = (low, middle) if self.margin(1.0, middle) > 0 else (middle, high)
        return high

    def optimised(self, rate: float = 1.0, *, contraction_only: bool = False) -> Self | None:
        """Find the candidate with the smallest γ, from a semidefinite program, or None if none was found.

        The solver is not trusted: ask the result for its `margin`.
        """
        n = len(self.G)
        q = len(self.N)
        finite = all(np.isfinite(matrix).all() for matrix in (self.G, self.N, self.K))
        if not finite or spectral_radius(self.G[:, :n]) >= rate:
            return None
        if n + q == 0:
            return self
        start = self._conditioned()
        # Close to the optimum the solver can break down. It then gets a second try, with more slack.
        found = start._solve(rate, contraction_only, 1e-6)
        return found or start._solve(rate, contraction_only, 1e-4)

    def _solve(self, rate: float, contraction_only: bool, slack: float) -> Self | None:
        cp = import_extra("cvxpy", "sdp")
        n = len(self.G)
        q = len(self.N)
        size = self.G.shape[1]
        P = cp.Variable((max(n, 1),) * 2, symmetric=True)
        weights = cp.Variable(max(q, 1))
        value = cp.Variable()
        left = self.left_side(P, cp.diag(weights), rate)
        unit = 1.0
        constraints = [P >> 0, weights >= 0]
        if contraction_only:  # the largest margin, at a fixed overall size
            constraints += [left[: n + q, : n + q] + value * np.eye(n + q) >> 0, cp.trace(P) + cp.sum(weights) <= n + q]
        else:  # in units that make the inputs and outputs of order 1
            is_input = np.arange(size) >= n + q
            into = max(float(np.linalg.norm(np.vstack([self.G, self.N])[:, is_input], 2)), 1e-12)
            scale = np.diag(np.where(is_input, 1 / into, 1.0))
            out_of = max(float(np.linalg.norm(self.K @ scale, 2)), 1e-12)
            K = self.K @ scale / out_of
            unit = out_of / into
            top = scale @ left @ scale + value * np.diag(1.0 * is_input)
            constraints += [cp.bmat([[top, K.T], [K, value * np.eye(len(K))]]) >> slack * np.eye(size + len(K))]
            # A variable that only stands in for an empty one needs some bound.
            if n == 0:
                constraints.append(cp.trace(P) <= 1)
            if q == 0:
                constraints.append(weights <= 1)
        try:
            with warnings.catch_warnings(action="ignore"):
                cp.Problem(cp.Minimize(value), constraints).solve(
                    cp.CLARABEL, tol_gap_abs=slack, tol_gap_rel=1e-4, tol_feas=slack / 100
                )
        except (cp.SolverError, ArithmeticError):
            return None
        return None if P.value is None else self.with_metric(unit * P.value[:n, :n], unit * weights.value[:q])

    def _conditioned(self) -> Self:
        """Change to coordinates in which the solver's unknowns are of similar size."""
        if self.margin(1.0, np.inf) > 0:
            return self
        n = len(self.G)
        q = len(self.N)
        # Λ should balance how much each neuron takes in with how much it passes on.
        Lambda = np.ones(q)
        rows = np.vstack([self.G, self.N])
        for _ in range(20):
            root = np.concatenate([np.ones(n), np.sqrt(Lambda)])
            scaled = (root[:, None] * rows[:, : n + q] / root) ** 2
            Lambda *= ((scaled.sum(0)[n:] + 1e-3) / (scaled.sum(1)[n:] + 1e-3)) ** 0.25
        return self.with_metric(np.eye(n), Lambda) or self

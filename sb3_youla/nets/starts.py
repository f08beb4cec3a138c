"""The random free parameters that a REN starts from: m inputs, p outputs, n states and q neurons."""

import math

import torch
from torch import Tensor

from sb3_youla.nets.network import Matrices, randn

#: Beside columns of V of size 1, a gain bound's rows of this size move a pole by a few percent at most.
_SMALL_ROWS = 0.3
#: Beyond this size they would also raise the margin, which grows with all of H.
_LARGE_ROWS = 10.0


def paper_start(m: int, p: int, n: int, q: int, rank: int) -> Matrices:
    def normal(rows: int, columns: int) -> Tensor:
        return randn(rows, columns) / math.sqrt(max(rows + columns, 1))

    return {
        "rho": torch.zeros(1),
        "X": _orthogonal(rank, 2 * n + q),
        "Y": normal(n, n),
        "B2": normal(n, m),
        "D12": normal(q, m),
        "C2": torch.zeros(p, n),
        "D21": torch.zeros(p, q),
        "D22": torch.zeros(p, m),
        "bx": torch.zeros(n),
        "bv": normal(q, 1)[:, 0] * math.sqrt(1 + 1 / max(q, 1)),
        "by": torch.zeros(p),
    }


def memory_start(m: int, p: int, n: int, q: int, rank: int) -> Matrices:
    free = paper_start(m, p, n, q, rank)
    free |= {"rho": torch.tensor([math.log(max(2 * n + q, 1))]), "X": _slow_states(n, q, rank)}
    return free | {"Y": free["Y"] / 10, "bv": 3 * free["bv"]}


def under_bound(free: Matrices, gamma: float, input_scale: Tensor, output_scale: Tensor) -> tuple[Matrices, float]:
    """Adapt a start to a REN with a gain bound.

    It also returns the balance, which is the weight of that bound's input rows against its output rows.

    For free weights of order 1, both kinds of row add equally little to H. If γ is too tight for that, the output
    rows stay small, and B2 starts small enough not to swamp the slow poles.
    """
    into = float(input_scale.max())
    out_of = float(output_scale.max())
    root = math.sqrt(gamma)
    balance = max(math.sqrt(out_of / into), out_of / (root * _SMALL_ROWS))
    rows = into * balance / root
    shrunk = {"B2": free["B2"] * min(1.0, _SMALL_ROWS / rows), "D12": free["D12"] * min(1.0, _LARGE_ROWS / rows)}
    return free | shrunk, balance


def _slow_states(n: int, q: int, rank: int) -> Tensor:
    """Draw an X with columns of one length. With rank ≥ 2n and Y = 0, A is diagonal, with poles from 0.5 to 0.95."""
    V1, other = _orthogonal(rank, 2 * n).split([n, n], dim=1)
    poles = torch.linspace(0.5, 0.95, n)
    X = torch.cat([V1, randn(rank, q), V1 * poles + other * (1 - poles**2).sqrt()], dim=1)
    return 2 * torch.nn.functional.normalize(X, dim=0)


def _orthogonal(rows: int, columns: int) -> Tensor:
    """Draw a random matrix whose rows or columns, whichever are fewer, are orthonormal."""
    Q, R = torch.linalg.qr(randn(max(rows, columns), min(rows, columns), dtype=torch.float64))
    Q = (Q * R.diagonal().sign()).to(torch.get_default_dtype())
    return Q.T if rows < columns else Q

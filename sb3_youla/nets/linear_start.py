"""The free parameters with which a REN is a given stable linear system.

In coordinates where the system shrinks every vector, take E = I. Then H has the blocks H11 = I, H31 = A and
H33 = ᾱ²·I. What the margin and a gain bound leave of it is factored into X.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from sb3_youla.nets.explicit import margin_of
from youla_envs.checks import Array
from youla_envs.modelling.gains import spectral_radius
from youla_envs.modelling.systems import balanced

Linear = tuple[Array, Array, Array, Array]
Free = dict[str, Array]
#: How far the slowest pole of `slow_parameters` is from the bound.
_SLOWEST = 0.002


class Target(NamedTuple):
    """The REN's settings. `gamma` is infinite without a bound; `rows` gives that bound's rows of V."""

    gamma: float
    balance: float
    rate: float
    epsilon: float
    input_scale: Array
    output_scale: Array
    rows: Callable[[Free], Array]


def linear_parameters(system: Linear, own: Free, ren: Target) -> Free:
    """Find the free parameters with which a REN is `system`.

    `own` are the REN's free parameters now. Its neurons and spare states keep their inputs, but reach nothing.
    """
    A, B, C, D = system
    radius = spectral_radius(A)
    if radius >= ren.rate:
        raise ValueError(f"The system has a pole of size {radius:.6g}, but this REN's are below {ren.rate:g}.")
    A, B, C = balanced(A, B / ren.input_scale, C / ren.output_scale[:, None])
    n = len(own["Y"])
    rank = len(own["X"])
    if len(A) > n or rank < 2 * n:
        raise ValueError(
            f"This system needs a REN with n_states of at least {len(A)} and a rank of at least twice n_states. "
            f"This one has {n} and {rank}: pass n_states={max(n, len(A))}, rank={2 * max(n, len(A))}."
        )
    for slack, inner in _coordinates((A, B, C, D), ren):
        try:
            return _factored(inner, np.linspace(0.5, 0.9, n - len(inner[0])), slack, own, ren)
        except np.linalg.LinAlgError:
            continue
    too_slow = f"its slowest pole, of size {radius:.8g}, is too near {ren.rate:g}"
    if math.isfinite(ren.gamma):
        raise ValueError(
            f"This REN cannot be that system: its gain is not clearly below gamma = {ren.gamma:.4g}, or {too_slow}. "
            "Raise gamma, or lower epsilon."
        )
    raise ValueError(f"This REN cannot be that system: {too_slow}. Lower epsilon.")


def slow_parameters(own: Free, ren: Target) -> Free:
    """Find the free parameters of a REN with slow states and no output.

    Its poles go from 0.5 to 0.998 of the rate bound, evenly spaced in their time constants' logarithms.
    """
    n, m = own["B2"].shape
    p = len(own["C2"])
    if len(own["X"]) < 2 * n:
        raise ValueError(f"init='slow' needs a rank of at least twice n_states. Pass rank={2 * n}.")
    poles = 1 - np.geomspace(_SLOWEST, 0.5, n)
    nothing = np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), np.zeros((p, m))
    B2 = own["B2"] * np.minimum(1, 6 * np.sqrt(1 - poles**2))[:, None]  # or noise would pile up in the slow ones
    try:
        return _factored(nothing, poles, _SLOWEST, own | {"B2": B2}, ren)
    except np.linalg.LinAlgError as error:
        raise ValueError(f"init='slow' has poles too slow for epsilon = {ren.epsilon:g}. Lower epsilon.") from error


def _coordinates(system: Linear, ren: Target) -> Iterator[tuple[float, Linear]]:
    """Yield the system, with B and C as free weights, where it shrinks every vector by less and less slack."""
    for slack in 0.5 ** np.arange(4, 40):
        A, B, C, D = system
        shrink = 1 - slack
        slow = ren.rate * shrink
        if spectral_radius(A) >= slow:
            continue
        A, B, C = balanced(A / slow, B, C, 0.0)
        if len(A) and math.isfinite(ren.gamma):
            into = ren.input_scale * ren.balance
            out_of = ren.output_scale[:, None] / ren.balance
            root = math.sqrt(ren.gamma)
            try:
                T = _bounded_real(
                    A, B * into / (root * slow), C * out_of / (root * shrink), D / (ren.gamma * shrink), slack
                )
            except (np.linalg.LinAlgError, ValueError):
                continue
            A = T @ A @ np.linalg.inv(T)
            B = T @ B
            C = C @ np.linalg.inv(T)
        yield slack, (A * slow, B, C, D)


def _bounded_real(A: Array, B: Array, C: Array, D: Array, slack: float) -> Array:
    """Return the change of coordinates under which [[A, B], [C, D]] has a norm of at most 1, if the gain is below 1."""
    floor = slack**2 * np.sum(C * C) * np.eye(len(A))
    P = scipy.linalg.solve_discrete_are(A, B, C.T @ C + floor, D.T @ D - np.eye(B.shape[1]), s=C.T @ D)
    return np.linalg.cholesky(P).T


def _factored(system: Linear, spare_poles: Array, slack: float, own: Free, ren: Target) -> Free:
    """Factor a system in such coordinates into free parameters.

    It raises `LinAlgError` if the slack does not cover the margin.
    """
    A, B, C, D = system
    n = len(own["Y"])
    q = len(own["bv"])
    spare = n - len(A)
    bounded = math.isfinite(ren.gamma)
    free = {name: np.zeros_like(value) for name, value in own.items()} | {name: own[name] for name in ("D12", "bv")}
    B_spare = own["B2"][len(A) :]
    if bounded:  # the spare states share the input's budget
        size = np.linalg.norm(B_spare * ren.input_scale) * ren.balance / math.sqrt(ren.gamma)
        B_spare = B_spare * min(1.0, ren.rate * math.sqrt(slack) / (4 * size + 1e-300))
        L = np.linalg.inv(np.linalg.cholesky(np.eye(D.shape[1]) - D.T @ D / ren.gamma**2))
        D = D @ L.T
    free |= {"B2": np.vstack([B, B_spare]), "C2": np.pad(C, ((0, 0), (0, spare)))}
    free |= {"D22": D / ren.input_scale} if "D22" in own else {}

    A = scipy.linalg.block_diag(A, np.diag(ren.rate * spare_poles))
    rows = ren.rows(free) if bounded else np.zeros((0, 2 * n + q))
    ends = np.hstack([rows[:, :n], rows[:, n + q :]])
    neurons = rows[:, n : n + q]
    left = np.block([[np.eye(n), A.T], [A, ren.rate**2 * np.eye(n)]]) - ends.T @ ends
    s = min(0.25, ren.rate**2 * slack / (10 * ren.epsilon))
    V2 = own["X"][:, n : n + q] / np.linalg.norm(own["X"][:, n : n + q], axis=0).clip(1e-30)
    V = np.zeros_like(own["X"])
    margin = 0.0
    for _ in range(5):  # the margin depends a little on V
        R = np.pad(np.linalg.cholesky(left - margin * np.eye(2 * n)).T, ((0, len(V) - 2 * n), (0, 0)))
        to_states = R[:, n:].T @ V2 + ends[:, n:].T @ neurons  # H32, which must be zero
        V = np.hstack([R[:, :n], V2 - np.linalg.lstsq(R[:, n:].T, to_states)[0], R[:, n:]])
        margin = margin_of(ren.epsilon, s, np.sum(V * V) + np.sum(rows * rows), 2 * n + q)
    return free | {"X": V / math.sqrt(s), "rho": np.log([max(np.sum(V * V), 1e-12)])}

"""Reads linear systems, given as matrices or as python-control objects, into discrete time."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from youla_envs.checks import Array, as_array, as_positive
from youla_envs.modelling.gains import spectral_radius


class StateSpace(NamedTuple):
    """x⁺ = A·x + B·u, y = C·x + D·u, every `dt` seconds."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """The exact step of ẋ = A·x + B·u under a held input."""
    n, m = B.shape
    flow = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return flow[:n, :n], flow[:n, n:]


def read_system(name: str, system: Any, dt: float | None) -> StateSpace:
    """Read discrete-time (A, B, C[, D]) or a python-control system, sampled by zero-order hold if continuous."""
    continuous = False
    if not isinstance(system, tuple | list):
        if not hasattr(system, "isctime"):
            raise ValueError(f"{name} must be (A, B, C), (A, B, C, D) or a python-control system, got {system!r}.")
        continuous = system.isctime(strict=True)
        if not continuous and system.dt not in (None, True):
            if dt is not None and not math.isclose(system.dt, dt):
                raise ValueError(
                    f"{name} has sample time {system.dt}, but dt is {dt}. Pass the continuous-time system, "
                    f"or sample it with control.c2d(system, {dt})."
                )
            dt = system.dt
        import control  # takes a second, which whoever made `system` has spent

        system = control.ssdata(system)
    if dt is None:
        raise ValueError(f"{name} has no sample time. Pass dt, in seconds.")
    dt = as_positive("dt", dt)
    if len(system) not in (3, 4):
        raise ValueError(f"{name} must be (A, B, C) or (A, B, C, D), got {len(system)} matrices.")
    n = len(as_array(f"{name}'s A", system[0], (None, None)))
    A = as_array(f"{name}'s A", system[0], (n, n))
    B = as_array(f"{name}'s B", system[1], (n, None))
    C = as_array(f"{name}'s C", system[2], (None, n))
    shape = len(C), B.shape[1]
    D = as_array(f"{name}'s D", system[3], shape) if len(system) == 4 else np.zeros(shape)
    if continuous:
        A, B = zero_order_hold(A, B, dt)
    return StateSpace(A, B, C, D, dt)


def read_filter(system: Any, dt: float, size: int) -> StateSpace:
    """A stable filter of `size` signals. One with a single input and output acts on each signal."""
    if system is None:
        return StateSpace(np.zeros((0, 0)), np.zeros((0, size)), np.zeros((size, 0)), np.eye(size), dt)
    A, B, C, D, _ = read_system("innovation_filter", system, dt)
    if D.shape == (1, 1):
        A, B, C, D = (scipy.linalg.block_diag(*[matrix] * size) for matrix in (A, B, C, D))
    if D.shape != (size, size):
        raise ValueError(f"innovation_filter must have 1 or {size} inputs and outputs, got D of shape {D.shape}.")
    if (radius := spectral_radius(A)) >= 1:
        raise ValueError(f"innovation_filter is unstable (a pole of size {radius:.4g}). Use a stable filter.")
    return StateSpace(A, B, C, D, dt)

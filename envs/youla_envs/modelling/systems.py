"""Reads linear systems, given as matrices or as python-control objects, into discrete time."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_positive
from youla_envs.modelling.gains import spectral_radius

if TYPE_CHECKING:  # it takes a second to import
    import control

System: TypeAlias = "control.InputOutputSystem"
#: Or discrete-time (A, B, C) or (A, B, C, D).
LinearSystem: TypeAlias = "control.LTI | Sequence[ArrayLike]"


class Matrices(NamedTuple):
    """A linear system, x⁺ = A·x + B·u and y = C·x + D·u."""

    A: Array
    B: Array
    C: Array
    D: Array


StateSpace = Matrices  # a released name


def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Return the exact step of ẋ = A·x + B·u under a held input."""
    n, m = B.shape
    flow = scipy.linalg.expm(np.block([[A, B], [np.zeros((m, n + m))]]) * dt)
    return flow[:n, :n], flow[:n, n:]


def is_system(value: object) -> bool:
    """Tell whether it is one of python-control's."""
    return hasattr(value, "isctime")


def check_sample_time(name: str, system: System, dt: float | None) -> float | None:
    """Return the sample time of a python-control system, or else `dt`. They must agree."""
    if system.dt is None or system.dt is True or system.dt == 0:
        return dt
    if dt is not None and not math.isclose(system.dt, dt):
        raise ValueError(
            f"{name} has sample time {system.dt}, but dt is {dt}. Pass the continuous-time system, "
            f"or sample it with control.c2d(system, {dt})."
        )
    return system.dt


def _reachable_part(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    basis = np.zeros((len(A), 0))
    new = B
    while new.size:
        size = np.linalg.norm(new, 2)
        for _ in range(2):  # once is not enough in floating point
            new = new - basis @ (basis.T @ new)
        directions, lengths, _ = np.linalg.svd(new, full_matrices=False)
        found = directions[:, lengths > 1e-9 * size][:, : len(A) - basis.shape[1]]
        basis = np.hstack([basis, found])
        new = A @ found
    return basis.T @ A @ basis, basis.T @ B, C @ basis


def balanced(A: Array, B: Array, C: Array, tolerance: float = 1e-7) -> tuple[Array, Array, Array]:
    """Balance a stable system, and drop the states whose Hankel values are below `tolerance` of the largest."""

    def root(A: Array, B: Array) -> Array:
        """Find a root of the Gramian, by doubling. Solving for the Gramian itself would lose half of the digits."""
        for _ in range(64):
            if np.abs(A).max() < 1e-17:
                break
            B = np.linalg.qr(np.hstack([B, A @ B]).T).R.T
            A = A @ A
        return B

    if not len(A):
        return A, B, C
    reached = root(A, B)
    seen = root(A.T, C.T)
    U, values, Vt = np.linalg.svd(seen.T @ reached, full_matrices=False)
    kept = values > tolerance * values[0]
    into = (seen @ U[:, kept] / np.sqrt(values[kept])).T
    back = reached @ Vt[kept].T / np.sqrt(values[kept])
    return into @ A @ back, into @ B, C @ back


def _realise(system: System) -> Matrices:
    """Realise a transfer matrix, which python-control realises only with Slycot.

    Poles that entries share are kept once.
    """
    import control

    places = list(np.ndindex(system.noutputs, system.ninputs))
    parts = [control.ssdata(system[i, j]) for i, j in places]
    outputs = np.eye(system.noutputs)
    inputs = np.eye(system.ninputs)
    A = scipy.linalg.block_diag(*(part[0] for part in parts))
    B = np.vstack([part[1] @ inputs[[j]] for part, (_, j) in zip(parts, places, strict=True)])
    C = np.hstack([outputs[:, [i]] @ part[2] for part, (i, _) in zip(parts, places, strict=True)])
    A, (scales, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True) if len(A) else (A, (np.ones(0), 0))
    A, B, C = _reachable_part(A, B / scales[:, None], C * scales)
    At, Ct, Bt = _reachable_part(A.T, C.T, B.T)
    return Matrices(At.T, Bt.T, Ct.T, np.reshape([part[3] for part in parts], (system.noutputs, system.ninputs)))


def state_space(name: str, system: System, tustin: float | None = None) -> Matrices:
    """Return (A, B, C, D) of a linear python-control system.

    A continuous one is sampled at `tustin`, if that is given.
    """
    import control  # takes a second, which whoever made `system` has spent

    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise ValueError(f"{name} must be a linear system here. A control.nlsys goes into Task, as dynamics= or step=.")
    try:
        is_matrix = isinstance(system, control.TransferFunction) and not system.issiso()
        matrices = _realise(system) if is_matrix else control.ssdata(system)
    except ValueError as error:
        raise ValueError(f"{name} has more zeros than poles. Give a derivative its filter, as s/(Tf·s + 1).") from error
    if tustin is not None and system.isctime(strict=True) and len(matrices[0]):
        matrices = control.ssdata(control.ss(*matrices).sample(tustin, method="tustin"))
    return Matrices(*matrices)


def read_system(name: str, system: LinearSystem, dt: float | None) -> tuple[Matrices, float]:
    """Read discrete-time (A, B, C[, D]) or a python-control system, with its sample time. A continuous one is held."""
    continuous = False
    if not isinstance(system, tuple | list):
        if not is_system(system):
            raise ValueError(f"{name} must be (A, B, C), (A, B, C, D) or a python-control system, got {system!r}.")
        given: System = system
        continuous = given.isctime(strict=True)
        dt = check_sample_time(name, given, dt)
        system = state_space(name, given)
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
    return Matrices(A, B, C, D), dt


def read_filter(system: "LinearSystem | None", dt: float, size: int) -> Matrices:
    """Read a stable filter of `size` signals. One with a single input and output acts on each signal."""
    if system is None:
        return Matrices(np.zeros((0, 0)), np.zeros((0, size)), np.zeros((size, 0)), np.eye(size))
    (A, B, C, D), _ = read_system("innovation_filter", system, dt)
    if D.shape == (1, 1):
        A, B, C, D = (scipy.linalg.block_diag(*[matrix] * size) for matrix in (A, B, C, D))
    if D.shape != (size, size):
        raise ValueError(f"innovation_filter must have 1 or {size} inputs and outputs, got D of shape {D.shape}.")
    radius = spectral_radius(A)
    if radius >= 1:
        raise ValueError(f"innovation_filter is unstable (a pole of size {radius:.4g}). Use a stable filter.")
    return Matrices(A, B, C, D)

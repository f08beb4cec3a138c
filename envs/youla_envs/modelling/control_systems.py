"""python-control's systems as a task's plant, or as its base law."""

from collections.abc import Callable
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.gains import kalman_gain, spectral_radius
from youla_envs.modelling.integrators import rk4
from youla_envs.modelling.laws import DynamicLaw, Sizes
from youla_envs.modelling.systems import System, check_sample_time, is_system, state_space
from youla_envs.tracing.graph import reads
from youla_envs.tracing.tracer import trace


def _is_nonlinear(system: System) -> bool:
    return is_system(system) and not hasattr(system, "dcgain")


def parameters_of(system: System) -> dict[str, float]:
    """Return the numbers among the `params` of a `control.nlsys`."""
    given = system.params if _is_nonlinear(system) else {}
    return {
        name: float(value) for name, value in given.items() if isinstance(value, Real) and not isinstance(value, bool)
    }


def _equations(name: str, system: System) -> tuple[Callable[..., Any], Callable[..., Any], int]:
    """Return the update and the output, as functions of (x, u, params), and the number of states."""
    if not _is_nonlinear(system):
        A, B, C, D = state_space(name, system)
        return lambda x, u, _: A @ x + B @ u, lambda x, u, _: C @ x + D @ u, len(A)
    if system.nstates is None or system.ninputs is None:
        raise ValueError(f"{name} does not say how many states and inputs it has. Pass states= and inputs= to nlsys.")

    def bound(user: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, u, params: np.asarray(user(0.0, x, u, system.params | params), dtype=object).ravel()

    return bound(system.updfcn or (lambda t, x, *_: x)), bound(system.outfcn or (lambda t, x, *_: x)), system.nstates


def plant_functions(
    role: str, system: System, dt: float, n_inputs: int
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Return a system's `dynamics` or `step`, and its `measure`.

    The system's inputs are u, then d: `n_inputs` in all.
    """
    if system.isctime(strict=True) if role == "step" else system.isdtime(strict=True):
        raise ValueError(
            f"Give a continuous-time system as dynamics=, and a discrete-time one as step=, not as {role}=."
        )
    check_sample_time(role, system, dt)
    update, output, n = _equations(role, system)
    if system.ninputs != n_inputs:
        raise ValueError(f"{role} has {system.ninputs} inputs, but n_inputs and the disturbance make {n_inputs}.")
    sizes: dict[str, Any] = {"x": n, "u": n_inputs, "p": dict.fromkeys(parameters_of(system), ())}
    if reads(trace("output", lambda x, u, p: output(x, u, vars(p)), sizes, None), 1):
        raise ValueError(f"{role} has feedthrough: its output reads its input. Take that part out of the measurement.")
    return lambda x, u, p, d: update(x, np.append(u, d), vars(p)), lambda x, p: output(x, np.zeros(n_inputs), vars(p))


def _tracking_gain(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Choose M of z⁺ = A·z + B·e + M·(u − v), such that z cannot wind up. A stable law needs none.

    Where it can, it conditions the error as Hanus does, which for a PI is a tracking time of Ti.
    """
    if spectral_radius(A) < 1 - 1e-9:
        return np.zeros(C.T.shape)
    M = B @ np.linalg.pinv(D)
    if np.linalg.matrix_rank(D) == len(D) and spectral_radius(A - M @ C) < 1 - 1e-6:
        return M
    return kalman_gain(A, C, 1.0, 100 * np.linalg.norm(C, 2) ** 2)


def system_law(system: System, sizes: Sizes) -> DynamicLaw:
    """Make a base law of a system from the error r − y to u.

    A linear one is sampled by Tustin's rule, and has the gain "scale".
    """
    k = system.ninputs
    dt = sizes.dt
    check_sample_time("base_law", system, dt)
    if system.noutputs != sizes.n_inputs or k > sizes.n_measurements or sizes.n_setpoints not in (0, k):
        raise ValueError(
            f"base_law maps {k} errors r − y to {system.noutputs} inputs, but the task has {sizes.n_setpoints} "
            f"setpoints, {sizes.n_measurements} measurements and n_inputs={sizes.n_inputs}."
        )

    def error(y: Array, r: Array) -> Any:
        return (r if sizes.n_setpoints else 0) - y[:k]

    if _is_nonlinear(system):
        update, output, n = _equations("base_law", system)

        def advance(z: Array, x_hat: Array, y: Array, r: Array, u: Array, g: SimpleNamespace) -> Any:
            e = error(y, r)
            return update(z, e, vars(g)) if system.isdtime(strict=True) else rk4(lambda z: update(z, e, vars(g)), z, dt)

        return DynamicLaw(
            output=lambda z, x_hat, y, r, g: output(z, error(y, r), vars(g)),
            update=advance if n else None,
            initial=np.zeros(n),
            gains=parameters_of(system),
        )
    A, B, C, D = state_space("base_law", system, tustin=dt)
    M = _tracking_gain(A, B, C, D)

    def linear_output(z: Array, x_hat: Array, y: Array, r: Array, g: SimpleNamespace) -> Any:
        return D @ (g.scale * error(y, r)) + (C @ z if len(A) else 0)

    def linear_update(z: Array, x_hat: Array, y: Array, r: Array, u: Array, g: SimpleNamespace) -> Any:
        return A @ z + B @ (g.scale * error(y, r)) + M @ (u - linear_output(z, x_hat, y, r, g))

    return DynamicLaw(
        output=linear_output, update=linear_update if len(A) else None, initial=np.zeros(len(A)), gains={"scale": 1.0}
    )

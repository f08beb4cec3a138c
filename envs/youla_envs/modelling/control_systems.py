"""python-control's systems as a task's plant, or as its base law."""

from collections import ChainMap
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.angles import periods_of, shortest
from youla_envs.modelling.gains import kalman_gain, spectral_radius
from youla_envs.modelling.integrators import rk4
from youla_envs.modelling.laws import DynamicLaw, Sizes
from youla_envs.modelling.systems import System, check_sample_time, is_system, state_space
from youla_envs.tracing.graph import reads
from youla_envs.tracing.symbols import TracedArray, is_traced
from youla_envs.tracing.tracer import trace

#: A function of (t, x, u, params).
_Equation = Callable[..., Any]


def _is_nonlinear(system: System) -> bool:
    return is_system(system) and not hasattr(system, "dcgain")


def parameters_of(system: System) -> dict[str, float]:
    """Return the numbers among the `params` of a `control.nlsys`.

    An interconnection also has those of its parts, unless two parts give one name different values.
    """
    if not _is_nonlinear(system):
        return {}
    of_parts = [parameters_of(part) for part in getattr(system, "syslist", ())]
    found = {}
    for name, value in ChainMap(*of_parts).items():
        if all(part.get(name, value) == value for part in of_parts):
            found[name] = value
    for name, value in system.params.items():
        if isinstance(value, Real) and not isinstance(value, bool):
            found[name] = float(value)
    return found


def _timed_equations(name: str, system: System) -> tuple[_Equation, _Equation, int]:
    """Return the update, the output and the number of states."""
    if not _is_nonlinear(system):
        A, B, C, D = state_space(name, system)
        return lambda t, x, u, _: A @ x + B @ u, lambda t, x, u, _: C @ x + D @ u, len(A)
    if hasattr(system, "syslist"):
        return _interconnected(name, system)
    if system.nstates is None or system.ninputs is None:
        raise ValueError(f"{name} does not say how many states and inputs it has. Pass states= and inputs= to nlsys.")

    def bound(user: _Equation) -> _Equation:
        def equation(t: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
            result = np.asarray(user(t, _as_given(x), _as_given(u), system.params | params), dtype=object)
            return result.ravel()

        return equation

    return bound(system.updfcn or (lambda t, x, *_: x)), bound(system.outfcn or (lambda t, x, *_: x)), system.nstates


def _as_given(signal: Array) -> Array:
    """Make an array on which numpy's functions work, of one that may mix numbers and traced values."""
    return np.asarray(signal).view(TracedArray) if is_traced(signal) else np.asarray(signal, dtype=float)


def _interconnected(name: str, system: System) -> tuple[_Equation, _Equation, int]:
    """Do as `_timed_equations` does for an interconnection. python-control's own would turn our symbols into floats."""
    updates, outputs, sizes = zip(*(_timed_equations(name, part) for part in system.syslist), strict=True)
    state_ends = np.cumsum(sizes)[:-1]
    input_ends = np.cumsum([part.ninputs for part in system.syslist])[:-1]

    def of_parts(equations: Sequence[_Equation], t: Any, x: Array, inputs: Array, params: dict[str, Any]) -> Array:
        parts = zip(equations, np.split(x, state_ends), np.split(inputs, input_ends), strict=True)
        return np.concatenate([equation(t, own, given, system.params | params) for equation, own, given in parts])

    def inputs_of_parts(t: Any, x: Array, u: Array, params: dict[str, Any], n_rounds: int = len(sizes)) -> Array:
        """Pass the signals around. Without an algebraic loop, each round settles at least one more part."""
        inputs = system.input_map @ u
        for _ in range(n_rounds):
            inputs = system.connect_map @ of_parts(outputs, t, x, inputs, params) + system.input_map @ u
        return inputs

    def update(t: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
        return of_parts(updates, t, x, inputs_of_parts(t, x, u, params), params)

    def output(t: Any, x: Array, u: Array, params: dict[str, Any]) -> Array:
        inputs = inputs_of_parts(t, x, u, params)
        return system.output_map @ np.concatenate([of_parts(outputs, t, x, inputs, params), inputs])

    rng = np.random.default_rng(0)
    x = rng.random(sum(sizes))
    u = rng.random(system.ninputs)
    with np.errstate(all="ignore"):
        settled, again = (inputs_of_parts(0.0, x, u, {}, len(sizes) + more).astype(float) for more in (0, 1))
    if not np.allclose(settled, again, rtol=1e-12, atol=0, equal_nan=True):
        raise ValueError(f"{name} has an algebraic loop. Give one of the systems in it a state, such as a fast lag.")
    return update, output, sum(sizes)


def _equations(name: str, system: System) -> tuple[Callable[..., Any], Callable[..., Any], int]:
    """Return the update and the output, as functions of (x, u, params), and the number of states."""
    update, output, n = _timed_equations(name, system)

    def both(t: Any, x: Array, u: Array) -> list[Any]:
        return [update(t, x, u, {}), output(t, x, u, {})]

    if _is_nonlinear(system) and reads(trace(name, both, {"t": None, "x": n, "u": system.ninputs}, None), 0):
        raise ValueError(
            f"{name} reads the time t, which a controller that runs for ever does not know. Make what changes with "
            "time one more input of the plant, and pass disturbance=lambda t: ..."
        )
    return partial(update, 0.0), partial(output, 0.0), n


def count_states(name: str, system: System) -> int:
    return _timed_equations(name, system)[2]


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
        return shortest((r if sizes.n_setpoints else 0) - y[:k], periods_of(range(k), sizes.angles))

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

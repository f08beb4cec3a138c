"""Restates a task, so that what a fit may look for is among its parameters: a system's coefficients, an offset."""

from collections.abc import Callable, Collection
from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.control_systems import plant_functions
from youla_envs.modelling.dead_times import is_matrix
from youla_envs.modelling.systems import System, is_system, state_space
from youla_envs.modelling.task import Task
from youla_envs.tracing.arguments import call

OFFSET = "sensor_offset"
_COEFFICIENTS = "num", "den", "A", "B", "C"


def fields_with(task: Task, names: Collection[str]) -> dict[str, Any]:
    """Return the fields that give `task` those of these parameters that it lacks and can have. Its plant stays."""
    wanted = {name.partition("[")[0] for name in names} - set(task.model.parameter_shapes)
    role = "step" if task.dynamics is None else "dynamics"
    given = getattr(task, role)
    fields: dict[str, Any] = {}
    added: dict[str, Any] = {}
    measure = task.measure
    if wanted & set(_COEFFICIENTS) and has_coefficients(task):
        added, fields[role], output = _as_functions(role, given)
        measure = measure or output
        fields["measure"] = measure
        fields["measurement_names"] = task.model.measurement_names
    if OFFSET in wanted:
        if is_matrix(task.delay):
            raise ValueError(f"A plant with a matrix of delays has no {OFFSET}. Take the offset from the log.")
        if measure is None and is_system(given):
            _, measure = plant_functions(role, given, task.dt, given.ninputs)
        added[OFFSET] = np.zeros(task.model.n_measurements)
        fields["measure"] = _with_offset(measure or (lambda x: x))
        fields["measurement_names"] = task.model.measurement_names
    if added:
        fields["parameters"] = {**task.parameters, **added}
        # A constant on the measurement is no error of the dynamics, and a share of one would mean nothing.
        fields["exact_parameters"] = [*task.exact_parameters, *(name for name in added if name == OFFSET)]
    return fields


def has_coefficients(task: Task) -> bool:
    """Tell whether the plant is a linear python-control system whose coefficients can become parameters."""
    given = task.dynamics or task.step
    return is_system(given) and hasattr(given, "dcgain") and not is_matrix(task.delay)


def usual_coefficients(task: Task) -> list[str]:
    """Name the coefficients that are fitted if the user names none: those that are not 0, and not a mere scale."""
    coefficients, *_ = _as_functions("The plant", task.dynamics or task.step)
    if "den" in coefficients:
        coefficients["den"][np.flatnonzero(coefficients["den"])[-1]] = 0
    else:
        del coefficients["C"]
    names = []
    for name, values in coefficients.items():
        places = np.argwhere(values)
        names += [f"{name}[{','.join(map(str, place))}]" if values.shape != (1,) else name for place in places]
    return names


def _with_offset(measure: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, p: np.ravel(call(measure, {"x": x, "p": p})) + getattr(p, OFFSET)


def _as_functions(role: str, system: System) -> tuple[dict[str, Array], Any, Any]:
    """Return a system's coefficients, and its update and output as functions of them. The states keep their meaning."""
    A, B, C, _ = state_space(role, system)
    is_companion = np.array_equal(A[1:], np.eye(len(A))[:-1]) and np.array_equal(B, np.eye(len(A), 1))
    if not (hasattr(system, "num") and system.issiso() and is_companion):
        return (
            {"A": A.copy(), "B": B.copy(), "C": C.copy()},
            lambda x, u, p, d: p.A @ x + p.B @ np.append(u, d),
            lambda x, p: p.C @ x,
        )
    num, den = (np.array(part[0][0], dtype=float) for part in (system.num, system.den))
    last = np.flatnonzero(num)[-1]

    # The gain is in the input, and not in the output: a cost that reads the states then still means the same.
    def update(x: Array, u: Array, p: SimpleNamespace) -> Any:
        gain = np.atleast_1d(p.num)[last] / num[last] * den[0]
        return [(gain * u[0] - p.den[1:] @ x) / p.den[0], x[:-1]]

    def output(x: Array, p: SimpleNamespace) -> Any:
        zeros = np.atleast_1d(p.num) / np.atleast_1d(p.num)[last]
        return num[last] / den[0] * (zeros @ x[len(x) - len(num) :])

    return {"num": num.copy(), "den": den.copy()}, update, output

"""Tasks for linear plants."""

import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import as_array, as_vector
from youla_envs.modelling.distributions import Normal
from youla_envs.modelling.gains import as_weight, check_detectable, lqr_gain, spectral_radius
from youla_envs.modelling.observers import Kalman, Luenberger
from youla_envs.modelling.systems import LinearSystem, read_system
from youla_envs.modelling.task import Task
from youla_envs.tracing.symbols import is_traced


def linear_task(
    plant: LinearSystem,
    dt: float | None = None,
    *,
    Q: ArrayLike = 1.0,
    R: ArrayLike = 1.0,
    K: ArrayLike | None = None,
    L: ArrayLike | None = None,
    process_noise: ArrayLike = 0.01,
    measurement_noise: ArrayLike = 0.01,
    **fields: Any,
) -> Task:
    """Make the task of a linear plant under state feedback from an observer, by default LQG:

        x⁺ = A·x + B·u + w,   y = C·x + v,   cost xᵀQx + uᵀRu
        u = −K·x̂ + ũ,         x̂⁺ = A·x̂ + B·u + L·(y − C·x̂)

    The entries of the matrices are the task's parameters, with names such as "B_1_0" for B[1, 0].
    They are not physical, so margins do not vary them.

    ```python
    task = ye.linear_task(([[1.0, 0.1], [0.0, 1.0]], [[0.0], [0.1]], [[1.0, 0.0]]), dt=0.1, R=0.1)
    ```

    :param plant: Discrete-time (A, B, C), or a python-control system. A continuous one is sampled at `dt`.
    :param Q: A matrix, its diagonal or one number; likewise `R`.
    :param K: By default the LQR gain for Q and R.
    :param L: By default the Kalman gain for the two noises, which are standard deviations per step.
    :param fields: Any other field of `Task`, such as `start` (standard normal by default), `cost`,
        `base_law` or `setpoint`. A `disturbance` is added to the input.
    :param process_noise: The standard deviation of w; `measurement_noise` is that of v.
    :return: The task.
    """
    (A, B, C, D), dt = read_system("linear_task's plant", plant, dt)
    if D.any():
        raise ValueError("linear_task's plant has feedthrough (D is not 0). Subtract D·u from the measurement.")
    for name, given, rival in (("K", K, "base_law"), ("L", L, "observer")):
        if given is not None and rival in fields:
            warnings.warn(f"linear_task ignores {name}, since {rival}= takes its place.", stacklevel=2)
    n, m = B.shape
    check_detectable(A, C, "the C of linear_task's plant")
    state_weight = as_weight("Q", Q, n)
    input_weight = as_weight("R", R, m)
    gain = lqr_gain(A, B, state_weight, input_weight) if K is None else as_array("K", K, (m, n))
    loops = {"A − B·K": A - B @ gain}
    if L is not None:
        loops["A − L·C"] = A - as_array("L", L, (n, len(C))) @ C
    for name, matrix in loops.items():
        radius = spectral_radius(matrix)
        if radius >= 1:
            raise ValueError(
                f"linear_task's base controller is unstable: {name} has a pole of size {radius:.4g}. "
                "Pass discrete-time gains with these signs, or leave them out for LQG."
            )
    plant_matrices = {"A": A, "B": B, "C": C}
    names = {name: [f"{name}_{i}_{j}" for i, j in np.ndindex(M.shape)] for name, M in plant_matrices.items()}
    entries = {key: value for name, M in plant_matrices.items() for key, value in zip(names[name], M.flat, strict=True)}
    fields["parameters"] = entries | dict(fields.get("parameters", {}))
    fields["exact_parameters"] = [*entries, *fields.get("exact_parameters", ())]

    def matrix_of(p: SimpleNamespace, name: str) -> Any:
        values = list(map(vars(p).__getitem__, names[name]))
        return np.fromiter(values, object if is_traced(values[0]) else float).reshape(plant_matrices[name].shape)

    defaults: dict[str, Any] = {
        "step": lambda x, u, p, d: matrix_of(p, "A") @ x + matrix_of(p, "B") @ (u + d if len(d) else u),
        "measure": lambda x, p: matrix_of(p, "C") @ x,
        "base_law": lambda x_hat: -gain @ x_hat,
        "observer": Kalman() if L is None else Luenberger(L),
        "cost": lambda x, u: x @ state_weight @ x + u @ input_weight @ u,
        "start": Normal(np.zeros(n), 1.0),
        "deviation": lambda x: np.sqrt(x @ x),
    }
    if "start" in fields and hasattr(fields["start"], "center"):
        as_vector("The start's entries", fields["start"].center, n)
    return Task(
        dt=dt, n_inputs=m, process_noise=process_noise, measurement_noise=measurement_noise, **(defaults | fields)
    )

"""Takes Q's output ũ, which is in the input's units, to an offset r̃ of the setpoint. The law then gets r + r̃.

All of it comes from the law's graph, linearised at the operating point.
"""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.gains import jacobians, spectral_radius
from youla_envs.modelling.model import Model
from youla_envs.modelling.operating import NotHeld, first_step, known_at_center, operating_point
from youla_envs.modelling.systems import Matrices
from youla_envs.modelling.task import Task
from youla_envs.tracing.graph import evaluate_once, flatten, function

CORRECTIONS = "input", "setpoint"
BYPASSED = (
    "The base law clamps or limits a signal inside itself, and a correction at the input bypasses that limit. To keep "
    'it, train on the env with correction="setpoint".'
)
#: What a limit is written with: a clip, a smooth one, or a comparison.
_LIMITING = "fmin", "fmax", "tanh", "lt", "le"
_TRAIN_FOR_IT = 'Train on the env with correction="setpoint" (in the shell, --correction setpoint).'


class NoInverse(ValueError):
    """The error for a law whose input no offset of the setpoint can move at will."""


class LinearLaw(NamedTuple):
    """The law near the operating point, while no limit is active: from its setpoints, and from what follows those."""

    from_r: Matrices
    from_y: Matrices


def follows_a_setpoint(model: Model) -> bool:
    return model.has_setpoint and bool(model.law.tracked)


def limits_inside(model: Model) -> bool:
    """Tell whether the law limits anything that its setpoint reaches, as a cascade limits its inner setpoint."""
    if not follows_a_setpoint(model):
        return False
    graph = flatten(_one_step(model, tuple(model.law.gains.values())))
    is_reached: list[bool] = []
    for operation in graph.operations:
        is_source = operation.name == "input" and operation.args[0] in (0, 3)  # the law's state, or what it knows
        is_reached.append(is_source or any(is_reached[i] for i in operation.operands))
    return any(reached and each.name in _LIMITING for reached, each in zip(is_reached, graph.operations, strict=True))


def _one_step(model: Model, gains: tuple[float, ...]) -> ca.Function:
    """Return the map (z, x̂, y, known) -> z⁺ and v in one vector, for an input that is not at a limit."""
    law = model.law
    z, x_hat, y, known, _ = law.output.sx_in()
    v = law.output(z, x_hat, y, known, list(gains))
    return function("law", [z, x_hat, y, known], [ca.vertcat(law.update(z, x_hat, y, known, v, list(gains)), v)])


@lru_cache(maxsize=32)
def linear_law(task: Task, gains: tuple[float, ...]) -> LinearLaw:
    model = task.model
    try:
        point = operating_point(model, task.start, task.episode_length)
    except NotHeld:
        point = first_step(model, task.start.center)
    y = evaluate_once(model.measure, point.x, model.nominal)[0][0]
    slopes = jacobians(_one_step(model, gains), point.z, point.x, y, known_at_center(model), by=[0, 2, 3])
    by_z, by_y, by_known = (np.nan_to_num(part, posinf=0, neginf=0) for part in slopes)
    A, C = np.vsplit(by_z, [model.law.n_states])
    tracked = list(model.law.tracked)
    B_r, D_r = np.vsplit(by_known[:, : len(tracked)], [len(A)])
    B_y, D_y = np.vsplit(by_y[:, tracked], [len(A)])
    return LinearLaw(Matrices(A, B_r, C, D_r), Matrices(A, B_y, C, D_y))


def washout(task: Task, gains: tuple[float, ...]) -> Matrices:
    """Return the filter r̃ = K⁻¹·ũ − m, with m⁺ = m + r̃/T. It leaves no offset against the law's integrators.

    K is the law's gain from r to u, and T its integral time in samples. A setpoint without an integrator has no m.
    """
    if not follows_a_setpoint(task.model):
        raise ValueError('correction="setpoint" needs a base law that follows a setpoint. Give the Task setpoint=.')
    law = linear_law(task, gains)
    n = law.from_r.B.shape[1]
    times = np.array([_integral_time(law, i, task.episode_length) for i in range(n)])
    K = np.column_stack([_gain(law.from_r, i, min(time, task.episode_length)) for i, time in enumerate(times)])
    if not K.any():
        raise ValueError(
            'correction="setpoint" can do nothing here: at its operating point the base law does not answer to its '
            "setpoint. See whether it rests at a limit of its own."
        )
    G = np.linalg.pinv(K)
    H = np.eye(n)[:, np.isfinite(times)]
    B = H.T / times
    return _with_all_setpoints(Matrices(np.eye(len(B)) - B @ H, B @ G, -H, G), task.model)


def _integral_time(law: LinearLaw, i: int, longest: int) -> float:
    """Find the corner up to which the law only integrates error number `i`, as 1/ω. It is infinite if it does not."""
    angles = np.geomspace(1e-3 / longest, 1.0, 600)
    sizes = np.maximum(*(_magnitudes(system, i, angles) for system in law))
    if not sizes[:2].all():
        return np.inf
    n_integrators = round(-np.log(sizes[1] / sizes[0]) / np.log(angles[1] / angles[0]))
    if n_integrators < 1:
        return np.inf
    beyond = sizes / sizes[0] * (angles / angles[0]) ** n_integrators
    past_the_corner = np.flatnonzero(beyond > 2**0.5)
    return 1 / angles[past_the_corner[0]] if len(past_the_corner) else longest / 10


def _magnitudes(system: Matrices, i: int, angles: Array) -> Array:
    A, B, C, D = system
    states = np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B[None, :, i : i + 1])
    return np.linalg.norm(C @ states + D[:, i : i + 1], axis=(1, 2))


def _gain(system: Matrices, i: int, time: float) -> Array:
    """Return how the inputs answer to a step of setpoint `i`: at once, or if they do not, after this time."""
    A, B, C, D = system
    if D[:, i].any():
        return D[:, i]
    z = np.zeros(len(A))
    for _ in range(round(time)):
        z = A @ z + B[:, i]
    return C @ z


def inverse(task: Task, gains: tuple[float, ...]) -> Matrices:
    """Return the filter under which the law puts out exactly its own output plus ũ, with its anti-windup too."""
    model = task.model
    if not follows_a_setpoint(model):
        raise ValueError("The setpoint form needs a base law that follows a setpoint, and this task has none.")
    if not _is_linear(model, gains):
        raise NoInverse(
            "This policy adds to the input of a law that is not linear, or that has limits of its own. No change of "
            f"the setpoint does the same. {_TRAIN_FOR_IT}"
        )
    A, B, C, D = linear_law(task, gains).from_r
    if D.shape[0] == D.shape[1] == np.linalg.matrix_rank(D):
        G = np.linalg.inv(D)
        found = Matrices(A - B @ G @ C, B @ G, -G @ C, G)
        if not len(A) or spectral_radius(found.A) < 1 - 1e-9:
            return _with_all_setpoints(found, model)
    raise NoInverse(
        "This policy adds to the input, and the law's way from its setpoints to its inputs has no stable, causal "
        f"inverse, as with a setpoint weight of 0 or more inputs than setpoints. {_TRAIN_FOR_IT}"
    )


def _is_linear(model: Model, gains: tuple[float, ...]) -> bool:
    """Tell whether the law has the same slopes everywhere. A plain law is saturated before ũ is added."""
    law = model.law
    if law.is_plain and np.isfinite([model.input_low, model.input_high]).any():
        return False
    z, x_hat, y, known, u, _ = law.update.sx_in()
    results = ca.vertcat(law.update(z, x_hat, y, known, u, list(gains)), law.output(z, x_hat, y, known, list(gains)))
    return not limits_inside(model) and not ca.symvar(ca.jacobian(results, ca.vertcat(z, known, u)))


def _with_all_setpoints(system: Matrices, model: Model) -> Matrices:
    """Add an offset of zero for each setpoint that no measurement follows, such as a planned speed."""
    A, B, C, D = system
    rows = (0, model.n_references - len(C)), (0, 0)
    return Matrices(A, B, np.pad(C, rows), np.pad(D, rows))

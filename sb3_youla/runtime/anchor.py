"""The point of rest about which a controller's starts are worked out."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import signal_sizes
from youla_envs.modelling.gains import jacobians
from youla_envs.modelling.model import Model
from youla_envs.modelling.operating import NotHeld, OperatingPoint, operating_point
from youla_envs.modelling.task import Task
from youla_envs.tracing.graph import evaluate_once


@dataclass(frozen=True, eq=False)
class Anchor:
    """The state x, the law's state z, the measurement y, the setpoint r and the input u of the base loop at rest.

    :ivar y_size: How far each measurement, or its innovation, moves in ordinary episodes. `u_size` likewise.
    """

    x: Array
    z: Array
    y: Array
    r: Array
    u: Array
    y_size: Array
    u_size: Array


@lru_cache(maxsize=32)
def anchor_of(task: Task) -> Anchor:
    model = task.model
    try:
        point = operating_point(model, task.start, task.episode_length)
    except NotHeld:  # a law may need its observer's errors, or the task's delay, to hold the plant
        point = _first_step(model, task.start.center)
    seen, u_size = signal_sizes(ClosedLoop.of(task))
    (C,) = jacobians(model.measure, point.x, model.nominal, by=[0])
    y_size = np.fmax(seen[: model.n_measurements], np.abs(C) @ point.x_spread)
    return Anchor(point.x, point.z, _measured(model, point.x), model.setpoint_center, point.u, y_size, u_size)


def _measured(model: Model, x: Array) -> Array:
    return evaluate_once(model.measure, x, model.nominal)[0][0]


def _first_step(model: Model, x: Array) -> OperatingPoint:
    """Return the point at which the base law takes its first step from the state `x`."""
    y = _measured(model, x)
    r = model.setpoint_center
    gains = np.array(list(model.law.gains.values()))
    z = evaluate_once(model.law.initial, y, r, gains)[0][0]
    v = evaluate_once(model.law.output, z, x, y, r, gains)[0][0]
    u = np.clip(np.nan_to_num(v, posinf=0, neginf=0), model.input_low, model.input_high)
    return OperatingPoint(x, z, u, 0 * x, 0 * u, 0 * model.disturbance_center, 0.0)

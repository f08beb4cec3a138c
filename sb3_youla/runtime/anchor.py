"""The operating point about which a controller's starts are worked out, and the input at rest."""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from sb3_youla.linear.rest import NoRest, rest_after
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import plain_loop
from youla_envs.loop.episodes import signal_sizes
from youla_envs.modelling.gains import jacobians
from youla_envs.modelling.operating import NotHeld, first_step, known_at_center, operating_point
from youla_envs.modelling.settling import NEGLIGIBLE
from youla_envs.modelling.task import Task
from youla_envs.tracing.graph import evaluate_once


@dataclass(frozen=True, eq=False)
class Anchor:
    """The state x, the law's state z, the measurement y, the setpoint r and the input u at the `OperatingPoint`.

    :ivar known: All that the law knows there besides the plant; see `Model.known`.
    :ivar y_size: How far each measurement, or its innovation, moves in ordinary episodes. `u_size` likewise.
    """

    x: Array
    z: Array
    y: Array
    r: Array
    u: Array
    y_size: Array
    u_size: Array
    known: Array


@lru_cache(maxsize=32)
def anchor_of(task: Task) -> Anchor:
    model = task.model
    try:
        point = operating_point(model, task.start, task.episode_length)
    except NotHeld:  # a law may need its observer's errors, or the task's delay, to hold the plant
        point = first_step(model, task.start.center)
    seen, u_size = signal_sizes(plain_loop(task))
    (C,) = jacobians(model.measure, point.x, model.nominal, by=[0])
    y_size = np.fmax(seen[: model.n_measurements], np.abs(C) @ point.x_spread)
    y = evaluate_once(model.measure, point.x, model.nominal)[0][0]
    return Anchor(point.x, point.z, y, model.setpoint_center, point.u, y_size, u_size, known_at_center(model))


@lru_cache(maxsize=32)
def input_at_rest(task: Task) -> Array:
    """Find the input at the base loop's point of rest. The anchor's own stays if it is as good as that."""
    anchor = anchor_of(task)
    model = task.model
    loop = plain_loop(task).own
    memory = loop.controller.memory
    c = np.ones(memory.size)  # so the law has started
    c[memory["estimates"]] = np.tile(anchor.x, len(model.observers))
    c[memory["law"]] = anchor.z
    c[memory["past_inputs"]] = np.tile(anchor.u, model.n_past_inputs)
    c[memory["setpoints"]] = np.resize(anchor.r, memory.sizes["setpoints"])
    try:
        u = rest_after(loop, np.append(anchor.x, c))
    except NoRest:
        warnings.warn(
            f"The base loop does not come to rest, so until its first good sample the controller holds u = {anchor.u}. "
            "Raise episode_length for a slow loop, or state the Task's initial_input.",
            stacklevel=2,
        )
        return anchor.u
    is_there = np.abs(u - anchor.u) <= NEGLIGIBLE * (np.abs(u) + anchor.u_size)
    return anchor.u if is_there.all() else u

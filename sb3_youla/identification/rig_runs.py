"""Runs an identified model along its log."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from sb3_youla.estimation.comparison import Comparison, end_to_end
from sb3_youla.estimation.predictor import Scan
from sb3_youla.identification.black_box import Paths, Record, Whitening, response
from sb3_youla.identification.rig_log import RigLog
from sb3_youla.logs.log import Stretch
from youla_envs.checks import Array
from youla_envs.identified import Description, resting_state
from youla_envs.loop.closed_loop import plain_loop
from youla_envs.modelling.task import Task
from youla_envs.tracing.graph import function, stack


def compared(log: RigLog, found: Sequence[Paths], task: Task, description: Description) -> Comparison:
    """Run the paths that were `found` one step ahead, and free unless one integrates; and the task under its PID."""
    free = np.empty_like(log.y)
    predicted = np.empty_like(log.y)
    for i, (record, paths) in enumerate(zip(log.records, found, strict=True)):
        predicted[:, i] = np.where(record.weights > 0, log.y[:, i] - Whitening.of(record, paths).errors, np.nan)
        free[:, i] = _free_run(record, paths, log.y[:, i])
    integrates = any(path.integrates for paths in found for path in paths.values())
    closed = None if log.r is None else _closed_run(task, description, log.stretches)
    signals = log.u, log.y, None if integrates else free, predicted
    return Comparison(end_to_end(log.stretches), *signals, 0.0, log.names["u"], log.names["y"], closed)


def _free_run(record: Record, paths: Paths, y: Array) -> Array:
    """Run the paths on the logged inputs, at the offset that fits each stretch best."""
    run = np.cumsum(sum(response(path, record.u[:, j]) for j, path in paths.items()))
    for rows in np.split(np.arange(len(y)), np.flatnonzero(record.first)[1:]):
        run[rows] += np.ma.masked_invalid(y[rows] - run[rows]).mean()
    return run


def _closed_run(task: Task, description: Description, stretches: Sequence[Stretch]) -> Array:
    """Run the task's own loop on the logged setpoints and disturbances, from each stretch's first reading."""
    model = task.model
    loop = plain_loop(task)
    s, _, _, _, r, d = loop.graphs.driven.sx_in()
    results = loop.graphs.driven(s, 0, 0, 0, r, model.as_known(d))[:2]
    step = function("closed", [s, stack(r, model.measured_part(d)), ca.SX.sym("unused")], results)
    scan = Scan(step, len(stretches[0].t))
    parts = []
    for stretch in stretches:
        reading = np.where(np.isfinite(stretch.y[0]), stretch.y[0], model.measurement_center)
        (first,) = loop.first_states(resting_state(description, reading)[None], loop.draws.centers)
        rows = np.hstack([np.asarray(stretch.r), np.asarray(stretch.d)])
        parts += [part for _, part in scan(first, rows, np.zeros(1))]
    return np.vstack(parts)

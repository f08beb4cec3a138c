"""Runs an identified model along its log."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from sb3_youla.estimation.comparison import Comparison, end_to_end
from sb3_youla.estimation.predictor import Scan
from sb3_youla.identification.black_box import Paths
from sb3_youla.identification.predictions import FreeRun, Whitening
from sb3_youla.identification.record import Record
from sb3_youla.identification.rig_log import RigLog
from youla_envs.checks import Array
from youla_envs.identified import Description, resting_state
from youla_envs.loop.closed_loop import plain_loop
from youla_envs.modelling.task import Task
from youla_envs.tracing.graph import function, stack


def compared(log: RigLog, found: Sequence[tuple[Record, Paths]], task: Task, description: Description) -> Comparison:
    """Run the paths that were `found` one step ahead, and free unless one integrates; and the task under its PID."""
    free = np.empty_like(log.y)
    predicted = np.empty_like(log.y)
    for i, (record, paths) in enumerate(found):
        for run, method in ((predicted, Whitening), (free, FreeRun)):
            run[:, i] = np.where(record.weights > 0, log.y[:, i] - method(record, paths).misses, np.nan)
    integrates = any(path.integrates for _, paths in found for path in paths.values())
    is_automatic = all(log.followed(i) is not None for i in range(log.n_loops))
    closed = _closed_run(task, description, log) if is_automatic else None
    signals = log.u, log.y, None if integrates else free, predicted
    return Comparison(end_to_end(log.stretches), *signals, 0.0, log.names["u"], log.names["y"], closed)


def _closed_run(task: Task, description: Description, log: RigLog) -> Array:
    """Run the task's own loop on the logged setpoints and disturbances, from each stretch's first reading."""
    model = task.model
    loop = plain_loop(task)
    s, _, _, _, r, d = loop.graphs.driven.sx_in()
    results = loop.graphs.driven(s, 0, 0, 0, r, model.as_known(d))[:2]
    step = function("closed", [s, stack(r, model.measured_part(d)), ca.SX.sym("unused")], results)
    scan = Scan(step, len(log.stretches[0].t))
    parts = []
    for stretch in log.stretches:
        reading = np.where(np.isfinite(stretch.y[0]), stretch.y[0], model.measurement_center)
        (first,) = loop.first_states(resting_state(description, reading)[None], loop.draws.centers)
        rows = np.hstack([np.asarray(stretch.r), np.asarray(stretch.d)])
        row_of_sample = (np.arange(np.ceil(len(rows) * log.samples_per_row)) / log.samples_per_row).astype(int)
        run = np.vstack([part for _, part in scan(first, rows[row_of_sample.clip(max=len(rows) - 1)], np.zeros(1))])
        parts.append(run[np.searchsorted(row_of_sample, np.arange(len(rows)))])
    return np.vstack(parts)

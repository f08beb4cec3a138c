"""Fits a task's parameters to measured logs, and says in words what is doubtful about the result."""

import math
import warnings
from collections.abc import Sequence
from typing import Unpack

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.identification.comparison import Comparison
from sb3_youla.identification.estimation import MOST_SIMULATED, Estimation
from sb3_youla.identification.intervals import Tie, Uncertainty, uncertainty
from sb3_youla.identification.log import Log, stretches_of
from sb3_youla.identification.reading import Logs, Reading, as_logs
from sb3_youla.identification.result import Fit
from sb3_youla.identification.unknowns import Free, Unknowns, free_parameters
from youla_envs.checks import Array, check_choice
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.fitted import as_written, fit_record, observer_follows
from youla_envs.modelling.model import Model
from youla_envs.modelling.task import Task, plant_at
from youla_envs.progress import waiting


@waiting("Fitting")
def fit(env: EnvLike, logs: Logs, free: Free = (), *, method: str = "prediction", **columns: Unpack[Reading]) -> Fit:
    """Find the likeliest values of the `free` parameters, and the noise that is left. Each note is also a warning.

    The search is local, and starts from the task's own values.

    ```python
    run = sy.simulate(None, "CruiseControl-v0", 1, disturbance=0.0, episode_length=1000)
    log = sy.Log(run.u[0], run.y[0], run.t, r=run.r[0], d=np.zeros(1000))
    print(sy.fit("CruiseControl-v0", log, ["m"]))
    ```

    :param env: A `Task`, its env or its id.
    :param logs: A `Log`, a path or a DataFrame, or a list of them.
    :param free: Names of parameters, or a mapping from names to (low, high) or None. A parameter keeps its sign,
        unless it is 0 or its bounds say otherwise.
    :param method: "prediction" lowers the error one step ahead, through a Kalman filter. It holds in closed loop and
        for an unstable plant. "simulation" lowers the error of a free run, which suits a rough model of a stable plant
        and a log taken in open loop.
    :param columns: `inputs`, `measurements`, `time` and the other options of `read_log`, for each file.
    :return: The values with their intervals, and the fitted `task`. Print it for a report.
    """
    check_choice("method", method, ("prediction", "simulation"))
    env = as_vec_env(env)
    task = traced_loop(env, "fit").task
    names, parameters = free_parameters(task.model, free)
    read = as_logs(logs, env, columns)
    model, dt, notes = _sampled_like(task, read)
    stretches, remarks = stretches_of(read, model, dt, with_setpoint=False)
    numbers = [list(model.parameters).index(name) for name in names]
    estimation = Estimation.of(model, task.start, stretches, numbers, parameters)
    likelihood, found, filtered = estimation.by(method)
    theta = estimation.filtered.unknowns.values(filtered.c)
    values, v, w, _ = np.split(theta, np.cumsum([len(names), model.n_measurements, model.n_states]))
    w = w * math.sqrt(task.dt / dt)
    v = np.sqrt(np.maximum(v**2 - model.rounding_steps**2 / 12, 1e-6 * v**2))  # the task's own measure rounds
    comparison = Comparison.of(estimation.filtered.predictor, theta, estimation.all_parameters(found.c))
    doubt = uncertainty(likelihood, found, len(names))

    notes += remarks
    if method == "simulation" and len(stretches) > MOST_SIMULATED:
        notes.append(f"Only the {MOST_SIMULATED} longest stretches were simulated.")
    if not found.settled:
        notes.append("The search had not settled when it stopped. Start it from these values.")
    notes += _parameter_notes(as_written(task), names, parameters, values, doubt)
    notes += _model_notes(as_written(task), comparison)
    for note in notes:
        warnings.warn(note, stacklevel=3)

    best = dict(zip(names, values.tolist(), strict=True))
    origin = getattr(env.observation_space, "origin", None)
    spreads = _around(best, np.where(np.isfinite(doubt.pinned), doubt.pinned, 0), parameters)
    tied = tuple(tuple(names[i] for i in tie.members) for tie in doubt.ties)
    record = fit_record(task, origin, best, spreads, v, w)
    return Fit(best, _around(best, doubt.widths, parameters), tied, v, w, tuple(notes), comparison, task, record)


def _around(best: dict[str, float], half: Array, bounds: Unknowns) -> dict[str, tuple[float, float]]:
    values = np.array(list(best.values()))
    ends = np.maximum(values - half, bounds.low).tolist(), np.minimum(values + half, bounds.high).tolist()
    return dict(zip(best, zip(*ends, strict=True), strict=True))


def _sampled_like(task: Task, logs: Sequence[Log]) -> tuple[Model, float, list[str]]:
    """Return the plant at the logs' sample time, that time, and a note if it is not the task's."""
    if all(log.is_sampled_at(task.dt) for log in logs):
        return task.model, task.dt, []
    dt = next(log.dt for log in logs if log.dt and not log.is_sampled_at(task.dt))
    differs = f"The log's sample time is {dt:.5g} s, and the task's {task.dt:g} s."
    if not all(log.dt and log.is_sampled_at(dt) for log in logs):
        times = ", ".join(f"{log.dt or task.dt:.5g}" for log in logs)
        raise ValueError(f"The logs have different sample times: {times} s. Resample them, or fit them one by one.")
    if not 1 / 30 <= dt / task.dt <= 10.5:
        raise ValueError(f"{differs} Check the unit of its time, which scales (--scale) converts; or else resample it.")
    if task.dynamics is None:
        raise ValueError(f"{differs} A discrete-time step= holds at one sample time only. Resample the log.")
    model = plant_at(task, dt)
    note = f"{differs} The plant is integrated at the log's, with each input held until the next row."
    if not np.allclose(np.multiply(model.delays, dt), np.multiply(task.model.delays, task.dt), rtol=0.02, atol=0):
        note += f" Its delay is rounded to {', '.join(map(str, model.unequal_delays or [model.delay]))} rows."
    return model, dt, [note]


def _product_text(factors: Sequence[tuple[str, int]]) -> str:
    """Write names with their powers, as in "a·b^2/c". The first power is positive."""
    text = ""
    for name, power in factors:
        if text:
            text += "/" if power < 0 else "·"
        text += f"{name}^{abs(power)}" if abs(power) > 1 else name
    return text


def _tie_note(tie: Tie, names: Sequence[str], values: Array) -> str:
    *most, last = (names[i] for i in tie.members)
    text = f"The log cannot tell {', '.join(most)} and {last} apart"
    if tie.powers is not None:
        factors = [(names[i], int(power)) for i, power in zip(tie.members, tie.powers, strict=True)]
        term = _product_text(factors)
        value = np.prod(values[tie.members] ** tie.powers)
        kind = "product" if tie.powers.min() > 0 else "ratio"
        share = tie.share * np.abs(tie.powers).max()
        text += f": only their {kind} counts, {term} = {value:.5g} ± {abs(value) * share:.2g}"
    return f"{text}. These values are one choice of many. Measure one of them, and leave it out of free."


def _parameter_notes(
    task: Task, names: Sequence[str], parameters: Unknowns, values: Array, doubt: Uncertainty
) -> list[str]:
    notes = [_tie_note(tie, names, values) for tie in doubt.ties]
    widths = doubt.widths
    tied = {i for tie in doubt.ties for i in tie.members}
    for i, name in enumerate(names):
        size = parameters.step[i] or abs(parameters.guess[i])
        if i not in tied and np.isinf(widths[i]):
            notes.append(f"The log says nothing of {name}, so it gets no spread. Leave it out, or excite it.")
        elif i not in tied and not parameters.step[i] and widths[i] > abs(values[i]):
            advice = "Check its sign and the log's columns; or else leave it out, or give it bounds."
            notes.append(f"The interval of {name} reaches 0, and so does its spread. {advice}")
        elif min(values[i] - parameters.low[i], parameters.high[i] - values[i]) < 1e-9 * size:
            notes.append(f"{name} ended at one of its bounds, so its interval means little. Widen them.")
        if isinstance(task.model.parameters[name], Distribution):
            notes.append(f"The interval of {name} replaces its range in the task. Do not fit what varies between runs.")
    return notes


def _model_notes(task: Task, comparison: Comparison) -> list[str]:
    notes = []
    if comparison.spikes > 0.001:
        notes.append(f"{comparison.spikes:.1%} of the measurements are spikes for this model, and had little say.")
    if not observer_follows(task):
        notes.append("The task's own observer keeps its old values. To follow a fit, it needs an argument p=None.")
    return notes

"""Fits a task's parameters to measured logs, and says in words what is doubtful about the result."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.estimation.arrivals import UndelayedPlant
from sb3_youla.estimation.comparison import Comparison
from sb3_youla.fitting.delay_search import DelaySearch, Range
from sb3_youla.fitting.doubts import coarse_integration, unexplained
from sb3_youla.fitting.estimation import MOST_SIMULATED, Estimation
from sb3_youla.fitting.intervals import Tie, Uncertainty, uncertainty
from sb3_youla.fitting.result import Fit
from sb3_youla.fitting.unknowns import Free, Unknowns, as_bounds, free_parameters
from sb3_youla.logs.log import Log, Stretch, different_sample_times, gathered
from sb3_youla.logs.notes import Kind, Note, announced, as_notes
from sb3_youla.logs.reading import Logs, Reading, as_logs
from youla_envs.checks import Array, as_array, check_choice
from youla_envs.modelling.dead_times import NAME, is_matrix
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.doubts import Doubt
from youla_envs.modelling.fitted import as_written, fit_record, observer_follows
from youla_envs.modelling.freeing import OFFSET, fields_with, has_coefficients, usual_coefficients
from youla_envs.modelling.model import Model
from youla_envs.modelling.task import Task, plant_at
from youla_envs.progress import waiting
from youla_envs.tracing.arguments import count_required

_MOST_DELAYS_TRIED = 4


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
        unless it is 0 or its bounds say otherwise. Any task may also free "delay", its dead time in whole samples, and
        "sensor_offset". A linear python-control plant has "num" and "den", or "A", "B" and "C"; by default its
        coefficients that are not 0 are fitted.
    :param method: "prediction" lowers the error one step ahead, through a Kalman filter. It holds in closed loop and
        for an unstable plant. "simulation" lowers the error of a free run, which suits a rough model of a stable plant
        and a log taken in open loop.
    :param columns: `inputs`, `measurements`, `time` and the other options of `read_log`, for each file.
    :return: The values with their intervals, and the fitted `task`. Print it for a report.
    """
    check_choice("method", method, ("prediction", "simulation"))
    env = as_vec_env(env)
    task = traced_loop(env, "fit").task
    asked = _asked(task, free)
    restated = replace(task, **fields_with(task, asked), _model=task.model)
    read = as_logs(logs, env, columns)
    dt, on_time = _sample_time(task, read)
    model = plant_at(restated, dt) if dt != task.dt or len(restated.parameters) > len(task.parameters) else task.model
    notes = as_notes([*on_time, *_rounded_delay(task, model, dt)], Kind.TIME)
    plant = UndelayedPlant.of(restated, model)
    free_delays = _take_delays(asked, plant, restated, dt)
    stretches, remarks = gathered([log.stretches(model, dt, with_setpoint=False) for log in read])
    notes += remarks
    names, parameters = free_parameters(model, _with_bounded_offsets(asked, model, stretches))
    numbers = [list(model.parameters).index(name) for name in names]

    estimation = Estimation.of(plant.model, plant.start, plant.arrived(stretches), numbers, parameters)
    predicted = estimation.by_prediction()
    search = DelaySearch.of(plant, stretches, estimation, predicted)
    ranges = {name: bounds or Range(0, max(search.longest, 1)) for name, bounds in free_delays.items()}
    for name in [*ranges] * min(len(ranges), 2):
        search = search.best(name, ranges[name])
    if ranges or plant.is_matrix:
        arrived = plant.surely_arrived(stretches, search.delays)
        estimation = Estimation.of(plant.model, plant.start, arrived, numbers, parameters)
        predicted = estimation.by_prediction(search.found)
    likelihood, found, filtered = estimation.by(method, predicted)
    theta = estimation.filtered.unknowns.values(filtered.c)
    values, v, w, _ = np.split(theta, np.cumsum([len(names), model.n_measurements, plant.model.n_states]))
    w = np.pad(w, (0, model.n_states - len(w))) * math.sqrt(task.dt / dt)
    v = np.sqrt(np.maximum(v**2 - model.rounding_steps**2 / 12, 1e-6 * v**2))  # the task's own measure rounds
    predictor = estimation.filtered.predictor
    p = estimation.all_parameters(found.c)
    comparison = Comparison.of(predictor, theta, p, model.input_names)
    doubt = uncertainty(likelihood, found, len(names))

    if method == "simulation" and len(stretches) > MOST_SIMULATED:
        notes.append(Note(f"Only the {MOST_SIMULATED} longest stretches were simulated."))
    if not found.settled:
        notes.append(Note("The search had not settled when it stopped. Start it from these values.", Kind.VALUES))
    notes += as_notes(_parameter_notes(as_written(task), names, parameters, values, doubt), Kind.VALUES)
    notes += as_notes(_model_notes(as_written(task), comparison, names), Kind.FORM)
    on_form = list(map(Doubt, _form_notes(restated, dt, search, ranges, theta, comparison, names)))
    notes += [Note.of(each, Kind.FORM) for each in on_form]

    best = dict(zip(names, values.tolist(), strict=True))
    spreads = _around(best, np.where(np.isfinite(doubt.pinned), doubt.pinned, 0), parameters)
    intervals = _around(best, doubt.widths, parameters)
    tied = tuple(tuple(names[i] for i in tie.members) for tie in doubt.ties)
    ratio = dt / task.dt
    delays = {name: search.delays[name] * ratio for name in ranges}
    for name, bounds in ranges.items():
        low, high = search.interval(name, bounds)
        intervals[name] = low * ratio, high * ratio
    origin = getattr(env.observation_space, "origin", None)
    if plant.is_matrix:
        spreads |= {name: intervals[name] for name in delays}
        record = fit_record(task, origin, best | delays, spreads, v, w, doubts=on_form)
    else:
        whole = [round(delay * ratio) for delay in search.delays.values()]
        record = fit_record(task, origin, best, spreads, v, w, whole if ranges else None, on_form)
    return Fit(best | delays, intervals, tied, v, w, announced(notes), comparison, task, record)


def _asked(task: Task, free: Free) -> dict[str, tuple[float, float] | None]:
    """Return what is to be fitted, with its bounds."""
    asked = as_bounds(free)
    if "offset" in asked and "offset" not in task.model.parameter_shapes:
        asked[OFFSET] = asked.pop("offset")
    if has_coefficients(task) and not asked:
        return dict.fromkeys(usual_coefficients(task))
    if not asked:
        own = ", ".join([*list(task.model.parameter_shapes)[:40], NAME, OFFSET])
        more = "" if task.model.parameters else " This task has no parameters of its own: give it parameters={...}."
        raise ValueError(f"Name the parameters to fit, from: {own}.{more}")
    return asked


def _take_delays(
    asked: dict[str, tuple[float, float] | None], plant: UndelayedPlant, task: Task, dt: float
) -> dict[str, Range | None]:
    """Take the dead times out of what is `asked`, and return them with their bounds in rows of the log."""
    found: dict[str, Range | None] = {}
    if NAME in task.parameters and not plant.is_matrix:  # the user's own parameter of that name
        return found
    room = dict(task.model.largest_parameters)
    for key in [key for key in asked if key == NAME or key in plant.delays]:
        bounds = asked.pop(key)
        for name in plant.delays if key == NAME else [key]:
            if bounds is None:
                found[name] = Range(0, int(room[name])) if name in room else None
                continue
            low, high = as_array(f"The bounds of {key!r}", bounds, (2,)) * task.dt / dt
            if not 0 <= low <= high <= room.get(name, 10_000):
                raise ValueError(f"The bounds of {key!r} must be (low, high) in samples, from 0 on, got {bounds}.")
            found[name] = Range(math.floor(low), math.ceil(high))
    return found


def _with_bounded_offsets(
    asked: dict[str, tuple[float, float] | None], model: Model, stretches: Sequence[Stretch]
) -> dict[str, tuple[float, float] | None]:
    """Give an offset bounds that reach well beyond the log's readings. They set the size of the search's steps."""
    reach = 2 * max(float(np.nanmax(np.abs(stretch.y))) for stretch in stretches) + np.abs(model.nominal).max(initial=0)
    return {name: bounds or ((-reach, reach) if name.startswith(OFFSET) else None) for name, bounds in asked.items()}


def _form_notes(
    task: Task,
    dt: float,
    search: DelaySearch,
    free_delays: Collection[str],
    theta: Array,
    comparison: Comparison,
    names: Sequence[str],
) -> list[str]:
    """Test the model's form, from the most definite cause to the vaguest. The first that is found explains the rest."""
    predictor = search.estimation.filtered.predictor
    model = predictor.model
    notes = []
    if task.dynamics is not None and not search.plant.is_matrix:
        finer = plant_at(task, dt, min(4 * math.ceil(task.substeps * dt / task.dt), 2000))
        p = model.nominal.copy()
        p[list(search.estimation.free)] = theta[: len(names)]
        _, _, states = predictor.run(0, theta, n_rows=4000)
        notes += coarse_integration(model, finer, p, states, predictor.stretches[0])
    if not notes:
        fixed = [name for name in search.delays if name not in free_delays][:_MOST_DELAYS_TRIED]
        notes += filter(None, map(search.note, fixed))
    has_unlogged_load = any(each.d is None or np.isnan(each.d).any() for each in predictor.stretches)
    frees_offset = any(name.startswith(OFFSET) for name in names)
    return notes or unexplained(comparison, has_unlogged_load and model.disturbance.size > 0, frees_offset)


def _around(best: dict[str, float], half: Array, bounds: Unknowns) -> dict[str, tuple[float, float]]:
    values = np.array(list(best.values()))
    ends = np.maximum(values - half, bounds.low).tolist(), np.minimum(values + half, bounds.high).tolist()
    return dict(zip(best, zip(*ends, strict=True), strict=True))


def _sample_time(task: Task, logs: Sequence[Log]) -> tuple[float, list[str]]:
    """Return the time by which the plant steps from row to row, and a note if that is not the task's."""
    others = [log for log in logs if not log.is_sampled_at(task.dt)]
    drifts = [log.drift_from(task.dt) or "" for log in others]
    is_discrete = task.dynamics is None or is_matrix(task.delay)
    if not others or (is_discrete and all(drifts)):
        return task.dt, drifts
    dt = others[0].dt or task.dt
    differs = f"The log's sample time is {dt:.5g} s, and the task's {task.dt:g} s."
    if not all(log.dt and log.is_sampled_at(dt) for log in logs):
        raise different_sample_times(logs, task.dt)
    if not 1 / 30 <= dt / task.dt <= 10.5:
        raise ValueError(f"{differs} Check the unit of its time, which scales (--scale) converts; or else resample it.")
    if task.dynamics is None:
        raise ValueError(f"{differs} A discrete-time step= holds at one sample time only. Resample the log.")
    return dt, [f"{differs} The plant is integrated at the log's, with each input held until the next row."]


def _rounded_delay(task: Task, model: Model, dt: float) -> list[str]:
    if np.allclose(np.multiply(model.delays, dt), np.multiply(task.model.delays, task.dt), rtol=0.02, atol=0):
        return []
    return [f"Its delay is rounded to {', '.join(map(str, model.unequal_delays or [model.delay]))} rows."]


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
        if isinstance(task.model.parameters.get(name), Distribution):
            notes.append(f"The interval of {name} replaces its range in the task. Do not fit what varies between runs.")
    return notes


def _model_notes(task: Task, comparison: Comparison, names: Sequence[str]) -> list[str]:
    notes = []
    if comparison.spikes > 0.001:
        notes.append(f"{comparison.spikes:.1%} of the measurements are spikes for this model, and had little say.")
    moves_output = any(re.match(rf"{OFFSET}|C\[|num\[", name) for name in names if name not in task.model.parameters)
    if moves_output and count_required(task.cost) < 5:
        notes.append("The fit changes how y follows from x. For a cost on y, take that as its fifth argument.")
    if not observer_follows(task):
        notes.append("The task's own observer keeps its old values. To follow a fit, it needs an argument p=None.")
    return notes

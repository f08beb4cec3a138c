"""The record of a fit, as in a fit file, and the task that follows from it.

A fit file is JSON, with these keys:

- `format`: "sb3-youla fit".
- `version`: 1; or 2 if a dead time, a sensor's offset or a linear system's coefficient was fitted; or 3 with `doubts`.
- `env`: the env's id and arguments, or null. `dt`: the task's sample time.
- `parameters`: for each name the `value`, and the `low` and `high` of its spread.
- `delay`: if it was fitted, that of each input.
- `measurement_noise` and `process_noise`: standard deviations, per step.
- `doubts`: if there are any, the fields of each `Doubt`.
- `report`: the printed lines, which nothing reads.
"""

import inspect
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array, check_choice
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.doubts import Doubt, plain_doubts, read_doubts
from youla_envs.modelling.freeing import OFFSET, fields_with
from youla_envs.modelling.observers import Kalman, Luenberger
from youla_envs.modelling.parameters import entry_names
from youla_envs.modelling.task import Task, trace_functions, with_retuned
from youla_envs.tracing.arguments import call
from youla_envs.tracing.graph import reads
from youla_envs.tracing.tracer import named_values

FORMAT = "sb3-youla fit"
#: A file has the oldest version that can hold it, so that earlier releases open what they can.
VERSION = 5
_NEEDED = "format", "version", "dt", "parameters", "measurement_noise", "process_noise"
FitSource = Mapping[str, Any] | str | os.PathLike[str]


def fit_record(
    task: Task,
    origin: Mapping[str, Any] | None,
    values: Mapping[str, float],
    spreads: Mapping[str, tuple[float, float]],
    measurement_noise: Array,
    process_noise: Array,
    delays: Sequence[int] | None = None,
    doubts: Sequence[Doubt] = (),
) -> dict[str, Any]:
    """Make the content of a fit file.

    `origin` is the env's id and arguments. What an earlier fit of `task` found stays, unless this one fits it.
    `delays` are the inputs', if they were fitted.
    """
    arguments = {name: value for name, value in (origin or {}).get("kwargs", {}).items() if name != "fitted"}
    own = {name: {"value": value, "low": spreads[name][0], "high": spreads[name][1]} for name, value in values.items()}
    record = {
        "format": FORMAT,
        "version": 1,
        "env": origin and {"id": origin["id"], "kwargs": arguments},
        "dt": float(task.dt),
        "parameters": _earlier(task) | own,
        "measurement_noise": measurement_noise.tolist(),
        "process_noise": process_noise.tolist(),
    }
    if delays is None and task._fitted_from:
        delays = task._fitted_from[1].get("delay")
    if delays is not None:
        record["delay"] = list(delays)
    if delays is not None or not set(_earlier(task) | own) <= set(as_written(task).model.parameters):
        record["version"] = 2
    if doubts:
        record |= {"version": 3, "doubts": plain_doubts(doubts)}
    return record


def _earlier(task: Task) -> dict[str, Any]:
    return dict(task._fitted_from[1]["parameters"]) if task._fitted_from else {}


def as_written(task: Task) -> Task:
    """Return the task as it was before any fit."""
    return task._fitted_from[0] if task._fitted_from else task


def read_fit(source: FitSource) -> dict[str, Any]:
    """Read the record of a fit, without its report, from a fit file or from that file's content."""
    title = "The option fitted" if isinstance(source, Mapping) else str(source)
    try:
        record = source if isinstance(source, Mapping) else json.loads(Path(source).read_bytes())
        newer = record["format"] == FORMAT and record["version"] > VERSION
        is_identified = "identified" in record
        if not (newer or is_identified):
            found = {key: record[key] for key in _NEEDED} | {"env": record.get("env")}
            found |= {key: record[key] for key in ("delay", "doubts") if key in record}
            read_doubts(record.get("doubts", ()))
            _spreads(found)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{title} is no fit, or is damaged. Give the file that sb3-youla fit or Fit.save wrote."
        ) from error
    if newer:
        raise ValueError(f"{title} was written by a newer release. Upgrade sb3-youla.")
    if is_identified:
        raise ValueError(f"{title} is from identify, and holds a whole task. Give it in place of the env.")
    return found


def _spreads(record: Mapping[str, Any]) -> dict[str, Uniform | float]:
    ranges = {
        name: [float(entry[key]) for key in ("low", "high", "value")] for name, entry in record["parameters"].items()
    }
    return {name: Uniform(low, high, value) if low != high else value for name, (low, high, value) in ranges.items()}


def with_fit(task: Task, source: FitSource) -> Task:
    """Return the task with a fit's parameters and noise.

    The base controller stays the one that runs on the rig: its law, and any observer that the law reads.
    """
    record = read_fit(source)
    record["parameters"] = _earlier(task) | record["parameters"]
    task = with_retuned(as_written(task), task.model.law.gains_with(task.retuned) if task.retuned else {})
    old = task.model
    if record["dt"] != task.dt:
        raise ValueError(f"This fit is of a task with dt = {record['dt']}, not {task.dt}. Fit this task anew.")
    spreads = _spreads(record)
    freed = fields_with(task, spreads)
    restated = replace(task, **freed, _model=old)
    stated = trace_functions(restated)[0] if freed else old
    for name in spreads:
        check_choice("fitted parameter", name, stated.parameters)
    nominal = dict(zip(stated.parameters, stated.nominal, strict=True))
    nominal |= {name: entry["value"] for name, entry in record["parameters"].items()}
    shapes = stated.parameter_shapes
    p = named_values(np.array(list(nominal.values())), shapes)
    exact = [entry for name in restated.exact_parameters for entry in entry_names(name, shapes.get(name, ()))]
    fitted = replace(
        restated,
        parameters={**restated.parameters, **spreads},
        exact_parameters=[name for name in exact if name not in spreads or name.startswith(OFFSET)],
        delay=record.get("delay", task.delay),
        measurement_noise=record["measurement_noise"],
        process_noise=record["process_noise"],
        observer=_given(p, task.observer),
        innovation_observer=_given(p, task.innovation_observer),
    )
    if any(reads(part, 1) for part in (old.law.output, old.law.update)):
        if fitted.model.delays != old.delays:
            raise ValueError(
                "The base law reads the observer, which the fitted delay would change. Put that delay into the Task, "
                "as your rig's controller has it, or give it to the env as actuator_delay."
            )
        observers = {"observer": old.observers[0], "innovation_observer": fitted.model.observers[-1]}
        fitted = replace(fitted, initial_estimate=old.initial_estimate, **observers)
    return replace(fitted, _model=fitted.model, _fit=(task, record))


def _takes_parameters(observer: Any) -> bool:
    return inspect.isroutine(getattr(observer, "func", observer)) and "p" in inspect.signature(observer).parameters


def observer_follows(task: Task) -> bool:
    """Tell whether the observer behind the innovation gets the fitted values."""
    observer = task.innovation_observer or task.observer
    return observer is None or isinstance(observer, Kalman | Luenberger) or _takes_parameters(observer)


def _given(p: SimpleNamespace, observer: Any) -> Any:
    return partial(_observe, observer, p=p) if _takes_parameters(observer) else observer


def _observe(observer: Any, x_hat: Array, u: Array, y: Array, d: Array | None = None, *, p: SimpleNamespace) -> Any:
    measured = {} if d is None else {"d": d}
    return call(observer, {"x_hat": x_hat, "u": u, "y": y, **measured, "p": p})

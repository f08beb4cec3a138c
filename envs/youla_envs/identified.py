"""The task of a plant that was identified from a log, and its fit file.

The file is JSON, with `format`, `version` (2; 3 with `doubts`; 4 with `curves` or a named anti-windup), the printed
`report`, and under `identified` these keys:

- `dt`, `episode_length`, `measurement_noise` and `input_limits`: as in a `Task`. A limit of null is none.
- `input_names`, `measurement_names`, `disturbance_names` and `columns`: the log's headers, and how it was read, for
  `replay`.
- `paths`: each goes `to` a measurement `from` an input or a disturbance. It has a `gain`, `integrates`, `damping`;
  `lags`, `mode` (1/ω) and `lead` in seconds; and a `delay` in samples.
- `curves`: if the plant is not linear, for each loop the tables of `Curves` that it has, as lists of points.
- `inputs_at_rest` and `levels`: the operating point, on the inner side of any curves.
- `pid`: the arguments of `PID`.
- `setpoint`: the `range` of each, and any `waves` as (size, slowest, fastest in rad/s).
- `hold`: the seconds between steps. `start`: the range of the first measurements.
- `load`: the largest unknown load on each input. `disturbance_ranges`: the range of each measured one.
- `usual_errors`, `usual_changes`, `square_price` and `travel_price`: with e and du over their usual sizes, a step costs
  e² + square_price·du² + travel_price·(√(du² + 1) − 1).
- `doubts`: if there are any, the fields of each `Doubt`. Delete one that you have settled.

Version 5 is that of `improve`, whose keys `youla_envs.probed.probed_task` lists.
"""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path as FilePath
from typing import Any

import gymnasium as gym
import numpy as np

from youla_envs.checks import Array, as_array, as_count, as_positive, as_sizes, as_vector
from youla_envs.modelling.curves import Curves
from youla_envs.modelling.described import described_limits, described_setpoint
from youla_envs.modelling.doubts import Doubt, plain_doubts, read_doubts
from youla_envs.modelling.fitted import FORMAT, VERSION
from youla_envs.modelling.paths import Path
from youla_envs.modelling.pid import PID
from youla_envs.modelling.signals import Steps
from youla_envs.modelling.task import Task
from youla_envs.path_plant import PathPlant
from youla_envs.probed.probed_task import probed_task
from youla_envs.registration import register_task

#: Its env has the argument `description`, so a policy that was trained on it no longer needs the file.
ENV_ID = "Identified-v0"
Description = Mapping[str, Any]


def is_fit_file(name: object) -> bool:
    return isinstance(name, str | os.PathLike) and os.fspath(name).lower().endswith(".json")


def fit_file(description: Description) -> dict[str, Any]:
    """Return the file's content, with the oldest version that holds it."""
    version = 3 if "doubts" in description else 2
    if "equations" in description:
        version = 5
    elif "curves" in description or isinstance(description["pid"].get("anti_windup"), str):
        version = 4
    return {"format": FORMAT, "version": version, "identified": description}


def read_description(path: str | os.PathLike[str]) -> Description | None:
    """Read the description in a fit file. Return None for a fit of a task that the user wrote."""
    try:
        record = json.loads(FilePath(path).read_bytes())
        is_newer = record["version"] > VERSION
        is_ours = record["format"] == FORMAT
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is no fit, or is damaged. Give the file that sb3-youla identify wrote.") from error
    if not is_ours:
        raise ValueError(f"{path} is no fit. Give the file that sb3-youla identify wrote.")
    if is_newer:
        raise ValueError(f"{path} was written by a newer release. Upgrade sb3-youla.")
    description = record.get("identified")
    doubts = _doubts_in(record.get("report", ())) if record["version"] < 3 else []
    if description is None or not doubts:
        return description
    return description | {"doubts": plain_doubts(doubts)}


def _doubts_in(report: Sequence[str]) -> list[Doubt]:
    """Find the doubts of a file from before version 3, which has them only as lines of its report."""
    doubts = []
    for line in report:
        text = line.removeprefix("Note: ")
        if text.startswith(("The linear model misses", "The model's error may be", "The gains do not match")):
            doubts.append(Doubt(text, is_grave="Do not deploy" in text or "and the log shows" in text))
    return doubts


def env_options(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the arguments with which `ENV_ID` is the env of a fit file."""
    description = read_description(path)
    if description is None:
        raise ValueError(f"{path} holds only values, for a task of yours. Name its env, with --fit {path}.")
    register()
    return {"description": description}


def register() -> None:
    """Register `ENV_ID`. That waits until it is needed, since without a description there is no such env."""
    if ENV_ID not in gym.registry:
        register_task(ENV_ID, f"{__name__}:identified_task")


def identified_task(description: Description) -> Task:
    try:
        return probed_task(description) if "equations" in description else _task(description)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"The fit file is damaged: {error!r}. Make it again, with identify or improve.") from error


def _task(description: Description) -> Task:
    dt = as_positive("dt", description["dt"])
    plant = _plant(description)
    m = plant.n_inputs
    setpoint, parameters = described_setpoint(description["setpoint"], description["hold"])
    measured = [Steps(low, high, description["hold"]) for low, high in description["disturbance_ranges"]]
    loads = as_array("load", description["load"], (m,))
    usual_changes = as_sizes("usual_changes", description["usual_changes"], m)
    of_square, of_travel = (as_vector(key, description[key], m) for key in ("square_price", "travel_price"))
    usual_errors = as_sizes("usual_errors", description["usual_errors"], m)

    def cost(x: Array, u: Array, r: Array, du: Array, y: Array) -> Any:
        change = du / usual_changes
        return np.sum(((y - r) / usual_errors) ** 2 + of_square * change**2 + of_travel * travel(change))

    return Task(
        dt=dt,
        step=plant.step,
        measure=plant.measure,
        parameters=plant.parameters | parameters,
        exact_parameters=list(parameters),
        n_inputs=m,
        delay=plant.input_delays,
        base_law=PID(**description["pid"]),
        input_limits=described_limits(description["input_limits"]),
        setpoint=setpoint,
        disturbance=[*measured, Steps(-loads, loads, description["hold"])],
        measured_disturbances=list(range(len(measured))),
        start=plant.start(as_array("start", description["start"], (m, 2))),
        cost=cost,
        measurement_noise=description["measurement_noise"],
        episode_length=description["episode_length"],
        measurement_names=description["measurement_names"],
        input_names=description["input_names"],
        disturbance_names=[*description["disturbance_names"], *(f"unknown load {i + 1}" for i in range(m))],
    )


def resting_state(description: Description, y: Array) -> Array:
    """Return the state in which the measurements stand at `y`."""
    return _plant(description).start(np.column_stack([y, y])).center


def travel(change: Any) -> Any:
    """Return what a change of an input costs, in units of its usual one: its size, but smooth at 0."""
    return np.sqrt(change**2 + 1) - 1


def read_paths(description: Description) -> dict[tuple[int, int], Path]:
    """Return the paths by (measurement, input), where the measured disturbances count as further inputs."""
    paths = {}
    for entry in description["paths"]:
        numbers = {name: value for name, value in entry.items() if name not in ("to", "from")}
        path = Path(**numbers)._replace(lags=tuple(as_positive("A lag", lag) for lag in entry["lags"]))
        paths[entry["to"], entry["from"]] = path._replace(delay=as_count("A path's delay", path.delay, 0, 10_000))
    return paths


def read_curves(description: Description) -> list[Curves]:
    """Return those of each loop."""
    n_loops = len(description["levels"])
    curves = list(map(Curves.read, description.get("curves", [{}] * n_loops)))
    if len(curves) != n_loops:
        raise ValueError(f"The fit file has curves for {len(curves)} loops, and {n_loops} loops. Give each an entry.")
    return curves


def _plant(description: Description) -> PathPlant:
    at_rest, levels = (as_array(key, description[key], (None,)) for key in ("inputs_at_rest", "levels"))
    doubts = read_doubts(description.get("doubts", ()))
    return PathPlant.of(description["dt"], read_paths(description), read_curves(description), at_rest, levels, doubts)

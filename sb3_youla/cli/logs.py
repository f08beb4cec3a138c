"""sb3-youla identify, fit, replay and compare"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_youla.cli.stored import env_of, model_and_env, model_file
from sb3_youla.common.files import write_keeping_backup
from sb3_youla.deploy import replaying
from sb3_youla.deploy.replaying import Replay
from sb3_youla.evaluation.figures import save_figure
from sb3_youla.fitting import fitting
from sb3_youla.fitting.result import Fit
from sb3_youla.identification import identifying
from sb3_youla.identification.rig_result import Identified
from sb3_youla.reports.two_logs import LogComparison, compare_logs
from youla_envs.identified import ENV_ID, env_options, is_fit_file, read_description
from youla_envs.modelling.fitted import read_fit
from youla_envs.modelling.pid import PID


def _columns(arguments: argparse.Namespace) -> dict[str, Any]:
    names = "inputs", "measurements", "setpoints", "disturbances", "time", "dt", "sheet"
    return {name: getattr(arguments, name, None) for name in names} | {"scales": dict(arguments.scale or ())}


def _report(found: Fit | Identified | Replay | LogComparison, caught: list[warnings.WarningMessage]) -> None:
    """Print the report, and the other warnings. The report has the notes, so they are not shown as warnings too."""
    for warning in caught:
        if str(warning.message) not in found.notes:
            warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
    print(found)


def _check_out(arguments: argparse.Namespace) -> None:
    if arguments.out.suffix != ".json":
        raise ValueError(f"--out names the fit file, which ends in .json, got {arguments.out}.")


def _save(found: Fit | Identified, path: Path) -> None:
    print(f"Fit: {write_keeping_backup(path, found.to_json())}")
    print(f"Figure: {save_figure(found.figure(), path.with_suffix('.png'), backup=True)}")


def identify(arguments: argparse.Namespace) -> None:
    _check_out(arguments)
    law = base_law_of(arguments.pid) if arguments.pid else None
    limits = ends_of(arguments.limits)
    names = "period", "check_gains", "linear", "effort", "hold", "load", "measurement_noise", "episode_length"
    options = {name: getattr(arguments, name) for name in names} | {"setpoint_range": ends_of(arguments.setpoint_range)}
    with warnings.catch_warnings(record=True) as caught:
        found = identifying.identify(arguments.logs, law, limits, **options, **_columns(arguments))
    _report(found, caught)
    _save(found, arguments.out)
    print(f"To train on it: sb3-youla train {arguments.out}")


def _pid(given: list[Any]) -> PID:
    """Read one --pid: first any numbers for kp, ki and kd, and then settings by their names."""
    numbers = [each for each in given if isinstance(each, float)]
    if len(numbers) > 3:
        raise ValueError("--pid takes KP, KP KI or KP KI KD. For several loops, give it once for each.")
    settings = [*zip(("kp", "ki", "kd"), numbers, strict=False), *(each for each in given if isinstance(each, tuple))]
    if len(dict(settings)) < len(settings):
        raise ValueError("--pid has a setting twice. For several loops, give the flag once for each.")
    return PID.from_settings(**dict(settings))


def base_law_of(flags: list[list[Any]]) -> PID:
    """Put the PID of each --pid side by side."""
    laws = list(map(_pid, flags))
    fields = {}
    for name, first in vars(laws[0]).items():
        values = [getattr(law, name) for law in laws]
        is_shared = len(set(values)) == 1
        if not is_shared and any(isinstance(value, str | None) for value in values):
            raise ValueError(f"Give {name} as a number in each --pid, or as the same in all.")
        fields[name] = first if is_shared else values
    return PID(**fields)


def ends_of(pairs: list[list[float]] | None) -> Any:
    """Turn a flag that is given once, or once for each loop, into (low, high)."""
    if pairs is None:
        return None
    return tuple(pairs[0] if len(pairs) == 1 else np.transpose(pairs))


def fit(arguments: argparse.Namespace) -> None:
    _check_out(arguments)
    free = dict(arguments.free)
    columns = _columns(arguments)
    with warnings.catch_warnings(record=True) as caught:
        found = fitting.fit(arguments.env_id, arguments.logs, free, method=arguments.method, **columns)
    _report(found, caught)
    _save(found, arguments.out)
    print(f"To train on it: sb3-youla train {arguments.env_id} --fit {arguments.out}")


def _source(arguments: argparse.Namespace) -> tuple[Any, gym.Env[Any, Any], dict[str, Any]]:
    """Open MODEL. Return its policy, or None for a fit file; its env; and how to read the logs."""
    source = model_file(arguments.model)
    policy = None
    if not is_fit_file(source):
        policy, env = model_and_env(arguments)
    elif read_description(source) is None:
        env = env_of(arguments, read_fit(source)["env"], fitted=source)
    else:
        env = gym.make(ENV_ID, **env_options(source))
    columns = _columns(arguments)
    if not any(columns.values()):  # then they are named as they were for identify
        origin = getattr(env.observation_space, "origin", None) or {"kwargs": {}}
        columns |= origin["kwargs"].get("description", {}).get("columns", {})
    return policy, env, columns


def replay(arguments: argparse.Namespace) -> int:
    """Replay the logs, and exit with 1 if the policy does not pass. A model alone is only reported on."""
    policy, env, columns = _source(arguments)
    with warnings.catch_warnings(record=True) as caught:
        found = replaying.replay(policy, env, arguments.logs, guard=arguments.guard, insist=arguments.insist, **columns)
    _report(found, caught)
    path = arguments.figure or model_file(arguments.model).with_name("replay.png")
    print(f"Figure: {save_figure(found.figure(), path, backup=True)}")
    return int(policy is not None and not found.passed)


def compare(arguments: argparse.Namespace) -> None:
    _, env, columns = _source(arguments)
    with warnings.catch_warnings(record=True) as caught:
        found = compare_logs(arguments.before, arguments.after, env, **columns)
    _report(found, caught)

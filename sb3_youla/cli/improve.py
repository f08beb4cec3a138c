"""sb3-youla improve"""

import argparse
import sys
import warnings
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_youla.cli.logs import base_law_of, ends_of
from sb3_youla.cli.run_folder import check_free, make_folder, report_run
from sb3_youla.common.files import claimed, strict_json, write_atomically
from sb3_youla.experiments.recipes import plain_id
from sb3_youla.improving.improving import improve
from sb3_youla.improving.job import longest_episode
from sb3_youla.improving.training import make_env
from youla_envs.checks import as_positive, as_vector
from youla_envs.fmu import FMUEnv, is_fmu
from youla_envs.identified import fit_file
from youla_envs.modelling.signals import Steps

_OF_FMU = "inputs", "outputs", "setpoint_range", "limits", "measurement_noise", "hold"
_OF_ENV = "measurements", "setpoints"
_STEPS_FILE = "steps.csv"


def _flags(names: list[str]) -> str:
    return ", ".join(f"--{name.replace('_', '-')}" for name in names)


def _refuse_flags(arguments: argparse.Namespace, names: tuple[str, ...]) -> None:
    given = [name for name in names if getattr(arguments, name) is not None]
    if given:
        kind = "an FMU" if is_fmu(arguments.env) else "no FMU"
        raise ValueError(f"{arguments.env} is {kind}. Leave out {_flags(given)}.")


def _env(arguments: argparse.Namespace) -> gym.Env[Any, Any]:
    if not is_fmu(arguments.env):
        _refuse_flags(arguments, _OF_FMU)
        return gym.make(plain_id(arguments.env))
    _refuse_flags(arguments, _OF_ENV)
    missing = [name for name in ("inputs", "outputs", "dt", "setpoint_range") if getattr(arguments, name) is None]
    if missing:
        raise ValueError(f"An FMU needs {_flags(missing)}.")
    n_steps = longest_episode(arguments.budget, arguments.episode_length)
    seconds = n_steps * as_positive("--dt", arguments.dt)
    low, high = (as_vector("--setpoint-range", end, len(arguments.inputs)) for end in ends_of(arguments.setpoint_range))
    steps = Steps(low, high, arguments.hold or (seconds / 3, seconds / 2))
    options: dict[str, Any] = {"setpoint": steps, "input_limits": ends_of(arguments.limits), "episode_length": n_steps}
    options["measurement_noise"] = arguments.measurement_noise or 0.0
    return FMUEnv(arguments.env, arguments.inputs, arguments.outputs, arguments.dt, **options)


def run(arguments: argparse.Namespace) -> int:
    """Exit with 1 if the env confirms no gain."""
    check_free(arguments.out)
    law = base_law_of(arguments.pid)
    names = "dt", "measurements", "setpoints", "budget", "seed", "episode_length", "margin_share"
    options = {name: getattr(arguments, name) for name in names}
    options |= {"wide_spread": True, "margins": False}  # the run's own report has those
    options |= {"n_timesteps": arguments.timesteps, "dither": arguments.dither and np.squeeze(arguments.dither)}
    with closing(_env(arguments)) as env:
        folder = make_folder(arguments.out, arguments.env)
        with claimed(folder):
            try:
                with warnings.catch_warnings(record=True) as caught:
                    result = improve(env, law, log=folder / _STEPS_FILE, **options)
            except KeyboardInterrupt:
                print(f"To go on from the logged steps, run it again with --out {folder}.", file=sys.stderr)
                raise
            result.save(folder / "model.zip")
            for warning in caught:
                if str(warning.message) not in str(result):
                    warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
            print(f"On {arguments.env} itself:\n{result}\n")
            description = result.model.observation_space.origin["kwargs"]["description"]  # type: ignore[attr-defined]
            print(f"Fit: {write_atomically(folder / 'fit.json', strict_json(fit_file(description)))}")
            if not result.accepted:
                return 1
            print("\nOn the fitted model:")
            fitted = make_env(description)
            loop = fitted.get_wrapper_attr("closed_loop")
            report_run(result.model, fitted, loop, folder, result.model.learning_curve, whole=True)
    print(f"To write it as C: sb3-youla export {folder}")
    return 0

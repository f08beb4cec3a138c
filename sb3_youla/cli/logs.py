"""sb3-youla fit, and sb3-youla replay"""

import argparse
import warnings
from typing import Any

from sb3_youla.cli.stored import env_of, model_and_env, model_file
from sb3_youla.common.env_access import as_env
from sb3_youla.common.files import write_keeping_backup
from sb3_youla.evaluation.figures import save_figure
from sb3_youla.identification import fitting, replaying
from sb3_youla.identification.log import Log, Note
from sb3_youla.identification.reading import read_log
from youla_envs.modelling.fitted import read_fit


def _read(arguments: argparse.Namespace, env: Any) -> list[Log]:
    options = {
        name: getattr(arguments, name) for name in ("inputs", "measurements", "setpoints", "disturbances", "time", "dt")
    }
    return [read_log(path, env, scales=dict(arguments.scale or ()), **options) for path in arguments.logs]


def fit(arguments: argparse.Namespace) -> None:
    if arguments.out.suffix != ".json":
        raise ValueError(f"--out names the fit file, which ends in .json, got {arguments.out}.")
    env = as_env(arguments.env_id)
    with warnings.catch_warnings(action="ignore", category=Note):  # the report has them
        found = fitting.fit(env, _read(arguments, env), dict(arguments.free), method=arguments.method)
    print(found)
    print(f"Fit: {write_keeping_backup(arguments.out, found.to_json())}")
    print(f"Figure: {save_figure(found.figure(), arguments.out.with_suffix('.png'), backup=True)}")
    print(f"To train on it: sb3-youla train {arguments.env_id} --fit {arguments.out}")


def replay(arguments: argparse.Namespace) -> int:
    """Exits with 1 if the guard would have fired."""
    if (source := model_file(arguments.model)).suffix == ".json":
        policy, env = None, env_of(arguments, read_fit(source)["env"], fitted=source)
    else:
        policy, env = model_and_env(arguments)
    with warnings.catch_warnings(action="ignore", category=Note):
        found = replaying.replay(policy, env, _read(arguments, env), guard=arguments.guard, insist=arguments.insist)
    print(found)
    print(f"Figure: {save_figure(found.figure(), arguments.figure or source.with_name('replay.png'), backup=True)}")
    return int(found.fired_at is not None)

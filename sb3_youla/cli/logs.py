"""sb3-youla fit, and sb3-youla replay"""

import argparse
import warnings
from typing import Any

from sb3_youla.cli.stored import env_of, model_and_env, model_file
from sb3_youla.common.files import write_keeping_backup
from sb3_youla.evaluation.figures import save_figure
from sb3_youla.identification import fitting, replaying
from sb3_youla.identification.replaying import Replay
from sb3_youla.identification.result import Fit
from youla_envs.modelling.fitted import read_fit


def _columns(arguments: argparse.Namespace) -> dict[str, Any]:
    names = "inputs", "measurements", "setpoints", "disturbances", "time", "dt"
    return {name: getattr(arguments, name) for name in names} | {"scales": dict(arguments.scale or ())}


def _report(found: Fit | Replay, caught: list[warnings.WarningMessage]) -> None:
    """Print the report, and the other warnings. The report has the notes, so they are not shown as warnings too."""
    for warning in caught:
        if str(warning.message) not in found.notes:
            warnings.showwarning(warning.message, warning.category, warning.filename, warning.lineno)
    print(found)


def fit(arguments: argparse.Namespace) -> None:
    if arguments.out.suffix != ".json":
        raise ValueError(f"--out names the fit file, which ends in .json, got {arguments.out}.")
    free = dict(arguments.free)
    columns = _columns(arguments)
    with warnings.catch_warnings(record=True) as caught:
        found = fitting.fit(arguments.env_id, arguments.logs, free, method=arguments.method, **columns)
    _report(found, caught)
    print(f"Fit: {write_keeping_backup(arguments.out, found.to_json())}")
    print(f"Figure: {save_figure(found.figure(), arguments.out.with_suffix('.png'), backup=True)}")
    print(f"To train on it: sb3-youla train {arguments.env_id} --fit {arguments.out}")


def replay(arguments: argparse.Namespace) -> int:
    """Replay the logs, and exit with 1 if the guard would have fired."""
    source = model_file(arguments.model)
    if source.suffix == ".json":
        policy = None
        env = env_of(arguments, read_fit(source)["env"], fitted=source)
    else:
        policy, env = model_and_env(arguments)
    with warnings.catch_warnings(record=True) as caught:
        found = replaying.replay(
            policy, env, arguments.logs, guard=arguments.guard, insist=arguments.insist, **_columns(arguments)
        )
    _report(found, caught)
    print(f"Figure: {save_figure(found.figure(), arguments.figure or source.with_name('replay.png'), backup=True)}")
    return int(found.fired_at is not None)

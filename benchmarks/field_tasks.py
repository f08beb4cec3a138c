"""The five field tasks under `sb3-youla train`, beside retuning and NMPC: `python -m benchmarks.field_tasks`."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import print_header, print_row
from sb3_youla.common.env_access import traced_loop
from sb3_youla.episodes.runner import Runner
from sb3_youla.response.violations import violations

TASKS = ["CruiseControl-v0", "QuadrupleTank-v0", "CSTR-v0", "PlanarVTOL-v0", "DCMotor-v0"]
#: Apart from the seed that the command reports on, and from those on which the defaults were chosen.
SEED = 2


def train(env_id: str, *flags: str) -> tuple[Any, ye.Task, str]:
    """The policy, the task that it learned on, and the command's time with what it says of the margins."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        command = [sys.executable, "-m", "sb3_youla", "train", env_id, "--out", folder, *flags]
        subprocess.run(command, check=True, capture_output=True)
        seconds = time.perf_counter() - started
        report = json.loads(Path(folder, "margins.json").read_text())
        policy = sy.load_policy(Path(folder, "policy.npz"))
    task = replace(traced_loop(env_id).task, retuned=policy.observation_space.origin["kwargs"].get("gains", {}))
    verdict = "kept" if report["kept"] else f"loses {', '.join(report['lost'])}"
    return policy, task, f"{seconds:.0f} s, share {report['share']:.3f}, proved {report['proved_share']}, {verdict}"


def env_of(policy: Any, task: ye.Task) -> ye.YoulaEnv:
    """The task's env, with the correction where the command has chosen it."""
    origin = policy and policy.observation_space.origin
    options = origin["kwargs"] if origin else {}
    return ye.YoulaEnv(task, correction=options.get("correction", "input"))


def relative(policy: Any, task: ye.Task, n_episodes: int = 4000, **options: Any) -> str:
    """Over the cost under the user's own gains."""
    own = sy.evaluate(None, task, n_episodes, seed=SEED, gains={}, **options)
    return (
        f"{sy.evaluate(policy, env_of(policy, task), n_episodes, seed=SEED, **options).mean_cost / own.mean_cost:.3f}"
    )


def report_command(tasks: list[str]) -> None:
    columns = ["Cost", "Without the penalty", "Long, noise on", "Long, noise off", "Beyond limits", "Time, margins"]
    print_header("Cost over the base's. Long episodes are 20 times the task's.", ["Task", "Controller", *columns])
    for env_id in tasks:
        learned = train(env_id)
        on_top = train(env_id, "--tune")
        retuned = None, sy.tune(env_id), ""
        rows = {"base": (None, learned[1], ""), "learned": learned, "retuned": retuned, "both": on_top}
        for name, (policy, task, remark) in rows.items():
            long = [relative(policy, task, 200, episode_length=20 * task.episode_length, noise_scale=s) for s in (1, 0)]
            beyond = ", ".join(map(str, violations(Runner.of(policy, traced_loop(env_of(policy, task))), SEED, 4000)))
            costs = relative(policy, task), relative(policy, replace(task, limit_penalty=0))
            print_row(env_id, name, *costs, *long, beyond, remark)
            if env_id == TASKS[0]:
                runs = [
                    sy.simulate(
                        policy,
                        task,
                        16,
                        setpoint=20.0,
                        disturbance=np.deg2rad(slope),
                        noise_scale=0,
                        episode_length=4800,
                    )
                    for slope in (0, -0.5)
                ]
                print_row(
                    "",
                    "farthest from 20 m/s, flat and downhill",
                    *(f"{abs(run.x[:, -200:] - 20).max():.1e}" for run in runs),
                )


def report_nmpc(tasks: list[str]) -> None:
    print_header("NMPC with a horizon of 30, on 40 episodes.", ["Task", "Cost", "Failed solves"])
    for env_id in tasks:
        result = sy.evaluate(sy.NMPC(30), env_id, 40, seed=SEED)
        print_row(env_id, f"{result.relative_cost:.3f}", result.failed_solves)


PARTS = {"command": report_command, "nmpc": report_nmpc}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.field_tasks")
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--task", choices=TASKS)
    arguments = parser.parse_args()
    for part, report in PARTS.items():
        if arguments.only in (None, part):
            report([arguments.task] if arguments.task else TASKS)

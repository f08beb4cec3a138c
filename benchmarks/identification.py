"""How often a fit's intervals hold the truth, and what a long log takes: `python -m benchmarks.identification`."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import sb3_youla as sy
from benchmarks.common import print_header, print_row
from youla_envs.checks import Array
from youla_envs.tasks.mag_susp import GAP

MAGNET = "MagSusp-v0"
#: The true parameters, each some 10 to 25% from the task's, and the rows of a log.
RIGS = {
    MAGNET: ({"m": 0.11, "L1": 0.024, "R": 1.1}, 1000),
    "CruiseControl-v0": ({"m": 1900.0, "drag": 0.6}, 2400),
    "RotaryPendulum-v0": ({"km": 0.046, "Lp": 0.14}, 500),
}


def simulated_logs(env_id: str, truth: dict[str, float], n_rows: int, n_logs: int, seed: int = 0) -> list[sy.Log]:
    """In closed loop under the base controller, with the task's noise and disturbance."""
    runs = sy.simulate(None, gym.make(env_id, plant_parameters=truth), n_logs, seed=seed, episode_length=n_rows)
    return [sy.Log(u, y, runs.t, r=r if r.size else None) for u, y, r in zip(runs.u, runs.y, runs.r, strict=True)]


def coverage(env: Any, truth: dict[str, float], logs: list[sy.Log], **options: Any) -> tuple[Array, Array]:
    """For each parameter, the share of intervals that hold it, and their median half width as a share of it."""
    with warnings.catch_warnings(action="ignore"):
        intervals = np.array([list(sy.fit(env, log, list(truth), **options).intervals.values()) for log in logs])
    low, high = intervals.transpose(2, 0, 1)
    values = np.array(list(truth.values()))
    return ((low <= values) & (values <= high)).mean(axis=0), np.median(high - low, axis=0) / 2 / values


def by_contact(n_logs: int) -> dict[bool, list[sy.Log]]:
    """Other logs of the magnet, by whether the ball touches the magnet or the floor."""
    truth, n_rows = RIGS[MAGNET]
    found = {False: [], True: []}
    runs = sy.simulate(None, gym.make(MAGNET, plant_parameters=truth), n_logs, seed=1, episode_length=n_rows)
    for x, u, y in zip(runs.x, runs.u, runs.y, strict=True):
        found[bool(x[:, 0].min() <= 0 or x[:, 0].max() >= GAP)].append(sy.Log(u, y, runs.t))
    return found


def long_log(n_rows: int = 1_000_000) -> None:
    """In a process of its own, so that the peak memory is that of the command."""
    import resource  # Windows lacks it, and the tests use the rest of this file

    truth = RIGS["CruiseControl-v0"][0]
    length = 10_000
    logs = simulated_logs("CruiseControl-v0", truth, length, n_rows // length)
    rows = np.vstack([np.column_stack([log.t + 2 * k * log.t[-1], log.u, log.y]) for k, log in enumerate(logs)])
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "log.csv"), rows, "%.9g", ",", header="t,throttle,speed")
        started = time.perf_counter()
        command = "fit CruiseControl-v0 log.csv --free m drag"
        subprocess.run([sys.executable, "-m", "sb3_youla", *command.split()], cwd=folder, check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
    print(f"{n_rows:,} rows took {time.perf_counter() - started:.0f} s, and at most {peak:.0f} MB.")


if __name__ == "__main__":
    print_header("Of 100 logs in closed loop.", ["Env", "Rows", "Parameter", "Intervals that hold it", "Half width"])
    for env_id, (truth, n_rows) in RIGS.items():
        for name, *found in zip(
            truth, *coverage(env_id, truth, simulated_logs(env_id, truth, n_rows, 100)), strict=True
        ):
            print_row(env_id, n_rows, name, f"{found[0]:.0%}", f"{found[1]:.2%}")
    print_header("The magnet's logs, by whether the ball touches anything.", ["Touches", "Logs", *RIGS[MAGNET][0]])
    for touches, logs in by_contact(150).items():
        print_row(touches, len(logs), *(f"{share:.0%}" for share in coverage(MAGNET, RIGS[MAGNET][0], logs)[0]))
    long_log()

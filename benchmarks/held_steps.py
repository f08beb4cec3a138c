"""One step of the setpoint, held for eight episodes: `python -m benchmarks.held_steps`.

It measures with `simulate` alone, apart from `compare` and from what training looks at. The defaults of
`keep_response` were chosen on the random plants from number 100 on. The results are of plants 0 to 29.
"""

import argparse
import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import print_header, print_row
from benchmarks.random_plants import random_plant

LOOPS = "servo", "CSTR-v0", "CruiseControl-v0", "HeatExchanger-v0", "QuadrupleTank-v0", "DCMotor-v0"
COLUMNS = "Cost", "Settling to 2%", "Absolute error", "Travel at rest"


def servo() -> ye.Task:
    return ye.Task(
        dt=0.02,
        dynamics=lambda x, u, p: [x[1], p.gain * u[0] - p.damping * x[1]],
        parameters={"gain": 10.0, "damping": 3.0},
        measure=lambda x: x[0],
        measurement_noise=0.002,
        base_law=ye.PID(kp=4.0, ki=5.0, kd=0.6),
        input_limits=(-10.0, 10.0),
        setpoint=ye.Steps(-1.0, 1.0, hold=(2.0, 3.0)),
        start=ye.Uniform([-1.0, 0.0], [1.0, 0.0]),
        cost=lambda x, u, r: (x[0] - r) ** 2 + 1e-3 * u**2,
        episode_length=300,
    )


def task_of(name: str) -> ye.Task:
    if name.isdigit():
        return random_plant(int(name))
    return servo() if name == "servo" else gym.make(name).unwrapped.closed_loop.task


def held_step(policy: Any, task: ye.Task, **changes: Any) -> np.ndarray:
    """Step all setpoints from 30% of their range to 75%. Return the settling time, the error and the travel."""
    levels = sy.simulate(None, task, 64).r
    low = levels.min(axis=(0, 1))
    span = levels.max(axis=(0, 1)) - low
    step = 0.45 * span
    n_before = 4 * task.episode_length
    moment = (n_before - 0.5) * task.dt
    options = {
        "setpoint": lambda t: low + 0.3 * span + step * (t > moment),
        "disturbance": task.model.disturbance_center if task.model.disturbance.size else None,
        "episode_length": 3 * n_before,
        **changes,
    }
    quiet = sy.simulate(policy, task, 1, noise_scale=0.0, **options)
    error = np.abs((quiet.y[0][:, task.model.law.tracked] - quiet.r[0]) / step)[n_before:]
    settling = 1 + np.flatnonzero(error.max(axis=1) > 0.02)[-1]
    at_rest = sy.simulate(policy, task, 4, **options).u[:, 2 * n_before :]
    return np.array([settling, error.sum(), *np.abs(np.diff(at_rest, axis=1)).sum(axis=(0, 1))])


def ratios(policy: Any, task: ye.Task, **changes: Any) -> list[float]:
    """Return `COLUMNS`, over the base's. The travel is that of the input whose travel has grown most."""
    settling, error, *travels = held_step(policy, task, **changes) / held_step(None, task)
    return [sy.evaluate(policy, task, 2000).relative_cost, settling, error, max(travels)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, nargs=2, metavar=("FIRST", "END"), help="random plants, not the loops")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--algorithm", choices=("APG", "ARS"), default="APG")
    parser.add_argument("--timesteps", type=float, default=1.5e7)
    parser.add_argument("--free", action="store_true", help="with keep_response=False")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_header("Over the base controller's", ["Loop", "Seed", *COLUMNS, "Seconds"])
    for name in map(str, range(*arguments.plants) if arguments.plants else LOOPS):
        task = task_of(name)
        for seed in range(arguments.seeds):
            started = time.perf_counter()
            options = {"policy_kwargs": {"margin_share": 0.5}, "keep_response": not arguments.free, "seed": seed}
            model = getattr(sy, arguments.algorithm)(sy.YoulaRENPolicy, task, **options).learn(arguments.timesteps)
            seconds = time.perf_counter() - started
            print_row(name, seed, *(f"{ratio:.2f}" for ratio in ratios(model, task)), f"{seconds:.0f}")


if __name__ == "__main__":
    main()

"""Linear plants with dense matrices. It uses the public API alone, so that it also runs on an earlier commit."""

import time

import numpy as np

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import peak_megabytes


def dense_task(n_states: int) -> ye.Task:
    """Stable, with two inputs and two measurements, under LQG."""
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=shape) / n_states**0.5 for shape in ((n_states, n_states), (n_states, 2), (2, n_states)))
    return ye.linear_task((0.9 * A / np.abs(np.linalg.eigvals(A)).max(), B, C), dt=0.1)


def first_updates(n_states: int, algorithm: str, seconds: float = 2.0) -> dict[str, float]:
    """In a new process: the seconds to define the task, then those to its first update; steps a second; memory."""
    started = time.perf_counter()
    env = ye.YoulaEnv(dense_task(n_states))
    defined = time.perf_counter()
    model = getattr(sy, algorithm)(sy.YoulaRENPolicy, env, seed=0).learn(1)
    updated, per_update, n_updates, taken = time.perf_counter(), model.num_timesteps, 1, 0.0
    while taken < seconds:
        n_updates, before = 2 * n_updates, time.perf_counter()
        model.learn(n_updates * per_update)
        taken = time.perf_counter() - before
    rate = n_updates * per_update / taken
    return {"define": defined - started, "first": updated - defined, "rate": rate, "megabytes": peak_megabytes()}

"""Gaussian noise from a counter, at a small fraction of the cost of numpy's."""

import numpy as np

from sb3_youla.engine.arrays import allocate
from sb3_youla.engine.calls import Floats, Integers, Signals
from sb3_youla.engine.compiler import get_kernel
from sb3_youla.engine.simd import normal_pair, store, take
from sb3_youla.engine.threads import Jobs, run_jobs
from youla_envs.checks import Array

_PAIRS_PER_JOB = 2048


def _kernel(target: Signals, std: Floats, key: int, n_pairs: int, scratch: Signals, queue: Integers) -> None:
    for _ in range(queue[1]):
        job = take(queue)
        if job < 0:
            break
        for i in range(job * _PAIRS_PER_JOB, min((job + 1) * _PAIRS_PER_JOB, n_pairs)):
            pair = target + 2 * i
            store(pair, normal_pair(target, key + 16 * i))
            pair[0] = pair[0] * std[0]
            pair[1] = pair[1] * std[0]


def normal_lanes(rng: np.random.Generator, n_rows: int, std: float = 1.0) -> Array:
    """Draw (n_rows, 16) aligned normal numbers in float32, keyed by one draw from `rng`."""
    n_pairs = (n_rows + 1) // 2
    target = allocate(np.float32, 2 * n_pairs, zeroed=False)
    kernel = get_kernel("noise", np.float32, "LfnnLi", lambda: _kernel)
    arguments = target, np.array([std], np.float32), int(rng.integers(2**62)), n_pairs
    run_jobs(Jobs(kernel, arguments, np.float32, 0, -(-n_pairs // _PAIRS_PER_JOB)), at_least=8)
    return target[:n_rows]


def normal(rng: np.random.Generator, rows: int, columns: int, std: float = 1.0) -> Array:
    """Draw (rows, columns) normal numbers in float32."""
    return normal_lanes(rng, -(-rows * columns // 16), std).ravel()[: rows * columns].reshape(rows, columns)

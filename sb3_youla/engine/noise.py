"""Gaussian noise from a counter, at a small fraction of the cost of numpy's."""

from functools import partial
from typing import Any

import numpy as np

from sb3_youla.engine.arrays import allocate
from sb3_youla.engine.compiler import get_kernel
from sb3_youla.engine.simd import normal_pair, store
from sb3_youla.engine.threads import run_jobs
from youla_envs.checks import Array


def _kernel(target: Any, std: Any, key: int, first: int, last: int) -> None:
    for i in range(first, last):
        pair = target + 2 * i
        store(pair, normal_pair(target, key + 16 * i))
        pair[0], pair[1] = pair[0] * std[0], pair[1] * std[0]


def normal_lanes(rng: np.random.Generator, n_rows: int, std: float = 1.0) -> Array:
    """(n_rows, 16) aligned float32 draws, keyed by one draw from `rng`."""
    n_pairs = (n_rows + 1) // 2
    target = allocate(np.float32, 2 * n_pairs, zeroed=False)
    kernel = get_kernel("noise", np.float32, "Lfnnn", lambda: _kernel)
    work = partial(kernel, target, np.array([std], np.float32), int(rng.integers(2**62)))
    run_jobs(work, n_pairs, grain=5000)
    return target[:n_rows]


def normal(rng: np.random.Generator, rows: int, columns: int, std: float = 1.0) -> Array:
    """(rows, columns) normal float32 draws."""
    return normal_lanes(rng, -(-rows * columns // 16), std).ravel()[: rows * columns].reshape(rows, columns)

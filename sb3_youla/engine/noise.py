"""Gaussian noise from a counter, at a small fraction of the cost of numpy's."""

from typing import Any

import numpy as np

from sb3_youla.engine.arrays import allocate
from sb3_youla.engine.compiler import get_kernel
from sb3_youla.engine.simd import normal_pair, store
from youla_envs.checks import Array


def _kernel(target: Any, std: Any, n_pairs: int, key: int) -> None:
    for i in range(n_pairs):
        pair = target + 2 * i
        store(pair, normal_pair(target, key + 16 * i))
        pair[0], pair[1] = pair[0] * std[0], pair[1] * std[0]


def normal_lanes(rng: np.random.Generator, n_rows: int, std: float = 1.0) -> Array:
    """(n_rows, 16) aligned float32 draws, keyed by one draw from `rng`."""
    n_pairs = (n_rows + 1) // 2
    target = allocate(np.float32, 2 * n_pairs, zeroed=False)
    kernel = get_kernel("noise", np.float32, "Lfnn", lambda: _kernel)
    kernel(target, np.array([std], np.float32), n_pairs, int(rng.integers(2**62)))
    return target[:n_rows]


def normal(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """(rows, columns) standard normal float32 draws."""
    return normal_lanes(rng, -(-rows * columns // 16)).ravel()[: rows * columns].reshape(rows, columns)

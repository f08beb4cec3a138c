"""The memory that kernels work on: episodes in blocks, with the episode as the innermost index."""

import math

import numpy as np
import psutil
from numpy.typing import DTypeLike

from youla_envs.checks import Array

#: The same on every CPU, so that a seed gives each episode the same noise everywhere.
VECTOR_BYTES = 64


def lane_count(dtype: DTypeLike) -> int:
    return VECTOR_BYTES // np.dtype(dtype).itemsize


def block_count(n_episodes: int, dtype: DTypeLike) -> int:
    return -(-n_episodes // lane_count(dtype))


def allocate(dtype: DTypeLike, *shape: int, zeroed: bool = True) -> Array:
    """Make an aligned array of shape (*shape, lanes)."""
    size = math.prod(shape) * VECTOR_BYTES
    if size > 2**28:
        require_memory(size, "This batch of episodes", "Use fewer or shorter episodes.")
    raw = (np.zeros if zeroed else np.empty)(size + VECTOR_BYTES, dtype=np.uint8)
    start = -raw.ctypes.data % VECTOR_BYTES
    return raw[start : start + size].view(dtype).reshape(*shape, lane_count(dtype))


def aligned(blocks: Array) -> Array:
    """Make a copy of (..., lanes) that a kernel can read."""
    copy = allocate(blocks.dtype, *blocks.shape[:-1], zeroed=False)
    copy[...] = blocks
    return copy


def to_blocks(values: Array, dtype: DTypeLike) -> Array:
    """Lay out (episodes, ...) as (blocks, ..., lanes). Spare lanes repeat the last episode."""
    n_blocks = block_count(len(values), dtype)
    width = lane_count(dtype)
    blocks = allocate(dtype, n_blocks, *values.shape[1:], zeroed=False)
    rows = np.minimum(np.arange(n_blocks * width), len(values) - 1).reshape(n_blocks, width)
    blocks.transpose(0, -1, *range(1, values.ndim))[...] = values[rows]
    return blocks


def from_blocks(blocks: Array, n_episodes: int) -> Array:
    """Lay out (candidates, blocks, ..., lanes) as (candidates, episodes, ...)."""
    n_candidates, n_blocks, *rest, width = blocks.shape
    by_episode = blocks.transpose(0, 1, -1, *range(2, 2 + len(rest)))
    return by_episode.reshape(n_candidates, n_blocks * width, *rest)[:, :n_episodes]


def require_memory(n_bytes: float, what: str, fix: str) -> None:
    """Refuse a job that cannot fit, before any of it is allocated."""
    available = psutil.virtual_memory().available
    if n_bytes > available:
        raise MemoryError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, but {available / 1e9:.1f} GB is available. {fix}"
        )

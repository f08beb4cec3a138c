"""Spreads independent jobs over threads. No result depends on how many there are."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numpy.typing import DTypeLike

from sb3_youla.engine.arrays import allocate
from sb3_youla.engine.compiler import Kernel

_reserved: ContextVar[int | None] = ContextVar("reserved_threads", default=None)


def thread_count() -> int:
    """The smaller of NUMBA_NUM_THREADS and torch's thread count."""
    return min(numba.config.NUMBA_NUM_THREADS, _reserved.get() or torch.get_num_threads())


@contextmanager
def engine_threads() -> Iterator[None]:
    """Hand torch's threads to the engine. Idle torch threads spin, and its sums depend on their number."""
    before = torch.get_num_threads()
    token = _reserved.set(thread_count())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _reserved.reset(token)


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="sb3-youla")


class Jobs(NamedTuple):
    """Work for `kernel(*arguments, scratch, queue)`, where each thread has `n_scratch` lanes of its own."""

    kernel: Kernel
    arguments: tuple[Any, ...]
    dtype: DTypeLike
    n_scratch: int
    n_jobs: int


def run_jobs(*batches: Jobs, at_least: int = 1) -> None:
    """Kernels `take` jobs from shared queues, so a slow core holds up no other.

    Waking a thread takes time, so there is at most one for every `at_least` jobs.
    """
    n_threads = max(1, min(thread_count(), sum(jobs.n_jobs for jobs in batches) // at_least))
    queues = [np.array([0, jobs.n_jobs], np.int64) for jobs in batches]

    def work() -> None:
        for (kernel, arguments, dtype, n_scratch, _), queue in zip(batches, queues, strict=True):
            kernel(*arguments, allocate(dtype, n_scratch), queue)

    others = [_pool(os.getpid()).submit(work) for _ in range(n_threads - 1)]
    try:
        work()
    finally:
        for other in others:
            if not other.cancel():
                other.result()

"""Spreads independent jobs over threads. No result depends on how many there are."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import numba
import torch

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


def run_jobs(work: Callable[[int, int], None], n_jobs: int, grain: int = 1) -> None:
    """Call `work(first, last)` on ranges that cover all jobs. A thread is woken for no fewer than `grain`."""
    n_threads = max(1, min(thread_count(), n_jobs // grain))
    edges = [n_jobs * k // n_threads for k in range(n_threads + 1)]
    others = [_pool(os.getpid()).submit(work, edges[k], edges[k + 1]) for k in range(1, n_threads)]
    try:
        work(edges[0], edges[1])
    finally:
        wait(others)
    for other in others:
        other.result()

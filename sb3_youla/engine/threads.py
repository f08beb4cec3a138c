"""Spreads independent jobs over threads. No result depends on how many there are."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

from sb3_youla.engine.arrays import allocate
from sb3_youla.engine.compiler import Kernel, as_number
from sb3_youla.engine.handover import CALL_SIZE, MAILBOX_SIZE, handover
from youla_envs.checks import Array

_reserved: ContextVar[int | None] = ContextVar("reserved_threads", default=None)
_own = threading.local()
_MOST_KEPT = 2**27


def thread_count() -> int:
    """Return the smaller of NUMBA_NUM_THREADS and torch's thread count."""
    return min(numba.config.NUMBA_NUM_THREADS, _reserved.get() or torch.get_num_threads())


@contextmanager
def engine_threads() -> Iterator[None]:
    """Hand torch's and numpy's threads to the engine. Their idle threads spin, and sums depend on their number."""
    before = torch.get_num_threads()
    token = _reserved.set(thread_count())
    torch.set_num_threads(1)
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)
        _reserved.reset(token)


@cache
def _blas() -> ThreadpoolController:
    """Find the libraries of linear algebra. That takes milliseconds, so it is done once."""
    import scipy.linalg  # noqa: F401  (which loads one of its own)

    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return the pool of this process. Threads do not survive a fork."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, thread_name_prefix="sb3-youla")


class _Crew:
    """The helpers of one thread, and the scratch that is kept for all. Fresh memory costs a fault for each page."""

    def __init__(self) -> None:
        self.process_id = os.getpid()
        size = numba.config.NUMBA_NUM_THREADS
        self.mailboxes = np.zeros((size, MAILBOX_SIZE), np.int64)
        self._helpers: dict[int, Future[None]] = {}
        self._scratch = allocate(np.float32, size, 0)

    def scratch(self, n_threads: int, n_lanes: int) -> Array:
        if len(self._scratch) >= n_threads and self._scratch.shape[1] >= n_lanes:
            return self._scratch
        scratch = allocate(np.float32, n_threads, n_lanes, zeroed=False)
        self._scratch = scratch if scratch.nbytes <= _MOST_KEPT else self._scratch
        return scratch

    def run(self, calls: Array) -> None:
        """Make the `calls`, which are (threads, calls, CALL_SIZE)."""
        help_, share, give_way = handover()
        for i in range(len(calls) - 1):
            if i not in self._helpers or self._helpers[i].done():
                self._helpers[i] = _pool(self.process_id).submit(help_, self.mailboxes[i], give_way)
        share(self.mailboxes, len(calls) - 1, calls, calls.shape[1], give_way)


def _crew() -> _Crew:
    if not hasattr(_own, "crew") or _own.crew.process_id != os.getpid():
        _own.crew = _Crew()
    return _own.crew


class Jobs(NamedTuple):
    """A batch of work for `kernel(*arguments, scratch, queue)`, where each thread has `n_scratch` lanes of its own.

    They hold whatever was left there.
    """

    kernel: Kernel
    arguments: tuple[Any, ...]
    dtype: DTypeLike
    n_scratch: int
    n_jobs: int


def run_jobs(*batches: Jobs, at_least: int = 1) -> None:
    """Run all jobs of the batches. Kernels `take` jobs from shared queues, so a slow core holds up no other.

    There is at most one thread for every `at_least` jobs.
    """
    n_threads = max(1, min(thread_count(), sum(jobs.n_jobs for jobs in batches) // at_least))
    queues = [np.array([0, jobs.n_jobs], np.int64) for jobs in batches]
    crew = _crew()
    scratch = crew.scratch(n_threads, max(jobs.n_scratch for jobs in batches))
    if n_threads == 1:
        for jobs, queue in zip(batches, queues, strict=True):
            jobs.kernel(*jobs.arguments, scratch, queue)
        return
    calls = np.zeros((n_threads, len(batches), CALL_SIZE), np.int64)
    first = as_number(scratch)
    for k, (jobs, queue) in enumerate(zip(batches, queues, strict=True)):
        given = [jobs.kernel.address, *map(as_number, (*jobs.arguments, queue))]
        rows = [[*given[:-1], first + i * scratch.strides[0], given[-1]] for i in range(n_threads)]
        calls[:, k, : len(given) + 1] = rows
    crew.run(calls)

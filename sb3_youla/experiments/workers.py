"""Spreads runs over local processes or a Dask cluster. Each result is yielded as soon as it is there."""

import multiprocessing
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import Any

import numba

from sb3_youla.common.files import PathLike
from sb3_youla.experiments.runs import Run, execute
from youla_envs.checks import as_count, import_extra

#: A run, and what `execute` returned or raised.
Finished = tuple[Run, tuple[dict[str, Any], bytes | None] | BaseException]


def _begin_worker() -> None:
    """Silence a worker, and tie its life to the sweep's.

    The sweep tells of the progress. If it is killed, it must not leave workers that compute for nobody.
    """
    os.environ["SB3_YOULA_QUIET"] = "1"

    def watch() -> None:
        parent = multiprocessing.parent_process()
        if parent is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run_locally(runs: Sequence[Run], n_workers: int | None, folder: PathLike | None = None) -> Iterator[Finished]:
    n_workers = min(len(runs), numba.config.NUMBA_NUM_THREADS if n_workers is None else as_count("workers", n_workers))
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(n_workers, multiprocessing.get_context("spawn"), _begin_worker) as pool:
        futures = {pool.submit(execute, run, folder): run for run in runs}
        try:
            for future in as_completed(futures):
                yield futures[future], future.exception() or future.result()
        except BaseException:  # Ctrl-C: do not wait for runs whose results nobody will store
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def run_on_cluster(runs: Sequence[Run], scheduler: str) -> Iterator[Finished]:
    """Do the runs on a Dask cluster.

    Dask gives the runs of a worker that dies to another. Workers need sb3-youla, and one thread each.
    """
    distributed = import_extra("distributed", "dask")
    with distributed.Client(scheduler, timeout=15, set_as_default=False) as client:
        if any(n_threads > 1 for n_threads in client.nthreads().values()):
            raise ValueError("Runs in one process would share torch's seed. Start the workers with --nthreads 1.")
        futures = {client.submit(execute, run, pure=False): run for run in runs}
        for future in distributed.as_completed(list(futures), loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield futures.pop(future), outcome
            future.release()

"""A whole ARS update at the paper's size, against eager torch, JAX and stock sb3-contrib ARS."""

import importlib.util
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import sb3_contrib
import torch

import sb3_youla as sy
from benchmarks import rivals
from benchmarks.common import in_new_process, paper_model, peak_megabytes, print_header, print_row, race, updates
from sb3_youla.engine.compiler import get_kernel, register_count
from sb3_youla.engine.simd import axpy, load, store
from sb3_youla.engine.threads import Jobs, run_jobs, thread_count

STEPS = 32 * 50 * 100


_CHAINS = min(12, register_count() // 2)  # their weights need registers too


def _multiply_add(weights: Any, n: int, rows: Any, queue: Any) -> None:
    tile = load(rows, _CHAINS)
    x = rows[_CHAINS]
    for _ in range(n):
        tile = axpy(tile, weights, x)
    store(rows, tile)


def _peak_work() -> tuple[Callable[[], None], int]:
    """float32 multiply-adds in registers, on all threads, and how many they are."""
    kernel = get_kernel(("benchmark peak", _CHAINS), np.float32, "fnLi", lambda: _multiply_add)
    n = 20_000_000
    jobs = Jobs(kernel, (np.ones(_CHAINS, np.float32), n), np.float32, _CHAINS + 1, thread_count())
    return lambda: run_jobs(jobs), thread_count() * n * _CHAINS * 16


def _check_agreement(model: sy.ARS, costs: Any) -> None:
    """A rival must compute what we compute."""
    loop = model.get_env().get_attr("closed_loop")[0]
    net = model.policy.net
    with torch.no_grad():
        theirs = costs(net.matrices(net.offset.repeat(32, 1)), loop.draw_states(np.random.default_rng(0), 50), 0.0)[0]
    ours = sy.evaluate(model, model.get_env(), 50, noise_scale=0.0).costs
    if not np.median(np.abs(theirs.numpy() / ours - 1)) < 1e-3:
        raise AssertionError("A rival's costs differ from the engine's.")


def start_up() -> tuple[float, float]:
    """In a new process: seconds from the end of the imports to the first update, and peak memory after 100."""
    started = time.perf_counter()
    model = paper_model("RotaryPendulum", "REN")
    updates(model, 1)
    seconds = time.perf_counter() - started
    updates(model, 100)
    return seconds, peak_megabytes()


def _compare(task: str, kind: str) -> None:
    model = paper_model(task, kind)
    loop = model.get_env().get_attr("closed_loop")[0]
    net = model.policy.net
    others = [rivals.torch_costs(loop), *([rivals.jax_costs(loop)] if importlib.util.find_spec("jax") else [])]
    for costs in others:
        _check_agreement(model, costs)
    stock = sb3_contrib.ARS(type(model.policy), model.get_env(), n_delta=16, policy_kwargs=model.policy_kwargs)
    peak_work, n_peak = _peak_work()
    at_peak, hundred, one_episode_each, eager, *jax = race(
        peak_work,
        lambda: updates(model, 100),
        lambda: stock.learn(1),
        *(rivals.ars_update(net, loop, costs) for costs in others),
    )
    ours = hundred / 100
    n_weights = net.pack_for_training(net.offset)[2].numel()
    versus = [f"{1e3 * t:,.0f} ms, {t / ours:,.0f}×" for t in (eager, *jax, 50 * one_episode_each)]
    versus[1:1] = [] if jax else ["pip install jax"]
    print_row(task, kind, f"{1e3 * ours:.1f} ms", *versus, f"{n_weights * STEPS / ours / (n_peak / at_peak):.0%}")


def report() -> None:
    title = f"One update of {STEPS:,} steps."
    print_header(title, ["Task", "Network", "Ours", "Eager torch", "JAX", "Stock ARS", "Share of peak"])
    for task in ("MagSusp", "RotaryPendulum"):
        for kind in ("REN", "γREN", "LSTM"):
            _compare(task, kind)
    print_header("A new process, with the REN on the pendulum.", ["Cache", "Imports to first update", "Peak memory"])
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            seconds, megabytes = in_new_process(__name__, "start_up()", SB3_YOULA_CACHE=cache)
            print_row(state, f"{seconds:.2f} s", f"{megabytes:.0f} MB")

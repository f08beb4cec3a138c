"""Timing, tables, and the paper's models."""

import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
import torch

import sb3_youla as sy

if TYPE_CHECKING:  # this module also runs under earlier commits, which have it elsewhere
    from sb3_youla.experiments.recipes import Recipe

PAPER_REN: dict[str, Any] = {"n_states": 32, "n_neurons": 64, "rank": 16, "init": "paper"}


def paper_model(task: str, kind: str, n_neurons: int = 64, episode_length: int = 100, **options: Any) -> sy.ARS:
    """ARS as in the paper, with weights moved off zero. `kind` is REN, γREN or LSTM."""
    network = {} if kind == "LSTM" else PAPER_REN | {"n_neurons": n_neurons, "gamma": 200.0 if kind == "γREN" else None}
    env = gym.make(f"{task}{'Feedback' * (kind == 'LSTM')}-v0", episode_length=episode_length)
    policy = sy.LSTMPolicy if kind == "LSTM" else sy.YoulaRENPolicy
    model = sy.ARS(
        policy,
        env,
        policy_kwargs=network | {"input_scale": 1, "output_scale": 1},
        learning_rate=0.01,
        seed=0,
        keep_margins=False,
        **options,
    )
    with torch.no_grad():
        model.policy.net.offset.normal_(0, 0.01)
    return model


def reference_folder() -> Path:
    return Path(os.environ.get("SB3_YOULA_REFERENCE") or sys.exit("Set SB3_YOULA_REFERENCE: see docs/experiments.md."))


def published_ren(env_id: str, path: Path) -> sy.YoulaRENPolicy:
    stored = np.load(path)
    matrices = {key.removeprefix("explicit_"): stored[key] for key in stored if key.startswith("explicit_")}
    return sy.YoulaRENPolicy.from_explicit(env_id, matrices)


def trained(recipe: "Recipe", seed: int = 0) -> tuple[Any, float]:
    """The policy that `sb3-youla train` ends on, and the seconds that it takes."""
    started = time.perf_counter()
    model = recipe.make_model(seed).learn(recipe.n_timesteps, recipe.make_callbacks(), log_interval=None)
    return model.policy, time.perf_counter() - started


def updates(model: sy.ARS, n: int, **options: Any) -> None:
    """`n` whole updates, through the public `learn`, with its validation and logging."""
    length = model.get_env().get_attr("closed_loop")[0].n_steps
    model.learn(n * model.pop_size * model.n_eval_episodes * length, **options)


def race(*contestants: Callable[[], Any], rounds: int = 5, warm_up: bool = True) -> list[float]:
    """Median seconds of each, after a warm-up. They take turns, so that a slow spell hits all alike."""
    times: list[list[float]] = [[] for _ in contestants]
    for _ in range(rounds + warm_up):
        for contestant, taken in zip(contestants, times, strict=True):
            started = time.perf_counter()
            contestant()
            taken.append(time.perf_counter() - started)
    return [statistics.median(taken[warm_up:]) for taken in times]


def in_new_process(module: str, call: str, **environment: str) -> Any:
    """The result of `module.call`, from a fresh interpreter."""
    code = f"import json, {module}; print(json.dumps({module}.{call}))"
    return json.loads(subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment))


def peak_megabytes() -> float:
    """Linux only. `getrusage` would count the parent's peak too."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def share_text(report: Any) -> str:
    """The measured share of a margins report, with any proved one, and whether margins are lost."""
    remarks = [] if report.proved_share is None else [f"{math.floor(100 * report.proved_share + 1e-9) / 100:g} proved"]
    if not report.kept:
        remarks.append("lost")
    measured = "no rest" if report.share is None else f"{math.floor(1000 * report.share + 1e-9) / 1000:g}"
    return ", ".join([measured, *remarks])


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(title: str, columns: Sequence[str]) -> None:
    print(f"\n{title}\n")
    print_row(*columns)
    print_row(*["---"] * len(columns))

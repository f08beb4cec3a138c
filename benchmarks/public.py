"""Work that uses only the API of the first release, so that it also runs on an earlier commit."""

import inspect
import pkgutil
import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import peak_megabytes


def trainer(algorithm: str, env: Any, spread: bool, **options: Any) -> Any:
    warnings.simplefilter("ignore")
    kind = getattr(sy, algorithm)
    if "keep_margins" in inspect.signature(kind).parameters:
        options["keep_margins"] = spread
    return kind(sy.YoulaRENPolicy, env, learning_rate=0.01, seed=0, **options)


def apg_updates(n: int, spread: bool = False, **options: Any) -> Callable[[], None]:
    """On the magnet, at a fixed rate: 128 episodes, and validation every 50 updates."""
    model = trainer("APG", "MagSusp-v0", spread, **options)
    return lambda: model.learn(n * 128 * 100, reset_num_timesteps=False)


def ars_updates(n: int, spread: bool = False) -> Callable[[], None]:
    """On the magnet, at a fixed rate."""
    model = trainer("ARS", "MagSusp-v0", spread)
    per_update = model.learn(1).num_timesteps
    return lambda: model.learn(n * per_update, reset_num_timesteps=False)


def timed(what: str, task: str) -> float:
    """The seconds of `tune` or `margins` on the task of an id, or of MODULE:FUNCTION."""
    warnings.simplefilter("ignore")
    env = gym.make(task) if task in gym.registry else ye.YoulaEnv(pkgutil.resolve_name(task)())
    torch.manual_seed(0)
    policy = sy.YoulaRENPolicy(env.observation_space, env.action_space)
    with torch.no_grad():
        policy.net.offset.normal_(0, 1e-4)
    started = time.perf_counter()
    if what == "tune":
        sy.tune(env)
    else:
        sy.margins(policy, env)
    return time.perf_counter() - started


def dense_task(n_states: int) -> ye.Task:
    """Linear and stable, with dense matrices, two inputs and two measurements, under LQG."""
    rng = np.random.default_rng(0)
    A, B, C = (rng.normal(size=shape) / n_states**0.5 for shape in ((n_states, n_states), (n_states, 2), (2, n_states)))
    return ye.linear_task((0.9 * A / np.abs(np.linalg.eigvals(A)).max(), B, C), dt=0.1)


class _Stamps(BaseCallback):
    def _on_training_start(self) -> None:
        self.times: list[float] = []

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        self.times.append(time.perf_counter())


def first_updates(n_states: int, algorithm: str, spread: bool = False) -> dict[str, float]:
    """Seconds to define the task, those from there to the first update, steps a second after it, and peak memory."""
    started = time.perf_counter()
    env = ye.YoulaEnv(dense_task(n_states))
    defined = time.perf_counter()
    model = trainer(algorithm, env, spread).learn(1)
    updated = time.perf_counter()
    per_update = model.num_timesteps
    stamps = _Stamps()
    model.learn(9 * per_update, stamps)
    rate = per_update / np.median(np.diff(stamps.times))
    return {"define": defined - started, "first": updated - defined, "rate": rate, "megabytes": peak_megabytes()}

"""One run of a sweep: train a model, or take a baseline, and measure it."""

import hashlib
import io
import json
import re
import time
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from sb3_youla.algorithms.callbacks import CostCallback
from sb3_youla.algorithms.checkpoints import Checkpoints
from sb3_youla.algorithms.trainer import Trainer
from sb3_youla.attacks.attacks import attack_curve, critical_attack_size, has_critical_size
from sb3_youla.attacks.lipschitz import lipschitz_lower_bound
from sb3_youla.common.env_access import traced_loop
from sb3_youla.common.files import PathLike
from sb3_youla.deploy.policy_file import write_policy
from sb3_youla.evaluation.cost import evaluate
from sb3_youla.evaluation.nmpc import NMPC
from sb3_youla.experiments.recipes import Recipe, plain_id
from sb3_youla.proofs.certificate import certify

TEST_SEED = 2023


@dataclass(frozen=True)
class Test:
    """How the runs on one task are measured. Training never sees these starts.

    :ivar starts: If None, `n_episodes` random ones.
    :ivar n_draws: Draws of the noise for each start.
    :ivar attack_sizes: If None, those of `attack_curve`.
    """

    starts: list[list[float]] | None = None
    n_episodes: int = 100
    n_draws: int = 20
    attack_sizes: list[float] | None = None


@dataclass(frozen=True)
class Run:
    """The plain data that fixes a result. `algo` is an algorithm, "nmpc", or "base" for the base controller.

    Stored sweeps are found by a hash of these fields, so a new field must stay out of it at its default.

    :ivar superseded: The settings that the same sweep file gave under an earlier release's zoo files, if they differ.
    :ivar defaults: Settings that were the defaults when its sweep was begun.
    """

    task: str
    label: str
    env_id: str
    algo: str
    settings: dict[str, Any] = field(default_factory=dict)
    seed: int = 0
    test: Test = field(default_factory=Test)
    superseded: dict[str, Any] | None = field(default=None, compare=False)
    defaults: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def definition(self) -> dict[str, Any]:
        """All that the result depends on, as plain data."""
        return {name: value for name, value in asdict(self).items() if name not in ("superseded", "defaults")}

    @property
    def name(self) -> str:
        """A file name that is safe everywhere, and differs for runs that differ."""
        readable = re.sub(r"[^A-Za-z0-9]+", "-", f"{self.task[:40]} {self.label[:40]} seed {self.seed}").strip("-")
        return f"{readable}-{hashlib.sha256(json.dumps(self.definition, sort_keys=True).encode()).hexdigest()[:12]}"


def checkpoint_path(folder: PathLike, run: Run) -> Path:
    return Path(folder) / "runs" / f"{run.name}.unfinished.zip"


def execute(run: Run, folder: PathLike | None = None) -> tuple[dict[str, Any], bytes | None]:
    """Do one run, and return its results and its policy file.

    Without the sweep's `folder` it writes nothing, and needs no shared disk.
    """
    torch.set_num_threads(1)  # the runs are what is parallel
    started = time.perf_counter()
    test = run.test
    env = gym.make(plain_id(run.env_id), **run.settings.get("env_kwargs") or {})
    loop = traced_loop(env, "A sweep")
    result: dict[str, Any] = {}
    starts = (
        loop.task.start.sample(np.random.default_rng(TEST_SEED), test.n_episodes)
        if test.starts is None
        else test.starts
    )
    policy: Any = None
    stored = None
    if run.algo == "nmpc":
        policy = NMPC(**run.settings)
    elif run.algo != "base":
        recipe = Recipe(run.env_id, run.algo, run.defaults | run.settings)
        checkpoint = checkpoint_path(folder, run) if folder else None
        policy, result["learning_curve"] = _train(recipe, run.seed, checkpoint)
        result["training_seconds"] = time.perf_counter() - started
        file = io.BytesIO()
        write_policy(policy, file)
        stored = file.getvalue()
        result |= {"certified": certify(policy).holds, "lipschitz_lower": lipschitz_lower_bound(policy)}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # an infinite cost speaks for itself
        found = evaluate(policy, env, x0=np.tile(starts, (test.n_draws, 1)), seed=TEST_SEED + 1)
    result |= {"cost": found.mean_cost, "base_cost": found.base_cost, "failed_solves": found.failed_solves}
    if run.algo != "nmpc":
        curve = attack_curve(policy, env, test.attack_sizes, starts, iterations=1)
        result |= {"attack_sizes": curve.sizes.tolist(), "attack_costs": curve.costs.tolist()}
        if has_critical_size(loop):
            on = "state" if loop.model.measured_deviation is None else "measurement"
            result["critical_size"] = critical_attack_size(policy, env, starts, iterations=1, on=on)
    return result, stored


def _train(recipe: Recipe, seed: int, checkpoint: Path | None) -> tuple[Any, list[list[float]]]:
    """Train a model, and return it with its learning curve.

    Only our trainers go on from a checkpoint, since only they then end on the same weights.
    """
    model = recipe.make_model(seed)
    callbacks = recipe.make_callbacks()
    if not isinstance(model, Trainer):
        watcher = CostCallback()
        model.learn(recipe.n_timesteps, [*callbacks, watcher])
        return model, watcher.learning_curve
    if checkpoint is not None:
        model = type(model).load(checkpoint, model.env) if checkpoint.exists() else model
        callbacks.append(Checkpoints(checkpoint))
    left = max(recipe.n_timesteps - model.num_timesteps, 0)
    return model.learn(left, callbacks, reset_num_timesteps=not model.num_timesteps), model.learning_curve

"""The runs of a sweep file, and those of the paper's study."""

import io
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from sb3_youla.common.env_access import as_vec_env, traced_loop
from sb3_youla.common.files import PathLike
from sb3_youla.common.policy_access import policy_for
from sb3_youla.deploy.policy_file import write_policy
from sb3_youla.experiments.entries import read_settings
from sb3_youla.experiments.recipes import Recipe, find_config, plain_id
from sb3_youla.experiments.runs import Run, Test
from sb3_youla.experiments.superseded import superseded_by
from sb3_youla.experiments.yaml_files import read_yaml
from sb3_youla.policies.belonging import mismatch
from youla_envs.checks import as_array, as_count, check_choice


def read_starts_file(path: PathLike, env_id: str) -> list[list[float]]:
    """Read the rows of a .npy file, or of the array `x0` in a .npz file."""
    try:
        stored = np.load(path, allow_pickle=False)
        starts = stored if isinstance(stored, np.ndarray) else stored["x0"]
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} must be a .npy file of starts, or a .npz file with them under 'x0'.") from error
    as_count(f"The number of starts in {path}", len(np.atleast_1d(starts)))
    return as_array(f"The starts in {path}", starts, (None, traced_loop(env_id).model.n_states)).tolist()


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _mapping(what: str, value: Any, keys: tuple[str, ...], required: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"Each {what} must be a mapping with the key {required!r}, got {value!r}.")
    for key in value:
        check_choice(f"key of a {what}", key, keys)
    if not value.get(required):
        raise ValueError(f"Each {what} needs the key {required!r}.")
    return value


def _read_test(plan: dict[str, Any]) -> Test:
    sizes = plan.get("attack_sizes")
    sizes = None if sizes is None else as_array("attack_sizes", sizes, (None,)).tolist()
    if sizes is not None and not (sizes and min(sizes) >= 0):
        raise ValueError(f"attack_sizes must be a list of sizes that are zero or positive, got {sizes}.")
    if "test_starts" in plan and "test_episodes" in plan:
        warnings.warn("test_episodes does nothing, since test_starts lists the episodes.", stacklevel=1)
    return Test(n_episodes=as_count("test_episodes", plan.get("test_episodes", 100), most=10**5), attack_sizes=sizes)


def _check(recipe: Recipe, env: gym.Env[Any, Any]) -> None:
    """Refuse now all that a run would otherwise find out after its training."""
    recipe.make_callbacks()
    policy = policy_for(recipe.make_model(0), env)
    write_policy(policy, io.BytesIO())
    found = mismatch(policy, as_vec_env(env))
    if found:
        raise ValueError(f"A sweep tests on the env without its wrappers. {found} Move those options to env_kwargs.")


def _base_run(task: str, recipe: Recipe, name: str, test: Test, known: dict[Any, str]) -> list[Run]:
    """Return the base controller's run, once for each plant among a task's models. `known` has those so far."""
    options = recipe.settings.get("env_kwargs") or {}
    loop = traced_loop(gym.make(plain_id(recipe.env_id), **options), "A sweep")
    key = task, loop.changed(wiring="youla", innovation_filter=None).identity
    if key in known:
        return []
    is_first = all(other != task for other, _ in known)
    known[key] = "base controller" if is_first else f"base controller of {name}"
    options = {name: value for name, value in options.items() if name not in ("wiring", "innovation_filter")}
    return [Run(task, known[key], recipe.env_id, "base", {"env_kwargs": options} if options else {}, test=test)]


def _as_planned(recipe: Recipe, plan: dict[str, Any], model: dict[str, Any]) -> Recipe:
    """Return the recipe with what the sweep file changes in it."""
    recipe = recipe.changed(plan.get("n_timesteps"))
    return replace(recipe, settings=recipe.settings | read_settings(model.get("settings") or {}))


def sweep_runs(path: PathLike) -> list[Run]:
    """List every combination of model, γ and seed in a sweep file. All are checked before any starts."""
    keys = "models", "seeds", "n_timesteps", "test_episodes", "test_starts", "attack_sizes"
    plan = _mapping("sweep file", read_yaml(path), keys, "models")
    beside = Path(path).parent
    seeds = [as_count("Each of seeds", seed, 0) for seed in _listed(plan.get("seeds", 0))]
    as_count("The number of seeds", len(seeds))
    test = _read_test(plan)
    runs: list[Run] = []
    plants: dict[Any, str] = {}
    for entry in _listed(plan["models"]):
        model = _mapping("model", entry, ("name", "env", "task", "algo", "config", "gamma", "settings"), "env")
        env_id = str(model["env"])
        config = model.get("config") and find_config(str(model["config"]), beside)
        read = Recipe.read(env_id, model.get("algo"), config)
        recipe = _as_planned(read, plan, model)
        earlier = superseded_by(read)
        if "test_starts" in plan:
            test = replace(test, starts=read_starts_file(beside / str(plan["test_starts"]), env_id))
        task = str(model.get("task", plain_id(env_id).replace("Feedback-v", "-v").replace("Direct-v", "-v")))
        name = str(model.get("name", recipe.algo))
        runs += _base_run(task, recipe, name, test, plants)
        for gamma in _listed(model.get("gamma")) or [None]:
            variant = recipe.changed(gamma=gamma)
            _check(variant, gym.make(plain_id(env_id), **variant.settings.get("env_kwargs") or {}))
            label = name + ("" if gamma is None else f", γ = {gamma:g}")
            if any((run.task, run.label) == (task, label) for run in runs):
                raise ValueError(f"Two models on {task} are called {label!r}. Give each a `name`.")
            superseded = _as_planned(earlier, plan, model).changed(gamma=gamma).settings if earlier else None
            runs += [Run(task, label, env_id, variant.algo, variant.settings, seed, test, superseded) for seed in seeds]
    return runs


#: The paper's γ, largest applied attack size and NMPC, and the folder of its test starts.
_PAPER: dict[str, tuple[tuple[int, ...], float, dict[str, Any], str]] = {
    "MagSusp": ((2000, 1000, 500, 250), 0.005, {"horizon": 30}, "mag_susp"),
    "RotaryPendulum": ((200, 100, 50, 25), 0.08, {"horizon": 22}, "rotary_pendulum"),
}


def paper_runs(n_seeds: int, quick: bool, reference: PathLike | None) -> list[Run]:
    """List the paper's runs seed by seed, so that an interrupted study is complete for fewer seeds.

    :param reference: A folder with the paper's test starts, as TASK/base.npz. Without it, random ones.
    """
    runs = []
    for name, (gammas, largest, nmpc, folder) in _PAPER.items():
        task = f"{name}-v0"
        starts = None if reference is None else read_starts_file(Path(reference) / folder / "base.npz", task)
        n_starts = 16 if quick else 100
        test = Test(starts and starts[:n_starts], n_starts, 20, np.linspace(0, largest, 11 if quick else 60).tolist())
        planned = replace(test, starts=starts and starts[:4], n_episodes=4) if quick else test
        runs += [Run(task, "base controller", task, "base", test=test)]
        runs += [Run(task, "NMPC", task, "nmpc", nmpc, test=replace(planned, n_draws=1))]
        models = [
            ("Feedback-LSTM", "Feedback", "feedback_lstm"),
            ("Youla-REN", "", "youla_ren"),
            *((f"Youla-γREN, γ = {gamma}", "", f"youla_gren_{gamma}") for gamma in gammas),
            ("Direct REN", "Direct", "direct_ren"),
            ("Direct LSTM", "Direct", "direct_lstm"),
        ]
        for label, wiring, config in models:
            recipe = Recipe.read(f"{name}{wiring}-v0", config=f"paper/{config}").changed(32_000_000 if quick else None)
            seeds = range(as_count("seeds", n_seeds, most=1000))
            runs += [Run(task, label, recipe.env_id, recipe.algo, recipe.settings, seed, test) for seed in seeds]
    return sorted(runs, key=lambda run: run.seed)

"""From the arguments of sb3-youla train to a model that is ready to learn."""

import argparse
from pathlib import Path
from typing import Any

from sb3_youla.algorithms.callbacks import plant_env
from sb3_youla.algorithms.tuning import tuned_gains
from sb3_youla.cli.comparison import gains_text
from sb3_youla.cli.stored import algorithm_of, model_file, open_model
from sb3_youla.common.env_access import traced_loop
from sb3_youla.experiments.choice import choose_by_trial
from sb3_youla.experiments.recipes import ALGORITHMS, Recipe, has_shipped_settings
from youla_envs.checks import as_count

#: The model, its recipe, and how many timesteps to train for.
Prepared = tuple[Any, Recipe, int]


def prepare(arguments: argparse.Namespace) -> Prepared:
    seed = as_count("--seed", arguments.seed or 0, 0)
    if arguments.resume is not None:
        return _resume(arguments, model_file(arguments.resume), seed)
    recipe, gains = _recipe(arguments, arguments.algo), None
    if arguments.tune:
        gains = tuned_gains(traced_loop(plant_env(recipe.make_env(seed)), "--tune"))
        print(f"Retuned gains: {gains_text(gains)}", flush=True)
    if arguments.algo or arguments.config or has_shipped_settings(arguments.env_id):
        recipe = recipe.changed(gains=gains)
    else:
        recipe = choose_by_trial(lambda algo: _recipe(arguments, algo).changed(gains=gains), seed)
    return recipe.make_model(seed), recipe, recipe.n_timesteps


def _recipe(arguments: argparse.Namespace, algo: str | None) -> Recipe:
    return Recipe.read(arguments.env_id, algo, arguments.config).changed(arguments.timesteps, arguments.gamma)


def _resume(arguments: argparse.Namespace, source: Path, seed: int) -> Prepared:
    if arguments.tune:
        raise ValueError("A resumed run keeps the gains that it began with. Leave out --tune or --resume.")
    earlier = algorithm_of(source)
    recipe = _recipe(arguments, arguments.algo or (None if arguments.config else earlier))
    old = open_model(source)
    options = getattr(getattr(getattr(old, "policy", old), "net", None), "options", {})
    if arguments.gamma is not None and arguments.gamma != (options.get("gamma") or float("inf")):
        raise ValueError(
            f"{source} has gamma = {options.get('gamma')}, which cannot change. Leave out --gamma or --resume."
        )
    if origin := getattr(old.observation_space, "origin", None):
        kwargs = {name: value for name, value in origin["kwargs"].items() if name != "wiring"}
        if origin["id"] == recipe.env_id.rpartition(":")[2]:
            recipe.settings.setdefault("env_kwargs", kwargs)
    if earlier == recipe.algo:
        reseeded = {} if arguments.seed is None else {"seed": seed}
        model = ALGORITHMS[earlier].load(source, recipe.make_env(seed), device="cpu", **reseeded)
        left = model._total_timesteps - model.num_timesteps
        print(f"Resuming at {model.num_timesteps:,} timesteps, with the hyperparameters stored in the model.")
        return model, recipe, left if left > 0 and arguments.timesteps is None else recipe.n_timesteps
    if not options:
        raise ValueError(f"{source} holds no network of ours, so only its own algorithm can go on with it.")
    recipe.settings["policy"] = type(getattr(old, "policy", old))
    own = {
        k: v for k, v in (recipe.settings.get("policy_kwargs") or {}).items() if k in ("log_std_init", "critic_cells")
    }
    recipe.settings["policy_kwargs"] = own | options
    started: Any = recipe.make_model(seed)
    started.policy.start_from(old)
    return started, recipe, recipe.n_timesteps

"""From the arguments of sb3-youla train to a model that is ready to learn."""

import argparse
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from sb3_youla.algorithms.callbacks import plant_env
from sb3_youla.algorithms.tuning import tuned_gains
from sb3_youla.cli.comparison import gains_text
from sb3_youla.cli.stored import algorithm_of, model_file, open_model
from sb3_youla.common.env_access import traced_loop
from sb3_youla.experiments.choice import choose_by_trial
from sb3_youla.experiments.recipes import ALGORITHMS, Recipe, has_shipped_settings, plain_id, shipped_trainers
from youla_envs.checks import as_count
from youla_envs.modelling.fitted import read_fit

#: The model, its recipe, and how many timesteps to train for.
Prepared = tuple[Any, Recipe, int]
_FIXED = "policy", "policy_kwargs", "device"


def prepare(arguments: argparse.Namespace) -> Prepared:
    seed = as_count("--seed", arguments.seed or 0, 0)
    if arguments.resume is not None:
        return _resume(arguments, model_file(arguments.resume), seed)
    shipped = [] if arguments.config else shipped_trainers(arguments.env_id)
    recipe = _recipe(arguments, arguments.algo or (shipped[0] if len(shipped) == 1 else None))
    gains = None
    if arguments.tune:
        gains = tuned_gains(traced_loop(plant_env(recipe.make_env(seed)), "--tune"))
        print(f"Retuned gains: {gains_text(gains)}", flush=True)
    if arguments.algo or arguments.config or has_shipped_settings(arguments.env_id):
        recipe = recipe.changed(gains=gains)
    else:
        recipe = choose_by_trial(lambda algo: _recipe(arguments, algo).changed(gains=gains), seed)
    return recipe.make_model(seed), recipe, recipe.n_timesteps


def _recipe(arguments: argparse.Namespace, algo: str | None) -> Recipe:
    recipe = Recipe.read(arguments.env_id, algo, arguments.config).changed(arguments.timesteps, arguments.gamma)
    return recipe if arguments.fit is None else recipe.with_env_options(fitted=read_fit(arguments.fit))


def note_command(model: Any, recipe: Recipe, finished: bool) -> None:
    """Store the recipe in the model.

    Its zip then holds all that `--resume` needs: also wrappers and callbacks, which SB3 does not store.
    """
    model._command = asdict(recipe) | {"finished": finished}


def _resume(arguments: argparse.Namespace, source: Path, seed: int) -> Prepared:
    if arguments.tune:
        raise ValueError("A resumed run keeps the gains that it began with. Leave out --tune or --resume.")
    earlier = algorithm_of(source)
    old = open_model(source)
    recipe = _recipe_to_resume(arguments, old, earlier)
    options = getattr(getattr(getattr(old, "policy", old), "net", None), "options", {})
    _check_network_stays(arguments, recipe, old, options)
    # Stock ARS has no optimiser to carry over, and works out its population before `load` could change it.
    if earlier == recipe.algo and not (earlier == "ars" and arguments.config):
        changes = {k: v for k, v in recipe.arguments.items() if k not in _FIXED} if arguments.config else {}
        if arguments.seed is not None:
            changes["seed"] = seed
        model = ALGORITHMS[earlier].load(source, recipe.make_env(seed), device="cpu", **changes)
        left = max(model._total_timesteps - model.num_timesteps, 0)
        settings = f"those of {arguments.config}" if arguments.config else "the hyperparameters stored in the model"
        print(f"Resuming at {model.num_timesteps:,} timesteps, with {settings}.")
        command = getattr(old, "_command", {"finished": True, "settings": recipe.settings})
        is_cut = left > 0 or not command["finished"]
        same_length = not arguments.timesteps and command["settings"]["n_timesteps"] == recipe.settings["n_timesteps"]
        return model, recipe, left if is_cut and same_length else recipe.n_timesteps
    if not options:
        raise ValueError(
            f"{source} holds no network of ours, so it can only go on with its own algorithm and settings."
        )
    policy = getattr(old, "policy", old)
    recipe.settings["policy"] = f"{type(policy).__module__}.{type(policy).__name__}"
    own = {k: v for k, v in recipe.policy_kwargs.items() if k in ("log_std_init", "critic_cells")}
    recipe.settings["policy_kwargs"] = own | options
    started: Any = recipe.make_model(seed)
    started.policy.start_from(old)
    return started, recipe, recipe.n_timesteps


def _recipe_to_resume(arguments: argparse.Namespace, old: Any, earlier: str | None) -> Recipe:
    """Return the recipe of the earlier run, unless the command names another."""
    command = getattr(old, "_command", None)
    name = plain_id(arguments.env_id)
    same_run = command and command["env_id"].rpartition(":")[2] == name and arguments.algo in (None, earlier)
    if command and same_run and not (arguments.config or arguments.fit):
        return Recipe(arguments.env_id, command["algo"], command["settings"]).changed(arguments.timesteps)
    recipe = _recipe(arguments, arguments.algo or (None if arguments.config else earlier))
    origin = getattr(old.observation_space, "origin", None)
    if origin and origin["id"] == name:
        kwargs = {name: value for name, value in origin["kwargs"].items() if name != "wiring"}
        recipe.settings["env_kwargs"] = kwargs | (recipe.settings.get("env_kwargs") or {})
    return recipe


def _check_network_stays(arguments: argparse.Namespace, recipe: Recipe, old: Any, options: dict[str, Any]) -> None:
    """Refuse a setting that the resumed network does not have."""
    asked = recipe.policy_kwargs if arguments.config else {}
    if arguments.gamma is not None:
        asked["gamma"] = None if arguments.gamma == math.inf else arguments.gamma
    stored = {"gamma": None} | getattr(old, "policy_kwargs", {}) | options
    for name, value in asked.items():
        if name in stored and stored[name] != value:
            raise ValueError(
                f"{arguments.resume} has {name} = {stored[name]}, which cannot change. Leave out that setting, "
                "or --resume."
            )
    kind = type(getattr(old, "policy", old))
    named = recipe.arguments.get("policy") if arguments.config else None
    if isinstance(named, type) and named is not kind:
        raise ValueError(f"{arguments.resume} is a {kind.__name__}, not a {named.__name__}. Leave out --resume.")

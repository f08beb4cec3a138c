"""From the arguments of sb3-youla train to a model that is ready to learn."""

import argparse
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from sb3_youla.algorithms.callbacks import plant_env
from sb3_youla.cli.stored import algorithm_of, model_file, open_model
from sb3_youla.common.env_access import is_traced, traced_loop
from sb3_youla.experiments.choice import choose_recipe
from sb3_youla.experiments.recipes import (
    ALGORITHMS,
    TRAINERS,
    Recipe,
    has_proved_settings,
    has_shipped_settings,
    plain_id,
    proved_config,
    shipped_trainers,
)
from sb3_youla.margin.at_rest import LEAST_SHARE
from sb3_youla.proofs.designing import NoDesign
from sb3_youla.proofs.error_bounds import take_bound
from sb3_youla.reports.costs import gains_text
from sb3_youla.response.ceilings import KeepResponse, read_ceilings
from sb3_youla.retuning.tuning import tuned_gains
from youla_envs.checks import as_count
from youla_envs.identified import env_options, is_fit_file
from youla_envs.loop.steering import limits_inside
from youla_envs.modelling.fitted import read_fit

#: The model, its recipe, and how many timesteps to train for.
Prepared = tuple[Any, Recipe, int]
_FIXED = "policy", "policy_kwargs", "device"


def asked_shares(arguments: argparse.Namespace) -> list[float | None]:
    """Check --margin-share, and return its values in rising order. Without it, the one value is None."""
    given = getattr(arguments, "margin_share", None)
    if not given:
        return [None]
    for share in given:
        if not 0 <= share <= 1:
            raise ValueError(f"--margin-share is a share of your controller's margins, from 0 to 1, got {share:g}.")
    if any(given) and arguments.gamma is not None:
        raise ValueError("--margin-share sets the network's gain bound itself. Leave out --gamma.")
    shares = sorted(set(given))
    if len(shares) > 1 and arguments.resume is not None:
        raise ValueError("A resumed run keeps its own share. Resume each folder alone, without --margin-share.")
    return shares


def prepare(arguments: argparse.Namespace, share: float | None = None) -> Prepared:
    """Make the model. `share` is one of `asked_shares`."""
    seed = as_count("--seed", arguments.seed or 0, 0)
    if arguments.resume is not None:
        return _resume(arguments, model_file(arguments.resume), seed, share)
    is_shipped = not arguments.config and has_shipped_settings(arguments.env_id)
    is_free = not arguments.config and arguments.gamma is None and share != 0
    if is_free and not arguments.algo and has_proved_settings(arguments.env_id):
        recipe = _recipe(arguments, None, proved_config())
        wanted = recipe.policy_kwargs["margin_share"]
    else:
        shipped = shipped_trainers(arguments.env_id) if is_shipped else []
        recipe = _recipe(arguments, arguments.algo or (shipped[0] if len(shipped) == 1 else None))
        wanted = LEAST_SHARE if is_free and not is_shipped else None

    entering = _correction(arguments, recipe, seed)
    recipe = recipe.with_env_options(**entering) if entering else recipe
    gains = _retuned(recipe, seed, wanted if share is None else share) if arguments.tune else None
    if share is None and wanted is not None:
        share = _if_designed(recipe.changed(gains=gains), wanted, seed)

    def completed(recipe: Recipe) -> Recipe:
        recipe = recipe.changed(gains=gains)
        if entering:
            recipe = recipe.with_env_options(**entering)
        return recipe if share is None else recipe.with_share(share)

    if arguments.algo or arguments.config or is_shipped:
        recipe = completed(recipe)
    else:
        recipe = choose_recipe(lambda algo: completed(_recipe(arguments, algo)), seed, not arguments.timesteps)
    return recipe.make_model(seed), recipe, recipe.n_timesteps


def _correction(arguments: argparse.Namespace, recipe: Recipe, seed: int) -> dict[str, str]:
    """Return the env's option of where the correction enters, or nothing to leave that as it is."""
    asked = getattr(arguments, "correction", None)
    if asked:
        return {"correction": asked}
    env = plant_env(recipe.make_env(seed))
    origin = getattr(env.observation_space, "origin", None) or {"kwargs": {}}
    if not is_traced(env) or "correction" in origin["kwargs"]:
        return {}
    loop = traced_loop(env)
    if loop.circuit.wiring == "direct" or not limits_inside(loop.model):
        return {}
    print("The base law has limits inside, so the correction enters at its setpoint, where it keeps them.", flush=True)
    return {"correction": "setpoint"}


def _retuned(recipe: Recipe, seed: int, share: float | None) -> dict[str, float]:
    """Retune the gains. Under a share, the new gains and the network may each use up the same part of the margins."""
    loop = traced_loop(plant_env(recipe.make_env(seed)), "--tune")
    ceilings = read_ceilings(recipe.settings.get("keep_response", True))
    gains = tuned_gains(loop, margin_share=math.sqrt(share or 0.0), ceilings=ceilings)
    print(f"Retuned gains: {gains_text(gains)}", flush=True)
    return gains


def _if_designed(recipe: Recipe, share: float, seed: int) -> float:
    """Return `share` if a design exists for it. Otherwise say why not, and return 0."""
    try:
        recipe.with_share(share).make_model(seed)
    except NoDesign as error:
        print(f"WARNING: Training without a proved share of the margins. {error.cause}", flush=True)
        return 0.0
    return share


def _asked_response(arguments: argparse.Namespace) -> KeepResponse | None:
    """Read --ceiling and --no-keep-response. Return None if neither is given."""
    if getattr(arguments, "no_keep_response", False):
        return False
    ceilings = dict(getattr(arguments, "ceiling", None) or ())
    read_ceilings(ceilings, "--ceiling")
    return ceilings or None


def _recipe(arguments: argparse.Namespace, algo: str | None, config: Path | None = None) -> Recipe:
    recipe = Recipe.read(arguments.env_id, algo, config or arguments.config)
    recipe = recipe.changed(arguments.timesteps, arguments.gamma)
    keep_response = _asked_response(arguments)
    if keep_response is not None:
        if recipe.algo not in TRAINERS:
            raise ValueError(f"Only youla_apg and youla_ars keep to ceilings, not {recipe.algo}. Change --algo.")
        recipe = replace(recipe, settings=recipe.settings | {"keep_response": keep_response})
    return recipe if arguments.fit is None else recipe.with_env_options(fitted=read_fit(arguments.fit))


def note_command(model: Any, recipe: Recipe, finished: bool) -> None:
    """Store the recipe in the model.

    Its zip then holds all that `--resume` needs: also wrappers and callbacks, which SB3 does not store.
    """
    model._command = asdict(recipe) | {"finished": finished}


def _resume(arguments: argparse.Namespace, source: Path, seed: int, share: float | None) -> Prepared:
    if arguments.tune:
        raise ValueError("A resumed run keeps the gains that it began with. Leave out --tune or --resume.")
    if getattr(arguments, "correction", None):
        raise ValueError("In a resumed run the correction enters where it did. Leave out --correction or --resume.")
    if _asked_response(arguments) is not None:
        raise ValueError("A resumed run keeps its ceilings. To change them, give keep_response in a --config.")
    earlier = algorithm_of(source)
    old = open_model(source)
    recipe = _recipe_to_resume(arguments, old, earlier)
    options = getattr(getattr(getattr(old, "policy", old), "net", None), "options", {})
    _check_network_stays(arguments, recipe, old, options)
    stored_share = options.get("margin_share", 0)
    if share not in (None, stored_share):
        raise ValueError(
            f"{arguments.resume} has a margin share of {stored_share:g}, which cannot change. Leave out "
            "--margin-share, or --resume."
        )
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
    same_run = command and _is_same_env(command["env_id"], arguments.env_id) and arguments.algo in (None, earlier)
    if command and same_run and not (arguments.config or arguments.fit):
        return _with_todays_fit(Recipe(arguments.env_id, command["algo"], command["settings"])).changed(
            arguments.timesteps
        )
    recipe = _recipe(arguments, arguments.algo or (None if arguments.config else earlier))
    origin = getattr(old.observation_space, "origin", None)
    if origin and origin["id"] == name:
        kwargs = {name: value for name, value in origin["kwargs"].items() if name != "wiring"}
        recipe.settings["env_kwargs"] = kwargs | (recipe.settings.get("env_kwargs") or {})
    return recipe


def _with_todays_fit(recipe: Recipe) -> Recipe:
    """Put what a fit file holds now in place of what the run stored of it, unless the file is gone."""
    if not (is_fit_file(recipe.env_id) and Path(recipe.env_id).exists()):
        return recipe
    options = env_options(recipe.env_id)
    no_doubts = {"doubts": None}  # which a run of an earlier release did not store
    if options["description"] | no_doubts != recipe.settings["env_kwargs"]["description"] | no_doubts:
        print(f"{recipe.env_id} has changed since that run. Training goes on with it as it is now.", flush=True)
    return recipe.with_env_options(**options)


def _is_same_env(earlier: str, now: str) -> bool:
    return earlier == now or earlier.rpartition(":")[2] == plain_id(now)


def _check_network_stays(arguments: argparse.Namespace, recipe: Recipe, old: Any, options: dict[str, Any]) -> None:
    """Refuse a setting that the resumed network does not have."""
    asked = recipe.policy_kwargs if arguments.config else {}
    if arguments.gamma is not None:
        asked["gamma"] = None if arguments.gamma == math.inf else arguments.gamma
    bound = take_bound(asked)
    asked |= bound.as_option() if bound else {}
    stored = dict.fromkeys(("gamma", "margin_share", "model_error", "through_saturation"))
    stored |= getattr(old, "policy_kwargs", {}) | options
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

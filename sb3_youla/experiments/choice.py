"""Chooses between APG and ARS for a task that has no shipped settings."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from sb3_youla.algorithms.validation import NO_IMPROVEMENT
from sb3_youla.common.env_access import NotTraced, traced_loop
from sb3_youla.experiments.recipes import EARLY_END, Recipe
from youla_envs.loop.jumps import has_jump
from youla_envs.progress import waiting

#: Each trainer runs for this share of its own budget.
_TRIAL_SHARE = 0.05


def choose_recipe(recipe_for: Callable[[str], Recipe], seed: int, may_end_early: bool = True) -> Recipe:
    """Return the recipe of APG for a loop without jumps, and that of ARS for an env without a model."""
    gradient = recipe_for("youla_apg")
    try:
        loop = traced_loop(gradient.make_env(seed))
    except NotTraced:
        return recipe_for("youla_ars")
    chosen = choose_by_trial(recipe_for, seed) if has_jump(loop) else gradient
    if not may_end_early:
        return chosen
    return replace(chosen, settings=chosen.settings | {"callback": EARLY_END})


def choose_by_trial(recipe_for: Callable[[str], Recipe], seed: int, report: Callable[[str], None] = print) -> Recipe:
    """Return the recipe whose trainer validates better after a short run. A gradient may fail at a jump."""
    gradient = recipe_for("youla_apg")
    search = recipe_for("youla_ars")
    report("Trying APG and ARS for a twentieth of their budgets.")
    by_gradient, by_search = (_best_cost(recipe, seed) for recipe in (gradient, search))
    report(f"Their best validation costs: APG {by_gradient:.4g}, ARS {by_search:.4g}.")
    return search if by_search < by_gradient else gradient


@waiting("Training on trial")
def _best_cost(recipe: Recipe, seed: int) -> float:
    model: Any = recipe.make_model(seed)
    model.n_validation_episodes = 1024  # the same episodes for both
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", NO_IMPROVEMENT)
        model.learn(_TRIAL_SHARE * recipe.n_timesteps, log_interval=None)
    return min(cost for _, cost, _ in model.learning_curve)

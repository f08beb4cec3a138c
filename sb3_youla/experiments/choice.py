"""Chooses between APG and ARS for a task that has no shipped settings."""

import warnings
from collections.abc import Callable
from typing import Any

from sb3_youla.algorithms.validation import NO_IMPROVEMENT
from sb3_youla.common.env_access import NotTraced, traced_loop
from sb3_youla.experiments.recipes import Recipe
from youla_envs.progress import waiting

#: Each trainer runs for this share of its own budget.
_TRIAL_SHARE = 0.05


def choose_by_trial(recipe_for: Callable[[str], Recipe], seed: int, report: Callable[[str], None] = print) -> Recipe:
    """Return the recipe whose trainer validates better after a short run. A gradient fails where a loop switches."""
    gradient = recipe_for("youla_apg")
    search = recipe_for("youla_ars")
    try:
        traced_loop(gradient.make_env(seed))
    except NotTraced:
        return search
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

"""How far ARS and APG lower the cost alone, with steps that size themselves: python -m benchmarks.defaults"""

import argparse
import os
import pkgutil
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import sb3_youla as sy
from benchmarks.common import print_header, print_row
from benchmarks.random_plants import random_plant

SEEDS = 0, 1, 2
TASKS = "CruiseControl-v0", "QuadrupleTank-v0", "CSTR-v0", "PlanarVTOL-v0", "DCMotor-v0", "HeatExchanger-v0"
#: The defaults were chosen on plants from 1000 on.
PLANTS = range(30)
GAINED = 0.95


def costs_along(trainer: Any, env: Any, budgets: Sequence[float], seed: int) -> list[float]:
    """The relative cost on fresh episodes after each budget. Stopping to measure changes no run."""
    model = trainer(sy.YoulaRENPolicy, env, keep_response=False, seed=seed)
    costs = []
    for budget in budgets:
        model.learn(budget - model.num_timesteps, log_interval=None, reset_num_timesteps=False)
        costs.append(sy.evaluate(model, env, 2000).relative_cost)
    return costs


def over_seeds(trainer: Any, env: Any, *budgets: float) -> np.ndarray:
    """(budgets, seeds)"""
    return np.transpose([costs_along(trainer, env, budgets, seed) for seed in SEEDS])


def span(costs: np.ndarray) -> str:
    return f"{costs.min():.3f} to {costs.max():.3f}"


def magnet() -> None:
    print_header("The magnet, three seeds.", ["Timesteps", "10⁶", "3·10⁶", "10⁷", "10⁸"])
    print_row("ARS", *map(span, over_seeds(sy.ARS, "MagSusp-v0", 1e6, 3e6, 1e7, 1e8)))
    print_row("APG", *map(span, over_seeds(sy.APG, "MagSusp-v0", 1e6, 3e6, 1e7)), "")


def tasks(names: Sequence[str] = TASKS) -> None:
    print_header("Three seeds.", ["Task", "ARS, 10⁸ timesteps", "APG, 2·10⁷"])
    for name in names:
        env = pkgutil.resolve_name(name)() if ":" in name else name
        print_row(name, span(over_seeds(sy.ARS, env, 1e8)), span(over_seeds(sy.APG, env, 2e7)))


def worst_until_it_gains(trainer: Any, task: Any, short: float, long: float) -> tuple[float, float]:
    """The worst cost after the short budget; and after the long one, if the short one was not enough."""
    first = over_seeds(trainer, task, short).max()
    if first <= GAINED:
        return first, first
    return first, over_seeds(trainer, task, long).max()


def plants(numbers: Sequence[int] = PLANTS) -> None:
    columns = ["Plant", "Inputs", "ARS, 3·10⁷", "or up to 10⁸", "APG, 5·10⁶", "or up to 2·10⁷"]
    print_header("Random plants, the worst of three seeds.", columns)
    worst = []
    for number in numbers:
        task = random_plant(number)
        worst.append([*worst_until_it_gains(sy.ARS, task, 3e7, 1e8), *worst_until_it_gains(sy.APG, task, 5e6, 2e7)])
        print_row(number, task.model.n_inputs, *(f"{cost:.3f}" for cost in worst[-1]))
    print_row("median", "", *(f"{cost:.3f}" for cost in np.median(worst, axis=0)))
    print_row("gain 5% or more", "", *np.sum(np.array(worst) <= GAINED, axis=0))


if __name__ == "__main__":
    parts = {"magnet": magnet, "tasks": tasks, "plants": plants}
    parser = argparse.ArgumentParser(prog="python -m benchmarks.defaults")
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    parser.add_argument("--tasks", nargs="+", default=TASKS, help="env ids, or MODULE:FUNCTION of your own")
    arguments = parser.parse_args()
    os.environ["SB3_YOULA_QUIET"] = "1"
    warnings.filterwarnings("ignore", "Training found no improvement")
    for part in arguments.only:
        if part == "tasks":
            tasks(arguments.tasks)
        else:
            parts[part]()

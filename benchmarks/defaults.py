"""What ARS and APG reach with no settings: python -m benchmarks.defaults"""

import argparse
import os
import pkgutil
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import sb3_youla as sy
from benchmarks.common import print_header, print_row

TASKS = "CruiseControl-v0", "QuadrupleTank-v0", "CSTR-v0", "PlanarVTOL-v0", "DCMotor-v0", "HeatExchanger-v0"


def costs_along(trainer: Any, env: Any, budgets: Sequence[float], seed: int) -> list[float]:
    """The relative cost on fresh episodes after each budget. Stopping to measure changes no run."""
    model = trainer(sy.YoulaRENPolicy, env, seed=seed)
    costs = []
    for budget in budgets:
        model.learn(budget - model.num_timesteps, log_interval=None, reset_num_timesteps=False)
        costs.append(sy.evaluate(model, env, 2000).relative_cost)
    return costs


def over_seeds(trainer: Any, env: Any, *budgets: float) -> np.ndarray:
    """(budgets, seeds)"""
    return np.transpose([costs_along(trainer, env, budgets, seed) for seed in range(3)])


def span(costs: np.ndarray) -> str:
    return f"{costs.min():.3f} to {costs.max():.3f}"


def magnet() -> None:
    print_header("The magnet, three seeds.", ["Timesteps", "10⁶", "3·10⁶", "10⁷", "10⁸"])
    print_row("ARS", *map(span, over_seeds(sy.ARS, "MagSusp-v0", 1e6, 3e6, 1e7, 1e8)))
    print_row("APG", *map(span, over_seeds(sy.APG, "MagSusp-v0", 1e6, 3e6, 1e7)), "")


def tasks(names: Sequence[str] = TASKS) -> None:
    print_header("One seed.", ["Task", "ARS, 10⁸ timesteps", "APG, 2·10⁷"])
    for name in names:
        env = pkgutil.resolve_name(name)() if ":" in name else name
        print_row(name, *(f"{costs_along(each, env, [n], 0)[0]:.3f}" for each, n in ((sy.ARS, 1e8), (sy.APG, 2e7))))


if __name__ == "__main__":
    parts = {"magnet": magnet, "tasks": tasks}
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

"""The three problems of Barbara, Wang, Megretski and Manchester, React to Surprises (2025).

`python -m benchmarks.follow_up` tests the shipped policies. With `--seeds`, it trains each recipe anew.
"""

import argparse
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import sb3_youla as sy
from benchmarks.common import print_header, print_row, trained
from sb3_youla.common.env_access import traced_loop
from sb3_youla.experiments.recipes import Recipe

#: No training and no choice of settings uses these draws.
TEST_SEED = 2025_000


def cart_pole(policy: Any, env_id: str, n_draws: int = 256) -> tuple[float, float]:
    """The cost of a step, and the base's: over 64 evenly spaced masses and 1,600 steps."""
    results = [
        sy.evaluate(policy, env_id, n_draws, episode_length=1600, plant_parameters={"m": mass}, seed=TEST_SEED + i)
        for i, mass in enumerate(np.linspace(0.14, 0.35, 64))
    ]
    return tuple(np.mean([(result.mean_cost, result.base_cost) for result in results], axis=0) / 1600)


def doyle(policy: Any, env_id: str, n_draws: int = 500) -> tuple[float, float]:
    """The cost of a step, and that of the optimal LQG controller on the same draws, over 10,000 steps."""
    env = gym.make(env_id, episode_length=10_000)
    optimal = sy.YoulaRENPolicy(env.observation_space, env.action_space).start_from(sy.lqg_q(env))
    ours, best = (sy.evaluate(each, env, n_draws, seed=TEST_SEED).mean_cost / 10_000 for each in (policy, optimal))
    return ours, best


def economic(policy: Any, env_id: str, n_draws: int = 100_000) -> tuple[float, float]:
    """The cost of a step, and the base's. A few large starts carry most of both, so it takes many."""
    result = sy.evaluate(policy, env_id, n_draws, seed=TEST_SEED)
    return result.mean_cost / 200, result.base_cost / 200


def widest_gap(policy: Any, env_id: str, n_starts: int = 1000) -> tuple[float, float]:
    """Between noise-free runs from different starts: in any state at first, and after ten episodes' time."""
    length = 10 * traced_loop(env_id).n_steps
    x = sy.simulate(policy, gym.make(env_id, noise_scale=0.0, episode_length=length), n_starts, seed=TEST_SEED).x
    return np.ptp(x[:, 0], axis=0).max(), np.ptp(x[:, -1], axis=0).max()


#: Each problem's test, and the published ratio.
PROBLEMS: dict[str, tuple[Callable[..., tuple[float, float]], float]] = {
    "UncertainCartPoleFiltered-v0": (cart_pole, 0.0292),
    "UncertainCartPole-v0": (cart_pole, 0.308),
    "DoyleLQG-v0": (doyle, 1.072),
    "EconomicPlant-v0": (economic, 0.0223),
}


def report(env_ids: list[str], seeds: list[int]) -> None:
    print_header("Costs of a step.", ["Task", "Policy", "Cost", "Yardstick", "Ratio", "Published", "Certificate"])
    for env_id in env_ids:
        test, published = PROBLEMS[env_id]
        for seed in seeds or [None]:
            if seed is None:
                policy = sy.load_pretrained(env_id)
                name = "shipped"
            else:
                policy, seconds = trained(Recipe.read(env_id, config=f"pretrained/{env_id}_best"), seed)
                name = f"seed {seed}, {seconds:.0f} s"
            cost, yardstick = test(policy, env_id)
            figures = (f"{value:.4g}" for value in (cost, yardstick, cost / yardstick, published))
            print_row(env_id, name, *figures, sy.certify(policy))
            if test is economic:
                print("Runs begin up to {:.3g} apart, and end {:.3g} apart.".format(*widest_gap(policy, env_id)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[])
    arguments = parser.parse_args()
    report(arguments.only, arguments.seeds)

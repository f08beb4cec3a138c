"""Costs and robustness of the shipped policies: `python -m benchmarks.pretrained`.

It needs the paper's test starts and its trained Youla-REN, from the folder in SB3_YOULA_REFERENCE.
"""

from pathlib import Path
from typing import Any

import numpy as np

import sb3_youla as sy
from benchmarks.blind_attacks import Search
from benchmarks.common import print_header, print_row, published_ren, reference_folder
from sb3_youla.common.env_access import traced_loop

TASKS = {"MagSusp-v0": "mag_susp", "RotaryPendulum-v0": "rotary_pendulum"}


def critical_size(policy: Any, env_id: str, x0: np.ndarray) -> float:
    """On the true state, under the worse of the one-step and the ten-step attack."""
    return min(sy.critical_attack_size(policy, env_id, x0, iterations=n) for n in (1, 10))


def blind_search(policy: Any, env_id: str, x0: np.ndarray, epsilon: float) -> Search:
    loop, rng = traced_loop(env_id), np.random.default_rng(0)
    return Search(policy.net.packed(), loop, loop.draw_states(rng, len(x0), x0), epsilon, rng)


def harms(policy: Any, env_id: str, x0: np.ndarray, epsilon: float) -> list[str]:
    """Mean cost and mean last deviation under the gradient attack, then under three searches."""
    search = blind_search(policy, env_id, x0, epsilon)
    worst = max((sy.attack(policy, env_id, epsilon, x0, iterations=n) for n in (1, 10)), key=lambda a: a.mean_cost)
    found = [search.harm(angles) for angles in (search.constant(), search.stepwise(), search.whole_episode())]
    return [f"{cost:.4g}, {deviation:.3g}" for cost, deviation in [(worst.mean_cost, worst.deviations.mean()), *found]]


def report(reference: Path) -> None:
    rows = []
    print_header(
        "Relative costs, with noise.",
        ["Task", "Policy", "Paper's starts", "Fresh starts", "Critical attack", "Critical offset"],
    )
    for env_id, task in TASKS.items():
        x0 = np.load(reference / task / "base.npz")["x0"]
        policies = {"published": published_ren(env_id, reference / task / "youla_ren.npz")}
        policies |= {kind: sy.load_pretrained(env_id, kind) for kind in ("best", "robust")}
        sizes = {name: critical_size(policy, env_id, x0) for name, policy in policies.items()}
        for name, policy in policies.items():
            costs = sy.evaluate(policy, env_id, x0=np.tile(x0, (100, 1))), sy.evaluate(policy, env_id, 20_000)
            size = f"{sizes[name]:.3g} ({sizes[name] / sizes['published']:.2f}×)"
            offset = blind_search(policy, env_id, x0, sizes["published"] / 2).critical_offset()
            print_row(env_id, name, *(f"{result.relative_cost:.3f}" for result in costs), size, f"{offset:.3g}")
        for name, factor in (("published", 1.0), ("robust", 1.5)):
            epsilon = factor * sizes["published"]
            rows.append([env_id, name, f"{epsilon:.3g}", *harms(policies[name], env_id, x0, epsilon)])
    attacks = ["Gradient", "Constant offset", "Random search by step", "Random search by episode"]
    print_header("Mean cost and mean last deviation.", ["Task", "Policy", "Size", *attacks])
    for row in rows:
        print_row(*row)


if __name__ == "__main__":
    report(reference_folder())

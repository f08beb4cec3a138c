"""Costs and robustness of the shipped policies: `python -m benchmarks.pretrained`.

It needs the paper's test starts and its trained Youla-REN, from the folder in SB3_YOULA_REFERENCE.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

import sb3_youla as sy
from benchmarks.common import print_header, print_row
from sb3_youla.robustness.attacks import Attacker
from youla_envs.graph import Batched

TASKS = {"MagSusp-v0": "mag_susp", "RotaryPendulum-v0": "rotary_pendulum"}


def critical_size(policy: Any, env_id: str, x0: np.ndarray) -> float:
    """On the true state, under the worse of the one-step and the ten-step attack."""
    return min(sy.critical_attack_size(policy, env_id, x0, iterations=n) for n in (1, 10))


def harm(policy: Any, env_id: str, x0: np.ndarray, epsilon: float) -> dict[str, tuple[float, float]]:
    """Mean cost and mean last deviation under attacks with and without gradients.

    The searches keep the costliest trial of each episode: 64 constant offsets, then 1,000 trials that each
    turn the offset of a random stretch of steps to a random direction.
    """
    attacker, rng = Attacker(policy, env_id, x0, 10, 1, len(x0), 0), np.random.default_rng(0)
    model, net = attacker.loop.model, policy.net.packed()
    worst = max((sy.attack(policy, env_id, epsilon, x0, iterations=n) for n in (1, 10)), key=lambda a: a.mean_cost)
    found = {"gradient": (worst.mean_cost, float(worst.deviations.mean()))}
    angles, costs = np.zeros((len(x0), attacker.loop.n_steps)), np.zeros(len(x0))

    def run(trial: np.ndarray) -> Any:
        return attacker.rollouts.run(net, epsilon * np.stack([np.cos(trial), np.sin(trial)], axis=-1))

    def constant(k: int) -> np.ndarray:
        return np.full_like(angles, 2 * np.pi * k / 64)

    def mutation(_: int) -> np.ndarray:
        trial, start = angles.copy(), rng.integers(angles.shape[1])
        trial[:, start : start + rng.integers(1, 20)] = rng.uniform(0, 2 * np.pi, (len(x0), 1))
        return trial

    for name, propose, n_trials in (("constant", constant, 64), ("random search", mutation, 1000)):
        for k in range(n_trials):
            trial_costs = run(trial := propose(k)).costs[0]
            angles[trial_costs > costs], costs = trial[trial_costs > costs], np.maximum(costs, trial_costs)
        last = run(angles).last_states[0, :, : model.n_states]
        found[name] = float(costs.mean()), float(Batched(model.deviation, len(x0))(last)[0].mean())
    return found


def report(reference: Path) -> None:
    rows = []
    print_header("Relative costs, with noise.", ["Task", "Policy", "Paper's starts", "Fresh starts", "Critical attack"])
    for env_id, task in TASKS.items():
        x0, theirs = np.load(reference / task / "base.npz")["x0"], np.load(reference / task / "youla_ren.npz")
        matrices = {key.removeprefix("explicit_"): theirs[key] for key in theirs if key.startswith("explicit_")}
        policies = {"published": sy.YoulaRENPolicy.from_explicit(env_id, matrices)}
        policies |= {kind: sy.load_pretrained(env_id, kind) for kind in ("best", "robust")}
        sizes = {name: critical_size(policy, env_id, x0) for name, policy in policies.items()}
        for name, policy in policies.items():
            costs = sy.evaluate(policy, env_id, x0=np.tile(x0, (100, 1))), sy.evaluate(policy, env_id, 20_000)
            size = f"{sizes[name]:.3g} ({sizes[name] / sizes['published']:.2f}×)"
            print_row(env_id, name, *(f"{result.relative_cost:.3f}" for result in costs), size)
        found = harm(policies["robust"], env_id, x0, sizes["robust"])
        rows.append([env_id, *(f"{cost:.4g}, {deviation:.3g}" for cost, deviation in found.values())])
    print_header("The robust policy at its critical size: cost, last deviation.", ["Task", *found])
    for row in rows:
        print_row(*row)


if __name__ == "__main__":
    report(Path(os.environ.get("SB3_YOULA_REFERENCE") or sys.exit("Set SB3_YOULA_REFERENCE: see docs/experiments.md.")))

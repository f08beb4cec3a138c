"""Costs and robustness of the shipped policies: `python -m benchmarks.pretrained`.

It needs the paper's test starts and its trained Youla-REN, from the folder in SB3_YOULA_REFERENCE.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

import sb3_youla as sy
from benchmarks.blind_attacks import Search, harms
from benchmarks.common import print_header, print_row, published_ren, reference_folder, share_text
from sb3_youla.common.env_access import traced_loop

TASKS = {"MagSusp-v0": "mag_susp", "RotaryPendulum-v0": "rotary_pendulum"}
KINDS = {"MagSusp-v0": ("best", "robust", "proved"), "RotaryPendulum-v0": ("best", "robust")}


def critical_offset(policy: Any, env_id: str, x0: np.ndarray, smallest: float) -> float:
    loop = traced_loop(env_id)
    rng = np.random.default_rng(0)
    judged = loop.judged_by(loop.model.deviation, measured=False)
    return Search(policy.net.packed(), judged, loop.draw_states(rng, len(x0), x0), smallest, rng).critical_offset()


def report(reference: Path) -> None:
    rows = []
    print_header(
        "Relative costs, with noise.",
        [
            "Task",
            "Policy",
            "Paper's starts",
            "Fresh starts",
            "Share",
            "Critical attack",
            "Longer search",
            "Stepwise",
            "Critical offset",
        ],
    )
    for env_id, task in TASKS.items():
        x0 = np.load(reference / task / "base.npz")["x0"]
        policies = {"published": published_ren(env_id, reference / task / "youla_ren.npz")}
        policies |= {kind: sy.load_pretrained(env_id, kind) for kind in KINDS[env_id]}
        sizes = {name: sy.critical_attack_size(policy, env_id, x0) for name, policy in policies.items()}
        for name, policy in policies.items():
            costs = sy.evaluate(policy, env_id, x0=np.tile(x0, (100, 1))), sy.evaluate(policy, env_id, 20_000)
            size = f"{sizes[name]:.3g} ({sizes[name] / sizes['published']:.2f}×)"
            others = (
                sy.critical_attack_size(policy, env_id, x0, rounds=40),
                sy.critical_attack_size(policy, env_id, x0, iterations=1),
                critical_offset(policy, env_id, x0, sizes[name]),
            )
            relative = (f"{result.relative_cost:.3f}" for result in costs)
            print_row(
                env_id,
                name,
                *relative,
                share_text(sy.margins(policy, env_id)),
                size,
                *(f"{value:.3g}" for value in others),
            )
        for name, aim in itertools.product(("published", "robust"), ("cost", "deviation")):
            found = harms(policies[name], env_id, x0, sizes[name], aim).values()
            rows.append([env_id, name, aim, *(f"{value:.4g}" for value in found)])
    attacks = ["Strongest", "Constant offset", "Random search by step", "Random search by episode"]
    print_header("Mean harm at each policy's critical size.", ["Task", "Policy", "Harm", *attacks])
    for row in rows:
        print_row(*row)


if __name__ == "__main__":
    report(reference_folder())

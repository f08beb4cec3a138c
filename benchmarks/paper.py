"""The paper's Youla-REN, its recipe here, and the policies that ship: `python -m benchmarks.paper [ID ...]`.

Each cost is the mean over 100 draws of the noise for each of the paper's 100 test starts. The critical size is that of
the strongest attack on the measurement, from the same starts.
"""

import argparse

import numpy as np

import sb3_youla as sy
from benchmarks.common import print_header, print_row, published_ren, reference_folder, share_text, trained
from benchmarks.pretrained import KINDS, TASKS
from sb3_youla.experiments.recipes import Recipe


def report(env_id: str, n_seeds: int) -> None:
    folder = reference_folder() / TASKS[env_id]
    x0 = np.load(folder / "base.npz")["x0"]
    policies = {"published, first seed": published_ren(env_id, folder / "youla_ren.npz")}
    policies |= {kind: sy.load_pretrained(env_id, kind) for kind in KINDS[env_id]}
    for seed in range(n_seeds):
        policy, seconds = trained(Recipe.read(env_id, config="paper/youla_ren"), seed)
        policies[f"the paper's recipe, seed {seed}, in {seconds:.0f} s"] = policy
    print_header(env_id, ["Policy", "Cost over the base controller's", "Share", "Critical size"])
    for name, policy in policies.items():
        cost = sy.evaluate(policy, env_id, x0=np.tile(x0, (100, 1))).relative_cost
        share = share_text(sy.margins(policy, env_id))
        print_row(name, f"{cost:.3f}", share, f"{sy.critical_attack_size(policy, env_id, x0):.3g}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("env_ids", nargs="*", default=list(TASKS), metavar="ID")
    parser.add_argument("--seeds", type=int, default=1, help="how many to train")
    arguments = parser.parse_args()
    for each in arguments.env_ids:
        report(each, arguments.seeds)

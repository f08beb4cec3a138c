"""How often `compare_logs` is right, on rigs that its model cannot match: `python -m benchmarks.two_logs`.

The log before is under a rig's PI. The log after is under the same, or under a PI that is so much faster that its
squared error is 30% lower in a long run. Each has 14 steps of its own.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import scipy.optimize

import sb3_youla as sy
from benchmarks.common import print_header, print_row
from benchmarks.rigs import LIMITS, Rig

N_STEPS = 14


def squared_error(log: sy.Log) -> float:
    return float(np.mean((log.y - log.r) ** 2))


def faster(rig: Rig, ratio: float = 0.7) -> Rig | None:
    """Raise the PI's gain until the squared error has this ratio. Return None if no gain gets there."""
    before = squared_error(rig.run(rig.pi(), 200, seed=0))

    def surplus(factor: float) -> float:
        return squared_error(rig.run(replace(rig, kp=factor * rig.kp).pi(), 200, seed=0)) / before - ratio

    enough = next((factor for factor in (1.5, 2, 3) if surplus(factor) < 0), None)
    return enough and replace(rig, kp=rig.kp * scipy.optimize.brentq(surplus, 1, enough, xtol=0.01))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the rig to begin with")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_header("Of 20 pairs of logs, those in which it has helped", ["Rig", "Same PI", "30% less", "By plain means"])
    counts = []
    number = arguments.first - 1
    while len(counts) < 5:
        number += 1
        rig = Rig.draw(number)
        better = faster(rig)
        if better is None:
            continue
        task = sy.identify(rig.run(rig.pi(), 16, seed=number), rig.pid, LIMITS).task
        row = np.zeros(3, int)
        for seed in range(1000, 1060, 3):
            before, same, after = (rig.run(each.pi(), N_STEPS, seed + k) for k, each in enumerate((rig, rig, better)))
            row[:2] += [sy.compare_logs(before, log, task).helped for log in (same, after)]
            row[2] += squared_error(same) < 0.85 * squared_error(before)
        counts.append(row)
        print_row(number, *row)
    print_row("all 100", *np.sum(counts, axis=0))
    print("The last column counts the pairs under the same PI whose plain mean squared error fell by over 15%.")


if __name__ == "__main__":
    main()

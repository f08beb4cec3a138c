"""From one log to C on two rigs that are far from linear: `python -m benchmarks.curved_rigs`."""

import argparse
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import print_header, print_row
from benchmarks.rigs import LIMITS, Law, exported, figures, trained_on

DT = 2.0
_N_SUBSTEPS = 8
_SUBSTEP = DT / _N_SUBSTEPS


def cone(state: list[float], u: float) -> list[float]:
    """A valve fills a conical tank, which drains freely. Its area is 12 times as large at 57 cm as at 11."""
    level, inflow = state
    area = np.pi * (2 + level / 4) ** 2
    return [max(level + _SUBSTEP * (inflow - 14 * level**0.5) / area, 0.01), inflow + _SUBSTEP * (1.6 * u - inflow) / 5]


def neutraliser(state: list[float], u: float) -> list[float]:
    """A base is mixed into an acid stream, and a slow probe reads the pH. The gain at 7 is 7.5 times that at 8.8."""
    reading, excess = state
    ph = 7 + np.arcsinh(excess / 3) / 1.5
    return [reading + _SUBSTEP * (ph - reading) / 6, excess + _SUBSTEP * (u - 50 - excess) / 40]


class CurvedRig(NamedTuple):
    """The first of its states is measured. The `load` adds to the input, and `delay` and `hold` are in samples."""

    substep: Callable[[list[float], float], list[float]]
    start: list[float]
    resting_input: float
    delay: int
    noise: float
    load: float
    setpoints: tuple[float, float]
    hold: int
    kp: float
    ki: float

    def pi(self) -> Law:
        integral = self.resting_input

        def law(y: float, r: float) -> float:
            nonlocal integral
            wanted = integral + self.kp * (r - y)
            u = min(max(wanted, LIMITS[0]), LIMITS[1])
            integral += DT * self.ki * (r - y + (u - wanted) / self.kp)
            return u

        return law

    def run(self, law: Law, n_steps: int, seed: int) -> sy.Log:
        rng = np.random.default_rng(seed)
        r = np.repeat(rng.uniform(*self.setpoints, n_steps), self.hold)
        loads = np.roll(np.repeat(rng.uniform(-self.load, self.load, n_steps), self.hold), self.hold // 2)
        y = rng.normal(0, self.noise, len(r))
        state = self.start
        sent = [self.resting_input] * self.delay
        for k in range(len(r)):
            y[k] += state[0]
            sent.append(law(y[k], r[k]))
            for _ in range(_N_SUBSTEPS):
                state = self.substep(state, max(sent[k] + loads[k], 0.0))
        return sy.Log(sent[self.delay :], y, r=r, dt=DT)


RIGS = {
    "conical tank": CurvedRig(cone, [36.0, 84.0], 52.5, 0, 0.1, 1.5, (11.0, 57.0), 400, kp=2.0, ki=0.03),
    "pH": CurvedRig(neutraliser, [7.0, 0.0], 50.0, 3, 0.01, 1.0, (5.2, 8.8), 250, kp=7.0, ki=0.17),
}


def compare(name: str, seeds: list[int]) -> None:
    """Run each controller that one log leads to through new steps."""
    rig = RIGS[name]
    log = rig.run(rig.pi(), 20, seed=0)
    base = figures(rig.run(rig.pi(), 60, seed=1))
    with tempfile.TemporaryDirectory() as folder:

        def judge(label: str, model: object, env: object, share: str) -> None:
            ratios = figures(rig.run(exported(model, env, Path(folder) / label), 60, seed=1)) / base
            print_row(name, label, share, f"{ratios[0]:.2f}", f"{ratios[2]:.2f}")

        for label, linear in (("learned on a linear model", True), ("learned with curves", False)):
            found = sy.identify(log, ye.PID(rig.kp, rig.ki), LIMITS, linear=linear)
            path = str(found.save(Path(folder) / f"{label}.json"))
            for seed in seeds:
                judge(f"{label}, seed {seed}", trained_on(path, None, seed), path, f"{found.error.share:.2f}")
        judge("PI retuned with curves", None, sy.tune(found.task, margin_share=0.5), "")
    for note in found.notes:
        print(f"{name}: {note}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=RIGS, nargs="+", default=RIGS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_header("Over the PI's, on new steps", ["Rig", "Controller", "Error's share", "Squared error", "Travel"])
    for rig_name in arguments.only:
        compare(rig_name, arguments.seeds)

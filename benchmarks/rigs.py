"""From one log to C, on random rigs that the model cannot match: `python -m benchmarks.rigs`.

The defaults of `identify` were chosen on the rigs from number 100 on. The results are of rigs 0 to 19.
"""

import argparse
import ctypes
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import print_header, print_row, race
from sb3_youla.experiments.recipes import Recipe

LIMITS = 0.0, 100.0
Law = Callable[[float, float], float]


@dataclass(frozen=True)
class Rig:
    """A curved valve, a dead time, lags or an integrator, and a noisy sensor with steps. Times are in samples."""

    dt: float
    gain: float
    lags: tuple[float, ...]
    integrates: bool
    delay: int
    curve: float
    kp: float
    ti: float
    span: float
    noise: float
    step: float
    load: float

    @classmethod
    def draw(cls, number: int) -> Self:
        rng = np.random.default_rng([7, number])

        def between(low: float, high: float) -> float:
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        integrates = number % 4 == 3
        main = between(10, 80)
        lags = [main, *(main * between(0.08, 0.5) for _ in range(rng.integers(1, 3)))][integrates:]
        delay = int(main * between(0.08, 0.7)) + 1 if number % 5 else 0
        gain = between(0.05, 20) * (-1 if number % 7 == 6 else 1)
        # Skogestad's rules, for a closed loop one to three times as slow as he advises.
        if integrates:
            gain /= main
            late = (1 + between(1, 3)) * (delay + sum(lags) + 0.5)
            kp = 1 / (gain * late)
            ti = 4 * late
            span = 12 / abs(kp)
        else:
            late = (1 + between(1, 3)) * (delay + sum(lags[1:]) - lags[1] / 2 + 0.5)
            kp = (main + lags[1] / 2) / (gain * late)
            ti = min(main + lags[1] / 2, 4 * late)
            span = 15 * abs(gain) / max(1, kp * gain / 1.5)
        noise = span * between(0.002, 0.02)
        step = span * between(0.005, 0.03)
        plant = between(0.01, 2), gain, tuple(lags), integrates, delay, rng.uniform(-0.3, 0.3)
        return cls(*plant, kp, ti, span, noise, step, load=rng.uniform(0, 4))

    @property
    def pid(self) -> ye.PID:
        return ye.PID(self.kp, self.kp / (self.ti * self.dt))

    def pi(self) -> Law:
        integral = 50.0

        def law(y: float, r: float) -> float:
            nonlocal integral
            wanted = integral + self.kp * (r - y)
            u = min(max(wanted, LIMITS[0]), LIMITS[1])
            integral += (self.kp * (r - y) + u - wanted) / self.ti
            return u

        return law

    def run(self, law: Law, n_steps: int, seed: int) -> sy.Log:
        """Close the loop from rest, through so many steps of the setpoint, and under steps of a load."""
        return self.run_with_truth(law, n_steps, seed)[0]

    def run_with_truth(self, law: Law, n_steps: int, seed: int, patience: float = 1.0) -> tuple[sy.Log, Any]:
        """Do as `run` does, with holds `patience` times as long. Also return the output without the sensor's errors."""
        rng = np.random.default_rng(seed)
        slow = self.ti + (1 if self.integrates else self.ti) / abs(self.kp * self.gain) + self.delay
        levels = self.span * (3 + rng.uniform(-1, 1, n_steps))
        r = np.repeat(levels, (patience * slow * rng.uniform(2, 4, n_steps)).astype(int))
        loads = np.repeat(rng.uniform(-1, 1, n_steps) * self.load, len(r) // n_steps * 2)
        shares = -np.expm1(-1 / (4 * np.array(self.lags)))
        states = [0.0] * len(self.lags)
        level = 0.0
        sent = [50.0] * self.delay
        y = rng.normal(3 * self.span, self.noise, len(r))
        truth = np.full(len(r), 3 * self.span)
        for k in range(len(r)):
            truth[k] += level
            y[k] = self.step * round((y[k] + level) / self.step)
            sent.append(law(y[k], r[k]))
            opening = sent[k] - 50
            for _ in range(4):
                signal = self.gain * (opening * (1 + self.curve * opening / 50) + loads[k])
                for i, share in enumerate(shares):
                    before = states[i]
                    states[i] += share * (signal - before)
                    signal = (before + states[i]) / 2
                level = level + signal / 4 if self.integrates else states[-1]
        return sy.Log(sent[self.delay :], y, r=r, dt=self.dt), truth


def exported(model: Any, env: Any, folder: Path) -> Law:
    """Build the C, and return it as a law."""
    source, _ = sy.export_c(model, env, folder, margins=False, insist=True)
    subprocess.run(["cc", "-O1", "-shared", "-fPIC", source, "-o", folder / "c.so", "-lm"], check=True)
    library = ctypes.CDLL(str(folder / "c.so"))
    state = ctypes.create_string_buffer(100_000)
    library.controller_reset(state)

    def law(y: float, r: float) -> float:
        u = ctypes.c_float()
        library.controller_step(state, *(ctypes.byref(ctypes.c_float(each)) for each in (y, r)), ctypes.byref(u))
        return u.value

    return law


def trained_on(fit_file: str, n_timesteps: float | None, seed: int = 0) -> Any:
    """Train as `sb3-youla train --algo youla_apg` does."""
    recipe = Recipe.read(fit_file, "youla_apg")
    model = recipe.changed(n_timesteps).with_share(0.5).make_model(seed)
    return model.learn(n_timesteps or recipe.n_timesteps)


def figures(log: sy.Log) -> Any:
    """The squared error, and how much the input moves: as a root mean square, and in all."""
    changes = np.diff(log.u[:, 0])
    return np.array([np.mean((log.y - log.r) ** 2), np.sqrt(np.mean(changes**2)), np.abs(changes).sum()])


def held_figures(rig: Rig, law: Law, seed: int) -> Any:
    """With holds five times as long: the squared and the absolute error, and the median time to settle to 5%."""
    log, truth = rig.run_with_truth(law, 40, seed, patience=5.0)
    r = log.r[:, 0]
    error = np.abs(truth - r)
    firsts = 1 + np.flatnonzero(np.diff(r))
    times = []
    for first, during in zip(firsts, np.split(error, firsts)[1:], strict=True):
        band = max(0.05 * abs(r[first] - r[first - 1]), rig.step)
        times.append(1 + np.flatnonzero(during > band).max(initial=0))
    return np.array([np.mean(error**2), error.mean(), np.median(times)])


def one_rig(number: int, n_timesteps: float | None) -> list[float]:
    rig = Rig.draw(number)
    log = rig.run(rig.pi(), 16, seed=number)
    started = time.perf_counter()
    fit = sy.identify(log, rig.pid, LIMITS)
    seconds = time.perf_counter() - started
    ratios = np.full(6, np.nan)
    if n_timesteps != 0:
        with tempfile.TemporaryDirectory() as folder:
            path = str(fit.save(Path(folder) / "fit.json"))
            model = trained_on(path, n_timesteps)
            law = exported(model, path, Path(folder))
            ratios = figures(rig.run(law, 60, seed=1000 + number)) / figures(rig.run(rig.pi(), 60, seed=1000 + number))
            law = exported(model, path, Path(folder) / "again")
            held = held_figures(rig, law, 2000 + number) / held_figures(rig, rig.pi(), 2000 + number)
            ratios = np.append(ratios, held)
    form = "integrator" if rig.integrates else f"{len(rig.lags)} lags"
    cells = form, len(log.y), f"{seconds:.0f}", rig.delay, fit.delay, f"{fit.error.share:.2f}"
    print_row(number, *cells, *(f"{ratio:.2f}" for ratio in ratios))
    return [rig.delay, fit.delay, *ratios]


def scaling() -> None:
    rig = Rig.draw(1)
    long = rig.run(rig.pi(), 1000, seed=0)
    logs = [sy.Log(long.u[:n], long.y[:n], r=long.r[:n], dt=rig.dt) for n in (10_000, 100_000)]
    short, longer = race(*(lambda log=log: sy.identify(log, rig.pid, LIMITS) for log in logs), rounds=1)
    print(f"identify takes {short:.1f} s for 10,000 rows, and {longer / short:.1f} times as long for 100,000.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rigs", type=int, nargs=2, default=[0, 20], metavar=("FIRST", "END"))
    parser.add_argument("--timesteps", type=float, help="default: that of sb3-youla train; 0 only identifies")
    parser.add_argument("--scaling", action="store_true", help="only time identify")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.scaling:
        scaling()
        return
    columns = "Rig", "Form", "Rows", "Seconds", "Dead time", "Found", "Error's share"
    held_columns = "Long holds: squared error", "Absolute error", "Settling"
    print_header(
        "Over the PI's, on new steps", [*columns, "Squared error", "Moves, rms", "Moves in all", *held_columns]
    )
    results = np.transpose([one_rig(k, arguments.timesteps) for k in range(*arguments.rigs)])
    (delay, found, error), moves, held = np.split(results, [3, 5])
    is_near = (np.abs(found - delay) <= np.maximum(2, 0.15 * delay))[delay > 0]
    print(f"Dead times within two samples or 15%: {is_near.sum()} of {len(is_near)}.")
    print(f"Squared error: median {np.median(error):.3f}, worst {error.max():.2f}.")
    print(f"The input moves at most {moves[0].max():.2f} times as much (rms), and {moves[1].max():.2f} times in all.")
    for name, ratios in zip(held_columns, held, strict=True):
        print(f"{name}: median {np.median(ratios):.2f}, worst {ratios.max():.2f}.")


if __name__ == "__main__":
    main()

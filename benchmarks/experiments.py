"""`identify` on the experiments that people make: `python -m benchmarks.experiments`.

The plants are the rigs of `benchmarks.rigs`, which the model cannot match. The rules of `identify` were chosen on the
experiments below number 600, and from 1000 on. The results are of experiments 600 to 799.
"""

import argparse
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import sb3_youla as sy
from benchmarks.common import print_header, print_row
from benchmarks.rigs import LIMITS, Rig
from youla_envs.checks import Array
from youla_envs.modelling.doubts import doubts_of

#: From the number of a row and its reading to its input and its setpoint.
Operator = Callable[[int, float], tuple[float, float]]


@dataclass(frozen=True)
class Experiment:
    """A rig and what is done to it. Each public method is one kind, and returns the log. Times are in samples."""

    rig: Rig
    rng: np.random.Generator

    @property
    def _slow(self) -> int:
        """About a third of the time in which the loop settles, and the plant too."""
        rig = self.rig
        return int(max(rig.ti + (1 if rig.integrates else rig.ti) / abs(rig.kp * rig.gain), sum(rig.lags)) + rig.delay)

    @property
    def _push(self) -> float:
        """A change of the input that moves the measurement about as far as a large step of the setpoint."""
        rig = self.rig
        return min(35.0, 2 * rig.span / abs(rig.gain * (self._slow if rig.integrates else 1)))

    def _steps(self, n_steps: int) -> Array:
        holds = (self._slow * self.rng.uniform(2, 4, n_steps)).astype(int)
        return np.repeat(self.rig.span * self.rng.uniform(-1, 1, n_steps), holds)

    def _run(self, operator: Operator, n_rows: int, rests_at: float = 50.0, parts: int = 1) -> sy.Log:
        """Simulate it from rest at an input, under a load that drifts. Each sample is logged in so many `parts`."""
        rig = self.rig
        drift = np.cumsum(self.rng.normal(0, 1, n_rows))
        loads = rig.load / 40 * self._push * drift / np.abs(drift).max()
        n_substeps = max(1, 4 // parts)
        shares = -np.expm1(-1 / (n_substeps * parts * np.array(rig.lags)))
        level = -2 * rig.span * np.sign(rig.gain) * (rests_at < 50) if rig.integrates else self._drive(rests_at)
        states = [0.0 if rig.integrates else level] * len(rig.lags)
        sent = [50.0 if rig.integrates else rests_at] * rig.delay
        rows = []
        for k in range(n_rows):
            for part in range(parts):
                y = rig.step * round((level + self.rng.normal(0, rig.noise)) / rig.step)
                if not part:
                    u, r = operator(k, y)
                    sent.append(u)
                rows.append((u, y, r))
                for _ in range(n_substeps):
                    signal = self._drive(sent[k]) + rig.gain * loads[k]
                    for i, share in enumerate(shares):
                        before = states[i]
                        states[i] += share * (signal - before)
                        signal = (before + states[i]) / 2
                    level = level + signal / (n_substeps * parts) if rig.integrates else states[-1]
        inputs, readings, setpoints = np.transpose(rows)
        return sy.Log(inputs, readings, r=None if np.isnan(setpoints).all() else setpoints, dt=rig.dt / parts)

    def _drive(self, u: float) -> float:
        return self.rig.gain * (u - 50) * (1 + self.rig.curve * (u - 50) / 50)

    def _in_manual(self, u: Array) -> sy.Log:
        return self._run(lambda k, y: (u[k], np.nan), len(u))

    def _in_automatic(self, r: Array, **options: Any) -> sy.Log:
        law = self.rig.pi()
        return self._run(lambda k, y: (law(y, r[k]), r[k]), len(r), **options)

    def one_bump(self) -> sy.Log:
        before = int(self.rng.uniform(0.02, 1.0) * self._slow) + 1
        u = np.full(before + max(5 * self._slow, 250), 50.0)
        u[before : before + self._slow if self.rig.integrates else None] += self._push * self.rng.choice([-1, 1])
        return self._in_manual(u)

    def start_from_cold(self) -> sy.Log:
        return self._in_automatic(self._steps(4), rests_at=0.0)

    def sweep(self) -> sy.Log:
        n_rows = 15 * self._slow
        frequencies = np.geomspace(0.5, 10, n_rows) / self._slow
        return self._in_manual(50 + self._push * np.cos(np.cumsum(frequencies) + np.pi / 2))

    def on_off_control(self) -> sy.Log:
        r = self._steps(4)
        is_on = False

        def thermostat(k: int, y: float) -> tuple[float, float]:
            nonlocal is_on
            error = np.sign(self.rig.gain) * (r[k] - y)
            is_on = error > (-0.1 if is_on else 0.1) * self.rig.span
            return LIMITS[int(is_on)], r[k]

        return self._run(thermostat, len(r))

    def setpoint_that_tracks(self) -> sy.Log:
        r = self._steps(6)
        law = self.rig.pi()
        u = 50 + self._push / 2 * np.repeat([0, 1, -1, 0], len(r) // 8)
        return self._run(lambda k, y: (u[k], y) if k < len(u) else (law(y, r[k]), r[k]), len(r))

    def setpoint_for_off(self) -> sy.Log:
        r = self._steps(8)
        off = -np.sign(self.rig.gain) * 1000 * self.rig.span
        r[-(len(r) // 100 if self.rig.integrates else len(r) // 8) :] = off
        return self._in_automatic(r)

    def fast_log(self) -> sy.Log:
        return self._in_automatic(self._steps(5), parts=int(self.rng.choice([5, 10, 20])))

    def slow_log(self) -> sy.Log:
        log = self._in_automatic(self._steps(20))
        every = int(self.rng.integers(3, 7))
        return sy.Log(log.u[::every], log.y[::every], r=log.r[::every], dt=every * self.rig.dt)

    def wild_readings(self) -> sy.Log:
        log = self._in_automatic(self._steps(8))
        y = log.y.copy()
        y[self.rng.integers(len(y), size=5)] = self.rig.span * self.rng.choice([-30, 100, 1e4])
        return replace(log, y=y)

    def learned_controller(self) -> sy.Log:
        """The PI with a correction that saturates, from the setpoint's recent change."""
        r = self._steps(8)
        law = self.rig.pi()
        late = 0.0

        def corrected(k: int, y: float) -> tuple[float, float]:
            nonlocal late
            late += (r[k] - late) * 4 / self._slow
            correction = self.rig.kp * self.rig.span * np.tanh((r[k] - late) / self.rig.span)
            return float(np.clip(law(y, r[k]) + correction, *LIMITS)), r[k]

        return self._run(corrected, len(r))

    def true_gain(self, angles: Array, u: float) -> Array:
        """Return the size of the plant's response about the input `u`, at frequencies in radians per sample."""
        rig = self.rig
        lags = np.prod([np.hypot(1, lag * angles) for lag in rig.lags], axis=0)
        return abs(rig.gain) * (1 + 2 * rig.curve * (u - 50) / 50) / lags / (angles if rig.integrates else 1)

    def crossover(self) -> float:
        angles = np.geomspace(1e-4, 3, 2000)
        loop = self.true_gain(angles, 50) * abs(self.rig.kp) * np.hypot(1, 1 / (self.rig.ti * angles))
        return float(angles[np.argmax(loop < 1)])


KINDS = [name for name in vars(Experiment) if not name.startswith("_") and name not in ("true_gain", "crossover")]


def draw(number: int) -> tuple[str, Experiment, sy.Log]:
    kind = KINDS[number % len(KINDS)]
    rng = np.random.default_rng([38, number])
    experiment = Experiment(Rig.draw(int(rng.integers(1000, 100_000))), rng)
    return kind, experiment, getattr(experiment, kind)()


def outcome(number: int) -> tuple[str, str]:
    """Return the kind of an experiment, and what `identify` makes of it."""
    kind, experiment, log = draw(number)
    rig = experiment.rig
    options: dict[str, Any] = {"slow_log": {"period": rig.dt}, "learned_controller": {"check_gains": False}}
    try:
        found = sy.identify(log, rig.pid, LIMITS, **options.get(kind, {}))
    except ValueError as error:
        print(f"{number}, {kind}: {error}")
        return kind, "Refused"
    angle = experiment.crossover()
    true = experiment.true_gain(np.array(angle), float(np.mean(log.u)))
    is_right = abs(abs(found.system(1j * angle / rig.dt)) / true - 1) <= 0.3
    if any(doubt.is_grave or doubt.settled_by for doubt in doubts_of(found.task)):
        return kind, "Right, with a doubt" if is_right else "Wrong, with a doubt"
    if not is_right:
        print(f"{number}, {kind}: wrong, and yet {found}")
    return kind, "Right" if is_right else "Wrong"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--numbers", type=int, nargs=2, default=[600, 800], metavar=("FIRST", "END"))
    warnings.simplefilter("ignore")
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for kind, result in map(outcome, range(*parser.parse_args().numbers)):
        counts[kind][result] += 1
    counts["all"] = sum(counts.values(), Counter())
    results = ["Right", "Right, with a doubt", "Wrong, with a doubt", "Wrong", "Refused"]
    print_header("The model's gain at the crossover, within 30%", ["Experiment", *results])
    for kind, count in counts.items():
        print_row(kind.replace("_", " "), *(count[result] for result in results))


if __name__ == "__main__":
    main()

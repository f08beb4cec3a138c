"""The correction at the setpoint, beside that at the input: `python -m benchmarks.setpoint`."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import print_header, print_row
from sb3_youla.common.env_access import traced_loop
from sb3_youla.episodes.runtime_driver import plant_alone
from youla_envs.loop.episodes import Episodes

DT = 2.5e-4
MOST_CURRENT = 4.5
CORRECTIONS = "input", "setpoint"
PI = Callable[[float, float], float]


def cascade() -> ye.Task:
    """A small motor under a speed PI, whose output is the setpoint of a current PI and is clamped at 4.5 A."""

    def wanted(z: Any, y: Any, r: Any) -> Any:
        return z[0] + 0.6 * (r[0] - y[0])

    def clamped(z: Any, y: Any, r: Any) -> Any:
        return ye.clip(wanted(z, y, r), -MOST_CURRENT, MOST_CURRENT)

    def output(z: Any, x_hat: Any, y: Any, r: Any) -> Any:
        return z[1] + 1.8 * (clamped(z, y, r) - y[1])

    def update(z: Any, x_hat: Any, y: Any, r: Any, u: Any) -> Any:
        speed_error = r[0] - y[0] + (clamped(z, y, r) - wanted(z, y, r)) / 0.6
        current_error = clamped(z, y, r) - y[1] + (u[0] - output(z, x_hat, y, r)) / 1.8
        return [z[0] + DT * 40 * speed_error, z[1] + DT * 1700 * current_error]

    return ye.Task(
        dt=DT,
        dynamics=lambda x, u: [300 * x[1], (u[0] - 0.06 * x[0] - 1.25 * x[1]) / 1.5e-3],
        base_law=ye.DynamicLaw(output=output, update=update, initial=lambda y: [0.0, 0.06 * y[0]]),
        input_limits=(-24, 24),
        delay=1,
        setpoint=ye.Steps(85, 115, hold=(0.03, 0.06)),
        cost=lambda x, u, r, du: (x[0] - r) ** 2 / 25 + du**2 / 9,
        start=ye.Uniform([85, -0.5], [115, 0.5]),
        measurement_noise=[0.05, 0.02],
        episode_length=250,
    )


def trained(env: Any, n_timesteps: float = 1e7) -> sy.APG:
    model = sy.APG(sy.YoulaRENPolicy, env, policy_kwargs={"margin_share": 0.5}, lr_decay="cosine", seed=0)
    return model.learn(n_timesteps)


def peak_current(policy: Any, env: Any) -> float:
    return float(np.abs(sy.simulate(policy, env, 200, seed=2).x[..., 1]).max())


def report_costs() -> None:
    columns = "Loop", "Correction", "Cost", "Peak current [A]", "The base's [A]", "Ceilings missed"
    print_header("APG with a share of 0.5", columns)
    for name, task, n_timesteps in (("cascade", cascade(), 1e7), ("motor", traced_loop("DCMotor-v0").task, 6e7)):
        for correction in CORRECTIONS:
            env = ye.YoulaEnv(task, correction=correction)
            model = trained(env, n_timesteps)
            report = sy.compare(model, env, retune=False, margins=False)
            cost = report.costs.relative(report.costs.cost)
            peaks = (f"{peak_current(each, env):.1f}" for each in (model, None))
            print_row(name, correction, f"{cost:.3f}", *peaks, ", ".join(report.missed) or "none")


def oven() -> ye.Task:
    """Two lags under a PI, with steps that take the heater to its limits."""
    return ye.Task(
        dt=1.0,
        dynamics=lambda x, u, p, d: [(u[0] + d[0] - x[0]) / 40, (x[0] - x[1]) / 10],
        measure=lambda x: x[1],
        measurement_noise=0.05,
        base_law=ye.PID(kp=1.5, ki=0.05, bias=50.0),
        input_limits=(0.0, 100.0),
        setpoint=ye.Steps(30.0, 70.0, hold=(150.0, 300.0)),
        disturbance=ye.Steps(-5.0, 5.0, hold=(150.0, 300.0)),
        cost=lambda x, u, r, du: (x[1] - r) ** 2 + 0.05 * du**2,
        start=ye.Uniform([45.0, 45.0], [55.0, 55.0]),
        episode_length=400,
    )


def back_calculation(kp: float = 1.5, ki: float = 0.05) -> PI:
    """The same law as the task's."""
    integral = 50.0

    def law(y: float, r: float) -> float:
        nonlocal integral
        wanted = integral + kp * (r - y)
        u = min(max(wanted, 0.0), 100.0)
        integral += ki * (r - y) + ki / kp * (u - wanted)
        return u

    return law


def velocity_form(kp: float = 1.5, ki: float = 0.05) -> PI:
    u = 50.0
    last_error = 0.0

    def law(y: float, r: float) -> float:
        nonlocal u, last_error
        u = min(max(u + kp * (r - y - last_error) + ki * (r - y), 0.0), 100.0)
        last_error = r - y
        return u

    return law


def clamped_integrator(kp: float = 1.5, ki: float = 0.05) -> PI:
    integral = 50.0

    def law(y: float, r: float) -> float:
        nonlocal integral
        integral = min(max(integral + ki * (r - y), 0.0), 100.0)
        return min(max(integral + kp * (r - y), 0.0), 100.0)

    return law


def oven_cost(law: PI, corrector: Any, n_steps: int = 40) -> float:
    """Simulate the oven by its exact solution, through so many steps of the setpoint and the load."""
    rng = np.random.default_rng(5)
    setpoints, loads = (np.repeat(rng.uniform(*ends, n_steps), 220) for ends in ((30, 70), (-5, 5)))
    slow, fast = np.exp(-1 / np.array([40, 10]))
    wall = air = u = 50.0
    total = 0.0
    if corrector is not None:
        corrector.reset()
    for r, load in zip(setpoints, np.roll(loads, 110), strict=True):
        y = air + rng.normal(0, 0.05)
        last = u
        u = law(y, r if corrector is None else corrector.step([y], [r], [last])[0])
        total += (air - r) ** 2 + 0.05 * (u - last) ** 2
        goal = u + load
        air = goal + (air - goal) * fast + (wall - goal) * 4 / 3 * (slow - fast)
        wall = goal + (wall - goal) * slow
    return total


def report_other_laws() -> None:
    laws = back_calculation, velocity_form, clamped_integrator
    print_header("An oven's cost with the block, over that without", ["Learned at", *(law.__name__ for law in laws)])
    for correction in CORRECTIONS:
        env = ye.YoulaEnv(oven(), correction=correction)
        corrector = sy.SetpointCorrector(trained(env), env)
        print_row(correction, *(f"{oven_cost(law(), corrector) / oven_cost(law(), None):.3f}" for law in laws))


def after_dropout(controller: Any, env: Any, seed: int) -> float:
    """Let one reading be 0 for up to a fifth of an episode. Return the cost of the episode that follows."""
    loop = plant_alone(traced_loop(env))
    rng = np.random.default_rng(seed)
    first = rng.integers(loop.n_steps)
    end = first + rng.integers(1, loop.n_steps // 5)
    is_lost = np.arange(loop.model.n_measurements) == rng.integers(loop.model.n_measurements)
    episodes = Episodes(loop, 1)
    episodes.reset(rng)
    controller.reset()
    costs = []
    for k in range(end + loop.n_steps):
        y, r = (signal[0] for signal in episodes.given.values())
        u = controller.step(np.where(is_lost & (first <= k < end), 0.0, y), r)
        costs.append(episodes.step(rng, u[None])[0][0])
    return sum(costs[end:])


class BlockAndLaw:
    """The setpoint block in front of the task's own law, which it cannot touch."""

    def __init__(self, model: Any, env: Any) -> None:
        self._block = sy.SetpointCorrector(model, env)
        self._law = sy.Controller(None, env)
        self.reset()

    def reset(self) -> None:
        self._block.reset()
        self._law.reset()
        self._u = np.zeros(1)

    def step(self, y: Any, r: Any) -> Any:
        self._u = self._law.step(y, self._block.step(y, r, self._u))
        return self._u


def report_dropouts(n_dropouts: int = 960) -> None:
    columns = ["Form", "Over 3 times the base", "Under a third of it", "Worst", "Sum"]
    print_header(f"The motor after {n_dropouts} dropouts", columns)
    base = sy.Controller(None, "DCMotor-v0")
    base_costs = np.array([after_dropout(base, "DCMotor-v0", seed) for seed in range(n_dropouts)])
    for correction in CORRECTIONS:
        env = gym.make("DCMotor-v0", correction=correction)
        model = sy.APG(sy.YoulaRENPolicy, env, keep_response=False, seed=0).learn(3_000_000)
        controllers: dict[str, Any] = {correction: sy.Controller(model, env)}
        if correction == "setpoint":
            controllers["block"] = BlockAndLaw(model, env)
        for name, controller in controllers.items():
            costs = np.array([after_dropout(controller, env, seed) for seed in range(n_dropouts)])
            ratios = costs / base_costs
            counts = np.sum(ratios > 3), np.sum(ratios < 1 / 3)
            print_row(name, *counts, f"{ratios.max():.1f}", f"{costs.sum() / base_costs.sum():.2f}")


if __name__ == "__main__":
    parts = {"costs": report_costs, "laws": report_other_laws, "dropouts": report_dropouts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    warnings.simplefilter("ignore")
    for part in parser.parse_args().only:
        parts[part]()

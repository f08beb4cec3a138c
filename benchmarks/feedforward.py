"""What a measured load and a preview gain, beside the best classical designs: `python -m benchmarks.feedforward`."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import print_header, print_row
from youla_envs.tasks.heat_exchanger import heat_exchanger

#: Of the episodes on which results are reported. Nothing is tuned on them.
SEED = 1234
#: Two lags, each of five samples, behind three samples of delay.
POLE = np.exp(-0.2)
DELAY = 3
SETPOINT_POLE = np.exp(-1 / 30)
INPUT_WEIGHT = 0.01


def two_lags(preview: int) -> ye.Task:
    return ye.Task(
        dt=1.0,
        step=lambda x, u: [POLE * x[0] + (1 - POLE) * x[1], POLE * x[1] + (1 - POLE) * u[0]],
        delay=DELAY,
        measure=lambda x: x[0],
        measurement_noise=0.001,
        base_law=ye.PID(kp=0.6, ki=0.07),
        setpoint=ye.Noise(1.0, time_constant=30.0),
        preview=preview,
        cost=lambda x, u, r: (x[0] - r) ** 2 + INPUT_WEIGHT * u**2,
        start=ye.Uniform([0.0, 0.0], [0.0, 0.0]),
        episode_length=300,
    )


def least_cost_per_step(preview: int) -> float:
    """Solve the Riccati equation of `two_lags`, whose state is the plant's, the inputs under way and the setpoints."""
    first_setpoint = 2 + DELAY
    n = first_setpoint + preview + 1
    A = np.eye(n, k=1)  # each state follows the next
    A[:2] *= 1 - POLE
    A[[0, 1], [0, 1]] = POLE
    A[first_setpoint - 1] = 0
    A[-1, -1] = SETPOINT_POLE
    B = np.eye(n)[:, [first_setpoint - 1]]
    error = np.eye(n)[0] - np.eye(n)[first_setpoint]
    P = scipy.linalg.solve_discrete_are(A, B, np.outer(error, error), INPUT_WEIGHT)
    return float(P[-1, -1] * (1 - SETPOINT_POLE**2))


def learned(task: ye.Task, share: float, n_timesteps: int = 20_000_000, **options: Any) -> sy.APG:
    options |= {"lr_decay": "cosine", "keep_response": False, "seed": 0}
    model = sy.APG(sy.YoulaRENPolicy, task, policy_kwargs={"margin_share": share}, **options)
    return model.learn(n_timesteps)


def cost_per_step(policy: Any, task: ye.Task) -> float:
    return sy.evaluate(policy, task, 100, seed=SEED, episode_length=10_000).mean_cost / 10_000


def with_lead_lag(task: ye.Task, longest_delay: int = 30) -> ye.Task:
    """Add −gain·e^(−delay·s)·(1 + lead·s)/(1 + lag·s) of the load to the PI of `load_alone`, with the ideal values."""
    pi = task.model.law.gains

    def filtered(z: Any, g: Any, d: Any) -> tuple[Any, Any]:
        late = np.interp(g.delay, np.arange(longest_delay + 1), np.append(d, z[2:]))
        return -g.gain * (z[1] + g.lead / g.lag * (late - z[1])), late + np.exp(-1 / g.lag) * (z[1] - late)

    law = ye.DynamicLaw(
        output=lambda z, x_hat, y, r, g, d: z[0] - pi["kp"] * y + filtered(z, g, d)[0],
        update=lambda z, x_hat, y, r, u, g, d: [z[0] - pi["ki"] * y, filtered(z, g, d)[1], d, z[2:-1]],
        initial=np.zeros(2 + longest_delay),
        gains={"gain": 1.0, "lead": 21.3, "lag": 25.0, "delay": 35 - 14.7},
    )
    return replace(task, base_law=law)


def tuned_lead_lag(task: ye.Task) -> float:
    """Tune all four of its numbers on the nominal plant, and return its cost."""
    task = with_lead_lag(task)
    own = task.model.law.gains

    def cost(steps: Any, n_episodes: int = 64, seed: int = 0) -> float:
        gains = dict(zip(own, np.exp(steps) * list(own.values()), strict=True))
        return sy.evaluate(None, task, n_episodes, seed=seed, gains=gains, spread={}).mean_cost

    simplex = np.vstack([np.zeros(4), 0.2 * np.eye(4)])
    options = {"initial_simplex": simplex, "xatol": 0.01, "fatol": np.inf}
    best = scipy.optimize.minimize(cost, np.zeros(4), method="Nelder-Mead", options=options).x
    gains = dict(zip(own, np.exp(best) * list(own.values()), strict=True))
    return sy.evaluate(None, task, 2000, seed=SEED, gains=gains).mean_cost


def load_alone(measured: bool) -> ye.Task:
    return replace(heat_exchanger(measured), setpoint=None, cost=lambda x, u, r, du, y: y**2 + 0.1 * du**2)


def main() -> None:
    print_header("Two lags and a delay: cost over the base's", ["Preview", "Riccati", "No bound", "A share of 1"])
    for preview in (0, 15):
        task = two_lags(preview)
        policies = learned(task, 0, keep_margins=False), learned(task, 1, keep_margins=False)
        costs = [least_cost_per_step(preview), *(cost_per_step(policy, task) for policy in policies)]
        base = cost_per_step(None, task)
        print_row(preview, *(f"{cost / base:.3f}" for cost in costs))

    print_header("The heat exchanger's load alone: cost over the base's", ["Controller", "Cost"])
    task = load_alone(measured=True)
    base = sy.evaluate(None, task, 2000, seed=SEED).mean_cost
    print_row("PI and a tuned lead-lag", f"{tuned_lead_lag(task) / base:.4f}")
    for measured, share, keep_margins in ((False, 0.5, True), (True, 0.5, True), (True, 0.5, False), (True, 1, False)):
        task = load_alone(measured)
        cost = sy.evaluate(learned(task, share, keep_margins=keep_margins), task, 2000, seed=SEED).relative_cost
        models = "wrong models" if keep_margins else "the nominal plant"
        print_row(f"{'measured' if measured else 'not measured'}, a share of {share:g}, on {models}", f"{cost:.4f}")


if __name__ == "__main__":
    main()

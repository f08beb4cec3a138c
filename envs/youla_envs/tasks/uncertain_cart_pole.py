"""A linear cart-pole of unknown mass, from Barbara, Wang, Megretski and Manchester, React to Surprises (2025)."""

from math import comb, exp, factorial
from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.gains import linearize, lqr_gain
from youla_envs.modelling.observers import Kalman
from youla_envs.modelling.task import Task

DT = 0.02


def uncertain_cart_pole(
    *,
    mass_range: tuple[float, float] = (0.14, 0.35),
    nominal_mass: float = 0.2,
    state_weights: tuple[float, ...] = (1.0, 0.0, 1.0, 0.0),
    input_weight: float = 1.0,
    process_noise: float = (1e-3 * DT) ** 0.5,
    measurement_noise: float = (1e-4 / DT) ** 0.5,
) -> Task:
    """Balance a pole whose mass m is drawn anew in each episode, with an LQG controller for `nominal_mass`.

    | Signal      | Entries                                                                 |
    |-------------|-------------------------------------------------------------------------|
    | state       | cart position [m], its velocity [m/s], pole angle [rad], its rate       |
    | measurement | cart position                                                           |
    | input       | force on the cart [N], without limit                                    |

    Reward: −Σ state_weights·x² − input_weight·u².
    Start: uniform within ±(5, 0.5, 1, 0.5).
    End: truncation after 800 steps.

    With a wrong mass the innovation depends on the action, so Q needs a gain bound: see `safe_gamma`.
    """
    nominal = SimpleNamespace(m=nominal_mass)
    A, B = linearize(lambda x, u: dynamics(x, u, nominal), np.zeros(4), np.zeros(1))
    K = lqr_gain(np.eye(4) + DT * A, DT * B, state_weights, input_weight)
    return Task(
        dt=DT,
        dynamics=dynamics,
        integrator="euler",
        parameters={"m": Uniform(*mass_range, nominal=nominal_mass)},
        measure=lambda x: x[0],
        observer=Kalman(np.array([1, 1e3, 1, 1e3]) * DT, 1e-3 / DT),
        base_law=lambda x_hat: -K @ x_hat,
        cost=lambda x, u: np.array(state_weights) @ x**2 + input_weight * u[0] ** 2,
        start=Uniform([-5, -0.5, -1, -0.5], [5, 0.5, 1, 0.5]),
        process_noise=process_noise,
        measurement_noise=measurement_noise,
        episode_length=800,
        deviation=lambda x: abs(x[0]),
        measured_deviation=abs,
        critical_deviation=1.0,
        state_names=("position [m]", "velocity [m/s]", "angle [rad]", "angle rate [rad/s]"),
        measurement_names=("position [m]",),
        input_names=("force [N]",),
    )


def dynamics(x: Array, u: Array, p: SimpleNamespace) -> list[Any]:
    return [x[1], -9.81 * p.m * x[2] + u[0], x[3], 0.981 * (1 + p.m) * x[2] - u[0]]


def high_pass() -> list[Any]:
    """Return the paper's innovation filter 2000·(s + 3)⁴/(s + 50)⁴ under a zero-order hold, as (A, B, C, D)."""
    # With z_k = (50/(s + 50))^k·input, the filter is 2000·(1 − 0.94·50/(s + 50))⁴: well scaled for float32.
    # A chain of equal lags has Poisson's weights. The env is registered with this, and scipy takes long to load.
    weights = [exp(-50 * DT) * (50 * DT) ** k / factorial(k) for k in range(4)]
    A = sum(weight * np.eye(4, k=-k) for k, weight in enumerate(weights))
    B = 1 - np.cumsum(weights)[:, None]
    return [np.asarray(A).tolist(), B.tolist(), [[2000 * comb(4, k) * (-0.94) ** k for k in range(1, 5)]], [[2000.0]]]

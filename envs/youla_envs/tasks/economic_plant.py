"""A nonlinear plant with an economic cost, from Barbara, Wang, Megretski and Manchester, React to Surprises (2025)."""

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.task import Task

DT = 0.05


def economic_plant(
    *,
    input_budget: float = 15.0,
    excess_weight: float = 500.0,
    process_noise: float = 5e-4**0.5,
    measurement_noise: float = 0.02**0.5,
) -> Task:
    """Spend as little input as possible, on a plant that needs some.

        ẋ₁ = −x₁ + x₃,   ẋ₂ = x₁² − x₂ − 2·x₁·x₃ + x₃,   ẋ₃ = −x₂ + u        in Euler steps of 0.05 s

    | Signal      | Entries                                       |
    |-------------|-----------------------------------------------|
    | state       | x₁, x₂, x₃, without unit                      |
    | measurement | x₂, x₃                                        |
    | input       | u, without limit; the base law is y₁ − 1.5·y₂ |

    Reward: −|u| − excess_weight·max(|u| − input_budget, 0).
    Start: uniform within ±10.
    End: truncation after 200 steps.

    The cost would be lowest with the controller switched off, and the plant would then run away from large starts. The
    observer copies the plant, so A2 holds. The plant is quadratic, so A4 holds only on a bounded set of states.
    """
    return Task(
        dt=DT,
        step=lambda x, u: x + DT * dynamics(x, u),
        measure=lambda x: x[1:],
        observer=observer,
        base_law=lambda x_hat, y: y[0] - 1.5 * y[1],
        cost=lambda x, u: abs(u[0]) + excess_weight * np.maximum(abs(u[0]) - input_budget, 0.0),
        start=Uniform([-10.0] * 3, [10.0] * 3),
        process_noise=process_noise,
        measurement_noise=measurement_noise,
        episode_length=200,
        state_names=("x1", "x2", "x3"),
        measurement_names=("x2", "x3"),
        input_names=("u",),
    )


def dynamics(x: Array, u: Array) -> Array:
    return np.array([-x[0] + x[2], x[0] ** 2 - x[1] - 2 * x[0] * x[2] + x[2], -x[1] + u[0]])


def observer(x_hat: Array, u: Array, y: Array) -> Array:
    error = y - x_hat[1:]
    return x_hat + DT * (dynamics(x_hat, u) + np.array([0.0, 0.0, 1.0]) * (error[1] - error[0]))

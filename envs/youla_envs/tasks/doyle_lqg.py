"""Doyle's LQG example (IEEE TAC, 1978), as Barbara, Wang, Megretski and Manchester sample it in React to Surprises."""

import numpy as np

from youla_envs.modelling.distributions import Normal
from youla_envs.modelling.gains import lqr_gain
from youla_envs.modelling.observers import Kalman
from youla_envs.modelling.signals import Noise
from youla_envs.modelling.task import Task

DT = 0.01
A = np.eye(2) + DT * np.array([[1.0, 1.0], [0.0, 1.0]])
B = DT * np.array([[0.0], [1.0]])
G = DT * np.ones((2, 1))


def doyle_lqg(*, state_weight: float = 1000.0, disturbance_variance: float = 1000.0) -> Task:
    """Hold an unstable linear plant under an LQG controller that was designed for the wrong cost and noise.

        ẋ₁ = x₁ + x₂ + w,   ẋ₂ = x₂ + u + w,   y = x₁ + v        in Euler steps of 0.01 s

    | Signal      | Entries                                          |
    |-------------|--------------------------------------------------|
    | state       | x₁, x₂, without unit                             |
    | measurement | x₁, with noise v of variance 1                   |
    | input       | u, without limit                                 |
    | disturbance | white noise w of variance `disturbance_variance` |

    Reward: −state_weight·(x₁ + x₂)² − u².
    Start: normal, with standard deviation 0.5.
    End: truncation after 1,000 steps. The published costs are for 10,000.

    The base controller assumes the cost 1000·‖x‖² + u², and the variance 10 for w. The best Q is known: `lqg_q`.
    Doyle's point was that the optimal controller of this plant has almost no gain margin.
    """
    K = lqr_gain(A, B, Q=1000.0, R=1.0)
    return Task(
        dt=DT,
        step=lambda x, u, p, d: A @ x + B @ u + G @ d,
        disturbance=Noise(std=disturbance_variance**0.5),
        measure=lambda x: x[0],
        observer=Kalman(10.0 * G @ G.T, 1.0),
        base_law=lambda x_hat: -K @ x_hat,
        cost=lambda x, u: state_weight * (x[0] + x[1]) ** 2 + u[0] ** 2,
        start=Normal([0.0, 0.0], 0.5),
        measurement_noise=1.0,
        episode_length=1000,
        state_names=("x1", "x2"),
        measurement_names=("x1",),
        input_names=("u",),
    )

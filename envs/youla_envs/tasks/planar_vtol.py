"""A vectored-thrust aircraft (Åström and Murray, Feedback Systems, 2nd ed., example 3.12), under an LQR."""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.gains import linearize, lqr_gain
from youla_envs.modelling.laws import DynamicLaw
from youla_envs.modelling.systems import zero_order_hold
from youla_envs.modelling.task import Task

DT = 0.05
PERIOD = 10.0
AIRCRAFT = {"m": 4.0, "J": 0.0475, "arm": 0.25, "c": 0.05}
HOVER = np.array([0.0, 9.8 * AIRCRAFT["m"]])


def planar_vtol() -> Task:
    """Fly a figure of eight.

    | Signal      | Entries                                                                     |
    |-------------|-----------------------------------------------------------------------------|
    | state       | position x, y [m], roll θ [rad], and their rates                            |
    | measurement | x, y, θ                                                                     |
    | input       | side force F₁ within ±20 N, thrust F₂ in [0, 80] N                          |
    | setpoint    | (sin ωt, 0.5·sin 2ωt) m, with a period of 10 s and a random phase           |

    Reward: −100·|position − r|² − θ² − 0.1·|F − hover|².
    Start: within 0.1 of hovering at the origin, in every state.
    End: truncation after 10 s.

    m is the mass [kg], J the inertia [kg·m²], `arm` the thrusters' offset [m] and c the damping [N·s/m]. The LQR
    has Q = I and R = I, and acts on the estimate. The plant is the book's; the signals, noise and cost are ours.
    """
    A, B = linearize(partial(dynamics, p=SimpleNamespace(**AIRCRAFT)), np.zeros(6), HOVER)
    K = lqr_gain(*zero_order_hold(A, B, DT), Q=1.0, R=1.0)
    return Task(
        dt=DT,
        dynamics=dynamics,
        parameters={**AIRCRAFT, "phase": Uniform(0.0, 2 * np.pi)},
        measure=lambda x: x[:3],
        base_law=DynamicLaw(output=state_feedback, gains={"lateral": K[0, [0, 2, 3, 5]], "vertical": K[1, [1, 4]]}),
        n_inputs=2,
        input_limits=([-20.0, 0.0], [20.0, 80.0]),
        setpoint=figure_of_eight,
        cost=lambda x, F, r: 100 * np.sum((x[:2] - r) ** 2) + x[2] ** 2 + 0.1 * np.sum((F - HOVER) ** 2),
        start=Uniform(np.full(6, -0.1), 0.1),
        measurement_noise=0.01,
        episode_length=200,
        critical_deviation=1.0,
        state_names=["x [m]", "y [m]", "roll [rad]", "x rate [m/s]", "y rate [m/s]", "roll rate [rad/s]"],
        measurement_names=["x [m]", "y [m]", "roll [rad]"],
        input_names=["side force [N]", "thrust [N]"],
    )


def dynamics(x: Array, F: Array, p: SimpleNamespace) -> Any:
    sin = np.sin(x[2])
    cos = np.cos(x[2])
    across = F[0] * cos - F[1] * sin - p.c * x[3]
    up = F[0] * sin + F[1] * cos - p.c * x[4]
    return [*x[3:], across / p.m, up / p.m - 9.8, p.arm * F[0] / p.J]


def figure_of_eight(t: float, p: SimpleNamespace) -> Any:
    angle = 2 * np.pi * t / PERIOD + p.phase
    return [np.sin(angle), 0.5 * np.sin(2 * angle)]


def state_feedback(z: Array, x_hat: Array, y: Array, r: Array, g: SimpleNamespace) -> Any:
    error = x_hat - np.append(r, np.zeros(4))
    return HOVER - np.array([g.lateral @ error[[0, 2, 3, 5]], g.vertical @ error[[1, 4]]])

"""The Quanser Qube Servo 2 rotary pendulum, as in Barbara, Wang and Manchester (2023).

Details marked "as published" look odd, but changing them would make our costs incomparable.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array, as_positive
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.gains import linearize, lqr_gain
from youla_envs.modelling.integrators import rk4
from youla_envs.modelling.task import Task
from youla_envs.rendering import BLUE, GREY, INK, RED, Canvas
from youla_envs.tracing.tracer import clip, where

TURN = 2 * np.pi
CATCH_ANGLE = np.radians(30)


def rotary_pendulum(
    *,
    Rm: float = 8.4,
    km: float = 0.042,
    Mr: float = 0.095,
    Lr: float = 0.085,
    Dr: float = 0.0015,
    mp: float = 0.024,
    Lp: float = 0.129,
    Dp: float = 0.0005,
    g: float = 9.81,
    dt: float = 0.02,
    max_voltage: float = 20.0,
    arm_weight: float = 10.0,
    pendulum_weight: float = 20.0,
    voltage_weight: float = 0.01,
    process_noise: float = 0.01,
    measurement_noise: float = 0.01,
) -> Task:
    """Swing up and balance a pendulum on the end of a motor-driven arm.

    | Signal      | Entries                                                                        |
    |-------------|--------------------------------------------------------------------------------|
    | state       | arm θ, pendulum α [rad; 0 hanging, π upright, never wrapped], θ̇, α̇ [rad/s]    |
    | measurement | θ, α                                                                           |
    | input       | motor voltage in ±`max_voltage` V                                              |

    Reward: −arm_weight·(1 − cos θ) − pendulum_weight·(1 + cos α) − voltage_weight·u².
    Start: uniform within ±(π, π, 0.5, 0.5).
    End: truncation after 100 steps.

    Rm and km are the motor's resistance [Ω] and constant [V·s/rad]. Mr, Lr and Dr are the arm's mass
    [kg], length [m] and damping [N·m·s/rad]; mp, Lp and Dp are the pendulum's.
    """
    positive = {"Rm": Rm, "km": km, "Mr": Mr, "Lr": Lr, "mp": mp, "Lp": Lp, "g": g}
    for name, value in (positive | {"dt": dt}).items():
        as_positive(name, value)
    parameters = positive | {"Dr": Dr, "Dp": Dp}
    nominal = SimpleNamespace(**parameters)
    A, B = linearize(partial(dynamics, p=nominal), x=[0.0, np.pi, 0.0, 0.0], u=[0.0])
    K = lqr_gain(np.eye(4) + dt * A, dt * B, Q=[5, 10, 10, 10], R=0.01)[0]

    def cost(x: Array, u: Array) -> Any:
        return arm_weight * (1 - np.cos(x[0])) + pendulum_weight * (1 + np.cos(x[1])) + voltage_weight * u[0] ** 2

    return Task(
        dt=dt,
        dynamics=dynamics,
        parameters=parameters,
        measure=lambda x: x[:2],
        observer=partial(high_gain_observer, p=nominal, dt=dt, epsilon=2 * dt),
        base_law=partial(swing_up_and_balance, p=nominal, K=K),
        input_limits=(-max_voltage, max_voltage),
        cost=cost,
        start=Uniform([-np.pi, -np.pi, -0.5, -0.5], [np.pi, np.pi, 0.5, 0.5]),
        process_noise=process_noise,
        measurement_noise=measurement_noise,
        deviation=deviation,
        measured_deviation=deviation,
        critical_deviation=CATCH_ANGLE,
        innovation_size=0.125,
        measurement_size=1.0,
        action_size=15.0,
        state_names=("arm [rad]", "pendulum [rad]", "arm rate [rad/s]", "pendulum rate [rad/s]"),
        measurement_names=("arm [rad]", "pendulum [rad]"),
        input_names=("voltage [V]",),
        draw=draw,
    )


def dynamics(x: Array, u: Array, p: SimpleNamespace) -> Array:
    _, alpha, d_theta, d_alpha = clip(x, -1e5, 1e5)
    s = np.sin(alpha)
    c = np.cos(alpha)
    Jr = p.Mr * p.Lr**2 / 3
    Jp = p.mp * p.Lp**2 / 3
    h = p.mp * p.Lp * p.Lr / 2
    M11 = p.mp * p.Lr**2 + Jr + Jp * s**2
    M12 = h * c
    damping = p.Dr + p.km**2 / p.Rm
    arm = p.km / p.Rm * u[0] - 2 * Jp * (s * c) * d_theta * d_alpha + h * s * d_alpha**2 - damping * d_theta
    pendulum = Jp * (s * c) * d_theta**2 - p.mp * p.g * p.Lp / 2 * s - p.Dp * d_alpha
    inverse = 1 / (M11 * Jp - M12**2)
    return np.array([d_theta, d_alpha, (Jp * arm - M12 * pendulum) * inverse, (M11 * pendulum - M12 * arm) * inverse])


def high_gain_observer(x_hat: Array, u: Array, y: Array, *, p: SimpleNamespace, dt: float, epsilon: float) -> Array:
    def corrected(x: Array) -> Array:
        error = y - x[:2]
        return dynamics(x, u, p) + np.concatenate([error * (1 / epsilon), error * (1 / epsilon**2)])

    return rk4(corrected, x_hat, dt)


def swing_up_and_balance(x_hat: Array, *, p: SimpleNamespace, K: Array) -> Any:
    theta, alpha, d_theta, d_alpha = x_hat
    alpha = alpha % TURN
    theta = where(abs(theta) <= np.pi, theta, theta % TURN)  # as published: into [0, 2π), not (−π, π]
    balance = -K @ np.array([theta, alpha - np.pi, d_theta, d_alpha])
    rate = where((alpha == 0) & (d_alpha == 0), 1e-3, d_alpha)  # a push out of the hanging rest
    inertia = p.mp * p.Lp**2 / 12  # as published: about the centre, not the pivot
    energy = (inertia * rate**2 + p.mp * p.g * p.Lp * (1 - np.cos(alpha))) / 2
    pump = 600 * (p.Mr * p.Lr * p.Rm / p.km) * (energy - p.mp * p.g * p.Lp) * np.sign(rate * np.cos(alpha))
    return where(abs(alpha - np.pi) < CATCH_ANGLE, balance, pump)


def deviation(x: Array) -> Any:
    return abs(x[1] % TURN - np.pi)


def draw(canvas: Canvas, x: Array, u: Array) -> None:
    def project(point: Array) -> tuple[float, float]:
        return point[1], 0.94 * point[2] - 0.34 * point[0]  # seen from 20° above

    theta, alpha = x[:2]
    joint = 0.4 * np.array([np.cos(theta), np.sin(theta), 0.0])
    rod = np.array([-np.sin(theta) * np.sin(alpha), np.cos(theta) * np.sin(alpha), -np.cos(alpha)])
    canvas.line((0.0, -0.2), (0.0, -0.7), 0.4, GREY)
    canvas.line((0.0, 0.0), project(joint), 0.05, INK)
    canvas.line(project(joint), project(joint + 0.6 * rod), 0.06, RED)
    canvas.disc((0.0, 0.0), 0.05, BLUE)

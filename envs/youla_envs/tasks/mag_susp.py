"""Magnetic suspension (Khalil, Nonlinear Systems, 3rd ed.), as in Barbara, Wang and Manchester (2023).

Details marked "as published" look odd, but changing them would make our costs incomparable.
"""

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy

from youla_envs.checks import Array, as_positive
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.integrators import rk4
from youla_envs.modelling.task import Task
from youla_envs.rendering import BLUE, GREY, INK, RED, Canvas
from youla_envs.tracing.tracer import clip, where

GAP = 0.1  # m, from the magnet to the floor


def mag_susp(
    *,
    m: float = 0.1,
    k: float = 0.001,
    g: float = 9.81,
    a: float = 0.05,
    L0: float = 0.01,
    L1: float = 0.02,
    R: float = 1.0,
    dt: float = 0.005,
    target: float = 0.05,
    max_voltage: float = 15.0,
    position_weight: float = 1 / 0.025**2,
    voltage_weight: float = 1 / 50**2,
    process_noise: float = 5e-4,
    measurement_noise: float = 1e-3,
) -> Task:
    """Hold a steel ball `target` metres below an electromagnet.

    | Signal      | Entries                                                          |
    |-------------|------------------------------------------------------------------|
    | state       | position z [m, downward], velocity v [m/s], coil current i [A]   |
    | measurement | z, i                                                             |
    | input       | coil voltage in [0, `max_voltage`] V                             |

    Reward: −position_weight·(z − target)² − voltage_weight·(u − holding voltage)².
    Start: uniform within ±(0.045, 0.5, 0.5) of (target, 0, the current that holds the ball at z = 0).
    End: truncation after 100 steps.

    m is the mass [kg], k the viscous friction [N·s/m] and R the resistance [Ω]. The coil's inductance
    is L1 + L0·a/(a + z) [H].
    """
    for name, value in {"m": m, "g": g, "a": a, "L0": L0, "L1": L1, "R": R, "dt": dt}.items():
        as_positive(name, value)
    parameters = {"m": m, "k": k, "g": g, "a": a, "L0": L0, "L1": L1, "R": R}
    nominal = SimpleNamespace(**parameters)
    holding_voltage = R * holding_current(target, nominal)
    center = np.array([target, 0.0, holding_current(0.0, nominal)])  # as published: half the current needed
    spread = np.array([0.045, 0.5, 0.5])

    def cost(x: Array, u: Array) -> Any:
        return position_weight * (x[0] - target) ** 2 + voltage_weight * (u[0] - holding_voltage) ** 2

    def deviation(x: Array) -> Any:
        return abs(x[0] - target)

    return Task(
        dt=dt,
        dynamics=dynamics,
        integrator="midpoint",
        constraint=contact,
        parameters=parameters,
        measure=lambda x: [x[0], x[2]],
        observer=partial(high_gain_observer, p=nominal, dt=dt, epsilon=dt),
        innovation_observer=partial(high_gain_observer, p=nominal, dt=dt, epsilon=3 * dt),
        base_law=partial(backstepping, p=nominal, target=target),
        input_limits=(0.0, max_voltage),
        cost=cost,
        start=Uniform(center - spread, center + spread),
        process_noise=process_noise,
        measurement_noise=measurement_noise,
        deviation=deviation,
        measured_deviation=deviation,
        critical_deviation=0.01,
        innovation_size=(0.01, 1.0),
        measurement_size=(0.05, 5.0),
        action_size=5.0,
        state_names=("position [m]", "velocity [m/s]", "current [A]"),
        measurement_names=("position [m]", "current [A]"),
        input_names=("voltage [V]",),
        draw=partial(draw, target=target, max_voltage=max_voltage),
    )


def holding_current(z: float, p: SimpleNamespace) -> float:
    return (p.a + z) * np.sqrt(2 * p.m * p.g / (p.L0 * p.a))


def coil(z: Any, v: Any, i: Any, p: SimpleNamespace) -> tuple[Any, Any, Any]:
    """Return the inductance L, the derivative of the force by the current, and L·di/dt at zero voltage."""
    closeness = 1 / (p.a + z)
    F_i = -p.L0 * p.a * i * closeness**2
    return p.L1 + p.L0 * p.a * closeness, F_i, -p.R * i - F_i * v


def dynamics(x: Array, u: Array, p: SimpleNamespace) -> Array:
    z, v, i = clip(x, -1e6, 1e6)
    L, F_i, voltage = coil(z, v, i, p)
    return np.array([v, p.g - p.k / p.m * v + 0.5 / p.m * F_i * i, (u[0] + voltage) / L])


def contact(x: Array) -> list[Any]:
    z, v, i = x
    return [clip(z, 0.0, GAP), where((z < 0) | (z > GAP), -v, v), i]


def high_gain_observer(x_hat: Array, u: Array, y: Array, *, p: SimpleNamespace, dt: float, epsilon: float) -> Array:
    gain = np.array([1 / epsilon, 1 / epsilon**2, 0.0])
    with_measured_current = np.array([x_hat[0], x_hat[1], y[1]])
    return rk4(lambda x: dynamics(x, u, p) + gain * (y[0] - x[0]), with_measured_current, dt)


def backstepping(x_hat: Array, y: Array, *, p: SimpleNamespace, target: float) -> Any:
    k1 = 100.0
    k2 = 1.0
    gamma0 = 100.0
    gamma1 = 5.0
    A = np.array([[0.0, 1.0], [-k1 / p.m, -(p.k + k1) / p.m]])  # as published: k1 in the damping
    P = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(2))
    z = x_hat[0]
    v = x_hat[1]
    i = y[1]
    e = z - target
    L, F_i, voltage = coil(z, v, i, p)
    F = F_i * i / 2
    F_z = -2 * F / (p.a + z)
    w = 2 * (P[0, 1] * e + P[1, 1] * v) / p.m
    phi = -k1 * e + k2 * v + gamma0 * w - p.m * p.g  # signs as published
    alpha = (
        (F_z + k1 + 2 * gamma0 * P[0, 1] / p.m) * v
        + F_i * voltage / L
        + (k2 + 2 * gamma0 * P[1, 1] / p.m) * (p.g + (F - p.k * v) / p.m)
    )
    authority = where(abs(F_i) < 1e-9, -1e-9, F_i)  # F_i vanishes with the current
    return -(alpha + w + gamma1 * (F - phi)) * L / authority


def draw(canvas: Canvas, x: Array, u: Array, *, target: float, max_voltage: float) -> None:
    def height(z: float) -> float:
        return 0.55 - 1.3 * z / GAP

    canvas.line((-0.25, 0.8), (0.25, 0.8), 0.3, INK)
    canvas.line((-0.25, 0.8), (-0.25 + 0.5 * u[0] / max_voltage, 0.8), 0.08, RED)
    canvas.line((-0.6, height(GAP) - 0.12), (0.6, height(GAP) - 0.12), 0.04, INK)
    canvas.line((-0.4, height(target)), (0.4, height(target)), 0.015, GREY)
    canvas.disc((0.0, height(x[0])), 0.1, BLUE)

"""A DC motor (the default permanently excited machine of gym-electric-motor), under a cascade of two PIs."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.laws import DynamicLaw
from youla_envs.modelling.signals import Steps
from youla_envs.modelling.task import Task
from youla_envs.tracing.tracer import clip

DT = 1e-4
DELAY = 2
MAX_CURRENT = 200.0
R = 0.016
L = 19e-6
J = 0.025
PSI = 0.165


def dc_motor() -> Task:
    """Hold a speed against a changing load, with a limited current.

    | Signal             | Entries                                                                 |
    |--------------------|-------------------------------------------------------------------------|
    | state, measurement | speed ω [rad/s], current i [A]; i within ±200 A                         |
    | input              | voltage within ±60 V; it changes by at most 1 V a step, and acts two steps late |
    | setpoint           | steps within 200 ± 2 rad/s                                              |
    | disturbance        | the load, in steps within ±10 N·m                                       |

    Reward: −(ω − r)² − 10⁻⁵·i², less a penalty for passing 200 A.
    Start: within (2, 10) of (200, 0).
    End: truncation after 20 ms.

    R [Ω] and L [H] are the armature's, J [kg·m²] is the inertia and ψ [Wb] the flux, which weakens at high
    currents. The current PI follows the magnitude optimum and the speed PI the symmetric optimum, with a = 4.
    The machine's R, L, J and ψ are gym-electric-motor's; the rest is ours.
    """
    lag = (DELAY + 0.5) * DT
    speed_kp = J / (4 * 2 * lag * PSI)
    speed_ti = 4**2 * 2 * lag
    gains = {
        "speed_kp": speed_kp,
        "speed_ki": speed_kp / speed_ti,
        "current_kp": L / (2 * lag),
        "current_ki": R / (2 * lag),
    }
    return Task(
        dt=DT,
        dynamics=dynamics,
        parameters={"R": R, "L": L, "J": J, "psi": PSI},
        base_law=DynamicLaw(
            initial=lambda y: [0.0, PSI * y[0]],  # the back-EMF, so that no current flows at the start
            output=voltage,
            update=integrate,
            gains=gains,
            state_names=["speed integral [A]", "current integral [V]"],
        ),
        input_limits=(-60.0, 60.0),
        input_rate=1.0 / DT,
        delay=DELAY,
        state_limits=([-np.inf, -MAX_CURRENT], [np.inf, MAX_CURRENT]),
        setpoint=Steps(198.0, 202.0, hold=(0.005, 0.015)),
        disturbance=Steps(-10.0, 10.0, hold=(0.005, 0.015)),
        cost=lambda x, u, r: (x[0] - r) ** 2 + 1e-5 * x[1] ** 2,
        start=Uniform([198.0, -10.0], [202.0, 10.0]),
        measurement_noise=[0.01, 0.5],
        episode_length=200,
        critical_deviation=1.0,
        state_names=["speed [rad/s]", "current [A]"],
        input_names=["voltage [V]"],
    )


def dynamics(x: Array, u: Array, p: SimpleNamespace, load: Array) -> Any:
    omega, i = x
    psi = p.psi * np.interp(abs(i), [0, 100, 150, 250], [1, 1, 0.97, 0.88])
    return [(psi * i - 0.5 * np.sign(omega) - load[0]) / p.J, (u[0] - p.R * i - psi * omega) / p.L]


def wanted_current(z: Array, y: Array, r: Array, g: SimpleNamespace) -> Any:
    return g.speed_kp * (r[0] - y[0]) + z[0]


def current_error(z: Array, y: Array, r: Array, g: SimpleNamespace) -> Any:
    return clip(wanted_current(z, y, r, g), -MAX_CURRENT, MAX_CURRENT) - y[1]


def voltage(z: Array, x_hat: Array, y: Array, r: Array, g: SimpleNamespace) -> Any:
    return g.current_kp * current_error(z, y, r, g) + z[1]


def integrate(z: Array, x_hat: Array, y: Array, r: Array, u: Array, g: SimpleNamespace) -> Any:
    """Advance both integrals. Each integral tracks what its own limit cut off, with its own integral time."""
    error = current_error(z, y, r, g)
    cut_current = error + y[1] - wanted_current(z, y, r, g)
    cut_voltage = u[0] - voltage(z, x_hat, y, r, g)
    speed = g.speed_ki * (r[0] - y[0] + cut_current / g.speed_kp)
    return z + DT * np.array([speed, g.current_ki * (error + cut_voltage / g.current_kp)])

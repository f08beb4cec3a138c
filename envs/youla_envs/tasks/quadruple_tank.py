"""The quadruple tank (Johansson, IEEE TCST 8(3), 2000), in its minimum-phase setting, under the paper's two PIs."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.pid import PID
from youla_envs.modelling.signals import Steps
from youla_envs.modelling.task import Task

REST = np.array([12.4, 12.7, 1.8, 1.4])  # cm, at 3 V
SENSOR = 0.5  # V/cm


def quadruple_tank() -> Task:
    """Hold the levels of two lower tanks. Each pump feeds one of them, and the tank above the other.

    | Signal      | Entries                                              |
    |-------------|------------------------------------------------------|
    | state       | levels h₁, h₂ (lower) and h₃, h₄ (upper) [cm]        |
    | measurement | 0.5·h₁, 0.5·h₂ [V]                                   |
    | input       | two pump voltages v in [0, 10] V                     |
    | setpoint    | for each measurement [V], in steps within 1 cm of rest |

    Reward: −Σ(h − r/0.5)² − 0.01·Σ(v − 3)².
    Start: within 1 cm (lower tanks) and 0.3 cm (upper tanks) of rest.
    End: truncation after 300 s.

    `area` and `outlet` are cross-sections [cm²], `pump` the pumps' gains [cm³/(V·s)] and `valve` the share of each
    that goes to its lower tank. The plant and the controller are the paper's; the signals, noise and cost are ours.
    """
    spread = np.array([1.0, 1.0, 0.3, 0.3])
    return Task(
        dt=2.0,
        dynamics=dynamics,
        parameters={
            "area": [28.0, 32.0, 28.0, 32.0],
            "outlet": [0.071, 0.057, 0.071, 0.057],
            "pump": [3.33, 3.35],
            "valve": [0.7, 0.6],
        },
        constraint=lambda h: np.maximum(h, 0),
        measure=lambda h: SENSOR * h[:2],
        base_law=PID(kp=[3.0, 2.7], ki=[3.0 / 30, 2.7 / 40], bias=3.0),
        n_inputs=2,
        input_limits=(0.0, 10.0),
        setpoint=Steps(SENSOR * (REST[:2] - 1), SENSOR * (REST[:2] + 1), hold=(60.0, 200.0)),
        cost=lambda h, v, r: np.sum((h[:2] - r / SENSOR) ** 2) + 0.01 * np.sum((v - 3) ** 2),
        start=Uniform(REST - spread, REST + spread),
        measurement_noise=0.01,
        episode_length=150,
        critical_deviation=0.25,
        state_names=[f"level {i} [cm]" for i in (1, 2, 3, 4)],
        measurement_names=["level 1 [V]", "level 2 [V]"],
        input_names=["pump 1 [V]", "pump 2 [V]"],
    )


def dynamics(h: Array, v: Array, p: SimpleNamespace) -> Any:
    q = p.outlet * np.sqrt(2 * 981 * np.maximum(h, 1e-3))
    flow = p.pump * v
    lower = p.valve * flow
    upper = (1 - p.valve) * flow
    return (np.array([q[2] + lower[0], q[3] + lower[1], upper[1], upper[0]]) - q) / p.area

"""An exothermic stirred-tank reactor (Henson and Seborg, Nonlinear Process Control, 1997), under a PI."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.pid import PID
from youla_envs.modelling.signals import Steps
from youla_envs.modelling.task import Task
from youla_envs.tracing.tracer import clip

MINUTE = 60.0


def cstr() -> Task:
    """Hold the temperature of a reactor, about a point that is unstable without control.

    | Signal      | Entries                                               |
    |-------------|-------------------------------------------------------|
    | state       | concentration C [mol/l], temperature T [K]; T ≤ 360 K |
    | measurement | T                                                     |
    | input       | the jacket's temperature in [250, 350] K              |
    | setpoint    | steps between 340 and 355 K                           |
    | disturbance | the feed's temperature, in steps within 350 ± 3 K     |

    Reward: −(T − r)² − 0.001·(u − 300)², less a penalty for passing 360 K.
    Start: within (0.02, 1) of (0.5, 350).
    End: truncation after 5 minutes.

    Per minute, `flow` is the share of the volume that is replaced, `k0` the reaction's factor and `cooling` the
    exchange with the jacket. `heat` [K·l/mol] is the heat of reaction. The plant is the book's; the signals,
    noise and cost are ours.
    """
    return Task(
        dt=MINUTE / 30,
        dynamics=dynamics,
        substeps=2,
        parameters={"flow": 1.0, "k0": 7.2e10, "heat": 5e4 / 239, "cooling": 5e4 / 23900},
        constraint=lambda x: clip(x, [0.0, 200.0], [1.0, 600.0]),
        measure=lambda x: x[1],
        base_law=PID(kp=9.23, ki=9.23 / (0.228 * MINUTE), bias=300.0),
        input_limits=(250.0, 350.0),
        state_limits=(-np.inf, [np.inf, 360.0]),
        setpoint=Steps(340.0, 355.0, hold=(60.0, 150.0)),
        disturbance=Steps(347.0, 353.0, hold=(60.0, 150.0)),
        cost=lambda x, u, r: (x[1] - r) ** 2 + 0.001 * (u - 300) ** 2,
        start=Uniform([0.48, 349.0], [0.52, 351.0]),
        measurement_noise=0.1,
        episode_length=150,
        critical_deviation=3.0,
        state_names=["concentration [mol/l]", "temperature [K]"],
        measurement_names=["temperature [K]"],
        input_names=["jacket [K]"],
    )


def dynamics(x: Array, jacket: Array, p: SimpleNamespace, feed: Array) -> Any:
    C, T = x
    # Above 425 K the reaction outruns the integrator. It is capped there: the batch has run away already.
    rate = p.k0 * np.exp(-8750 / clip(T, 200, 425)) * C
    warming = p.flow * (feed[0] - T) + p.heat * rate + p.cooling * (jacket[0] - T)
    return np.array([p.flow * (1 - C) - rate, warming]) / MINUTE

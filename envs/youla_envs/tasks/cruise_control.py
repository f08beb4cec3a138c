"""Cruise control (Åström and Murray, Feedback Systems, 2nd ed., section 4.1), under the book's PI controller.

| Signal             | Entries                                       |
|--------------------|-----------------------------------------------|
| state, measurement | speed v [m/s]                                 |
| input              | throttle in [0, 1]                            |
| setpoint           | steps between 15 and 25 m/s                   |
| disturbance        | the road's slope θ, in steps from −0.5° to 4° |

Reward: −(v − r)² − 0.1·u².
Start: 15 to 25 m/s, in fourth gear, with a mass of 1,200 to 2,000 kg.
End: truncation after 60 s.

The plant and the controller are the book's. The signals, the noise and the cost are ours.
"""

from types import SimpleNamespace

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.pid import PID
from youla_envs.modelling.signals import Steps
from youla_envs.modelling.task import Task


def cruise_control() -> Task:
    def dynamics(v: Array, u: Array, p: SimpleNamespace, slope: Array) -> Array:
        torque = np.maximum(0, p.torque * (1 - 0.4 * (12 * v / 420 - 1) ** 2))
        return (12 * torque * u - p.drag * abs(v) * v) / p.m - 9.8 * (np.sin(slope) + p.rolling * np.sign(v))

    return Task(
        dt=0.25,
        dynamics=dynamics,
        parameters={"m": Uniform(1200, 2000), "torque": 190.0, "drag": 0.4992, "rolling": 0.01},
        base_law=PID(kp=0.5, ki=0.1, anti_windup=2.0),
        input_limits=(0.0, 1.0),
        setpoint=Steps(15.0, 25.0, hold=(15.0, 40.0)),
        disturbance=Steps(np.deg2rad(-0.5), np.deg2rad(4.0), hold=(10.0, 30.0)),
        cost=lambda v, u, r: (v - r) ** 2 + 0.1 * u**2,
        start=Uniform(15.0, 25.0),
        measurement_noise=0.02,
        episode_length=240,
        critical_deviation=3.0,
        state_names=["speed [m/s]"],
        input_names=["throttle"],
    )

"""Example 1 of Barbara, Wang and Manchester (2023): a plant on which the theorem holds exactly."""

import numpy as np

from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.observers import Luenberger
from youla_envs.modelling.task import Task


def scalar_sine(
    *,
    d: float = 0.0,
    reference_amplitude: float = 1.0,
    input_weight: float = 0.01,
    max_input: float = 1e6,
    process_noise: float = 0.0,
    measurement_noise: float = 0.0,
) -> Task:
    """Make x follow a reference r, where x⁺ = sin(x)/2 + u + r + d.

    | Signal      | Entries                                                               |
    |-------------|-----------------------------------------------------------------------|
    | state       | x, without unit                                                       |
    | measurement | x                                                                     |
    | input       | u in ±`max_input`; the base law is u = 0                              |
    | reference   | a sine of random amplitude up to `reference_amplitude`, and 0.05 to 0.3 rad a step |

    Reward: −(x − r)² − input_weight·u².
    Start: uniform within ±6.
    End: truncation after 100 steps.

    The observer is a copy of the plant that does not know the constant disturbance `d`.
    """
    return Task(
        dt=1.0,
        step=lambda x, u, p: np.sin(x) / 2 + u + p.d,
        parameters={
            "d": Uniform(d, d, nominal=0.0),
            "amplitude": Uniform(0.0, reference_amplitude),
            "frequency": Uniform(0.05, 0.3),
            "phase": Uniform(-np.pi, np.pi),
        },
        reference=lambda t, p: p.amplitude * np.sin(p.frequency * t + p.phase),
        measure=lambda x: x,
        observer=Luenberger([[0.0]]),
        base_law=lambda: 0.0,
        input_limits=(-max_input, max_input),
        cost=lambda x, u, r: (x - r) ** 2 + input_weight * u**2,
        start=Uniform([-6.0], [6.0]),
        process_noise=process_noise,
        measurement_noise=measurement_noise,
        deviation=abs,
        measured_deviation=abs,
        critical_deviation=2.0,
        innovation_size=1.0,
        action_size=0.5,
        state_names=("x",),
        measurement_names=("x",),
        input_names=("u",),
    )

"""What a user writes down: a plant, its base controller and a cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.laws import DynamicLaw
from youla_envs.modelling.observers import Kalman, Luenberger
from youla_envs.modelling.pid import PID
from youla_envs.modelling.signals import SignalLike

Function = Callable[..., Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class Statement:
    """The arguments of `Task`, which says what each means."""

    dt: float
    dynamics: Function | None = None
    step: Function | None = None
    integrator: str = "rk4"
    substeps: int = 1
    constraint: Function | None = None
    measure: Function | None = None
    base_law: Function | PID | DynamicLaw
    retuned: Mapping[str, ArrayLike] = field(default_factory=dict)
    observer: Function | Kalman | Luenberger | None = None
    innovation_observer: Function | Kalman | Luenberger | None = None
    initial_estimate: ArrayLike | None = None
    cost: Function
    setpoint: SignalLike | None = None
    disturbance: SignalLike | None = None
    start: Distribution
    n_inputs: int = 1
    input_limits: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf)
    input_rate: ArrayLike = np.inf
    delay: int = 0
    initial_input: ArrayLike | None = None
    state_limits: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf)
    limit_penalty: float = 20.0
    process_noise: ArrayLike = 0.0
    measurement_noise: ArrayLike = 0.0
    episode_length: int = 100
    parameters: Mapping[str, ArrayLike | Distribution] = field(default_factory=dict)
    exact_parameters: Sequence[str] = ()
    reference: Function | None = None
    deviation: Function | None = None
    measured_deviation: Function | None = None
    critical_deviation: float | None = None
    innovation_size: ArrayLike | None = None
    measurement_size: ArrayLike | None = None
    action_size: ArrayLike | None = None
    state_names: Sequence[str] | None = None
    measurement_names: Sequence[str] | None = None
    input_names: Sequence[str] | None = None
    draw: Function | None = None

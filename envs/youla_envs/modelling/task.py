"""What a user writes down: a plant, its base controller and a cost."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.model import Model, build_model
from youla_envs.modelling.observers import Kalman, Luenberger

Function = Callable[..., Any]


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A plant under a base controller. One step is

        y = measure(x) + noise
        u = sat(sat(base_law(x̂, y)) + ũ)
        cost(x, u)
        x̂⁺ = observer(x̂, u + r, y)
        x⁺ = constraint(step(x, u + r) + noise)

    The functions take and return vectors, and may leave out trailing arguments. Each is traced once,
    here: use arithmetic, numpy's elementwise functions and `youla_envs.where`.

    :param dt: Sample time in seconds.
    :param dynamics: `(x, u, p) -> ẋ`, integrated by `integrator` ("rk4", "midpoint" or "euler") in
        `substeps` steps. Give this or `step`.
    :param step: `(x, u, p) -> x⁺`, for a discrete-time plant.
    :param constraint: `(x, p) -> x`, applied after the process noise, for contacts and stops.
    :param measure: `(x, p) -> y`.
    :param base_law: `(x̂, y, r) -> u`.
    :param observer: `Kalman(...)`, `Luenberger(L)` or `(x̂, u, y) -> x̂⁺`.
    :param innovation_observer: A second observer, used for the innovation alone.
    :param initial_estimate: Where the observers start.
    :param cost: `(x, u, r) -> ` the stage cost.
    :param start: Distribution of the first state. It fixes the number of states.
    :param input_limits: (low, high), each one number or one for each of the `n_inputs` inputs.
    :param process_noise: Standard deviation per step, one number or one for each state.
    :param measurement_noise: Likewise, for each measurement.
    :param parameters: The attributes of `p`: numbers, or distributions drawn from in each episode.
        Ready-made observers and the predicted measurement use the nominal values.
    :param exact_parameters: Names of parameters that are known exactly. Margins and training vary the others.
    :param reference: `(t, p) -> r`, one entry for each input, with t in seconds.
    :param deviation: `(x) -> ` distance from the goal. An attack is critical when its mean passes
        `critical_deviation`. `measured_deviation` is the same as a function of y.
    :param innovation_size: Typical size of each innovation, by which policies scale their weights;
        likewise `measurement_size` and `action_size`. By default, measured under the base controller.
    :param state_names: Labels with units, such as "position [m]", for figures and exported code;
        likewise `measurement_names` and `input_names`.
    :param draw: `(canvas, x, u)` paints one frame; see `youla_envs.rendering.Canvas`.
    """

    dt: float
    dynamics: Function | None = None
    step: Function | None = None
    integrator: str = "rk4"
    substeps: int = 1
    constraint: Function | None = None
    measure: Function
    base_law: Function
    observer: Function | Kalman | Luenberger
    innovation_observer: Function | Kalman | Luenberger | None = None
    initial_estimate: ArrayLike = 0.0
    cost: Function
    start: Distribution
    n_inputs: int = 1
    input_limits: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf)
    process_noise: ArrayLike = 0.0
    measurement_noise: ArrayLike = 0.0
    episode_length: int = 100
    parameters: Mapping[str, float | Distribution] = field(default_factory=dict)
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
    model: Model = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", build_model(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Tasks hold closures, which the pipes of SubprocVecEnv cannot pickle by themselves.
        arguments = {f.name: getattr(self, f.name) for f in fields(self) if f.init}
        return _restore, (cloudpickle.dumps(partial(Task, **arguments)),)


def _restore(pickled: bytes) -> Task:
    return cloudpickle.loads(pickled)()

"""A task: what a user has stated, and the model that is traced from it."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cloudpickle

from youla_envs.modelling.building import build_model, trace_functions
from youla_envs.modelling.model import Model
from youla_envs.modelling.statement import Function, Statement

__all__ = ["Function", "Task", "plant_at", "with_retuned"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Task(Statement):
    """A plant under a base controller. One step is

        y = measure(x) + noise        r = setpoint(t)        d = disturbance(t)
        u = sat(base_law + ũ)
        cost(x, u, r, du)
        x̂⁺ = observer(x̂, u, y)
        x⁺ = constraint(step(x, u, p, d) + noise)

    The functions take and return vectors, and may leave out trailing arguments. Each is traced here,
    and tried on a few numbers: use arithmetic, numpy's elementwise functions and `youla_envs.where`.

    :param dt: Sample time in seconds.
    :param dynamics: `(x, u, p, d) -> ẋ`, integrated by `integrator` ("rk4", "midpoint" or "euler") in
        `substeps` steps; or a continuous python-control system with the inputs (u, d). Give this or `step`.
    :param step: `(x, u, p, d) -> x⁺`, or a python-control system, for a discrete-time plant.
    :param constraint: `(x, p) -> x`, applied after the process noise, for contacts and stops.
    :param measure: `(x, p) -> y`. By default the whole state, or the python-control system's output.
    :param base_law: A `PID`, a python-control system from r − y to u, a `DynamicLaw`, or a plain function
        `(x̂, y, r) -> u`. A plain function is saturated once by itself, before ũ is added.
    :param retuned: Gains in place of the law's own, as `sb3_youla.tune` finds them.
    :param observer: `Kalman(...)`, `Luenberger(L)` or `(x̂, u, y) -> x̂⁺`. By default a Kalman gain is
        designed at the point where the base loop settles.
    :param innovation_observer: A second observer, used for the innovation alone.
    :param initial_estimate: Where the observers start: by default at 0, or a designed one at that point.
    :param cost: `(x, u, r, du) -> ` the stage cost, where du is the change of u since the last step.
    :param setpoint: `Steps`, `Noise`, a constant, `(t, p) -> r` with t in seconds, or a list of these side by
        side. The base law, the cost and Q see it.
    :param disturbance: Likewise. Only the plant gets it; the observer assumes its centre.
    :param start: Distribution of the first state. It fixes the number of states.
    :param input_limits: (low, high), each one number or one for each of the `n_inputs` inputs.
    :param input_rate: The largest change of each input, per second. It is enforced, like `input_limits`.
    :param delay: Whole samples from the controller to the plant, which the observer knows of.
    :param initial_input: The input before the first step, for `input_rate`, `delay` and du. By default the
        one at which the base loop settles.
    :param state_limits: (low, high). They are penalised and reported, but **not guaranteed**.
    :param limit_penalty: Passing a state limit by a tenth of its distance from the operating point adds this
        many times the base's mean stage cost.
    :param process_noise: Standard deviation per step, one number or one for each state.
    :param measurement_noise: Likewise, for each measurement.
    :param parameters: The attributes of `p`: numbers, arrays, or distributions drawn from in each episode.
        Ready-made observers and the predicted measurement use the nominal values.
    :param exact_parameters: Names of parameters that are known exactly. Margins and training vary the others.
    :param reference: In place of a setpoint, the paper's `(t, p) -> r`, which is added to the input.
    :param deviation: `(x, r) -> ` distance from the goal; by default that of the measurement from its setpoint.
        An attack is critical when its mean passes `critical_deviation`.
        `measured_deviation` is the same as a function of y.
    :param innovation_size: Typical size of each innovation, by which policies scale their weights;
        likewise `measurement_size` and `action_size`. By default, measured under the base controller.
    :param state_names: Labels with units, such as "position [m]", for figures and exported code;
        likewise `measurement_names` and `input_names`.
    :param draw: `(canvas, x, u)` paints one frame; see `youla_envs.rendering.Canvas`.
    """

    model: Model = field(init=False, repr=False)
    #: Of a fitted task: the task as it was written, and the record of the fit.
    _fitted_from: "tuple[Task, Mapping[str, Any]] | None" = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("parameters", "exact_parameters", "retuned"):
            vars(self)[name] = copy.deepcopy(getattr(self, name))  # so that later edits of yours do not reach it
        vars(self)["model"] = build_model(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Tasks hold closures, which the pipes of SubprocVecEnv cannot pickle by themselves. The graphs go along,
        # since tracing again would read the globals of another time or process.
        return _restore, (cloudpickle.dumps(partial(_assemble, vars(self))),)


def with_retuned(task: Task, gains: Mapping[str, float]) -> Task:
    """Unlike `dataclasses.replace`, it traces nothing again."""
    return _assemble(vars(task) | {"retuned": dict(gains)})


def plant_at(task: Task, dt: float) -> Model:
    """A continuous-time plant at another sample time, with its delay rounded. Use none of its controller."""
    ratio = dt / task.dt
    changes = {"dt": dt, "substeps": math.ceil(task.substeps * ratio), "delay": round(task.delay / ratio)}
    return trace_functions(_assemble(vars(task) | changes))


def _assemble(attributes: Mapping[str, Any]) -> Task:
    task = object.__new__(Task)
    vars(task).update(attributes)
    return task


def _restore(pickled: bytes) -> Task:
    return cloudpickle.loads(pickled)()

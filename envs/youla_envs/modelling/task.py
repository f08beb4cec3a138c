"""A task: what a user states, and how that is checked and traced into a `Model`."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import InitVar, dataclass, field, fields, replace
from functools import cache, lru_cache, partial
from typing import Any

import casadi as ca
import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_count, as_labels, as_positive, as_subset, as_vector, check_choice, set_fields
from youla_envs.modelling.angles import can_wrap, read_angles, shortest, warn_of_wrapping
from youla_envs.modelling.control_systems import parameters_of, system_law
from youla_envs.modelling.dead_times import NAME, is_matrix, read_delays
from youla_envs.modelling.distributions import Distribution, Uniform
from youla_envs.modelling.integration import Integration
from youla_envs.modelling.laws import DynamicLaw, Law, Sizes, trace_dynamic_law, trace_plain_law
from youla_envs.modelling.model import UNLIMITED, Model, saturate
from youla_envs.modelling.observer_design import design_observer
from youla_envs.modelling.observers import Kalman, Luenberger, trace_observer
from youla_envs.modelling.operating import (
    LONGEST_RUN,
    NotHeld,
    OperatingPoint,
    draw_parameters,
    ideal_episodes,
    operating_point,
)
from youla_envs.modelling.parameters import nominal_value, shapes_of, split
from youla_envs.modelling.pid import PID, WEIGHT
from youla_envs.modelling.plants import GivenPlant
from youla_envs.modelling.rounding import find_rounding
from youla_envs.modelling.signals import Signal, SignalLike
from youla_envs.modelling.systems import is_system
from youla_envs.progress import waiting
from youla_envs.tracing.arguments import count_required
from youla_envs.tracing.graph import function, reads
from youla_envs.tracing.tracer import describe, trace

__all__ = [
    "Function",
    "Model",
    "Task",
    "build_model",
    "input_limits",
    "nominal_value",
    "plant_at",
    "saturate",
    "trace_law",
    "with_retuned",
]
Function = Callable[..., Any]
LONGEST_EPISODE = 10**7
_NOT_GIVEN = Uniform((), ())


@dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A plant under a base controller. One step is

        y = measure(x) + noise        r = setpoint(t)        d = disturbance(t)
        u = sat(base_law + ũ)
        cost(x, u, r, du)
        x̂⁺ = observer(x̂, u, y)
        x⁺ = constraint(step(x, u, p, d) + noise)

    The functions take and return vectors, and may leave out trailing arguments. Each is traced here,
    and tried on a few numbers: use arithmetic, numpy's elementwise functions and `youla_envs.where`.

    ```python
    task = ye.Task(
        dt=0.1,
        dynamics=lambda x, u: 1.5 * u - 0.4 * x,
        base_law=ye.PID(kp=1.0, ki=0.5),
        setpoint=ye.Steps(-1.0, 1.0, hold=(2.0, 5.0)),
        cost=lambda x, u, r: (x - r) ** 2 + 0.01 * u**2,
        start=ye.Uniform(-1.0, 1.0),
    )
    ```

    :param dt: Sample time in seconds.
    :param dynamics: `(x, u, p, d) -> ẋ`, or a continuous python-control system with the inputs (u, d). Give this or
        `step`.
    :param integrator: "rk4", "midpoint" or "euler", in `substeps` steps. For a stiff plant "implicit", in at least 6.
    :param step: `(x, u, p, d) -> x⁺`, or a python-control system, for a discrete-time plant.
    :param constraint: `(x, p) -> x`, applied after the process noise, for contacts and stops.
    :param measure: `(x, p) -> y`. By default the whole state, or the python-control system's output. It may round.
    :param angles: The indices of the measurements that wrap at a whole turn, or {index: period}.
    :param base_law: A `PID`, a python-control system from r − y to u, a `DynamicLaw`, or a plain function
        `(x̂, y, r) -> u`. A plain function is saturated once by itself, before ũ is added. It may also take `d` and
        `ahead`, as a `DynamicLaw` may.
    :param retuned: Gains in place of the law's own, as `sb3_youla.tune` finds them. A PID's may include its
        "setpoint_weight".
    :param observer: `Kalman(...)`, `Luenberger(L)` or `(x̂, u, y, d) -> x̂⁺`. By default a Kalman gain is
        designed where the base loop is after four episodes; or, if that one diverges, at a point of its motion.
    :param innovation_observer: A second observer, used for the innovation alone.
    :param initial_estimate: Where the observers start: by default at 0, or a designed one at that point.
    :param cost: `(x, u, r, du) -> ` the stage cost, where du is the change of u since the last step. A fifth
        argument gets the measurement y, without noise.
    :param setpoint: `Steps`, `Noise`, a constant, `(t, p) -> r` with t in seconds, or a list of these side by
        side. The base law, the cost and Q see it.
    :param preview: For how many samples the setpoint is known ahead. The controller is given the one that will hold
        then, and delays it for the base law. Until then, the first one holds.
    :param disturbance: Like `setpoint`, for the plant. The observer assumes its centre, unless it is measured.
    :param measured_disturbances: The indices of those entries of `disturbance` that the controller gets, as d; or
        {index: the standard deviation of its sensor's noise}. Q and the observer see them, and the base law may.
    :param start: Distribution of the first state. It fixes the number of states. A python-control system starts at
        0 by default.
    :param batch: An episode is the whole process. No point of rest is assumed, and nothing runs past its end.
    :param input_limits: (low, high), each one number or one for each of the `n_inputs` inputs.
    :param input_rate: The largest change of each input, per second. It is enforced, like `input_limits`.
    :param delay: Whole samples from the controller to the plant, which the observer knows of: one number, or one for
        each input. For a linear python-control system, also a matrix of any numbers of samples, with a row for each
        output and a column for each input and disturbance. That becomes the parameter "delay".
    :param initial_input: The input before the first step, for `input_rate`, `delay` and du. By default the
        base loop's after four episodes. If you state one, a deployed controller starts from it without a bump.
    :param state_limits: (low, high). They are penalised and reported, but **not guaranteed**.
    :param limit_penalty: Passing a state limit by a tenth of its distance from the operating point adds this
        many times the base's mean stage cost.
    :param process_noise: Standard deviation per step, one number or one for each state.
    :param measurement_noise: Likewise, for each measurement.
    :param episode_length: In steps.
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
        likewise `measurement_names`, `input_names` and `disturbance_names`.
    :param draw: `(canvas, x, u)` paints one frame; see `youla_envs.rendering.Canvas`.
    """

    dt: float
    dynamics: Function | None = None
    step: Function | None = None
    integrator: str = "rk4"
    substeps: int = 1
    constraint: Function | None = None
    measure: Function | None = None
    angles: Sequence[int] | Mapping[int, float] = ()
    base_law: Function | PID | DynamicLaw
    retuned: Mapping[str, ArrayLike] = field(default_factory=dict)
    observer: Function | Kalman | Luenberger | None = None
    innovation_observer: Function | Kalman | Luenberger | None = None
    initial_estimate: ArrayLike | None = None
    cost: Function
    setpoint: SignalLike | None = None
    preview: int = 0
    disturbance: SignalLike | None = None
    measured_disturbances: Sequence[int] | Mapping[int, float] = ()
    start: Distribution = _NOT_GIVEN
    batch: bool = False
    n_inputs: int = 1
    input_limits: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf)
    input_rate: ArrayLike = np.inf
    delay: ArrayLike = 0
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
    disturbance_names: Sequence[str] | None = None
    draw: Function | None = None
    model: Model = field(init=False, repr=False)
    #: Of a fitted task: the task as it was written, and the record of the fit.
    _fitted_from: "tuple[Task, Mapping[str, Any]] | None" = field(default=None, init=False, repr=False)
    # Values for those two, which only our own copies pass. `dataclasses.replace` leaves them out, and so traces anew.
    _model: InitVar[Model | None] = None
    _fit: InitVar[Any] = None

    def __post_init__(self, _model: Model | None, _fit: Any) -> None:
        if _model is None:
            # Copies, so that later edits of yours do not reach it.
            mutable = "parameters", "exact_parameters", "retuned", "delay", "angles", "measured_disturbances"
            set_fields(self, **{name: copy.deepcopy(getattr(self, name)) for name in mutable})
            if self.start is _NOT_GIVEN:
                set_fields(self, start=given_plant(self).start_at_rest())
            _model = build_model(self)
        set_fields(self, model=_model, _fitted_from=_fit)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Tasks hold closures, which the pipes of SubprocVecEnv cannot pickle by themselves. The graphs go along,
        # since tracing again would read the globals of another time or process.
        return _restore, (cloudpickle.dumps(partial(_assemble, vars(self))),)


def _restore(pickled: bytes) -> Task:
    return cloudpickle.loads(pickled)()


def _assemble(attributes: Mapping[str, Any]) -> Task:
    stated = {each.name: attributes[each.name] for each in fields(Task) if each.init and each.name in attributes}
    return Task(**stated, _model=attributes["model"], _fit=attributes.get("_fitted_from"))


def with_retuned(task: Task, gains: Mapping[str, float]) -> Task:
    """Return the task with these gains as its `retuned`, without tracing anything again."""
    return replace(task, retuned=dict(gains), _model=task.model, _fit=task._fitted_from)


def names_a_weight(gains: Mapping[str, Any] | None) -> bool:
    return any(str(name).partition("[")[0] == WEIGHT for name in gains or ())


@lru_cache(maxsize=8)
def with_tunable_weight(task: Task) -> Task:
    """Return the same task, but that the setpoint weight of a PID is one of its gains."""
    law = _weighted_law(task, task.model)
    if law is task.model.law:
        return task
    return replace(task, _model=replace(task.model, law=law), _fit=task._fitted_from)


def _weighted_law(task: Task, model: Model) -> Law:
    if not isinstance(task.base_law, PID) or not model.has_setpoint or WEIGHT in model.law.gain_shapes:
        return model.law
    counts = model.n_states, model.n_inputs, model.n_measurements, model.n_references, len(model.measured)
    sizes = Sizes(task.dt, *counts, model.preview > 0, model.angles, (model.input_low, model.input_high))
    return trace_dynamic_law(task.base_law.dynamic_law(sizes, tunes_weight=True), sizes, model.n_references)


def plant_at(task: Task, dt: float, substeps: int | None = None) -> Model:
    """Trace a plant anew at another sample time, with its delay rounded. Use none of its controller."""
    ratio = dt / task.dt
    delay = task.delay
    if not is_matrix(delay):
        delay = [round(samples / ratio) for samples in task.model.delays]
    elif ratio != 1:
        raise ValueError(f"A matrix of delays holds at the task's sample time only, {task.dt:g} s. Resample the log.")
    substeps = substeps or math.ceil(task.substeps * ratio)
    model, _ = trace_functions(replace(task, dt=dt, substeps=substeps, delay=delay, _model=task.model))
    return model


def given_plant(task: Task) -> GivenPlant:
    role = "step" if task.dynamics is None else "dynamics"
    equations = getattr(task, role)
    return GivenPlant(role, equations, task.measure, task.n_inputs, task.delay, task.dt, task.integrator, task.substeps)


@waiting("Reading the task's equations")
def build_model(task: Task) -> Model:
    """Check and trace a task, and run its base loop for what the user left unsaid, such as the observer."""
    _check_numbers(task)
    model, integration = trace_functions(task)
    _check_signals_are_read(model)
    if names_a_weight(task.retuned):
        model = replace(model, law=_weighted_law(task, model))
    model.law.gains_with(task.retuned)  # which refuses a gain that the law lacks

    coarse = integration and integration.fault(model, task.start, task.episode_length)
    if coarse:
        warnings.warn(coarse, stacklevel=5)
    if can_wrap(model.measure):
        states = ideal_episodes(model, task.start, min(task.episode_length, LONGEST_RUN))[0]
        warn_of_wrapping(model.measure, model.nominal, np.concatenate(states), model.measurement_names, model.angles)

    @cache
    def point() -> OperatingPoint:
        try:
            return operating_point(model, task.start, task.episode_length)
        except NotHeld:
            if coarse:
                raise NotHeld(f"{coarse} As it is, the base loop diverges.") from None
            raise

    measured_by = "the measurement"
    if task.measure:
        measured_by = describe("measure", task.measure).replace("The", "the", 1)
    observers = [task.observer or design_observer(model, point(), task.start, task.episode_length, measured_by)]
    if task.innovation_observer:
        observers.append(task.innovation_observer)
    found: dict[str, Any] = {"observers": tuple(trace_observer(model, given, measured_by) for given in observers)}
    if task.observer is None and task.initial_estimate is None:
        found["initial_estimate"] = point().x
    if task.observer is None and 30 * point().u_spread.max() > UNLIMITED:
        found["widest_action"] = 10.0 ** math.ceil(math.log10(1000 * point().u_spread.max()))
    if model.n_past_inputs and task.initial_input is None:
        found["initial_input"] = point().u
    if task.observer is None or (model.has_setpoint and not model.law.is_plain):
        found["measurement_center"] = model.measure(point().x, model.nominal).full().ravel()
    if model.limited_states and task.limit_penalty:
        found["full_cost"] = _with_penalty(model, point(), task.limit_penalty)
    if task.deviation is None and model.has_setpoint and len(model.law.tracked) == model.n_references:
        found["deviation"] = _tracking_error(model)
    return replace(model, **found)


def _tracking_error(model: Model) -> ca.Function:
    """Build the distance of the tracked measurements from their setpoints, as a function of (x, r)."""
    x = ca.SX.sym("x", model.n_states)
    r = ca.SX.sym("r", model.n_references)
    error = model.measure(x, model.nominal)[list(model.law.tracked)] - r
    return function("deviation", [x, r], [ca.norm_2(shortest(error, model.setpoint_angles))])


def _check_numbers(task: Task) -> None:
    as_positive("dt", task.dt)
    as_count("episode_length", task.episode_length, most=LONGEST_EPISODE)
    as_count("n_inputs", task.n_inputs, most=1000)
    as_count("substeps", task.substeps, most=2000)
    as_positive("limit_penalty", task.limit_penalty, or_zero=True)
    if as_count("preview, in samples,", task.preview, 0, most=1000) and task.setpoint is None:
        raise ValueError("preview is how far the setpoint is known ahead, and this task has none. Give setpoint=.")
    if not isinstance(task.batch, bool | np.bool_):
        raise ValueError(f"batch must be True or False, got {task.batch!r}. Its length is episode_length.")
    if task.critical_deviation is not None:
        as_positive("critical_deviation", task.critical_deviation)
    if not isinstance(task.start, Distribution):
        raise ValueError(f"start must be youla_envs.Uniform(low, high) or Normal(mean, std), got {task.start!r}.")
    if (task.dynamics is None) == (task.step is None):
        raise ValueError("Give exactly one of dynamics= (continuous time) and step= (discrete time).")
    as_count("The number of states", len(task.start.center), most=10_000)
    if task.step is not None and (task.substeps != 1 or task.integrator != "rk4"):
        warnings.warn("A discrete-time step= is not integrated, so substeps and integrator do nothing.", stacklevel=6)
    if task.reference is not None and task.setpoint is not None:
        raise ValueError(
            "Give setpoint= or reference=, not both. A reference is added to the input; a setpoint is not."
        )
    if isinstance(task.exact_parameters, str):
        raise ValueError(f"exact_parameters must be a list of names. Write [{task.exact_parameters!r}].")


def trace_functions(task: Task) -> tuple[Model, Integration | None]:
    """Trace what the user stated: a model without observers, and with placeholders for what a run must show.

    It also returns how a continuous plant is integrated.
    """
    n = len(task.start.center)
    m = task.n_inputs
    plant = given_plant(task)
    delayed = plant.delayed_system()
    stated: dict[str, Any] = parameters_of(task.dynamics or task.step) if delayed is None else {NAME: delayed.delays}
    stated |= task.parameters
    shapes = shapes_of(stated)
    parameters = split("parameter", stated, shapes)
    for name in task.exact_parameters:
        if name not in shapes and name not in parameters:
            check_choice("name in exact_parameters", name, {*shapes, *parameters})
    adds_reference = task.reference is not None
    role = "reference" if adds_reference else "setpoint"
    setpoint, disturbance = (Signal(name, getattr(task, name), task.dt, shapes) for name in (role, "disturbance"))
    if adds_reference and setpoint.size != m:
        raise ValueError(f"{describe(role, task.reference)} returns {setpoint.size} values. It must return {m}.")
    step, measure, integration = plant.trace(delayed, shapes, n, disturbance.size)
    nominal = np.array([nominal_value(name, value) for name, value in parameters.items()], dtype=float)
    rounding = find_rounding(measure, task.start, nominal)
    measured = _read_measured(task.measured_disturbances, disturbance.size)
    delays = read_delays(task.delay, m)
    n_y = as_count("The number of the measure function's results", measure.nnz_out(0))
    angles = read_angles(task.angles, n_y)
    n_r = setpoint.size
    low, high = input_limits(task.input_limits, m)
    counts = n, m, n_y, 0 if adds_reference else n_r, len(measured)
    sizes = Sizes(task.dt, *counts, task.preview > 0, angles, (low, high))
    noises = (
        as_vector("measurement_noise", task.measurement_noise, n_y),
        as_vector("process_noise", task.process_noise, n),
    )
    if (np.concatenate(noises) < 0).any():
        raise ValueError("process_noise and measurement_noise are standard deviations: make them zero or positive.")
    rate = as_vector(f"input_rate (n_inputs={m})", task.input_rate, m, finite=False)
    if not (rate > 0).all():
        raise ValueError(f"input_rate is the largest change of the input per second, and must be positive, got {rate}.")

    def distance(role: str, size: int) -> ca.Function | None:
        given = getattr(task, role)
        return None if given is None else trace(role, given, {"x": size, "r": n_r}, 1)

    def center(signal: Signal) -> Array:
        rng = np.random.default_rng(0)
        n_steps = min(task.episode_length, LONGEST_RUN) if signal.size else 1
        return signal.sample(rng, draw_parameters(parameters, rng), n_steps, at_rest=True).mean(axis=(0, 1))

    output = measure if rounding is None else rounding.smooth
    state_low, state_high = input_limits(task.state_limits, n, "state_limits")
    same_as_states = None if task.measure or is_system(task.dynamics or task.step) else task.state_names
    first_input = as_vector("initial_input", 0.0 if task.initial_input is None else task.initial_input, m)
    model = Model(
        disturbed_step=step,
        constraint=trace("constraint", task.constraint or (lambda x: x), {"x": n, "p": shapes}, n),
        measure=measure if rounding is None else rounding.with_slope,
        law=trace_law(task.base_law, sizes, n_r),
        observers=(),
        full_cost=_trace_cost(task.cost, {"x": n, "u": m, "r": n_r, "du": m}, output, nominal),
        deviation=distance("deviation", n),
        measured_deviation=distance("measured_deviation", n_y),
        setpoint=setpoint,
        disturbance=disturbance,
        adds_reference=adds_reference,
        parameters=parameters,
        parameter_shapes=shapes,
        nominal=nominal,
        setpoint_center=np.zeros(n_r) if adds_reference else center(setpoint),
        disturbance_center=center(disturbance),
        measurement_center=np.zeros(n_y),
        initial_estimate=as_vector(
            "initial_estimate", 0.0 if task.initial_estimate is None else task.initial_estimate, n
        ),
        initial_input=np.clip(first_input, low, high),
        input_low=low,
        input_high=high,
        input_step=rate * task.dt,
        state_low=state_low,
        state_high=state_high,
        delay=max(delays),
        noise_std=np.concatenate(noises),
        state_names=as_labels("state_names", task.state_names, "x", n),
        measurement_names=as_labels("measurement_names", task.measurement_names or same_as_states, "y", n_y),
        input_names=as_labels("input_names", task.input_names, "u", m),
        unequal_delays=delays if len(set(delays)) > 1 else (),
        measured=tuple(measured),
        measured_noise=tuple(measured.values()),
        given_disturbance_names=as_labels("disturbance_names", task.disturbance_names, "d", disturbance.size),
        preview=int(task.preview),
        angles=angles,
        rounding=rounding,
        is_batch=bool(task.batch),
        largest_parameters=() if delayed is None else delayed.largest_parameters,
    )
    return model, integration


def _read_measured(given: Sequence[int] | Mapping[int, float], n_disturbances: int) -> dict[int, float]:
    """Return the noise on each measured disturbance, by its index."""
    noises = given if isinstance(given, Mapping) else {}
    indices = as_subset(
        "measured_disturbances", list(given) if isinstance(given, Mapping) else given, n_disturbances, "disturbances"
    )
    return {i: as_positive(f"The noise in measured_disturbances[{i}]", noises.get(i, 0), or_zero=True) for i in indices}


def _trace_cost(given: Function, signature: dict[str, int], output: ca.Function, p: Array) -> ca.Function:
    """Trace the cost as a function of `signature`, also if it asks for the plant's `output` after that."""
    if not callable(given) or count_required(given) <= len(signature):
        return trace("cost", given, signature, 1)
    traced = trace("cost", given, signature | {"y": output.nnz_out(0)}, 1)
    x, *others, _ = traced.sx_in()
    return function("cost", [x, *others], [traced(x, *others, output(x, p))])


def _check_signals_are_read(model: Model) -> None:
    if model.disturbance.size and not reads(model.disturbed_step, 3):
        raise ValueError("The plant ignores the disturbance. Give its function the arguments (x, u, p, d), and use d.")
    if model.has_setpoint and not reads(model.full_cost, 2):
        raise ValueError("The cost ignores the setpoint. Give its function the arguments (x, u, r), and use r.")


def _with_penalty(model: Model, point: OperatingPoint, weight: float) -> ca.Function:
    """Return the cost with a penalty on passing the state limits.

    The room is the way from the operating point to a limit. A tenth of it too far costs `weight` mean steps.

    It sets in smoothly 2% before the limit, so that the optimum is not just beyond it.
    """
    x, *others = model.full_cost.sx_in()
    total = model.full_cost(x, *others)
    for side, limits in ((-1, model.state_low), (1, model.state_high)):
        for i in np.flatnonzero(np.isfinite(limits)).tolist():
            room = max(side * (limits[i] - point.x[i]), point.x_spread[i], 1e-12)
            excess = ca.fmax(side * (x[i] - limits[i]) / room + 0.02, 0)
            total += 10 * weight * point.mean_cost * (ca.sqrt(excess**2 + 1e-4) - 1e-2)
    return function("cost", [x, *others], [total])


def input_limits(limits: Any, size: int, name: str = "input_limits") -> tuple[Array, Array]:
    if len(limits) != 2:
        raise ValueError(f"{name} must be a pair (low, high), got {limits!r}.")
    title = f"{name} (n_inputs={size})" if name == "input_limits" else name
    low, high = (as_vector(title, limit, size, finite=False) for limit in limits)
    if not (low < high).all():
        raise ValueError(f"{name} must be (low, high) with low < high, got {limits!r}.")
    return low, high


def trace_law(given: Any, sizes: Sizes, n_r: int) -> Law:
    """Trace a base law of any kind.

    `n_r` is the size of the r that its functions get, which may be a reference and no setpoint.
    """
    if isinstance(given, PID):
        given = given.dynamic_law(sizes)
    elif is_system(given):
        given = system_law(given, sizes)
    return trace_dynamic_law(given, sizes, n_r) if isinstance(given, DynamicLaw) else trace_plain_law(given, sizes, n_r)

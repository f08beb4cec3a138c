"""Wires a task's observers and base law around the place of Q."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, check_choice
from youla_envs.loop.parts import Parts
from youla_envs.loop.setpoints import SetpointLine
from youla_envs.loop.steering import CORRECTIONS, inverse, washout
from youla_envs.modelling.angles import Periods, shortest
from youla_envs.modelling.model import UNLIMITED, Model, saturate
from youla_envs.modelling.systems import LinearSystem, Matrices, read_filter
from youla_envs.modelling.task import Task
from youla_envs.tracing.arithmetic import clamp
from youla_envs.tracing.graph import function, pieces, stack

WIRINGS = ("youla", "feedback", "direct")


class ControllerInput(NamedTuple):
    """A vector that the controller is given at every sample. One that a task lacks has no entries.

    :ivar symbol: Its name as an argument, in Python and in C, and in a `Log`.
    :ivar word: What messages and an FMU call it.
    :ivar c_name: What the C header calls its size, after "N_".
    :ivar center: What is taken from it where Q sees it.
    :ivar labels: Those of its entries, if the task has any.
    :ivar follows: Otherwise, the labels of the signals whose names and units its entries borrow.
    :ivar meaning: What the C header says of it.
    :ivar angles: Those of its entries that wrap.
    """

    symbol: str
    word: str
    c_name: str
    center: Array
    labels: Sequence[str] = ()
    follows: Sequence[str] = ()
    meaning: str = ""
    angles: Periods = ()

    @property
    def size(self) -> int:
        return len(self.center)


def measurement_input(center: Array, labels: Sequence[str] = ()) -> ControllerInput:
    return ControllerInput("y", "measurement", "MEASUREMENTS", center, labels)


def controller_inputs(model: Model) -> tuple[ControllerInput, ...]:
    """List all that the controller is given, in the order of its arguments. The measurement comes first."""
    y = measurement_input(model.measurement_center, model.measurement_names)._replace(angles=model.angles)
    if model.adds_reference:
        word = "reference"
        follows = list(model.input_names)
        meaning = "the reference, in the units of u. Apply u + r to the plant."
    else:
        word = "setpoint"
        follows = [model.measurement_names[i] for i in model.law.tracked]
        meaning = "the setpoint. u is the whole input."
    if model.preview:
        meaning = f"the setpoint that will hold {model.preview} samples from now. u is the whole input."
    r = ControllerInput("r", word, "REFERENCES", model.setpoint_center, (), follows, meaning, model.setpoint_angles)
    if not model.measured:
        return y, r
    labels = [model.disturbance_names[i] for i in model.measured]
    return y, r, ControllerInput("d", "measured disturbance", "DISTURBANCES", model.measured_center, labels)


def unwrapped(inputs: Sequence[ControllerInput], given: Sequence[Any]) -> list[Any]:
    """Take each angle among the `given` values of `inputs` to the turn around its centre, as symbols or arrays."""
    return [
        each.center + shortest(values - each.center, each.angles) if each.angles else values
        for each, values in zip(inputs, given, strict=True)
    ]


def input_parts(inputs: Sequence[ControllerInput]) -> Parts:
    """Lay out `inputs` side by side, as the exports have them."""
    return Parts(**{each.symbol: each.size for each in inputs})


@dataclass(frozen=True, eq=False)
class ControllerGraphs:
    """The graphs of everything between measurement and input, except Q.

    "given" stands for one argument for each of `inputs`.

    :ivar memory: The layout of its memory c: the observers' "estimates", the innovation "filter", the "law", a flag
        that it has "started", the "past_inputs", newest first, the "setpoints" of a `SetpointLine`, and the filter of
        a correction at the setpoint, its "steering".
    :ivar n_offsets: The size of the offset r̃ that such a correction adds to the setpoint; otherwise 0.
    """

    initial: Array
    observe: ca.Function  # (c, given) -> observation
    act: ca.Function  # (c, given, action) -> u, c⁺
    innovation: ca.Function  # (c, y) -> y − ŷ, before any filter
    base: ca.Function  # (c, given) -> what the action is added to
    known: ca.Function  # (c, given) -> the setpoint in force, and all of `Model.known`
    act_with: ca.Function  # (c, given, action, gains) -> u, c⁺, the u that reaches the plant now, du
    memory: Parts
    inputs: tuple[ControllerInput, ...]
    n_offsets: int
    offset: ca.Function  # (c, action) -> r̃, and the next "steering"
    _make_deployed: Callable[[], tuple[ca.Function, ca.Function]]
    _make_cut: Callable[[], ca.Function]

    @cached_property
    def act_with_cut(self) -> ca.Function:
        """`act_with`, with one more argument that is taken off u as a limit would take it, in sight of the law."""
        return self._make_cut()

    @cached_property
    def _deployed(self) -> tuple[ca.Function, ca.Function]:
        return self._make_deployed()

    @property
    def steered(self) -> ca.Function:
        """(c, given, r̃) -> the law's output."""
        return self._deployed[0]

    @property
    def act_or_follow(self) -> ca.Function:
        """(c, given, what is added to the input, r̃, is_given, applied) -> u, c⁺. The "steering" stays as it is.

        If `is_given`, u is the `applied` input.
        """
        return self._deployed[1]

    @property
    def law_entries(self) -> range:
        return self.memory.entries("law")


@dataclass(frozen=True, eq=False)
class Circuit:
    """A task's base controller, and how Q is wired into it. It is all of a loop that would run on the machine.

    :ivar watched: Keeps the whole base controller running in any wiring, for a guard or a planner.
    :ivar gains: In place of the task's `retuned`; an empty mapping means the law's own.
    :ivar correction: Where Q's output enters, unless it is the whole input.
    :ivar matches_input: Whether a correction at the setpoint is to do exactly what it would at the input.
    """

    task: Task
    wiring: str = "youla"
    innovation_filter: "LinearSystem | None" = None
    watched: bool = False
    gains: Mapping[str, ArrayLike] | None = None
    correction: str = "input"
    matches_input: bool = False

    def __post_init__(self) -> None:
        check_choice("correction", self.correction, CORRECTIONS)
        check_choice("wiring", self.wiring, WIRINGS)
        if self.innovation_filter is not None and self.wiring != "youla":
            raise ValueError(f"The {self.wiring} wiring has no innovation to filter. Use the youla wiring.")

    @cached_property
    def gain_values(self) -> dict[str, float]:
        """Every gain of the base law, as it is in this circuit."""
        changes = self.task.retuned if self.gains is None else self.gains
        return self.task.model.law.gains_with(changes)

    @property
    def is_retuned(self) -> bool:
        return self.gain_values != self.task.model.law.gains

    @cached_property
    def steering(self) -> Matrices | None:
        """The filter from Q's output to the offset of the setpoint, if it enters there."""
        if self.correction == "input" or self.wiring == "direct":
            return None
        design = inverse if self.matches_input else washout
        return design(self.task, tuple(self.gain_values.values()))

    @cached_property
    def graphs(self) -> ControllerGraphs:
        return self._graphs(self.wiring, self.watched)

    @cached_property
    def watched_graphs(self) -> ControllerGraphs:
        """The same controller, with all of the base controller running in any wiring."""
        return self._graphs(self.wiring, watched=self.watched or self.wiring != "youla")

    def _graphs(self, wiring: str, watched: bool) -> ControllerGraphs:
        model = self.task.model
        F = read_filter(self.innovation_filter, self.task.dt, model.n_measurements)
        return _shared_controller(
            model, wiring, pickle.dumps((F, self.steering)), watched, tuple(self.gain_values.values())
        )


@lru_cache(maxsize=32)
def _shared_controller(
    model: Model, wiring: str, pickled_filters: bytes, watched: bool, gains: tuple[float, ...]
) -> ControllerGraphs:
    """Wire the controller once for all loops that differ only in their plant. Arrays cannot be keys, but bytes can."""
    F, steering = pickle.loads(pickled_filters)
    return wire_controller(model, wiring, F, watched, gains, steering)


def wire_controller(
    model: Model, wiring: str, F: Matrices, watched: bool, gains: Sequence[float], steering: Matrices | None = None
) -> ControllerGraphs:
    """Build the graphs of a `Circuit` whose innovation filter is `F`."""
    law = model.law
    inputs = controller_inputs(model)
    memory = Parts(
        estimates=len(model.observers) * model.n_states,
        filter=len(F.A),
        law=law.n_states,
        started=min(law.n_states + SetpointLine.length(model), 1),
        past_inputs=model.n_past_inputs * model.n_inputs,
        setpoints=SetpointLine.length(model) * model.n_references,
        steering=0 if steering is None else len(steering.A),
    )
    c, stored = memory.symbols()
    estimates = ca.vertsplit(stored["estimates"], model.n_states)
    past = ca.vertsplit(stored["past_inputs"], model.n_inputs)
    _, given = pieces("given", [each.size for each in inputs])
    named = {each.symbol: symbols for each, symbols in zip(inputs, given, strict=True)}
    y = named["y"]
    line = SetpointLine.of(model, named["r"], stored["setpoints"], stored["started"])
    r = line.ahead(0)
    d = named.get("d", stack())
    known = model.known(r, d, ahead=named["r"])
    action = ca.SX.sym("action", model.n_inputs)
    g = ca.SX.sym("g", len(gains))
    A, B, C, D = _sparse(F)

    innovation = model.innovation(estimates[-1], y)
    seen = [shortest(_minus(y, model.measurement_center), model.angles), line.seen(), _minus(d, model.measured_center)]
    if wiring == "youla":
        seen[0] = C @ stored["filter"] + D @ innovation

    z = stored["law"]
    if law.n_states:
        z = ca.if_else(stored["started"], z, law.initial(y, known, g))
    # SB3 clips actions to their bounds. After a plain law's own saturation, that matters only without input limits.
    bound = action_bound(model.input_low, model.input_high, wiring, model.widest_action)
    if law.is_plain and steering is None:
        bound[np.isfinite(model.input_high - model.input_low)] = np.inf
    correction = saturate(action, -bound, bound)

    def steered(offset: ca.SX) -> ca.SX:
        """Return what the law knows, with its setpoint moved."""
        return model.known(r + offset, d, ahead=named["r"]) if offset.numel() else known

    def output(offset: ca.SX) -> ca.SX:
        v = law.output(z, estimates[0], y, steered(offset), g)
        return model.saturate(v) if law.is_plain else v

    def chosen(added: ca.SX, offset: ca.SX) -> ca.SX:
        u = model.saturate(added if wiring == "direct" else added + output(offset))
        return limit_rate(u, past[0], model.input_step) if past else u

    def remember(u: ca.SX, added: ca.SX, offset: ca.SX, steering_next: ca.SX) -> ca.SX:
        """Return the next memory, after a step with the input `u`."""
        driving = stack(model.with_reference(model.arriving([u, *past]), r), d)
        updated = [observer(x, driving, y) for observer, x in zip(model.observers, estimates, strict=True)]
        z_next = law.update(z, estimates[0], y, steered(offset), u if wiring == "direct" else u - added, g)
        if wiring == "feedback" and not watched:  # only the base law's observer is read, so the other stands still
            updated[1:] = estimates[1:]
        elif wiring == "direct" and not watched:  # nothing of the base controller is read
            updated = estimates
            z_next = stored["law"]
        return memory.join(
            estimates=stack(*updated),
            filter=A @ stored["filter"] + B @ innovation,
            law=z_next,
            started=ca.SX.ones(memory.sizes["started"]),
            past_inputs=stack(*[u, *past][: len(past)]),
            setpoints=line.kept,
            steering=steering_next,
        )

    offset, steering_next = _filtered(steering, stored["steering"], correction)
    added = correction if steering is None else ca.SX.zeros(model.n_inputs)

    def acted(u: ca.SX) -> list[ca.SX]:
        du = u - past[0] if past else 0 * u
        return [u, remember(u, added, offset, steering_next), model.arriving([u, *past]), du]

    def make_cut() -> ca.Function:
        cut = ca.SX.sym("cut", model.n_inputs)
        return function("act_with_cut", [c, *given, action, g, cut], acted(chosen(added, offset) - cut))

    def make_deployed() -> tuple[ca.Function, ca.Function]:
        _, (moved, is_given, applied) = pieces("deployed", [offset.numel(), 1, model.n_inputs])
        u = ca.if_else(is_given, applied, chosen(correction, moved))
        results = [output(moved), u, remember(u, correction, moved, stored["steering"])]
        v, *acted = ca.substitute(results, [g], [stack(*gains)])
        act_or_follow = function("act_or_follow", [c, *given, action, moved, is_given, applied], acted)
        return function("steered", [c, *given, moved], [v]), act_or_follow

    initial = np.zeros(memory.size)
    initial[memory["estimates"]] = np.tile(model.initial_estimate, len(estimates))
    initial[memory["past_inputs"]] = np.tile(model.initial_input, len(past))
    act_with = function("act", [c, *given, action, g], acted(chosen(added, offset)))
    return ControllerGraphs(
        initial=initial,
        observe=function("observe", [c, *given], [stack(*seen)]),
        act=function("act", [c, *given, action], act_with(c, *given, action, stack(*gains))[:2]),
        innovation=function("innovation", [c, y], [innovation]),
        base=function("base", [c, *given], [ca.substitute(output(stack()), g, stack(*gains))]),
        known=function("known", [c, *given], [r, known]),
        act_with=act_with,
        memory=memory,
        inputs=inputs,
        n_offsets=offset.numel(),
        offset=function("offset", [c, action], [offset, steering_next]),
        _make_deployed=make_deployed,
        _make_cut=make_cut,
    )


def _sparse(system: Matrices) -> list[ca.DM]:
    return [ca.sparsify(ca.DM(matrix).reshape(matrix.shape)) for matrix in system]


def _filtered(system: Matrices | None, state: ca.SX, signal: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return a filter's output and its next state. Both are empty if there is none."""
    if system is None:
        return stack(), stack()
    A, B, C, D = _sparse(system)
    return ca.densify(C @ state + D @ signal), ca.densify(A @ state + B @ signal)


def action_bound(low: Array, high: Array, wiring: str, widest: float = UNLIMITED) -> Array:
    """Return a bound on the action that is so wide that clipping to it never changes the saturated input."""
    span = high - low
    if wiring == "direct":
        span = np.max([span, np.abs(low), np.abs(high)], axis=0)
    return np.minimum(span, widest)


def limit_rate(u: ca.SX, last: ca.SX, largest: Array) -> ca.SX:
    """Keep `u` within `largest` of the `last` input. An infinite limit adds no operation."""
    limited = [
        clamp(u[i], last[i] - step, last[i] + step) if np.isfinite(step) else u[i]
        for i, step in enumerate(largest.tolist())
    ]
    return ca.vertcat(*limited)


def _minus(signal: ca.SX, center: Array) -> ca.SX:
    return signal - center if center.any() else signal

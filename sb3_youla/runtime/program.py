"""The graphs of a deployed controller. `Runtime` runs them in numpy, and the exports in C."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import casadi as ca
import numpy as np

from sb3_youla.guard.cost_watch import compare
from sb3_youla.guard.limits import Limits
from sb3_youla.runtime.alignment import Alignment, Depth, alignment_of
from sb3_youla.runtime.anchor import Anchor, anchor_of
from sb3_youla.runtime.estimates import RestingEstimate, Turns
from sb3_youla.runtime.supervisor import Signs, Supervisor, all_of, is_finite, supervision_parts
from youla_envs.checks import Array
from youla_envs.loop.circuit import Circuit, ControllerGraphs, action_bound, input_parts, unwrapped
from youla_envs.loop.parts import Parts
from youla_envs.loop.setpoints import SetpointLine
from youla_envs.modelling.model import Model, saturate
from youla_envs.tracing.arithmetic import only_if
from youla_envs.tracing.graph import entries_read, evaluate_once, function, reads, stack

#: The observer has lost the plant once an innovation is this many times a measurement's usual motion.
_LOST = 1000.0
#: What Q puts out beyond its mean by more than this many times an input's usual motion is a spike.
_SPIKE = 10.0


class Start(IntEnum):
    """What the next step begins with. The numbers are those of controller.c.in."""

    NOTHING = 0
    #: The start of an episode, as in training.
    EPISODE = 1
    #: The same, but the law's integrators hold the task's `initial_input`, and Q waits.
    STATED = 2
    #: A plant that runs at a given input. The observers and the law begin at rest there, and Q waits.
    RUNNING = 3
    #: Q's observer begins anew from the measurement, and Q waits.
    OBSERVER = 4
    #: So does the base controller, whose memory has overflowed.
    EVERYTHING = 5


@dataclass(frozen=True, eq=False)
class Program:
    """The controller around Q, as the graphs of one step, in the order in which they run.

    Its memory is c, that of `ControllerGraphs`, and s, that of `supervision_parts`. `given` is the step's arguments
    side by side. Nothing of Q, or of an observer that the base law does not read, can make a step unsound.

    :ivar has_network: Without one, the correction is zero and there is nothing to report.
    """

    circuit: Circuit
    guard: Limits | None
    has_network: bool

    @property
    def model(self) -> Model:
        return self.circuit.task.model

    @property
    def graphs(self) -> ControllerGraphs:
        return self.circuit.watched_graphs

    @property
    def anchor(self) -> Anchor:
        return anchor_of(self.circuit.task)

    @cached_property
    def alignment(self) -> Alignment:
        return alignment_of(self.circuit, self.anchor)

    @cached_property
    def supervision(self) -> Parts:
        model = self.model
        n_inputs = model.n_inputs
        if self.supervisor.envelope is None:
            return supervision_parts(n_inputs, 0, 0, 0, model.is_batch)
        n_signals = input_parts(self.graphs.inputs).size + n_inputs
        return supervision_parts(n_inputs, model.n_measurements, n_signals, self.graphs.memory.size, model.is_batch)

    @cached_property
    def supervisor(self) -> Supervisor:
        largest = np.minimum(self.model.input_high - self.model.input_low, _SPIKE * self.anchor.u_size)
        noise = self.model.noise_std[: self.model.n_measurements]
        return Supervisor(self.guard, self.circuit.task.episode_length, largest, noise, self.model.rounding_steps)

    @property
    def first_start(self) -> Start:
        """What follows a reset without an input."""
        is_as_trained = self.circuit.task.initial_input is None or self.model.is_batch
        return Start.EPISODE if is_as_trained else Start.STATED

    @cached_property
    def n_needed(self) -> int:
        """How many of the first entries of `given` must be finite for a step.

        A measured disturbance need not be, unless the user's own controller reads it. Only Q then goes without.
        """
        model = self.model
        n_given = input_parts(self.graphs.inputs).size
        n_measured = len(model.measured)
        read = (
            entries_read(model.law.output, 3) | entries_read(model.law.update, 3) | entries_read(model.law.initial, 1)
        )
        if self._law_reads_estimate or read & set(range(model.n_references, model.n_references + n_measured)):
            return n_given
        return n_given - n_measured

    @property
    def first_input(self) -> Array:
        """What is held if the very first sample is rejected."""
        if self.circuit.task.initial_input is None and not self.model.n_past_inputs:
            return self.anchor.u
        return self.model.initial_input

    @property
    def usual_arguments(self) -> Array:
        """A harmless `given`. A memory that overflows on it is itself to blame."""
        return np.concatenate([self.anchor.y, *(each.center for each in self.graphs.inputs[1:])])

    @cached_property
    def begin(self) -> ca.Function:
        """(c, s, given, u, start) -> c, s. It carries out a `Start`, with the plant at the input u."""
        model = self.model
        c, stored = self.graphs.memory.symbols()
        s, kept = self.supervision.symbols()
        given, each = self._given()
        y = each[0]
        u = ca.SX.sym("u", model.n_inputs)
        start = ca.SX.sym("start")
        # Setpoints that were announced still hold, unless they may be what has overflowed.
        keeps_line = (
            ca.logic_and(stored["started"], start != Start.EVERYTHING) if stored["started"].numel() else stack()
        )
        r, known = self.graphs.known(self.graphs.memory.join(**stored | {"started": keeps_line}), *each)
        line = SetpointLine.of(model, each[1], stored["setpoints"], keeps_line)
        driving = stack(model.with_reference(u, r), *each[2:])

        usual = _LOST * self.anchor.y_size if self.guard is None else self.guard.limits[0]
        is_as_trained = ca.logic_and(start == Start.EPISODE, all_of(ca.fabs(self.graphs.innovation(c, y)) <= usual))
        renews_base = ca.logic_or(start == Start.RUNNING, start == Start.EVERYTHING)
        estimates = ca.vertsplit(stored["estimates"], model.n_states)
        for i, resting in enumerate(self._resting):
            is_renewed = renews_base if i == 0 and self._law_reads_estimate else ca.logic_not(is_as_trained)
            estimates[i] = ca.if_else(is_renewed, resting(driving, y), estimates[i])
        z = model.law.initial(y, known, list(self.circuit.gain_values.values()))
        z += only_if(start == Start.STATED, self._stated_shift())
        past = ca.repmat(u, model.n_past_inputs, 1)
        c_next = self.graphs.memory.join(
            estimates=stack(*estimates),
            law=ca.if_else(start == Start.OBSERVER, stored["law"], z),
            started=ca.SX.ones(self.graphs.memory.sizes["started"]),
            past_inputs=ca.if_else(start == Start.RUNNING, stack(past), stored["past_inputs"]),
            setpoints=stack(*line.setpoints[1:]),
        )

        needs_no_wait = is_as_trained if self._q_needs_observer else start == Start.EPISODE
        signals = stack(*unwrapped(self.graphs.inputs, each), u)
        first = {
            "fade": ca.logic_and(needs_no_wait, self.supervisor.is_in_range(signals)),
            "wait": only_if(ca.logic_not(needs_no_wait), self.supervisor.n_steps),
            "offset": only_if(start == Start.OBSERVER, kept["offset"]),
        }
        if self.supervisor.envelope is not None:
            unlike_y = 2 * ca.fabs(signals[: y.numel()]) + 1
            first |= {"usual": self.supervisor.bounded(signals), "reading": unlike_y, "copy": c_next}
        return function("begin", [c, s, given, u, start], [c_next, self.supervision.join(**first)])

    @cached_property
    def observe(self) -> ca.Function:
        """(c, given) -> observation, innovation."""
        c, _ = self.graphs.memory.symbols()
        given, each = self._given()
        return function("observe", [c, given], [self.graphs.observe(c, *each), self.graphs.innovation(c, each[0])])

    @cached_property
    def decide(self) -> ca.Function:
        """(s, given, u, innovation, energy, action, flags) -> s, correction, handed_over, verdict, levels.

        u is the last input. `flags` are whether Q has failed, the authority, `fell_back` and the reason. The `verdict`
        is whether Q and its observer must begin anew, `fell_back` and the reason.
        """
        model = self.model
        s, kept = self.supervision.symbols()
        given, each = self._given()
        u, action = (ca.SX.sym(name, model.n_inputs) for name in ("u", "action"))
        innovation, energy = (ca.SX.sym(name, model.n_measurements) for name in ("innovation", "energy"))
        flags = ca.SX.sym("flags", 4)
        has_failed, authority, fell_back, reason = ca.vertsplit(flags)

        is_lost = ca.SX(0)
        if self._q_needs_observer:
            is_lost = ca.logic_not(all_of(ca.fabs(innovation) <= _LOST * self.anchor.y_size))
        if self.n_needed < given.numel():
            is_lost = ca.logic_or(is_lost, ca.logic_not(is_finite(given[self.n_needed :])))
        authority = only_if(authority >= 0, ca.fmin(authority, 1))  # in C it is a field, which may hold anything
        signals = stack(*unwrapped(self.graphs.inputs, each), u)
        bound = action_bound(model.input_low, model.input_high, self.circuit.wiring)
        clipped = saturate(action, -bound, bound)  # as SB3's `predict` does, and so the C must
        signs = Signs(signals, clipped, innovation, energy, is_lost, has_failed, authority, fell_back, reason)
        decision = self.supervisor.decide(kept, signs)
        handed_over = 0 * u if self.circuit.wiring == "direct" else decision.handed_over
        verdict = ca.vertcat(ca.logic_or(is_lost, has_failed), decision.fell_back, decision.reason)
        if not self.has_network:
            verdict = ca.SX.zeros(3)
        results = [self.supervision.join(**kept | decision.memory), decision.correction, handed_over]
        arguments = [s, given, u, innovation, energy, action, flags]
        return function("decide", arguments, [*results, verdict, decision.levels])

    @cached_property
    def aim(self) -> ca.Function:
        """(c, given, correction, handed_over, applied, mode) -> what the base law should put out, and for what.

        `mode` is as for `act`. A hand-over is for the usual arguments, since a wild reading may be its cause.
        """
        c, started = self._started_memory()
        given, each = self._given()
        correction, handed_over, applied = (ca.SX.sym("u", self.model.n_inputs) for _ in range(3))
        mode = ca.SX.sym("mode", 2)
        tracked = applied if self.circuit.wiring == "direct" else applied - correction
        usual = ca.SX(ca.DM(self.usual_arguments))
        v = ca.substitute(self.graphs.base(started, *each), given, usual)
        results = [ca.if_else(mode[1], tracked, v + handed_over), ca.if_else(mode[1], given, usual)]
        return function("aim", [c, given, correction, handed_over, applied, mode], results)

    @cached_property
    def align(self) -> ca.Function:
        """(c, given, target, depth) -> the law's state. It is one step of the `alignment`."""
        memory = self.graphs.memory
        c, started = self._started_memory()
        given, each = self._given()
        *_, target, depth = self.alignment.step.sx_in()
        _, known = self.graphs.known(started, *each)
        z = self.alignment.step(c[memory["law"], :], c[: self.model.n_states], each[0], known, target, depth)
        return function("align", [c, given, target, depth], [z])

    @cached_property
    def act(self) -> ca.Function:
        """(c, s, given, correction, applied, mode) -> u, c⁺, s⁺, whether the step is sound.

        `mode` is whether u is the `applied` input and not the controller's own, and whether that is another's choice.
        """
        model = self.model
        c, started = self._started_memory()
        s, kept = self.supervision.symbols()
        given, each = self._given()
        correction, applied = (ca.SX.sym(name, model.n_inputs) for name in ("correction", "applied"))
        mode = ca.SX.sym("mode", 2)
        is_given, is_tracking = ca.vertsplit(mode)

        v = self.graphs.base(started, *each)
        if self.circuit.wiring == "direct":  # the action is the whole input, so a smaller weight blends it
            action = correction + only_if(kept["weight"] < 1, (1 - kept["weight"]) * v)
            own = action
        else:
            action = correction
            own = v + correction
        offset = ca.if_else(is_tracking, applied - own, self.supervisor.offset_decay * kept["offset"])
        u, c_next = self.graphs.act_or_follow(started, *each, action + offset, is_given, applied)
        c_next = self._turned_back(c_next)

        changed = {"offset": offset}
        envelope = self.supervisor.envelope
        if envelope is not None:
            copy, excess = compare(model, self.graphs, self._resting[-1], envelope.allowance, started, kept, each, u)
            is_apart = all_of(ca.vertcat(kept["weight"] > 0, ca.logic_not(is_tracking), is_finite(copy)))
            changed["copy"] = ca.if_else(is_apart, self._turned_back(copy), c_next)
            changed["excess"] = only_if(ca.logic_not(is_tracking), excess)
        is_sound = is_finite(ca.vertcat(u, offset, *(c_next[i] for i in self._entries_of_base)))
        results = [u, c_next, self.supervision.join(**kept | changed), is_sound]
        return function("act", [c, s, given, correction, applied, mode], results)

    def _turned_back(self, c: ca.SX) -> ca.SX:
        estimates = self.graphs.memory["estimates"]
        turned = map(self._turns, ca.vertsplit(c[estimates], self.model.n_states))
        return stack(*turned, c[estimates.stop :, :])

    @cached_property
    def _turns(self) -> Turns:
        return Turns.of(self.model, self.anchor)

    @cached_property
    def _resting(self) -> list[RestingEstimate]:
        return [RestingEstimate.of(self.model, observer, self.anchor) for observer in self.model.observers]

    @cached_property
    def _law_reads_estimate(self) -> bool:
        law = self.model.law
        return reads(law.output, 1) or reads(law.update, 1)

    @property
    def _q_needs_observer(self) -> bool:
        return self.circuit.wiring == "youla" or self.guard is not None

    @property
    def _entries_of_base(self) -> list[int]:
        """The entries of c that the user's own controller reads."""
        estimate = range(self.model.n_states if self._law_reads_estimate else 0)
        return [*estimate, *self.graphs.law_entries]

    def _stated_shift(self) -> Array:
        """Return what to add to the law's first state, so that at rest it puts out the task's initial input."""
        anchor = self.anchor
        gains = np.array(list(self.circuit.gain_values.values()))
        first = evaluate_once(self.model.law.initial, anchor.y, anchor.known, gains)[0][0]
        z = first
        for _ in range(self.alignment.n_steps):
            arguments = anchor.x, anchor.y, anchor.known, self.model.initial_input, Depth.OUTPUT
            z = evaluate_once(self.alignment.step, z, *arguments)[0][0]
        return np.nan_to_num(z - first, posinf=0, neginf=0)

    def _given(self) -> tuple[ca.SX, list[ca.SX]]:
        given, parts = input_parts(self.graphs.inputs).symbols()
        return given, list(parts.values())

    def _started_memory(self) -> tuple[ca.SX, ca.SX]:
        """Make symbols for c, and the same with the law marked as started, which `begin` sees to."""
        memory = self.graphs.memory
        c, stored = memory.symbols()
        return c, memory.join(**stored | {"started": ca.SX.ones(memory.sizes["started"])})

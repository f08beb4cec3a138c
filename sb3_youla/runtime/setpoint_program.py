"""The block that only hands the user's own controller a setpoint, as lists of stages.

It learns of each input one sample late. So a step first ends the last sample, and then begins this one. The base law
runs in it only as a copy, for the watches and for `Conditioning`: no input leaves the block.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self, cast

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.runtime.conditioning import Conditioning
from sb3_youla.runtime.deployed_base import DeployedBase
from sb3_youla.runtime.estimates import times
from sb3_youla.runtime.law_watch import LawWatch
from sb3_youla.runtime.program import Program, Written
from sb3_youla.runtime.stages import LARGEST, Stage, Start, Status, Symbols, all_of, is_finite
from sb3_youla.runtime.watch import Acted, Memory, Watch
from youla_envs.checks import Array, as_sizes
from youla_envs.loop.circuit import Circuit
from youla_envs.modelling.systems import Matrices
from youla_envs.modelling.task import input_limits
from youla_envs.tracing.arithmetic import only_if
from youla_envs.tracing.graph import stack

#: An input without limits is taken to span so many times its usual motion.
_WIDEST = 100.0


def steered_circuit(circuit: Circuit) -> Circuit:
    """Return the circuit with its correction at the setpoint. One that was at the input does exactly the same."""
    if circuit.wiring == "direct":
        raise ValueError("In the direct wiring no base law runs, so there is none to hand a setpoint to.")
    if circuit.correction == "setpoint":
        return circuit
    return replace(circuit, correction="setpoint", matches_input=True)


class SetpointLimits(NamedTuple):
    """The `largest` offset of each setpoint, and the range in which the block keeps the setpoints that it moves."""

    largest: Array
    low: Array
    high: Array

    @classmethod
    def read(cls, base: DeployedBase, largest: ArrayLike | None, limits: tuple[ArrayLike, ArrayLike] | None) -> Self:
        """Check a user's limits. By default the offset may be as large as to take an input across its range."""
        model = base.model
        n = model.n_references
        low, high = input_limits((-np.inf, np.inf) if limits is None else limits, n, "setpoint_limits")
        if largest is not None:
            return cls(as_sizes("largest_correction", largest, n), low, high)
        spans = np.minimum(model.input_high - model.input_low, _WIDEST * base.anchor.u_size)
        A, B, C, D = cast(Matrices, base.circuit.steering)
        total = np.abs(D)
        for _ in range(10 * base.n_steps):
            total = total + np.abs(C @ B)
            B = A @ B
        return cls(total @ spans, low, high)


@dataclass(frozen=True, eq=False)
class _LastSample(LawWatch):
    """It also keeps the last step's arguments, the offset that Q asked for and the one that was handed out.

    "gap" is that of `Conditioning`, and "n_samples" counts the steps since a start, up to 2.
    """

    def sizes(self) -> dict[str, int]:
        base = self.base
        offsets = dict.fromkeys(("last_wish", "last_offset"), base.graphs.n_offsets)
        return super().sizes() | offsets | {"last_given": base.n_given, "gap": base.model.law.n_states, "n_samples": 1}


class SetpointProgram(Program):
    """No step fails: on nonsense it returns the setpoint as it is, and Q begins anew."""

    def __init__(
        self,
        base: DeployedBase,
        has_network: bool,
        watches: Sequence[Watch],
        first_limit: Array | None,
        limits: SetpointLimits,
    ) -> None:
        self._law_watch = _LastSample(base)
        self._conditioning = Conditioning(base)
        self.limits = limits
        super().__init__(base, has_network, [self._law_watch, *watches], first_limit)

    @cached_property
    def step(self) -> list[Stage]:
        entering = Stage.traced(self._enter, self.sizes)
        finishing = Stage.traced(self._finish, self.sizes, when="has_last")
        return [entering, finishing, *self._choosing(), Stage.traced(self._hand_out, self.sizes)]

    def _enter(self, ports: Symbols) -> Written:
        """Put harmless values in place of nonsense. Any start but an episode's takes the plant as it runs."""
        base = self.base
        s = self.supervisor.read(ports)
        given = ports["given"]
        has_last = s["n_samples"] > 0
        harmless = ca.if_else(has_last, s["last_given"], base.usual_arguments)
        innovation = base.graphs.innovation(ports["estimates"], base.each(given)[0])
        is_as_trained = ca.logic_and(ports["start"] == Start.EPISODE, all_of(ca.fabs(innovation) <= self._first_limit))
        is_running = ca.logic_and(ports["start"] != Start.NOTHING, ca.logic_not(is_as_trained))
        applied = ca.if_else(is_as_trained, ports["u"], ports["applied"])  # nothing was applied before an episode
        usable = base.model.saturate(_finite_or(applied, ports["u"]))
        return {
            "asked": base.each(given)[1],
            "is_rejected": ca.logic_not(is_finite(stack(given, applied))),
            "given": _finite_or(given, harmless),
            "applied": usable,
            "u_before": ports["u"],
            "u": usable,
            "has_last": has_last,
            **_beginning(is_running, only_if(is_as_trained, Start.EPISODE)),
        }

    def _finish(self, ports: Symbols) -> Written:
        """End the last sample, now that its input is known."""
        base = self.base
        graphs = base.graphs
        s = self.supervisor.read(ports)
        each = base.each(s["last_given"])
        u = ports["applied"]
        c, memory = self._beside_the_law(ports, s, each)
        _, c_next = graphs.act_or_follow(c, *each, 0, s["last_offset"], True, u)
        gap = self._conditioning.next_gap(c, c_next, each, s["last_wish"], s["gap"], u)
        memory["gap"] = only_if(s["weight"] > 0, gap)
        c_next = base.turned_back(c_next)
        for watch in self.supervisor.watches:
            memory |= watch.follow(s, Acted(c, c_next, each, u, ca.SX(0)))
        lasting = stack(base.own_part(c_next), memory["gap"], memory["miss_power"], memory["move_power"])
        overflows = ca.logic_not(is_finite(lasting))
        return {
            "estimates": c_next,
            **self.supervisor.written(memory),
            **_beginning(ca.logic_or(ports["is_tracking"], overflows), 0),
        }

    def _beside_the_law(self, ports: Symbols, s: Memory, each: list[ca.SX]) -> tuple[ca.SX, dict[str, ca.SX]]:
        """Set the applied input against the copy's. Return the corrected c, and the supervisor's memory.

        Laws differ at a limit, so there the copy only catches up. It does so in the first sample too.
        """
        base = self.base
        model = base.model
        graphs = base.graphs
        c = base.started(ports["estimates"])
        u = ports["applied"]
        v = graphs.steered(c, *each, s["last_offset"])
        expected, _ = graphs.act_or_follow(c, *each, 0, s["last_offset"], False, 0)
        should_be_free = expected == v
        is_within = ca.logic_and(u > model.input_low, u < model.input_high)
        is_free = ca.logic_and(is_within, ca.fabs(u - ports["u_before"]) < 0.99 * model.input_step)
        miss = only_if(ca.logic_or(is_free, should_be_free), u - v)
        counts = ca.logic_and(should_be_free, s["n_samples"] > 1)
        stored = graphs.memory.split(c)
        stored["law"] += times(self._law_watch.observer_gain, miss)
        return graphs.memory.join(**stored), {**s, **self._law_watch.counted(s, counts, miss, v - ports["u_before"])}

    def _lacks_data(self, ports: Symbols) -> ca.SX:
        return ports["is_rejected"]

    def _without_q(self, ports: Symbols) -> None:
        """The law that runs is the user's, and out of reach. Its copy must stay like it."""

    def _hand_out(self, ports: Symbols) -> Written:
        """Work out the setpoint, and keep what the next step needs to end this sample."""
        base = self.base
        s = self.supervisor.read(ports)
        c = base.started(ports["estimates"])
        each = base.each(ports["given"])
        r, _ = base.graphs.known(c, *each)
        wish = self._limited(r, ports["at_setpoint"]) - r
        offset = wish + s["weight"] * self._conditioning.change(c, each, wish, s["gap"])
        moved = self._limited(r, offset)
        is_acting = ca.logic_and(s["weight"] > 0, is_finite(stack(ports["at_setpoint"], offset)))
        kept = {
            "last_given": ports["given"],
            "last_wish": only_if(is_acting, wish),
            "last_offset": only_if(is_acting, moved - r),
            "n_samples": ca.fmin(s["n_samples"] + 1, 2),
        }
        return {
            "setpoint": ca.if_else(is_acting, moved, r if base.model.preview else ports["asked"]),
            **self.supervisor.written(s | kept),
            "reason": only_if(s["fade"] <= 0, ports["reason"]),  # so that any reason means exactly r
            "status": Status.OK,
            "may_retry": 0,
        }

    def _limited(self, r: ca.SX, offset: ca.SX) -> ca.SX:
        """Add the offset, within the limits. A setpoint that is beyond them already is not moved further out."""
        largest, low, high = self.limits
        moved = r + ca.fmin(ca.fmax(offset, -largest), largest)
        return ca.fmin(ca.fmax(moved, ca.fmin(low, r)), ca.fmax(high, r))


def _finite_or(values: ca.SX, others: ca.SX) -> ca.SX:
    return ca.if_else(ca.fabs(values) < LARGEST, values, others)


def _beginning(is_running: ca.SX, otherwise: ca.SX | int) -> Written:
    return {"beginning": ca.if_else(is_running, Start.RUNNING, otherwise), "is_tracking": is_running}

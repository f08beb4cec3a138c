"""The deployed controller around Q, as lists of stages. Each private method here builds the stage of its name."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from sb3_youla.runtime.alignment import Depth
from sb3_youla.runtime.deployed_base import DeployedBase
from sb3_youla.runtime.estimates import times
from sb3_youla.runtime.stages import NETWORK, Call, Stage, Start, Status, Symbols, all_of, first_of, is_finite
from sb3_youla.runtime.supervisor import BatchEnd, Supervisor
from sb3_youla.runtime.watch import Acted, Memory, Watch
from youla_envs.checks import Array
from youla_envs.loop.circuit import action_bound, unwrapped
from youla_envs.loop.setpoints import SetpointLine
from youla_envs.modelling.model import saturate
from youla_envs.tracing.arithmetic import only_if
from youla_envs.tracing.graph import Symbolic, stack

#: The observer has lost the plant once an innovation is this many times a measurement's usual motion.
_LOST = 1000.0
Written = dict[str, Symbolic]


class Program:
    """Nothing of Q, or of an observer that the base law does not read, can make a step fail.

    :param has_network: Without one, the correction is zero and there is nothing to report.
    :param watches: Those of a guard, under which the first innovation of an episode is at most `first_limit`.
    :ivar first_memory: The ports that last from step to step, as a reset leaves them. The C's state has their names.
    :ivar sizes: Of each port. The caller gives the "authority", the `Call`, the step's arguments, and any input.
    """

    def __init__(
        self, base: DeployedBase, has_network: bool, watches: Sequence[Watch] = (), first_limit: Array | None = None
    ) -> None:
        model = base.model
        self.base = base
        self.supervisor = Supervisor(base, [*watches, BatchEnd(base.n_steps)] if model.is_batch else watches)
        self._has_network = has_network
        self._needs_observer = base.circuit.wiring == "youla" or bool(watches)
        self._first_limit = _LOST * base.anchor.y_size if first_limit is None else first_limit
        is_as_trained = base.circuit.task.initial_input is None or model.is_batch
        self.first_memory = {
            "estimates": base.graphs.initial,
            "u": base.first_input,
            "start": np.array([Start.EPISODE if is_as_trained else Start.STATED]),
            "supervision": np.zeros(self.supervisor.parts.size),
            "energy": np.zeros(model.n_measurements),
            **{name: np.zeros(1) for name in ("n_steps", "fell_back", "reason")},
        }
        self.sizes = {name: len(first) for name, first in self.first_memory.items()}
        self.sizes |= {"authority": 1, "call": 1, "given": base.n_given, "applied": model.n_inputs}
        self.sizes |= {"action": model.n_inputs, "has_failed": 1}

    @cached_property
    def step(self) -> list[Stage]:
        """One sample. If it fails, and so does the `probe`, it is tried again from `Start.EVERYTHING`."""
        entering = Stage.traced(self._enter, self.sizes)
        return [entering, *self._choosing(), Stage.traced(self._act, self.sizes)]

    def _choosing(self) -> list[Stage]:
        """Return the stages from any start to the correction."""
        sizes = self.sizes
        stages = [
            Stage.traced(self._begin, sizes, when="beginning"),
            Stage.traced(self._observe, sizes),
            NETWORK,
            Stage.traced(self._decide, sizes),
        ]
        n_alignments = self.base.alignment.n_steps
        if n_alignments:
            stages.append(Stage.traced(self._aim, sizes, when="aligns"))
            stages.append(Stage.traced(self._align, sizes, when="aligns", repeats=n_alignments))
        return stages

    @cached_property
    def probe(self) -> list[Stage]:
        """The base controller on harmless arguments. If even that fails, its memory is to blame."""
        act = self.step[-1]
        return [Stage.traced(self._be_harmless, self.sizes), act]

    @cached_property
    def rearm(self) -> list[Stage]:
        return [Stage.traced(self._release, self.sizes)]

    @cached_property
    def run_at(self) -> list[Stage]:
        """What follows a reset, for a plant that runs at the "applied" input."""
        return [Stage.traced(self._take_input, self.sizes)]

    def _enter(self, ports: Symbols) -> Written:
        """Check the arguments, and tell what the step begins with and whose input it has."""
        call = ports["call"]
        start = ports["start"]
        is_first = ca.logic_or(start == Start.EPISODE, start == Start.STATED)
        beginning = ca.if_else(ca.logic_and(call == Call.TRACK, is_first), Start.RUNNING, start)
        is_running = beginning == Start.RUNNING  # then the first input is the one that the reset was given
        is_anothers = ca.logic_or(call == Call.TRACK, call == Call.OTHER_LOG)
        applied = ca.if_else(call == Call.STEP, ports["u"], ports["applied"])
        return {
            "is_usable": is_finite(stack(ports["given"][: self.base.n_needed], applied)),
            "beginning": beginning,
            "applied": self.base.model.saturate(applied),
            "is_given": ca.logic_or(call != Call.STEP, is_running),
            "is_tracking": ca.logic_or(is_anothers, is_running),
        }

    def _begin(self, ports: Symbols) -> Written:
        """Carry out a `Start`."""
        base = self.base
        model = base.model
        graphs = base.graphs
        start = ports["beginning"]
        stored = graphs.memory.split(ports["estimates"])
        each = base.each(ports["given"])
        y = each[0]
        u = ca.if_else(start == Start.RUNNING, ports["applied"], ports["u"])
        # Setpoints that were announced still hold, unless they may be what has overflowed.
        keeps_line = (
            ca.logic_and(stored["started"], start != Start.EVERYTHING) if stored["started"].numel() else stack()
        )
        r, known = graphs.known(graphs.memory.join(**stored | {"started": keeps_line}), *each)
        line = SetpointLine.of(model, each[1], stored["setpoints"], keeps_line)
        driving = stack(model.with_reference(u, r), *each[2:])

        is_usual = all_of(ca.fabs(graphs.innovation(ports["estimates"], y)) <= self._first_limit)
        is_as_trained = ca.logic_and(start == Start.EPISODE, is_usual)
        renews_base = ca.logic_or(start == Start.RUNNING, start == Start.EVERYTHING)
        estimates = ca.vertsplit(stored["estimates"], model.n_states)
        for i, resting in enumerate(base.resting):
            is_renewed = renews_base if i == 0 and base.law_reads_estimate else ca.logic_not(is_as_trained)
            estimates[i] = ca.if_else(is_renewed, resting(driving, y), estimates[i])
        z = model.law.initial(y, known, list(base.circuit.gain_values.values()))
        z += only_if(start == Start.STATED, base.stated_shift())
        past = ca.repmat(u, model.n_past_inputs, 1)
        c = graphs.memory.join(
            estimates=stack(*estimates),
            law=ca.if_else(start == Start.OBSERVER, stored["law"], z),
            started=ca.SX.ones(graphs.memory.sizes["started"]),
            past_inputs=ca.if_else(start == Start.RUNNING, stack(past), stored["past_inputs"]),
            setpoints=stack(*line.setpoints[1:]),
        )

        needs_no_wait = is_as_trained if self._needs_observer else start == Start.EPISODE
        s = self.supervisor.read(ports)
        first = self.supervisor.first(s, stack(*unwrapped(graphs.inputs, each), u), c, needs_no_wait)
        first["offset"] = only_if(start == Start.OBSERVER, s["offset"])
        return {"estimates": c, **self.supervisor.written(first)}

    def _observe(self, ports: Symbols) -> Written:
        """Work out what Q and the watches see."""
        graphs = self.base.graphs
        each = self.base.each(ports["given"])
        return {
            "observation": graphs.observe(ports["estimates"], *each),
            "innovation": graphs.innovation(ports["estimates"], each[0]),
            "signals": stack(*unwrapped(graphs.inputs, each), ports["u"]),
        }

    def _decide(self, ports: Symbols) -> Written:
        """Give Q's output a weight."""
        base = self.base
        is_lost = ca.SX(0)
        if self._needs_observer:
            is_lost = ca.logic_not(all_of(ca.fabs(ports["innovation"]) <= _LOST * base.anchor.y_size))
        bound = action_bound(base.model.input_low, base.model.input_high, base.circuit.wiring, base.model.widest_action)
        action = saturate(ports["action"], -bound, bound)  # as SB3's `predict` does, and so the C must
        written = self.supervisor.decide(ports, action, is_lost, self._lacks_data(ports))
        written["start"] = ca.if_else(written.pop("is_whole"), Start.NOTHING, Start.OBSERVER)
        if not self._has_network:
            written |= dict.fromkeys(("start", "fell_back", "reason"), 0)
        if base.graphs.n_offsets:
            written |= self._at_the_setpoint(ports["estimates"], self.supervisor.parts.split(written["supervision"]))
        if base.circuit.wiring == "direct" or base.graphs.n_offsets:
            written["handed_over"] = ca.SX.zeros(base.model.n_inputs)
        hands_over = ca.logic_not(all_of(written["handed_over"] == 0))
        if self._without_q(ports) is not None:
            hands_over = ca.logic_or(hands_over, written["has_dropped"])
        return {**written, "aligns": ca.logic_or(ports["is_tracking"], hands_over)}

    def _lacks_data(self, ports: Symbols) -> ca.SX:
        return ca.logic_not(is_finite(ports["given"][self.base.n_needed :, :]))

    def _without_q(self, ports: Symbols) -> ca.SX | None:
        """Return the memory that the base controller would have if Q had never acted, if a watch has kept track."""
        if self.base.circuit.wiring == "direct":
            return None
        s = self.supervisor.read(ports)
        known = (watch.without_q(s) for watch in self.supervisor.watches)
        return next((c for c in known if c is not None), None)

    def _at_the_setpoint(self, c: ca.SX, s: Memory) -> dict[str, ca.SX]:
        """Turn Q's output into an offset of the setpoint. The weight comes last, so that none is left without Q."""
        graphs = self.base.graphs
        offset, steering = graphs.offset(c, s["action"])
        return {
            "estimates": graphs.memory.join(**graphs.memory.split(c) | {"steering": steering}),
            "correction": ca.SX.zeros(self.base.model.n_inputs),
            "full_offset": offset,
            "at_setpoint": s["weight"] * offset,
        }

    def _offset(self, ports: Symbols) -> ca.SX:
        return ports["at_setpoint"] if self.base.graphs.n_offsets else stack()

    def _aim(self, ports: Symbols) -> Written:
        """Work out what the base law should put out if there is to be no bump, and for which arguments.

        A hand-over is for the usual arguments, since a wild reading may be its cause.
        """
        base = self.base
        is_tracking = ports["is_tracking"]
        tracked = ports["applied"]
        if base.circuit.wiring != "direct":
            tracked = tracked - ports["correction"]
        usual = ca.SX(ca.DM(base.usual_arguments))
        v = base.graphs.base(base.started(ports["estimates"]), *base.each(usual))
        aim = {
            "estimates": ports["estimates"],
            "target": ca.if_else(is_tracking, tracked, v + ports["handed_over"]),
            "drift": ca.SX.zeros(base.model.law.n_states),
            "aimed_at": ca.if_else(is_tracking, ports["given"], usual),
            "depth": first_of((ports["beginning"] == Start.RUNNING, Depth.ALL), (is_tracking, Depth.INTEGRATORS)),
        }
        alone = self._without_q(ports)
        if alone is None:
            return aim
        takes_back = ca.logic_and(ports["has_dropped"], ca.logic_not(is_tracking))
        at_drop = self._aim_at_drop(ports, alone)
        return {name: ca.if_else(takes_back, at_drop[name], usually) for name, usually in aim.items()}

    def _aim_at_drop(self, ports: Symbols, alone: ca.SX) -> dict[str, ca.SX]:
        """As Q is dropped, let the law go on as it would `alone`: with that output, and its integrators at that rate.

        Q may have left the plant elsewhere, so each law gets the readings that its observer expects. But a faulty
        sensor would tell both the same.
        """
        base = self.base
        graphs = base.graphs
        _, *others = base.each(ports["given"])
        y = -graphs.innovation(ports["estimates"], 0)
        y_alone = ca.if_else(ports["faulty"], y, -graphs.innovation(alone, 0))
        started = base.started(alone)
        v = graphs.steered(started, y_alone, *others, 0)
        _, known = graphs.known(started, y_alone, *others)
        z = graphs.memory.split(alone)["law"]
        gains = list(base.circuit.gain_values.values())
        z_next = base.model.law.update(z, alone[: base.model.n_states], y_alone, known, v, gains)
        stored = graphs.memory.split(ports["estimates"])
        stored["law"] += times(base.alignment.integrating, z - stored["law"])  # ours may be wound up into a clamp
        return {
            "estimates": graphs.memory.join(**stored),
            "target": v,
            "drift": z_next - z,
            "aimed_at": stack(y, *others),
            "depth": ca.SX(Depth.INTEGRATORS),
        }

    def _align(self, ports: Symbols) -> Written:
        """Move the law's state one step towards that."""
        base = self.base
        c = ports["estimates"]
        stored = base.graphs.memory.split(c)
        each = base.each(ports["aimed_at"])
        _, known = base.graphs.known(base.started(c), *each)
        offset = self._offset(ports)
        known += stack(offset, np.zeros(known.numel() - offset.numel()))
        x_hat = c[: base.model.n_states]
        aim = ports["target"], ports["drift"], ports["depth"]
        stored["law"] = base.alignment.step(stored["law"], x_hat, each[0], known, *aim)
        return {"estimates": base.graphs.memory.join(**stored)}

    def _act(self, ports: Symbols) -> Written:
        """Run the base law, the saturation and the observers, and tell whether the step is sound."""
        base = self.base
        c = base.started(ports["estimates"])
        s = self.supervisor.read(ports)
        each = base.each(ports["given"])
        moved = self._offset(ports)
        v = base.graphs.steered(c, *each, moved)
        if base.circuit.wiring == "direct":  # the action is the whole input, so a smaller weight blends it
            action = ports["correction"] + only_if(s["weight"] < 1, (1 - s["weight"]) * v)
            own = action
        else:
            action = ports["correction"]
            own = v + action
        offset = ca.if_else(ports["is_tracking"], ports["applied"] - own, self.supervisor.offset_decay * s["offset"])
        u, c_next = base.graphs.act_or_follow(c, *each, action + offset, moved, ports["is_given"], ports["applied"])
        c_next = base.turned_back(c_next)

        memory = s | {"offset": offset}
        for watch in self.supervisor.watches:
            memory |= watch.follow(s, Acted(c, c_next, each, u, ports["is_tracking"]))
        overflows = ca.logic_not(is_finite(stack(u, offset, base.own_part(c_next))))
        status = first_of((ca.logic_not(ports["is_usable"]), Status.BAD_MEASUREMENT), (overflows, Status.OVERFLOW))
        may_retry = ca.logic_and(status == Status.OVERFLOW, ports["beginning"] != Start.RUNNING)
        return {
            "u": u,
            "estimates": c_next,
            **self.supervisor.written(memory),
            "status": status,
            "may_retry": may_retry,
        }

    def _be_harmless(self, ports: Symbols) -> Written:
        unused = "correction", "applied", "is_given", "is_tracking", "beginning"
        zeros = {name: np.zeros(self.sizes[name]) for name in (*unused, "at_setpoint") if name in self.sizes}
        return {"given": self.base.usual_arguments, "is_usable": 1, **zeros}

    def _release(self, ports: Symbols) -> Written:
        """Release the latch. An observer that is still far off begins anew."""
        s = self.supervisor.read(ports)
        is_far_off = ca.logic_and(ports["start"] == Start.NOTHING, ca.logic_not(all_of(s["energy"] <= 1)))
        cleared = {name: ca.SX.zeros(s[name].numel()) for watch in self.supervisor.watches for name in watch.cleared}
        return {
            **self.supervisor.written(s | cleared),
            "start": ca.if_else(is_far_off, Start.OBSERVER, ports["start"]),
            "reason": only_if(ca.logic_not(ports["fell_back"]), ports["reason"]),
            "fell_back": 0,
        }

    def _take_input(self, ports: Symbols) -> Written:
        status = only_if(ca.logic_not(is_finite(ports["applied"])), Status.BAD_MEASUREMENT)
        return {"u": self.base.model.saturate(ports["applied"]), "start": Start.RUNNING, "status": status}

"""Decides at each step with what weight Q's correction is applied."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from sb3_youla.runtime.deployed_base import DeployedBase
from sb3_youla.runtime.stages import Symbols, all_of, first_of
from sb3_youla.runtime.watch import Effect, Memory, Reason, Sight, Signs, Watch
from youla_envs.loop.parts import Parts
from youla_envs.tracing.arithmetic import only_if
from youla_envs.tracing.graph import stack

#: As shares of an episode: how long Q takes to come in and to fade out, and the span of its running mean.
_RISE = 0.25
_FALL = 0.05
_MEAN = 0.1
#: What Q puts out beyond its mean by more than this many times an input's usual motion is a spike.
_SPIKE = 10.0
#: Parts of a watch's memory that are ports of their own, since the C's header names them.
_IN_HEADER = "energy", "n_steps"


@dataclass(frozen=True, eq=False)
class BatchEnd(Watch):
    """Q has learned nothing of the time after a batch's end."""

    n_steps: int
    reason = Reason.RANGE
    effect = Effect.FADE

    def sizes(self) -> dict[str, int]:
        return {"age": 1}

    def look(self, s: Memory, signs: Signs) -> Sight:
        return Sight(s["age"] >= self.n_steps, {"age": ca.fmin(s["age"] + 1, self.n_steps)})


@dataclass(frozen=True, eq=False)
class Supervisor:
    """The rules by which Q is held back.

    A fault while Q acts drops it at once, and with a guard that latches. A fault while it is out only keeps it out,
    since Q cannot be its cause. Of several alarms, the first in `watches` gives the reason.
    """

    base: DeployedBase
    watches: Sequence[Watch]

    @cached_property
    def parts(self) -> Parts:
        """The layout of the port "supervision": the memory of each watch, and then its own.

        - "fade": from 0 to 1. Times the user's authority, it is the "weight" of Q's correction.
        - "wait": the steps until the fade may rise.
        - "action": Q's last output, and "mean" its running mean.
        - "offset": the part of the input at a switch that the base law could not take over. It dies out.
        """
        watched = {name: size for watch in self.watches for name, size in watch.sizes().items()}
        kept = {name: size for name, size in watched.items() if name not in _IN_HEADER}
        m = self.base.model.n_inputs
        return Parts(**kept, fade=1, weight=1, wait=1, action=m, mean=m, offset=m)

    def read(self, ports: Symbols) -> dict[str, ca.SX]:
        """Return the memory, part by part."""
        return self.parts.split(ports["supervision"]) | {name: ports[name] for name in _IN_HEADER}

    def written(self, memory: Memory) -> dict[str, ca.SX]:
        """Return the ports that hold this memory."""
        return {"supervision": self.parts.join(**memory)} | {name: memory[name] for name in _IN_HEADER}

    @property
    def offset_decay(self) -> float:
        return 1 - self.base.rate(_RISE)

    def first(self, s: Memory, signals: ca.SX, c: ca.SX, needs_no_wait: ca.SX) -> dict[str, ca.SX]:
        """Return the memory after a start."""
        memory = {name: ca.SX.zeros(part.numel()) for name, part in s.items()}
        for watch in self.watches:
            memory |= watch.first(s, signals, c)
        memory["fade"] = all_of(stack(needs_no_wait, *(watch.admits(signals) for watch in self.watches)))
        memory["wait"] = only_if(ca.logic_not(needs_no_wait), self.base.n_steps)
        return memory

    def decide(self, ports: Symbols, action: ca.SX, is_lost: ca.SX, lacks_data: ca.SX) -> dict[str, ca.SX]:
        """Return the ports that a step writes, in which Q puts out `action` and its observer may be lost.

        A step that `lacks_data` loses the observer too, but that is no fault of Q's, and so does not latch.
        "handed_over" is what the base law's integrators should take over from Q, or give to it, as its weight changes.
        """
        s = self.read(ports)
        broken = [(ca.logic_or(is_lost, lacks_data), Reason.OBSERVER), (ports["has_failed"], Reason.NETWORK)]
        is_whole = first_of(*broken) == 0
        signs = Signs(ports["signals"], ports["innovation"], only_if(is_whole, action))
        memory = dict(s)
        alarms: dict[Effect, list[tuple[ca.SX, Reason]]] = {effect: [] for effect in Effect}
        levels = dict.fromkeys(Effect, ca.SX(0))
        faulty = ca.SX.zeros(self.base.model.n_measurements)
        for watch in self.watches:
            sight = watch.look(s, signs)
            memory |= sight.memory
            alarms[watch.effect].append((sight.is_alarmed, watch.reason))
            levels[watch.effect] = ca.fmax(levels[watch.effect], sight.level)
            faulty = ca.fmax(faulty, sight.faulty)

        fell_back = ports["fell_back"]
        if alarms[Effect.LATCH]:
            is_grave = ca.logic_and(first_of(*broken, *alarms[Effect.LATCH]) > 0, ca.logic_not(lacks_data))
            fell_back = ca.logic_or(fell_back, ca.logic_and(is_grave, s["fade"] > 0))
        fault = first_of(*broken, *alarms[Effect.LATCH], *alarms[Effect.DROP])
        fading = first_of(*alarms[Effect.FADE])

        rise = self.base.rate(_RISE)
        fall = ca.fmax(self.base.rate(_FALL), levels[Effect.FADE])
        wait = ca.fmax(s["wait"] - 1, only_if(ca.logic_and(fault > 0, ca.logic_not(fell_back)), 1 / rise))
        change = ca.if_else(ca.logic_and(fading == 0, wait <= 0), rise, -fall)
        is_dropped = ca.logic_or(fell_back, fault > 0)
        fade = only_if(ca.logic_not(is_dropped), ca.fmin(ca.fmax(s["fade"] + change, 0), 1))
        authority = only_if(ports["authority"] >= 0, ca.fmin(ports["authority"], 1))  # in C it may hold anything
        weight = authority * fade
        mean = only_if(is_whole, self._next_mean(s["mean"], signs.action))
        memory |= {"fade": fade, "weight": weight, "wait": wait, "action": signs.action, "mean": mean}
        reason = first_of(
            (ports["fell_back"], ports["reason"]),
            (fault > 0, fault),
            (fading > 0, fading),
            (fade < 1, ca.if_else(ports["reason"] > 0, ports["reason"], Reason.STARTING)),
        )
        return self.written(memory) | {
            "correction": weight * signs.action,
            "handed_over": (s["weight"] - weight) * s["mean"],
            "has_dropped": ca.logic_and(is_dropped, s["weight"] > 0),
            "faulty": faulty,
            "is_whole": is_whole,
            "fell_back": fell_back,
            "reason": reason,
            "level": levels[Effect.LATCH],
        }

    def _next_mean(self, mean: ca.SX, action: ca.SX) -> ca.SX:
        """Advance the running mean of Q's output. A spike hardly moves it, but it reaches any level that lasts.

        Q may hold a large constant against the law's integrators. Whatever of that is missing from the mean would
        stay in them when Q is dropped, as a step on the plant.
        """
        model = self.base.model
        largest = np.minimum(model.input_high - model.input_low, _SPIKE * self.base.anchor.u_size)
        lowest = ca.fmin(mean, 0) - largest
        highest = ca.fmax(mean, 0) + largest
        counted = ca.fmin(ca.fmax(action, lowest), highest)
        return mean + self.base.rate(_MEAN) * (counted - mean)

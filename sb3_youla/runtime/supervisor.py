"""Decides at each step with what weight Q's correction is applied."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from sb3_youla.guard.limits import Bounds, Envelope, Limits, Reason
from youla_envs.checks import Array
from youla_envs.loop.parts import Parts
from youla_envs.tracing.arithmetic import only_if
from youla_envs.tracing.graph import Symbolic

#: As shares of an episode: how long Q takes to come in and to fade out, and the spans of the running means.
_RISE = 0.25
_FALL = 0.05
_MEAN = 0.1
_SWING = 0.5
_USUAL = 0.5
#: A signal that is this share of its range's width outside it drops Q in one step.
_FAR_OUT = 0.2
#: A reading is stuck if it stays exactly the same while its innovation moves by this many times the sensor's noise.
_STUCK = 10.0


def supervision_parts(n_inputs: int, n_readings: int, n_signals: int, n_copied: int, is_batch: bool) -> Parts:
    """Lay out the supervisor's memory s. What a `rearm` clears comes first.

    - "swing": the running mean of the squared change of Q's output in a step.
    - "excess": the cost that the loop has run up beyond that of the "copy"; see `comparison`.
    - "lasted": for how many steps each of these two has been past its lasting bound, less those in which it has not.
    - "away": the same for "usual", the running mean of the signals, and the lasting range.
    - "reading": the last measurement, and "expected" the innovation of the step in which it last changed.
    - "fade": from 0 to 1. Times the user's authority, it is the "weight" of Q's correction.
    - "wait": the steps until the fade may rise.
    - "action": Q's last output, and "mean" its running mean.
    - "offset": the part of the input at a switch that the base law could not take over. It dies out.
    - "age": the steps of a batch so far.
    """
    m = n_inputs
    watched = {"swing": m, "excess": 1, "lasted": 2, "away": 1, "usual": n_signals}
    stuck = {"reading": n_readings, "expected": n_readings}
    return Parts(
        **watched, **stuck, fade=1, weight=1, wait=1, action=m, mean=m, offset=m, copy=n_copied, age=int(is_batch)
    )


class Signs(NamedTuple):
    """What the supervisor is told in a step, as symbols.

    :ivar signals: The step's arguments and the last input, which the guard's range is about.
    :ivar energy: That of the guard's watch on the innovation.
    :ivar is_lost: Whether the observer has failed; `has_failed` likewise for Q.
    """

    signals: ca.SX
    action: ca.SX
    innovation: ca.SX
    energy: ca.SX
    is_lost: ca.SX
    has_failed: ca.SX
    authority: ca.SX
    fell_back: ca.SX
    reason: ca.SX


class Decision(NamedTuple):
    """What it decides.

    :ivar memory: The parts of its memory that change.
    :ivar handed_over: What the base law's integrators should take over from Q, or give to it, as its weight changes.
    :ivar levels: Of the innovation, the oscillation and the cost. Each is 1 at its limit.
    """

    memory: dict[str, ca.SX]
    correction: ca.SX
    handed_over: ca.SX
    fell_back: ca.SX
    reason: ca.SX
    levels: ca.SX


@dataclass(frozen=True, eq=False)
class Supervisor:
    """The rules by which Q is held back.

    A fault while Q acts drops it at once, and with a guard that latches. A fault while it is out only keeps it out,
    since Q cannot be its cause.

    :ivar n_steps: The length of the task's episode, which sets every time constant.
    :ivar largest: How far beyond its running mean Q's output still counts towards that mean.
    :ivar noise: Of each sensor. One without noise is never taken to be stuck. `steps` are those of its rounding.
    """

    guard: Limits | None
    n_steps: int
    largest: Array
    noise: Array
    steps: Array

    def rate(self, share: float) -> float:
        """Return 1 over the number of steps in this share of an episode."""
        return 1 / max(share * self.n_steps, 1)

    @property
    def offset_decay(self) -> float:
        return 1 - self.rate(_RISE)

    @property
    def envelope(self) -> Envelope | None:
        return None if self.guard is None else self.guard.envelope

    def is_in_range(self, signals: ca.SX) -> ca.SX:
        return ca.SX(1) if self.envelope is None else _is_within(signals, self.envelope.brief)

    def bounded(self, signals: ca.SX) -> ca.SX:
        """Clip signals to their range, so that a running mean soon forgets a spike."""
        if self.envelope is None:
            return signals
        return ca.fmin(ca.fmax(signals, self.envelope.brief.low), self.envelope.brief.high)

    def decide(self, s: dict[str, ca.SX], signs: Signs) -> Decision:
        is_broken = ca.logic_or(signs.is_lost, signs.has_failed)
        is_whole = ca.logic_not(is_broken)
        action = only_if(is_whole, signs.action)
        watched, levels = self._watch(s, signs, action)
        fault = _first_of(
            (signs.is_lost, Reason.OBSERVER),
            (signs.has_failed, Reason.NETWORK),
            (ca.logic_not(levels[0] <= 1), Reason.INNOVATION),
            (levels[1] > 1, Reason.OSCILLATION),
            (levels[2] > 1, Reason.COST),
        )
        fell_back = signs.fell_back
        if self.guard is not None:
            fell_back = ca.logic_or(fell_back, ca.logic_and(fault > 0, s["fade"] > 0))

        is_stuck, readings = self._stuck(s, signs)
        fault = ca.if_else(fault > 0, fault, only_if(is_stuck, Reason.STUCK))  # it passes, so it does not latch

        wait = ca.fmax(s["wait"] - 1, only_if(ca.logic_and(fault > 0, ca.logic_not(fell_back)), 1 / self.rate(_RISE)))
        is_in_range = ca.logic_and(self.is_in_range(signs.signals), watched["away"] <= self.n_steps)
        if s["age"].numel():  # Q has learned nothing of the time after a batch's end
            is_in_range = ca.logic_and(is_in_range, s["age"] < self.n_steps)
        fall = ca.fmax(self.rate(_FALL), self._outside(signs.signals) / _FAR_OUT)
        change = ca.if_else(ca.logic_and(is_in_range, wait <= 0), self.rate(_RISE), -fall)
        is_dropped = ca.logic_or(fell_back, fault > 0)
        fade = only_if(ca.logic_not(is_dropped), ca.fmin(ca.fmax(s["fade"] + change, 0), 1))
        weight = signs.authority * fade
        reason = _first_of(
            (signs.fell_back, signs.reason),
            (fault > 0, fault),
            (ca.logic_not(is_in_range), Reason.RANGE),
            (fade < 1, ca.if_else(signs.reason > 0, signs.reason, Reason.STARTING)),
        )
        memory = {
            **watched,
            **readings,
            "excess": only_if(fade > 0, s["excess"]),
            "fade": fade,
            "weight": weight,
            "wait": wait,
            "age": ca.fmin(s["age"] + 1, self.n_steps),
            "action": action,
            "mean": only_if(is_whole, self._next_mean(s["mean"], action)),
        }
        handed_over = (s["weight"] - weight) * s["mean"]
        return Decision(memory, weight * action, handed_over, fell_back, reason, levels)

    def _next_mean(self, mean: ca.SX, action: ca.SX) -> ca.SX:
        """Advance the running mean of Q's output. A spike hardly moves it, but it reaches any level that lasts.

        Q may hold a large constant against the law's integrators. Whatever of that is missing from the mean would
        stay in them when Q is dropped, as a step on the plant.
        """
        lowest = ca.fmin(mean, 0) - self.largest
        highest = ca.fmax(mean, 0) + self.largest
        counted = ca.fmin(ca.fmax(action, lowest), highest)
        return mean + self.rate(_MEAN) * (counted - mean)

    def _watch(self, s: dict[str, ca.SX], signs: Signs, action: ca.SX) -> tuple[dict[str, ca.SX], ca.SX]:
        """Return the guard's next memory, and its three levels."""
        levels = ca.SX.zeros(3)
        if self.guard is not None:
            levels[0] = ca.sqrt(ca.mmax(signs.energy))
        if self.envelope is None:
            return {"away": s["away"]}, levels
        brief = self.envelope.brief
        lasting = self.envelope.lasting
        swing = s["swing"] + self.rate(_SWING) * ((action - s["action"]) ** 2 - s["swing"])
        swings = ca.sqrt(swing)
        is_past = ca.vertcat(ca.mmax(swings / lasting.oscillation) > 1, s["excess"] > lasting.excess)
        lasted = self._counted(s["lasted"], is_past)
        levels[1] = ca.fmax(ca.mmax(swings / brief.oscillation), lasted[0] / self.n_steps)
        levels[2] = ca.fmax(s["excess"] / brief.excess, lasted[1] / self.n_steps)
        usual = s["usual"] + self.rate(_USUAL) * (self.bounded(signs.signals) - s["usual"])
        away = self._counted(s["away"], ca.logic_not(_is_within(usual, lasting)))
        return {"swing": swing, "lasted": lasted, "away": away, "usual": usual}, levels

    def _stuck(self, s: dict[str, ca.SX], signs: Signs) -> tuple[ca.SX, dict[str, ca.SX]]:
        """Tell whether a reading is stuck, and return what to remember. One that is only rounded is not."""
        if self.envelope is None:
            return ca.SX(0), {}
        y = signs.signals[: len(self.noise)]
        expected = ca.if_else(y == s["reading"], s["expected"], signs.innovation)
        most = np.where(self.noise > 0, _STUCK * self.noise + 3 * self.steps, np.inf) + 1e-6 * ca.fabs(y)
        return ca.mmax(ca.fabs(signs.innovation - expected) > most), {"reading": y, "expected": expected}

    def _outside(self, signals: ca.SX) -> ca.SX:
        """Measure how far the signals are outside their range, as a share of its width."""
        if self.envelope is None:
            return ca.SX(0)
        width = np.maximum(self.envelope.brief.high - self.envelope.brief.low, 1e-30)
        return ca.mmax(ca.fabs(signals - self.bounded(signals)) / width)

    def _counted(self, count: ca.SX, is_past: ca.SX) -> ca.SX:
        """Count up while past a bound and down while not, up to one and a half episodes."""
        return ca.fmin(ca.fmax(count + 2 * is_past - 1, 0), 1.5 * self.n_steps)


def _is_within(signals: ca.SX, bounds: Bounds) -> ca.SX:
    return all_of(ca.logic_and(signals >= bounds.low, signals <= bounds.high))


def _first_of(*cases: tuple[ca.SX, Symbolic]) -> ca.SX:
    """Return the value of the first case whose condition holds, or else 0."""
    result = ca.SX(0)
    for condition, value in reversed(cases):
        result = ca.if_else(condition, value, result)
    return result


def all_of(conditions: ca.SX) -> ca.SX:
    result = ca.SX(1)
    for condition in ca.vertsplit(conditions):
        result = ca.logic_and(result, condition)
    return result


def is_finite(values: ca.SX) -> ca.SX:
    """Tell whether all values are finite in float32."""
    return all_of(ca.fabs(values) < float(np.finfo(np.float32).max))

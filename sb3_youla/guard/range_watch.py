"""Fades Q out where the loop runs outside the range of its training, briefly or on average."""

import casadi as ca
import numpy as np

from sb3_youla.guard.calibrated import CalibratedWatch, with_bounds
from sb3_youla.guard.evidence import ORDINARY, Evidence, ordinary
from sb3_youla.guard.limits import Bounds, Limits
from sb3_youla.runtime.stages import all_of
from sb3_youla.runtime.watch import Effect, Memory, Reason, Sight, Signs
from youla_envs.checks import Array

#: The span of the signals' running mean, as a share of an episode.
_USUAL = 0.5
#: A signal that is this share of its range's width outside it drops Q in one step.
_FAR_OUT = 0.2


class RangeWatch(CalibratedWatch):
    """Its "usual" is the running mean of the signals, and "away" counts the steps in which that is out of its range."""

    reason = Reason.RANGE
    effect = Effect.FADE
    recorded = "signals", "usual"

    def sizes(self) -> dict[str, int]:
        return {"usual": self.base.n_given + self.base.model.n_inputs, "away": 1}

    def first(self, s: Memory, signals: ca.SX, c: ca.SX) -> Memory:
        return {"usual": self._bounded(signals)}

    def admits(self, signals: ca.SX) -> ca.SX:
        return _is_within(signals, self.envelope.brief)

    def look(self, s: Memory, signs: Signs) -> Sight:
        bounded = self._bounded(signs.signals)
        usual = s["usual"] + self.base.rate(_USUAL) * (bounded - s["usual"])
        away = self.counted(s["away"], ca.logic_not(_is_within(usual, self.envelope.lasting)))
        is_in_range = ca.logic_and(self.admits(signs.signals), away <= self.base.n_steps)
        width = np.maximum(self.envelope.brief.high - self.envelope.brief.low, 1e-30)
        outside = ca.mmax(ca.fabs(signs.signals - bounded) / width)
        return Sight(ca.logic_not(is_in_range), {"usual": usual, "away": away}, outside / _FAR_OUT)

    def _bounded(self, signals: ca.SX) -> ca.SX:
        """Clip signals to their range, so that a running mean soon forgets a spike."""
        return ca.fmin(ca.fmax(signals, self.envelope.brief.low), self.envelope.brief.high)

    def calibrated(self, limits: Limits, evidence: Evidence) -> Limits:
        seen = _seen_range(evidence)
        dwelt = seen.copy()
        inputs = slice(self.base.n_given, None)
        dwelt[:, inputs] = np.where(np.isinf(seen), seen, _dwelling_range(evidence))[:, inputs]
        limits = with_bounds(limits, "low", seen[0], dwelt[0])
        return with_bounds(limits, "high", seen[1], dwelt[1])


def _is_within(signals: ca.SX, bounds: Bounds) -> ca.SX:
    return all_of(ca.logic_and(signals >= bounds.low, signals <= bounds.high))


def _widened(low: Array, high: Array, room: Array) -> Array:
    room = room + 1e-4 * np.maximum(np.abs(low), np.abs(high))  # for a constant, which is rounded
    return np.array([low - room, high + room])


def _seen_range(evidence: Evidence) -> Array:
    """Return the range of the signals, as (low, high). A signal that drifts without end has none."""
    short = evidence.short["signals"]
    long = evidence.long["signals"]
    low = np.minimum(short.low.min(axis=0), -ordinary(-long.low))
    high = np.maximum(short.high.max(axis=0), ordinary(long.high))
    drifts = high - low > 3 * (short.high.max(axis=0) - short.low.min(axis=0))
    ends = low - evidence.room(-short.low), high + evidence.room(short.high)
    return np.where(drifts, [[-np.inf], [np.inf]], _widened(*ends, evidence.more / 5 * (high - low)))


def _dwelling_range(evidence: Evidence) -> Array:
    """Return the range of the signals' running means. It holds each steady state of the nominal plant."""
    tail = (1 - ORDINARY) / 2
    low, high = np.quantile(evidence.long["usual"].samples, [tail, 1 - tail], axis=(0, 1))
    steady = evidence.steady["usual"].samples
    levels = steady[:, steady.shape[1] // 2 :].mean(axis=1)
    low = np.minimum(low, levels.min(axis=0))
    high = np.maximum(high, levels.max(axis=0))
    # Where training soon comes to rest, the loop dwells in a range as narrow as its noise. It has seen more than that.
    short = evidence.short["signals"]
    width = np.maximum(high - low, np.median(short.high - short.low, axis=0))
    return _widened(low, high, evidence.more / 5 * width)

"""Finds the PID that made a log's input, and compares it with the one that the user states."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy

from sb3_youla.estimation.rules import least_squares
from youla_envs.checks import Array
from youla_envs.modelling.doubts import Doubt
from youla_envs.modelling.windup import Integrating

#: Changes are summed with this leak, so that rounding in the log matters less than what the law does.
_LEAK = 0.9
#: A law explains a log if it leaves less than this share of the input's motion.
_EXPLAINS = 0.2
#: A further term must take this share off what is left.
_EARNS = 0.15
_SAME = 0.1
#: In so many first rows of a stretch, the derivative's filter settles.
_FIRST_ROWS = 18
#: The law is followed through so many stays at a limit, and for so many rows after each.
_MOST_STAYS = 20
_ROWS_AFTER = 5


class Gains(NamedTuple):
    """One loop's PID, with the arguments of `youla_envs.PID`."""

    kp: float
    ki: float = 0.0
    kd: float = 0.0
    derivative_filter: float = 0.0
    setpoint_weight: float = 1.0
    derivative_weight: float = 0.0

    def __str__(self) -> str:
        shown = ["kp", *(name for name in ("ki", "kd") if getattr(self, name))]
        if self.kd:
            shown += ["derivative_filter", *["derivative_weight"] * bool(self.derivative_weight)]
        if self.setpoint_weight != 1:
            shown.append("setpoint_weight")
        return ", ".join(f"{name} = {getattr(self, name):.4g}" for name in shown)


@dataclass(frozen=True, eq=False)
class LoggedLoop:
    """One input with its measurement and setpoint. Only the rows that `count` show what the law does."""

    dt: float
    u: Array
    y: Array
    r: Array
    counts: Array
    is_acting: Array
    low: float
    high: float

    @classmethod
    def of(cls, dt: float, stretches: Sequence[Array], low: float, high: float, is_idle: Array | None = None) -> Self:
        """Join stretches of (u, y, r). A row counts if it and those before it are known, and not at a limit.

        :param is_idle: Marks any rows in which the law was not at work.
        """
        joined = np.vstack(stretches)
        is_acting = np.concatenate([np.arange(len(stretch)) >= _FIRST_ROWS for stretch in stretches])
        is_acting &= np.isfinite(joined).all(axis=1)
        if is_idle is not None:
            is_acting &= ~is_idle
        is_free = is_acting & (joined[:, 0] > low) & (joined[:, 0] < high)
        counts = np.convolve(is_free, np.ones(3))[: len(is_free)] == 3
        rows = np.arange(len(joined))
        u, y, r = (np.interp(rows, rows[np.isfinite(each)], each[np.isfinite(each)]) for each in joined.T)
        return cls(dt, u, y, r, counts, is_acting, low, high)

    def _summed(self, changes: Array) -> Array:
        return scipy.signal.lfilter([1], [1, -_LEAK], changes * self.counts)

    def _change(self, signal: Array) -> Array:
        return self._summed(np.diff(signal, prepend=signal[0]))

    def _rate(self, lag: float, derivative_weight: float) -> Array:
        signal = derivative_weight * self.r - self.y
        share = self.dt / (self.dt + lag)
        return scipy.signal.lfilter([share / self.dt], [1, share - 1], np.diff(signal, prepend=signal[0]))

    def _terms(self, lag: float, derivative_weight: float) -> Array:
        """Return what kp, ki, kd and kp·(setpoint_weight − 1) multiply, (4, rows)."""
        error = self.r - self.y
        integral = self._summed(self.dt * np.roll(error, 1))
        derivative = self._change(self._rate(lag, derivative_weight))
        return np.array([self._change(error), integral, derivative, self._change(self.r)])

    def left_by(self, gains: Gains) -> float:
        """Return the share of the input's motion that these gains do not explain."""
        factors = [gains.kp, gains.ki, gains.kd, gains.kp * (gains.setpoint_weight - 1)]
        motion = self._change(self.u)
        left = motion - factors @ self._terms(gains.derivative_filter, gains.derivative_weight)
        return float(np.linalg.norm(left) / (np.linalg.norm(motion) + 1e-300))

    def _with_terms(self, chosen: list[int], lag: float, derivative_weight: float) -> Gains:
        factors = np.zeros(4)
        factors[chosen] = least_squares(self._terms(lag, derivative_weight)[chosen].T, self._change(self.u))
        kp, ki, kd, more = factors.tolist()
        return Gains(kp, ki, kd, lag, 1 + more / kp if more else 1.0, derivative_weight)

    def _with_best_filter(self, chosen: list[int], derivative_weight: float) -> Gains:
        def gains(size: float) -> Gains:
            return self._with_terms(chosen, self.dt * float(np.expm1(size)), derivative_weight)

        sizes = np.linspace(0, 5, 11)
        best = min(sizes, key=lambda size: self.left_by(gains(size)))
        bounds = max(best - 0.5, 0), best + 0.5
        near = scipy.optimize.minimize_scalar(lambda size: self.left_by(gains(size)), bounds=bounds)
        return min(gains(best), gains(near.x), key=self.left_by)

    def estimate(self) -> Gains | None:
        """Find the simplest PID that explains the input about as well as any. Return None if none explains it."""
        candidates = []
        for has_integral, has_weight in itertools.product((False, True), repeat=2):
            chosen = [0, *[1] * has_integral, *[3] * has_weight]
            candidates.append((len(chosen), self._with_terms(chosen, 0.0, 0.0)))
            candidates += [(len(chosen) + 2 + kick, self._with_best_filter([*chosen, 2], kick)) for kick in (0, 1)]
        left = [self.left_by(gains) for _, gains in candidates]
        if not min(left) < _EXPLAINS or not self.counts.any():
            return None
        good = [k for k, share in enumerate(left) if (1 - _EARNS) * share <= min(left) + 1e-4]
        return candidates[min(good, key=lambda k: (candidates[k][0], left[k]))][1]

    def mismatch(self, stated: Gains, name: str) -> Doubt | None:
        """Say how the `stated` gains differ from those that made the input `name`, if they do."""
        if not self.counts.any():
            return Doubt(f"No PID is at work on {name} between its limits in this log, so the gains are not checked.")
        if self.left_by(stated) < 0.02:
            return None
        found = self.estimate()
        if found is None:
            if self.left_by(stated) < _EXPLAINS:
                return None
            return Doubt(
                f"The gains do not match the logged {name}, and no PID on this setpoint does. That is as it should be "
                "if the log was taken in manual, or with a test signal or feedforward. If the controller is slower "
                "than the log, give its period= (--period). Otherwise check the columns."
            )
        differing = [key for key in Gains._fields if not self._is_same(stated, found, key)]
        if not differing:
            return None
        slips = [_slip(stated, found, key, self.dt) for key in differing]
        text = f"The gains do not match the logged {name}: you gave {stated}, and the log shows {found}."
        hints = list(filter(None, slips)) or [
            "If a learned controller or a feedforward acted beside the PID, pass check_gains=False (--no-check-gains)."
        ]
        return Doubt(" ".join([text, *hints]), is_grave=True)

    def miss_at_limits(self, gains: Gains, windup: float | str) -> float:
        """Run the PID with this anti-windup through the logged stays at a limit, each from the input just before.

        :return: Its mean largest miss in a stay, as a share of the logged input's range. It is 0 without a stay.
        """
        derivative = gains.kd * self._rate(gains.derivative_filter, gains.derivative_weight)
        others = gains.kp * (gains.setpoint_weight * self.r - self.y) + derivative
        unweighted = gains.kp * (1 - gains.setpoint_weight) * self.y
        steps = self.dt * gains.ki * (self.r - self.y)
        misses = []
        for rows in self._stays():
            integral = self.u[rows[0]] - others[rows[0]]
            worst = 0.0
            for k in rows:
                wanted = integral + others[k]
                u = min(max(wanted, self.low), self.high)
                is_free = self.low < self.u[k] < self.high
                worst = max(worst, abs((wanted if is_free else u) - self.u[k]))
                integrating = Integrating(steps[k], integral - unweighted[k], wanted, u - wanted)
                integral += float(integrating.change(windup, self.dt, self.low, self.high))
            misses.append(worst)
        return float(np.mean(misses) / np.ptp(self.u)) if misses else 0.0

    def _stays(self) -> list[range]:
        """List the rows from just before the input reaches a limit until a little after it has left."""
        is_limited = (self.u <= self.low) | (self.u >= self.high)
        stays = []
        for (rows,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_limited)[0]):
            around = range(rows.start - 1, min(rows.stop + _ROWS_AFTER, len(self.u)))
            if rows.start and self.counts[around.start] and self.is_acting[around].all():
                stays.append(around)
        return sorted(stays, key=len)[-_MOST_STAYS:]

    def _is_same(self, stated: Gains, found: Gains, key: str) -> bool:
        """Tell whether one of the gains is near the one that was found, or else makes next to no difference."""
        is_near = abs(getattr(stated, key) - getattr(found, key)) <= _SAME * abs(getattr(found, key))
        swapped = found._replace(**{key: getattr(stated, key)})
        return is_near or self.left_by(swapped) < 1.5 * self.left_by(found) + (0.1 if "filter" in key else 0.01)


def _slip(stated: Gains, found: Gains, key: str, dt: float) -> str | None:
    """Guess the form or the unit in which the user gave one of the gains."""
    given = getattr(stated, key)
    true = getattr(found, key)
    if not (given and true):
        return None
    guesses = {
        "kp": {"has the wrong sign": -true, "is a proportional band; give 100 over that": 100 / true},
        "ki": {
            "is the time Ti; give kp/Ti": found.kp / true,
            "is per sample; give it per second": true * dt,
            "is 1/Ti; give kp/Ti": true / found.kp,
            "is per minute; give it per second": true * 60,
            "is Ti in minutes; give kp/Ti, per second": found.kp / true / 60,
        },
        "kd": {"is the time Td; give kp·Td": true / found.kp, "is per sample; give it times dt": true / dt},
    }
    for guess, value in guesses.get(key, {}).items():
        if abs(given / value - 1) < _SAME:
            return f"It seems that your {key} {guess}."
    return None

"""The PID of a rig: as the user states it, set against the log, or else as the log shows it."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sb3_youla.identification.logged_law import Gains, LoggedLoop
from sb3_youla.identification.rig_log import SAME_PERIOD, RigLog
from sb3_youla.logs.notes import Kind, Note
from youla_envs.checks import as_vector
from youla_envs.modelling.doubts import Doubt
from youla_envs.modelling.pid import PID
from youla_envs.modelling.windup import WINDUPS

#: An anti-windup fits a log if it misses the input by less than this share of its range.
_FITS = 0.05
_ESTIMATED = Doubt("The gains are estimated from the log. Check them: they are what the export falls back to.")


@dataclass(frozen=True, eq=False)
class RigLaw:
    """Each loop's gains.

    :ivar log: At the controller's period.
    :ivar arguments: Those of the task's `PID`.
    """

    log: RigLog
    gains: list[Gains]
    arguments: dict[str, Any]
    notes: list[Note]

    @classmethod
    def of(cls, log: RigLog, stated: PID | None, period: float | None, checks: bool) -> Self:
        notes = []
        own_period = _period_in(log)
        if period is None and own_period != log.dt:
            notes.append(Note(f"The PID acts every {own_period:g} s, so the log is resampled to that.", Kind.TIME))
        is_in_step = period is None or math.isclose(period, own_period, rel_tol=SAME_PERIOD)
        loops = _loops(log.at_period(own_period))
        log = log.at_period(period or own_period)
        if stated is None:
            gains = _estimated(loops)
            doubts = [_ESTIMATED]
        else:
            gains = _as_gains(stated, log)
            unchecked = _why_unchecked(loops, is_in_step, checks)
            if unchecked:
                loops = []
            found = [unchecked, *map(LoggedLoop.mismatch, loops, gains, log.names["u"])]
            doubts = [doubt for doubt in found if doubt]
        notes += [Note.of(doubt, Kind.GAINS) for doubt in doubts]
        arguments = _arguments(log, gains, stated)
        if loops and (stated is None or not doubts):
            arguments, on_windup = _with_logged_windup(arguments, loops, gains)
            notes += on_windup
        return cls(log, gains, arguments, notes)


def _loops(log: RigLog) -> list[LoggedLoop]:
    loops = []
    for i in range(log.n_loops if log.r is not None else 0):
        signals = [np.column_stack([part.u[:, i], part.y[:, i], np.asarray(part.r)[:, i]]) for part in log.stretches]
        is_idle = log.is_tracking(i) | log.is_out_of_reach(i)
        loops.append(LoggedLoop.of(log.dt, signals, log.low[i], log.high[i], is_idle))
    return loops


def _period_in(log: RigLog) -> float:
    """Return the period of the PID that made the log. If none is seen to act every few rows, that is the log's own."""
    if log.r is None or log.tick == 1 or not log.is_long_enough_for(log.tick * log.dt):
        return log.dt
    period = float(f"{log.tick * log.dt:.12g}")
    return period if all(loop.estimate() for loop in _loops(log.at_period(period))) else log.dt


def _why_unchecked(loops: list[LoggedLoop], is_in_step: bool, checks: bool) -> Doubt | None:
    if not loops:
        return Doubt("The log has no setpoint, so the gains are not checked against it.")
    if not checks:
        return Doubt("As you asked, the gains are not checked against the log.")
    if not is_in_step:
        return Doubt("The log's rows are not the controller's samples, so the gains are not checked against it.")
    return None


def _estimated(loops: list[LoggedLoop]) -> list[Gains]:
    found = [loop.estimate() for loop in loops]
    if not found or None in found:
        cause = "no PID on the setpoint explains its input" if found else "it has no setpoint column"
        raise ValueError(f"The gains cannot be found from this log, since {cause}. Give base_law= (--pid).")
    return [gains for gains in found if gains]


def _as_gains(stated: PID, log: RigLog) -> list[Gains]:
    if stated.measurements is not None or stated.inputs is not None:
        raise ValueError("Name the columns so that input i acts on measurement i, and leave those out of the PID.")
    parts = {key: getattr(stated, key) for key in Gains._fields}
    has_filter = stated.derivative_filter is not None
    if not has_filter:
        parts["derivative_filter"] = 0.0
    rows = np.transpose([as_vector(f"PID's {key}", part, log.n_loops) for key, part in parts.items()])
    gains = [Gains(*row) for row in rows.tolist()]
    if has_filter:
        return gains
    return [each._replace(derivative_filter=abs(each.kd / each.kp) / 10 if each.kp else log.period) for each in gains]


def _arguments(log: RigLog, gains: list[Gains], stated: PID | None) -> dict[str, Any]:
    """An integrator starts from the log's mean input, unless it has a bias."""
    arguments: dict[str, Any] = {key: [getattr(each, key) for each in gains] for key in Gains._fields}
    if stated is None:
        errors = np.nanmean(np.asarray(log.r) - log.y, axis=0)
        bias = log.u.mean(axis=0) - np.where(arguments["ki"], 0, arguments["kp"] * errors)
        return arguments | {"bias": bias.tolist()}
    bias = as_vector("PID's bias", stated.bias, log.n_loops)
    bias = np.where((bias == 0) & np.not_equal(arguments["ki"], 0), log.u.mean(axis=0), bias)
    if isinstance(stated.anti_windup, str):
        arguments["anti_windup"] = stated.anti_windup
    elif stated.anti_windup is not None:
        arguments["anti_windup"] = as_vector("PID's anti_windup", stated.anti_windup, log.n_loops).tolist()
    return arguments | {"bias": bias.tolist()}


def _with_logged_windup(
    arguments: dict[str, Any], loops: list[LoggedLoop], gains: list[Gains]
) -> tuple[dict[str, Any], list[Note]]:
    """Set the anti-windup against the log. If the user states none, take the kind that the log shows."""

    def miss(windup: Any) -> float:
        each = [windup] * len(loops) if isinstance(windup, str | float) else windup
        return max(map(LoggedLoop.miss_at_limits, loops, gains, each))

    usual = [abs(each.ki) / (abs(each.kp) + 1e-30) for each in gains]
    present = miss(arguments.get("anti_windup", usual))
    if present <= _FITS or not any(each.ki for each in gains):
        return arguments, []
    has_limits = all(np.isfinite([loop.low, loop.high]).all() for loop in loops)
    kinds: dict[Any, str] = {kind: text for kind, text in WINDUPS.items() if has_limits or kind == "velocity"}
    kinds[0.0] = "the integral winds up freely"
    best = min(kinds, key=miss)
    differs = f"At the input's limits, the PID differs from the logged one by {present:.0%} of the input's range."
    if miss(best) > _FITS:
        advice = "Check the limits and anti_windup. To leave your own PID in place, export the setpoint block."
        return arguments, [Note.of(Doubt(f"{differs} {advice}"), Kind.GAINS)]
    shown = f"In the log, {kinds[best]} (anti_windup={best!r})."
    if "anti_windup" in arguments:
        return arguments, [Note.of(Doubt(f"{differs} {shown}", is_grave=True), Kind.GAINS)]
    return arguments | {"anti_windup": best}, [Note(f"{shown} The task's PID does the same.", Kind.GAINS)]

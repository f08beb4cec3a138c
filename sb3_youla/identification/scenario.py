"""What a log shows of the work that a loop has to do: its setpoints, its loads and its noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from sb3_youla.estimation.rules import unexplained_by
from sb3_youla.identification.black_box import Paths
from sb3_youla.identification.predictions import Whitening
from sb3_youla.identification.record import Record
from youla_envs.checks import Array

#: A setpoint that changes in more than this share of the rows is a smooth one. So many waves stand for it.
_SMOOTH = 0.2
_N_WAVES = 4
#: Even if the log shows no load, training has one of this share of what the setpoints ask of the input.
LEAST_LOAD = 0.15
_MOSTLY = 0.3
EXPERIMENT = (
    "Log the loop while you step its setpoint up and down about ten times, each by ten times the noise or more, and "
    "wait until it has settled. In manual, step the input instead."
)
OUT_OF_REACH = (
    "In the middle of the setpoint's range, the model's input rests at its limit. Give a range that the plant can "
    f"reach, as setpoint_range= (--setpoint-range). If it can reach this one, the model is wrong. {EXPERIMENT}"
)


def rounding_step(signal: Array) -> float:
    """Return the step to which a signal was rounded: the least gap between its values."""
    gaps = np.diff(np.unique(signal[np.isfinite(signal)]))
    return float(gaps.min()) if len(gaps) else 0.0


def roughness(signal: Array) -> float:
    """Estimate the noise on a signal that is smooth but for that."""
    bends = np.diff(signal[np.isfinite(signal)], 2)
    return max(float(np.median(np.abs(bends))) / 1.65, rounding_step(signal) / 12**0.5)


def setpoint_of(r: Array, dt: float) -> dict[str, Any]:
    """Describe a logged setpoint: its range, and for a smooth one the size and the band of each wave."""
    found: dict[str, Any] = {"range": [float(r.min()), float(r.max())]}
    if np.mean(np.diff(r) != 0) <= _SMOOTH:
        return found
    frequencies, power = scipy.signal.periodogram(r, 2 * np.pi / dt, "hann", scaling="spectrum")
    power *= r.var() / power[1:].sum()
    # Each band has as much of the acceleration's and of the speed's power together.
    shares = sum(np.cumsum(power * frequencies**k) / (power @ frequencies**k) for k in (2, 3)) / 2
    edges = np.maximum.accumulate(np.searchsorted(shares, np.linspace(0, 0.95, _N_WAVES + 1)).clip(1))
    found["waves"] = []
    for first, last in zip(edges, np.maximum(edges[1:], edges[:-1] + 1), strict=False):
        band = slice(first, last)
        middle = np.sqrt(power[band] @ frequencies[band] ** 2 / power[band].sum())
        found["waves"].append([float(np.sqrt(2 * power[band].sum())), 0.6 * float(middle), 1.4 * float(middle)])
    return found


def holds_of(setpoints: Sequence[Array]) -> tuple[float, float]:
    """Return the shortest and the longest usual time at one level, in samples. They are infinite if there is none."""
    gaps = [np.diff(np.flatnonzero(np.diff(r))) for r in setpoints if np.mean(np.diff(r) != 0) <= _SMOOTH]
    holds = np.concatenate([[], *gaps])
    holds = holds[holds > 3]  # and not the rows of a ramp
    if not len(holds):
        return np.inf, np.inf
    shortest, longest = np.quantile(holds, [0.1, 0.9])
    return 0.8 * float(shortest), 1.2 * float(longest)


def noise_of(record: Record, paths: Paths, y: Array) -> float:
    return max(record.spread_of(Whitening(record, paths).misses), rounding_step(y) / 12**0.5)


def _smoothed(signal: Array, settling: int) -> Array:
    return scipy.ndimage.gaussian_filter1d(signal, max(settling / 12, 1.5), mode="nearest")


def _as_load(record: Record, paths: Paths, settling: int) -> Array:
    """Return the slow part of the load on the own input that would explain all that the paths do not."""
    derivative = _smoothed(np.cumsum(record.unexplained(paths)), settling)
    load = np.zeros(len(derivative))
    path = paths[record.own]
    if record.curves.lag is not None:
        path = path._replace(lags=(path.lags[0] * record.curves.lag(record.readings), *path.lags[1:]))
    for coefficient in path.denominator()[:3]:
        load += coefficient * derivative / path.gain
        derivative = np.gradient(derivative)
    edge = min(settling // 3, len(load) // 4)
    return np.pad(load[edge : len(load) - edge], edge, mode="edge")


def load_of(record: Record, paths: Paths, settling: int) -> float:
    """Return the range of that load. It covers the nonlinearities that the model lacks, too."""
    u = record.u[:, record.own]
    load = _as_load(record, paths, settling)
    if record.curves.input is not None:  # it enters before the curve
        undone = record.curves.input.inverse
        load = undone(u + load - load.mean()) - undone(u)
        u = undone(u)
    return 3**0.5 * float(max(load.std(), LEAST_LOAD * _smoothed(u, settling).std()))


def friction_of(record: Record, paths: Paths, settling: int) -> float:
    """Return how much of the own input works against the direction of motion, if that is most of what is missing."""
    speed = _smoothed(record.changes, settling)
    direction = _smoothed(np.sign(speed * paths[record.own].gain), settling)
    linear = np.column_stack([np.ones(len(speed)), speed, np.gradient(speed), np.cumsum(speed)])
    both = np.column_stack([_as_load(record, paths, settling), direction])
    load, direction = unexplained_by(linear, both).T
    size = -(load @ direction) / (direction @ direction + 1e-300)
    return float(size) if size**2 * (direction @ direction) > _MOSTLY * (load @ load) else 0.0

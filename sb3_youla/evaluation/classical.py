"""Gain, delay and disk margins of a loop transfer function, one input at a time with the other loops closed."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy.optimize

from youla_envs.checks import Array
from youla_envs.modelling.gains import spectral_radius

if TYPE_CHECKING:  # it takes a second to import
    import control

Transfer: TypeAlias = "control.StateSpace"


@dataclass(frozen=True)
class ClassicalMargins:
    """The linearised loop is stable for gains between `gain_low` and `gain_high`, or with less than `delay` samples.

    :ivar disk: The size α of the symmetric disk margin: gain and phase may change together by (2 + δ)/(2 − δ),
        for any complex |δ| < α.
    """

    gain_low: float
    gain_high: float
    delay: float
    disk: float


def single_loop(L: Transfer, i: int) -> Transfer:
    """Return the loop at input i."""
    others = np.arange(L.ninputs) != i
    return type(L)(L.A - L.B[:, others] @ L.C[others], L.B[:, [i]], L.C[[i]], [[0.0]], L.dt)


def frequencies(L: Transfer) -> Array:
    """Choose frequencies in rad/s, up to the Nyquist frequency.

    The closed loop's own are among them, as it may peak sharply there.
    """
    angles = np.abs(np.angle(np.linalg.eigvals(L.A - L.B @ L.C)))
    return np.unique(np.append(np.geomspace(1e-5, np.pi, 1000), angles[angles > 1e-5])) / L.dt


def _gain_limit(L: Transfer, far: float) -> float | None:
    def excess(gain: float) -> float:
        return spectral_radius(L.A - gain * L.B @ L.C) - 1

    gains = np.geomspace(1, far, 400)
    i = next((i for i, gain in enumerate(gains) if excess(gain) >= 0), None)
    return None if i is None else scipy.optimize.brentq(excess, gains[i - 1], gains[i])


def _delay_limit(L: Transfer, angles: Array) -> float:
    def excess(angle: Any) -> Any:
        return np.abs(L(np.exp(1j * angle), warn_infinite=False)) - 1

    above = excess(angles) > 0
    crossovers = [scipy.optimize.brentq(excess, *angles[i : i + 2]) for i in np.flatnonzero(np.diff(above))]
    delays = [np.angle(-L(np.exp(1j * angle))) % (2 * np.pi) / angle for angle in crossovers]
    if above[-1]:  # at the Nyquist frequency a delay d turns no phase: it scales the gain by 1 − 2·d
        delays.append((1 + 1 / L(-1.0).real) / 2)
    return float(min(delays, default=math.inf))


def classical_margins(L: Transfer) -> list[ClassicalMargins]:
    """Find the margins at each input. Gains are searched from 1/1000 to 1000; beyond that they are 0 and infinity."""
    import control  # takes a second

    if spectral_radius(L.A - L.B @ L.C) >= 1:
        return [ClassicalMargins(1.0, 1.0, 0.0, 0.0)] * L.ninputs
    found = []
    for loop in (single_loop(L, i) for i in range(L.ninputs)):
        omega = frequencies(loop)
        with np.errstate(all="ignore"):  # a loop without feedback has infinite margins
            disk = float(control.disk_margins(loop, omega)[0])
        low = _gain_limit(loop, 1e-3) or 0.0
        high = _gain_limit(loop, 1e3) or math.inf
        found.append(ClassicalMargins(low, high, _delay_limit(loop, omega * L.dt), disk))
    return found

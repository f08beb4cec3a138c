"""The classical margins of a loop transfer function: at one input with the other loops closed, and at all at once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import scipy

from sb3_youla.linear.responses import peak_gain, response, telling_angles
from youla_envs.checks import Array
from youla_envs.modelling.gains import spectral_radius
from youla_envs.modelling.systems import Matrices

if TYPE_CHECKING:  # it takes a second to import
    import control

Transfer: TypeAlias = "control.StateSpace"
#: Gains are searched from 1 over this up to this.
LARGEST_GAIN = 1e3


@dataclass(frozen=True)
class ClassicalMargins:
    """The linearised loop is stable for gains between `gain_low` and `gain_high`, or with less than `delay` samples.

    :ivar disk: The size α of the symmetric disk margin: gain and phase may change together by (2 + δ)/(2 − δ),
        for any complex |δ| < α.
    :ivar phase: The phase margin in degrees. Like `delay`, it is infinite for a loop whose gain is never 1.
    :ivar peak: The largest gain of the sensitivity.

    Where the search for a gain ended at 1/1000 or at 1000, that gain is 0 or infinite.
    """

    gain_low: float
    gain_high: float
    delay: float
    disk: float
    phase: float = math.nan
    peak: float = math.nan


@dataclass(frozen=True)
class JointMargins:
    """The margins of all inputs at once.

    :ivar disk: As in `ClassicalMargins`, with a δ of its own at each input.
    :ivar peak: The largest gain of the sensitivity, with each input in units of its typical size.
    """

    disk: float
    peak: float


def worst_input(inputs: Sequence[ClassicalMargins]) -> ClassicalMargins:
    """Take each margin from the input at which it is worst."""
    return ClassicalMargins(
        gain_low=max(each.gain_low for each in inputs),
        gain_high=min(each.gain_high for each in inputs),
        delay=min(each.delay for each in inputs),
        disk=min(each.disk for each in inputs),
        phase=min(each.phase for each in inputs),
        peak=max(each.peak for each in inputs),
    )


def single_loop(L: Transfer, i: int) -> Transfer:
    """Return the loop at input i."""
    others = np.arange(L.ninputs) != i
    return type(L)(L.A - L.B[:, others] @ L.C[others], L.B[:, [i]], L.C[[i]], [[0.0]], L.dt)


def _sensitivity(L: Transfer, less: float = 0.0) -> Matrices:
    """Return (I + L)⁻¹, `less` so many times I."""
    return Matrices(L.A - L.B @ L.C, L.B, -L.C, (1 - less) * np.eye(L.ninputs))


def angles_of(L: Transfer) -> Array:
    """Choose the frequencies, in radians per sample, on which to look at a loop."""
    return telling_angles([_sensitivity(L)], 1e-5, 1000)


def _gain_limit(L: Transfer, far: float) -> float | None:
    def excess(factor: float) -> float:
        return spectral_radius(L.A - factor * L.B @ L.C) - 1

    factors = np.geomspace(1, far, 400)
    i = next((i for i, factor in enumerate(factors) if excess(factor) >= 0), None)
    return None if i is None else scipy.optimize.brentq(excess, factors[i - 1], factors[i])


def _phase_and_delay_limits(L: Transfer) -> tuple[float, float]:
    """Return the phase margin in degrees, and the delay margin in samples."""

    def value(angle: Any) -> Any:
        return L(np.exp(1j * angle), warn_infinite=False)

    def excess(angle: Any) -> Any:
        return np.abs(value(angle)) - 1

    angles = angles_of(L)
    above = excess(angles) > 0
    crossovers = [scipy.optimize.brentq(excess, *angles[i : i + 2]) for i in np.flatnonzero(np.diff(above))]
    phases = [float(np.angle(-value(angle))) for angle in crossovers]
    delays = [phase % (2 * np.pi) / angle for phase, angle in zip(phases, crossovers, strict=True)]
    if above[-1]:  # at the Nyquist frequency a delay d turns no phase: it scales the gain by 1 − 2·d
        delays.append((1 + 1 / L(-1.0).real) / 2)
    return math.degrees(min(map(abs, phases), default=math.inf)), float(min(delays, default=math.inf))


def _is_stable(L: Transfer) -> bool:
    return spectral_radius(L.A - L.B @ L.C) < 1


def delay_margins(L: Transfer) -> list[float]:
    """Find the delay margin at each input, in samples."""
    if not _is_stable(L):
        return [0.0] * L.ninputs
    loops = [single_loop(L, i) for i in range(L.ninputs)]
    return [_phase_and_delay_limits(loop)[1] for loop in loops]


def classical_margins(L: Transfer) -> list[ClassicalMargins]:
    """Find the margins at each input."""
    if not _is_stable(L):
        return [ClassicalMargins(1.0, 1.0, 0.0, 0.0, 0.0, math.inf)] * L.ninputs
    found = []
    for loop in (single_loop(L, i) for i in range(L.ninputs)):
        disk = 1 / peak_gain(_sensitivity(loop, less=0.5))
        low = _gain_limit(loop, 1 / LARGEST_GAIN) or 0.0
        high = _gain_limit(loop, LARGEST_GAIN) or math.inf
        phase, delay = _phase_and_delay_limits(loop)
        found.append(ClassicalMargins(low, high, delay, disk, phase, peak_gain(_sensitivity(loop))))
    return found


def joint_margins(L: Transfer, input_sizes: Array) -> JointMargins:
    """Find the margins of all inputs at once. The disk is 1/μ(S − I/2), from μ's upper bound, so never too large."""
    if not _is_stable(L):
        return JointMargins(0.0, math.inf)
    A, B, C, D = _sensitivity(L)
    S = Matrices(A, B * input_sizes, C / input_sizes[:, None], D)
    structured = _structured_gain(response(S, angles_of(L)) - D / 2)
    return JointMargins(1 / float(structured.max()), peak_gain(S))


def _structured_gain(matrices: Array) -> Array:
    """Lower the gain of D·M·D⁻¹ over diagonal D, for each matrix M. python-control needs Slycot for that.

    Each step goes against the gain's slope by log D, which is |u|² − |v|² for its first singular vectors.
    """
    best = np.full(len(matrices), np.inf)
    scales = np.ones(matrices.shape[:2])
    for length in np.geomspace(1.5, 0.02, 40):
        U, values, Vt = np.linalg.svd(scales[:, :, None] * matrices / scales[:, None, :])
        best = np.minimum(best, values[:, 0])
        scales = scales * np.exp(length * (np.abs(Vt[:, 0]) ** 2 - np.abs(U[:, :, 0]) ** 2))
    return best

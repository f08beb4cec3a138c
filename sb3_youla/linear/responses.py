"""The gain of a linear system over frequency: at points, and between them, where a sharp resonance can hide.

Frequencies are angles, in radians per sample. A gain is a largest singular value.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from sb3_youla.linear.linearisation import connected_part
from sb3_youla.linear.resolvents import resolvents
from youla_envs.checks import Array
from youla_envs.modelling.gains import spectral_radius
from youla_envs.modelling.systems import Matrices

#: The rows and the columns of a part of a system.
Block = tuple[slice, slice]
WHOLE: Block = slice(None), slice(None)
#: `least` tries at most so many bands.
_MOST_BANDS = 40_000


class Enclosure(NamedTuple):
    """A function's `value` in the middle of each band, and numbers between which it stays in the whole band."""

    value: Array
    low: Array
    high: Array


class Least(NamedTuple):
    """The least `value` of a function that was seen, at `angle`, and a `bound` below which it is nowhere."""

    value: float
    angle: float
    bound: float


class Discs(NamedTuple):
    """A complex function's value in the middle of each band, and how far from that it stays in the whole band."""

    center: Array
    radius: Array


def conditioned(system: Matrices) -> Matrices:
    """Return the same system without idle states, and with the others scaled by powers of two to similar sizes."""
    system = connected_part(system)
    return in_units(system, state_scales(system))


def state_scales(system: Matrices) -> Array:
    """Find the units, as powers of two, in which a system's states are of similar sizes."""
    A, B, C, _ = system
    n = len(A)
    links = np.zeros((n + 1, n + 1))  # the last row and column stand for all inputs and outputs
    links[:n, :n] = np.abs(A - np.diag(np.diag(A)))
    links[:n, n] = np.linalg.norm(B, axis=1)
    links[n, :n] = np.linalg.norm(C, axis=0)
    _, (scales, _) = scipy.linalg.matrix_balance(links, permute=False, separate=True)
    return scales[:n] / scales[n]


def in_units(system: Matrices, scales: Array) -> Matrices:
    A, B, C, D = system
    return Matrices(A * scales / scales[:, None], B / scales[:, None], C * scales, D)


def gain(matrices: Array) -> Array:
    """Return the largest singular value of each matrix."""
    if min(matrices.shape[-2:]) <= 1:
        return np.linalg.norm(matrices, axis=(-2, -1))
    return np.linalg.norm(matrices, 2, axis=(-2, -1))


def response(system: Matrices, angles: Array) -> Array:
    """Return the frequency response, (angles, outputs, inputs)."""
    A, B, C, D = system
    return np.concatenate([C @ R.times(B) + D for _, R in resolvents(A, angles)])


def telling_angles(systems: Sequence[Matrices], lowest: float, n_angles: int) -> Array:
    """Choose angles from `lowest` to π. Those of the systems' lightly damped poles are among them."""
    poles = np.concatenate([[], *(np.linalg.eigvals(system.A) for system in systems)])
    angles = np.abs(np.angle(poles))
    is_sharp = (1 - np.abs(poles) < 0.1 * angles) & (angles > lowest)
    return np.unique(np.concatenate([np.geomspace(lowest, np.pi, n_angles), angles[is_sharp].round(9)]))


def enclose(system: Matrices, blocks: Sequence[Block], middles: Array, radii: Array) -> list[Enclosure]:
    """Enclose the gain of each block in bands of frequency, by Taylor's series with its remainder.

    With R = (z₀·I − A)⁻¹ and δ = z − z₀, the response at z is exactly

        G(z₀) − δ·C·R²·B + δ²·C·R³·B − δ³·C·R²·(I + δ·R)⁻¹·R²·B
    """
    A, B, C, D = system
    found = [Enclosure(*np.empty((3, len(middles)))) for _ in blocks]
    for batch, R in resolvents(A, middles):
        h = radii[batch]
        tangent = (1j * h * np.exp(1j * middles[batch]))[:, None, None]  # δ is within h²/2 of a share of this
        RB = R.times(B)
        RRB = R.times(RB)
        CR = R.after(C)
        CRR = R.after(CR)
        terms = C @ RB + D, CR @ RB, CR @ RRB
        room = 1 - h * R.norms()
        is_valid = room > 0.01
        for (rows, columns), (value, low, high) in zip(blocks, found, strict=True):
            G0, G1, G2 = (term[:, rows, columns] for term in terms)
            last = gain(CRR[:, rows]) * gain(RRB[:, :, columns]) / np.where(is_valid, room, 1.0)
            remainder = np.where(is_valid, h**2 * (gain(G1) / 2 + gain(G2)) + h**3 * last, np.inf)
            value[batch] = gain(G0)
            # Along the tangent a gain is convex. So it is below the larger end, and above that end's mirror image.
            end = np.maximum(gain(G0 + tangent * G1), gain(G0 - tangent * G1))
            high[batch] = end + remainder
            low[batch] = np.maximum(2 * value[batch] - end - remainder, 0.0)
    return found


def discs(system: Matrices, middles: Array, radii: Array) -> Discs:
    """Enclose each entry of the response in bands of frequency, (bands, outputs, inputs), by the same series."""
    A, B, C, D = system
    found = Discs(np.empty((len(middles), *D.shape), dtype=complex), np.empty((len(middles), *D.shape)))
    for batch, R in resolvents(A, middles):
        h = radii[batch, None, None]
        RB = R.times(B)
        RRB = R.times(RB)
        CR = R.after(C)
        room = 1 - h * R.norms()[:, None, None]
        is_valid = room > 0.01
        ends = np.linalg.norm(R.after(CR), axis=2, keepdims=True) * np.linalg.norm(RRB, axis=1, keepdims=True)
        radius = h * np.abs(CR @ RB) + h**2 * np.abs(CR @ RRB) + h**3 * ends / np.where(is_valid, room, 1.0)
        found.center[batch] = C @ RB + D
        found.radius[batch] = np.where(is_valid, radius, np.inf)
    return found


def least(function: Callable[[Array, Array], tuple[Array, Array]], enough: float = np.inf, rtol: float = 2e-3) -> Least:
    """Bound a function of frequency from below, by splitting the bands in which it may be least.

    :param function: Takes the bands' middles and radii. It returns its values there, and its bounds from below.
    :param enough: A bound of this size needs no improvement, nor one within `rtol` of a value that was seen.
    """
    edges = np.append(0.0, np.geomspace(1e-4, np.pi, 96))
    middles = (edges[1:] + edges[:-1]) / 2
    radii = np.diff(edges) / 2
    value = np.inf
    angle = 0.0
    bound = np.inf
    n_bands = 0
    while len(middles):
        values, lows = function(middles, radii)
        if values.min() < value:
            value = float(values.min())
            angle = float(middles[values.argmin()])
        is_open = lows < min(enough, value * (1 - rtol))
        if value > enough:  # which may yet be proved, however near it is
            is_open = lows < enough
        n_bands += len(middles)
        if n_bands + 3 * is_open.sum() > _MOST_BANDS or radii.min() < 1e-13:
            is_open[:] = False
        bound = min(bound, float(lows[~is_open].min(initial=np.inf)))
        radii = radii[is_open] / 3
        middles = (middles[is_open] + 2 * radii * np.array([[-1], [0], [1]])).ravel()
        radii = np.tile(radii, 3)
    return Least(value, angle, bound)


def peak_gain(system: Matrices, rtol: float = 1e-6) -> float:
    """Bound the largest gain of a stable system from above."""
    bound = _least_inverse_gain(system, np.inf, rtol)
    return 1 / bound if bound else np.inf


def has_gain_below_one(system: Matrices) -> bool:
    """Tell whether a system is stable, and its gain at most 1 at every frequency."""
    return spectral_radius(connected_part(system).A) < 1 and _least_inverse_gain(system, 1.0, 0.1) >= 1


def _least_inverse_gain(system: Matrices, enough: float, rtol: float) -> float:
    system = conditioned(system)

    @np.errstate(divide="ignore")
    def inverse(middles: Array, radii: Array) -> tuple[Array, Array]:
        (found,) = enclose(system, [WHOLE], middles, radii)
        return 1 / found.value, 1 / found.high

    return least(inverse, enough, rtol).bound

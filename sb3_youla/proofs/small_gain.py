"""The condition under which a loop is stable for every Q of gain below 1 behind a filter F, and for every error Δ.

At rest, with w added at the plant's input and each input in units of its typical size:

    u = −T·w + S·ũ        ỹ = N·w + M·ũ        w = Δ·u

The error Δ and Q are the two `PORTS`. With Q closed, the error sees the gain

    |T| + |F·N|·|S|/(1 − |F·M|)

and the loop tolerates any Δ below 1 over that.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from sb3_youla.linear.responses import WHOLE, Enclosure, Least, conditioned, enclose, in_units, least, state_scales
from sb3_youla.linear.rest import Rest
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.error_bounds import FLOOR, Weight
from sb3_youla.proofs.ports import ERROR, Q, blocks_of, seen_by
from youla_envs.checks import Array
from youla_envs.modelling.gains import spectral_radius
from youla_envs.modelling.systems import Matrices


def complementary_sensitivity(rest: Rest, input_sizes: Array) -> Matrices:
    """Return −T of the loop with its Q."""
    A, B, C, D = rest.from_push()
    rows = input_sizes[:, None]
    return conditioned(Matrices(A, B * input_sizes, C / rows, D * input_sizes / rows))


def measured_share(T_learned: Matrices, T_own: Matrices) -> Least:
    """Find the least, over frequency, of max(|T_own|, 0.02)/|T_learned|. It is 0 for an unstable loop."""
    if spectral_radius(T_learned.A) >= 1:
        return Least(0.0, 0.0, 0.0)
    if are_alike(T_learned, T_own):
        return Least(1.0, 0.0, 1.0)

    def ratio(middles: Array, radii: Array) -> tuple[Array, Array]:
        (learned,) = enclose(T_learned, [WHOLE], middles, radii)
        (own,) = enclose(T_own, [WHOLE], middles, radii)
        return _share(own.value, learned.value), _share(own.low, learned.high)

    return least(ratio)


def are_alike(first: Matrices, second: Matrices) -> bool:
    """Tell whether two linearisations are the same but for rounding."""
    if first.A.shape != second.A.shape or first.D.shape != second.D.shape:
        return False
    scales = state_scales(first)
    _, _, C, D = in_units(first, scales)
    outputs = np.linalg.norm(np.hstack([C, D]), axis=1, keepdims=True) + 1e-300

    def without_units(system: Matrices) -> Array:
        A, B, C, D = in_units(system, scales)
        return np.block([[A, B], [C / outputs, D / outputs]])

    return np.allclose(without_units(first), without_units(second), rtol=1e-7, atol=1e-12)


@dataclass(frozen=True, eq=False)
class Point:
    """A loop at one point of rest.

    :ivar opened: The loop, as `opened_at` gives it.
    :ivar T_own: −T under the user's own gains and without Q. None if that is the T of `opened`.
    :ivar limited: The loop as `saturation.limited_at` gives it, if that proof applies.
    """

    name: str
    opened: Matrices
    T_own: Matrices | None = None
    limited: Matrices | None = None

    def is_like(self, other: "Point") -> bool:
        if self.T_own is None or other.T_own is None:
            return self.T_own is other.T_own and are_alike(self.opened, other.opened)
        return are_alike(self.opened, other.opened) and are_alike(self.T_own, other.T_own)

    def proved_share(self, around: Filter, enough: float = np.inf) -> Least:
        """Find the share of the user's margins that every Q of gain below 1 keeps here, inside this filter."""
        system = filtered(self.opened, around)

        def ratio(middles: Array, radii: Array) -> tuple[Array, Array]:
            T, seen = _seen_by_error(system, middles, radii)
            if self.T_own is not None:
                (own,) = enclose(self.T_own, [WHOLE], middles, radii)
                return _share(own.value, seen.value), _share(own.low, seen.high)
            worst = np.clip(FLOOR, T.low, T.high)  # the share falls with T up to the floor, and then rises
            with np.errstate(invalid="ignore"):
                seen_at_worst = np.nan_to_num(seen.high - T.high + worst, nan=np.inf, posinf=np.inf)
            return _share(T.value, seen.value), _share(worst, seen_at_worst)

        return least(ratio, enough) if spectral_radius(system.A) < 1 else Least(0.0, 0.0, 0.0)

    def proved_multiple(self, around: Filter, weight: Weight, dt: float, enough: float = np.inf) -> Least:
        """Find the multiple of `weight` that the loop tolerates here with every such Q."""
        system = filtered(self.opened, around)

        def ratio(middles: Array, radii: Array) -> tuple[Array, Array]:
            _, seen = _seen_by_error(system, middles, radii)
            W = weight.enclose(middles, radii, dt)
            with np.errstate(divide="ignore", invalid="ignore"):
                values = 1 / (W.value * seen.value)
                lows = 1 / (W.high * seen.high)
            return np.nan_to_num(values, nan=0.0), np.nan_to_num(lows, nan=0.0)

        return least(ratio, enough) if spectral_radius(system.A) < 1 else Least(0.0, 0.0, 0.0)


def filtered(system: Matrices, around: Filter) -> Matrices:
    """Put the filter on a system's last outputs, ỹ. Its output gains must be the sizes that u is in units of."""
    A, B, C, D = system
    n_y = around.n_filtered
    n_others = len(C) - n_y
    A_f, B_f, C_f = around.matrices()
    B_f = np.pad(B_f[:, :n_y], ((0, 0), (n_others, 0)))
    C_f = np.pad(C_f[:n_y], ((n_others, 0), (0, 0)))
    gains = np.append(np.ones(n_others), around.input_gains[:n_y])[:, None]
    joined = scipy.linalg.block_diag(A, A_f)
    joined[len(A) :, : len(A)] = B_f @ C
    return conditioned(Matrices(joined, np.vstack([B, B_f @ D]), gains * np.hstack([C, C_f]), gains * D))


def _seen_by_error(system: Matrices, middles: Array, radii: Array) -> tuple[Enclosure, Enclosure]:
    """Enclose |T|, and all that the error sees, for a system whose ỹ is filtered."""
    blocks = blocks_of(system)
    gains = dict(zip(blocks, enclose(system, list(blocks.values()), middles, radii), strict=True))
    stacked = {ports: np.array(enclosure) for ports, enclosure in gains.items()}
    return gains[ERROR, ERROR], Enclosure(*seen_by(ERROR, stacked, {Q: 1.0}))


def _share(T_own: Array, seen: Array) -> Array:
    return np.maximum(T_own, FLOOR) / np.maximum(seen, 1e-3 * FLOOR)

"""The condition under which a loop is stable for every Q of gain below 1 behind a filter F, and for every error Δ.

At rest, with w added at the plant's input and each input in units of its typical size:

    u = −T·w + S·ũ        ỹ = N·w + M·ũ        w = Δ·u

The gain from ũ to F·ỹ is then at most |F·M| + |F·N|·|S|·|Δ|/(1 − |Δ|·|T|). That is below 1 while |Δ| is below

    1/(|T| + added)        added = |F·N|·|S|/(1 − |F·M|)
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from sb3_youla.linear.linearisation import Matrices
from sb3_youla.linear.responses import WHOLE, Block, Enclosure, Least, conditioned, enclose, least
from sb3_youla.linear.rest import Rest
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.error_bounds import FLOOR, Weight
from youla_envs.checks import Array
from youla_envs.modelling.gains import spectral_radius


class Blocks(NamedTuple):
    """Where the four parts lie in a system from (w, ũ) to (u, ỹ)."""

    T: Block
    S: Block
    N: Block
    M: Block

    @classmethod
    def of(cls, system: Matrices) -> Self:
        n_inputs = system.B.shape[1] // 2
        first = slice(None, n_inputs)
        second = slice(n_inputs, None)
        return cls((first, first), (first, second), (second, first), (second, second))


def opened_at(rest: Rest, input_sizes: Array) -> Matrices:
    """Return the loop without its Q, from (w, ũ) to (u, ỹ). The innovation stays in physical units."""
    loop = rest.open_loop
    A, B, C, D = loop.matrices
    n_measurements = loop.inputs.sizes["shift"]
    columns = [*loop.inputs.entries("push"), *loop.inputs.entries("action")]
    rows = [*loop.outputs.entries("sent"), *loop.outputs.entries("observation")[:n_measurements]]
    into = np.tile(input_sizes, 2)
    out_of = np.append(input_sizes, np.ones(n_measurements))[:, None]
    return Matrices(A, B[:, columns] * into, C[rows] / out_of, D[np.ix_(rows, columns)] * into / out_of)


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
        values = np.maximum(own.value, FLOOR) / np.maximum(learned.value, 1e-3 * FLOOR)
        return values, np.maximum(own.low, FLOOR) / np.maximum(learned.high, 1e-3 * FLOOR)

    return least(ratio)


def are_alike(first: Matrices, second: Matrices) -> bool:
    """Tell whether two linearisations are the same but for rounding."""
    if first.A.shape != second.A.shape:
        return False
    return all(np.allclose(one, other, rtol=1e-7, atol=1e-12) for one, other in zip(first, second, strict=True))


@dataclass(frozen=True, eq=False)
class Point:
    """A loop at one point of rest.

    :ivar opened: The loop, as `opened_at` gives it.
    :ivar T_own: −T under the user's own gains and without Q. None if that is the T of `opened`.
    """

    name: str
    opened: Matrices
    T_own: Matrices | None = None

    def proved_share(self, around: Filter, enough: float = np.inf) -> Least:
        """Find the share of the user's margins that every Q of gain below 1 keeps here, inside this filter."""
        system = self._filtered(around)

        def ratio(middles: Array, radii: Array) -> tuple[Array, Array]:
            T, added = _tolerated(system, middles, radii)
            if self.T_own is not None:
                (own,) = enclose(self.T_own, [WHOLE], middles, radii)
                return _share(own.value, T.value, added.value), _share(own.low, T.high, added.high)
            worst = np.clip(FLOOR, T.low, T.high)  # the share falls with T up to the floor, and then rises
            return _share(T.value, T.value, added.value), _share(worst, worst, added.high)

        return least(ratio, enough) if spectral_radius(system.A) < 1 else Least(0.0, 0.0, 0.0)

    def proved_multiple(self, around: Filter, weight: Weight, dt: float, enough: float = np.inf) -> Least:
        """Find the multiple of `weight` that the loop tolerates here with every such Q."""
        system = self._filtered(around)

        def ratio(middles: Array, radii: Array) -> tuple[Array, Array]:
            T, added = _tolerated(system, middles, radii)
            W = weight.enclose(middles, radii, dt)
            with np.errstate(divide="ignore", invalid="ignore"):
                values = 1 / (W.value * (T.value + added.value))
                lows = 1 / (W.high * (T.high + added.high))
            return np.nan_to_num(values, nan=0.0), np.nan_to_num(lows, nan=0.0)

        return least(ratio, enough) if spectral_radius(system.A) < 1 else Least(0.0, 0.0, 0.0)

    def _filtered(self, around: Filter) -> Matrices:
        """Return `opened` with the filter on ỹ. The filter's output gains must be the sizes that it is in units of."""
        A, B, C, D = self.opened
        n_inputs = len(around.output_gains)
        n_y = around.n_filtered
        A_f, B_f, C_f = around.matrices()
        B_f = np.pad(B_f[:, :n_y], ((0, 0), (n_inputs, 0)))
        C_f = np.pad(C_f[:n_y], ((n_inputs, 0), (0, 0)))
        gains = np.append(np.ones(n_inputs), around.input_gains[:n_y])[:, None]
        joined = scipy.linalg.block_diag(A, A_f)
        joined[len(A) :, : len(A)] = B_f @ C
        return conditioned(Matrices(joined, np.vstack([B, B_f @ D]), gains * np.hstack([C, C_f]), gains * D))


def _tolerated(system: Matrices, middles: Array, radii: Array) -> tuple[Enclosure, Enclosure]:
    """Enclose |T| and `added`, for a system whose ỹ is filtered."""
    T, S, FN, FM = enclose(system, Blocks.of(system), middles, radii)
    parts = []
    for fn, s, fm in zip(FN, S, FM, strict=True):
        with np.errstate(divide="ignore", invalid="ignore"):
            added = fn * s / (1 - fm)
        parts.append(np.where((fm < 1) & ~np.isnan(added), added, np.inf))
    return T, Enclosure(*parts)


def _share(T_own: Array, T: Array, added: Array) -> Array:
    return np.maximum(T_own, FLOOR) / np.maximum(T + added, 1e-3 * FLOOR)

"""The condition under which a linear loop with one input comes to rest from any start, through its input's limits.

Let q be what the limit cuts off the input. All else is linear:

    u = −T·w + S·ũ − R·q        ỹ = N′·w + M′·u        w = Δ·u

With a multiplier Z of `multipliers`, and V = conj(Z)/R, the condition is that at every frequency

    (W·|F·N′| + |F·M′|)²  <  2·Re V − 2·W·|T|·|V| − |S|²·|V|²

docs/guarantees.md has the proof. M′ is 0 for an exact observer, and N′ is then the N of `small_gain`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sb3_youla.linear.responses import WHOLE, Discs, conditioned, discs, enclose, gain, least, response, telling_angles
from sb3_youla.linear.rest import Rest
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.error_bounds import ErrorBound
from sb3_youla.proofs.linear_loop import controller_is_linear, plant_is_linear
from sb3_youla.proofs.multipliers import Multipliers
from sb3_youla.proofs.ports import ERROR, LIMIT, Q, between_ports
from sb3_youla.proofs.small_gain import Point, filtered
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.systems import Matrices

#: A response at z = 1 that is less than this share of the response elsewhere is 0 but for rounding.
_ROUNDING = 1e-9


def obstacle_in(loop: ClosedLoop) -> str | None:
    """Say why this proof does not apply to a loop, if it does not."""
    model = loop.model
    if np.isfinite(model.input_step).any():
        return "the input has a limit on its rate"
    if np.isinf([model.input_low, model.input_high]).all():
        return "the task states no limit of its input"
    if model.n_inputs > 1:
        return "the loop has several inputs"
    if loop.draws.nonlinear_imperfections or not plant_is_linear(loop):
        return "the plant is not linear"
    if model.law.is_plain:
        return "the base law is a plain function, which is saturated before the correction is added"
    if not controller_is_linear(loop):
        return "the base law or the observer is not linear"
    return None


def limited_at(rest: Rest, input_sizes: Array) -> Matrices:
    """Return the loop from (w, ũ, q) to (u, ỹ). Both q and u are before the controller's delay."""
    return conditioned(between_ports(rest.open_loop, input_sizes, (ERROR, Q, LIMIT), (LIMIT, Q)))


class Terms(NamedTuple):
    """The terms of the condition, at each frequency. `V` is a size, and `FN` and `FM` are |F·N′| and |F·M′|."""

    real_V: Array
    V: Array
    S: Array
    T: Array
    FN: Array
    FM: Array

    def room(self, W: Array | float) -> Array:
        """Return the right side."""
        return 2 * self.real_V - 2 * W * self.T * self.V - (self.S * self.V) ** 2

    def used(self, W: Array) -> Array:
        """Return the root of the left side."""
        return W * self.FN + self.FM

    def tolerated(self) -> Array:
        """Solve for the W at which both sides are equal. It is negative where even W = 0 fails."""
        left_over = self.room(0.0) - self.FM**2
        slope = self.FN * self.FM + self.T * self.V
        return left_over / (slope + np.sqrt(slope**2 + self.FN**2 * np.maximum(left_over, 0)) + 1e-300)


@np.errstate(all="ignore")
def terms_of(G: Discs, conj_Z: Discs) -> Terms:
    """Return the terms at their worst, from the response of a filtered `Saturated.system`."""
    R = Discs(-G.center[:, 0, 2], G.radius[:, 0, 2])
    least_R = np.maximum(np.abs(R.center) - R.radius, 0.0)
    V = conj_Z.center / R.center
    reach = (conj_Z.radius + np.abs(V) * R.radius) / least_R
    sizes = np.abs(G.center) + G.radius
    T = sizes[:, 0, 0]
    FM = np.linalg.norm(sizes[:, 1:, 2], axis=1) / least_R  # since the cut reaches ỹ through u alone
    FN = np.linalg.norm(sizes[:, 1:, 0], axis=1) + FM * T
    return Terms(V.real - reach, np.abs(V) + reach, sizes[:, 0, 1], T, FN, FM)


@dataclass(frozen=True, eq=False)
class Saturated:
    """A loop whose input may be at its limits.

    :ivar system: As `limited_at` gives it. If R(1) = 0, as behind a plant that integrates, then its response to q and
        the `multipliers` are both divided by z − 1. Only their ratios count.
    :ivar angles: A grid on which to choose a multiplier.
    """

    system: Matrices
    T_own: Matrices | None
    multipliers: Multipliers
    angles: Array

    @classmethod
    def of(cls, point: Point, n_steps: int) -> Self:
        """Make it from a point that has a `limited` loop, for a task whose episodes are so long."""
        assert point.limited is not None
        A, B, C, D = system = point.limited
        angles = np.union1d(telling_angles([system], 0.01 / n_steps, 160), np.linspace(0, np.pi, 41)[1:])
        settled = np.linalg.solve(np.eye(len(A)) - A, B[:, 2:])
        elsewhere = np.abs(response(system, angles[::10])).max(axis=(0, 2))
        has_zero = bool((np.abs(C @ settled + D[:, 2:])[:, 0] <= _ROUNDING * elsewhere).all())
        if has_zero:  # G(z) − G(1) = −(z − 1)·C·(z·I − A)⁻¹·(I − A)⁻¹·B
            system = Matrices(A, np.hstack([B[:, :2], -settled]), C, D * [1, 1, 0])
        return cls(system, point.T_own, Multipliers.of(n_steps, is_divided=has_zero), angles)

    def bound_at(self, angles: Array, T: Array, bound: ErrorBound, dt: float) -> Array:
        """Return W, given the loop's |T| at these angles."""
        return bound.sizes(angles, dt, T if self.T_own is None else gain(response(self.T_own, angles)))

    def best_multiplier(self, around: Filter, bound: ErrorBound, dt: float) -> Array:
        """Find the coefficients of the multiplier that proves the most of `bound`, on the grid."""
        G = exactly(response(filtered(self.system, around), self.angles))
        W = self.bound_at(self.angles, np.abs(G.center[:, 0, 0]), bound, dt)
        return self.multipliers.best(self.angles, G.center[:, 0, 2], lambda Z: terms_of(G, exactly(Z)).tolerated() / W)

    def proved_multiple(self, around: Filter, bound: ErrorBound, dt: float, coefficients: Array) -> float:
        """Find the multiple of `bound`, up to 1, that this multiplier proves at every frequency."""
        system = filtered(self.system, around)

        def ratio(middles: Array, radii: Array) -> tuple[Array, Array]:
            G = discs(system, middles, radii)
            conj_Z = self.multipliers.discs(coefficients, middles, radii)
            T_own = np.abs(G.center[:, 0, 0])
            least_T_own = T_own - G.radius[:, 0, 0]
            if self.T_own is not None:
                ((T_own, least_T_own, _),) = enclose(self.T_own, [WHOLE], middles, radii)
            with np.errstate(all="ignore"):
                values = terms_of(exactly(G.center), exactly(conj_Z.center)).tolerated() / bound.sizes(
                    middles, dt, T_own
                )
                lows = terms_of(G, conj_Z).tolerated() / bound.largest(middles, radii, dt, least_T_own)
            return np.fmax(values, 0.0), np.fmax(lows, 0.0)

        return min(least(ratio, enough=1.0, rtol=1e-2).bound, 1.0)

    def proved(self, around: Filter, bound: ErrorBound, dt: float, known: Array | None = None) -> float:
        """Do so with the best multiplier. If a `known` one proves all of `bound`, no other is looked for."""
        found = 0.0
        if known is not None and len(known) == self.multipliers.size:
            found = self.proved_multiple(around, bound, dt, known)
        if found >= 1:
            return found
        return max(found, self.proved_multiple(around, bound, dt, self.best_multiplier(around, bound, dt)))


def exactly(values: Array) -> Discs:
    return Discs(values, np.zeros(values.shape))

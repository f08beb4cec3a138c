"""The Zames–Falb multipliers of a limit on one input.

What a limit cuts off always points outwards: q·(u − u′) ≥ 0 for any u′ within the limits. Take for u′ the input at
rest, or a running mean of past or of future inputs. Summed over time, that is Re⟨q, Z·u⟩ ≥ 0 for each

    Z = c₀ + Σ aⱼ·hⱼ + Σ bⱼ·conj(hⱼ)        hⱼ = (z − 1)/(z − pⱼ)        c₀, aⱼ, bⱼ ≥ 0

With c₀ alone, this is the circle criterion. The conjugate of each Z is another, so this module gives conj(Z) directly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from sb3_youla.linear.responses import Discs
from youla_envs.checks import Array

_N_POLES = 6


@dataclass(frozen=True, eq=False)
class Multipliers:
    """All multipliers with these poles. If it `is_divided`, c₀ is 0 and each is divided by z − 1."""

    poles: Array
    is_divided: bool

    @classmethod
    def of(cls, n_steps: int, is_divided: bool) -> Self:
        """Choose running means over one sample, over `n_steps`, and between those."""
        return cls(1 - np.geomspace(1, 1 / max(n_steps, 2), _N_POLES), is_divided)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return 2 * len(self.poles) + (not self.is_divided)

    def basis(self, angles: Array) -> Array:
        """Return what each coefficient multiplies, (angles, coefficients)."""
        z = np.exp(1j * angles)[:, None]
        divided = np.hstack([1 / (z - self.poles), -1 / (1 - self.poles * z)])
        return divided if self.is_divided else np.hstack([(z - 1) * divided, np.ones_like(z)])

    def discs(self, coefficients: Array, middles: Array, radii: Array) -> Discs:
        """Enclose one multiplier in bands of frequency. A negative coefficient would prove nothing, and counts as 0."""
        coefficients = np.maximum(coefficients, 0.0)
        distances = np.abs(np.exp(1j * middles)[:, None] - self.poles)
        nearest = np.maximum(distances - radii[:, None], 1 - self.poles)
        changes = radii[:, None] / (distances * nearest)  # of 1/(z − p)
        if not self.is_divided:
            changes *= 1 - self.poles
        radius = np.tile(changes, 2) @ coefficients[: 2 * len(self.poles)]
        return Discs(self.basis(middles) @ coefficients, radius)

    def best(self, angles: Array, R: Array, score: Callable[[Array], Array]) -> Array:
        """Find the coefficients under which the least `score` of the multiplier's values at `angles` is largest.

        The result is not trusted: any coefficients are a multiplier, and the proof checks what they are worth.

        :param R: The response that the multiplier is divided by. It gives each coefficient its unit.
        """
        basis = self.basis(angles)
        units = 1 / np.abs(basis / R[:, None]).max(axis=0)

        def scores(x: Array) -> Array:
            return np.arcsinh(np.nan_to_num(score(basis @ (units * x)), nan=-1e300))

        starts = [size * row for row in (*np.eye(self.size), np.ones(self.size)) for size in (0.03, 0.3)]
        start = max(starts, key=lambda x: scores(x).min())
        slope = -np.eye(1, self.size + 1, self.size)[0]
        # The last unknown is the least score.
        found = scipy.optimize.minimize(
            lambda x: -x[-1],
            np.append(start, scores(start).min()),
            jac=lambda x: slope,
            method="SLSQP",
            bounds=[*[(0, None)] * self.size, (None, None)],
            constraints={"type": "ineq", "fun": lambda x: scores(x[:-1]) - x[-1]},
            options={"maxiter": 150, "ftol": 1e-6},
        )
        return units * max(start, np.maximum(found.x[:-1], 0.0), key=lambda x: scores(x).min())

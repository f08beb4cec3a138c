"""Fits a stable filter with a stable inverse just below a magnitude that is given over frequency.

Each section is (s² + 2·ζ₁·ω₁·s + ω₁²)/(s² + 2·ζ₂·ω₂·s + ω₂²), taken to discrete time by s = (z − 1)/(z + 1).
"""

import numpy as np
import scipy

from youla_envs.checks import Array

#: Passing above the target counts this many times as much as staying below it, since the whole filter pays for that.
_ABOVE = 12.0
_DAMPINGS = 0.02, 30.0
_HIGHEST = 30.0


def fit_sections(angles: Array, target: Array, lowest: float, n_sections: int) -> tuple[Array, float]:
    """Return the sections of a `Filter` for one input, (sections, 2, 3), and its gain.

    :param lowest: Below this angle, the filter need only stay under the target.
    """
    nu = np.tan(np.minimum(angles, 0.999 * np.pi) / 2)[:, None]
    wanted = np.log(target)
    below = np.where(angles < lowest, 0.1, 1.0)
    if not n_sections:
        return np.zeros((0, 2, 3)), float(target.min())
    # The unknowns are the logarithms of the gain, and of ω and ζ of each numerator and each denominator.
    signs = np.tile([1.0, -1.0], n_sections)

    def misses(unknowns: Array) -> tuple[Array, Array]:
        omega, zeta = np.exp(unknowns[1:]).reshape(2, -1)
        real = omega**2 - nu**2
        imaginary = (2 * zeta * omega * nu) ** 2
        square = real**2 + imaginary
        miss = unknowns[0] + np.log(square) @ signs / 2 - wanted
        by_omega = signs * (2 * real * omega**2 + imaginary) / square
        slopes = np.hstack([np.ones_like(nu), by_omega, signs * imaginary / square])
        weights = np.where(miss > 0, _ABOVE, below)
        return weights * miss, weights[:, None] * slopes

    n = 2 * n_sections
    low = np.log([1e-300, *[lowest / 4] * n, *[_DAMPINGS[0]] * n])
    high = np.log([1e300, *[_HIGHEST] * n, *[_DAMPINGS[1]] * n])
    tries = []
    for first, last in ((2 * lowest, 1.0), (10 * lowest, 3.0), (4 * lowest, 0.2)):
        corners = np.clip(np.geomspace(first, last, n_sections), lowest / 2, _HIGHEST / 2).repeat(2)
        start = np.concatenate([[np.median(wanted)], np.log(corners), np.zeros(n)])
        tries.append(
            scipy.optimize.least_squares(
                lambda x: misses(x)[0], start, lambda x: misses(x)[1], (low, high), ftol=1e-4, max_nfev=100
            )
        )
    best = min(tries, key=lambda found: found.cost).x
    return _realise(best, n_sections)


def _realise(unknowns: Array, n_sections: int) -> tuple[Array, float]:
    """Turn the unknowns into sections whose poles survive rounding to float32, however near to 1 they are."""
    omega, zeta = np.exp(unknowns[1:]).reshape(2, -1)
    # Each polynomial is lead·((z − middle)² − spread).
    lead = 1 + 2 * zeta * omega + omega**2
    middle = (1 - omega**2) / lead
    spread = 4 * omega**2 * (zeta**2 - 1) / lead**2
    sections = np.zeros((n_sections, 2, 3))
    for k in range(n_sections):
        above = 2 * k
        below = 2 * k + 1
        coupling = 1 - abs(middle[below])
        shift = middle[below] - middle[above]
        rest = shift**2 - spread[above] + spread[below]
        sections[k] = [
            [middle[below], coupling, 2 * shift],
            [spread[below] / coupling, middle[below], rest / coupling],
        ]
    return sections, float(np.exp(unknowns[0]) * np.prod(lead[::2] / lead[1::2]))

"""How a path answers an input that is held between samples. Times are in samples."""

import numba
import numpy as np
import scipy

from youla_envs.checks import Array
from youla_envs.modelling.curves import Factors
from youla_envs.modelling.paths import Path
from youla_envs.modelling.systems import zero_order_hold

#: By the number of their input.
Paths = dict[int, Path]
_N_LEVELS = 256


def sampled(path: Path) -> tuple[Array, Array]:
    """Return the numerator and the poles of a path under a held input, without its dead time."""
    *lower, highest = path.denominator()
    n = len(lower)
    A = np.eye(n, k=1)
    A[-1] = -np.array(lower) / highest
    step, state = zero_order_hold(A, np.eye(n)[:, -1:] / highest, 1.0)
    output = path.gain * np.array([1, path.lead, 0, 0])[:n]
    pulse = [0.0]
    for _ in range(n):
        pulse.append((output @ state).item())
        state = step @ state
    roots = [-1 / lag for lag in path.lags] + [0.0] * path.integrates
    if path.has_mode:
        roots += np.roots([path.mode**2, 2 * path.damping * path.mode, 1]).tolist()
    poles = np.exp(np.array(roots, dtype=complex))
    return np.convolve(np.poly(poles).real, pulse)[: n + 1], poles


def response(path: Path, u: Array) -> Array:
    """Return the changes of a path's output, for a start at rest. A fraction of a sample interpolates."""
    numerator, poles = sampled(path)
    whole, fraction = divmod(path.delay, 1)
    signal = np.convolve(np.diff(u, prepend=u[0]), np.convolve(numerator, [1 - fraction, fraction]))
    signal = np.pad(signal, (int(whole), 0))[: len(u)]
    # Section by section, since one polynomial of slow poles would lose its digits.
    for section in (poles[-2:], *poles[:-2, None]) if path.has_mode else poles[:, None]:
        signal = scipy.signal.lfilter([1], np.poly(section).real, signal)
    return signal + path.gain * u[0] if path.integrates else signal


def slowed(changes: Array, lag: float, offsets: Array, factors: Factors) -> Array:
    """Return what becomes of the `changes` of a path's output, if its last `lag` is times `factors` of its level.

    That level is its output, which begins at 0, and the `offsets` in each row.
    """
    arriving = np.cumsum(changes) - changes - changes / np.expm1(-1 / lag)
    levels = np.linspace(factors.x[0], factors.x[-1], _N_LEVELS)
    shares = -np.expm1(-1 / (lag * factors(levels)))
    spacing = levels[1] - levels[0]
    return _follow(arriving, (offsets - levels[0]) / spacing, spacing, shares)


@numba.njit
def _follow(arriving: Array, places: Array, spacing: float, shares: Array) -> Array:
    """Return the changes of an output that closes a share of its gap in each row, which it looks up in a table."""
    changes = arriving.copy()
    output = 0.0
    for k in range(len(arriving)):
        change = 0.0
        for _ in range(2):  # the second time, halfway through the row
            place = min(max(0.0, places[k] + (output + change / 2) / spacing), len(shares) - 1.000001)
            i = int(place)
            change = (shares[i] + (place - i) * (shares[i + 1] - shares[i])) * (arriving[k] - output)
        changes[k] = change
        output += change
    return changes


def frequency_response(path: Path, angles: Array) -> Array:
    numerator, poles = sampled(path)
    back = np.exp(-1j * angles)
    return np.polyval(numerator[::-1], back) * back**path.delay / (1 - poles * back[:, None]).prod(axis=1)

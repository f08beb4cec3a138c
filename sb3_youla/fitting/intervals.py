"""How well a log pins each parameter down, and which it cannot tell apart."""

from typing import NamedTuple

import numpy as np
import scipy

from sb3_youla.fitting.likelihood import N_BLOCKS, PRIOR, Found, Likelihood
from youla_envs.checks import Array

#: Standard deviations to each side of a 95% interval.
_WIDTH = 1.96
#: A parameter whose standard deviation is so many times its size is not bounded at all.
_UNBOUNDED = 100.0


class Tie(NamedTuple):
    """A group of parameters that can change together without changing the fit.

    :ivar powers: If only one product of them counts, each one's power in it. `share` is half the width of its interval.
    """

    members: list[int]
    powers: Array | None
    share: float


class Uncertainty(NamedTuple):
    """The half widths of the 95% intervals.

    In `pinned`, as many members of each tie are held as the log leaves open.
    """

    widths: Array
    pinned: Array
    ties: list[Tie]


def uncertainty(likelihood: Likelihood, found: Found, n_free: int) -> Uncertainty:
    """Find the intervals of the first `n_free` unknowns, whatever the others are."""
    unknowns = likelihood.unknowns
    values = likelihood.unknowns.values(found.c)
    # A step is no more than a guess at a size, so an interval must be far wider to count as open.
    sizes = np.where(unknowns.step > 0, 10 * unknowns.step, np.maximum(np.abs(values), np.abs(unknowns.guess)))[:n_free]
    scale = np.append(sizes / unknowns.slopes(found.c)[:n_free], np.ones(len(values) - n_free))
    information = found.score.information * scale * scale[:, None]
    information[n_free:, n_free:] += np.eye(len(values) - n_free) / PRIOR**2
    # What is left of the parameters' information and slopes once the noise and the first states have adapted.
    adapt = np.vstack(
        [np.eye(n_free), -np.linalg.lstsq(information[n_free:, n_free:], information[n_free:, :n_free])[0]]
    )
    information = adapt.T @ information @ adapt
    slopes = (found.score.slopes * scale) @ adapt
    widths = _widths(information, slopes)
    held, groups = _open_directions(information)
    rest = np.setdiff1d(np.arange(n_free), held)
    pinned = widths.copy()
    ties = []
    others = np.zeros(n_free)
    others[rest] = _widths(information[np.ix_(rest, rest)], slopes[:, rest])
    for members, directions in groups:
        pinned[members] = others[members]
        powers = _powers(likelihood, found, members, directions * scale[members])
        widths[members] = widths[members] if powers is None else np.inf  # whatever rounding has left of a slope
        ties.append(Tie(members, powers, float((others * sizes)[members] @ (1 / np.abs(values[members]).clip(1e-300)))))
    return Uncertainty(widths * sizes, pinned * sizes, ties)


def _widths(information: Array, slopes: Array) -> Array:
    """Return the wider of two intervals: by the information; and, for a poor model, by the scatter within the log."""
    strengths, directions = np.linalg.eigh(information)
    least = max(1e-8, 1e-14 * strengths.max(initial=0))
    covariance = directions / np.maximum(strengths, least) @ directions.T
    scatter = ((slopes - slopes.mean(axis=0)) @ covariance) ** 2
    deviations = np.sqrt(np.maximum(covariance.diagonal(), scatter.sum(axis=0) * N_BLOCKS / (N_BLOCKS - 1)))
    return np.where(deviations < _UNBOUNDED, _WIDTH * deviations, np.inf)


def _open_directions(information: Array) -> tuple[list[int], list[tuple[list[int], Array]]]:
    """Find the groups that can move together by their own size, each with its directions.

    It also returns one member to hold for each direction.
    """
    strengths, directions = np.linalg.eigh(information)
    weak = directions[:, strengths < _WIDTH**2].T
    if not len(weak):
        return [], []
    pivots = scipy.linalg.qr(weak, pivoting=True)[2][: len(weak)]
    weak = np.linalg.solve(weak[:, pivots], weak)  # now each direction moves one pivot, and as few others as can be
    involved = np.abs(weak) > 0.15
    n_groups, labels = scipy.sparse.csgraph.connected_components(involved.T.astype(int) @ involved)
    components = [np.flatnonzero(labels == k).tolist() for k in range(n_groups)]
    groups = [members for members in components if len(members) > 1]
    held = [int(pivot) for pivot in pivots if any(pivot in members for members in groups)]
    return held, [(members, weak[np.isin(pivots, members)][:, members]) for members in groups]


def _powers(likelihood: Likelihood, found: Found, members: list[int], directions: Array) -> Array | None:
    """Return each member's power in the one product that counts, or None if there is no such product.

    Near one point a sum looks like a product, so a long move along the first direction must confirm it.
    """
    if len(directions) != len(members) - 1 or likelihood.unknowns.step[members].any():
        return None
    powers = scipy.linalg.null_space(directions)[:, 0]
    powers = powers / np.abs(powers).min() * np.sign(powers[0])
    if not np.allclose(powers, powers.round(), atol=0.02):
        return None
    powers = powers.round()
    moved = found.c.copy()
    moved[members[:2]] += np.array([powers[1], -powers[0]]) / np.abs(powers[:2]).max()
    return powers if abs(likelihood(moved).value - found.score.value) < 0.1 else None

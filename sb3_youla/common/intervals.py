"""Confidence intervals by the jackknife, for ratios of sums in which a few terms may outweigh all others."""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from youla_envs.checks import Array

CONFIDENCE = 0.95


def ratios_without_each(numerators: Array, denominators: Array) -> Array:
    """Return the ratio of the sums, with each pair of terms left out in turn."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (numerators.sum() - numerators) / (denominators.sum() - denominators)


def half_width(samples: Sequence[Array]) -> float:
    """Return half the interval of a sum of independent estimates, from each one's values with one term left out.

    The degrees of freedom are Satterthwaite's, with each term as a part of its own. They are few if few terms matter.
    """
    if any(len(sample) < 2 or not np.isfinite(sample).all() for sample in samples):
        return math.inf
    parts = np.concatenate([(1 - 1 / len(sample)) * (sample - sample.mean()) ** 2 for sample in samples])
    variance = parts.sum()
    if not variance:
        return 0.0
    # For normal terms, the sum of the parts' squares is three times that of their means' squares.
    freedom = 3 / np.square(parts / variance).sum() - len(samples)
    return math.sqrt(variance) * float(scipy.special.stdtrit(max(freedom, 1), (1 + CONFIDENCE) / 2))

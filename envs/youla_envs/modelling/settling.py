"""The one test of whether a run settles, and of whether it diverges."""

import numpy as np

from youla_envs.checks import Array

#: A motion of this share of a signal's size counts as none. Runs in float32 show little less.
NEGLIGIBLE = 2e-3
#: What ends so many times as large as it began has diverged.
_GROWTH = 1000.0


def swing(first: Array, second: Array, third: Array) -> Array:
    """Measure how far signals swing, from three moments that are a `swing_gap` apart.

    That is a second difference. It leaves out a steady creep, with which a slow state can go on for a long time.
    """
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.abs(first - 2 * second + third) / 2, nan=np.inf, posinf=np.inf)


def swing_gap(episode_length: int) -> int:
    return 2 * (episode_length // 20) + 1  # odd, so that it sees the fastest cycle too


def settles(halfway: Array | float, end: Array | float, negligible: float = NEGLIGIBLE, dying: float = 0.7) -> Array:
    """Tell whether a motion is gone at the `end` of a run, or has fallen to the share `dying` since `halfway`."""
    return np.logical_or(end <= negligible, end < dying * halfway)


def diverges(early: Array | float, late: Array | float) -> Array:
    """Tell it from the size of anything that grows with the state, `early` and `late` in a run."""
    return np.logical_not(np.isfinite(late) & (late <= _GROWTH * early))

"""Takes wild readings out of a log, such as a sensor's error value. They would pass for noise, and set the task."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from sb3_youla.common.deferred import pd
from sb3_youla.identification.scenario import roughness
from sb3_youla.logs.log import Stretch, joined
from sb3_youla.logs.notes import Note
from youla_envs.checks import Array

#: A spike is as far from the median of these many readings as so many times the noise, and this share of their range.
_WINDOW = 5
_NOISES = 20.0
_SHARE = 0.25


def without_spikes(stretches: Sequence[Stretch], names: Sequence[str]) -> tuple[list[Stretch], list[Note]]:
    """Turn each spike of the measurements `names` into a missed reading, and say so."""
    y = joined(stretches, "y")
    least = np.array([_least_spike(column) for column in y.T])
    marks = [_distance_from_neighbours(stretch.y) > least for stretch in stretches]
    notes = []
    for name, column, is_spike in zip(names, y.T, np.vstack(marks).T, strict=True):
        if is_spike.any():
            first = column[is_spike][0]
            notes.append(Note(f"{is_spike.sum():,} readings of {name} are spikes and are skipped, first {first:.6g}."))
    cleaned = [each._replace(y=np.where(mark, np.nan, each.y)) for each, mark in zip(stretches, marks, strict=True)]
    return cleaned, notes


def _least_spike(y: Array) -> float:
    low, high = np.nanquantile(y, [0.02, 0.98])
    return max(_NOISES * roughness(y), _SHARE * (high - low))


def _distance_from_neighbours(y: Array) -> Array:
    medians = pd.DataFrame(y).rolling(_WINDOW, center=True, min_periods=1).median()
    return np.abs(y - medians.to_numpy())

"""What simulation has shown of each watch's signals, and the rules that take that to a limit."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sb3_youla.guard.limits import row_in_force
from youla_envs.checks import Array

#: A spread reaches the base's own limits, where a policy may fail in the long run. Those runs must not set the bounds.
#: So they are taken from this share of the long runs, and the lasting range from this share of their steps.
ORDINARY = 0.95
_N_SAMPLES = 100


class Record(NamedTuple):
    """What one signal has done, with a row for each episode.

    :ivar highs: With `lows`, its range from each of the guard's `first_steps` to the next, (episodes, rows, entries).
    :ivar lasting: The most that has lasted through half an episode.
    :ivar samples: Its values at even gaps, (episodes, samples, entries).
    """

    highs: Array
    lows: Array
    lasting: Array
    samples: Array

    @property
    def high(self) -> Array:
        return self.highs.max(axis=1)

    @property
    def low(self) -> Array:
        return self.lows.min(axis=1)


class Recorder:
    """It keeps the `Record` of a signal of the given `shape`, over a run of `n_steps`."""

    def __init__(self, shape: tuple[int, ...], first_steps: Array, n_steps: int, episode_length: int) -> None:
        self._first_steps = first_steps
        self._gap = max(n_steps // _N_SAMPLES, 1)
        self._half = max(episode_length // 2, 1)
        self._highs = np.full((len(first_steps), *shape), -np.inf)
        self._lows = -self._highs
        self._lasting = np.zeros(shape)
        self._trough = np.zeros(shape)
        self._samples: list[Array] = []

    def add(self, k: int, signal: Array) -> None:
        row = row_in_force(self._first_steps, k)
        np.maximum(self._highs[row], signal, out=self._highs[row])
        np.minimum(self._lows[row], signal, out=self._lows[row])
        np.minimum(self._trough, signal, out=self._trough)
        if k % self._half == self._half - 1:
            np.maximum(self._lasting, self._trough, out=self._lasting)
            self._trough[...] = np.inf
        if k % self._gap == 0:
            self._samples.append(signal.copy())

    def record(self, episodes: Array) -> Record:
        parts = self._highs.swapaxes(0, 1), self._lows.swapaxes(0, 1), self._lasting, np.stack(self._samples, axis=1)
        return Record(*(part[episodes] for part in parts))


@dataclass(frozen=True, eq=False)
class Evidence:
    """The records, by their signals' names, of short and long runs as in training, and of steady nominal ones.

    :ivar factor: Each limit is at least so many times what they show.
    :ivar base_cost: The size of the base controller's mean cost in an episode.
    """

    short: Mapping[str, Record]
    long: Mapping[str, Record]
    steady: Mapping[str, Record]
    first_steps: Array
    factor: float
    base_cost: float
    has_spread: bool

    @property
    def more(self) -> float:
        return max(self.factor - 1, 0)

    def room(self, peaks: Array) -> Array:
        """Return how far the next peak may lie beyond the largest of these, by how far that one stands out."""
        return 2 * self.more * (peaks.max(axis=0) - ordinary(peaks))

    def beyond(self, peaks: Array) -> Array:
        return self.factor * peaks.max(axis=0) + self.room(peaks)

    def bounds(self, short: Array, long: Array, lasting: Array, least: Array | float) -> tuple[Array, Array]:
        """Return the brief and the lasting bound on a size, from its peaks in both runs and what lasted in the long."""
        brief = np.maximum(self.beyond(short), self.factor * ordinary(long))
        floor = self.factor * least
        return np.maximum(brief, floor), np.maximum(self.factor * ordinary(lasting), floor)


def ordinary(peaks: Array) -> Array:
    return np.quantile(peaks, ORDINARY, axis=0)

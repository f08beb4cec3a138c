"""What is kept of a run towards rest. All its steps would take gigabytes where a dead time has many states."""

from typing import NamedTuple

import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.settling import NEGLIGIBLE, settles, swing


class Trail(NamedTuple):
    """The range and the largest swing of each signal in each stretch of one run, (stretches, signals)."""

    lows: Array
    highs: Array
    swings: Array

    def reach(self, point: Array, first_stretch: int = 0) -> Array:
        """Return how far each of the first signals has been from `point`."""
        kept = slice(first_stretch, None), slice(len(point))
        return np.maximum(self.highs[kept].max(axis=0) - point, point - self.lows[kept].min(axis=0))

    def has_arrived(self, point: Array, sizes: Array) -> bool:
        """Tell whether the last quarter of the run has stayed at `point`."""
        return bool((self.reach(point, 3 * len(self.lows) // 4) <= NEGLIGIBLE * sizes).all())

    def has_settled(self, sizes: Array) -> bool:
        _, halfway, _, end = np.array_split(self.swings[:, : len(sizes)] / sizes, 4)
        return bool(settles(halfway.max(), end.max()))


class Trails:
    """A recorder of several runs side by side. A swing is taken over moments that are `gap` apart."""

    def __init__(self, gap: int) -> None:
        self._gap = gap
        self._recent: list[Array] = []
        self._stretches: list[Array] = []

    def add(self, steps: list[Array]) -> None:
        """Take in a stretch. Each of its steps is (runs, signals)."""
        gap = self._gap
        known = self._recent + steps
        swings = np.zeros_like(steps[0])
        if len(known) > 2 * gap:
            moments = known[: -2 * gap], known[gap:-gap], known[2 * gap :]
            swings = swing(*map(np.array, moments)).max(axis=0)
        self._stretches.append(np.array([np.min(steps, axis=0), np.max(steps, axis=0), swings]))
        self._recent = known[-2 * gap :]

    def of(self, run: int) -> Trail:
        return Trail(*np.stack([stretch[:, run] for stretch in self._stretches], axis=1))

"""The logged episodes side by side, and a model under the base law along them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.probe import Episode, Layout
from youla_envs.checks import Array
from youla_envs.modelling.angles import shortest
from youla_envs.probed.coordinates import Coordinates
from youla_envs.probed.equations import Equations


@dataclass(frozen=True, eq=False)
class Runs:
    """Signals are (episodes, steps, entries). A short episode is filled up with its last row.

    :ivar q: The coordinates. Like the setpoints `r`, they have one more step than the others.
    :ivar is_logged: (episodes, steps): false where it is filled up.
    :ivar is_last: Marks the step that has terminated an episode.
    """

    coordinates: Coordinates
    q: Array
    r: Array
    u: Array
    dither: Array
    rewards: Array
    is_logged: Array
    is_last: Array

    @classmethod
    def of(cls, episodes: Sequence[Episode], layout: Layout) -> Self:
        lengths = np.array([len(each.u) for each in episodes])
        steps = np.arange(lengths.max())

        def side_by_side(name: str, n_more: int = 0) -> Array:
            rows = np.arange(len(steps) + n_more)
            return np.array([getattr(each, name).take(rows, axis=0, mode="clip") for each in episodes])

        observations = side_by_side("observations", 1)
        y = layout.y(observations)
        coordinates = Coordinates.of(np.concatenate(y))
        q = np.transpose(coordinates.from_measurements(y.T))
        is_last = (steps == lengths[:, None] - 1) & np.array([each.is_terminated for each in episodes])[:, None]
        u, dither, rewards = (side_by_side(name) for name in ("u", "dither", "rewards"))
        return cls(coordinates, q, layout.r(observations), u, dither, rewards, steps < lengths[:, None], is_last)

    @property
    def n_steps(self) -> int:
        return self.is_logged.shape[1]

    @cached_property
    def y(self) -> Array:
        return np.transpose(self.coordinates.measurements(self.q.T))

    @cached_property
    def changes(self) -> Array:
        """Those of the coordinates in each step."""
        return shortest(np.diff(self.q, axis=1), self.coordinates.angles)

    @cached_property
    def ranges(self) -> Array:
        """As for a `Form`."""
        signals = np.hstack([self.q[:, :-1][self.is_logged], self.u[self.is_logged]])
        return np.transpose([signals.min(axis=0), signals.max(axis=0)])

    @np.errstate(all="ignore")
    def closed(self, plant: Equations, law: BaseLaw) -> tuple[Array, Array]:
        """Return q and u of a model under the law, from each episode's start and with its setpoints and its dither."""
        delays = plant.form.delays
        runner = law.runner(len(self.q))
        x: Any = plant.from_rest(self.q[:, 0].T)
        no_pushes = np.zeros(self.coordinates.size)
        q = self.q.copy()
        u = np.empty_like(self.u)
        for k in range(self.n_steps):
            u[:, k] = runner(np.transpose(plant.measure(x)), self.r[:, k], self.dither[:, k], k == 0)
            arriving = [u[:, k - delay, j] if k >= delay else self.before[:, j] for j, delay in enumerate(delays)]
            x = plant.advance(x, arriving, no_pushes)
            q[:, k + 1] = np.transpose(x[: self.coordinates.size])
        return q, u

    @cached_property
    def before(self) -> Array:
        """A guess of the input before each episode: the mean of all."""
        return np.tile(self.u[self.is_logged].mean(axis=0), (len(self.u), 1))

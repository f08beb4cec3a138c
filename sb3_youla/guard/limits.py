"""The numbers of a guard: what each of its watches allows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from youla_envs.checks import Array, as_array, set_fields

#: The weight of the newest squared innovation in its running mean.
_WEIGHT = 0.3


class Energies(NamedTuple):
    """The state of `Limits.step`, for a batch of episodes."""

    energy: Array  # (episodes, measurements)
    n_steps: int
    fell_back: Array  # (episodes,)


@dataclass(frozen=True, eq=False)
class Bounds:
    """Bounds on what Q does to the loop, and on where the loop runs.

    :ivar oscillation: For each input, on the change of Q's output in a step, as a root mean square over about half an
        episode.
    :ivar excess: On the cost that the loop has run up beyond the base controller's; see `cost_watch`.
    :ivar low: With `high`, the range of the measurements, the setpoints and the inputs, side by side.
    """

    oscillation: Array
    excess: float
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Envelope:
    """How a policy behaved in training.

    :ivar brief: What it must never pass.
    :ivar lasting: What it must not pass for the length of an episode. Here the range is that of running means.
    :ivar allowance: A cost in each step that never counts as excess.
    """

    brief: Bounds
    lasting: Bounds
    allowance: float


@dataclass(frozen=True, eq=False)
class Limits:
    """The numbers of a `Guard`, which explains them."""

    first_steps: Array
    limits: Array
    envelope: Envelope | None = None

    def __post_init__(self) -> None:
        first = as_array("first_steps", self.first_steps, (None,)).astype(int)
        limits = as_array("limits", self.limits, (len(first), None))
        if first[:1].tolist() != [0] or (np.diff(first) <= 0).any() or (limits <= 0).any():
            raise ValueError("A guard needs positive limits, and first_steps that rise from 0. Use Guard.calibrate.")
        if not isinstance(self.envelope, Envelope | None):
            raise ValueError(f"A guard's envelope comes from Guard.calibrate, got {self.envelope!r}.")
        set_fields(self, first_steps=first, limits=limits)

    def start(self, n_episodes: int) -> Energies:
        return Energies(np.zeros((n_episodes, self.limits.shape[1])), 0, np.zeros(n_episodes, dtype=bool))

    def step(self, watch: Energies, innovation: Array) -> Energies:
        """Take in one step's innovation. This comes before the action of the same step."""
        with np.errstate(over="ignore", invalid="ignore"):
            share = innovation / self.limits[row_in_force(self.first_steps, watch.n_steps)]
            energy = next_energy(watch.energy, share)
        return Energies(energy, watch.n_steps + 1, watch.fell_back | ~(energy <= 1).all(axis=1))


def next_energy(energy: Any, share: Any) -> Any:
    """Advance the running mean of the squared innovation, as a `share` of its limit; on arrays or on symbols."""
    return (1 - _WEIGHT) * energy + _WEIGHT * share**2


def row_in_force(first_steps: Array, step: int) -> int:
    return int(np.searchsorted(first_steps, step, side="right")) - 1

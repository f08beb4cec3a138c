"""Spaces that tell a policy what its signals mean. They survive subprocesses and saved models."""

import copy
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from youla_envs.checks import Array
from youla_envs.loop.controller import UNLIMITED, WIRINGS, action_bound

__all__ = ["UNLIMITED", "WIRINGS", "SignalBox", "action_bound", "vector_space"]


class SignalBox(Box):
    """A float32 box symmetric about zero. Saved models name this class: do not move it.

    :param sizes: Typical magnitude of each signal.
    :param window: For `HistoryWrapper`, the number of steps shown; each row ends in a validity flag.
    :param origin: The id and keyword arguments that remake the env, where they are known.
    :param conditions: What the plant is like in training; see `youla_envs.loop.conditions`.
    :param controller: The signature of the controller around Q; see `youla_envs.loop.signature`.
    """

    # The spaces in earlier models have neither.
    conditions: dict[str, Any] | None = None
    controller: dict[str, Any] | None = None

    def __init__(
        self,
        bound: Array | float,
        sizes: Array,
        wiring: str,
        window: int | None = None,
        origin: dict[str, Any] | None = None,
        conditions: dict[str, Any] | None = None,
        controller: dict[str, Any] | None = None,
    ) -> None:
        shape = (len(sizes),) if window is None else (window, len(sizes) + 1)
        high = np.broadcast_to(bound, shape).astype(np.float32)
        super().__init__(-high, high, dtype=np.float32)
        self.sizes = [float(size) for size in sizes]
        self.wiring = wiring
        self.window = window
        self.origin = origin
        self.conditions = conditions
        self.controller = controller

    def under(self, conditions: dict[str, Any] | None) -> "SignalBox":
        """Return a copy with other `conditions`."""
        other = copy.copy(self)
        other.conditions = conditions
        return other


def vector_space(what: str, space: Space[Any]) -> Box:
    if not isinstance(space, Box) or len(space.shape) != 1:
        raise ValueError(
            f"The {what} space must be a one-dimensional Box, got {space}. The Youla-REN works on vectors of "
            "continuous signals: use an env with continuous actions, and flatten its observations."
        )
    return space

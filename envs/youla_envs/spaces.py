"""Spaces that tell a policy what its signals mean. They survive subprocesses and saved models."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from youla_envs.checks import Array

WIRINGS = ("youla", "feedback", "direct")
#: SB3 needs finite action bounds, also for an input without limits.
UNLIMITED = 1e9


class SignalBox(Box):
    """A float32 box symmetric about zero. Saved models name this class: do not move it.

    :param sizes: Typical magnitude of each signal.
    :param window: For `HistoryWrapper`, the number of steps shown; each row ends in a validity flag.
    :param origin: The id and keyword arguments that remake the env, where they are known.
    """

    def __init__(
        self,
        bound: Array | float,
        sizes: Array,
        wiring: str,
        window: int | None = None,
        origin: dict[str, Any] | None = None,
    ) -> None:
        shape = (len(sizes),) if window is None else (window, len(sizes) + 1)
        high = np.broadcast_to(bound, shape).astype(np.float32)
        super().__init__(-high, high, dtype=np.float32)
        self.sizes = [float(size) for size in sizes]
        self.wiring = wiring
        self.window = window
        self.origin = origin


def action_bound(low: Array, high: Array, wiring: str) -> Array:
    """Wide enough that clipping an action never changes the saturated input."""
    span = np.max([high - low, np.abs(low), np.abs(high)], axis=0) if wiring == "direct" else high - low
    return np.minimum(span, UNLIMITED)


def vector_space(what: str, space: Space[Any]) -> Box:
    if not isinstance(space, Box) or len(space.shape) != 1:
        raise ValueError(
            f"The {what} space must be a one-dimensional Box, got {space}. The Youla-REN works on vectors of "
            "continuous signals: use an env with continuous actions, and flatten its observations."
        )
    return space

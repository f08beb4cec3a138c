"""Spaces that tell a policy what its signals mean. They survive subprocesses and saved models."""

import copy
import pickle
from multiprocessing.reduction import ForkingPickler
from typing import Any, cast

import cloudpickle
import numpy as np
from gymnasium.spaces import Box, Space

from youla_envs.checks import Array
from youla_envs.loop.circuit import WIRINGS, action_bound
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.model import UNLIMITED

__all__ = ["UNLIMITED", "WIRINGS", "SignalBox", "action_bound", "vector_space"]


class LoopLink:
    """A space's way back to its env's loop, since SB3 gives a policy the spaces alone.

    Saved models name this class: do not move it. It reaches other processes whole, but a file gets only
    `designs`, so that it never holds the user's code.

    :ivar designs: What policies have worked out from the loop, as plain data.
    """

    def __init__(self, loop: ClosedLoop | bytes | None = None, designs: dict[str, Any] | None = None) -> None:
        self._loop = loop
        self.designs = designs or {}

    @property
    def loop(self) -> ClosedLoop | None:
        if isinstance(self._loop, bytes):
            self._loop = pickle.loads(self._loop)
        return cast(ClosedLoop | None, self._loop)

    def __deepcopy__(self, memo: dict[int, Any]) -> "LoopLink":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return LoopLink, (None, self.designs)

    def _for_another_process(self) -> tuple[Any, ...]:
        """Send the loop as bytes, which cost nothing until a policy asks for it."""
        sent = self._loop
        if isinstance(sent, ClosedLoop):
            try:
                sent = cloudpickle.dumps(sent)
            except (TypeError, ValueError, pickle.PicklingError):  # the env itself works without that
                sent = None
        return LoopLink, (sent, self.designs)


ForkingPickler.register(LoopLink, LoopLink._for_another_process)


class SignalBox(Box):
    """A float32 box symmetric about zero. Saved models name this class: do not move it.

    :param sizes: Typical magnitude of each signal.
    :param window: For `HistoryWrapper`, the number of steps shown; each row ends in a validity flag.
    :param origin: The id and keyword arguments that remake the env, where they are known.
    :param conditions: What the plant is like in training; see `youla_envs.loop.conditions`.
    :param controller: The signature of the controller around Q; see `youla_envs.loop.signature`.
    :param link: The way back to the loop, if the env has a traced one.
    :param doubts: Those on a model that came from a log, as plain data; see `youla_envs.modelling.doubts`.
    """

    # The spaces in earlier models have none of these.
    link: LoopLink | None = None
    conditions: dict[str, Any] | None = None
    controller: dict[str, Any] | None = None
    doubts: list[dict[str, Any]] | None = None

    def __init__(
        self,
        bound: Array | float,
        sizes: Array,
        wiring: str,
        window: int | None = None,
        origin: dict[str, Any] | None = None,
        conditions: dict[str, Any] | None = None,
        controller: dict[str, Any] | None = None,
        link: LoopLink | None = None,
        doubts: list[dict[str, Any]] | None = None,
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
        self.link = link
        self.doubts = doubts

    def under(self, conditions: dict[str, Any] | None) -> "SignalBox":
        """Return a copy with other `conditions`."""
        other = copy.copy(self)
        other.conditions = conditions
        return other


def stated_ends(space: Box) -> Array:
    """Return its low and its high end. Gymnasium's envs often state the largest float32 where they mean infinity."""
    ends = np.array([space.low, space.high], float)
    return np.where(np.abs(ends) < 1e30, ends, np.copysign(np.inf, ends))


def vector_space(what: str, space: Space[Any]) -> Box:
    if not isinstance(space, Box) or len(space.shape) != 1:
        raise ValueError(
            f"The {what} space must be a one-dimensional Box, got {space}. The Youla-REN works on vectors of "
            "continuous signals: use an env with continuous actions, and flatten its observations."
        )
    return space

"""A meter rides along in a loop's state, so that compiled episodes yield more than their cost."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import casadi as ca

from youla_envs.loop.parts import Parts


class Moment(NamedTuple):
    """The signals of step number `k`. `y` is what the sensor gives before its noise, and `r` the setpoint in force."""

    k: ca.SX
    x: ca.SX
    y: ca.SX
    r: ca.SX
    u: ca.SX


class Meter(ABC):
    """It sums up an episode in its memory, and its cost replaces the task's. Equal meters share their graphs."""

    @property
    @abstractmethod
    def memory(self) -> Parts: ...

    @abstractmethod
    def __call__(self, memory: dict[str, ca.SX], now: Moment) -> tuple[dict[str, ca.SX], ca.SX]:
        """Return the parts of the memory that have changed, and the stage cost."""

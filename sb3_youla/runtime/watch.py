"""A watch looks for one kind of trouble. The supervisor asks each of its watches at every step."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import Enum, IntEnum
from typing import ClassVar, NamedTuple

import casadi as ca

from youla_envs.tracing.graph import Symbolic

#: Symbols by name: the parts of the memory that the supervisor and all its watches share.
Memory = Mapping[str, ca.SX]


class Reason(IntEnum):
    """Why Q does not act in full. The numbers are those of the C and the FMU."""

    NONE = 0
    INNOVATION = 1
    OSCILLATION = 2
    COST = 3
    OBSERVER = 4
    NETWORK = 5
    RANGE = 6
    STARTING = 7
    STUCK = 8
    MANUAL = 9

    @property
    def word(self) -> str | None:
        return self.name.lower() if self else None


MEANINGS = {
    Reason.NONE: "nothing holds the network back",
    Reason.INNOVATION: "the plant is far from its model",
    Reason.OSCILLATION: "the correction swings more than in training",
    Reason.COST: "by the model, the base controller would have done clearly better",
    Reason.OBSERVER: "the observer has lost the plant, as after an absurd reading",
    Reason.NETWORK: "the network has overflowed",
    Reason.RANGE: "a signal is outside the range of the training",
    Reason.STARTING: "the observer and the network are settling after a start",
    Reason.STUCK: "a reading stands still, although by the model it should move",
    Reason.MANUAL: "the applied input does not fit the base law, as when that is in manual or has been retuned",
}


class Effect(Enum):
    """What an alarm does to Q."""

    LATCH = "drops it at once, until it is re-armed"
    DROP = "drops it at once, until a while after the alarm has ended"
    FADE = "fades it out, for as long as the alarm lasts"


class Signs(NamedTuple):
    """What a watch sees of a step. `signals` are its arguments and the last input, and `action` is Q's output."""

    signals: ca.SX
    innovation: ca.SX
    action: ca.SX


class Sight(NamedTuple):
    """What a watch makes of a step.

    :ivar memory: The parts of its memory that change.
    :ivar level: It is 1 at the limit of a watch that latches. One that fades takes at least this off Q's weight.
    :ivar faulty: For each measurement, whether its reading has raised the alarm.
    """

    is_alarmed: ca.SX
    memory: Memory
    level: Symbolic = 0
    faulty: Symbolic = 0


class Acted(NamedTuple):
    """The end of a step: the base controller's memory before and after it, its arguments, and the input."""

    c: ca.SX
    c_next: ca.SX
    given: list[ca.SX]
    u: ca.SX
    is_tracking: ca.SX


class Watch(ABC):
    """All of it is traced into the stages, so it runs alike in Python and in C.

    :ivar cleared: The parts of its memory that a `rearm` sets to zero.
    """

    reason: ClassVar[Reason]
    effect: ClassVar[Effect]
    cleared: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """Name the parts of its memory."""

    def first(self, s: Memory, signals: ca.SX, c: ca.SX) -> Memory:
        """Return those parts that are not zero after a start, at which the base controller's memory is `c`."""
        return {}

    def admits(self, signals: ca.SX) -> Symbolic:
        """Tell whether Q may act in full from such a start on."""
        return 1

    @abstractmethod
    def look(self, s: Memory, signs: Signs) -> Sight:
        """Judge a step, before its input is chosen."""

    def follow(self, s: Memory, acted: Acted) -> Memory:
        """Return the parts that change once the input is chosen."""
        return {}

    def without_q(self, s: Memory) -> ca.SX | None:
        """Return the base controller's memory as it would be had Q never acted, if this watch knows that."""
        return None

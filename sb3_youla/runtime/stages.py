"""A deployed step is a list of stages, which pass vectors to each other by name. Those are its ports.

`batch.Runtime` runs such a list, and `deploy.c_source` prints it. Neither knows what the stages do.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.tracing.graph import Symbolic, function

#: Q runs in float32. So a larger number counts as infinite, in Python and in C of either precision.
LARGEST = float(np.finfo(np.float32).max)


class Start(IntEnum):
    """What the next step begins with. The numbers are those of the C's `start`."""

    NOTHING = 0
    #: The start of an episode, as in training.
    EPISODE = 1
    #: The same, but the law's integrators hold the task's `initial_input`, and Q waits.
    STATED = 2
    #: A plant that runs at a given input. The observers and the law begin at rest there, and Q waits.
    RUNNING = 3
    #: Q's observer begins anew from the measurement, and Q waits.
    OBSERVER = 4
    #: So does the base controller, whose memory has overflowed.
    EVERYTHING = 5


class Call(IntEnum):
    """Who chooses the input of a step. For all but the first, it is given in the port "applied"."""

    STEP = 0
    #: Something else, from which the controller will take over.
    TRACK = 1
    #: This controller did, in a log that it now follows.
    OWN_LOG = 2
    OTHER_LOG = 3


class Status(IntEnum):
    """How a step has ended, as the C returns it. On any but the first, the memory stays as it was."""

    OK = 0
    BAD_MEASUREMENT = 1
    OVERFLOW = 2


class Symbols(dict[str, ca.SX]):
    """The ports that a stage reads. Each gets its symbols when it is first asked for."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        self._sizes = sizes

    def __missing__(self, name: str) -> ca.SX:
        return self.setdefault(name, ca.SX.sym(name, self._sizes[name]))


@dataclass(frozen=True, eq=False)
class Stage:
    """A function from the ports that it `reads` to those that it `writes`.

    :ivar work: A graph, or a Python function of arrays with a row for each controller. None is the network.
    :ivar when: It runs only if this port is not 0, and then `repeats` times.
    """

    name: str
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    work: ca.Function | Callable[..., list[Array]] | None
    when: str | None = None
    repeats: int = 1

    @classmethod
    def traced(
        cls,
        build: Callable[[Symbols], Mapping[str, Symbolic]],
        sizes: dict[str, int],
        when: str | None = None,
        repeats: int = 1,
    ) -> Self:
        """Make the stage that writes what `build` returns. The `sizes` of the ports gain those that are new."""
        ports = Symbols(sizes)
        results = build(ports)
        name = build.__name__.lstrip("_")
        graph = function(name, list(ports.values()), list(results.values()))
        sizes.update({port: graph.nnz_out(i) for i, port in enumerate(results)})
        return cls(name, tuple(ports), tuple(results), graph, when, repeats)


#: Steps Q. Its memory is cleared before that at a "beginning", and after it if it "has_failed".
NETWORK = Stage("step_network", ("observation", "beginning"), ("action", "has_failed"), None)


def all_of(conditions: ca.SX) -> ca.SX:
    result = ca.SX(1)
    for condition in ca.vertsplit(conditions):
        result = ca.logic_and(result, condition)
    return result


def is_finite(values: ca.SX) -> ca.SX:
    return all_of(ca.fabs(values) < LARGEST)


def first_of(*cases: tuple[ca.SX, Symbolic]) -> ca.SX:
    """Return the value of the first case whose condition holds, or else 0."""
    result = ca.SX(0)
    for condition, value in reversed(cases):
        result = ca.if_else(condition, value, result)
    return result

"""How a network's signals and weights lie in memory.

One time step of a network lives in a frame of `Lanes`:

    1 | input | state | work | output | next state

A cell's `forward(weights, layout, frame)` fills in the last three parts. Its
`backward(weights, layout, frame, adjoint)` takes a second frame, zero but for the cost's derivatives by the last
two parts, and adds those by the input, the state and the work. Its `learn(weights, layout, frames, adjoints,
gradient)` adds those by the weights, from `SPAN` steps whose two frames are stored as (entries, SPAN).
"""

from dataclasses import dataclass
from typing import NamedTuple

from youla_envs.checks import Array

#: Dense matrices are stored as (row tiles, columns, TILE), with zero rows for padding.
TILE = 8
#: The gradient is too large for the first cache, so it is updated only once in so many steps.
SPAN = 5


def padded(rows: int) -> int:
    return -(-rows // TILE) * TILE


class Layout(NamedTuple):
    """The sizes of a network's frame."""

    n_inputs: int
    n_outputs: int
    n_states: int
    n_units: int
    output: int  # where the output starts
    size: int

    @classmethod
    def of(cls, n_inputs: int, n_outputs: int, n_states: int, n_units: int, work: int) -> "Layout":
        output = 1 + n_inputs + n_states + work
        return cls(n_inputs, n_outputs, n_states, n_units, output, output + padded(n_outputs + n_states))


class Cell(NamedTuple):
    """What a kernel is compiled for. Other sizes are read at run time."""

    kind: str  # "dense", "factored", "filtered" or "lstm"
    activation: str = ""
    unrolled: tuple[int, ...] = ()  # the arguments of `factored_cell` or `filtered_cell`


@dataclass(frozen=True, eq=False)
class PackedNet:
    """A batch of networks of one shape, as the engine reads them.

    `weights` is (candidates, weights), in the precision to compute in.
    """

    cell: Cell
    layout: Layout
    weights: Array

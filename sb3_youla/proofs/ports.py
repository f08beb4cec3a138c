"""The places at which something uncertain joins the loop, and the one formula for the gain that each of them sees.

With the gains G between the ports, closing port k through anything of gain at most b leaves between the others at most

    G[i, j] + G[i, k]·G[k, j]·b/(1 − b·G[k, k])

So the loop is stable while the last port's gain times what it sees is below 1, at every frequency.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sb3_youla.linear.linearisation import Linearisation
from sb3_youla.linear.responses import Block
from sb3_youla.linear.rest import Rest
from youla_envs.checks import Array
from youla_envs.loop.parts import Parts
from youla_envs.modelling.systems import Matrices


class Port(NamedTuple):
    """It reads the output `reads` of the loop's `Linearisation`, and adds a vector like u to its input `drives`."""

    name: str
    reads: str
    drives: str


#: The error at the plant's input, and Q. That comes last, and reads the innovation, which stays in physical units.
ERROR = Port("error", reads="sent", drives="push")
Q = Port("Q", reads="observation", drives="action")
PORTS = ERROR, Q
#: The input's limit. It is no port of the small-gain formula; see `saturation`.
LIMIT = Port("limit", reads="u", drives="cut")
#: At each frequency, by (the port that reads, the port that drives).
Gains = Mapping[tuple[Port, Port], Array]


def opened_at(rest: Rest, input_sizes: Array) -> Matrices:
    """Return the loop without its Q, from all ports to all. What is like u is in units of `input_sizes`."""
    return between_ports(rest.open_loop, input_sizes, PORTS, PORTS)


def between_ports(
    loop: Linearisation, input_sizes: Array, driving: Sequence[Port], reading: Sequence[Port]
) -> Matrices:
    """Return the system from what the `driving` ports add to what the `reading` ones see, in the same units."""
    A, B, C, D = loop.matrices
    units = {port: np.ones(loop.inputs.sizes["shift"]) if port == Q else input_sizes for port in reading}
    columns = [i for port in driving for i in loop.inputs.entries(port.drives)]
    rows = [i for port in reading for i in loop.outputs.entries(port.reads)[: len(units[port])]]
    into = np.tile(input_sizes, len(driving))
    out_of = np.concatenate(list(units.values()))[:, None]
    return Matrices(A, B[:, columns] * into, C[rows] / out_of, D[np.ix_(rows, columns)] * into / out_of)


def blocks_of(opened: Matrices) -> dict[tuple[Port, Port], Block]:
    """Find where each of the `Gains` lies in such a system."""
    n_rows, n_columns = opened.D.shape
    sizes = {port.name: n_columns // len(PORTS) for port in PORTS}
    columns = Parts(**sizes)
    rows = Parts(**sizes | {Q.name: n_rows - n_columns + sizes[Q.name]})
    return {(i, j): (rows[i.name], columns[j.name]) for i, j in itertools.product(PORTS, repeat=2)}


@np.errstate(divide="ignore", invalid="ignore")
def seen_by(port: Port, gains: Gains, bounds: Mapping[Port, Array | float]) -> Array:
    """Bound the gain that `port` sees, while each other is closed within its bound. It is infinite if that fails."""
    for k, bound in bounds.items():
        room = 1 - bound * gains[k, k]
        closed = {}
        for i, j in gains:
            if k not in (i, j):
                added = gains[i, k] * gains[k, j] * bound / room
                closed[i, j] = np.where((room > 0) & ~np.isnan(added), gains[i, j] + added, np.inf)
        gains = closed
    return gains[port, port]

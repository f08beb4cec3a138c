"""Calls a graph on a batch of rows as machine code, for a long simulation that is stepped in Python."""

import hashlib
import itertools
from collections.abc import Callable

import casadi as ca
import numpy as np

from sb3_youla.engine.arrays import allocate, lane_count
from sb3_youla.engine.calls import Floats, call
from sb3_youla.engine.compiler import get_kernel, graph_routine
from youla_envs.checks import Array
from youla_envs.tracing.graph import Graph, Operation, flatten

_LANES = lane_count(np.float64)


class CompiledBatched:
    """A `Batched` that gives the same up to rounding. It takes a second or more to compile, and then far less time."""

    def __init__(self, traced: ca.Function, size: int) -> None:
        argument_ends = np.cumsum([0, *map(traced.nnz_in, range(traced.n_in()))])
        result_ends = np.cumsum([0, *map(traced.nnz_out, range(traced.n_out()))])
        graph = _joined(flatten(traced), argument_ends)
        routine = graph_routine(hashlib.sha256(repr(graph).encode()).hexdigest(), np.float64, lambda: graph)
        widths = int(argument_ends[-1]), int(result_ends[-1])
        given, found = (np.zeros((size, width)) for width in widths)
        self._arguments = np.split(given, argument_ends[1:-1], axis=1)
        self._results = np.split(found, result_ends[1:-1], axis=1)
        blocks = [allocate(np.float64, n + 1) for n in (*widths, routine.n_work)]
        kernel = get_kernel("rows", np.float64, "nnnnfffff", _rows_kernel)
        self._run = kernel.bind(routine.address, size, *widths, given, found, *blocks, keeping=routine)

    def __call__(self, *arguments: Array | float) -> list[Array]:
        for slot, argument in zip(self._arguments, arguments, strict=True):
            slot[...] = argument
        self._run()
        return [result.copy() for result in self._results]


def _joined(graph: Graph, starts: Array) -> Graph:
    """Return the graph with its arguments side by side as one, and likewise its results."""
    operations = list(graph.operations)
    for k, (name, args) in enumerate(operations):
        if name == "input":
            operations[k] = Operation(name, (0, int(starts[args[0]]) + args[1]))
    return Graph(1, tuple(operations), (tuple(itertools.chain(*graph.outputs)),))


def _rows_kernel() -> Callable[..., None]:
    def kernel(
        routine: int,
        n_rows: int,
        n_given: int,
        n_found: int,
        given: Floats,
        found: Floats,
        block_given: Floats,
        block_found: Floats,
        work: Floats,
    ) -> None:
        for first in range(0, n_rows, _LANES):
            n_lanes = min(_LANES, n_rows - first)
            for lane in range(n_lanes):
                for i in range(n_given):
                    block_given[i * _LANES + lane] = given[(first + lane) * n_given + i]
            call(routine, (block_given, block_found, work))
            for lane in range(n_lanes):
                for i in range(n_found):
                    found[(first + lane) * n_found + i] = block_found[i * _LANES + lane]

    return kernel

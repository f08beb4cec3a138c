"""A deep graph as tables for one small loop to work through, such as that of many implicit steps.

Few of its operations can run side by side, so it would become tens of thousands of instructions, which take LLVM half
a minute. A tape compiles in the same short time whatever its length.
"""

from functools import partial, reduce
from typing import NamedTuple

from youla_envs.tracing.graph import Graph, Operation


class Tape(NamedTuple):
    """The operations of a graph, on places in memory. A place is used again once its value is no longer needed.

    :ivar places: That of each operation's value.
    :ivar kinds: The name of each kind of operation, with its number of operands.
    :ivar runs: (kind, first row, end) for each run of `rows` of one kind.
    :ivar rows: The places of a result and of two operands.
    """

    places: dict[int, int]
    kinds: list[tuple[str, int]]
    runs: list[tuple[int, int, int]]
    rows: list[tuple[int, int, int]]


def without_dots(graph: Graph) -> Graph:
    """Write each dot out as products and sums, since a tape has at most two operands in a row."""
    operations: list[Operation] = []
    moved: list[int] = []

    def add(name: str, *args: float) -> int:
        operations.append(Operation(name, args))
        return len(operations) - 1

    for name, args in graph.operations:
        if name in ("input", "const"):
            moved.append(add(name, *args))
        elif name != "dot":
            moved.append(add(name, *(moved[i] for i in args)))
        else:
            terms = [add("mul", add("const", weight), moved[i]) for i, weight in zip(*args, strict=True)]
            moved.append(reduce(partial(add, "add"), terms))
    outputs = tuple(tuple(moved[k] for k in output) for output in graph.outputs)
    return Graph(graph.n_arguments, tuple(operations), outputs)


def lay_out(graph: Graph, groups: list[list[int]]) -> Tape:
    """Make the tape that computes the `groups` in turn. Inputs and constants are in their places before it starts."""
    operations = graph.operations
    last_use = {i: turn for turn, group in enumerate(groups) for k in group for i in operations[k].operands}
    last_use |= {k: len(groups) for output in graph.outputs for k in output}
    tape = Tape({}, [], [], [])
    given: dict[Operation, int] = {}
    for k, operation in enumerate(operations):
        if not operation.operands:
            tape.places[k] = given.setdefault(operation, len(given))
    n_places = len(given)
    free: list[int] = []
    for turn, group in enumerate(groups):
        name, operands = operations[group[0]]
        if name in ("input", "const"):
            continue
        if (name, len(operands)) not in tape.kinds:
            tape.kinds.append((name, len(operands)))
        tape.runs.append((tape.kinds.index((name, len(operands))), len(tape.rows), len(tape.rows) + len(group)))
        for k in group:
            if not free:
                free.append(n_places)
                n_places += 1
            tape.places[k] = free.pop()
            operands = operations[k].operands
            tape.rows.append((tape.places[k], tape.places[operands[0]], tape.places[operands[-1]]))
        ended = {i for k in group for i in operations[k].operands if last_use[i] == turn}
        free += [tape.places[i] for i in sorted(ended) if operations[i].operands]
    return tape

"""Finds the matrix products in a large graph, so that the engine and the C can keep them as loops.

It looks at the operations, not at how they were written: `A @ x`, `np.dot`, a python-control system and a sum in
a Python loop all count. The terms of a row are then added in another order than numpy's, which changes rounding.
"""

from collections import Counter
from collections.abc import Sequence

import casadi as ca

from youla_envs.tracing.graph import Graph, Operation, flatten, function, stack, without_collection

#: A graph of fewer operations is left as it is, and so is a sum of fewer terms.
LARGE = 1500
FEWEST_TERMS = 8
_SIGNS = {"add": (1.0, 1.0), "sub": (1.0, -1.0)}


@without_collection()
def with_products(graph: Graph) -> Graph:
    """Turn each long sum of constant multiples into one "dot"."""
    operations = list(graph.operations)
    if len(operations) < LARGE:
        return graph
    uses = Counter(i for name, args in operations if name not in ("const", "input") for i in args)
    uses.update(i for output in graph.outputs for i in output)
    sums = [k for k, (name, _) in enumerate(operations) if name in _SIGNS]
    partial = {i for k in sums for i in operations[k].args if uses[i] == 1}.intersection(sums)
    for root in (k for k in sums if k not in partial):
        terms: dict[int, float] = {}
        waiting = list(zip(operations[root].args, _SIGNS[operations[root].name], strict=True))
        while waiting:
            k, weight = waiting.pop()
            name, args = graph.operations[k]
            if k in partial:
                waiting += (args[0], weight), (args[1], weight * _SIGNS[name][1])
                continue
            if name == "mul":
                for factor, other in (args, args[::-1]):
                    if operations[factor].name == "const":
                        k = other
                        weight = weight * operations[factor].args[0]
                        break
            terms[k] = terms.get(k, 0.0) + weight
        if len(terms) >= FEWEST_TERMS:
            operations[root] = Operation("dot", (tuple(terms), tuple(terms.values())))
    return _in_order(graph.n_arguments, operations, graph.outputs)


def _in_order(n_arguments: int, operations: Sequence[Operation], outputs: Sequence[Sequence[int]]) -> Graph:
    """List the operations that the outputs need, each once and after its operands."""
    place: dict[int, int] = {}
    kept: dict[Operation, int] = {}
    waiting = [k for output in outputs for k in output][::-1]
    while waiting:
        k = waiting[-1]
        if k in place:
            waiting.pop()
            continue
        missing = [i for i in operations[k].operands if i not in place]
        if missing:
            waiting += missing[::-1]
            continue
        name, args = operations[k]
        moved = tuple([place[i] for i in operations[k].operands])
        if name == "dot":
            args = moved, args[1]
        elif moved:
            args = moved
        place[k] = kept.setdefault(Operation(name, args), len(kept))
    return Graph(n_arguments, tuple(kept), tuple(tuple(place[k] for k in output) for output in outputs))


class Dots:
    """A register of symbols that stand for dots while a graph is derived from another.

    CasADi would spell each one out.
    """

    def __init__(self) -> None:
        self._operands: list[ca.SX] = []
        self._symbols: list[ca.SX] = []
        self._rows: list[tuple[Sequence[int], Sequence[float]]] = []

    def keep(self, value: ca.SX) -> int:
        """Return a handle by which any number of dots can read `value`."""
        self._operands.append(ca.SX(value))
        return len(self._operands) - 1

    def dot(self, handles: Sequence[int], weights: Sequence[float]) -> ca.SX:
        if len(handles) < FEWEST_TERMS:
            return sum(weight * self._operands[i] for i, weight in zip(handles, weights, strict=True))
        self._rows.append((handles, weights))
        self._symbols.append(ca.SX.sym("dot"))
        return self._symbols[-1]

    def graph(self, arguments: Sequence[ca.SX], results: Sequence[ca.SX]) -> Graph:
        if not self._rows:
            plain = flatten(function("derived", list(arguments), list(results)))
            return _in_order(plain.n_arguments, plain.operations, plain.outputs)
        cut = flatten(function("derived", [*arguments, stack(*self._symbols)], [*results, stack(*self._operands)]))
        operations = list(cut.operations)
        *outputs, operands = cut.outputs
        for k, (name, args) in enumerate(operations):
            if name == "input" and args[0] == len(arguments):
                handles, weights = self._rows[args[1]]
                operations[k] = Operation("dot", (tuple([operands[i] for i in handles]), tuple(weights)))
        return _in_order(len(arguments), operations, outputs)

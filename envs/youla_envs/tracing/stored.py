"""A graph as plain data, so that a file can hold a user's function without any of their code."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from youla_envs.checks import check_choice
from youla_envs.tracing.graph import OPERATIONS, apply, flatten, function, stack
from youla_envs.tracing.symbols import as_entries, as_symbol, is_traced


def plain_graph(traced: ca.Function) -> dict[str, Any]:
    """List the sizes of its arguments, its operations, and those that are its result.

    An operation is its name and the numbers of earlier ones; or "input", an argument and an entry; or "const" and a
    number as text, since JSON has no infinity.
    """
    graph = flatten(traced)
    operations = [[name, *(map(repr, args) if name == "const" else args)] for name, args in graph.operations]
    sizes = [traced.nnz_in(i) for i in range(traced.n_in())]
    return {"arguments": sizes, "operations": operations, "result": list(graph.outputs[0])}


class StoredFunction:
    """The function of a `plain_graph`. Like a user's own, it takes numbers or traced values."""

    def __init__(self, plain: Mapping[str, Any]) -> None:
        arguments = [ca.SX.sym("argument", size) for size in plain["arguments"]]
        values: list[ca.SX] = []
        for name, *args in plain["operations"]:
            if name == "input":
                values.append(ca.vertsplit(arguments[args[0]])[args[1]])
            elif name == "const":
                values.append(ca.SX(float(args[0])))
            else:
                check_choice("operation", name, OPERATIONS)
                values.append(apply(name, *(values[i] for i in args)))
        self._graph = function("stored", arguments, [stack(*(values[i] for i in plain["result"]))])

    def __call__(self, *vectors: Any) -> Any:
        if not any(map(is_traced, vectors)):
            return self._graph(*(np.asarray(vector, float) for vector in vectors)).full().ravel()
        return as_entries(self._graph(*(stack(*map(as_symbol, vector)) for vector in vectors)))

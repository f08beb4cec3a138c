"""A graph as one vector instruction for each operation.

A CPU has few registers, and a dead time has hundreds of states. So an argument is read where it is needed, and a result
is written as soon as it is known. If all were read first, each would be copied to the stack and back.
"""

from collections import defaultdict
from collections.abc import Sequence

from llvmlite import ir
from numba.core import cgutils

from sb3_youla.engine.elementary import Operand, VectorMath
from youla_envs.tracing.graph import Graph


def emit_unrolled(math: VectorMath, graph: Graph, arguments: Sequence[ir.Value], results: Sequence[ir.Value]) -> None:
    """Do as `emission.emit_graph` does."""
    builder = math.builder
    operations = graph.operations
    known: dict[int, Operand] = {}
    inputs_at = defaultdict(list)
    for k, (name, args) in enumerate(operations):
        if name == "input":
            inputs_at[args[1]].append(k)

    def value(k: int) -> Operand:
        if k in known:
            return known[k]
        argument, entry = operations[k].args
        return builder.load(builder.gep(arguments[argument], [cgutils.intp_t(entry)]))

    n_done = 0
    for pointer, output in zip(results, graph.outputs, strict=True):
        for entry, wanted in enumerate(output):
            for k in range(n_done, wanted + 1):
                name, args = operations[k]
                if name == "const":
                    known[k] = args[0]
                elif name != "input":
                    known[k] = math.apply(name, *map(value, args))
            n_done = max(n_done, wanted + 1)
            for k in inputs_at[entry]:  # which this result may overwrite
                known[k] = value(k)
            builder.store(math.value(value(wanted)), builder.gep(pointer, [cgutils.intp_t(entry)]))

"""A traced CasADi function as a flat list of scalar operations, and its evaluation on numpy batches."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from youla_envs.checks import Array

#: Operations that carry the name of their function in C's math library.
LIBM = (
    *("sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"),
    *("exp", "expm1", "log", "log1p", "pow", "erf", "hypot", "floor", "ceil", "fmod", "fabs"),
    *("copysign", "fmin", "fmax"),
)
_ARITHMETIC = (
    *("add", "sub", "mul", "div", "neg", "sq", "twice", "inv", "sign"),
    *("lt", "le", "eq", "ne", "not", "and", "or", "if_else_zero"),
)
_NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in LIBM + _ARITHMETIC} | {ca.OP_CONSTPOW: "pow"}


class Operation(NamedTuple):
    """`args` index earlier operations, except for "input" (argument, entry) and "const" (the value)."""

    name: str
    args: tuple[Any, ...]


@dataclass(frozen=True)
class Graph:
    """What the compiled engine and the C export translate. `outputs` index `operations`."""

    n_arguments: int
    operations: tuple[Operation, ...]
    outputs: tuple[tuple[int, ...], ...]


def function(name: str, arguments: list[Any], results: list[Any]) -> ca.Function:
    """A CasADi function with dense results, in which nothing is computed twice."""
    return ca.Function(name, arguments, [ca.densify(ca.SX(result)) for result in results], {"cse": True})


def stack(*parts: Any) -> ca.SX:
    """A column of symbols, also from no parts."""
    return ca.vertcat(ca.SX(0, 1), *parts)


def pieces(name: str, sizes: Sequence[int]) -> tuple[ca.SX, list[ca.SX]]:
    """A new symbol, and its parts of these sizes."""
    parts = [ca.SX.sym(name, size) for size in sizes]
    return stack(*parts), parts


def entries_read(traced: ca.Function, argument: int) -> set[int]:
    """Those of this argument on which a result depends, be it only through a comparison."""
    return {op.args[1] for op in flatten(traced).operations if op.name == "input" and op.args[0] == argument}


def reads(traced: ca.Function, argument: int) -> bool:
    return bool(entries_read(traced, argument))


def apply(name: str, *operands: ca.SX) -> ca.SX:
    """The operation that `flatten` calls `name`, on symbols."""
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(getattr(ca, f"OP_{name.upper()}"), *operands)


def flatten(traced: ca.Function) -> Graph:
    """List the operations of `traced`. Raises `NotImplementedError` with the name of one that we lack."""
    operations: list[Operation] = []
    outputs = [[0] * traced.nnz_out(i) for i in range(traced.n_out())]
    held: dict[int, int] = {}  # CasADi reuses registers: which operation each one holds now
    for k in range(traced.n_instructions()):
        code, reads, writes = traced.instruction_id(k), traced.instruction_input(k), traced.instruction_output(k)
        if code == ca.OP_OUTPUT:
            outputs[writes[0]][writes[1]] = held[reads[0]]
            continue
        if code == ca.OP_INPUT:
            operations.append(Operation("input", tuple(reads)))
        elif code == ca.OP_CONST:
            operations.append(Operation("const", (traced.instruction_constant(k),)))
        elif code in _NAMES:
            operations.append(Operation(_NAMES[code], tuple(held[register] for register in reads)))
        else:
            name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
            raise NotImplementedError(name[3:].lower())
        held[writes[0]] = len(operations) - 1
    return Graph(traced.n_in(), tuple(operations), tuple(map(tuple, outputs)))


@lru_cache(maxsize=64)
def _mapped(traced: ca.Function, size: int) -> ca.Function:
    return traced.map(size)


class Batched:
    """Calls `traced` on `size` rows at once, in float64: (size, n) arrays in, fresh ones out."""

    def __init__(self, traced: ca.Function, size: int) -> None:
        self._recipe = traced, size
        self._mapped = _mapped(traced, size)
        self._buffer, self._run = self._mapped.buffer()
        self._arguments = [np.zeros((size, traced.nnz_in(i))) for i in range(traced.n_in())]
        self._results = [np.zeros((size, traced.nnz_out(i))) for i in range(traced.n_out())]
        for bind, arrays in ((self._buffer.set_arg, self._arguments), (self._buffer.set_res, self._results)):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, array.data)

    def __call__(self, *arguments: Array | float) -> list[Array]:
        for slot, argument in zip(self._arguments, arguments, strict=True):
            slot[...] = argument
        self._run()
        return [result.copy() for result in self._results]

    def __reduce__(self) -> tuple[Any, ...]:
        return Batched, self._recipe

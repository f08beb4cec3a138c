"""A traced CasADi function as a flat list of scalar operations, and its evaluation on numpy batches."""

import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array

#: CasADi takes numbers wherever it takes symbols.
Symbolic: TypeAlias = ca.SX | ca.DM | ArrayLike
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
OPERATIONS = LIBM + _ARITHMETIC
_NAMES = {getattr(ca, f"OP_{name.upper()}"): name for name in OPERATIONS} | {ca.OP_CONSTPOW: "pow"}
_VERY_LARGE = 20_000


class Operation(NamedTuple):
    """One scalar operation of a graph.

    `args` index earlier operations, except for "input" (argument, entry), "const" (the value) and "dot".

    A "dot" is a row of a matrix product, (earlier operations, their weights). Only `products` makes one.
    """

    name: str
    args: tuple[Any, ...]

    @property
    def operands(self) -> tuple[int, ...]:
        if self.name in ("input", "const"):
            return ()
        return self.args[0] if self.name == "dot" else self.args


@dataclass(frozen=True)
class Graph:
    """What the compiled engine and the C export translate. `outputs` index `operations`."""

    n_arguments: int
    operations: tuple[Operation, ...]
    outputs: tuple[tuple[int, ...], ...]


@contextmanager
def without_collection() -> Iterator[None]:
    """Pause Python's garbage collector, which would go many times through a million new small objects."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def function(name: str, arguments: list[ca.SX], results: Sequence[Symbolic]) -> ca.Function:
    """Make a CasADi function with dense results, in which nothing is computed twice.

    CasADi's search for that is slow, so in a very large graph it is left to `products.with_products`.
    """
    dense = [ca.densify(ca.SX(result)) for result in results]
    n_operations = ca.n_nodes(ca.veccat(ca.SX(), *dense))
    return ca.Function(name, arguments, dense, {"cse": n_operations <= _VERY_LARGE})


def stack(*parts: Symbolic) -> ca.SX:
    """Make a column of symbols, also from no parts."""
    return ca.vertcat(ca.SX(0, 1), *parts)


def pieces(name: str, sizes: Sequence[int]) -> tuple[ca.SX, list[ca.SX]]:
    """Make a new symbol, and its parts of these sizes."""
    parts = [ca.SX.sym(name, size) for size in sizes]
    return stack(*parts), parts


def with_last_joined(traced: ca.Function, n_last: int, onto: int) -> ca.Function:
    """Return `traced` with its `n_last` arguments at the end of the argument number `onto`."""
    if not n_last:
        return traced
    symbols = traced.sx_in()
    arguments = symbols[:-n_last]
    arguments[onto] = stack(symbols[onto], *symbols[-n_last:])
    return function(traced.name(), arguments, traced.call(symbols))


def entries_read(traced: ca.Function, argument: int) -> set[int]:
    """Find the entries of this argument on which a result depends, be it only through a comparison."""
    sources = (traced.instruction_input(k) for k, code in enumerate(_codes(traced)) if code == ca.OP_INPUT)
    return {entry for source, entry in sources if source == argument}


def constants(traced: ca.Function) -> list[float]:
    """List a graph's constants. It raises `NotImplementedError` where `flatten` would, in a fraction of its time."""
    codes = _codes(traced)
    for code in set(codes) - {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}:
        _name_of(code)
    return [traced.instruction_constant(k) for k, code in enumerate(codes) if code == ca.OP_CONST]


def _codes(traced: ca.Function) -> list[int]:
    return list(map(traced.instruction_id, range(traced.n_instructions())))


def _name_of(code: int) -> str:
    if code not in _NAMES:
        name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
        raise NotImplementedError(name[3:].lower())
    return _NAMES[code]


def reads(traced: ca.Function, argument: int) -> bool:
    return bool(entries_read(traced, argument))


def apply(name: str, *operands: ca.SX) -> ca.SX:
    """Apply to symbols the operation that `flatten` calls `name`."""
    return (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(getattr(ca, f"OP_{name.upper()}"), *operands)


@without_collection()
def flatten(traced: ca.Function) -> Graph:
    """List the operations of `traced`. Raises `NotImplementedError` with the name of one that we lack."""
    operations: list[Operation] = []
    outputs = [[0] * traced.nnz_out(i) for i in range(traced.n_out())]
    held = [0] * traced.sz_w()  # CasADi reuses registers: which operation each one holds now
    reads = traced.instruction_input
    writes = traced.instruction_output
    steps = range(traced.n_instructions())
    for k, code, written in zip(steps, map(traced.instruction_id, steps), map(writes, steps), strict=True):
        if code == ca.OP_OUTPUT:
            outputs[written[0]][written[1]] = held[reads(k)[0]]
            continue
        if code == ca.OP_CONST:
            operations.append(Operation("const", (traced.instruction_constant(k),)))
        elif code == ca.OP_INPUT:
            operations.append(Operation("input", tuple(reads(k))))
        else:
            operations.append(Operation(_name_of(code), tuple([held[register] for register in reads(k)])))
        held[written[0]] = len(operations) - 1
    return Graph(traced.n_in(), tuple(operations), tuple(map(tuple, outputs)))


@lru_cache(maxsize=64)
def _mapped(traced: ca.Function, size: int) -> ca.Function:
    return traced.map(size)


class Batched:
    """A graph that is called on `size` rows at once, in float64: (size, n) arrays in, fresh ones out."""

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


#: `Batched`, or anything else that makes a graph callable on so many rows.
Batcher: TypeAlias = Callable[[ca.Function, int], Callable[..., list[Array]]]


def evaluate_once(traced: ca.Function, *arguments: Array | float) -> list[Array]:
    """Call a graph on one row, for a caller that cannot keep a `Batched`. Each thread reuses its own buffers."""
    return _one_row(traced, threading.get_ident())(*arguments)


@lru_cache(maxsize=64)
def _one_row(traced: ca.Function, thread: int) -> Batched:
    return Batched(traced, 1)

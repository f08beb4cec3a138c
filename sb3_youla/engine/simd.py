"""Teaches numba to compute on many episodes at once. Code is generated here and in `elementary`, `emission`, `calls`.

`Lanes` is one number for each of 16 (float32) or 8 (float64) episodes, and behaves like a float.
A `Tile` is a fixed number of `Lanes` that stays in registers. Kernels address memory by pointers, to
`Lanes` for signals and to plain floats for weights, and `pointer + n` moves on by n entries.
Where a CPU's vectors are narrower, LLVM splits ours.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sb3_youla.engine.arrays import VECTOR_BYTES
from sb3_youla.engine.elementary import VectorMath, plain_loop
from sb3_youla.engine.emission import emit_graph
from youla_envs.tracing.graph import Graph

#: What an intrinsic returns for the types of its arguments: its signature, and the function that emits its code.
Intrinsic = tuple[Signature, Callable[..., ir.Value]]
#: Marks a function that kernels call.
device: Any = partial(numba.njit, inline="always", error_model="numpy")


class Lanes(types.Type):
    """The numba type of one number for each episode of a block."""

    def __init__(self, real: types.Type) -> None:
        self.real = real
        self.width = VECTOR_BYTES * 8 // real.bitwidth
        super().__init__(f"Lanes({real})")


class Tile(types.Type):
    """The numba type of several `Lanes` that stay in registers."""

    def __init__(self, lanes: Lanes, rows: int) -> None:
        self.lanes = lanes
        self.rows = rows
        super().__init__(f"Tile({lanes}, {rows})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.real).get_value_type(), lanes.width))


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, tile: Tile) -> None:
        super().__init__(manager, tile, ir.ArrayType(manager.lookup(tile.lanes).get_value_type(), tile.rows))


def _define(result: types.Type, arguments: tuple[types.Type, ...], lanes: Lanes, emit: Callable[..., Any]) -> Intrinsic:
    """Return the typing and lowering of an intrinsic. In `emit(math, *arguments)`, tiles are lists of vectors."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        def unpack(value: ir.Value, kind: types.Type) -> ir.Value | list[ir.Value]:
            if isinstance(kind, Tile):
                return [builder.extract_value(value, row) for row in range(kind.rows)]
            return context.cast(builder, value, kind, lanes.real) if isinstance(kind, types.Float) else value

        math = VectorMath(builder, context.get_value_type(lanes))
        output = emit(math, *map(unpack, values, arguments))
        if isinstance(result, Tile):
            return cgutils.pack_array(builder, output, math.vector)
        return context.get_dummy_value() if result is types.void else output

    return result(*arguments), lower


def _at(math: VectorMath, pointer: ir.Value, index: int) -> ir.Value:
    return math.builder.gep(pointer, [cgutils.intp_t(index)])


def _read(math: VectorMath, pointer: ir.Value, count: int) -> list[ir.Value]:
    return [math.builder.load(_at(math, pointer, i)) for i in range(count)]


def _write(math: VectorMath, pointer: ir.Value, values: list[ir.Value]) -> None:
    for i, value in enumerate(values):
        math.builder.store(math.value(value), _at(math, pointer, i))


def _lanewise(name: str, *operands: types.Type) -> Intrinsic:
    lanes = next(kind for kind in operands if isinstance(kind, Lanes))
    return _define(lanes, operands, lanes, lambda math, *values: math.apply(name, *values))


def _unary(name: str) -> Callable[..., Any]:
    return intrinsic(lambda _, a: _lanewise(name, a))


def _binary(name: str, symbol: Callable[..., Any]) -> None:
    """Define an operator on lanes. `overload` would compile a function of its own for each pair of types."""

    def result(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202  (numba reads the signature)
        return next((kind for kind in (a, b) if isinstance(kind, Lanes)), None)

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        return _lanewise(name, *signature.args)[1](context, builder, signature, values)

    type_callable(symbol)(lambda _: result)
    for pair in ((Lanes, Lanes), (Lanes, types.Float), (types.Float, Lanes)):
        lower_builtin(symbol, *pair)(lower)


relu, tanh, sigmoid, sqrt, exp = map(_unary, ("relu", "tanh", "sigmoid", "sqrt", "exp"))
#: choose(condition, a, b), lane by lane. A comparison gives 1 or 0.
choose = intrinsic(lambda _, condition, a, b: _lanewise("choose", condition, a, b))
_binary("add", operator.add)
_binary("add", operator.iadd)
_binary("sub", operator.sub)
_binary("mul", operator.mul)
_binary("div", operator.truediv)
_binary("lt", operator.lt)


@type_callable(operator.add)
def _type_offset(_: object) -> Callable[..., types.Type | None]:
    return lambda a, b: a if isinstance(a, types.CPointer) and isinstance(b, types.Integer) else None


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _offset(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
    return builder.gep(values[0], [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def scalars(_: object, pointer: types.Type) -> Intrinsic:
    """View the same memory, number by number."""
    lanes = pointer.dtype
    return _define(
        types.CPointer(lanes.real),
        (pointer,),
        lanes,
        lambda m, p: m.builder.bitcast(p, m.vector.element.as_pointer()),
    )


@intrinsic
def lanes_of(_: object, like: types.Type) -> Intrinsic:
    return types.int64(like), lambda context, *_: context.get_constant(types.int64, like.dtype.width)


@intrinsic
def full(_: object, like: types.Type, number: types.Type) -> Intrinsic:
    """Put `number` in every lane, in the precision of the pointer `like`."""
    return _define(like.dtype, (like, number), like.dtype, lambda math, _, value: math.value(value))


@intrinsic(prefer_literal=True)
def zeros(_: object, like: types.Type, rows: types.Type) -> Intrinsic:
    tile = Tile(like.dtype, rows.literal_value)
    return _define(tile, (like, rows), like.dtype, lambda math, *_: [math.value(0.0)] * tile.rows)


@intrinsic(prefer_literal=True)
def load(_: object, pointer: types.Type, rows: types.Type) -> Intrinsic:
    tile = Tile(pointer.dtype, rows.literal_value)
    return _define(tile, (pointer, rows), pointer.dtype, lambda math, p, _: _read(math, p, tile.rows))


@intrinsic
def store(_: object, pointer: types.Type, tile: Tile) -> Intrinsic:
    return _define(types.void, (pointer, tile), tile.lanes, _write)


@intrinsic
def dot(_: object, start: types.Type, weights: types.Type, tile: Tile) -> Intrinsic:
    """Compute start + Σ weights[i]·tile[i], in up to four independent chains."""

    def emit(math: VectorMath, first: ir.Value, pointer: ir.Value, rows: list[ir.Value]) -> ir.Value:
        sums = [first]
        n_chains = min(4, 1 + len(rows) // 4)
        for i, (weight, row) in enumerate(zip(_read(math, pointer, len(rows)), rows, strict=True)):
            if 0 < i < n_chains:
                sums.append(math.mul(weight, row))
            else:
                sums[i % n_chains] = math.fma(weight, row, sums[i % n_chains])
        while len(sums) > 1:
            sums = [*sums[2:], math.add(*sums[:2])]
        return math.value(sums[0])

    return _define(tile.lanes, (start, weights, tile), tile.lanes, emit)


@intrinsic
def axpy(_: object, tile: Tile, weights: types.Type, factor: types.Type) -> Intrinsic:
    """Return the tile of tile[i] + weights[i]·factor."""

    def emit(math: VectorMath, rows: list[ir.Value], pointer: ir.Value, x: ir.Value) -> list[ir.Value]:
        return [math.fma(weight, x, row) for weight, row in zip(_read(math, pointer, len(rows)), rows, strict=True)]

    return _define(tile, (tile, weights, factor), tile.lanes, emit)


@intrinsic
def accumulate(_: object, pointer: types.Type, tile: Tile, factor: types.Type) -> Intrinsic:
    """Add tile[i]·factor to each pointer[i]."""

    def emit(math: VectorMath, target: ir.Value, rows: list[ir.Value], x: ir.Value) -> None:
        for i, row in enumerate(rows):
            at = _at(math, target, i)
            math.builder.store(math.fma(row, x, math.builder.load(at)), at)

    return _define(types.void, (pointer, tile, factor), tile.lanes, emit)


@intrinsic(prefer_literal=True)
def sweep(_: object, pointer: types.Type, count: types.Type, first: types.Type, second: types.Type) -> Intrinsic:
    """Do two stages in one pass over the memory, and return their two sums.

    A stage is (weights, factor, other weights, sum). It adds weights[i]·factor to pointer[i], and then Σ other
    weights[i]·pointer[i] to its sum.
    """

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        math = VectorMath(builder, context.get_value_type(pointer.dtype))
        stages = [cgutils.unpack_tuple(builder, stage) for stage in values[2:]]
        sums = [stage[3] for stage in stages]
        for i in range(count.literal_value):
            at = _at(math, values[0], i)
            entry = builder.load(at)
            for k, (weights, factor, others, _) in enumerate(stages):
                entry = math.fma(builder.load(_at(math, weights, i)), factor, entry)
                sums[k] = math.fma(builder.load(_at(math, others, i)), entry, sums[k])
            builder.store(entry, at)
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(pointer.dtype, 2)(pointer, count, first, second), lower


@intrinsic
def normal_pair(_: object, like: types.Type, counter: types.Type) -> Intrinsic:
    """Draw two rows of standard normals that depend only on `counter` + lane."""
    return _define(Tile(like.dtype, 2), (like, counter), like.dtype, lambda math, _, at: math.normal_pair(at))


@intrinsic
def take(_: object, queue: types.Type) -> Intrinsic:
    """Take the next job of a queue (next, count) that threads share, or −1 if none is left."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        job = builder.atomic_rmw("add", values[0], ir.Constant(ir.IntType(64), 1), "monotonic")
        count = builder.load(builder.gep(values[0], [cgutils.intp_t(1)]))
        return builder.select(builder.icmp_signed("<", job, count), job, job.type(-1))

    return types.int64(queue), lower


def from_graph(graph: Graph) -> Callable[..., None]:
    """Inline a small graph as `f((argument pointers), (result pointers))`. See `compiler.graph_routine`."""

    def emit(math: VectorMath, arguments: ir.Value, results: ir.Value) -> None:
        emit_graph(math, graph, *(cgutils.unpack_tuple(math.builder, pointers) for pointers in (arguments, results)))

    return intrinsic(lambda _, arguments, results: _define(types.void, (arguments, results), arguments[0].dtype, emit))


@intrinsic
def copy(_: object, target: types.Type, source: types.Type, count: types.Type) -> Intrinsic:
    """Copy `count` lanes.

    Like all that follow, it is an intrinsic: LLVM would spend most of a kernel's compile time on unrolling such loops.
    """

    def emit(math: VectorMath, to: ir.Value, start: ir.Value, n: ir.Value) -> None:
        with plain_loop(math.builder, n) as i:
            math.builder.store(math.builder.load(math.builder.gep(start, [i])), math.builder.gep(to, [i]))

    return _define(types.void, (target, source, types.intp), target.dtype, emit)


@intrinsic
def clear(_: object, target: types.Type, count: types.Type) -> Intrinsic:
    def emit(math: VectorMath, to: ir.Value, n: ir.Value) -> None:
        with plain_loop(math.builder, n) as i:
            math.builder.store(math.value(0.0), math.builder.gep(to, [i]))

    return _define(types.void, (target, types.intp), target.dtype, emit)


@intrinsic
def add_multiple(_: object, target: types.Type, source: types.Type, count: types.Type, factor: types.Type) -> Intrinsic:
    """Add source[i]·factor to each target[i], where `source` holds lanes or plain numbers."""

    def emit(math: VectorMath, to: ir.Value, start: ir.Value, n: ir.Value, x: ir.Value) -> None:
        with plain_loop(math.builder, n) as i:
            at = math.builder.gep(to, [i])
            term = math.builder.load(math.builder.gep(start, [i]))
            math.builder.store(math.fma(term, x, math.builder.load(at)), at)

    return _define(types.void, (target, source, types.intp, factor), target.dtype, emit)


@intrinsic
def move(
    _: object,
    target: types.Type,
    target_step: types.Type,
    source: types.Type,
    source_step: types.Type,
    count: types.Type,
) -> Intrinsic:
    """Copy `count` plain numbers that lie so many steps apart, such as one lane of `scalars`."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        to, to_step, start, step, n = values
        with plain_loop(builder, n) as i:
            value = builder.load(builder.gep(start, [builder.mul(i, step)]))
            value = context.cast(builder, value, source.dtype, target.dtype)
            builder.store(value, builder.gep(to, [builder.mul(i, to_step)]))
        return context.get_dummy_value()

    return types.void(target, types.intp, source, types.intp, types.intp), lower


@intrinsic
def transpose(_: object, target: types.Type, source: types.Type, n_rows: types.Type, n_lanes: types.Type) -> Intrinsic:
    """Copy a table of plain numbers, (n_lanes, n_rows), to the first lanes of `n_rows` rows; or the other way."""
    to_lanes = isinstance(target.dtype, Lanes)

    def emit(math: VectorMath, to: ir.Value, start: ir.Value, n: ir.Value, width: ir.Value) -> None:
        b = math.builder
        rows, table = (to, start) if to_lanes else (start, to)
        with plain_loop(b, width) as lane, plain_loop(b, n) as row:
            in_rows = b.gep(b.bitcast(b.gep(rows, [row]), table.type), [lane])
            in_table = b.gep(table, [b.add(b.mul(lane, n), row)])
            b.store(b.load(in_table if to_lanes else in_rows), in_rows if to_lanes else in_table)

    return _define(types.void, (target, source, types.intp, types.intp), (target if to_lanes else source).dtype, emit)

"""Turns a traced graph into vector instructions.

A small graph is `unrolled`. LLVM's time grows faster than the number of instructions, so in a large one the
operations of one kind that do not wait for each other become a loop over a table, on values in memory. Where that
still leaves too many, the whole graph becomes a `Tape`.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numpy.typing import ArrayLike, DTypeLike

from sb3_youla.engine.elementary import Operand, VectorMath, plain_loop
from sb3_youla.engine.layout import TILE
from sb3_youla.engine.tape import Tape, lay_out, without_dots
from sb3_youla.engine.unrolled import emit_unrolled
from youla_envs.tracing.graph import Graph

#: From this many operations and terms of dots on, a graph gets loops. No loop is shorter than the other number.
_LARGE = 4000
_SHORTEST_LOOP = 16
#: With more operations than this outside of loops, a graph becomes a tape. That runs a third as fast.
_MOST_UNROLLED = 15_000
Row = dict[int, float]


def has_loops(graph: Graph) -> bool:
    return len(graph.operations) + _count_terms(graph) >= _LARGE


def work_size(graph: Graph) -> int:
    """Return the lanes of memory that `emit_graph` needs: one for each operation, and a spare one.

    A tape may also need some for the terms of its dots.
    """
    if not has_loops(graph):
        return 0
    n_terms = _count_terms(graph) if _suits_a_tape(graph, _groups(graph)) else 0
    return len(graph.operations) + 1 + 2 * n_terms


def emit_graph(
    math: VectorMath,
    graph: Graph,
    arguments: Sequence[ir.Value],
    results: Sequence[ir.Value],
    work: ir.Value | None = None,
) -> None:
    """Emit a graph's instructions, between pointers to its arguments, results and work.

    A result may be at the very place of an argument.
    """
    if not math.single:
        math.round_like_numpy()
    if work is None or not has_loops(graph):
        emit_unrolled(math, without_dots(graph), arguments, results)
        return
    groups = _groups(graph)
    if _suits_a_tape(graph, groups):
        graph = without_dots(graph)
        _Emitter(math, graph, arguments, work).play(lay_out(graph, _groups(graph)), results, graph.outputs)
        return
    emitter = _Emitter(math, graph, arguments, work)
    for group in groups:
        emitter.compute(group)
    for pointer, output in zip(results, graph.outputs, strict=True):
        emitter.write(pointer, output)


def _suits_a_tape(graph: Graph, groups: list[list[int]]) -> bool:
    n_unrolled = sum(len(group) for group in groups if len(group) < _SHORTEST_LOOP)
    return n_unrolled > max(_MOST_UNROLLED, _count_terms(graph))


def _count_terms(graph: Graph) -> int:
    return sum(len(args[0]) for name, args in graph.operations if name == "dot")


def _groups(graph: Graph) -> list[list[int]]:
    """Group the operations by kind and depth, the shallowest first."""
    depths: list[int] = []
    groups: defaultdict[tuple[int, str, int], list[int]] = defaultdict(list)
    for k, operation in enumerate(graph.operations):
        depths.append(1 + max(map(depths.__getitem__, operation.operands), default=0))
        groups[depths[k], operation.name, operation.args[0] if operation.name == "input" else 0].append(k)
    return [groups[key] for key in sorted(groups)]


def _tiles(rows: dict[int, Row]) -> Iterator[tuple[list[int], list[int]]]:
    """Yield up to `TILE` rows at a time, with the columns that they all have."""
    members: list[int] = []
    shared: set[int] = set()
    for k in sorted(rows, key=lambda k: sorted(rows[k])[len(rows[k]) // 2]):
        if members and (len(members) == TILE or 2 * len(shared & rows[k].keys()) < len(shared)):
            yield members, sorted(shared)
            members = []
        shared = shared & rows[k].keys() if members else set(rows[k])
        members = [*members, k]
    yield members, sorted(shared)


class _Emitter:
    """The value of operation k is in `_registers`, or at `work[k]`, or both."""

    def __init__(self, math: VectorMath, graph: Graph, arguments: Sequence[ir.Value], work: ir.Value) -> None:
        self._math = math
        self._builder = math.builder
        self._operations = graph.operations
        self._arguments = arguments
        self._work = work
        self._registers: dict[int, Operand] = {}
        self._stored: set[int] = set()

    def compute(self, group: list[int]) -> None:
        name = self._operations[group[0]].name
        if name == "dot":
            self._dots(group)
        elif name != "const" and len(group) >= _SHORTEST_LOOP:
            self._loop(name, group)
        else:
            for k in group:
                args = self._operations[k].args
                if name == "input":
                    self._registers[k] = self._load(self._arguments[args[0]], args[1])
                else:
                    self._registers[k] = args[0] if name == "const" else self._math.apply(name, *map(self._value, args))

    def write(self, pointer: ir.Value, output: Sequence[int]) -> None:
        in_memory = [(i, k) for i, k in enumerate(output) if k not in self._registers]
        if in_memory:
            with self._rows_of(in_memory) as (i, k):
                self._store(pointer, i, self._load(self._work, k))
        for i, k in enumerate(output):
            if k in self._registers:
                self._store(pointer, i, self._registers[k])

    def play(self, tape: Tape, results: Sequence[ir.Value], outputs: Sequence[Sequence[int]]) -> None:
        """Emit the whole graph as a loop over its `tape`."""
        builder = self._builder
        work = self._work
        given = {tape.places[k]: each for k, each in enumerate(self._operations) if not each.operands}
        for place, (name, args) in given.items():
            self._store(work, place, args[0] if name == "const" else self._load(self._arguments[args[0]], args[1]))
        rows = self._table(tape.rows, np.int32)
        with self._rows_of(tape.runs) as (kind, first, end):
            done = builder.append_basic_block()
            switch = builder.switch(kind, done)
            for number, (name, n_operands) in enumerate(tape.kinds):
                block = builder.append_basic_block()
                switch.add_case(number, block)
                builder.position_at_end(block)
                with plain_loop(builder, builder.sub(end, first)) as j:
                    row = builder.gep(rows, [builder.mul(builder.add(first, j), first.type(3))])
                    operands = [self._load(work, self._load(row, 1 + i)) for i in range(n_operands)]
                    self._store(work, self._load(row, 0), self._math.apply(name, *operands))
                builder.branch(done)
            builder.position_at_end(done)
        for pointer, output in zip(results, outputs, strict=True):
            for i, k in enumerate(output):
                self._store(pointer, i, self._load(work, tape.places[k]))

    def _loop(self, name: str, group: list[int]) -> None:
        if name == "input":
            source = self._arguments[self._operations[group[0]].args[0]]
            with self._rows_of([(k, self._operations[k].args[1]) for k in group]) as (k, entry):
                self._store(self._work, k, self._load(source, entry))
        else:
            self._spill({i for k in group for i in self._operations[k].args})
            with self._rows_of([(k, *self._operations[k].args) for k in group]) as (k, *operands):
                self._store(self._work, k, self._math.apply(name, *(self._load(self._work, i) for i in operands)))
        self._stored.update(group)

    def _dots(self, group: list[int]) -> None:
        """Emit a group of dots.

        A tile's sums stay in registers. No zero pads a row, since that would let a NaN into it.
        """
        rows = {k: defaultdict[int, float](float) for k in group}
        spare = len(self._operations)
        for k, row in rows.items():
            for i, weight in zip(*self._operations[k].args, strict=True):
                row[i] += weight
        self._spill(set().union(*rows.values()))
        tiles = []
        columns: list[int] = []
        weights = []
        for members, shared in _tiles(dict(rows)):
            tiles.append([len(columns), len(columns) + len(shared), *members, *[spare] * (TILE - len(members))])
            block = [[rows[k].pop(i) for i in shared] for k in members]
            weights.append(np.pad(np.reshape(block, (len(members), -1)), ((0, TILE - len(members)), (0, 0))).T)
            columns += shared
        builder = self._builder
        math = self._math
        column_table = self._table(columns, np.int32)
        weight_table = self._reals(np.vstack(weights))
        sums = [cgutils.alloca_once(builder, math.vector) for _ in range(TILE)]
        with self._rows_of(tiles) as (first, last, *members):
            for total in sums:
                builder.store(math.value(0.0), total)
            with plain_loop(builder, builder.sub(last, first)) as j:
                j = builder.add(first, j)
                x = self._load(self._work, self._load(column_table, j))
                tile = builder.gep(weight_table, [builder.mul(j, first.type(TILE))])
                for r, total in enumerate(sums):
                    builder.store(math.fma(self._load(tile, r), x, builder.load(total)), total)
            for k, total in zip(members, sums, strict=True):
                self._store(self._work, k, builder.load(total))
        # The other terms take turns by row, so that none waits for the one before it.
        rest = sorted((turn, k, *term) for k, row in rows.items() for turn, term in enumerate(row.items()))
        if rest:
            factors = self._reals([weight for *_, weight in rest])
            with self._rows_of([(j, k, i) for j, (_, k, i, _) in enumerate(rest)]) as (j, k, i):
                term = self._load(factors, j), self._load(self._work, i)
                self._store(self._work, k, math.fma(*term, self._load(self._work, k)))
        self._stored.update(group)

    def _value(self, k: int) -> Operand:
        return self._registers[k] if k in self._registers else self._load(self._work, k)

    def _spill(self, needed: set[int]) -> None:
        missing = sorted(needed - self._stored)
        constants = [k for k in missing if self._operations[k].name == "const"]
        if constants:
            numbers = self._reals([self._registers[k] for k in constants])
            with self._rows_of(list(enumerate(constants))) as (j, k):
                self._store(self._work, k, self._load(numbers, j))
        for k in missing:
            if self._operations[k].name != "const":
                self._store(self._work, k, self._registers[k])
        self._stored |= needed

    def _at(self, pointer: ir.Value, index: ir.Value | int) -> ir.Value:
        return self._builder.gep(pointer, [cgutils.intp_t(index) if isinstance(index, int) else index])

    def _load(self, pointer: ir.Value, index: ir.Value | int) -> ir.Value:
        return self._builder.load(self._at(pointer, index))

    def _store(self, pointer: ir.Value, index: ir.Value | int, value: Operand) -> None:
        self._builder.store(self._math.value(value), self._at(pointer, index))

    def _table(self, values: ArrayLike, dtype: DTypeLike) -> ir.Value:
        with np.errstate(over="ignore"):
            content = cgutils.make_bytearray(np.asarray(values, dtype).tobytes())
        module = self._builder.module
        table = cgutils.global_constant(module, module.get_unique_name("table"), content)
        table.align = 64
        element = cgutils.int32_t if dtype is np.int32 else self._math.vector.element
        return self._builder.bitcast(table, element.as_pointer())

    def _reals(self, values: ArrayLike) -> ir.Value:
        return self._table(values, np.float32 if self._math.single else np.float64)

    @contextmanager
    def _rows_of(self, rows: Sequence[Sequence[int]]) -> Iterator[list[ir.Value]]:
        """Emit a loop over a table of whole numbers."""
        table = self._table(rows, np.int32)
        width = len(rows[0])
        with plain_loop(self._builder, cgutils.intp_t(len(rows))) as index:
            row = self._builder.gep(table, [self._builder.mul(index, cgutils.intp_t(width))])
            yield [self._load(row, i) for i in range(width)]

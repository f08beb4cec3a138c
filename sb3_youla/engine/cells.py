"""One time step of each network, and its adjoint. `layout` describes the frames."""

from typing import Any

from numpy.typing import DTypeLike

from sb3_youla.engine.compiler import Kernel, get_kernel
from sb3_youla.engine.layout import SPAN, TILE, Cell, Layout
from sb3_youla.engine.simd import (
    accumulate,
    axpy,
    choose,
    device,
    dot,
    full,
    load,
    relu,
    sigmoid,
    store,
    tanh,
    zeros,
)


@device
def read_layout(numbers: Any) -> Layout:
    return Layout(numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5])


@device
def _relu_back(w: Any, adjoint: Any) -> Any:
    return choose(0.0 < w, adjoint, 0.0)  # noqa: SIM300  (lanes have only <)


@device
def _tanh_back(w: Any, adjoint: Any) -> Any:
    return adjoint * (1.0 - w * w)


_ACTIVATIONS = {"relu": (relu, _relu_back), "tanh": (tanh, _tanh_back)}


@device
def _product(weights: Any, x: Any, n_columns: int) -> Any:
    """One tile of rows of a matrix, times x."""
    rows = zeros(x, TILE)
    for j in range(n_columns):
        rows = axpy(rows, weights + TILE * j, x[j])
    return rows


@device
def _product_back(weights: Any, n_columns: int, rows: Any, adjoint: Any) -> None:
    for j in range(n_columns):
        adjoint[j] = dot(adjoint[j], weights + TILE * j, rows)


@device
def _outer(gradient: Any, stride: int, one: Any, others: Any, count: int) -> None:
    """gradient[stride·j] += the sum over a span of `one` times entry j of `others`."""
    span = load(one, SPAN)
    for j in range(count):
        gradient[stride * j] = dot(gradient[stride * j], others + SPAN * j, span)


@device
def _in_tiles(row: int, n_columns: int) -> int:
    return row // TILE * TILE * n_columns + row % TILE


def _dense(activation: str) -> tuple[Any, Any, Any]:
    """Weights: one matrix from (1, u, x, w) to (v, y, x⁺). Work: w, padded."""
    activate, activate_back = _ACTIVATIONS[activation]

    @device
    def forward(weights: Any, layout: Layout, frame: Any) -> None:
        first, columns = 1 + layout.n_inputs + layout.n_states, layout.output
        for row in range(first, layout.size, TILE):
            tile = weights + (row - first) * columns
            rows = _product(tile, frame, min(row, columns))
            store(frame + row, rows)
            for i in range(row, min(row + TILE, columns)):  # within a tile, neuron by neuron
                w = activate(frame[i])
                rows = axpy(rows, tile + TILE * i, w)
                store(frame + row, rows)  # D11 is strictly lower triangular, so earlier v are final
            for i in range(row, min(row + TILE, columns)):
                frame[i] = activate(frame[i])

    @device
    def backward(weights: Any, layout: Layout, frame: Any, adjoint: Any) -> None:
        first, columns = 1 + layout.n_inputs + layout.n_states, layout.output
        for row in range(layout.size - TILE, first - 1, -TILE):
            at, last = (row - first) * columns, min(row + TILE, columns)
            for i in range(last - 1, row - 1, -1):
                total = dot(adjoint[i], weights + at + TILE * i, load(adjoint + row, TILE))
                adjoint[i] = activate_back(frame[i], total)
            _product_back(weights + at, min(row, columns), load(adjoint + row, TILE), adjoint)

    @device
    def learn(weights: Any, layout: Layout, frames: Any, adjoints: Any, gradient: Any) -> None:
        first, columns = 1 + layout.n_inputs + layout.n_states, layout.output
        for row in range(first, columns + layout.n_outputs + layout.n_states):
            _outer(gradient + _in_tiles(row - first, columns), TILE, adjoints + SPAN * row, frames, min(row, columns))

    return forward, backward, learn


def _factored(activation: str, m: int, p: int, rank: int) -> tuple[Any, Any, Any]:
    """The state is (V1·x, C2·x). Work: the last t, then w.

    Weights: for each neuron (bv, D12, −V2/Λ, V2, D21, the entry of D11 on the previous neuron); then the
    columns of the map from (1, u, t) to (the part of y that they give, next state).

    `forward` reads t one neuron late and makes up for it with that entry of D11, which halves the chain
    of operations that wait for each other. The entry follows from the other weights, and gets no gradient.
    """
    activate, activate_back = _ACTIVATIONS[activation]
    head, n_results = 1 + m, 2 * p + rank
    reads, writes, shows, stride = head, head + rank, head + 2 * rank, head + 2 * rank + p + 1
    last_t, first_w = head + rank + p, head + 2 * rank + p

    @device
    def forward(weights: Any, layout: Layout, frame: Any) -> None:
        u, t, y = load(frame + 1, m), load(frame + head, rank), load(frame + head + rank, p)
        previous, w = weights, full(frame, 0.0)
        for i in range(layout.n_units):
            row = weights + stride * i
            v = dot(dot(row[0], row + 1, u), row + reads, t)
            t = axpy(t, previous + writes, w)
            previous, w = row, activate(v + row[stride - 1] * w)
            y = axpy(y, row + shows, w)
            frame[first_w + i] = w
        store(frame + last_t, axpy(t, previous + writes, w) if layout.n_units else t)
        results = zeros(frame, n_results)
        for j in range(head + rank):
            column = weights + stride * layout.n_units + n_results * j
            results = axpy(results, column, frame[j if j < head else j - head + last_t])
        store(frame + layout.output, results)
        accumulate(frame + layout.output, y, frame[0])

    @device
    def backward(weights: Any, layout: Layout, frame: Any, adjoint: Any) -> None:
        d_results = load(adjoint + layout.output, n_results)
        for j in range(head + rank):
            at, k = stride * layout.n_units + n_results * j, j if j < head else j - head + last_t
            adjoint[k] = dot(adjoint[k], weights + at, d_results)
        d_u, d_t, d_y = load(adjoint + 1, m), load(adjoint + last_t, rank), load(adjoint + layout.output, p)
        for i in range(layout.n_units - 1, -1, -1):
            row = weights + stride * i
            d_v = activate_back(frame[first_w + i], dot(dot(0.0, row + shows, d_y), row + writes, d_t))
            d_u, d_t = axpy(d_u, row + 1, d_v), axpy(d_t, row + reads, d_v)
            adjoint[first_w + i] = d_v
        store(adjoint + 1, d_u)
        store(adjoint + head, d_t)
        store(adjoint + head + rank, d_y)

    @device
    def learn(weights: Any, layout: Layout, frames: Any, adjoints: Any, gradient: Any) -> None:
        q, ws, d_vs = layout.n_units, frames + SPAN * first_w, adjoints + SPAN * first_w
        d_results = adjoints + SPAN * layout.output
        for j in range(head + rank):
            signal = frames + SPAN * (j if j < head else j - head + last_t)
            _outer(gradient + stride * q + n_results * j, 1, signal, d_results, n_results)
        for j in range(head + p):
            if j < head:
                one, others, at = frames + SPAN * j, d_vs, j
            else:
                one, others, at = d_results + SPAN * (j - head), ws, shows + j - head
            _outer(gradient + at, stride, one, others, q)
        for r in range(rank):  # each entry of t and of its adjoint goes back through the neurons by itself
            t, d_t = load(frames + SPAN * (last_t + r), SPAN), load(adjoints + SPAN * (last_t + r), SPAN)
            for i in range(q - 1, -1, -1):
                row, d_row, w, d_v = weights + stride * i + r, gradient + stride * i + r, ws + SPAN * i, d_vs + SPAN * i
                t = axpy(t, w, -row[writes])
                by_reads, by_writes = dot(d_row[reads], d_v, t), dot(d_row[writes], w, d_t)
                d_t = axpy(d_t, d_v, row[reads])
                d_row[reads], d_row[writes] = by_reads, by_writes

    return forward, backward, learn


def _lstm() -> tuple[Any, Any, Any]:
    """The state is (h, c). Work: tanh(c⁺), then the gates (forget, input, output, cell), padded.

    Weights: the matrix from (1, u, h) to the gates; then for each output its bias and its row.
    """

    @device
    def forward(weights: Any, layout: Layout, frame: Any) -> None:
        n, columns = layout.n_units, 1 + layout.n_inputs + layout.n_units
        first, h_next = columns + 2 * n, frame + layout.output + layout.n_outputs
        for row in range(first, layout.output, TILE):
            store(frame + row, _product(weights + (row - first) * columns, frame, columns))
        gates = frame + first
        for i in range(3 * n):
            gates[i] = sigmoid(gates[i])
        for i in range(n):
            gates[3 * n + i] = tanh(gates[3 * n + i])
            h_next[n + i] = gates[i] * frame[columns + i] + gates[n + i] * gates[3 * n + i]
        for i in range(n):
            frame[columns + n + i] = tanh(h_next[n + i])
            h_next[i] = gates[2 * n + i] * frame[columns + n + i]
        for k in range(layout.n_outputs):
            readout = weights + (layout.output - first) * columns + (1 + n) * k
            y = readout[0] * frame[0]
            for i in range(n):
                y += readout[1 + i] * h_next[i]
            frame[layout.output + k] = y

    @device
    def backward(weights: Any, layout: Layout, frame: Any, adjoint: Any) -> None:
        n, columns = layout.n_units, 1 + layout.n_inputs + layout.n_units
        first, h_next = columns + 2 * n, layout.output + layout.n_outputs
        for k in range(layout.n_outputs):
            at, d_y = (layout.output - first) * columns + (1 + n) * k, adjoint[layout.output + k]
            for i in range(n):
                adjoint[h_next + i] += weights[at + 1 + i] * d_y
        for i in range(n):
            gate, d_gate = frame + first + i, adjoint + first + i
            forget, admit, show, new = gate[0], gate[n], gate[2 * n], gate[3 * n]
            squashed, d_h = frame[columns + n + i], adjoint[h_next + i]
            d_c = adjoint[h_next + n + i] + _tanh_back(squashed, d_h * show)
            adjoint[columns + i] = d_c * forget
            d_gate[0] = d_c * frame[columns + i] * forget * (1.0 - forget)
            d_gate[n] = d_c * new * admit * (1.0 - admit)
            d_gate[2 * n] = d_h * squashed * show * (1.0 - show)
            d_gate[3 * n] = _tanh_back(new, d_c * admit)
        for row in range(first, layout.output, TILE):
            _product_back(weights + (row - first) * columns, columns, load(adjoint + row, TILE), adjoint)

    @device
    def learn(weights: Any, layout: Layout, frames: Any, adjoints: Any, gradient: Any) -> None:
        n, columns = layout.n_units, 1 + layout.n_inputs + layout.n_units
        first, h_next = columns + 2 * n, frames + SPAN * (layout.output + layout.n_outputs)
        for row in range(4 * n):
            _outer(gradient + _in_tiles(row, columns), TILE, adjoints + SPAN * (first + row), frames, columns)
        for k in range(layout.n_outputs):
            readout, d_y = (
                gradient + (layout.output - first) * columns + (1 + n) * k,
                adjoints + SPAN * (layout.output + k),
            )
            _outer(readout, 1, d_y, frames, 1)
            _outer(readout + 1, 1, d_y, h_next, n)

    return forward, backward, learn


def cell_functions(cell: Cell) -> tuple[Any, Any, Any]:
    """`forward`, `backward` and `learn`."""
    if cell.kind == "factored":
        return _factored(cell.activation, *cell.unrolled)
    return _lstm() if cell.kind == "lstm" else _dense(cell.activation)


def forward_routine(cell: Cell, dtype: DTypeLike, weights_in_lanes: bool = False) -> Kernel:
    """(weights, layout, frame)."""

    def build() -> Any:
        forward = cell_functions(cell)[0]
        return lambda weights, layout, frame: forward(weights, read_layout(layout), frame)

    return get_kernel(("forward", cell), dtype, "LiL" if weights_in_lanes else "fiL", build)


def backward_routine(cell: Cell, dtype: DTypeLike) -> Kernel:
    """(weights, layout, frame, adjoint, gradient, spans, step), for steps that count down to 0.

    `spans` has room for 2·SPAN frames, and starts as zeros. A negative `step` leaves it and `gradient` alone.
    """

    def build() -> Any:
        _, backward, learn = cell_functions(cell)

        def routine(weights: Any, sizes: Any, frame: Any, adjoint: Any, gradient: Any, spans: Any, step: int) -> None:
            layout = read_layout(sizes)
            backward(weights, layout, frame, adjoint)
            if step >= 0:
                adjoints, column = spans + SPAN * layout.size, step % SPAN
                for i in range(layout.size):
                    spans[SPAN * i + column], adjoints[SPAN * i + column] = frame[i], adjoint[i]
                if column == 0:
                    learn(weights, layout, spans, adjoints, gradient)

        return routine

    return get_kernel(("backward", cell), dtype, "fiLLLLn", build)

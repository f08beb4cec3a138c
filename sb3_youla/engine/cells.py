"""One time step of each network, and its adjoint. `layout` describes the frames."""

from typing import Any

from sb3_youla.engine.layout import TILE, Cell, Layout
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
def _product_back(weights: Any, x: Any, n_columns: int, rows: Any, adjoint: Any, gradient: Any, learn: bool) -> None:
    for j in range(n_columns):
        adjoint[j] = dot(adjoint[j], weights + TILE * j, rows)
        if learn:
            accumulate(gradient + TILE * j, rows, x[j])


def _dense(activation: str, learn: bool) -> tuple[Any, Any]:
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
    def backward(weights: Any, layout: Layout, frame: Any, adjoint: Any, gradient: Any) -> None:
        first, columns = 1 + layout.n_inputs + layout.n_states, layout.output
        for row in range(layout.size - TILE, first - 1, -TILE):
            at, last = (row - first) * columns, min(row + TILE, columns)
            for i in range(last - 1, row - 1, -1):
                total = dot(adjoint[i], weights + at + TILE * i, load(adjoint + row, TILE))
                adjoint[i] = activate_back(frame[i], total)
            rows = load(adjoint + row, TILE)
            if learn:
                for i in range(row, last):
                    accumulate(gradient + at + TILE * i, rows, frame[i])
            _product_back(weights + at, frame, min(row, columns), rows, adjoint, gradient + at, learn)

    return forward, backward


def _factored(activation: str, m: int, p: int, rank: int, learn: bool) -> tuple[Any, Any]:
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
    def backward(weights: Any, layout: Layout, frame: Any, adjoint: Any, gradient: Any) -> None:
        d_results = load(adjoint + layout.output, n_results)
        for j in range(head + rank):
            at, k = stride * layout.n_units + n_results * j, j if j < head else j - head + last_t
            adjoint[k] = dot(adjoint[k], weights + at, d_results)
            if learn:
                accumulate(gradient + at, d_results, frame[k])
        u, t = load(frame + 1, m), load(frame + last_t, rank)
        d_u, d_t, d_y = load(adjoint + 1, m), load(adjoint + last_t, rank), load(adjoint + layout.output, p)
        for i in range(layout.n_units - 1, -1, -1):
            row, d_row, w = weights + stride * i, gradient + stride * i, frame[first_w + i]
            d_v = activate_back(w, dot(dot(0.0, row + shows, d_y), row + writes, d_t))
            if learn:
                t = axpy(t, row + writes, 0.0 - w)  # back to the t that this neuron read
                d_row[0] += d_v
                accumulate(d_row + 1, u, d_v)
                accumulate(d_row + reads, t, d_v)
                accumulate(d_row + writes, d_t, w)
                accumulate(d_row + shows, d_y, w)
            d_u, d_t = axpy(d_u, row + 1, d_v), axpy(d_t, row + reads, d_v)
        store(adjoint + 1, d_u)
        store(adjoint + head, d_t)
        store(adjoint + head + rank, d_y)

    return forward, backward


def _lstm(learn: bool) -> tuple[Any, Any]:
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
    def backward(weights: Any, layout: Layout, frame: Any, adjoint: Any, gradient: Any) -> None:
        n, columns = layout.n_units, 1 + layout.n_inputs + layout.n_units
        first, h_next = columns + 2 * n, layout.output + layout.n_outputs
        for k in range(layout.n_outputs):
            at, d_y = (layout.output - first) * columns + (1 + n) * k, adjoint[layout.output + k]
            if learn:
                gradient[at] += d_y
            for i in range(n):
                adjoint[h_next + i] += weights[at + 1 + i] * d_y
                if learn:
                    gradient[at + 1 + i] += d_y * frame[h_next + i]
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
            at = (row - first) * columns
            _product_back(weights + at, frame, columns, load(adjoint + row, TILE), adjoint, gradient + at, learn)

    return forward, backward


def cell_functions(cell: Cell, learn: bool = False) -> tuple[Any, Any]:
    """`forward` and `backward`. The latter touches `gradient` only if `learn`."""
    if cell.kind == "factored":
        n_inputs, n_outputs, rank = cell.unrolled
        return _factored(cell.activation, n_inputs, n_outputs, rank, learn)
    return _lstm(learn) if cell.kind == "lstm" else _dense(cell.activation, learn)

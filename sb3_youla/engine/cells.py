"""One time step of each network, and its adjoint. `layout` describes the frames."""

from collections.abc import Callable

from numpy.typing import DTypeLike

from sb3_youla.engine.calls import Floats, Integers, Signals, Values
from sb3_youla.engine.cell_parts import ACTIVATIONS, CellFunctions, outer, tanh_back
from sb3_youla.engine.compiler import Kernel, get_kernel, register_count
from sb3_youla.engine.factored_cell import factored_cell
from sb3_youla.engine.filtered_cell import filtered_cell
from sb3_youla.engine.layout import SPAN, TILE, Cell, Layout
from sb3_youla.engine.simd import axpy, device, dot, load, sigmoid, store, tanh, zeros

#: So many sums stay in registers.
_ROWS = min(TILE, register_count() // 2)


@device
def read_layout(numbers: Integers) -> Layout:
    return Layout(numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5])


@device
def _product(weights: Floats, x: Signals, n_columns: int, target: Signals) -> None:
    """Multiply one tile of a matrix's rows by x."""
    for first in range(0, TILE, _ROWS):
        rows = zeros(x, _ROWS)
        for j in range(n_columns):
            rows = axpy(rows, weights + TILE * j + first, x[j])
        store(target + first, rows)


@device
def _product_back(weights: Floats, n_columns: int, rows: Values, adjoint: Signals) -> None:
    for j in range(n_columns):
        adjoint[j] = dot(adjoint[j], weights + TILE * j, rows)


@device
def _in_tiles(row: int, n_columns: int) -> int:
    return row // TILE * TILE * n_columns + row % TILE


def _dense(activation: str) -> CellFunctions:
    """Make the cell of a REN with dense matrices.

    Weights: one matrix from (1, u, x, w) to (v, y, x⁺). Work: w, padded.
    """
    activate, activate_back = ACTIVATIONS[activation]

    @device
    def forward(weights: Floats, layout: Layout, frame: Signals) -> None:
        first = 1 + layout.n_inputs + layout.n_states
        columns = layout.output
        for row in range(first, layout.size, TILE):
            tile = weights + (row - first) * columns
            for part in range(row, row + TILE, _ROWS):
                own = tile + (part - row)
                rows = zeros(frame, _ROWS)
                for j in range(min(part, columns)):
                    rows = axpy(rows, own + TILE * j, frame[j])
                store(frame + part, rows)
                for i in range(part, min(part + _ROWS, columns)):  # neuron by neuron
                    rows = axpy(rows, own + TILE * i, activate(frame[i]))
                    store(frame + part, rows)  # D11 is strictly lower triangular, so earlier v are final
                for i in range(part, min(part + _ROWS, columns)):
                    frame[i] = activate(frame[i])

    @device
    def backward(weights: Floats, layout: Layout, frame: Signals, adjoint: Signals) -> None:
        first = 1 + layout.n_inputs + layout.n_states
        columns = layout.output
        for row in range(layout.size - TILE, first - 1, -TILE):
            at = (row - first) * columns
            last = min(row + TILE, columns)
            for i in range(last - 1, row - 1, -1):
                total = dot(adjoint[i], weights + at + TILE * i, load(adjoint + row, TILE))
                adjoint[i] = activate_back(frame[i], total)
            _product_back(weights + at, min(row, columns), load(adjoint + row, TILE), adjoint)

    @device
    def learn(weights: Floats, layout: Layout, frames: Signals, adjoints: Signals, gradient: Signals) -> None:
        first = 1 + layout.n_inputs + layout.n_states
        columns = layout.output
        for row in range(first, columns + layout.n_outputs + layout.n_states):
            outer(gradient + _in_tiles(row - first, columns), TILE, adjoints + SPAN * row, frames, min(row, columns))

    return forward, backward, learn


def _lstm() -> CellFunctions:
    """Make the cell of an LSTM.

    The state is (h, c). Work: tanh(c⁺), then the gates (forget, input, output, cell), padded.

    Weights: the matrix from (1, u, h) to the gates; then for each output its bias and its row.
    """

    @device
    def forward(weights: Floats, layout: Layout, frame: Signals) -> None:
        n = layout.n_units
        columns = 1 + layout.n_inputs + layout.n_units
        first = columns + 2 * n
        h_next = frame + layout.output + layout.n_outputs
        for row in range(first, layout.output, TILE):
            _product(weights + (row - first) * columns, frame, columns, frame + row)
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
    def backward(weights: Floats, layout: Layout, frame: Signals, adjoint: Signals) -> None:
        n = layout.n_units
        columns = 1 + layout.n_inputs + layout.n_units
        first = columns + 2 * n
        h_next = layout.output + layout.n_outputs
        for k in range(layout.n_outputs):
            at = (layout.output - first) * columns + (1 + n) * k
            d_y = adjoint[layout.output + k]
            for i in range(n):
                adjoint[h_next + i] += weights[at + 1 + i] * d_y
        for i in range(n):
            gate = frame + first + i
            d_gate = adjoint + first + i
            forget = gate[0]
            admit = gate[n]
            show = gate[2 * n]
            new = gate[3 * n]
            squashed = frame[columns + n + i]
            d_h = adjoint[h_next + i]
            d_c = adjoint[h_next + n + i] + tanh_back(squashed, d_h * show)
            adjoint[columns + i] = d_c * forget
            d_gate[0] = d_c * frame[columns + i] * forget * (1.0 - forget)
            d_gate[n] = d_c * new * admit * (1.0 - admit)
            d_gate[2 * n] = d_h * squashed * show * (1.0 - show)
            d_gate[3 * n] = tanh_back(new, d_c * admit)
        for row in range(first, layout.output, TILE):
            _product_back(weights + (row - first) * columns, columns, load(adjoint + row, TILE), adjoint)

    @device
    def learn(weights: Floats, layout: Layout, frames: Signals, adjoints: Signals, gradient: Signals) -> None:
        n = layout.n_units
        columns = 1 + layout.n_inputs + layout.n_units
        first = columns + 2 * n
        h_next = frames + SPAN * (layout.output + layout.n_outputs)
        for row in range(4 * n):
            outer(gradient + _in_tiles(row, columns), TILE, adjoints + SPAN * (first + row), frames, columns)
        for k in range(layout.n_outputs):
            readout = gradient + (layout.output - first) * columns + (1 + n) * k
            d_y = adjoints + SPAN * (layout.output + k)
            outer(readout, 1, d_y, frames, 1)
            outer(readout + 1, 1, d_y, h_next, n)

    return forward, backward, learn


def cell_functions(cell: Cell) -> CellFunctions:
    if cell.kind == "factored":
        return factored_cell(cell.activation, *cell.unrolled)
    if cell.kind == "filtered":
        return filtered_cell(cell.activation, *cell.unrolled)
    return _lstm() if cell.kind == "lstm" else _dense(cell.activation)


def forward_routine(cell: Cell, dtype: DTypeLike, weights_in_lanes: bool = False) -> Kernel:
    """Compile a cell's step, which takes (weights, layout, frame)."""

    def build() -> Callable[..., None]:
        forward = cell_functions(cell)[0]
        return lambda weights, layout, frame: forward(weights, read_layout(layout), frame)

    return get_kernel(("forward", cell), dtype, "LiL" if weights_in_lanes else "fiL", build)


def backward_routine(cell: Cell, dtype: DTypeLike) -> Kernel:
    """Compile a cell's step back, for steps that count down to 0.

    It takes (weights, layout, frame, adjoint, gradient, spans, step).

    `spans` has room for 2·SPAN frames, and starts as zeros. A negative `step` leaves it and `gradient` alone.
    """

    def build() -> Callable[..., None]:
        _, backward, learn = cell_functions(cell)

        def routine(
            weights: Floats,
            sizes: Integers,
            frame: Signals,
            adjoint: Signals,
            gradient: Signals,
            spans: Signals,
            step: int,
        ) -> None:
            layout = read_layout(sizes)
            backward(weights, layout, frame, adjoint)
            if step >= 0:
                adjoints = spans + SPAN * layout.size
                column = step % SPAN
                for i in range(layout.size):
                    spans[SPAN * i + column] = frame[i]
                    adjoints[SPAN * i + column] = adjoint[i]
                if column == 0:
                    learn(weights, layout, spans, adjoints, gradient)

        return routine

    return get_kernel(("backward", cell), dtype, "fiLLLLn", build)

"""Runs one network over given input sequences, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sb3_youla.engine.arrays import allocate, lane_count
from sb3_youla.engine.cells import cell_functions, read_layout
from sb3_youla.engine.compiler import get_kernel
from sb3_youla.engine.layout import Cell, PackedNet
from sb3_youla.engine.simd import choose, clear, device, full, scalars
from youla_envs.checks import Array


def _build(cell: Cell, width: int, reverse: bool) -> Callable[..., None]:
    forward, backward = cell_functions(cell, learn=True)

    @device
    def gather(rows: Any, table: Any, n_rows: int, n_lanes: int) -> None:
        for lane in range(n_lanes):
            for i in range(n_rows):
                scalars(rows + i)[lane] = table[lane * n_rows + i]

    @device
    def scatter(table: Any, rows: Any, n_rows: int, n_lanes: int) -> None:
        for lane in range(n_lanes):
            for i in range(n_rows):
                table[lane * n_rows + i] = scalars(rows + i)[lane]

    def kernel(
        weights: Any, sizes: Any, u: Any, keep: Any, state: Any, y: Any, last: Any, d_u: Any, d_state: Any,
        gradient: Any, scratch: Any, n_steps: int, batch: int,
    ) -> None:  # fmt: skip
        """Writes `y` and `last`; or, in reverse, reads their adjoints from there and writes the other three."""
        layout = read_layout(sizes)
        m, p, n = layout.n_inputs, layout.n_outputs, layout.n_states
        kept, carried, adjoint, tape = scratch, scratch + 1, scratch + 1 + n, scratch + 1 + n + layout.size
        for first in range(0, batch, width):
            n_lanes = min(width, batch - first)
            clear(scratch, 1 + n)
            gather(carried, state + first * n, n, n_lanes)
            for t in range(n_steps):
                frame, at = tape + (t * layout.size if reverse else 0), t * batch + first
                frame[0] = full(frame, 1.0)
                clear(frame + 1, m)
                gather(frame + 1, u + at * m, m, n_lanes)
                gather(kept, keep + at, 1, n_lanes)
                for i in range(n):
                    frame[1 + m + i] = choose(kept[0], carried[i], 0.0)
                forward(weights, layout, frame)
                for i in range(n):
                    carried[i] = frame[layout.output + p + i]
                if not reverse:
                    scatter(y + at * p, frame + layout.output, p, n_lanes)
            if not reverse:
                scatter(last + first * n, carried, n, n_lanes)
                continue
            clear(carried, n)
            gather(carried, last + first * n, n, n_lanes)
            for t in range(n_steps - 1, -1, -1):
                at = t * batch + first
                clear(adjoint, layout.size)
                gather(adjoint + layout.output, y + at * p, p, n_lanes)
                for i in range(n):
                    adjoint[layout.output + p + i] = carried[i]
                backward(weights, layout, tape + t * layout.size, adjoint, gradient)
                scatter(d_u + at * m, adjoint + 1, m, n_lanes)
                gather(kept, keep + at, 1, n_lanes)
                for i in range(n):
                    carried[i] = choose(kept[0], adjoint[1 + m + i], 0.0)
            scatter(d_state + first * n, carried, n, n_lanes)

    return kernel


class Sequences:
    """One network, ready to run. With T steps and B sequences:

    `u` is (T, B, inputs) and `state` (B, states). Where `keep` (T, B) is 0, the state is zeroed before that step.
    """

    def __init__(self, net: PackedNet) -> None:
        self.net = net
        self._sizes = np.array(net.layout, dtype=np.int64)

    def _call(self, reverse: bool, *arrays: Any) -> None:
        cell, layout, dtype = self.net.cell, self.net.layout, self.net.weights.dtype
        kernel = get_kernel(
            ("sequence", cell, reverse), dtype, "fifffffffLLnn", lambda: _build(cell, lane_count(dtype), reverse)
        )
        n_steps, batch, _ = arrays[0].shape
        scratch = allocate(dtype, 1 + layout.n_states + layout.size * (1 + (n_steps if reverse else 1)), zeroed=False)
        kernel(self.net.weights, self._sizes, *arrays, scratch, n_steps, batch)

    def _dense(self, *arrays: Array) -> list[Array]:
        return [np.ascontiguousarray(array, self.net.weights.dtype) for array in arrays]

    def forward(self, u: Array, keep: Array, state: Array) -> tuple[Array, Array]:
        """The outputs and the last state."""
        u, keep, state = self._dense(u, keep, state)
        y, last = np.empty((*keep.shape, self.net.layout.n_outputs), u.dtype), np.empty_like(state)
        self._call(False, u, keep, state, y, last, None, None, None)
        return y, last

    def backward(self, u: Array, keep: Array, state: Array, d_y: Array, d_last: Array) -> tuple[Array, Array, Array]:
        """The adjoints of the weights, `u` and `state`."""
        u, keep, state, d_y, d_last = self._dense(u, keep, state, d_y, d_last)
        d_u, d_state = np.empty_like(u), np.empty_like(state)
        gradient = allocate(u.dtype, self.net.weights.size)
        self._call(True, u, keep, state, d_y, d_last, d_u, d_state, gradient)
        return np.einsum("wl->w", gradient), d_u, d_state

"""Runs one network over given input sequences, and back."""

from collections.abc import Callable
from functools import partial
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
        # Preparing a call costs more than one step does, so the last is kept. A thread takes it out to use it.
        self._idle: dict[tuple[int, ...], tuple[Callable[[], None], list[Array]]] = {}

    def _prepare(self, reverse: bool, n_steps: int, batch: int) -> tuple[Callable[[], None], list[Array]]:
        """The call, and the arrays that it works on, in the kernel's order."""
        cell, layout, dtype = self.net.cell, self.net.layout, self.net.weights.dtype
        build = partial(_build, cell, lane_count(dtype), reverse)
        kernel = get_kernel(("sequence", cell, reverse), dtype, "fifffffffLLnn", build)
        u, state = (n_steps, batch, layout.n_inputs), (batch, layout.n_states)
        shapes = u, (n_steps, batch), state, (n_steps, batch, layout.n_outputs), state
        arrays = [np.empty(shape, dtype) for shape in (*shapes, u if reverse else 0, state if reverse else 0)]
        arrays.append(allocate(dtype, self.net.weights.size if reverse else 0))
        scratch = allocate(dtype, 1 + layout.n_states + layout.size * (1 + (n_steps if reverse else 1)), zeroed=False)
        return kernel.bind(self.net.weights, np.array(layout, np.int64), *arrays, scratch, n_steps, batch), arrays

    def forward(self, u: Array, keep: Array, state: Array) -> tuple[Array, Array]:
        """The outputs and the last state."""
        prepared = self._idle.pop(keep.shape, None)
        call, arrays = prepared or self._prepare(False, *keep.shape)
        arrays[0][...], arrays[1][...], arrays[2][...] = u, keep, state
        call()
        results = arrays[3].copy(), arrays[4].copy()
        self._idle = {keep.shape: (call, arrays)}
        return results

    def backward(self, u: Array, keep: Array, state: Array, d_y: Array, d_last: Array) -> tuple[Array, Array, Array]:
        """The adjoints of the weights, `u` and `state`."""
        call, (*given, d_u, d_state, gradient) = self._prepare(True, *keep.shape)
        for target, value in zip(given, (u, keep, state, d_y, d_last), strict=True):
            target[...] = value
        call()
        return np.einsum("wl->w", gradient), d_u, d_state

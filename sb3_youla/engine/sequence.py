"""Runs one network over given input sequences, and back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sb3_youla.engine.arrays import allocate
from sb3_youla.engine.calls import Floats, Integers, Signals, call, reader
from sb3_youla.engine.cells import backward_routine, forward_routine, read_layout
from sb3_youla.engine.compiler import get_kernel, table_of
from sb3_youla.engine.layout import SPAN, Layout, PackedNet
from sb3_youla.engine.simd import choose, clear, copy, device, full, lanes_of, transpose
from youla_envs.checks import Array


class _Plan(NamedTuple):
    """The reverse kernel reads the adjoints of `y` and `last` from there, and writes the three that follow."""

    u: Floats
    keep: Floats
    state: Floats
    y: Floats
    last: Floats
    d_u: Floats
    d_state: Floats
    gradient: Signals
    weights: Floats
    layout: Integers
    n_steps: int
    batch: int
    forward: int
    backward: int


_read_plan = reader(_Plan)


@device
def _step(plan: _Plan, layout: Layout, frame: Signals, carried: Signals, at: int, n_lanes: int) -> None:
    m = layout.n_inputs
    n = layout.n_states
    frame[0] = full(frame, 0.0)
    transpose(frame, plan.keep + at, 1, n_lanes)
    for i in range(n):
        frame[1 + m + i] = choose(frame[0], carried[i], 0.0)
    frame[0] = full(frame, 1.0)
    transpose(frame + 1, plan.u + at * m, m, n_lanes)
    call(plan.forward, (plan.weights, plan.layout, frame))
    copy(carried, frame + layout.output + layout.n_outputs, n)


def _forward_kernel(table: Integers, carried: Signals) -> None:
    plan = _read_plan(table, carried)
    layout = read_layout(plan.layout)
    p = layout.n_outputs
    n = layout.n_states
    for first in range(0, plan.batch, lanes_of(carried)):
        frame = carried + n
        n_lanes = min(lanes_of(carried), plan.batch - first)
        clear(carried, n + 1 + layout.n_inputs)  # for the spare lanes
        transpose(carried, plan.state + first * n, n, n_lanes)
        for t in range(plan.n_steps):
            _step(plan, layout, frame, carried, t * plan.batch + first, n_lanes)
            transpose(plan.y + (t * plan.batch + first) * p, frame + layout.output, p, n_lanes)
        transpose(plan.last + first * n, carried, n, n_lanes)


def _reverse_kernel(table: Integers, carried: Signals) -> None:
    plan = _read_plan(table, carried)
    layout = read_layout(plan.layout)
    m = layout.n_inputs
    p = layout.n_outputs
    n = layout.n_states
    size = layout.size
    adjoint = carried + n
    spans = carried + n + size
    tape = carried + n + size * (1 + 2 * SPAN)
    for first in range(0, plan.batch, lanes_of(carried)):
        n_lanes = min(lanes_of(carried), plan.batch - first)
        if n_lanes < lanes_of(carried):  # spare lanes add to the gradient too
            clear(carried, n + size * (1 + 2 * SPAN + plan.n_steps))
        transpose(carried, plan.state + first * n, n, n_lanes)
        for t in range(plan.n_steps):
            _step(plan, layout, tape + t * size, carried, t * plan.batch + first, n_lanes)
        clear(carried, n)
        transpose(carried, plan.last + first * n, n, n_lanes)
        clear(spans, 2 * SPAN * size)
        for t in range(plan.n_steps - 1, -1, -1):
            at = t * plan.batch + first
            clear(adjoint, size)
            transpose(adjoint + layout.output, plan.y + at * p, p, n_lanes)
            copy(adjoint + layout.output + p, carried, n)
            call(plan.backward, (plan.weights, plan.layout, tape + t * size, adjoint, plan.gradient, spans, t))
            transpose(plan.d_u + at * m, adjoint + 1, m, n_lanes)
            adjoint[0] = full(adjoint, 0.0)
            transpose(adjoint, plan.keep + at, 1, n_lanes)
            for i in range(n):
                carried[i] = choose(adjoint[0], adjoint[1 + m + i], 0.0)
        transpose(plan.d_state + first * n, carried, n, n_lanes)


class Sequences:
    """One network, ready to run. With T steps and B sequences:

    `u` is (T, B, inputs) and `state` (B, states). Where `keep` (T, B) is 0, the state is zeroed before that step.
    """

    def __init__(self, net: PackedNet) -> None:
        self.net = net
        # Preparing a call costs more than one step does, so the last is kept. A thread takes it out to use it.
        self._idle: dict[tuple[int, ...], tuple[Callable[[], None], _Plan]] = {}

    def _prepare(self, reverse: bool, n_steps: int, batch: int, **given: Array) -> tuple[Callable[[], None], _Plan]:
        cell = self.net.cell
        layout = self.net.layout
        dtype = self.net.weights.dtype
        u = (n_steps, batch, layout.n_inputs)
        state = (batch, layout.n_states)
        plan = _Plan(
            u=np.empty(u, dtype),
            keep=np.empty((n_steps, batch), dtype),
            state=np.empty(state, dtype),
            y=np.empty((n_steps, batch, layout.n_outputs), dtype),
            last=np.empty(state, dtype),
            d_u=np.empty(u, dtype) if reverse else 0,
            d_state=np.empty(state, dtype) if reverse else 0,
            gradient=allocate(dtype, self.net.weights.size) if reverse else 0,
            weights=self.net.weights,
            layout=np.array(layout, np.int64),
            n_steps=n_steps,
            batch=batch,
            forward=forward_routine(cell, dtype).address,
            backward=backward_routine(cell, dtype).address if reverse else 0,
        )._replace(**given)  # type: ignore[arg-type]
        kernel = get_kernel(("sequence", reverse), dtype, "iL", lambda: _reverse_kernel if reverse else _forward_kernel)
        n_frames = 1 + n_steps + 2 * SPAN if reverse else 1
        scratch = allocate(dtype, layout.n_states + layout.size * n_frames, zeroed=False)
        return kernel.bind(table_of(plan), scratch, keeping=plan), plan

    def forward(self, u: Array, keep: Array, state: Array) -> tuple[Array, Array]:
        """Return the outputs and the last state."""
        idle = self._idle.pop(keep.shape, None)
        run, plan = idle or self._prepare(False, *keep.shape)
        plan.u[...] = u
        plan.keep[...] = keep
        plan.state[...] = state
        run()
        results = plan.y.copy(), plan.last.copy()
        self._idle = {keep.shape: (run, plan)}
        return results

    def stepper(self, u: Array, y: Array) -> Callable[[], None]:
        """Make a call that takes one sequence a step further, from rest. It reads the vector `u`, and writes `y`."""
        state = np.zeros(self.net.layout.n_states, u.dtype)
        return self._prepare(False, 1, 1, u=u, y=y, keep=np.ones(1, u.dtype), state=state, last=state)[0]

    def backward(self, u: Array, keep: Array, state: Array, d_y: Array, d_last: Array) -> tuple[Array, Array, Array]:
        """Return the adjoints of the weights, `u` and `state`."""
        run, plan = self._prepare(True, *keep.shape)
        plan.u[...] = u
        plan.keep[...] = keep
        plan.state[...] = state
        plan.y[...] = d_y
        plan.last[...] = d_last
        run()
        return np.einsum("wl->w", plan.gradient), plan.d_u, plan.d_state

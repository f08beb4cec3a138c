"""One time step of a low-rank REN, and its adjoint. The state is (V1·x, C2·x). Work: the last t, then w.

Weights: for each neuron (bv, D12, −V2/Λ, V2, D21, the entry of D11 on the previous neuron); then the columns of
the map from (1, u, t) to (the part of y that they give, next state).

A neuron reads t one neuron late and makes up for it with that entry of D11, which halves the chain of operations
that wait for each other. The entry follows from the other weights, and gets no gradient. Where t does not fit in
the CPU's registers it stays in memory, and each sweep over it serves two neurons.
"""

from sb3_youla.engine.calls import Floats, Signals, Values
from sb3_youla.engine.cell_parts import ACTIVATIONS, CellFunctions, outer
from sb3_youla.engine.compiler import register_count
from sb3_youla.engine.layout import SPAN, Layout
from sb3_youla.engine.simd import accumulate, add_multiple, axpy, copy, device, dot, full, load, store, sweep, zeros


def factored_cell(activation: str, m: int, p: int, rank: int, n_other_states: int = 0) -> CellFunctions:
    """Make the cell of a low-rank REN with m inputs and p outputs. It leaves the states after its own alone."""
    activate, activate_back = ACTIVATIONS[activation]
    head = 1 + m
    n_results = 2 * p + rank
    reads = head
    writes = head + rank
    shows = head + 2 * rank
    stride = head + 2 * rank + p + 1
    last_t = head + rank + p + n_other_states
    first_w = last_t + rank
    fits = rank + m + p + 4 <= register_count()
    chunk = min(n_results, register_count() - 2)

    @device
    def singly(weights: Floats, q: int, frame: Signals) -> Values:
        u = load(frame + 1, m)
        t = load(frame + head, rank)
        y = load(frame + head + rank, p)
        previous = weights
        w = full(frame, 0.0)
        for i in range(q):
            row = weights + stride * i
            v = dot(dot(row[0], row + 1, u), row + reads, t)
            t = axpy(t, previous + writes, w)
            previous = row
            w = activate(v + row[stride - 1] * w)
            y = axpy(y, row + shows, w)
            frame[first_w + i] = w
        store(frame + last_t, axpy(t, previous + writes, w) if q else t)
        return y

    @device
    def singly_back(weights: Floats, q: int, frame: Signals, adjoint: Signals) -> None:
        d_u = load(adjoint + 1, m)
        d_t = load(adjoint + last_t, rank)
        d_y = load(adjoint + head + rank, p)
        for i in range(q - 1, -1, -1):
            row = weights + stride * i
            d_v = activate_back(frame[first_w + i], dot(dot(0.0, row + shows, d_y), row + writes, d_t))
            d_u = axpy(d_u, row + 1, d_v)
            d_t = axpy(d_t, row + reads, d_v)
            adjoint[first_w + i] = d_v
        store(adjoint + 1, d_u)
        store(adjoint + head, d_t)

    @device
    def in_pairs(weights: Floats, q: int, frame: Signals) -> Values:
        t = frame + last_t
        ws = frame + first_w
        copy(t, frame + head, rank)
        a = weights
        b = weights
        w_a = full(frame, 0.0)
        w_b = full(frame, 0.0)
        for i in range(0, q, 2):
            c = weights + stride * i
            d = weights + stride * min(i + 1, q - 1)
            u = load(frame + 1, m)
            v_c = dot(c[0], c + 1, u) + c[stride - 1] * w_b
            v_d = dot(d[0], d + 1, u)
            v_c, v_d = sweep(t, rank, (a + writes, w_a, c + reads, v_c), (b + writes, w_b, d + reads, v_d))
            a = c
            b = d
            w_a = activate(v_c)
            w_b = activate(v_d + d[stride - 1] * w_a)
            # For an odd q the second overwrites the first. With a branch, LLVM would move half the sweep into it.
            ws[min(i + 1, q - 1)] = w_b
            ws[i] = w_a
        add_multiple(t, a + writes, rank if q else 0, w_a)
        add_multiple(t, b + writes, rank if q and q % 2 == 0 else 0, w_b)
        y = load(frame + head + rank, p)
        for i in range(q):
            y = axpy(y, weights + stride * i + shows, ws[i])
        return y

    @device
    def in_pairs_back(weights: Floats, q: int, frame: Signals, adjoint: Signals) -> None:
        d_t = adjoint + head
        d_vs = adjoint + first_w
        copy(d_t, adjoint + last_t, rank)
        a = weights
        b = weights
        d_a = full(frame, 0.0)
        d_b = full(frame, 0.0)
        for i in range(q - 1, -1, -2):
            c = weights + stride * i
            d = weights + stride * max(i - 1, 0)
            d_y = load(adjoint + head + rank, p)
            d_c = dot(b[stride - 1] * d_b, c + shows, d_y)
            d_d = dot(0.0, d + shows, d_y)
            d_c, d_d = sweep(d_t, rank, (a + reads, d_a, c + writes, d_c), (b + reads, d_b, d + writes, d_d))
            a = c
            b = d
            d_a = activate_back(frame[first_w + i], d_c)
            d_b = activate_back(frame[first_w + i - 1], d_d + c[stride - 1] * d_a)
            d_vs[max(i - 1, 0)] = d_b
            d_vs[i] = d_a
        add_multiple(d_t, a + reads, rank if q else 0, d_a)
        add_multiple(d_t, b + reads, rank if q and q % 2 == 0 else 0, d_b)
        d_u = load(adjoint + 1, m)
        for i in range(q):
            d_u = axpy(d_u, weights + stride * i + 1, d_vs[i])
        store(adjoint + 1, d_u)

    @device
    def unwind_together(
        weights: Floats, gradient: Signals, q: int, t_at: Signals, d_t_at: Signals, ws: Signals, d_vs: Signals
    ) -> None:
        t = load(t_at, SPAN)
        d_t = load(d_t_at, SPAN)
        for i in range(q - 1, -1, -1):
            row = weights + stride * i
            d_row = gradient + stride * i
            w = ws + SPAN * i
            d_v = d_vs + SPAN * i
            t = axpy(t, w, -row[writes])
            by_reads = dot(d_row[reads], d_v, t)
            by_writes = dot(d_row[writes], w, d_t)
            d_t = axpy(d_t, d_v, row[reads])
            d_row[reads] = by_reads
            d_row[writes] = by_writes

    @device
    def unwind_in_turn(
        weights: Floats, gradient: Signals, q: int, t_at: Signals, d_t_at: Signals, ws: Signals, d_vs: Signals
    ) -> None:
        t = load(t_at, SPAN)
        for i in range(q - 1, -1, -1):
            t = axpy(t, ws + SPAN * i, -weights[stride * i + writes])
            gradient[stride * i + reads] = dot(gradient[stride * i + reads], d_vs + SPAN * i, t)
        d_t = load(d_t_at, SPAN)
        for i in range(q - 1, -1, -1):
            gradient[stride * i + writes] = dot(gradient[stride * i + writes], ws + SPAN * i, d_t)
            d_t = axpy(d_t, d_vs + SPAN * i, weights[stride * i + reads])

    neurons, neurons_back = (singly, singly_back) if fits else (in_pairs, in_pairs_back)
    unwind = unwind_together if register_count() > 4 * SPAN else unwind_in_turn

    @device
    def forward(weights: Floats, layout: Layout, frame: Signals) -> None:
        y = neurons(weights, layout.n_units, frame)
        columns = weights + stride * layout.n_units
        for k in range(0, n_results, chunk):
            first = min(k, n_results - chunk)
            results = zeros(frame, chunk)
            for j in range(head + rank):
                results = axpy(results, columns + n_results * j + first, frame[j if j < head else j - head + last_t])
            store(frame + layout.output + first, results)
        accumulate(frame + layout.output, y, frame[0])

    @device
    def backward(weights: Floats, layout: Layout, frame: Signals, adjoint: Signals) -> None:
        d_results = load(adjoint + layout.output, n_results)
        for j in range(head + rank):
            at = stride * layout.n_units + n_results * j
            k = j if j < head else j - head + last_t
            adjoint[k] = dot(adjoint[k], weights + at, d_results)
        store(adjoint + head + rank, load(adjoint + layout.output, p))
        neurons_back(weights, layout.n_units, frame, adjoint)

    @device
    def learn(weights: Floats, layout: Layout, frames: Signals, adjoints: Signals, gradient: Signals) -> None:
        q = layout.n_units
        ws = frames + SPAN * first_w
        d_vs = adjoints + SPAN * first_w
        d_results = adjoints + SPAN * layout.output
        for j in range(head + rank):
            signal = frames + SPAN * (j if j < head else j - head + last_t)
            outer(gradient + stride * q + n_results * j, 1, signal, d_results, n_results)
        for j in range(head + p):
            if j < head:
                one = frames + SPAN * j
                others = d_vs
                at = j
            else:
                one = d_results + SPAN * (j - head)
                others = ws
                at = shows + j - head
            outer(gradient + at, stride, one, others, q)
        for r in range(rank):  # each entry of t and of its adjoint goes back through the neurons by itself
            t = frames + SPAN * (last_t + r)
            d_t = adjoints + SPAN * (last_t + r)
            unwind(weights + r, gradient + r, q, t, d_t, ws, d_vs)

    return forward, backward, learn

"""One time step of a low-rank REN behind a fixed filter, and its adjoint. `nets.filtered` has the equations.

The filter works in place: after a step, the frame holds the REN's own input where the observation was. Its states
follow the REN's.

Weights: each input's gain; each output's; for each filtered input and each section, the rows of [A B]; then those of
`factored_cell`. Only these last get a gradient.
"""

from sb3_youla.engine.calls import Floats, Signals
from sb3_youla.engine.cell_parts import CellFunctions
from sb3_youla.engine.factored_cell import factored_cell
from sb3_youla.engine.layout import Layout
from sb3_youla.engine.simd import device


def filtered_cell(activation: str, m: int, p: int, rank: int, n_filtered: int, n_sections: int) -> CellFunctions:
    """Make the cell of a REN with m inputs and p outputs, of which the first `n_filtered` inputs pass a filter."""
    n_filter_states = 2 * n_filtered * n_sections
    ren_forward, ren_backward, ren_learn = factored_cell(activation, m, p, rank, n_filter_states)
    first_section = m + p
    n_constants = first_section + 3 * n_filter_states
    first_state = 1 + m + rank + p
    first_next = 2 * p + rank  # counted from the output

    @device
    def forward(weights: Floats, layout: Layout, frame: Signals) -> None:
        for i in range(n_filtered):
            signal = frame[1 + i]
            for k in range(i * n_sections, (i + 1) * n_sections):
                rows = weights + first_section + 6 * k
                state = frame + first_state + 2 * k
                after = frame + layout.output + first_next + 2 * k
                after[0] = rows[0] * state[0] + rows[1] * state[1] + rows[2] * signal
                after[1] = rows[3] * state[0] + rows[4] * state[1] + rows[5] * signal
                signal = signal + state[0]
            frame[1 + i] = signal
        for i in range(m):
            frame[1 + i] = weights[i] * frame[1 + i]
        ren_forward(weights + n_constants, layout, frame)
        for i in range(p):
            frame[layout.output + i] = weights[m + i] * frame[layout.output + i]

    @device
    def backward(weights: Floats, layout: Layout, frame: Signals, adjoint: Signals) -> None:
        for i in range(p):
            adjoint[layout.output + i] = weights[m + i] * adjoint[layout.output + i]
        ren_backward(weights + n_constants, layout, frame, adjoint)
        for i in range(m):
            adjoint[1 + i] = weights[i] * adjoint[1 + i]
        for i in range(n_filtered):
            d_signal = adjoint[1 + i]
            for k in range((i + 1) * n_sections - 1, i * n_sections - 1, -1):
                rows = weights + first_section + 6 * k
                d_state = adjoint + first_state + 2 * k
                d_after = adjoint + layout.output + first_next + 2 * k
                d_state[0] = rows[0] * d_after[0] + rows[3] * d_after[1] + d_signal
                d_state[1] = rows[1] * d_after[0] + rows[4] * d_after[1]
                d_signal = d_signal + rows[2] * d_after[0] + rows[5] * d_after[1]
            adjoint[1 + i] = d_signal

    @device
    def learn(weights: Floats, layout: Layout, frames: Signals, adjoints: Signals, gradient: Signals) -> None:
        ren_learn(weights + n_constants, layout, frames, adjoints, gradient + n_constants)

    return forward, backward, learn

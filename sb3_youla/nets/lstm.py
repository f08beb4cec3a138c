"""The LSTM that the paper compares against. It comes with no guarantee."""

import math
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sb3_youla.engine.arrays import require_memory
from sb3_youla.engine.layout import Cell, Layout, padded
from sb3_youla.nets.network import Matrices, Network, Packed, randn, tiles
from youla_envs.checks import as_count


class LSTM(Network):
    """A long short-term memory network, with no guarantee:

        (f, i, o, g) = W_h·h + W_u·u + b
        c⁺ = σ(f)·c + σ(i)·tanh(g)      h⁺ = σ(o)·tanh(c⁺)      y = W_y·h⁺ + b_y

    The state is (h, c). The read-out starts at zero.

    ```python
    y, state = sy.LSTM(2, 1)(torch.zeros(100, 8, 2))  # (time, batch, inputs)
    ```

    :param n_inputs: The size of u; `n_outputs` is that of y.
    :param n_cells: The size of h, and of c.
    :param input_scale: Multiplies the free weights on each input; `output_scale` likewise.
    """

    by_output = "W_y", "b_y"
    by_input = ("W_u",)

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        n_cells: int = 28,
        *,
        input_scale: ArrayLike = 1.0,
        output_scale: ArrayLike = 1.0,
    ) -> None:
        n = self.n_cells = as_count("n_cells", n_cells)
        super().__init__(n_inputs, n_outputs, 2 * n, input_scale, output_scale)
        require_memory(160 * n * (n + n_inputs), "This LSTM", "Use fewer cells.")
        self._declare(
            {
                "W_h": randn(4 * n, n) / math.sqrt(2 * n),
                "W_u": randn(4 * n, n_inputs) / math.sqrt(n + n_inputs),
                "b": torch.cat([torch.ones(n), torch.zeros(3 * n)]),
                "W_y": torch.zeros(n_outputs, n),
                "b_y": torch.zeros(n_outputs),
            }
        )

    @property
    def options(self) -> dict[str, Any]:
        return {"n_cells": self.n_cells}

    def matrices(self, offset: Tensor | None = None) -> Matrices:
        M = self.free(offset)
        M["W_u"] = M["W_u"] * self.input_scale
        M["b_y"] = M["b_y"] * self.output_scale
        M["W_y"] = M["W_y"] * self.output_scale[:, None]
        return {name: value.to(self.offset.dtype) for name, value in M.items()}

    def step(self, matrices: Matrices, u: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        h, c = state.chunk(2, dim=-1)
        f, i, o, g = (h @ matrices["W_h"].T + u @ matrices["W_u"].T + matrices["b"]).chunk(4, dim=-1)
        c = f.sigmoid() * c + i.sigmoid() * g.tanh()
        h = o.sigmoid() * c.tanh()
        return h @ matrices["W_y"].T + matrices["b_y"], torch.cat([h, c], dim=-1)

    def pack(self, offset: Tensor | None = None) -> Packed:
        M = self.matrices(offset)
        n = self.n_cells
        gates = tiles(torch.cat([M["b"][..., None], M["W_u"], M["W_h"]], dim=-1))
        readout = torch.cat([M["b_y"][..., None], M["W_y"]], dim=-1).flatten(-2)
        layout = Layout.of(self.n_inputs, self.n_outputs, 2 * n, n, work=n + padded(4 * n))
        return Cell("lstm"), layout, torch.cat([gates, readout], dim=-1)

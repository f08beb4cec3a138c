"""The explicit form of a recurrent equilibrium network."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sb3_youla.engine.layout import Cell, Layout, padded
from sb3_youla.nets.network import Matrices, Network, Packed, pad_rows, tiles
from youla_envs.checks import as_count, as_positive, check_choice

ACTIVATIONS = {"relu": torch.relu, "tanh": torch.tanh}


def margin_of(epsilon: float, s: Any, trace: Any, size: int) -> Any:
    """Compute μ of the map in `nets.ren`, for numbers, tensors or symbols.

    Rounding errors grow with VᵀV's `trace`, so it does too.
    """
    return epsilon * (s + trace / (100 * max(size, 1)))


def explicit_shapes(m: int, p: int, n: int, q: int) -> dict[str, tuple[int, ...]]:
    of_states = {"A": (n, n), "B1": (n, q), "B2": (n, m), "bx": (n,)}
    of_neurons = {"C1": (q, n), "D11": (q, q), "D12": (q, m), "bv": (q,)}
    of_outputs = {"C2": (p, n), "D21": (p, q), "D22": (p, m), "by": (p,)}
    return of_states | of_neurons | of_outputs


class EquilibriumNetwork(Network):
    """A network of the REN's form, however its matrices come about:

        w  = σ(C1·x + D11·w + D12·u + bv)      with D11 strictly lower triangular
        x⁺ = A·x + B1·w + B2·u + bx
        y  = C2·x + D21·w + D22·u + by

    `gamma` and `rate` are the bounds that `certify` checks.
    """

    by_output = "C2", "D21", "D22", "by"
    by_input = "B2", "D12", "D22"

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        n_states: int,
        n_neurons: int,
        gamma: float | None,
        rate: float,
        activation: str,
        input_scale: ArrayLike = 1.0,
        output_scale: ArrayLike = 1.0,
    ) -> None:
        super().__init__(n_inputs, n_outputs, as_count("n_states", n_states, 0), input_scale, output_scale)
        check_choice("activation", activation, ACTIVATIONS)
        self.n_states = self.state_size
        self.n_neurons = as_count("n_neurons", n_neurons, 0)
        self.gamma = None if gamma is None or gamma == np.inf else as_positive("gamma", gamma)
        self.rate = as_positive("rate", rate)
        self.activation = activation
        if rate > 1:
            raise ValueError(f"rate bounds the contraction rate, and must be in (0, 1], got {rate}.")

    @property
    def options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("n_states", "n_neurons", "gamma", "rate", "activation")}

    def step(self, matrices: Matrices, u: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        M = matrices
        v = state @ M["C1"].T + u @ M["D12"].T + M["bv"]
        for i in range(self.n_neurons):
            v = v + ACTIVATIONS[self.activation](v[:, i, None]) * M["D11"][:, i]
        w = ACTIVATIONS[self.activation](v)
        y = state @ M["C2"].T + w @ M["D21"].T + u @ M["D22"].T + M["by"]
        return y, state @ M["A"].T + w @ M["B1"].T + u @ M["B2"].T + M["bx"]

    def pack(self, offset: Tensor | None = None) -> Packed:
        M = self.matrices(offset)
        q = self.n_neurons

        def row(bias: str, *names: str) -> Tensor:
            return torch.cat([M[bias][..., None], *(M[name] for name in names)], dim=-1)

        rows = pad_rows(row("bv", "D12", "C1", "D11")), row("by", "D22", "C2", "D21"), row("bx", "B2", "A", "B1")
        matrix = torch.nn.functional.pad(torch.cat(rows, dim=-2), (0, padded(q) - q))
        layout = Layout.of(self.n_inputs, self.n_outputs, self.state_size, q, work=padded(q))
        return Cell("dense", self.activation), layout, tiles(matrix)


class ExplicitREN(EquilibriumNetwork):
    """A REN whose parameters are the explicit matrices themselves. Nothing keeps it contracting."""

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        n_states: int,
        n_neurons: int,
        gamma: float | None = None,
        rate: float = 1.0,
        activation: str = "relu",
    ) -> None:
        super().__init__(n_inputs, n_outputs, n_states, n_neurons, gamma, rate, activation)
        shapes = explicit_shapes(n_inputs, n_outputs, n_states, n_neurons)
        self._declare({name: torch.zeros(shape) for name, shape in shapes.items()})

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"explicit": True}

    def load_free(self, values: Mapping[str, ArrayLike]) -> None:
        if np.ndim(values.get("D11", 0)) == 2 and np.triu(values["D11"]).any():
            raise ValueError("D11 must be strictly lower triangular, so that the neurons can be solved in order.")
        super().load_free(values)

    def matrices(self, offset: Tensor | None = None) -> Matrices:
        M = {name: value.to(self.offset.dtype) for name, value in self.free(offset).items()}
        return M | {"D11": M["D11"].tril(-1)}

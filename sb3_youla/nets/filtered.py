"""A REN of gain below 1 behind a fixed filter. `proofs.designing` chooses that, so no weights cost a margin."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sb3_youla.engine.layout import Cell, Layout, PackedNet
from sb3_youla.nets.network import Matrices, Packed
from sb3_youla.nets.ren import REN
from youla_envs.checks import Array, as_sizes
from youla_envs.modelling.systems import LinearSystem

#: A free weight of 1 is never a larger share of the bound than this. More would make the first updates too coarse.
_LARGEST_SCALE = 1.0
#: The weights on an input that is switched off are kept small, since they would use up the bound all the same.
_UNUSED_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class Filter:
    """What stands around the REN. Each of the first inputs passes sections of second order, one after another:

        f⁺ = A·f + B·s        s ← s + f[0]

    :ivar sections: [A B] of each, (filtered inputs, sections, 2, 3).
    :ivar input_gains: Then every input is multiplied by its gain. The REN's outputs are by `output_gains`.
    """

    sections: Array
    input_gains: Array
    output_gains: Array

    @property
    def n_filtered(self) -> int:
        return len(self.sections)

    def matrices(self) -> tuple[Array, Array, Array]:
        """Return A, B and C of the sections, for all inputs at once. D is I.

        Every entry is 0, 1 or an entry of `sections`, so nothing is rounded here.
        """
        n_filtered, n_sections = self.sections.shape[:2]
        n_inputs = len(self.input_gains)
        n_states = 2 * n_filtered * n_sections
        A = np.zeros((n_states, n_states))
        B = np.zeros((n_states, n_inputs))
        C = np.zeros((n_inputs, n_states))
        for i, k in np.ndindex(n_filtered, n_sections):
            first = 2 * (i * n_sections + k)
            own = slice(first, first + 2)
            B[own, i] = self.sections[i, k, :, 2]
            A[own] = np.outer(B[own, i], C[i])
            A[own, own] = self.sections[i, k, :, :2]
            C[i, first] = 1.0
        return A, B, C

    def scaled(self, factor: float) -> Self:
        """Return it with the gains of the filtered inputs multiplied by `factor`."""
        gains = self.input_gains.copy()
        gains[: self.n_filtered] *= factor
        return replace(self, input_gains=gains)

    def magnitudes(self, angles: Array) -> Array:
        """Return the gain from each input to the REN, (angles, inputs), at these angles in radians per sample."""
        A, B, C = self.matrices()
        responses = C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B)
        return self.input_gains * np.abs(1 + np.diagonal(responses, axis1=1, axis2=2))


class FilteredREN(REN):
    """A `REN` with γ = 1 inside a `Filter`. Its `matrices` are those of the whole, with the filter's states last.

    `n_states`, `gamma` and `metric` are the REN's alone. The scales are in physical units, as for any `REN`.

    :param purpose: The `policy_kwargs` from which the filter was designed.
    """

    sections: Tensor
    input_gains: Tensor
    output_gains: Tensor

    def __init__(
        self, around: Filter, purpose: dict[str, Any], input_scale: ArrayLike, output_scale: ArrayLike, **options: Any
    ) -> None:
        m = len(around.input_gains)
        p = len(around.output_gains)
        physical = as_sizes("input_scale", input_scale, m)
        noise_gains = np.sqrt(np.mean(around.magnitudes(np.linspace(0, np.pi, 257)) ** 2, axis=0))
        into = physical / np.maximum(noise_gains, physical / _LARGEST_SCALE)
        into[around.input_gains == 0] = _UNUSED_SCALE
        out_of = as_sizes("output_scale", output_scale, p) / around.output_gains
        options = {"feedthrough": True} | options
        super().__init__(m, p, gamma=1.0, input_scale=into, output_scale=out_of, **options)
        for name, values in vars(around).items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.get_default_dtype()))
        self.purpose = purpose
        self.state_size = self.n_states + 2 * math.prod(self.sections.shape[:2])

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"gamma": None} | self.purpose

    @property
    def typical_inputs(self) -> Tensor:
        return super().typical_inputs / torch.where(self.input_gains != 0, self.input_gains, 1.0)

    @property
    def filter(self) -> Filter:
        """The filter, with the numbers that run."""
        parts = self.sections, self.input_gains, self.output_gains
        return Filter(*(part.double().numpy(force=True) for part in parts))

    @torch.no_grad()
    def load_filter(self, around: Filter) -> None:
        """Put another filter of the same shape in this one's place."""
        for name, values in vars(around).items():
            self.get_buffer(name).copy_(torch.from_numpy(values))

    def load_linear(self, system: LinearSystem, dt: float | None = None) -> None:
        raise ValueError(
            "A linear start is not designed for the filter that keeps the margins. Leave out margin_share and "
            "model_error, or the start."
        )

    def _with_gains(self, offset: Tensor | None) -> Matrices:
        """Return the REN's matrices from the sections' output to the physical action. This is the last rounding."""
        M = super().matrices(offset)
        for name in ("B2", "D12", "D22"):
            M[name] = M[name] * self.input_gains
        for name in ("C2", "D21", "D22"):
            M[name] = M[name] * self.output_gains[:, None]
        M["by"] = M["by"] * self.output_gains
        return M

    @torch.no_grad()
    def inner_matrices(self) -> Matrices:
        """Return in float64 the REN that `matrices` holds, without the filter and its gains."""
        M = {name: value.double() for name, value in self._with_gains(None).items()}
        for name in ("B2", "D12", "D22"):  # an input with a gain of 0 does not reach the REN
            M[name] = M[name] / torch.where(self.input_gains != 0, self.input_gains, 1.0)
        for name in ("C2", "D21", "D22"):
            M[name] = M[name] / self.output_gains[:, None]
        M["by"] = M["by"] / self.output_gains
        return M

    def matrices(self, offset: Tensor | None = None) -> Matrices:
        M = self._with_gains(offset)
        batch = M["by"].shape[:-1]
        A, B, C = (torch.from_numpy(part).to(M["by"]) for part in self.filter.matrices())
        n = len(A)
        # C only picks columns, so these products are exact.
        of_ren = torch.cat([M["A"], M["B2"] @ C], dim=-1)
        of_filter = torch.nn.functional.pad(A, (self.n_states, 0))
        return M | {
            "A": torch.cat([of_ren, of_filter.expand(*batch, -1, -1)], dim=-2),
            "B1": torch.nn.functional.pad(M["B1"], (0, 0, 0, n)),
            "B2": torch.cat([M["B2"], B.expand(*batch, -1, -1)], dim=-2),
            "bx": torch.nn.functional.pad(M["bx"], (0, n)),
            "C1": torch.cat([M["C1"], M["D12"] @ C], dim=-1),
            "C2": torch.cat([M["C2"], M["D22"] @ C], dim=-1),
        }

    @property
    def _dense_work(self) -> float:
        """Only torch can put a filter into the dense form, and in an update that would take longer than the steps."""
        return math.inf

    def _constants(self) -> Tensor:
        """Return the weights that `filtered_cell` reads before the REN's."""
        return torch.cat([self.input_gains, self.output_gains, self.sections.flatten()])

    def _filtered_form(self, cell: Cell, layout: Layout) -> tuple[Cell, Layout]:
        work = layout.output - 1 - layout.n_inputs - layout.n_states
        n_states = layout.n_states + self.state_size - self.n_states
        sizes = *cell.unrolled, *self.sections.shape[:2]
        filtered = Layout.of(layout.n_inputs, layout.n_outputs, n_states, layout.n_units, work)
        return Cell("filtered", cell.activation, sizes), filtered

    def _behind_filter(self, net: PackedNet) -> PackedNet:
        """Put the filter around a factored REN. Any other form holds it already."""
        if net.cell.kind != "factored":
            return net
        constants = np.tile(self._constants().numpy(), (len(net.weights), 1))
        return PackedNet(*self._filtered_form(net.cell, net.layout), np.hstack([constants, net.weights]))

    def pack_for_training(self, offset: Tensor) -> Packed:
        cell, layout, weights = super().pack_for_training(offset)
        if cell.kind != "factored":
            return cell, layout, weights
        constants = self._constants().expand(*weights.shape[:-1], -1)
        return *self._filtered_form(cell, layout), torch.cat([constants, weights], dim=-1)

    def pack_population(self, offsets: Array) -> PackedNet:
        return self._behind_filter(super().pack_population(offsets))

    def pack_with_adjoint(self, offset: Array) -> tuple[PackedNet, Callable[[Array], Array]]:
        net, to_offset = super().pack_with_adjoint(offset)
        n_weights = net.weights.shape[1]
        return self._behind_filter(net), lambda slope: to_offset(slope[-n_weights:])

"""The REN of Revay, Wang and Manchester (IEEE TAC, 2023): contracting for every value of its parameters.

With n states and q neurons, the free parameters are ρ, X (rank × (2n + q)), Y, B̃2, D̃12, C2, D21, D22 and the biases.
With s = e^ρ/‖X‖², take V = √s·X. For a Lipschitz bound, let γ′ = γ·(1 − ε/10) and R = γ′·I − D22ᵀD22/γ′, and add these
rows to V:

    R^(−1/2) · [ −D22ᵀ·C2/(b·γ′) ,  −D22ᵀ·D21/(b·γ′) − b·D̃12ᵀ ,  b·B̃2ᵀ ]
    γ′^(−1/2) · [  C2/b           ,   D21/b                     ,  0     ]

Cut H = VᵀV + μ·I into blocks of sizes (n, q, n). With the rate bound ᾱ:

    E = (H11 + H33/ᾱ² + Y − Yᵀ)/2      A  = E⁻¹·H31      B1  = E⁻¹·H32                      B2  = E⁻¹·B̃2
    Λ = diag(H22)/2                    C1 = −Λ⁻¹·H21     D11 = −Λ⁻¹·strictly_lower(H22)     D12 = Λ⁻¹·D̃12

The map runs in float64, and its result is rounded to the module's precision. It differs from the published one thus:

- The margin is μ = ε·(s + (mean diagonal of VᵀV)/100). This and γ′ leave the room that the certificate needs after
  rounding to float32.
- Under a bound, D22 = γ′·W·L⁻ᵀ, where W is the free matrix over γ′ and L·Lᵀ = I + WᵀW. This covers all matrices of norm
  below γ′, of any shape, and is exactly zero at the start.
- The balance b is fixed when the network is made, from γ and the scales. It keeps the rows of a gain bound from
  swamping the rest of V, and leaves the model class and γ as they are. With `init="paper"` it is 1. `free` and
  `load_free` speak of the parameters at b = 1, so that they mean the same in every REN of one shape.
- ρ is held within ±30, so that float32 can hold the result.
- Before the map, B̃2, D̃12 and D22 are multiplied by `input_scale`, and C2, D21 and by by `output_scale`.

`predict`, `evaluate`, attacks and exports run these dense matrices, which are the ones that `certify` checks. Our
trainers simulate a REN of low rank in an equivalent factored form that never builds D11, so that its work grows with
rank·q, and not with q².
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from sb3_youla.engine.arrays import require_memory
from sb3_youla.engine.factoring import Constants, Shape, factored_weights
from sb3_youla.engine.layout import Cell, Layout, PackedNet
from sb3_youla.nets.explicit import EquilibriumNetwork, margin_of
from sb3_youla.nets.factored_map import factored_map
from sb3_youla.nets.linear_start import Free, Target, linear_parameters, slow_parameters
from sb3_youla.nets.network import Matrices, Packed
from sb3_youla.nets.starts import memory_start, paper_start, under_bound
from youla_envs.checks import Array, as_count, as_positive, check_choice
from youla_envs.modelling.systems import LinearSystem, read_system
from youla_envs.tracing.graph import evaluate_once

#: The factored form's code is unrolled over its rank, so it serves only up to this one.
_MAX_FACTORED_RANK = 40


class _Implicit(NamedTuple):
    """The implicit model, whose H = VᵀV + margin·I with V = [V1 V2 V3]. `free` is in physical units."""

    V1: Tensor
    V2: Tensor
    V3: Tensor
    margin: Tensor
    E: Tensor
    Lambda: Tensor
    free: Matrices


class _QuickMap(NamedTuple):
    form: tuple[Cell, Layout]
    shape: Shape
    constants: Constants


def _rebalanced(free: Matrices, balance: float) -> Matrices:
    """Return the free parameters that give the same network under another balance.

    Scaling all of H leaves the explicit model as it is, and has the effect of a balance on a gain bound's rows.
    """
    scaled = {name: free[name] * balance**2 for name in ("Y", "B2", "D12")}
    return free | scaled | {"rho": free["rho"] + 2 * math.log(balance)}


class REN(EquilibriumNetwork):
    """A recurrent equilibrium network: a state-space system with neurons in it.

        w  = σ(C1·x + D11·w + D12·u + bv)
        x⁺ = A·x + B1·w + B2·u + bx
        y  = C2·x + D21·w + D22·u + by

    The matrices are computed from free parameters so that the system contracts and, if `gamma` is
    given, ‖Δy‖ ≤ γ·‖Δu‖ over any horizon. Its output starts at zero.

    ```python
    y, state = sy.REN(2, 1, gamma=10.0)(torch.zeros(100, 8, 2))  # (time, batch, inputs)
    ```

    :param n_inputs: The size of u; `n_outputs`, `n_states` and `n_neurons` are those of y, x and w.
    :param rank: Rows of the free matrix X; 2·n_states + n_neurons by default. A low rank trains faster.
    :param gamma: The Lipschitz bound, in units of output per unit of input.
    :param rate: Upper bound in (0, 1] on the contraction rate.
    :param activation: "relu" or "tanh".
    :param feedthrough: Whether D22 is free. As in the paper, the default is yes without `gamma`, no with it.
    :param input_scale: Multiplies the free weights on each input; `output_scale` likewise. They change
        what is easy to learn, but not the model class or the unit of γ.
    :param epsilon: The margin that lets the certificate survive rounding to float32. The paper has 1e-12.
    :param init: "paper" starts with almost no memory and with very steep neurons. "memory" starts with
        slow states and neurons of gain near 1: it wants larger scales, and then often ends at a lower cost.
        "slow" has states that remember for up to 500 steps, for a Q that must add up its inputs.
    """

    balance: Tensor

    def __init__(
        self,
        n_inputs: int,
        n_outputs: int,
        n_states: int = 32,
        n_neurons: int = 64,
        rank: int | None = None,
        gamma: float | None = None,
        *,
        rate: float = 1.0,
        activation: str = "relu",
        feedthrough: bool | None = None,
        input_scale: ArrayLike = 1.0,
        output_scale: ArrayLike = 1.0,
        epsilon: float = 1e-3,
        init: str = "paper",
    ) -> None:
        super().__init__(n_inputs, n_outputs, n_states, n_neurons, gamma, rate, activation, input_scale, output_scale)
        m = self.n_inputs
        p = self.n_outputs
        n = self.n_states
        q = self.n_neurons
        self.rank = max(2 * n + q, 1) if rank is None else as_count("rank", rank)
        if feedthrough not in (None, True, False):
            raise ValueError(f"feedthrough must be True or False, got {feedthrough!r}.")
        self.feedthrough = self.gamma is None if feedthrough is None else bool(feedthrough)
        self.epsilon = as_positive("epsilon", epsilon)
        if epsilon >= 1:
            raise ValueError(f"epsilon is a small relative margin, and must be below 1, got {epsilon}.")
        require_memory(
            40 * (2 * n + q + m + p) * max(2 * n + q, self.rank), "This REN", "Use fewer states and neurons."
        )
        check_choice("init", init, ("paper", "memory", "slow"))
        free = (paper_start if init == "paper" else memory_start)(m, p, n, q, self.rank)
        if self.gamma is not None:
            balance = 1.0
            if init != "paper":
                free, balance = under_bound(free, self.gamma, self.input_scale, self.output_scale)
            self.register_buffer("balance", torch.tensor(balance))
        self._declare({name: value for name, value in free.items() if name != "D22" or self.feedthrough})
        if init == "slow":
            self._start_anew(slow_parameters)

    @property
    def options(self) -> dict[str, Any]:
        return super().options | {"rank": self.rank, "feedthrough": self.feedthrough, "epsilon": self.epsilon}

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if self.gamma is not None and f"{prefix}initial" in state_dict:  # earlier files have no balance
            state_dict.setdefault(f"{prefix}balance", torch.ones_like(self.balance))
        super()._load_from_state_dict(state_dict, prefix, *args)

    @property
    def _balance(self) -> float:
        return float(self._buffers.get("balance", 1.0))  # type: ignore[arg-type]

    @property
    def _inner_gamma(self) -> float:
        """A bound just below γ, to leave room for rounding."""
        return (self.gamma or math.inf) * (1 - self.epsilon / 10)

    def free(self, offset: Tensor | None = None) -> Matrices:
        """Return the parameters that give this network at a balance of 1.

        They thus mean the same in any REN of this shape.
        """
        return _rebalanced(super().free(offset), self._balance)

    def typical_changes(self) -> Array:
        """D22 alone is not multiplied by `output_scale`."""
        changes = super().typical_changes()
        if self.feedthrough:
            changes[self.places()["D22"]] = self.output_scale.numpy(force=True)[:, None]
        return changes

    def load_free(self, values: Mapping[str, ArrayLike]) -> None:
        super().load_free(values)
        with torch.no_grad():
            super().load_free({k: v.cpu() for k, v in _rebalanced(super().free(), 1 / self._balance).items()})

    def load_linear(self, system: LinearSystem, dt: float | None = None) -> None:
        """Become this stable linear system: discrete-time (A, B, C, D), or one of python-control's.

        Neurons and spare states are left ready to learn, but do not yet reach the output. The rank must be at least
        2·n_states.

        :param dt: The sample time. A continuous system is sampled at it, and a discrete one must have it.
        """
        (A, B, C, D), _ = read_system("The system", system, dt or (1.0 if isinstance(system, tuple | list) else None))
        if D.shape != (self.n_outputs, self.n_inputs):
            raise ValueError(
                f"The system must have {self.n_inputs} inputs and {self.n_outputs} outputs, "
                f"but has {D.shape[1]} and {len(D)}."
            )
        if D.any() and not self.feedthrough:
            raise ValueError("The system has feedthrough (D is not 0), but this REN has none. Pass feedthrough=True.")
        self._start_anew(partial(linear_parameters, (A, B, C, D)))

    @torch.no_grad()
    def _start_anew(self, design: Callable[[Free, Target], Free]) -> None:
        def rows(free: Free) -> Array:
            F = self._physical({name: torch.tensor(value, device=self.offset.device) for name, value in free.items()})
            return self._lipschitz_rows(F, self._inner_gamma).numpy(force=True)

        into, out_of = (scale.double().numpy(force=True) for scale in (self.input_scale, self.output_scale))
        target = Target(self._inner_gamma, self._balance, self.rate, self.epsilon, into, out_of, rows)
        own = {name: value.numpy(force=True) for name, value in super().free().items()}
        super().load_free(design(own, target))

    def _physical(self, F: Matrices) -> Matrices:
        into = self.input_scale.double()
        out_of = self.output_scale.double()
        for name in ("B2", "D12"):
            F[name] = F[name] * into
        for name in ("C2", "D21"):
            F[name] = F[name] * out_of[:, None]
        F["by"] = F["by"] * out_of
        zero = F["by"].new_zeros(*F["by"].shape, self.n_inputs)
        F["D22"] = F["D22"] * into if self.feedthrough else zero
        return F

    def _implicit(self, offset: Tensor | None) -> _Implicit:
        n = self.n_states
        q = self.n_neurons
        F = self._physical(super().free(offset))
        # The size of V is e^ρ. Beyond these limits float32 could not hold the explicit model.
        size = F["rho"].clamp(-30, 30).exp()[..., None]
        norm = (F["X"] * F["X"]).sum((-2, -1), keepdim=True)
        s = size / torch.where(norm > 1e-30, norm, 1.0)
        V = s.sqrt() * F["X"]
        if self.gamma is not None:
            V = torch.cat([V, self._lipschitz_rows(F, self._inner_gamma)], dim=-2)
        squares = (V * V).sum(-2)
        margin = margin_of(self.epsilon, s[..., 0], squares.sum(-1, keepdim=True), 2 * n + q)
        V1, V2, V3 = V.split([n, q, n], dim=-1)
        ends = torch.cat([V1, V3 / self.rate], dim=-2)
        E = ends.mT @ ends + (F["Y"] - F["Y"].mT)
        E.diagonal(dim1=-2, dim2=-1).add_(margin * (1 + self.rate**-2))
        E = E / 2
        return _Implicit(V1, V2, V3, margin, E, (squares[..., n : n + q] + margin) / 2, F)

    def _lipschitz_rows(self, F: Matrices, gamma: float) -> Tensor:
        """Return the rows of V that bound the gain. Also maps F["D22"] into the ball of radius γ."""
        outputs = torch.cat([F["C2"], F["D21"], torch.zeros_like(F["C2"])], dim=-1)
        inputs = torch.cat([torch.zeros_like(F["B2"]), -F["D12"], F["B2"]], dim=-2).mT.contiguous()
        inputs = inputs * self._balance
        outputs = outputs / self._balance
        if self.feedthrough:
            # With W = D22/γ and L·Lᵀ = I + WᵀW, take D22 = γ·W·L⁻ᵀ. Then (γ·I − D22ᵀD22/γ)⁻¹ = LᵀL/γ.
            W = F["D22"] / gamma
            L = torch.linalg.cholesky_ex(torch.eye(self.n_inputs).to(W) + W.mT @ W).L
            F["D22"] = gamma * torch.linalg.solve_triangular(L, W.mT, upper=False).mT
            inputs = L @ inputs - W.mT @ outputs
        return torch.cat([inputs, outputs], dim=-2) / math.sqrt(gamma)

    def matrices(self, offset: Tensor | None = None) -> Matrices:
        V1, V2, V3, _, E, Lambda, F = self._implicit(offset)
        solved = torch.linalg.solve_ex(E, torch.cat([V3.mT @ V1, V3.mT @ V2, F["B2"]], dim=-1)).result
        A, B1, B2 = solved.split([self.n_states, self.n_neurons, self.n_inputs], dim=-1)
        reads = -V2.mT / Lambda[..., None]
        M = {"A": A, "B1": B1, "B2": B2, "C1": reads @ V1, "D11": (reads @ V2).tril(-1)}
        M |= {"D12": F["D12"] / Lambda[..., None]} | {name: F[name] for name in ("C2", "D21", "D22", "bx", "bv", "by")}
        return {name: value.to(self.offset.dtype) for name, value in M.items()}

    def metric(self) -> tuple[Tensor, Tensor]:
        """Return P and the diagonal of Λ that prove the bounds, in float64."""
        _, _, V3, margin, E, Lambda, _ = self._implicit(None)
        H33 = V3.T @ V3 + margin * torch.eye(self.n_states).to(E)
        return self._balance**2 * E.T @ torch.linalg.solve_ex(H33, E).result, self._balance**2 * Lambda

    @property
    def _dense_work(self) -> float:
        """The multiplications in a step of the dense form, roughly."""
        n = self.n_states
        q = self.n_neurons
        return q * (2 * n + q / 2 + 8) + n * n

    def _factored_form(self) -> tuple[Cell, Layout] | None:
        """Return the cell and the layout of the factored form, or None where the dense form is less work."""
        m = self.n_inputs
        p = self.n_outputs
        q = self.n_neurons
        rank = self.rank + (0 if self.gamma is None else m + p)
        if rank + m + p > _MAX_FACTORED_RANK or rank * (2 * q + rank) > self._dense_work:
            return None
        return Cell("factored", self.activation, (m, p, rank)), Layout.of(m, p, rank + p, q, work=rank + q)

    def _quick_map(self, initial: Array, rows: Array) -> _QuickMap | None:
        """Return the arguments of the two maps that are faster than torch, if they serve these rows of offsets."""
        form = self._factored_form()
        if form is None or initial.dtype != np.float32:
            return None
        # The kernel solves with E without pivoting, which is inaccurate if Y dwarfs the margin.
        n = self.n_states
        columns = 2 * self.n_states + self.n_neurons
        Y = slice(1 + self.rank * columns, 1 + self.rank * columns + n * n)
        rho = initial.item(0) + min(rows[:, 0].tolist())
        least_margin = self.epsilon * math.exp(min(rho, 30)) / (100 * max(columns, 1))
        if not np.abs(initial[Y] + rows[:, Y]).max(initial=0.0) <= 1e10 * least_margin:
            return None
        sizes = self.n_inputs, self.n_outputs, self.n_states, self.n_neurons, self.rank
        cell, _ = form
        n_rows = cell.unrolled[-1]
        scales = tuple(self.input_scale.tolist()), tuple(self.output_scale.tolist())
        constants = Constants(self._inner_gamma, self.rate, self.epsilon, self._balance, *scales)
        return _QuickMap(form, Shape(*sizes, n_rows, self.feedthrough, len(initial)), constants)

    def pack_population(self, offsets: Array) -> PackedNet:
        if offsets.ndim == 1:
            return self.pack_with_adjoint(offsets)[0]
        initial = self.initial.numpy()
        quick = self._quick_map(initial, offsets)
        if quick is None:
            return super().pack_population(offsets)
        return PackedNet(*quick.form, factored_weights(quick.shape, initial, offsets, quick.constants))

    def pack_with_adjoint(self, offset: Array) -> tuple[PackedNet, Callable[[Array], Array]]:
        initial = self.initial.numpy()
        quick = self._quick_map(initial, offset[None])
        if quick is None or not (self.n_states and self.n_neurons):
            return super().pack_with_adjoint(offset)
        forward, backward = factored_map(quick.shape, quick.constants)
        theta = np.add(initial, offset, dtype=np.float32)
        net = PackedNet(*quick.form, evaluate_once(forward, theta)[0].astype(np.float32))
        return net, lambda slope: evaluate_once(backward, theta, slope)[0][0].astype(np.float32)

    def pack_for_training(self, offset: Tensor) -> Packed:
        """Pack the factored form, where that is less work.

        With a low rank, D11 is never formed: t = V1·x, then w_i = σ(−V2_i·t/Λ_i + …) and t += V2_i·w_i.
        """
        form = self._factored_form()
        if form is None:
            return self.pack(offset)
        V1, V2, V3, _, E, Lambda, F = self._implicit(offset)
        # Joined along the rows and transposed once: torch is slow at joining short columns.
        reads = V2 * (-1 / Lambda[..., None, :])
        dtype = self.offset.dtype
        on_previous = (reads * torch.cat([V2[..., :1], V2[..., :-1]], dim=-1)).sum(-2, keepdim=True)
        neurons = F["bv"][..., None, :], F["D12"].mT / Lambda[..., None, :], reads, V2, F["D21"], on_previous
        to_state = torch.linalg.solve_ex(E, torch.cat([F["B2"].mT, V3], dim=-2).mT).result
        carried = torch.cat([V1, F["C2"]], dim=-2) @ torch.cat([F["bx"][..., None, :], to_state.mT], dim=-2).mT
        direct = torch.nn.functional.pad(torch.cat([F["by"][..., None], F["D22"]], dim=-1), (0, V1.shape[-2]))
        blocks = (torch.cat([row.to(dtype) for row in rows], dim=-2) for rows in (neurons, (direct, carried)))
        weights = torch.cat([block.mT.flatten(-2) for block in blocks], dim=-1)
        return *form, weights

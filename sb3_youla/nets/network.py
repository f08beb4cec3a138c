"""What the REN and the LSTM share: running over sequences, and packing for the compiled engine."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from sb3_youla.engine.layout import TILE, Cell, Layout, PackedNet, padded
from sb3_youla.engine.sequence import Sequences
from youla_envs.checks import Array, as_array, as_count, as_sizes, check_choice

Matrices = dict[str, Tensor]
Packed = tuple[Cell, Layout, Tensor]
_generator: ContextVar[torch.Generator | None] = ContextVar("generator", default=None)


@contextmanager
def own_generator(seed: int | None) -> Iterator[None]:
    """Let the networks that are made in this block draw their first weights from `seed`.

    Threads share torch's own generator.
    """
    token = _generator.set(None if seed is None else torch.Generator().manual_seed(int(seed)))
    try:
        yield
    finally:
        _generator.reset(token)


def randn(*shape: int, dtype: torch.dtype | None = None) -> Tensor:
    return torch.randn(shape, dtype=dtype, generator=_generator.get())


class Network(nn.Module, ABC):
    """A recurrent network whose state is passed in and out.

    Its free parameters θ are one vector, `initial + offset`. Only `offset` is trained, and it starts
    at zero: stock ARS zeroes every parameter, which would otherwise leave a network without signal.
    A subclass says how θ gives its `matrices`, and how those `step` and `pack`.

    :cvar by_output: The names of the free parameters that have a row for each output: the read-out.
    :cvar by_input: Those that have a column for each input.
    """

    by_output: ClassVar[tuple[str, ...]] = ()
    by_input: ClassVar[tuple[str, ...]] = ()

    initial: Tensor
    input_scale: Tensor
    output_scale: Tensor

    def __init__(
        self, n_inputs: int, n_outputs: int, state_size: int, input_scale: ArrayLike, output_scale: ArrayLike
    ) -> None:
        super().__init__()
        self.n_inputs = as_count("n_inputs", n_inputs)
        self.n_outputs = as_count("n_outputs", n_outputs)
        self.state_size = state_size
        for name, scale, size in (
            ("input_scale", input_scale, n_inputs),
            ("output_scale", output_scale, n_outputs),
        ):
            self.register_buffer(name, torch.tensor(as_sizes(name, scale, size), dtype=torch.get_default_dtype()))
        self._running: tuple[list[bytes], Sequences] | None = None

    @property
    def typical_inputs(self) -> Tensor:
        """The size of each input that the network is scaled for."""
        return 1 / self.input_scale

    def _declare(self, values: Matrices) -> None:
        self.shapes = {name: tuple(value.shape) for name, value in values.items()}
        self.register_buffer("initial", torch.cat([value.flatten() for value in values.values()]))
        self.offset = nn.Parameter(torch.zeros_like(self.initial))

    def places(self) -> dict[str, Array]:
        """Return for each free parameter, in its shape, where its entries stand in θ."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        parts = np.split(np.arange(len(self.initial)), ends[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(self.shapes.items(), parts, strict=True)}

    def typical_changes(self) -> Array:
        """Return for each entry of θ a change that counts as much as 1 does in the others."""
        return np.ones(len(self.initial), np.float32)

    def free(self, offset: Tensor | None = None) -> Matrices:
        """Return θ by name, in float64. `offset` (..., parameters) stands in for the network's own."""
        theta = (self.initial + (self.offset if offset is None else offset)).double()
        parts = theta.split([math.prod(shape) for shape in self.shapes.values()], dim=-1)
        return {
            name: part.reshape(*theta.shape[:-1], *shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    @torch.no_grad()
    def load_free(self, values: Mapping[str, ArrayLike]) -> None:
        """Set every free parameter, by the names and shapes in `self.shapes`."""
        for name in values:
            check_choice("parameter", name, self.shapes)
        missing = [name for name in self.shapes if name not in values]
        if missing:
            raise ValueError(f"These parameters are missing: {', '.join(missing)}.")
        parts = [as_array(name, values[name], shape).ravel() for name, shape in self.shapes.items()]
        self.initial.copy_(torch.from_numpy(np.concatenate(parts)))
        self.offset.zero_()

    @property
    @abstractmethod
    def options(self) -> dict[str, Any]:
        """The `policy_kwargs` that make a network of this shape, as plain data."""

    @abstractmethod
    def matrices(self, offset: Tensor | None = None) -> Matrices:
        """Return the explicit model, in physical units, rounded to the module's precision."""

    @abstractmethod
    def step(self, matrices: Matrices, u: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Take one step in plain torch, from (batch, inputs) and (batch, state) to the output and the next state."""

    @abstractmethod
    def pack(self, offset: Tensor | None = None) -> Packed:
        """Return the explicit model as the engine reads it."""

    def pack_for_training(self, offset: Tensor) -> Packed:
        """Return the fastest form with the same outputs from rest. Its state may be another."""
        return self.pack(offset)

    @torch.no_grad()
    def pack_population(self, offsets: Array) -> PackedNet:
        """Do `pack_for_training` for one or more rows of offsets, without gradients."""
        return to_engine(self.pack_for_training(torch.from_numpy(offsets)))

    def pack_with_adjoint(self, offset: Array) -> tuple[PackedNet, Callable[[Array], Array]]:
        """Return `pack_population` of one row, and the map from a gradient by its weights to that by `offset`."""
        with torch.enable_grad():
            leaf = torch.tensor(offset, requires_grad=True)
            packed = self.pack_for_training(leaf)

        def to_offset(slope: Array) -> Array:
            return torch.autograd.grad(packed[2], leaf, torch.from_numpy(slope), retain_graph=True)[0].numpy()

        return to_engine(packed), to_offset

    def packed(self) -> PackedNet:
        """Return the numbers that run, mapped anew only after a change."""
        return self.sequences().net

    def sequences(self) -> Sequences:
        # Keyed on the values: SB3's load_from_vector changes them and leaves the version counters alone.
        tensors: Any = *self._parameters.values(), *self._buffers.values()
        key = [tensor.numpy(force=True).tobytes() for tensor in tensors]
        if self._running is None or self._running[0] != key:
            with torch.no_grad():
                net = to_engine(self.pack())
            if not np.isfinite(net.weights).all():
                raise ValueError("The network's weights are not finite. Load an earlier checkpoint.")
            self._running = key, Sequences(net)
        return self._running[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_running": None}

    def forward(
        self, u: Tensor, state: Tensor | None = None, *, reset: Tensor | None = None, compiled: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Return the outputs (time, batch, n_outputs) and the last state, for `u` (time, batch, n_inputs).

        :param state: (batch, state_size); zero by default.
        :param reset: (time, batch); where it is true, the state is zeroed before that step.
        :param compiled: Use the compiled kernel and adjoint on the CPU. Plain torch has higher derivatives.
        """
        dtype = self.offset.dtype
        if not isinstance(u, Tensor) or u.ndim != 3 or u.shape[2] != self.n_inputs:
            found = tuple(u.shape) if isinstance(u, Tensor) else type(u).__name__
            raise ValueError(f"u must be a tensor of shape (time, batch, {self.n_inputs}), got {found}.")
        state = u.new_zeros(u.shape[1], self.state_size) if state is None else state
        if state.shape != (u.shape[1], self.state_size):
            raise ValueError(f"state must have shape {(u.shape[1], self.state_size)}, got {tuple(state.shape)}.")
        if u.dtype != dtype or state.dtype != dtype:
            raise ValueError(f"The network is in {dtype}, but u is in {u.dtype} and state in {state.dtype}. Use .to().")
        if reset is not None and reset.shape != u.shape[:2]:
            raise ValueError(f"reset must have shape {tuple(u.shape[:2])}, got {tuple(reset.shape)}.")
        keep = u.new_ones(u.shape[:2]) if reset is None else (reset == 0).to(dtype)
        if not (compiled and u.device.type == "cpu" and dtype in (torch.float32, torch.float64)):
            return self._plain_forward(u, keep, state)
        if torch.is_grad_enabled() and self.offset.requires_grad:
            packed = self.pack()
            return _Compiled.apply(packed[2], u, keep, state, Sequences(to_engine(packed)))
        return _Compiled.apply(None, u, keep, state, self.sequences())

    def _plain_forward(self, u: Tensor, keep: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        matrices = self.matrices()
        outputs = [u.new_zeros(0, u.shape[1], self.n_outputs)]
        for u_t, keep_t in zip(u, keep, strict=True):
            y, state = self.step(matrices, u_t, torch.where(keep_t[:, None] > 0, state, 0.0))
            outputs.append(y[None])
        return torch.cat(outputs), state


class _Compiled(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, weights: Tensor | None, u: Tensor, keep: Tensor, state: Tensor, sequences: Sequences
    ) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(u, keep, state)
        ctx.sequences = sequences
        y, last = sequences.forward(*_arrays(u, keep, state))
        return torch.from_numpy(y), torch.from_numpy(last)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_y: Tensor, d_last: Tensor) -> tuple[Tensor | None, ...]:
        d_weights, d_u, d_state = map(
            torch.from_numpy, ctx.sequences.backward(*_arrays(*ctx.saved_tensors, d_y, d_last))
        )
        return d_weights if ctx.needs_input_grad[0] else None, d_u, None, d_state, None


def _arrays(*tensors: Tensor) -> list[Array]:
    return [tensor.numpy(force=True) for tensor in tensors]


def to_engine(packed: Packed) -> PackedNet:
    cell, layout, weights = packed
    return PackedNet(cell, layout, np.atleast_2d(weights.contiguous().numpy(force=True)))


def pad_rows(matrix: Tensor) -> Tensor:
    return nn.functional.pad(matrix, (0, 0, 0, padded(matrix.shape[-2]) - matrix.shape[-2]))


def tiles(matrix: Tensor) -> Tensor:
    """Flatten (..., rows, columns) in the engine's order."""
    return pad_rows(matrix).unflatten(-2, (-1, TILE)).mT.flatten(-3)

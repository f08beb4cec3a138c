"""R = (z·I − A)⁻¹ at points of the unit circle, for a matrix A of which most states may be samples of a dead time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Protocol

import numpy as np
import scipy

from youla_envs.checks import Array

#: From so many states that only pass a value on, it pays to treat them apart.
_MANY_SHIFTS = 24
#: A batch of angles has about so many numbers in its largest array.
_BATCH = 500_000


class Resolvent(Protocol):
    """R at each of a batch of angles. A factor is one matrix, or one for each angle."""

    def times(self, right: Array) -> Array:
        """Return R·right."""

    def after(self, left: Array) -> Array:
        """Return left·R."""

    def norms(self) -> Array:
        """Return a number that R's largest singular value does not pass."""


def resolvents(A: Array, angles: Array) -> Iterator[tuple[slice, Resolvent]]:
    """Yield it for batches of the angles."""
    lines = _delay_lines(np.asarray(A, float).tobytes(), len(A)) if len(A) > _MANY_SHIFTS else None
    width = len(A) if lines is None else len(lines.F)
    at_once = max(1, _BATCH // max(len(A) * width, 1))
    for first in range(0, len(angles), at_once):
        batch = slice(first, first + at_once)
        yield batch, _Dense(A, angles[batch]) if lines is None else _Delayed(lines, angles[batch])


class _Dense:
    def __init__(self, A: Array, angles: Array) -> None:
        self._R = np.linalg.inv(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A)

    def times(self, right: Array) -> Array:
        return self._R @ right

    def after(self, left: Array) -> Array:
        return left @ self._R

    def norms(self) -> Array:
        return np.linalg.norm(self._R, axis=(1, 2))


@dataclass(frozen=True, eq=False)
class _DelayLines:
    """A = N + E·F, where N only passes states on, and E·F has a low rank.

    That has the other rows, which are those of the core, and the few columns that reach into many states. An observer's
    correction makes such columns.

    :ivar depths: For each state, through how many rows of N it comes from the core.
    """

    N: Any
    E: Array
    F: Array
    depths: Array

    @cached_property
    def _factors(self) -> Any:
        return scipy.sparse.linalg.splu(scipy.sparse.identity(len(self.depths), format="csc") - self.N)

    def summed(self, columns: Array, transposed: bool = False) -> Array:
        """Multiply by (I − N)⁻¹, or by its transpose. `columns` are complex, and (states, ...)."""
        parts = np.ascontiguousarray(columns).view(float).reshape(len(columns), -1)
        solved = self._factors.solve(parts, "T" if transposed else "N")
        return np.ascontiguousarray(solved).view(complex).reshape(columns.shape)

    @cached_property
    def sums(self) -> Array:
        """(I − N)⁻¹ itself."""
        return self._factors.solve(np.eye(len(self.depths)))

    @cached_property
    def norm_of_sums(self) -> float:
        return float(np.linalg.norm(self.sums))


@lru_cache(maxsize=4)
def _delay_lines(entries: bytes, n: int) -> _DelayLines | None:
    """Find them in the matrix that has these `entries`, or return None if they are few."""
    A = np.frombuffer(entries).reshape(n, n)
    is_wide = np.count_nonzero(A, axis=0) > _MANY_SHIFTS
    narrow = np.where(is_wide, 0.0, A)
    sources = np.abs(narrow).argmax(axis=1)
    is_shift = (np.count_nonzero(narrow, axis=1) == 1) & (sources != np.arange(n))
    depths = np.where(is_shift, -1, 0)
    while True:
        is_next = (depths < 0) & (depths[sources] >= 0)
        if not is_next.any():
            break
        depths[is_next] = depths[sources[is_next]] + 1
    is_shift = depths > 0  # a ring of them never reaches the core, and so joins it
    if is_shift.sum() - is_wide.sum() < _MANY_SHIFTS:
        return None
    identity = np.eye(n)
    E = np.hstack([identity[:, ~is_shift], A[:, is_wide] * is_shift[:, None]])
    F = np.vstack([A[~is_shift], identity[is_wide]])
    return _DelayLines(scipy.sparse.csc_array(narrow * is_shift[:, None]), E, F, np.maximum(depths, 0))


class _Delayed:
    """R by Woodbury's identity, with work in proportion to the states and not to their cube.

    A delay of k samples is z⁻ᵏ. So with D = diag(z^−depths), S = (z·I − N)⁻¹ is D·(I − N)⁻¹·D⁻¹/z, and

        R = S + U·(I − F·U)⁻¹·V        U = S·E        V = F·S
    """

    def __init__(self, lines: _DelayLines, angles: Array) -> None:
        self._lines = lines
        self._D = np.exp(-1j * angles[:, None, None] * lines.depths[:, None])
        self._back = np.exp(-1j * angles)[:, None, None]
        self._U = self._shifted(lines.E)
        self._K = np.linalg.inv(np.eye(len(lines.F)) - lines.F @ self._U)

    def _shifted(self, columns: Array, transposed: bool = False) -> Array:
        """Multiply by S, or by its transpose."""
        last, first = (self._D.conj(), self._D) if transposed else (self._D, self._D.conj())
        used = np.flatnonzero(columns.any(axis=1)) if columns.ndim == 2 else None
        if used is not None and len(used) <= _MANY_SHIFTS:  # as in most of the system's own matrices
            sums = self._lines.sums.T if transposed else self._lines.sums
            return last * (sums[:, used] @ (self._back * first[:, used] * columns[used]))
        summed = self._lines.summed(np.swapaxes(first * columns, 0, 1), transposed)
        return last * self._back * np.swapaxes(summed, 0, 1)

    @cached_property
    def _KV(self) -> Array:
        return self._K @ self._left_shifted(self._lines.F)

    def _left_shifted(self, left: Array) -> Array:
        return np.swapaxes(self._shifted(np.swapaxes(left, -1, -2), transposed=True), 1, 2)

    def times(self, right: Array) -> Array:
        shifted = self._shifted(right)
        return shifted + self._U @ (self._K @ (self._lines.F @ shifted))

    def after(self, left: Array) -> Array:
        return self._left_shifted(left) + left @ self._U @ self._KV

    def norms(self) -> Array:
        """Add up the norms of S and of each column of U times its row of K·V."""
        of_terms = np.linalg.norm(self._U, axis=1) * np.linalg.norm(self._KV, axis=2)
        return self._lines.norm_of_sums + of_terms.sum(axis=1)

"""Runs a recurrence, given as a graph, along the rows of a log."""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from youla_envs.checks import Array


class Scan:
    """`step` maps (state, row, constants) to (next state, result). Memory does not grow with the number of rows."""

    def __init__(self, step: ca.Function, usual_length: int) -> None:
        self._length = length = min(1024, max(16, usual_length // 4))
        self._scan = step.mapaccum(length)
        self._buffer, self._run = self._scan.buffer()
        self._state = np.zeros(step.nnz_in(0))
        self._rows, self._constants = (np.zeros((length, step.nnz_in(i))) for i in (1, 2))
        self._states, self._results = (np.zeros((length, step.nnz_out(i))) for i in (0, 1))
        for i, array in enumerate((self._state, self._rows, self._constants)):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate((self._states, self._results)):
            self._buffer.set_res(i, array.data)

    def __call__(self, state: Array, rows: Array, constants: Array) -> Iterator[tuple[int, Array]]:
        """The results, a piece at a time, each with the number of its first row."""
        self._state[:] = state
        self._constants[:] = constants
        for first in range(0, len(rows), self._length):
            piece = rows[first : first + self._length]
            self._rows[: len(piece)] = piece
            self._run()
            self._state[:] = self._states[-1]
            yield first, self._results[: len(piece)].copy()

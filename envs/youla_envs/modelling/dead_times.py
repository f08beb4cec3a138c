"""Dead times: whole samples for each input, or any for each entry of a transfer matrix."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Self

import casadi as ca
import numpy as np
import scipy

from youla_envs.checks import Array, as_array, as_count
from youla_envs.modelling.parameters import entry_names
from youla_envs.modelling.systems import System, check_sample_time, is_system, state_space, zero_order_hold
from youla_envs.tracing.graph import function, stack

#: The parameter that holds the dead times of a transfer matrix.
NAME = "delay"
LONGEST = 10_000
#: Margins and training can make a dead time this many times as long: from an input, and from a disturbance.
_ROOM = 2.0
_ROOM_OF_LOAD = 1.5


def is_matrix(delay: Any) -> bool:
    if isinstance(delay, list | tuple):
        return any(np.ndim(row) for row in delay)
    return np.ndim(delay) > 1


def read_delays(given: Any, n_inputs: int) -> tuple[int, ...]:
    """Return the controller's delay on each input. Those of a matrix are part of the plant."""
    if is_matrix(given):
        return (0,) * n_inputs
    delays = list(given) if np.ndim(given) else [given] * n_inputs
    if len(delays) != n_inputs:
        raise ValueError(f"delay must be one number, or one for each of the {n_inputs} inputs, got {given!r}.")
    return tuple(as_count("delay, in samples,", delay, 0, most=LONGEST) for delay in delays)


@dataclass(frozen=True, eq=False)
class DelayedSystem:
    """A transfer matrix with a dead time on each entry, sampled under a held input.

    Its state is that of each entry, row by row, and then the past of each input, newest first. A fraction of a sample
    interpolates between two of these.

    :ivar B: It has a column for each entry, row by row.
    :ivar delays: In samples, (outputs, inputs). `longest` is what the state has room for.
    """

    A: Array
    B: Array
    C: Array
    delays: Array
    longest: Array

    @classmethod
    def of(cls, system: System, delay: Any, dt: float, n_inputs: int) -> Self:
        if not (is_system(system) and hasattr(system, "dcgain")):
            raise ValueError(
                "A matrix of delays needs a linear python-control system as the plant. Any other takes one delay for "
                "each input."
            )
        shape = system.noutputs, system.ninputs
        delays = as_array("delay, as (outputs, inputs and then disturbances),", delay, shape)
        if not ((delays >= 0) & (delays <= 500)).all():
            raise ValueError(f"A matrix of delays is in samples, from 0 to 500, got {delays.tolist()}. Check dt.")
        check_sample_time("The plant", system, dt)
        entries = [state_space("The plant", system[place]) for place in np.ndindex(shape)]
        if any(D.any() for *_, D in entries):
            raise ValueError("The plant has feedthrough: an entry has as many zeros as poles. Give that entry a lag.")
        A = scipy.linalg.block_diag(*(entry[0] for entry in entries))
        B = scipy.linalg.block_diag(*(entry[1].reshape(len(entry[0]), 1) for entry in entries))
        each_output = scipy.linalg.block_diag(*(entry[2].reshape(1, len(entry[0])) for entry in entries))
        if not system.isdtime(strict=True):
            A, B = zero_order_hold(A, B, dt)
        room = np.where(np.arange(shape[1]) < n_inputs, _ROOM, _ROOM_OF_LOAD)
        return cls(A, B, each_output.reshape(*shape, -1).sum(axis=1), delays, np.ceil(room * delays))

    @property
    def largest_parameters(self) -> tuple[tuple[str, float], ...]:
        return tuple(zip(entry_names(NAME, self.delays.shape), self.longest.ravel().tolist(), strict=True))

    @property
    def n_states(self) -> int:
        return len(self.A) + int(self.longest.max(axis=0).sum())

    def functions(self, n_inputs: int, n_disturbances: int, n_parameters: int) -> tuple[ca.Function, ca.Function]:
        """Build the step and the measurement. The first parameters are the `delays`."""
        if self.delays.shape[1] != n_inputs + n_disturbances:
            raise ValueError(
                f"The plant has {self.delays.shape[1]} inputs, but n_inputs and the disturbance make "
                f"{n_inputs + n_disturbances}."
            )
        x = ca.SX.sym("x", self.n_states)
        u = ca.SX.sym("u", n_inputs)
        p = ca.SX.sym("p", n_parameters)
        d = ca.SX.sym("d", n_disturbances)
        inner = x[: len(self.A)]
        stored = iter(ca.vertsplit(x)[len(self.A) :])
        lengths = self.longest.max(axis=0).astype(int)
        lines = []
        for now, length in zip(ca.vertsplit(stack(u, d)), lengths, strict=True):
            lines.append([now, *itertools.islice(stored, length)])
        arriving = []
        for k, (i, j) in enumerate(np.ndindex(self.delays.shape)):
            arriving.append(_tapped(lines[j][: math.ceil(self.longest[i, j]) + 1], p[k]))
        A, B, C = (ca.sparsify(ca.DM(matrix)) for matrix in (self.A, self.B, self.C))
        after = stack(A @ inner + B @ stack(*arriving), *(past for line in lines for past in line[:-1]))
        return function("step", [x, u, p, d], [after]), function("measure", [x, p], [C @ inner])


def _tapped(line: list[ca.SX], delay: ca.SX) -> ca.SX:
    """Return what entered a `line`, newest first, `delay` samples ago."""
    if len(line) == 1:
        return line[0]
    within = ca.fmin(ca.fmax(delay, 0), len(line) - 1)
    return sum(ca.fmax(0, 1 - ca.fabs(within - age)) * past for age, past in enumerate(line))

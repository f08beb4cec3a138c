"""The loop linearised from its graph's derivatives, with Q open."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.graphs import LoopGraphs
from youla_envs.loop.parts import Parts
from youla_envs.modelling.gains import jacobians
from youla_envs.modelling.systems import Matrices
from youla_envs.tracing.graph import function, stack


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A loop near one point, as a linear system with named inputs and outputs, in physical units.

    Its state is the moving part of the loop's, and then that of each system with which it was `closed`.

    :ivar inputs: The "action", "push", "shift" and "cut" of `LoopGraphs.opened`, the "noise", and the states of the
        "signals".
    :ivar outputs: The "observation", "sent", "applied" and "u" of `LoopGraphs.opened`, and the "next_signals".
    """

    matrices: Matrices
    inputs: Parts
    outputs: Parts
    n_plant_states: int

    def between(self, source: str, target: str) -> Matrices:
        """Return the system from the input `source` to the output `target`."""
        A, B, C, D = self.matrices
        columns = self.inputs[source]
        rows = self.outputs[target]
        return Matrices(A, B[:, columns], C[rows], D[rows, columns])

    def with_q(self, q: Matrices) -> Self:
        """Close the loop with a linear Q. An "action" is then added to Q's."""
        return self.closed("observation", q, "action")

    def with_plant(self, plant: Matrices) -> Self:
        """Put a strictly proper plant of any order in place of the loop's own. Its states come first."""
        A, B, C, D = self.matrices
        others = slice(self.n_plant_states, None)
        without = replace(self, matrices=Matrices(A[others, others], B[others], C[:, others], D))
        A, B, C, D = without.closed("applied", plant, "shift").matrices
        order = np.roll(np.arange(len(A)), len(plant.A))
        reordered = Matrices(A[np.ix_(order, order)], B[order], C[:, order], D)
        return replace(self, matrices=reordered, n_plant_states=len(plant.A))

    def closed(self, source: str, system: Matrices, target: str) -> Self:
        """Feed the output `source` through `system`, and add the result to the input `target`.

        That must make no algebraic loop.
        """
        A, B, C, D = self.matrices
        rows = self.outputs[source]
        columns = self.inputs[target]
        by_state = np.hstack([system.D @ C[rows], system.C])
        by_input = system.D @ D[rows]
        # First `system` only listens; then its output is added.
        A = np.block([[A, np.zeros((len(A), len(system.A)))], [system.B @ C[rows], system.A]])
        B = np.vstack([B, system.B @ D[rows]])
        C = np.pad(C, ((0, 0), (0, len(system.A))))
        joined = Matrices(
            A + B[:, columns] @ by_state,
            B + B[:, columns] @ by_input,
            C + D[:, columns] @ by_state,
            D + D[:, columns] @ by_input,
        )
        return replace(self, matrices=joined)


def linearise(loop: ClosedLoop, s: Array, action: Array | float = 0.0) -> Linearisation:
    """Linearise the loop at its whole state `s`, without noise."""
    step, inputs, outputs = _by_ports(loop.graphs)
    state = loop.graphs.state
    moving = s[: loop.graphs.n_moving]
    point = np.zeros(inputs.size)
    point[inputs["action"]] = action
    point[inputs["signals"]] = s[state["signals"]]
    by_state, by_input = jacobians(step, moving, point, s[state["quantities"]], s[state["step"]], by=[0, 1])
    A, C = np.vsplit(by_state, [len(moving)])
    B, D = np.vsplit(by_input, [len(moving)])
    return Linearisation(Matrices(A, B, C, D), inputs, outputs, state.sizes["plant"])


@lru_cache(maxsize=8)
def _by_ports(graphs: LoopGraphs) -> tuple[ca.Function, Parts, Parts]:
    """Arrange a step as (moving state, inputs, quantities, k) -> the next moving state and the outputs, stacked."""
    state = graphs.state
    _, n_noises, n_measurements, n_inputs = map(graphs.advance.nnz_in, range(4))
    n_signals = state.sizes["signals"]
    inputs = Parts(
        action=n_inputs, push=n_inputs, shift=n_measurements, cut=n_inputs, noise=n_noises, signals=n_signals
    )
    vector, given = inputs.symbols()
    moving = ca.SX.sym("moving", graphs.n_moving)
    quantities = ca.SX.sym("quantities", state.sizes["quantities"])
    k = ca.SX.sym("k")
    s = stack(moving, quantities, given["signals"], k)
    arguments = s, given["noise"], 0, given["action"], given["push"], given["shift"], given["cut"]
    after, *seen = graphs.opened(*arguments)
    results = dict(zip(("observation", "sent", "applied", "u"), seen, strict=True))
    results["next_signals"] = after[state["signals"]]
    outputs = Parts(**{name: result.numel() for name, result in results.items()})
    stacked = stack(after[: graphs.n_moving], outputs.join(**results))
    return function("by_ports", [moving, vector, quantities, k], [stacked]), inputs, outputs


def whole_states(loop: ClosedLoop, moving: Array) -> Array:
    """Complete rows of moving states to the nominal loop's after its first step, with every signal at its centre."""
    state = loop.graphs.state
    s = np.zeros((len(moving), state.size))
    s[:, : loop.graphs.n_moving] = moving
    s[:, state["quantities"]] = loop.draws.centers
    s[:, state["signals"]] = np.concatenate([signal.rest for signal in loop.draws.signals])
    s[:, state["step"]] = 1
    return s


def connected_part(system: Matrices) -> Matrices:
    """Drop the states that no input reaches or no output sees, going by the entries that are not zero."""
    A, B, C, D = system
    reached = _connected(A, (B != 0).any(axis=1))
    seen = _connected(A.T, (C != 0).any(axis=0))
    keep = reached & seen
    return Matrices(A[np.ix_(keep, keep)], B[keep], C[:, keep], D)


def _connected(A: Array, seeds: Array) -> Array:
    """Mark the states that `seeds` reach along the entries of A that are not zero."""
    reached = seeds
    newest = seeds
    while newest.any():
        newest = (A[:, newest] != 0).any(axis=1) & ~reached
        reached = reached | newest
    return reached

"""The loop linearised from its graph's derivatives, with Q open, and the point of rest at which to do that."""

import copy
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Self

import casadi as ca
import numpy as np
import torch

from sb3_youla.evaluation.runner import Runner
from sb3_youla.nets.network import Network
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.graphs import LoopGraphs
from youla_envs.loop.parts import Parts
from youla_envs.modelling.gains import jacobians
from youla_envs.tracing.graph import Batched, function, stack

#: The loop gets this many episodes to settle, from each of a few starts.
_N_EPISODES = 20
_N_STARTS = 4
#: Relative to each signal's size: how far beside a point its slopes are taken, and the nudge that tests them.
_BESIDE = 1e-9
_NUDGE = 1e-6


class NotLinearisable(ValueError):
    """The error for a loop that has no transfer function that would mean anything."""


class Matrices(NamedTuple):
    """A linear system, x⁺ = A·x + B·u and y = C·x + D·u."""

    A: Array
    B: Array
    C: Array
    D: Array


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A loop near one point, as a linear system with named inputs and outputs, in physical units.

    Its state is the moving part of the loop's, and then that of each system with which it was `closed`.

    :ivar inputs: The "action", "push" and "shift" of `LoopGraphs.opened`, the "noise", and the states of the "signals".
    :ivar outputs: The "observation", "sent" and "applied" of `LoopGraphs.opened`, and the "next_signals".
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


def linearise(loop: ClosedLoop, moving: Array, action: Array | float = 0.0) -> Linearisation:
    """Linearise the nominal loop where the moving part of its state is `moving`, and every signal is at its centre."""
    step, inputs, outputs = _by_ports(loop.graphs)
    state = loop.graphs.state
    s = whole_states(loop, moving[None])[0]
    point = np.zeros(inputs.size)
    point[inputs["action"]] = action
    point[inputs["signals"]] = s[state["signals"]]
    by_state, by_input = jacobians(step, moving, point, s[state["quantities"]], by=[0, 1])
    A, C = np.vsplit(by_state, [len(moving)])
    B, D = np.vsplit(by_input, [len(moving)])
    return Linearisation(Matrices(A, B, C, D), inputs, outputs, state.sizes["plant"])


@lru_cache(maxsize=8)
def _by_ports(graphs: LoopGraphs) -> tuple[ca.Function, Parts, Parts]:
    """Arrange a later step as (moving state, inputs, quantities) -> the next moving state and the outputs, stacked."""
    state = graphs.state
    _, n_noises, n_measurements, n_inputs = map(graphs.advance.nnz_in, range(4))
    inputs = Parts(action=n_inputs, push=n_inputs, shift=n_measurements, noise=n_noises, signals=state.sizes["signals"])
    vector, given = inputs.symbols()
    moving = ca.SX.sym("moving", graphs.n_moving)
    quantities = ca.SX.sym("quantities", state.sizes["quantities"])
    s = stack(moving, quantities, given["signals"], 1)
    arguments = s, given["noise"], 0, given["action"], given["push"], given["shift"]
    after, observation, sent, applied = graphs.opened(*arguments)
    results = {"observation": observation, "sent": sent, "applied": applied, "next_signals": after[state["signals"]]}
    outputs = Parts(**{name: result.numel() for name, result in results.items()})
    stacked = stack(after[: graphs.n_moving], outputs.join(**results))
    return function("by_ports", [moving, vector, quantities], [stacked]), inputs, outputs


def whole_states(loop: ClosedLoop, moving: Array, step: int = 1) -> Array:
    """Complete rows of moving states to those of the nominal loop at `step`, with every signal at its centre."""
    state = loop.graphs.state
    s = np.zeros((len(moving), state.size))
    s[:, : loop.graphs.n_moving] = moving
    s[:, state["quantities"]] = loop.draws.centers
    s[:, state["signals"]] = np.concatenate([signal.rest for signal in loop.draws.signals])
    s[:, state["step"]] = step
    return s


class _Q:
    """A network in float64, as a map from (memory, observation) to (action, next memory).

    On a window, the memory is the earlier observations.
    """

    @torch.inference_mode(False)
    def __init__(self, network: Network, window: int | None) -> None:
        self._network = copy.deepcopy(network).cpu().double().requires_grad_(False)
        self._compiled = self._network.sequences()
        self._window = window
        self.n_memory = (window - 1) * network.n_inputs if window else network.state_size

    def __call__(self, memory: Array, observation: Array) -> tuple[Array, Array]:
        n = len(observation)
        if not self._window:
            actions, memory = self._compiled.forward(observation[None], np.ones((1, n)), memory)
            return actions[-1], memory
        history = np.hstack([memory, observation])
        u = history.reshape(n, self._window, -1).swapaxes(0, 1)
        actions, _ = self._compiled.forward(u, np.ones(u.shape[:2]), np.zeros((n, self._network.state_size)))
        return actions[-1], history[:, observation.shape[1] :]

    @torch.inference_mode(False)
    @torch.enable_grad()
    def linearised(self, memory: Array, observation: Array) -> Matrices:
        network = self._network
        n = self.n_memory
        n_results = network.n_outputs if self._window else network.n_outputs + n
        # With a copy of the point for each result, one backward pass gives the whole Jacobian.
        point = torch.tensor(np.tile(np.append(memory, observation), (n_results, 1)), requires_grad=True)
        if self._window:
            actions, _ = network(point.reshape(n_results, self._window, -1).transpose(0, 1), compiled=False)
            results = actions[-1]
        else:
            actions, after = network(point[None, :, n:], point[:, :n], compiled=False)
            results = torch.cat([actions[-1], after], dim=1)
        (slopes,) = torch.autograd.grad(results.trace(), point)
        of_action, of_memory = np.vsplit(slopes.numpy(), [network.n_outputs])
        if self._window:
            of_memory = np.eye(n, n + network.n_inputs, network.n_inputs)
        return Matrices(of_memory[:, :n], of_memory[:, n:], of_action[:, :n], of_action[:, n:])


class _NoiseFreeLoop:
    """The loop with its Q, whose state z is the loop's moving state and then Q's memory."""

    def __init__(self, loop: ClosedLoop, q: _Q) -> None:
        self.loop = loop
        self._q = q
        self._graphs: dict[int, list[Batched]] = {}
        self._still = whole_states(loop, np.zeros((1, loop.graphs.n_moving)))

    def first(self) -> Array:
        """Return z after the first step from a few starts."""
        loop = self.loop
        starts = loop.task.start.sample(np.random.default_rng(0), _N_STARTS)
        moving = loop.first_states(starts, loop.draws.centers)[:, : loop.graphs.n_moving]
        z = np.pad(moving, ((0, 0), (0, self._q.n_memory)))
        return self(z, step=0)[0]

    def __call__(self, z: Array, push: Array | float = 0.0, step: int = 1) -> tuple[Array, Array]:
        """Return z⁺ and the input that the controller sends, for rows of z. Time stands still at `step`."""
        s, _, action, memory = self._acted(z, step)
        _, pushed = self._graphs[len(z)]
        s, u = pushed(s, 0.0, 0.0, action, push)
        return np.hstack([s[:, : self.loop.graphs.n_moving], memory]), u

    def _acted(self, z: Array, step: int) -> tuple[Array, Array, Array, Array]:
        """Return the loop's whole state, the observation, the action and Q's next memory."""
        graphs = self.loop.graphs
        if len(z) not in self._graphs:
            self._graphs[len(z)] = [Batched(graphs.observe, len(z)), Batched(graphs.pushed, len(z))]
        observe, _ = self._graphs[len(z)]
        s = self._still.repeat(len(z), axis=0)
        s[:, : graphs.n_moving] = z[:, : graphs.n_moving]
        s[:, graphs.state["step"]] = step
        observation = observe(s, 0.0, 0.0)[0]
        return s, observation, *self._q(z[:, graphs.n_moving :], observation)

    def linearised(self, z: Array) -> tuple[Linearisation, Matrices]:
        """Return the loop with Q open, and Q."""
        _, observation, action, _ = self._acted(z[None], 1)
        moving, memory = np.split(z, [self.loop.graphs.n_moving])
        return linearise(self.loop, moving, action[0]), self._q.linearised(memory, observation[0])


@dataclass(frozen=True, eq=False)
class Rest:
    """The point at which a controller's loop comes to rest without noise, and the loop near it.

    :ivar z: The loop's moving state, and then Q's memory.
    :ivar sizes: Of each entry of z, and `input_sizes` of each input: the largest on the way there.
    :ivar open_loop: The loop with Q open, which anyone may close with a Q. `q` is the controller's own.
    """

    z: Array
    sizes: Array
    input_sizes: Array
    open_loop: Linearisation
    q: Matrices
    _system: _NoiseFreeLoop

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, runner: Runner) -> Self:
        """Run the loop until it settles. Raises `NotLinearisable` if it does not."""
        if runner.network is None:
            kind = type(runner.policy).__name__
            raise NotLinearisable(f"Only a YoulaRENPolicy or an LSTMPolicy is linearised, not a {kind}.")
        nonlinear = runner.loop.draws.nonlinear_imperfections
        if nonlinear:
            raise NotLinearisable(
                f"With {' and '.join(nonlinear)}, a small signal does not pass, so the loop has no linearisation that "
                "would mean anything. Leave that option out, or rely on margins, which needs no derivative."
            )
        system = _NoiseFreeLoop(runner.loop, _Q(runner.network, runner.window))
        z, sizes, input_sizes = _fixed_point(system)
        # Exactly at 0, a smooth function such as sign(x)·|x| can have the wrong slope by the chain rule. Beside it not.
        aside = _BESIDE * sizes * np.random.default_rng(0).uniform(0.5, 1.0, len(z))
        above, q_above = system.linearised(z + aside)
        below, q_below = system.linearised(z - aside)
        open_loop = replace(above, matrices=_mean(above.matrices, below.matrices))
        return cls(z, sizes, input_sizes, open_loop, _mean(q_above, q_below), system)

    def from_push(self) -> Matrices:
        """Return the closed loop from a push on the plant's input to the input that the controller sends.

        Its states are in units of their `sizes`.
        """
        A, B, C, D = self.open_loop.with_q(self.q).between("push", "sent")
        rows = self.sizes[:, None]
        return Matrices(A * self.sizes / rows, B / rows, C * self.sizes, D)

    @np.errstate(all="ignore")
    def require_smooth(self) -> None:
        """Raise `NotLinearisable` unless a small nudge to either side moves the loop as its linearisation says."""
        A, B, C, D = self.open_loop.with_q(self.q).between("push", "sent")
        slopes = np.block([[A, B], [C, D]])
        up = self._answer_to_nudges(1)
        down = self._answer_to_nudges(-1)
        size = np.abs(up) + np.abs(down)
        allowed = 1e-2 * size + 1e-4 * size.max(axis=1, keepdims=True) + 1e-6
        worst = np.maximum(np.abs(up - down), np.abs((up + down) / 2 - slopes))
        if not (worst <= allowed).all():
            raise NotLinearisable(
                "The loop comes to rest on a kink or a jump, such as a limit, a switch or sign(0), so it has a "
                "different linearisation on each side. Smooth that function, or rely on margins, which needs no "
                "derivative."
            )

    def _answer_to_nudges(self, side: int) -> Array:
        """Return how (z⁺, u) changes when each entry of (z, push) moves to one `side`, per unit of that move."""
        steps = side * _NUDGE * np.append(self.sizes, self.input_sizes)
        moves = np.vstack([np.zeros(len(steps)), np.diag(steps)])
        by_z, push = np.hsplit(moves, [len(self.z)])
        results = np.hstack(self._system(self.z + by_z, push))
        return (results[1:] - results[0]).T / steps


def _mean(first: Matrices, second: Matrices) -> Matrices:
    return Matrices(*((one + other) / 2 for one, other in zip(first, second, strict=True)))


def _fixed_point(system: _NoiseFreeLoop) -> tuple[Array, Array, Array]:
    """Find a fixed point that a run approaches, and the sizes of z and of the input on the way there."""
    z = system.first()
    steps = []
    for _ in range(_N_EPISODES * system.loop.n_steps):
        z, u = system(z)
        steps.append(np.hstack([z, u]))
    for signals in np.swapaxes(steps, 0, 1):
        if not (np.abs(signals) < 1e30).all():
            continue
        largest = np.abs(signals).max(axis=0)
        sizes, input_sizes = np.split(np.where(largest > 1e-12, largest, 1.0), [z.shape[1]])
        run = signals[:, : z.shape[1]]
        point = _by_newton(system, run[-1], sizes)
        if point is None:
            continue
        _, early, _, late = (np.abs((quarter - point) / sizes).max() for quarter in np.array_split(run, 4))
        if late < max(0.7 * early, 1e-9):
            return point, sizes, input_sizes
    raise NotLinearisable(
        f"Without noise the loop does not come to rest within {len(steps):,} steps: it diverges, cycles or is very "
        "slow. So it has no loop transfer function. Raise episode_length for a slow loop; margins works on any."
    )


def _by_newton(system: _NoiseFreeLoop, z: Array, sizes: Array) -> Array | None:
    """Finish what a slow loop has left of its way to a fixed point. Return None if there is none near `z`."""
    for _ in range(8):
        miss = (system(z[None])[0][0] - z) / sizes
        if np.abs(miss).max() < 1e-12:
            return z
        open_loop, q = system.linearised(z)
        A = open_loop.with_q(q).matrices.A * sizes / sizes[:, None]
        if not (np.isfinite(A).all() and np.isfinite(miss).all()):
            return None
        z = z + sizes * np.linalg.lstsq(np.eye(len(z)) - A, miss, rcond=1e-12)[0]
    return None

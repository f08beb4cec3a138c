"""The point at which a loop comes to rest without noise, and its linearisation there."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from sb3_youla.linear.linearisation import Linearisation, connected_part, linearise, whole_states
from sb3_youla.linear.trail import Trails
from sb3_youla.nets.network import Network
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.gains import spectral_radius
from youla_envs.modelling.settling import swing_gap
from youla_envs.modelling.systems import Matrices
from youla_envs.tracing.graph import Batched

#: The loop gets this many episodes to settle, from each of a few starts, but no more than so many steps.
_N_EPISODES = 20
_MOST_STEPS = 200_000
#: It is looked at after this many steps, and again whenever they have tripled.
_FIRST_LOOK = 300
_STRETCH = _FIRST_LOOK // 4
_N_STARTS = 4
#: Relative to each signal's size: how far beside a point its slopes are taken, and the nudge that tests them.
_BESIDE = 1e-9
_NUDGE = 1e-6
_NUDGED_AT_ONCE = 64
#: A size is at least this share of the signal's level.
_LEAST_SIZE = 1e-3
#: Rounding at one signal's level can move all others by this share of their sizes in each step.
_ROUNDED = 1e-9


class NotLinearisable(ValueError):
    """The error for a loop that has no transfer function that would mean anything."""


class NoRest(NotLinearisable):
    """The error for a loop that diverges, cycles or is very slow."""


class _NoQ:
    """What stands in for `_Q` under the base controller."""

    n_memory = 0

    def __init__(self, n_actions: int) -> None:
        self._n_actions = n_actions

    def __call__(self, memory: Array, observation: Array) -> tuple[Array, Array]:
        return np.zeros((len(observation), self._n_actions)), memory

    def linearised(self, memory: Array, observation: Array) -> Matrices:
        m = len(observation)
        p = self._n_actions
        return Matrices(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), np.zeros((p, m)))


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
    """The loop with its Q, whose state z is the loop's moving state and then Q's memory.

    :param still: A whole state of the loop. Its quantities, its signals and its time stay as they are.
    """

    def __init__(self, loop: ClosedLoop, q: _Q | _NoQ, still: Array) -> None:
        self.loop = loop
        self.q = q
        self.still = still
        self._graphs: dict[int, list[Batched]] = {}

    def first(self) -> Array:
        """Return z after the first step from a few starts."""
        loop = self.loop
        starts = loop.task.start.sample(np.random.default_rng(0), _N_STARTS)
        quantities = self.still[loop.graphs.state["quantities"]]
        moving = loop.first_states(starts, quantities)[:, : loop.graphs.n_moving]
        z = np.pad(moving, ((0, 0), (0, self.q.n_memory)))
        return self(z, is_first=True)[0]

    def __call__(self, z: Array, push: Array | float = 0.0, is_first: bool = False) -> tuple[Array, Array]:
        """Return z⁺ and the input that the controller sends, for rows of z."""
        s, _, action, memory = self._acted(z, is_first)
        _, pushed = self._graphs[len(z)]
        s, u = pushed(s, 0.0, 0.0, action, push)
        return np.hstack([s[:, : self.loop.graphs.n_moving], memory]), u

    def _acted(self, z: Array, is_first: bool = False) -> tuple[Array, Array, Array, Array]:
        """Return the loop's whole state, the observation, the action and Q's next memory."""
        graphs = self.loop.graphs
        if len(z) not in self._graphs:
            self._graphs[len(z)] = [Batched(graphs.observe, len(z)), Batched(graphs.pushed, len(z))]
        observe, _ = self._graphs[len(z)]
        s = np.tile(self.still, (len(z), 1))
        s[:, : graphs.n_moving] = z[:, : graphs.n_moving]
        if is_first:
            s[:, graphs.state["step"]] = 0
        observation = observe(s, 0.0, 0.0)[0]
        return s, observation, *self.q(z[:, graphs.n_moving :], observation)

    def linearised(self, z: Array) -> tuple[Linearisation, Matrices]:
        """Return the loop with Q open, and Q."""
        s, observation, action, _ = self._acted(z[None])
        memory = z[self.loop.graphs.n_moving :]
        return linearise(self.loop, s[0], action[0]), self.q.linearised(memory, observation[0])


@dataclass(frozen=True, eq=False)
class Rest:
    """The point at which a controller's loop comes to rest without noise, and the loop near it.

    :ivar z: The loop's moving state, and then Q's memory.
    :ivar sizes: Of each entry of z, and `input_sizes` of each input: how far it moved on the way there.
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
    def of(cls, loop: ClosedLoop, network: Network | None = None, window: int | None = None) -> Self:
        """Run the nominal loop until it settles, with `network` as Q or with none. Raises `NoRest` if it does not."""
        system = _nominal_system(loop, network, window)
        return cls._at(system, *_fixed_point(system))

    @np.errstate(all="ignore")
    def moved(self, still: Array) -> Self:
        """Find the point of rest under the quantities, the signals and the time of the whole state `still`."""
        found = self.nearby(still)
        if found is not None:
            return found
        system = _NoiseFreeLoop(self._system.loop, self._system.q, still)
        return self._at(system, *_fixed_point(system))

    @np.errstate(all="ignore")
    def nearby(self, still: Array) -> Self | None:
        """Do as `moved` does, but without a run. Return None if no stable point is near this one."""
        system = _NoiseFreeLoop(self._system.loop, self._system.q, still)
        z = _by_newton(system, self.z, self.sizes)
        if z is None:
            return None
        found = self._at(system, z, self.sizes, self.input_sizes)
        matrices = zip((*found.open_loop.matrices, *found.q), (*self.open_loop.matrices, *self.q), strict=True)
        if all(np.array_equal(*pair) for pair in matrices):  # as in any linear loop, whose matrices may be large
            return replace(found, open_loop=self.open_loop) if self.is_stable else None
        return found if found.is_stable else None

    @classmethod
    def _at(cls, system: _NoiseFreeLoop, z: Array, sizes: Array, input_sizes: Array) -> Self:
        # Exactly at 0, a smooth function such as sign(x)·|x| can have the wrong slope by the chain rule. Beside it not.
        aside = _BESIDE * sizes * np.random.default_rng(0).uniform(0.5, 1.0, len(z))
        above, q_above = system.linearised(z + aside)
        below, q_below = system.linearised(z - aside)
        open_loop = replace(above, matrices=_mean(above.matrices, below.matrices))
        return cls(z, sizes, input_sizes, open_loop, _mean(q_above, q_below), system)

    @cached_property
    def is_stable(self) -> bool:
        """Whether the loop comes back after a small push. One that starts at rest stays there even if it is not."""
        return spectral_radius(connected_part(self.from_push()).A) < 1

    @property
    def loop(self) -> ClosedLoop:
        """The loop that rests, without any rounding of its measurement."""
        return self._system.loop

    @property
    def u(self) -> Array:
        """The input at rest."""
        return self._system(self.z[None])[1][0]

    @property
    def is_at_a_limit(self) -> bool:
        """Whether an input rests at one of its limits, where no feedback passes."""
        model = self.loop.model
        u = self.u
        return bool(((u <= model.input_low) | (u >= model.input_high)).any())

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
        sizes = np.append(self.sizes, self.input_sizes)
        rows = zip(np.block([[A, B], [C, D]]), self._answer_to_nudges(1), self._answer_to_nudges(-1), strict=True)
        if not all(_agree(*np.multiply(row, sizes / size)) for row, size in zip(rows, sizes, strict=True)):
            raise NotLinearisable(
                "The loop comes to rest on a kink or a jump, such as a limit, a switch or sign(0), so it has a "
                "different linearisation on each side. Smooth that function, or rely on margins, which needs no "
                "derivative."
            )

    def _answer_to_nudges(self, side: int) -> Array:
        """Return how (z⁺, u) changes when each entry of (z, push) moves to one `side`, per unit of that move."""
        steps = side * _NUDGE * np.append(self.sizes, self.input_sizes)
        (at_rest,) = np.hstack(self._system(self.z[None]))
        answers = np.empty((len(at_rest), len(steps)))
        for first in range(0, len(steps), _NUDGED_AT_ONCE):
            entries = slice(first, first + _NUDGED_AT_ONCE)
            moves = np.eye(len(steps[entries]), len(steps), first) * steps
            by_z, push = np.hsplit(moves, [len(self.z)])
            answers[:, entries] = (np.hstack(self._system(self.z + by_z, push)) - at_rest).T
        answers /= steps
        return answers


def _agree(slopes: Array, up: Array, down: Array) -> bool:
    """Tell whether one signal answers nudges to both sides as its `slopes` say. All are without units."""
    size = np.abs(up) + np.abs(down)
    allowed = 1e-2 * size + 1e-4 * max(size.max(), 2.0)
    worst = np.maximum(np.abs(up - down), np.abs((up + down) / 2 - slopes))
    return bool((worst <= allowed).all())


def _mean(first: Matrices, second: Matrices) -> Matrices:
    return Matrices(*((one + other) / 2 for one, other in zip(first, second, strict=True)))


def _nominal_system(loop: ClosedLoop, network: Network | None = None, window: int | None = None) -> _NoiseFreeLoop:
    if loop.model.is_batch:
        raise NoRest("A batch has no point of rest, so it has no linearisation. Its margins are simulated.")
    loop = loop.smoothed
    nonlinear = loop.draws.nonlinear_imperfections
    if nonlinear:
        raise NotLinearisable(
            f"With {' and '.join(nonlinear)}, a small signal does not pass, so the loop has no linearisation that "
            "would mean anything. Leave that option out, or rely on margins, which needs no derivative."
        )
    q = _NoQ(loop.model.n_inputs) if network is None else _Q(network, window)
    (nominal,) = whole_states(loop, np.zeros((1, loop.graphs.n_moving)))
    return _NoiseFreeLoop(loop, q, nominal)


@np.errstate(all="ignore")
def rest_after(loop: ClosedLoop, moving: Array) -> Array:
    """Run the base loop on from this moving state. Return its input at rest, or raise `NoRest`."""
    system = _nominal_system(loop)
    z, *_ = _fixed_point(system, moving[None])
    return system(z[None])[1][0]


def _fixed_point(system: _NoiseFreeLoop, starts: Array | None = None) -> tuple[Array, Array, Array]:
    """Run, and then finish by Newton's method. Return the point, and the sizes of z and of the input on the way.

    A run ends as soon as it has arrived. One that is still on its way at the last look must have stopped swinging.
    """
    first = system.first()
    z = first if starts is None else starts
    n_states = z.shape[1]
    episode_length = system.loop.n_steps
    most = min(_N_EPISODES * episode_length, _MOST_STEPS)
    trails = Trails(swing_gap(min(episode_length, most)))
    n_steps = 0
    while n_steps < most:
        next_look = min(max(3 * n_steps, _FIRST_LOOK), most)
        while n_steps < next_look:
            stretch = []
            for _ in range(min(_STRETCH, episode_length, next_look - n_steps)):
                z, u = system(z)
                stretch.append(np.hstack([z, u]))
            trails.add(stretch)
            n_steps += len(stretch)
        for run, (end, usual) in enumerate(zip(stretch[-1], first, strict=False)):
            trail = trails.of(run)
            moved = trail.reach(end)
            if not (moved < 1e30).all():
                continue
            sizes, input_sizes = np.split(_sizes(moved, end, usual), [n_states])
            point = _by_newton(system, end[:n_states], sizes)
            if point is None:
                continue
            if trail.has_arrived(point, sizes) or (n_steps == most and trail.has_settled(sizes)):
                return point, sizes, input_sizes
    raise NoRest(
        f"Without noise the loop does not come to rest within {n_steps:,} steps: it diverges, cycles or is very "
        "slow. So it has no loop transfer function. Raise episode_length for a slow loop; margins works on any."
    )


def _sizes(moved: Array, end: Array, usual: Array) -> Array:
    """Take for each signal how far it has `moved` from its `end`, or how far that is from the `usual` first state.

    One that all but stands still gets a share of its level, since rounding must not swamp a nudge of it.
    """
    sizes = np.maximum(moved, _LEAST_SIZE * np.abs(end))
    sizes[: len(usual)] = np.fmax(sizes[: len(usual)], np.abs(usual - end[: len(usual)]))
    return np.where(sizes > 1e-12 * min(sizes.max(), 1.0), sizes, 1.0)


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
    return z if np.abs(miss).max() < _ROUNDED else None

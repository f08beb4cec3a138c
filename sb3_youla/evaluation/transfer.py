"""The whole loop, Q included, linearised where it comes to rest."""

import copy

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.evaluation.classical import Transfer
from sb3_youla.policies.access import PolicyLike, policy_for, silent_network
from sb3_youla.policies.base import NetworkPolicy
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.tracing.graph import Batched

#: The loop gets this many episodes to settle, from each of a few starts.
_EPISODES, _N_STARTS = 20, 4
#: The step of the differences, relative to each signal's largest size.
_H = 1e-6


class NotLinearisable(ValueError):
    """The loop has no transfer function that would mean anything."""


class _NoiseFreeLoop:
    """The map from z = (the loop's moving state, Q's memory) and a push on the input to z⁺ and u, in float64."""

    def __init__(self, policy: NetworkPolicy | None, loop: ClosedLoop) -> None:
        self.loop, self.window = loop, getattr(policy, "window", None)
        net = silent_network(loop) if policy is None else copy.deepcopy(policy.net).cpu()
        self._net, self._n_net_states = net.double().sequences(), net.state_size
        self._values = np.array([value.center.item() for value in loop.quantities.values()])
        self._signals = np.concatenate([signal.rest for signal in loop.signals])
        self._graphs: dict[int, list[Batched]] = {}

    def first(self) -> Array:
        loop = self.loop
        starts = loop.task.start.sample(np.random.default_rng(0), _N_STARTS)
        s = loop.first_states(starts, np.tile(self._values, (_N_STARTS, 1)))[:, : loop.graphs.n_moving]
        n_memory = (self.window - 1) * loop.n_observations if self.window else self._n_net_states
        return self(np.pad(s, ((0, 0), (0, n_memory))), step=0)[0]

    def whole_state(self, z: Array, step: int) -> Array:
        still = np.tile([*self._values, *self._signals, step], (len(z), 1))
        return np.hstack([z[:, : self.loop.graphs.n_moving], still])

    def __call__(self, z: Array, push: Array | float = 0.0, step: int = 1) -> tuple[Array, Array]:
        """Time stands still at `step`, and every signal is at its centre."""
        graphs, n = self.loop.graphs, len(z)
        if n not in self._graphs:
            self._graphs[n] = [Batched(graphs.observe, n), Batched(graphs.pushed, n)]
        (observe, pushed), memory = self._graphs[n], z[:, graphs.n_moving :]
        s = self.whole_state(z, step)
        seen = observe(s, 0.0, 0.0)[0]
        if self.window:
            history = np.hstack([memory, seen])
            u, rest = history.reshape(n, self.window, -1).swapaxes(0, 1), np.zeros((n, self._n_net_states))
            actions, memory = self._net.forward(u, np.ones(u.shape[:2]), rest)[0], history[:, seen.shape[1] :]
        else:
            actions, memory = self._net.forward(seen[None], np.ones((1, n)), memory)
        s, u = pushed(s, 0.0, 0.0, actions[-1], push)
        return np.hstack([s[:, : graphs.n_moving], memory]), u

    def slopes(self, z: Array, sizes: Array, side: int) -> Array:
        """∂(z⁺, u)/∂(z, push) by differences to one `side`. Each is in units of its entry of `sizes`."""
        moved = np.append(z, np.zeros(len(sizes) - len(z))) + side * _H * np.vstack([0 * sizes, np.diag(sizes)])
        results = np.hstack(self(moved[:, : len(z)], moved[:, len(z) :]))
        return ((results[1:] - results[0]) / sizes).T / (side * _H)


def _rest(system: _NoiseFreeLoop) -> tuple[Array, Array]:
    """A fixed point that a run approaches, and the sizes of (z, u) on the way there."""
    z, run = system.first(), []
    for _ in range(_EPISODES * system.loop.n_steps):
        z, u = system(z)
        run.append(np.hstack([z, u]))
    n = z.shape[1]
    for signals in np.swapaxes(run, 0, 1):
        if not (np.abs(signals) < 1e30).all():
            continue
        largest = np.abs(signals).max(axis=0)
        sizes, point = np.where(largest > 1e-12, largest, 1.0), signals[-1, :n]
        for _ in range(8):  # Newton's method finishes what a slow loop has left
            miss, slopes = (system(point[None])[0][0] - point) / sizes[:n], system.slopes(point, sizes, 1)[:n, :n]
            if not np.isfinite(slopes).all() or (settled := np.abs(miss).max() < 1e-12):
                break
            point = point + sizes[:n] * np.linalg.lstsq(np.eye(n) - slopes, miss, rcond=1e-12)[0]
        early, late = (np.abs((part[:, :n] - point) / sizes[:n]).max() for part in np.array_split(signals, 4)[1::2])
        if np.isfinite(slopes).all() and settled and late < max(0.7 * early, 1e-9):
            return point, sizes
    raise NotLinearisable(
        f"Without noise the loop does not come to rest within {len(run):,} steps: it diverges, cycles or is very "
        "slow. So it has no loop transfer function. Raise episode_length for a slow loop; margins works on any."
    )


def rest_state(loop: ClosedLoop) -> tuple[Array, Array]:
    """The whole loop state at which the base controller comes to rest, and the sizes of its moving part."""
    system = _NoiseFreeLoop(None, loop)
    with np.errstate(all="ignore"):
        point, sizes = _rest(system)
    return system.whole_state(point[None], 1)[0], sizes[: len(point)]


def _connected(A: Array, seeds: Array) -> Array:
    """Which states `seeds` reach along the entries of A that are not zero."""
    while ((reached := seeds | (A[:, seeds] != 0).any(axis=1)) != seeds).any():
        seeds = reached
    return seeds


def linearise(policy: PolicyLike, loop: ClosedLoop) -> Transfer:
    """`loop_transfer` for a policy that is known to fit `loop`."""
    import control  # takes a second

    if not (policy is None or isinstance(policy, NetworkPolicy)):
        raise NotLinearisable(f"Only a YoulaRENPolicy or an LSTMPolicy is linearised, not a {type(policy).__name__}.")
    system = _NoiseFreeLoop(policy, loop.base if policy is None else loop)
    with np.errstate(all="ignore"):
        point, sizes = _rest(system)
        up, down = (system.slopes(point, sizes, side) for side in (1, -1))
    size = np.abs(up) + np.abs(down)
    if not (np.abs(up - down) <= 1e-2 * size + 1e-4 * size.max(axis=1, keepdims=True) + 1e-6).all():
        raise NotLinearisable(
            "The loop comes to rest on a kink or a jump, such as a limit, a switch or sign(0), so it has a different "
            "linearisation on each side. Smooth that function, or rely on margins, which needs no derivative."
        )
    J, n = (up + down) / 2, len(point)
    # The states stay in units of their sizes. The plant got u + push: take u out of that again.
    B, C = J[:n, n:] / sizes[n:], J[n:, :n] * sizes[n:, None]
    keep = _connected(J[:n, :n], B.any(axis=1)) & _connected(J[:n, :n].T, C.any(axis=0))
    A = (J[:n, :n] - B @ C)[np.ix_(keep, keep)]
    return control.ss(A, B[keep], -C[:, keep], np.zeros((len(C), len(C))), float(loop.task.dt))


def loop_transfer(policy: PolicyLike, env: EnvLike) -> Transfer:
    """L(z), as a python-control `StateSpace`: the loop broken at the plant's input, for negative feedback.

    `control.feedback(L, I)` closes it again. The controller keeps feeding its observer the input that it asked
    for, as it does on a machine. The env's imperfections count, and what is random is at its nominal value.

    This holds near the point where the noise-free loop comes to rest, and says nothing of starts and limits.
    Raises a `ValueError` if there is no such point, or if it is on a kink.

    :param policy: A model or policy of ours, or None for the base controller.
    """
    env = as_vec_env(env)
    return linearise(policy_for(policy, env), traced_loop(env, "loop_transfer"))

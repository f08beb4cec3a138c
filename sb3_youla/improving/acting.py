"""The whole controller on the observations of the user's own env, for any number of copies of it."""

from typing import Any

import numpy as np

from sb3_youla.improving.probe import Driver, Layout
from sb3_youla.policies.base import NetworkPolicy
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.tracing.graph import Batched

#: The memory of the base controller with its observer, and that of Q. Each is (1, copies, entries), as in SB3.
State = tuple[Array, ...]


class Acting:
    """It computes exactly what ran in training. With no `policy`, it is the base controller."""

    def __init__(self, policy: NetworkPolicy | None, loop: ClosedLoop, layout: Layout) -> None:
        self.layout = layout
        self._policy = policy
        self._graphs = loop.controller
        self._n_inputs = loop.model.n_inputs
        self._batched: dict[int, tuple[Batched, Batched]] = {}

    def step(self, y: Array, r: Array, state: State | None, starts: Array) -> tuple[Array, State]:
        """Return the inputs for a row of each copy. Those that `starts` marks begin anew."""
        graphs = self._graphs
        if len(y) not in self._batched:
            self._batched[len(y)] = Batched(graphs.observe, len(y)), Batched(graphs.act, len(y))
        observe, act = self._batched[len(y)]
        memory = np.where(starts[:, None], graphs.initial, graphs.initial if state is None else state[0][0])
        correction = np.zeros((len(y), self._n_inputs))
        of_network: Any = ()
        if self._policy is not None:
            (seen,) = observe(memory, y, r)
            correction, of_network = self._policy.predict(seen, state and state[1:], starts, deterministic=True)
        u, memory = act(memory, y, r, correction)
        return u, (memory[None], *of_network)

    def driver(self) -> Driver:
        state = None

        def drive(y: Array, r: Array, step: int) -> tuple[Array, Array]:
            nonlocal state
            u, state = self.step(y[None], r[None], state, np.array([step == 0]))
            return u[0], np.zeros(self._n_inputs)

        return drive

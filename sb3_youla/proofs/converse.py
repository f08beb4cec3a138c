"""Theorem 2 of the paper, as code: the Youla parameter that reproduces a given controller."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike, traced_loop
from youla_envs.checks import Array, as_array
from youla_envs.loop.circuit import input_parts
from youla_envs.tracing.graph import Batched


class EquivalentQ:
    """The Q with which the base controller applies exactly the inputs of `controller`.

    It runs its own copy of the observer on the innovation, rebuilds y = ỹ + c(x̂), and returns
    K(y) − k(x̂). It computes in float64, and has `predict`, so `evaluate` and `Controller` take it.

    ```python
    q = sy.EquivalentQ("ScalarSine-v0", lambda state, y: (-0.3 * y, state))
    print(sy.evaluate(q, "ScalarSine-v0", 4).mean_cost)
    ```

    :param env: A `Task`, its env or its id, in the youla wiring and without a filter.
    :param controller: `(state, y) -> (u, next state)`, on numpy vectors.
    :param initial_state: The controller's state at the start of an episode.
    """

    def __init__(
        self,
        env: EnvLike,
        controller: Callable[[Array, Array], tuple[ArrayLike, ArrayLike]],
        initial_state: ArrayLike = (),
    ) -> None:
        loop = traced_loop(env, "EquivalentQ")
        if loop.circuit.wiring != "youla" or loop.circuit.innovation_filter is not None:
            raise ValueError(
                "EquivalentQ rebuilds y from the plain innovation. Use the youla wiring, without a filter."
            )
        if loop.circuit.steering is not None:
            raise ValueError('EquivalentQ adds to the input. Leave out correction="setpoint".')
        if loop.n_observations > loop.n_given:
            raise ValueError("EquivalentQ rebuilds r from the observation. It takes no preview, and no angle as r.")
        self._controller = controller
        self._inputs = loop.controller.inputs
        self._n_inputs = loop.model.n_inputs
        self._innovation = Batched(loop.controller.innovation, 1)
        self._act = Batched(loop.controller.act, 1)
        self._base = Batched(loop.controller.base, 1)
        self._initial = loop.controller.initial, as_array("initial_state", initial_state, (None,))

    def _step(self, observation: Array, c: Array, phi: Array) -> tuple[Array, Array, Array]:
        """Return the action, and the next states of the base controller and of the user's."""
        parts = input_parts(self._inputs)
        y = observation[parts["y"]] - self._innovation(c, 0.0)[0][0]  # the innovation of y = 0 is −c(x̂)
        others = [observation[parts[each.symbol]] + each.center for each in self._inputs[1:]]
        wanted, phi_next = self._controller(phi.copy(), y.copy())
        u = as_array("The controller's input", np.atleast_1d(wanted), (self._n_inputs,))
        action = u - self._base(c, y, *others)[0][0]
        _, c_next = self._act(c, y, *others, action)
        return action, c_next[0], as_array("The controller's next state", phi_next, phi.shape)

    def predict(
        self,
        observation: ArrayLike,
        state: tuple[Array, ...] | None = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, tuple[Array, ...]]:
        size = input_parts(self._inputs).size
        rows = as_array("The observation", np.atleast_2d(observation), (None, size))
        steps = []
        for i, row in enumerate(rows):
            if state is None or (episode_start is not None and np.ravel(episode_start)[i]):
                c, phi = self._initial
            else:
                c, phi = (part[i] for part in state)
            steps.append(self._step(row, c, phi))
        action, *memory = map(np.array, zip(*steps, strict=True))
        return action[0] if np.ndim(observation) == 1 else action, tuple(memory)

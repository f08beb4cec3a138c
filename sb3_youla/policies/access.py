"""Runs a policy of any kind, or finds the network that the engine can run in its place."""

from typing import Any

import numpy as np

from sb3_youla.common.policy_access import is_rescaled, physical_policy, policy_for  # noqa: F401  (released names)
from sb3_youla.nets.explicit import ExplicitREN
from sb3_youla.nets.network import Network
from sb3_youla.policies.base import NetworkPolicy
from youla_envs.checks import Array
from youla_envs.history import push
from youla_envs.loop.closed_loop import ClosedLoop


def silent_network(loop: ClosedLoop) -> Network:
    """Return the network of the base controller, whose output is zero."""
    return ExplicitREN(loop.n_observations, loop.model.n_inputs, 0, 0)


def compiled_network(policy: object) -> Network | None:
    """Return the network whose compiled form is exactly `policy`, if there is one."""
    if isinstance(policy, NetworkPolicy) and policy.acts_as_its_net and policy.window is None:
        return policy.net
    return None


class Actor:
    """A policy of any kind at work on a batch of episodes, from their start. It keeps the state or the window."""

    def __init__(self, policy: Any, n_actions: int) -> None:
        self.policy = policy
        self.n_actions = n_actions
        self.state: Any = None
        self.history: Array | None = None
        self._forgotten: Array | bool = False

    def __call__(self, observation: Any) -> Array:
        space = getattr(self.policy, "observation_space", None)
        if getattr(space, "window", None) and observation.ndim == 2:
            empty = np.zeros((len(observation), *space.shape), dtype=np.float32)  # type: ignore[union-attr]
            observation = self.history = push(empty if self.history is None else self.history, observation)
        size = len(next(iter(observation.values())) if isinstance(observation, dict) else observation)
        if self.policy is None:
            return np.zeros((size, self.n_actions))
        starts = np.full(size, self.state is None) | self._forgotten
        self._forgotten = False
        action, self.state = self.policy.predict(observation, self.state, starts, deterministic=True)
        return action

    def is_finite(self) -> Array | bool:
        """Tell for each episode whether its memory is finite in float32."""
        finite: Any = True
        for part in self.state or ():  # each is (..., episodes, size)
            by_layer = (np.abs(part) < np.finfo(np.float32).max).all(axis=-1)
            finite = finite & np.atleast_2d(by_layer).all(axis=0)
        return finite

    def forget(self, episodes: Array) -> None:
        """Clear the memory of the marked episodes. A copy of this actor keeps its own."""
        self._forgotten = episodes
        if self.state is not None:
            self.state = tuple(np.where(episodes[:, None], 0, part) for part in self.state)
        if self.history is not None:
            self.history = np.where(episodes[:, None, None], 0, self.history)

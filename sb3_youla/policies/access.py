"""Finds the policy behind whatever a user passes as `policy`, and checks that it fits an env."""

from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.nets.explicit import ExplicitREN
from sb3_youla.nets.filtered import FilteredREN
from sb3_youla.nets.network import Network
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.provenance import is_rescaled
from sb3_youla.policies.ren import YoulaRENPolicy
from sb3_youla.robust.proof import LoopProof, prove_loop
from youla_envs.checks import Array
from youla_envs.history import push
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.spaces import SignalBox


class Predicts(Protocol):
    """An SB3 model or policy, or anything else with their `predict`."""

    def predict(
        self, observation: Any, state: Any = ..., episode_start: Any = ..., deterministic: bool = ...
    ) -> Any: ...


#: What a user may pass as `policy`. None is the base controller.
PolicyLike: TypeAlias = Predicts | None


def physical_policy(source: object) -> Any:
    """Return the policy of a model, or `source` itself. Refuses one that learned in rescaled units."""
    if not (source is None or hasattr(source, "predict")):
        raise ValueError(
            f"policy must be an SB3 model, a policy, or None for the base controller, got {source!r}. "
            "Open a file with sb3_youla.load_policy."
        )
    if is_rescaled(source):
        raise ValueError(
            "This model learned on rescaled observations or actions, so its weights and its gamma are not in the "
            "plant's units. Train without such wrappers (VecNormalize with norm_obs=False is fine); the policy's "
            "input_scale and output_scale do their job."
        )
    return source.policy if isinstance(source, BaseAlgorithm) else source


def policy_for(source: PolicyLike, env: gym.Env[Any, Any] | VecEnv) -> Any:
    """Return `physical_policy(source)`, which must have been made for the signals of `env`."""
    policy = physical_policy(source)
    if not hasattr(policy, "observation_space"):
        return policy
    ours, theirs = (_signals(owner.observation_space, owner.action_space) for owner in (policy, env))
    if ours != theirs:
        raise ValueError(
            f"The policy was made for {ours}, but the env has {theirs}. Pass the env that the policy was trained "
            "on, and train without wrappers that rescale."
        )
    return policy


def _signals(observations: Any, actions: Any) -> str:
    if not isinstance(observations, SignalBox) or not isinstance(actions, SignalBox):
        return f"observations of shape {observations.shape} and actions in {actions}, in no known wiring"
    return f"the {observations.wiring} wiring, {len(observations.sizes)} signals and actions within ±{actions.high}"


def loop_proof(policy: object, loop: ClosedLoop | None) -> LoopProof | None:
    """Check a policy's `margin_share` or `model_error` on `loop`; see `prove_loop`. Return None if it has neither."""
    if not (isinstance(policy, YoulaRENPolicy) and isinstance(policy.net, FilteredREN) and policy.design):
        return None
    if type(policy).predict is not NetworkPolicy.predict:  # a subclass may act in its own way
        return None
    return prove_loop(policy.net, policy.design, policy.window, loop)


def silent_network(loop: ClosedLoop) -> Network:
    """Return the network of the base controller, whose output is zero."""
    return ExplicitREN(loop.n_observations, loop.model.n_inputs, 0, 0)


def compiled_network(policy: object) -> Network | None:
    """Return the network whose compiled form is exactly `policy`, if there is one."""
    if isinstance(policy, NetworkPolicy) and type(policy).predict is NetworkPolicy.predict and policy.window is None:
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

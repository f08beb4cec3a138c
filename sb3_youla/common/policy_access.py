"""Finds the policy behind whatever a user passes as `policy`, and checks that it fits an env."""

import warnings
from typing import Any, Protocol, TypeAlias

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from youla_envs.loop.signature import correction_of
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
    ours, theirs = (correction_of(getattr(each.observation_space, "controller", None)) for each in (policy, env))
    if ours != theirs:
        raise ValueError(
            f"The policy's correction enters {ours}, but this env's enters {theirs}. Make the env with "
            f'correction="{ours.split()[-1]}", as in ye.YoulaEnv(task, correction=...).'
        )
    return policy


def _signals(observations: Any, actions: Any) -> str:
    if not isinstance(observations, SignalBox) or not isinstance(actions, SignalBox):
        return f"observations of shape {observations.shape} and actions in {actions}, in no known wiring"
    return f"the {observations.wiring} wiring, {len(observations.sizes)} signals and actions within ±{actions.high}"


def env_rescales(model: BaseAlgorithm) -> bool:
    env = model.get_env()
    normalizer = model.get_vec_normalize_env()
    if env is None or (normalizer is not None and normalizer.norm_obs):
        return env is not None
    if env.has_attr("base_controller"):  # wrappers inside a YoulaWrapper are part of the plant
        return not all(isinstance(space, SignalBox) for space in (env.observation_space, env.action_space))
    kinds: list[Any] = [gym.ObservationWrapper, gym.ActionWrapper]
    return any(any(env.env_is_wrapped(kind)) for kind in kinds)


def is_rescaled(source: object) -> bool:
    """Tell whether a model or a policy learned in other units than the plant's."""
    training = getattr(getattr(source, "observation_space", None), "training", None)
    if training:
        return training["rescaled"]
    if not isinstance(source, BaseAlgorithm):
        return False
    # An untrained model, or a zip of version 1. That still holds an observation from each side of VecNormalize.
    seen = source._last_obs
    raw = source._last_original_obs
    if source.get_vec_normalize_env() is not None or not isinstance(raw, np.ndarray):
        return env_rescales(source)
    if isinstance(source, OnPolicyAlgorithm) or not isinstance(seen, np.ndarray):  # they are from different steps
        warnings.warn(
            "This model learned under VecNormalize, and its file does not say whether that changed the observations. "
            "If it did, the policy is wrong on the plant's own signals. Compare it with its base by evaluate.",
            stacklevel=2,
        )
        return env_rescales(source)
    return not np.array_equal(seen, raw) or env_rescales(source)

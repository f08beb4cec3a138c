"""What a policy was last trained on. It stands in its observation space, which every kind of file stores."""

import copy
import functools
import warnings
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.common.policy_access import env_rescales
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.belonging import move_design
from sb3_youla.policies.doubts import warn_of_grave_doubts
from youla_envs.loop.soundness import require_sound
from youla_envs.loop.steering import BYPASSED, limits_inside
from youla_envs.spaces import SignalBox

_LIBRARIES = "sb3_youla", "sb3_contrib", "stable_baselines3"


def algorithm_name(cls: type) -> str:
    """Name an algorithm, as in "sb3_contrib.ARS", also for a user's subclass of it."""
    known = next(parent for parent in cls.__mro__ if parent.__module__.startswith(_LIBRARIES))
    return f"{known.__module__.partition('.')[0]}.{known.__name__}"


def remember_training(model: BaseAlgorithm, **known: Any) -> None:
    """Note that `model` learns on its env from now on. `known` replaces what the env's space says."""
    space = getattr(model, "observation_space", None)
    env = model.get_env()
    policy = getattr(model, "policy", None)  # which an algorithm that is not ours need not have
    if env is None or policy is None or not (isinstance(space, SignalBox) or isinstance(policy, NetworkPolicy)):
        return
    stated = {name: getattr(env.observation_space, name, None) for name in ("origin", "conditions", "controller")}
    doubts = getattr(env.observation_space, "doubts", None)
    if doubts is not None:  # an env without a model settles none
        stated["doubts"] = doubts
    link = move_design(policy, env)
    if link is not None:
        stated["link"] = link
    if hasattr(env.observation_space, "wiring"):
        stated["wiring"] = env.observation_space.wiring
    annotate(
        model, **stated | known, training={"algorithm": algorithm_name(type(model)), "rescaled": env_rescales(model)}
    )


def annotate(model: BaseAlgorithm, **attributes: Any) -> None:
    """Set attributes of a model's observation space.

    It works on a copy, since the space that a model begins with is its env's.
    """
    space = copy.copy(model.observation_space)
    vars(space).update(attributes)
    model.observation_space = model.policy.observation_space = space


def require_sound_base(env: VecEnv | None) -> None:
    """Refuse to learn on top of a base controller or an observer that fails, if `env` has the model to tell."""
    if env is None or getattr(env.observation_space, "wiring", "direct") == "direct":
        return
    if env.has_attr("closed_loop") and not env.has_attr("base_controller"):
        require_sound(env.get_attr("closed_loop", 0)[0])


def warn_of_a_bypassed_limit(env: VecEnv | None) -> None:
    if env is None or not env.has_attr("closed_loop") or env.has_attr("base_controller"):
        return
    loop = env.get_attr("closed_loop", 0)[0]
    if loop.circuit.wiring != "direct" and loop.circuit.correction == "input" and limits_inside(loop.model):
        warnings.warn(BYPASSED, stacklevel=4)


def follow_every_algorithm() -> None:
    """Make every SB3 algorithm check its base controller, and call `remember_training`.

    SB3 tells a policy nothing of its env, so we wrap the one method with which every `learn` begins.

    It changes nothing for a model that has neither a policy nor an env of ours.
    """
    setup = BaseAlgorithm._setup_learn

    @functools.wraps(setup)
    def setup_and_remember(model: BaseAlgorithm, *args: Any, **kwargs: Any) -> Any:
        require_sound_base(model.get_env())
        warn_of_a_bypassed_limit(model.get_env())
        remember_training(model)
        env = model.get_env()
        if env is not None:
            warn_of_grave_doubts(getattr(model, "policy", None), env)
        return setup(model, *args, **kwargs)

    BaseAlgorithm._setup_learn = setup_and_remember  # type: ignore[method-assign, assignment]

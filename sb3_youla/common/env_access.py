"""Finds the traced loop behind whatever a user passes as `env`."""

import os
from typing import Any, TypeAlias, cast

import gymnasium as gym
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecCheckNan, VecEnv, VecEnvWrapper, VecMonitor

from youla_envs.checks import check_choice
from youla_envs.env import AnyWrapperBut, YoulaEnv
from youla_envs.fmu import refuse_fmu
from youla_envs.history import HistoryWrapper
from youla_envs.identified import ENV_ID, env_options, is_fit_file
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.task import Task
from youla_envs.vector import YoulaVectorEnv

#: What a user may pass as `env`. A string is an id, or the fit file of `identify`.
EnvLike: TypeAlias = str | Task | gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any] | VecEnv
#: Wrappers that change nothing of what a policy sees, does or earns. A policy handles the window itself.
_TRANSPARENT = (
    Monitor,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.wrappers.RecordEpisodeStatistics,
    HistoryWrapper,
)


class NotTraced(ValueError):
    """An error for an env whose stepping may give something other than a traced graph does. `reason` says why."""

    def __init__(self, reason: str, purpose: str) -> None:
        super().__init__(
            f"{purpose} needs the traced model of the plant, but {reason}. Describe the plant as a youla_envs.Task "
            "and pass its env without wrappers. ARS, PPO and evaluate work on any env."
        )
        self.reason = reason


def as_env(env: EnvLike | None) -> gym.Env[Any, Any] | VecEnv:
    """Return a Gymnasium env or an SB3 `VecEnv`, made from an id or a `Task` if need be."""
    if isinstance(env, str | os.PathLike) and is_fit_file(env):
        options = env_options(env)
        return gym.make(ENV_ID, **options)
    refuse_fmu(env)
    if isinstance(env, str):
        if ":" not in env:
            check_choice("env id", env, gym.registry)
        return gym.make(env)
    if isinstance(env, Task):
        return YoulaEnv(env)
    if type(env) is YoulaVectorEnv:
        return env.single_env
    if isinstance(env, gym.vector.VectorEnv):
        raise ValueError(
            f"SB3 has its own kind of vector env, and cannot use Gymnasium's {type(env).__name__}. Pass the id, a "
            "single env, or sb3_youla.YoulaVecEnv(env_id, n_envs)."
        )
    if not isinstance(env, gym.Env | VecEnv):
        raise ValueError(f"env must be an id, a Gymnasium env or an SB3 VecEnv, got {env!r}.")
    return env


def as_vec_env(env: EnvLike | None) -> VecEnv:
    env = as_env(env)
    return env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])


def traced_loop(env: EnvLike | None, purpose: str = "This") -> ClosedLoop:
    """Return the loop that computes exactly what stepping `env` would. Raises `NotTraced` if there is none."""
    env = as_vec_env(env)
    while isinstance(env, VecEnvWrapper):
        if type(env) not in (VecMonitor, VecCheckNan):
            raise NotTraced(f"the env is wrapped in {type(env).__name__}", purpose)
        env = env.venv
    if "closed_loop" in vars(type(env)):  # YoulaVecEnv itself, not a subclass
        return env.closed_loop  # type: ignore[attr-defined]
    if type(env) not in (DummyVecEnv, SubprocVecEnv):
        raise NotTraced(f"the env is a {type(env).__name__}", purpose)
    if not env.has_attr("exact_loop") or any(env.env_is_wrapped(cast(Any, AnyWrapperBut(_TRANSPARENT)))):
        raise NotTraced(f"the env is, or is wrapped in, {_obstacle(env)}", purpose)
    first, *others = env.get_attr("exact_loop")
    if None in (first, *others):
        raise NotTraced("the env is a subclass of YoulaEnv", purpose)
    if not all(first.same_as(other) for other in others):
        raise NotTraced("the envs in this VecEnv differ", purpose)
    return first


def is_traced(env: EnvLike) -> bool:
    try:
        traced_loop(env)
    except NotTraced:
        return False
    return True


def _obstacle(env: VecEnv) -> str:
    """Name the outermost layer that is neither transparent nor a `YoulaEnv`, if this process can see it."""
    for layer in getattr(env, "envs", ()):
        while type(layer) in _TRANSPARENT:
            layer = layer.env
        if type(layer) is not YoulaEnv:
            return type(layer).__name__
    return "something other than the env of a Task"

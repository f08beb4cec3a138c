"""A policy's design, its guard and a verdict on it each belong to one loop. This is where that is checked."""

import hashlib
import warnings
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.common.env_access import traced_loop
from sb3_youla.engine.threads import engine_threads
from sb3_youla.linear.rest import NotLinearisable
from sb3_youla.nets.filtered import FilteredREN
from sb3_youla.policies.doubts import open_doubts
from sb3_youla.proofs.design import Design, design_key, over_window
from sb3_youla.proofs.designing import NoDesign, make_design
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.signature import differences
from youla_envs.spaces import LoopLink


def _controller_of(env: VecEnv) -> Any:
    """Return the loop of `env`, or else the signature of its controller, or None."""
    if env.has_attr("closed_loop") and not env.has_attr("base_controller"):
        return env.get_attr("closed_loop", 0)[0]
    return getattr(env.observation_space, "controller", None)


def _changes(signature: dict[str, Any] | None, env: VecEnv) -> str:
    now = _controller_of(env)
    return "; ".join(differences(signature, now)) if signature and now else ""


def mismatch(policy: Any, env: VecEnv) -> str | None:
    """Say how the controller around Q in `env` is not the one that `policy` learned in. The plant may differ."""
    space = getattr(policy, "observation_space", None)
    found = _changes(getattr(space, "controller", None) or _signature_at_origin(space), env)
    return f"The policy learned in another loop than this env's: {found}." if found else None


def _signature_at_origin(space: object) -> dict[str, Any] | None:
    """Return the signature of the env that a file of version 1 names, since it holds none.

    Our envs have not changed since.
    """
    origin = getattr(space, "origin", None) or {"id": None}
    task = gym.registry[origin["id"]].kwargs.get("task") if origin["id"] in gym.registry else None
    if not (isinstance(task, str) and task.startswith("youla_envs.tasks.")):
        return None
    return getattr(gym.make(origin["id"], **origin["kwargs"]).observation_space, "controller", None)


def require_same_loop(policy: Any, env: VecEnv, insist: bool, guard: object = None) -> str | None:
    """Refuse a `mismatch` of the policy or of its `guard`, or return it if the user insists.

    A file of version 1 may be out of date on its env.
    """
    anyway = "To use it as it is, pass insist=True (in the shell, --insist)."
    found = mismatch(policy, env)
    if found and not insist:
        advice = "Pass the env that it was trained on, or train it further on this one."
        if getattr(policy.observation_space, "controller", None):
            raise ValueError(f"{found} {advice} {anyway}")
        warnings.warn(f"{found} {advice}", stacklevel=3)
    changes = _changes(getattr(guard, "controller", None), env)
    if not changes:
        return found
    of_guard = f"The guard was calibrated in another loop than this env's: {changes}."
    if not insist:
        raise ValueError(f"{of_guard} Calibrate it again, or pass guard=True. {anyway}")
    return " ".join(filter(None, [found, of_guard]))


def subject_of(policy: object, env: VecEnv) -> str:
    """Hash all that a verdict on `policy` in a traced `env` depends on: its weights, the loop, and any doubts."""
    loop = traced_loop(env).changed(spread=None)
    own = loop.changed(gains={})
    net = getattr(policy, "net", policy)
    tensors = net.state_dict().values() if isinstance(net, torch.nn.Module) else ()
    numbers = [tensor.numpy(force=True).tobytes() for tensor in tensors]
    options = sorted(getattr(net, "options", {}).items())
    of_policy = type(policy).__name__, numbers, options, getattr(policy, "window", None), open_doubts(policy, env)
    return hashlib.sha256(repr([of_policy, loop.identity, own.identity, list(loop.draws.axes)]).encode()).hexdigest()


def is_about(report: Any, subject: str) -> bool:
    """Tell whether a report that the user passed has this `subject`. If not it warns, and the caller measures anew."""
    if report.subject == subject:
        return True
    warnings.warn("That report is of other weights or of another loop, so all is measured anew.", stacklevel=5)
    return False


def move_design(policy: Any, env: VecEnv) -> LoopLink | None:
    """Make the design of a policy that is about to learn on `env` that of this loop. Return the link that holds it.

    The filter stays if it keeps its margins there, and is otherwise designed anew. It returns None if nothing changes.
    """
    design: Design | None = getattr(policy, "design", None)
    if design is None or not isinstance(policy.net, FilteredREN):
        return None
    loop = _linked_loop(env.observation_space)
    if loop is None:
        found = mismatch(policy, env)
        if found:
            raise NoDesign(design.bound, f"{found} This env has no model to design for. Describe it as a Task.")
        return None
    around = policy.net.filter
    is_as_designed = all(map(np.array_equal, vars(around).values(), vars(design.filter).values()))
    if is_as_designed and loop is _linked_loop(policy.observation_space):
        return None
    moved = _if_it_holds(replace(design, filter=around), loop, policy.window)
    if moved is None:
        seen = np.array(policy.observation_space.sizes)
        moved = make_design(loop, design.bound, seen, around.output_gains, policy.window)
        policy.net.load_filter(moved.filter)
        warnings.warn(
            f"On this loop the policy's filter did not keep its {design.bound.name}, so it is designed anew. The "
            "weights stay, but act differently until they have learned behind it.",
            stacklevel=5,
        )
    policy.design = replace(moved, n_steps=design.n_steps)  # from which a stored network gets its rate
    return LoopLink(loop, {design_key(design.bound, policy.window): policy.design.to_dict()})


def _linked_loop(space: object) -> ClosedLoop | None:
    link = getattr(space, "link", None)
    return link and link.loop


def _if_it_holds(design: Design, loop: ClosedLoop, window: int | None) -> Design | None:
    """Return the design's filter on `loop`, if it keeps its bound there."""
    with engine_threads():
        try:
            moved = replace(Design.on(loop, design.bound, design.filter), multipliers=design.multipliers)
        except NotLinearisable as error:
            raise NoDesign(design.bound, str(error)) from error
        return moved if replace(moved, filter=over_window(design.filter, window)).holds() else None

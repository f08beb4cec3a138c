"""Variants of one policy that act at the same time, each on its own rows of a batch of episodes."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.sequence import Sequences
from sb3_youla.nets.network import to_engine
from sb3_youla.policies.access import Actor, compiled_network
from youla_envs.checks import Array, is_finite

#: From each step's observations to its actions. It keeps the state. After an observation that is not finite,
#: that row's action is NaN.
Act = Callable[[Any], Array]
#: Begins episodes, given the member that drives each.
Team = Callable[[list[int]], Act]


def team_of(policy: Any, env: VecEnv, candidates: Array | None = None) -> Team:
    """Make a team with a member for each row of weights in `candidates`; or else with one, `policy` itself."""
    net = compiled_network(policy)
    n_actions = math.prod(env.action_space.shape or ())
    if net is not None and env.observation_space.shape == (net.n_inputs,) and net.offset.device.type == "cpu":
        if candidates is None:
            return partial(_compiled, net.packed(), policy.action_space)
        if candidates.shape[1] == len(net.offset):
            with torch.no_grad():
                return partial(_compiled, to_engine(net.pack(torch.from_numpy(candidates))), policy.action_space)
    if candidates is None:
        return lambda members: _shielded(Actor(policy, n_actions))
    return partial(_in_copies, [copy.deepcopy(policy)], candidates, n_actions)


def _compiled(net: PackedNet, space: Box, members: list[int]) -> Act:
    """Act as `predict` does, without its checks."""
    m = net.layout.n_inputs
    p = net.layout.n_outputs
    low = space.low
    high = space.high
    rows = np.zeros((len(members), m + p), net.weights.dtype)
    inside = float(min(-low.max(), high.min()))
    u = rows[:, :m]
    y = rows[:, m:]
    first = rows[0]
    steps = [Sequences(replace(net, weights=net.weights[[k]])).stepper(u[i], y[i]) for i, k in enumerate(members)]

    def act(observations: Array) -> Array:
        u[...] = observations
        for step in steps:
            step()
        if len(steps) == 1:  # the usual case, in half the time
            numbers = first.tolist()
            if math.isfinite(sum(numbers)) and math.hypot(*numbers[m:]) <= inside:
                return y.copy()
        return np.where(np.isfinite(u).all(axis=1, keepdims=True), np.minimum(np.maximum(y, low), high), np.nan)

    return act


def _in_copies(copies: list[Any], candidates: Array, n_actions: int, members: list[int]) -> Act:
    """Act through a copy of the policy for each member.

    A member's rows follow each other. `copies` grows, and serves the next episodes too.
    """
    present, firsts = np.unique(members, return_index=True)
    copies += [copy.deepcopy(copies[0]) for _ in present[len(copies) :]]
    for policy, member in zip(copies, present, strict=False):
        policy.load_from_vector(candidates[member])
    parts = list(zip((Actor(policy, n_actions) for policy in copies), firsts, [*firsts[1:], None], strict=False))
    return _shielded(lambda seen: np.concatenate([actor(_rows(seen, slice(a, b))) for actor, a, b in parts]))


def _shielded(act: Act) -> Act:
    """Keep an observation that is not finite from `act`, whose `predict` would raise for the whole batch."""

    def shielded(seen: Any) -> Array:
        if not isinstance(seen, np.ndarray) or is_finite(seen):
            return act(seen)
        actions = np.array(act(np.where(np.isfinite(seen), seen, 0)), float)
        actions[~np.isfinite(seen).reshape(len(seen), -1).all(axis=1)] = np.nan
        return actions

    return shielded


def _rows(batch: Any, rows: slice) -> Any:
    return {name: part[rows] for name, part in batch.items()} if isinstance(batch, dict) else batch[rows]

"""Learns what can be known of a wrapped env's plain functions, from their answers to fixed probes."""

import copy
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np

from youla_envs.checks import Array
from youla_envs.loop.signature import scatter
from youla_envs.loop.wrapped import NumpyController

#: Stored signatures rely on these, and on every formula here.
_N_PROBES = 12
_N_STEPS = 4
_N_SUMS = 3
_HAS_MEMORY = (
    "The base law or the observer gives different answers to the same signals, so it has a memory or is random. That "
    "carries over from one episode to the next, and between copies of the env. Make it an object whose method reset() "
    "clears all of its memory, or write the law as a youla_envs.PID or DynamicLaw."
)


def _answers(controller: NumpyController, n_given: int) -> Array:
    """Return the observations and then the inputs, (probes, steps, signals), squashed into (−2, 2)."""
    m = len(controller.low)
    found = np.full((_N_PROBES, _N_STEPS, n_given + m), np.nan)
    probes = np.geomspace(0.01, 100, _N_PROBES)[:, None, None] * scatter(_N_PROBES, _N_STEPS, n_given)
    for answers, probe in zip(found, probes, strict=True):
        controller.restart()
        memory = controller.initial
        # A user's function may fail in any way on signals that its env never has.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            for answer, given in zip(answers, probe, strict=True):
                answer[:n_given] = controller.observe(memory, given)
                answer[n_given:], memory = controller.act(memory, given, np.zeros(m))
    return np.nan_to_num(np.arctan(found), nan=1.9)


def _is_repeatable(controller: NumpyController, n_given: int) -> bool:
    return np.array_equal(_answers(controller, n_given), _answers(controller, n_given))


def with_own_memory(controller: NumpyController, n_given: int) -> NumpyController:
    """If its functions have a memory, return it with copies of them, which are reset for each episode."""
    if _is_repeatable(controller, n_given):
        return controller
    functions = controller.base_law, controller.observer, controller.measure
    owners = [getattr(each, "__self__", each) for each in functions]
    resettable = tuple(each for each in owners if hasattr(each, "reset") and not isinstance(each, gym.Env))
    controller = replace(controller, resettable=resettable)
    if not _is_repeatable(controller, n_given):
        warnings.warn(_HAS_MEMORY, stacklevel=3)
    controller.restart()
    return apart(controller)


def apart(controller: NumpyController) -> NumpyController:
    """Return it such that it shares no memory with `controller`."""
    return copy.deepcopy(replace(controller)) if controller.resettable else controller


def signed_answers(controller: NumpyController, n_given: int) -> dict[str, Any]:
    """Return the part of a signature that is probed. It is empty for a controller that is not repeatable."""
    if not _is_repeatable(controller, n_given):
        return {}
    answers = _answers(controller, n_given)
    weighted = (answers * scatter(_N_SUMS, *answers.shape)).sum(axis=(1, 2))
    observations, inputs = (part.sum(axis=1).tolist() for part in np.split(weighted, [n_given], axis=1))
    return {"answers": {"input": inputs, "observation": observations}}

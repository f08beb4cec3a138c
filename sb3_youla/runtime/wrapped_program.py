"""Runs the controller of a `YoulaWrapper`, whose functions cannot be traced."""

import copy
from dataclasses import dataclass

import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.guard.limits import Reason
from sb3_youla.policies.access import Actor
from sb3_youla.runtime.batch import finite_rows, run_network
from youla_envs.checks import Array
from youla_envs.loop.wrapped import NumpyController

_NEEDS_MODEL = "A start without a bump needs the traced base law of a youla_envs.Task, which a YoulaWrapper lacks."


@dataclass
class WrappedState:
    """As `State`, with one row."""

    c: Array
    u: Array
    fell_back: Array
    reason: Array


class WrappedRuntime:
    """A `Runtime` of one controller, with no guard and no tracking.

    If Q or the observer fails in a step, both begin anew and the base law takes that step alone.
    """

    def __init__(self, base: NumpyController, policy: PolicyLike, n_measurements: int) -> None:
        self.authority = 1.0
        self._base = base
        self._policy = policy
        self._silent = np.zeros(len(base.low))
        try:
            expected = -base.observe(base.initial, np.zeros(n_measurements))
            self._first_input, _ = base.act(base.initial, expected, self._silent)
        except FloatingPointError:  # a law need not be defined at what an observer expects before it has seen anything
            self._first_input = np.clip(self._silent, base.low, base.high)
        self.reset()

    def reset(self, u: Array | None = None) -> None:
        if u is not None:
            raise ValueError(_NEEDS_MODEL)
        self.state = WrappedState(self._base.initial, self._first_input[None], np.array([False]), np.array([0]))
        self._actor = Actor(self._policy, len(self._silent))

    def rearm(self) -> None:
        """Do nothing, since nothing latches."""

    def track(self, given: Array, applied: Array) -> Array:
        raise ValueError(_NEEDS_MODEL)

    @np.errstate(all="ignore")
    def step(self, given: Array) -> Array:
        (y,) = given
        base = self._base
        c = self.state.c
        actor = copy.copy(self._actor)
        try:
            observation = base.observe(c, y)[None]
        except FloatingPointError:
            observation = np.full_like(given, np.nan)
        action, (has_failed,) = run_network(actor, observation)
        if not has_failed and self._take(c, y, self.authority * action[0], Reason.NONE):
            self._actor = actor
            return np.array([True])
        reason = Reason.NETWORK if has_failed and finite_rows(observation)[0] else Reason.OBSERVER
        renewed = np.concatenate([base.initial[: base.n_estimates], c[base.n_estimates :]])
        accepted = self._take(renewed, y, self._silent, reason) or self._take(base.initial, y, self._silent, reason)
        if accepted:
            self._actor = Actor(self._policy, len(self._silent))
        return np.array([accepted])

    def _take(self, c: Array, y: Array, action: Array, reason: Reason) -> bool:
        """Take the step from the memory `c`, unless a result is not finite."""
        try:
            u, c_next = self._base.act(c, y, action)
        except FloatingPointError:
            return False
        if not finite_rows(np.concatenate([u, c_next])[None])[0]:
            return False
        self.state = WrappedState(c_next, u[None], np.array([False]), np.array([reason]))
        return True

"""Reads the user's base law, and runs it with a dither."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import casadi as ca
import numpy as np

from youla_envs.checks import Array, as_array
from youla_envs.modelling.laws import DynamicLaw, Law, Sizes
from youla_envs.modelling.model import saturate
from youla_envs.modelling.pid import PID
from youla_envs.modelling.systems import is_system
from youla_envs.modelling.task import trace_law
from youla_envs.tracing.arguments import count_required
from youla_envs.tracing.graph import Batched, function, pieces


@dataclass(frozen=True, eq=False)
class BaseLaw:
    """A base law that has the measurement in place of an estimate of the state, between the env's limits."""

    traced: Law
    low: Array
    high: Array

    @classmethod
    def of(cls, given: Any, dt: float, n_measurements: int, n_setpoints: int, low: Array, high: Array) -> Self:
        sizes = Sizes(dt, n_measurements, len(low), n_measurements, n_setpoints, input_limits=(low, high))
        if not (isinstance(given, PID | DynamicLaw) or is_system(given)):
            given = _as_function(given) if callable(given) else _state_feedback(given, sizes)
        return cls(trace_law(given, sizes, n_setpoints), low, high)

    def runner(self, n_episodes: int) -> "LawRunner":
        law = self.traced
        z, _, y, r, _ = law.output.sx_in()
        _, (is_first, dither) = pieces("dither", [1, len(self.low)])
        gains = list(law.gains.values())
        state = ca.if_else(is_first, law.initial(y, r, gains), z) if law.n_states else z
        v = law.output(state, y, y, r, gains)
        if law.is_plain:
            v = saturate(v, self.low, self.high)
        u = saturate(v + dither, self.low, self.high)
        step = function("dithered", [z, is_first, y, r, dither], [u, law.update(state, y, y, r, u - dither, gains)])
        return LawRunner(Batched(step, n_episodes), np.zeros(law.n_states))


@dataclass(eq=False)
class LawRunner:
    """The law at work on a batch of episodes. The dither enters where Q's correction will."""

    step: Batched
    state: Array

    def __call__(self, y: Array, r: Array, dither: Array, is_first: bool) -> Array:
        u, self.state = self.step(self.state, is_first, y, r, dither)
        return u


def _as_function(given: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of (y, r) as one of (x̂, y, r), unless it is written as such."""
    names = list(inspect.signature(given).parameters)
    if count_required(given) > 2 or names[1:2] == ["y"]:
        return given
    if count_required(given) < 2 and "r" not in names:
        return given

    def law(x_hat: Array, y: Array, r: Array) -> Any:
        return given(y, r)

    law.__name__ = getattr(given, "__name__", type(given).__name__)
    return law


def _state_feedback(given: Any, sizes: Sizes) -> DynamicLaw:
    name = "base_law, if it is no PID, python-control system or function, is the gain K of u = −K·y. It"
    K = as_array(name, np.atleast_2d(given), (sizes.n_inputs, sizes.n_measurements))

    def output(z: Array, x_hat: Array, y: Array, r: Array, g: Any) -> Any:
        errors = [entry - r[i] if i < len(r) else entry for i, entry in enumerate(y)]
        return [-sum(gain * error for gain, error in zip(row, errors, strict=True)) for row in g.K]

    return DynamicLaw(output=output, gains={"K": K})

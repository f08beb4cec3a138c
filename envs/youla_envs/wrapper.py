"""The Youla wiring around an env that cannot be traced, such as a simulator or a rig."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_sizes
from youla_envs.spaces import SignalBox, action_bound, vector_space
from youla_envs.tracing.symbols import describe, leading_arguments


@dataclass(frozen=True, eq=False)
class NumpyController:
    """A base controller made of plain functions. Its memory is the observer's estimate."""

    base_law: Callable[..., ArrayLike]
    observer: Callable[..., ArrayLike]
    measure: Callable[..., ArrayLike]
    initial: Array
    low: Array
    high: Array

    def observe(self, x_hat: Array, y: Array) -> Array:
        return y - self._call("measure", len(y), x_hat)

    def act(self, x_hat: Array, y: Array, action: Array) -> tuple[Array, Array]:
        base = np.clip(self._call("base_law", len(self.low), x_hat, y), self.low, self.high)
        u = np.clip(base + action, self.low, self.high)
        return u, self._call("observer", len(x_hat), x_hat, u, y)

    def _call(self, role: str, size: int, *arguments: Array) -> Array:
        user = getattr(self, role)
        result = user(*(argument.copy() for argument in leading_arguments(user, arguments)))
        values = as_array(f"{describe(role, user)}: its result", np.atleast_1d(result), (size,), finite=False)
        if not np.isfinite(values).all():
            raise FloatingPointError(f"{describe(role, user)} returned {values} for {arguments}. Keep it finite.")
        return values


class YoulaWrapper(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Turns `env`, whose observation is the measurement y, into one with the youla wiring:

        observation = y − measure(x̂)
        u = sat(sat(base_law(x̂, y)) + action)
        x̂⁺ = observer(x̂, u, y)

    The functions are plain numpy, and may branch freely. Rewards and episode ends are those of `env`.
    Every algorithm that needs no gradient of the plant trains on the result, by stepping it.

    :param initial_estimate: x̂ at each reset.
    :param innovation_size: Typical size of each innovation; likewise `action_size`.
    """

    def __init__(
        self,
        env: gym.Env[Array, Array],
        *,
        base_law: Callable[..., ArrayLike],
        observer: Callable[..., ArrayLike],
        measure: Callable[..., ArrayLike],
        initial_estimate: ArrayLike,
        innovation_size: ArrayLike = 1.0,
        action_size: ArrayLike = 1.0,
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            base_law=base_law,
            observer=observer,
            measure=measure,
            initial_estimate=initial_estimate,
            innovation_size=innovation_size,
            action_size=action_size,
        )
        super().__init__(env)
        outputs, inputs = (
            vector_space("observation", env.observation_space),
            vector_space("action", env.action_space),
        )
        low, high = inputs.low.astype(float), inputs.high.astype(float)
        self._estimate = as_array("initial_estimate", initial_estimate, (None,))
        self._measurement = np.zeros(outputs.shape)
        self.base_controller = NumpyController(base_law, observer, measure, self._estimate, low, high)
        self.observation_space = SignalBox(
            np.inf, as_sizes("innovation_size", innovation_size, outputs.shape[0]), "youla"
        )
        self.action_space = SignalBox(
            action_bound(low, high, "youla"), as_sizes("action_size", action_size, len(low)), "youla"
        )

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        y, info = self.env.reset(seed=seed, options=options)
        self._estimate = self.base_controller.initial
        return self._observe(y), info | {"measurement": self._measurement.copy()}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        action = as_array("The action", action, self.base_controller.low.shape)
        u, self._estimate = self.base_controller.act(self._estimate, self._measurement, action)
        y, reward, terminated, truncated, info = self.env.step(u.astype(self.env.action_space.dtype))
        observation = self._observe(y)
        info = info | {"measurement": self._measurement.copy(), "control": u}
        return observation, float(reward), bool(terminated), bool(truncated), info

    def _observe(self, y: Array) -> Array:
        if not np.isfinite(y).all():
            raise FloatingPointError(f"The wrapped env returned the measurement {y}. It must be finite.")
        self._measurement = np.array(y, dtype=float)
        return self.base_controller.observe(self._estimate, self._measurement).astype(np.float32)

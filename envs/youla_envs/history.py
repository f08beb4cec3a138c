"""A window of past observations, for algorithms that carry no state."""

from typing import Any

import gymnasium as gym
import numpy as np

from youla_envs.checks import Array, as_count
from youla_envs.spaces import SignalBox


def windowed(space: gym.Space[Any], window: int) -> SignalBox:
    """Return the space of `window` observations from `space`."""
    if not isinstance(space, SignalBox) or space.window is not None:
        raise ValueError(
            "A history needs the plain observations of a Youla env. Apply HistoryWrapper once, directly to "
            "gym.make(...) or to a YoulaWrapper."
        )
    window = as_count("window", window, most=100_000)
    known = space.origin, space.conditions, space.controller, space.link, space.doubts
    return SignalBox(np.inf, np.array(space.sizes), space.wiring, window, *known)


def push(history: Array, observation: Array) -> Array:
    """Return a new history (..., window, signals + 1) whose last row is `observation`, marked valid."""
    pushed = np.empty_like(history)
    pushed[..., :-1, :] = history[..., 1:, :]
    pushed[..., -1, :-1] = observation
    pushed[..., -1, -1] = 1
    return pushed


class HistoryWrapper(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """A wrapper that shows the last `window` observations, oldest first, as (window, signals + 1).

    The last column is 1 in rows of this episode and 0 in rows from before its start. `YoulaRENPolicy`
    runs its REN from rest over the valid rows. That is a Q with finite memory, whose Lipschitz bound
    is √window times the REN's.

    ```python
    env = ye.HistoryWrapper(gym.make("MagSusp-v0"), window=16)
    ```

    :param env: A Youla env, without other wrappers that change its observation.
    :param window: In steps.
    """

    def __init__(self, env: gym.Env[Array, Array], window: int = 16) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, window=window)
        super().__init__(env)
        self.observation_space = space = windowed(env.observation_space, window)
        self._history = np.zeros(space.shape, dtype=np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._history = push(np.zeros_like(self._history), observation)
        return self._history.copy(), info

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._history = push(self._history, observation)
        return self._history.copy(), reward, terminated, truncated, info

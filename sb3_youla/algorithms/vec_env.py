"""An SB3 `VecEnv` that steps all its episodes in one call."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.margin.margin_search import stock_spread
from youla_envs.checks import Array, as_count
from youla_envs.env import read_start
from youla_envs.history import push, windowed
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.conditions import conditions_of
from youla_envs.loop.episodes import Episodes
from youla_envs.loop.spread import Spread
from youla_envs.rendering import RENDER_MODES, Renderer


class _AsOne(np.ndarray):
    """The `dones` of episodes that end together. rl-zoo's `enjoy` takes them for one env's, and writes `if done`."""

    def __bool__(self) -> bool:
        return bool(np.asarray(self).all())

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()  # so that no stored model names this class


class YoulaVecEnv(VecEnv):
    """An SB3 `VecEnv` of `n_envs` copies of a traced env, whose episodes start and end together.

    Like `Monitor`, it reports each finished episode in `info["episode"]`.

    ```python
    env = sy.YoulaVecEnv("MagSusp-v0", 64, window=16)
    ```

    :param env: An id, an env or a `VecEnv` to copy. So it also serves as an rl-zoo `vec_env_wrapper`.
    :param n_envs: By default as many as `env` has.
    :param window: Show a history, as `HistoryWrapper` does.
    :param replays: This many calls of `reset` in a row lead to the same starts and noise. Stock ARS resets
        once for each candidate, so `2 * n_delta` lets it compare them on equal terms.
    :param keep_margins: Draw each episode's plant from `margin_spread`, and the length of its holds.
    :param spread: Draw it from these model errors instead. In a zoo file, they then apply to training alone.
    :param kwargs: For `gym.make`, if `env` is an id.
    """

    def __init__(
        self,
        env: EnvLike,
        n_envs: int | None = None,
        *,
        window: int | None = None,
        replays: int = 1,
        keep_margins: bool = False,
        spread: Spread | None = None,
        **kwargs: Any,
    ) -> None:
        if kwargs and not isinstance(env, str):
            raise ValueError(f"{', '.join(kwargs)} can only change an env that is given by its id. Pass that.")
        source = as_vec_env(gym.make(env, **kwargs) if kwargs and isinstance(env, str) else env)
        loop = traced_loop(source, "YoulaVecEnv")
        if spread is not None:
            loop = loop.changed(spread=spread)
        if keep_margins and loop.draws.spread is None:
            loop = loop.changed(spread=stock_spread(loop))
        n_envs = source.num_envs if n_envs is None else as_count("n_envs", n_envs, most=10**6)
        self._stands_for_one = isinstance(env, VecEnv) and env.num_envs == 1 and n_envs > 1
        self._episodes = Episodes(loop, n_envs)
        self._renderer = Renderer(loop, source.render_mode)
        self._rng = np.random.default_rng()
        self._created = time.time()
        self._replays = as_count("replays", replays)
        self._replays_left = 0
        self._stepped = False
        self.render_mode = source.render_mode
        space: Any = source.observation_space if window is None else windowed(source.observation_space, window)
        super().__init__(n_envs, space.under(conditions_of(loop)), source.action_space)
        self.metadata = dict[str, Any](render_modes=RENDER_MODES, render_fps=self._renderer.fps)
        self.seed(source._seeds[0])

    @property
    def closed_loop(self) -> ClosedLoop:
        return self._episodes.loop

    def reset(self) -> Array:
        if self._seeds[0] is not None:
            self._rng = np.random.default_rng(self._seeds[0])
            self._replays_left = 0
            self._stepped = False
        if self._replays > 1:
            self._replays_left -= self._stepped  # SB3 also resets once before training, without playing
            if self._replays_left <= 0:
                self._replays_left = self._replays
                self._replayed = self._rng.bit_generator.state
            self._rng.bit_generator.state = self._replayed
            self._stepped = False
        loop = self.closed_loop
        chosen = [read_start(options, (loop.model.n_states,)) for options in self._options]
        x0 = None
        if any(row is not None for row in chosen):
            drawn = loop.task.start.sample(self._rng, self.num_envs)
            x0 = np.array([drawn[i] if row is None else row for i, row in enumerate(chosen)])
        self._reset_seeds()
        self._reset_options()
        return self._begin(x0)

    def _begin(self, x0: Array | None = None) -> Array:
        self._episodes.reset(self._rng, x0)
        self._returns = np.zeros(self.num_envs)
        self._control = np.zeros((self.num_envs, self.closed_loop.model.n_inputs))
        self._history = np.zeros((self.num_envs, *(self.observation_space.shape or ())), dtype=np.float32)
        self.reset_infos = self._infos()
        return self._observe()

    def _observe(self, cost: Array | float = 0.0) -> Array:
        observation = self._episodes.checked_observation(cost)
        if self._history.ndim == 2:
            return observation
        self._history = push(self._history, observation)
        return self._history.copy()

    def _infos(self) -> list[dict[str, Any]]:
        signals = self._episodes.signals
        return [dict(zip(signals, row, strict=True)) for row in zip(*signals.values(), strict=True)]

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        cost, self._control = self._episodes.step(self._rng, self._actions)
        self._returns = self._returns - cost
        self._stepped = True
        observation = self._observe(cost)
        infos = self._infos()
        done = self._episodes.finished
        for info, control in zip(infos, self._control.copy(), strict=True):
            info["control"] = control
            info["TimeLimit.truncated"] = done
        if done:
            for info, last, total in zip(infos, observation, self._returns, strict=True):
                episode = {"r": float(total), "l": self._episodes.n_steps, "t": time.time() - self._created}
                info.update(terminal_observation=last, episode=episode)
            observation = self._begin()
        dones = np.full(self.num_envs, done)
        if self._stands_for_one:
            dones = dones.view(_AsOne)
        return observation, -cost.astype(np.float32), dones, infos

    def get_images(self) -> list[Array | None]:
        return list(map(self._renderer.render, self._episodes.state, self._control))

    def render(self, mode: str | None = None) -> Array | None:
        if self.render_mode == "human":
            return self._renderer.render(self._episodes.state[0], self._control[0])
        return super().render(mode)

    def close(self) -> None:
        self._renderer.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError("YoulaVecEnv has no envs inside it to change. Make a new one with other arguments.")

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        raise NotImplementedError("YoulaVecEnv has no envs inside it to call. Use SB3's make_vec_env.")

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

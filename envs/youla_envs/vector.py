"""A Gymnasium vector env that steps all its episodes in one call."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from youla_envs.checks import Array, as_count
from youla_envs.env import TaskSource, YoulaEnv, read_start
from youla_envs.loop.episodes import Episodes
from youla_envs.rendering import Renderer


class YoulaVectorEnv(VectorEnv[Array, Array, Array]):
    """A batch of `num_envs` copies of `YoulaEnv`, as `gym.make_vec` makes them. `options["x0"]` has a row for each.

    The episodes end together, and the step after that resets them all.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "render_modes": ["rgb_array"],
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(self, task: TaskSource, num_envs: int = 1, render_mode: str | None = None, **options: Any) -> None:
        self.single_env = single = YoulaEnv(task, **options)
        self.closed_loop = single.closed_loop
        self.num_envs = as_count("num_envs", num_envs, most=10**6)
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, num_envs)
        self.action_space = batch_space(single.action_space, num_envs)
        self.render_mode = render_mode
        self._renderer = Renderer(self.closed_loop, render_mode, modes=["rgb_array"])
        self.metadata = self.metadata | {"render_fps": self._renderer.fps}
        self._episodes = Episodes(self.closed_loop, num_envs)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        model = self.closed_loop.model
        self._episodes.reset(self.np_random, read_start(options, (self.num_envs, model.n_states)))
        self._control = np.zeros((self.num_envs, model.n_inputs))
        return self._episodes.checked_observation(), self._report()

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        never = np.zeros(self.num_envs, dtype=bool)
        if self._episodes.finished:
            observation, info = self.reset()
            return observation, np.zeros(self.num_envs), never, never.copy(), info
        cost, self._control = self._episodes.step(self.np_random, actions)
        observation = self._episodes.checked_observation(cost)
        return (
            observation,
            -cost,
            never,
            never | self._episodes.finished,
            self._report(control=self._control.copy()),
        )

    def _report(self, **more: Array) -> dict[str, Any]:
        info = self._episodes.signals | more
        return info | {f"_{name}": np.ones(self.num_envs, dtype=bool) for name in info}

    def render(self) -> Any:
        return tuple(map(self._renderer.render, self._episodes.state, self._control))

"""Advances a model's timesteps and calls its callbacks, as stepping a vector env would."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList, ProgressBarCallback


class Stop(Exception):
    """A callback asked for the end of training."""


class Clock:
    def __init__(self, model: BaseAlgorithm, callback: BaseCallback) -> None:
        self.model, self.callback = model, callback
        self._start = model.num_timesteps
        self._bars = list(_progress_bars(callback))
        self._held: dict[str, Any] | None = None

    def play_together(self, n_episodes: int, n_steps: int) -> None:
        """One call for each time step of episodes that ran side by side."""
        self.callback.update_locals({"dones": np.zeros(n_episodes, dtype=bool)})
        for step in range(n_steps):
            if step == n_steps - 1:
                self.callback.update_locals({"dones": np.ones(n_episodes, dtype=bool)})
            self._call(n_episodes)

    def hold(self, step: dict[str, Any]) -> None:
        """Report an env step one step late, so that the last of an update shows the updated policy."""
        self.release()
        self._held = step

    def release(self) -> None:
        if (step := self._held) is not None:
            self._held = None
            self.callback.update_locals(step)
            self._call(step["n_steps"])
            self.show_progress()

    def _call(self, n_steps: int) -> None:
        self.model.num_timesteps += n_steps
        if not self.callback.on_step():
            raise Stop

    def show_progress(self) -> None:
        """SB3's bar adds `num_envs` a call, whatever the call stood for."""
        for bar in self._bars:
            bar.pbar.update(min(self.model.num_timesteps - self._start, bar.pbar.total) - bar.pbar.n)


def _progress_bars(callback: BaseCallback) -> Iterator[Any]:
    if isinstance(callback, ProgressBarCallback):
        yield callback
    elif isinstance(callback, CallbackList):
        for child in callback.callbacks:
            yield from _progress_bars(child)

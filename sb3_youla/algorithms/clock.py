"""Advances a model's timesteps and calls its callbacks, as stepping a vector env would."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import (
    BaseCallback,
    CallbackList,
    CheckpointCallback,
    ConvertCallback,
    EvalCallback,
    ProgressBarCallback,
)

from youla_envs.checks import Array
from youla_envs.tracing.graph import without_collection


class Stop(Exception):
    """A callback asked for the end of training."""


class Watcher(BaseCallback):
    """A callback for which a call now and then is as good as one for each time step."""


class Locals(dict[str, Any]):
    """A callback's `locals`, which say why they lack what an on-policy algorithm has there."""

    def __missing__(self, key: str) -> Any:
        raise KeyError(
            f"{key!r} is not among a callback's locals here. ARS and APG keep no single steps or buffers, since they "
            "run many whole episodes at once. There are 'dones' and 'infos', with each finished episode's 'r' and 'l' "
            "under 'episode'; and 'rewards' if the env is stepped. For trajectories, call sb3_youla.simulate."
        )


class Clock:
    """The counter of a model's timesteps, which calls its callbacks as they pass."""

    def __init__(self, model: BaseAlgorithm, callback: BaseCallback) -> None:
        self.model = model
        self.callback = callback
        self._start = model.num_timesteps
        self._bars: list[Any] = [leaf for leaf in _leaves(callback) if isinstance(leaf, ProgressBarCallback)]
        self._only_watches = all(map(_only_watches, _leaves(callback)))
        self._needs_infos = any(map(_may_read_infos, _leaves(callback)))
        self._held: dict[str, Any] | None = None
        #: The seconds of stepping that one call may stand for.
        self.patience = 0.02 if self._only_watches else 0.0

    def play_together(self, costs: Array, n_steps: int) -> None:
        """Make one call for each time step of episodes that ran side by side; or one in all, if nothing counts them."""
        n_episodes = costs.size
        if self._only_watches:
            self.callback.update_locals({"dones": np.ones(n_episodes, dtype=bool)})
            self._call(n_episodes * n_steps)
            return
        self.callback.update_locals({"dones": np.zeros(n_episodes, dtype=bool), "infos": [{}] * n_episodes})
        for step in range(n_steps):
            if step == n_steps - 1 and self._needs_infos:
                elapsed = (time.time_ns() - self.model.start_time) / 1e9
                with without_collection():
                    infos = [{"episode": {"r": -cost, "l": n_steps, "t": elapsed}} for cost in costs.ravel().tolist()]
                self.callback.update_locals({"dones": np.ones(n_episodes, dtype=bool), "infos": infos})
            self._call(n_episodes)

    def hold(self, step: dict[str, Any]) -> None:
        """Report an env step one step late, so that the last of an update shows the updated policy."""
        self.release()
        self._held = step

    def release(self) -> None:
        step = self._held
        if step is not None:
            self._held = None
            self.callback.update_locals(step)
            self._call(step["n_steps"])
            self.show_progress()

    def _call(self, n_steps: int) -> None:
        self.model.num_timesteps += n_steps
        if not self.callback.on_step():
            raise Stop

    def show_progress(self) -> None:
        """Set each progress bar to the timesteps that are done.

        SB3's bar adds `num_envs` a call, whatever the call stood for.
        """
        for bar in self._bars:
            bar.pbar.update(min(self.model.num_timesteps - self._start, bar.pbar.total) - bar.pbar.n)


def _leaves(callback: BaseCallback) -> Iterator[BaseCallback]:
    if type(callback) is CallbackList:
        for child in callback.callbacks:
            yield from _leaves(child)
    else:
        yield callback


def _only_watches(callback: BaseCallback) -> bool:
    if type(callback) is ConvertCallback:  # which is also how SB3 spells "no callback"
        return callback.callback is None
    return type(callback) is ProgressBarCallback or isinstance(callback, Watcher)


def _may_read_infos(callback: BaseCallback | None) -> bool:
    """An info for each episode slows an update, and SB3's two usual callbacks only count their calls."""
    if type(callback) is EvalCallback:
        return _may_read_infos(callback.callback) or _may_read_infos(callback.callback_on_new_best)
    if callback is None or type(callback) is CheckpointCallback:
        return False
    return type(callback) is not ProgressBarCallback

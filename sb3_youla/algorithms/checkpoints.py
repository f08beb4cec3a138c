"""Saves a model as it learns, so that a kill loses little."""

import time
import warnings
from pathlib import Path

from sb3_youla.algorithms.clock import Watcher
from sb3_youla.common.files import save_atomically

SECONDS_BETWEEN = 15.0


class Checkpoints(Watcher):
    """A callback that replaces `path` when training starts, and then at regular times.

    It holds the last whole update.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self._due = 0.0

    def save(self) -> None:
        try:
            save_atomically(self.path, self.model.save)
        except PermissionError as error:
            warnings.warn(f"{error} Training goes on, and the next checkpoint tries again.", stacklevel=1)
        self._due = time.monotonic() + SECONDS_BETWEEN

    def _on_training_start(self) -> None:
        self.save()

    def _on_step(self) -> bool:
        if time.monotonic() >= self._due:
            self.save()
        return True

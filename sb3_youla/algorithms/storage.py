"""The model zips of our trainers."""

import difflib
import inspect
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.type_aliases import GymEnv

from sb3_youla.common.files import save_atomically
from sb3_youla.policies.provenance import algorithm_name, annotate, is_rescaled
from youla_envs.checks import check_choice

#: docs/deployment.md says what each version added.
ZIP_VERSION = 5


def engine_device(device: torch.device | str) -> torch.device | str:
    """SB3 takes "auto" for a GPU, on which the compiled engine does not run."""
    return "cpu" if device == "auto" else device


class Storable(BaseAlgorithm):
    keep_margins: bool
    #: What `load` finds if the file states none. Before version 2 there was no `keep_margins`.
    _zip_version = 1

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy"], ["_moments", "_best_and_last"]

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "lr_schedule", "_parameters", "_supply"]

    def save(self, path: Any, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """As in SB3, but a crash never leaves half a file."""
        self._zip_version = ZIP_VERSION
        write = partial(super().save, exclude=exclude, include=include)
        if isinstance(path, str | Path):
            save_atomically(path if Path(path).suffix else f"{path}.zip", write)
        else:
            write(path)

    @classmethod
    @torch.inference_mode(False)
    def load(
        cls,
        path: Any,
        env: GymEnv | str | None = None,
        device: torch.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """As in SB3. A model from before `keep_margins` goes on without it, unless you pass it here."""
        settings = inspect.signature(cls).parameters
        for name in kwargs:  # SB3 sets any attribute, so only what looks like a slip is refused
            if difflib.get_close_matches(name, settings, cutoff=0.85):
                check_choice("setting", name, settings)
        given: Any = env
        model = super().load(path, given, engine_device(device), custom_objects, print_system_info, False, **kwargs)
        if model._zip_version == 1:
            model.keep_margins = kwargs.get("keep_margins", False)
            if is_rescaled(model):  # which only the last observation tells
                annotate(model, training={"algorithm": algorithm_name(cls), "rescaled": True})
        if force_reset and env is not None:
            model._last_obs = None
        return model

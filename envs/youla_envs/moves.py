"""Keeps the module paths of earlier releases importable: saved models and users' programs name them."""

import importlib
import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from functools import partial
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MODELLING = "distributions", "gains", "integrators", "linear", "observers", "systems", "task"
_GUARANTEES = "assumptions", "certificate", "converse", "linear_loop", "lipschitz", "small_gain"
#: Each module's earlier path, and today's. It serves both packages, and imports nothing until it is asked.
MOVES = {
    "youla_envs.episodes": "youla_envs.loop.episodes",
    "youla_envs.graph": "youla_envs.tracing.graph",
    "youla_envs.loop": "youla_envs.loop.closed_loop",
    "youla_envs.model": "youla_envs.modelling.task",
    "youla_envs.modelling.building": "youla_envs.modelling.task",
    "youla_envs.modelling.statement": "youla_envs.modelling.task",
    "youla_envs.tracing": "youla_envs.tracing.tracer",
    **{f"youla_envs.{name}": f"youla_envs.modelling.{name}" for name in _MODELLING},
    "sb3_youla.baselines.nmpc": "sb3_youla.evaluation.nmpc",
    "sb3_youla.engine.kinds": "sb3_youla.engine.calls",
    "sb3_youla.evaluation": "sb3_youla.evaluation.cost",
    "sb3_youla.evaluation.attacker": "sb3_youla.evaluation.attacks",
    "sb3_youla.evaluation.trials": "sb3_youla.evaluation.runner",
    **{f"sb3_youla.{package}.inequality": "sb3_youla.nets.inequality" for package in ("guarantees", "robustness")},
    "sb3_youla.identification.remarks": "sb3_youla.identification.fitting",
    "sb3_youla.identification.scan": "sb3_youla.identification.predictor",
    **{f"sb3_youla.algorithms.{name}": "sb3_youla.algorithms.trainer" for name in ("learner", "options", "storage")},
    **{f"sb3_youla.{name}": f"sb3_youla.common.{name}" for name in ("env_access", "files", "logs")},
    **{f"sb3_youla.{name}": f"sb3_youla.evaluation.{name}" for name in ("figures", "stepping")},
    **{f"sb3_youla.{name}": f"sb3_youla.algorithms.{name}" for name in ("callbacks", "vec_env")},
    **{f"sb3_youla.{name}": f"sb3_youla.experiments.{name}" for name in ("recipes", "yaml_files")},
    **{f"sb3_youla.robustness.{name}": f"sb3_youla.evaluation.{name}" for name in ("attacks", "autograd")},
    **{f"sb3_youla.robustness.{name}": f"sb3_youla.guarantees.{name}" for name in _GUARANTEES},
}


def earlier_names(package: str) -> Callable[[str], Any]:
    """Make a package's `__getattr__`, for the modules that it held or the content of the module that it was."""
    return partial(_earlier_name, package)


def _earlier_name(package: str, name: str) -> Any:
    if _has_moved(f"{package}.{name}"):
        return importlib.import_module(f"{package}.{name}")
    # Not for a submodule: the import system asks for that while it is still being imported.
    is_content = package in MOVES and not name.startswith("__") and not importlib.util.find_spec(f"{package}.{name}")
    if is_content:
        module = importlib.import_module(MOVES[package])
        if hasattr(module, name):
            return getattr(module, name)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")


def _has_moved(path: str) -> bool:
    return any(old == path or old.startswith(f"{path}.") for old in MOVES)


class _Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """A finder for the paths of `MOVES`. It comes last, so it is asked only for paths that have no file."""

    def find_spec(self, fullname: str, path: Any = None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=fullname not in MOVES) if _has_moved(fullname) else None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVES:
            sys.modules[module.__name__] = importlib.import_module(MOVES[module.__name__])
        else:  # a package whose modules have all left
            vars(module)["__getattr__"] = earlier_names(module.__name__)


sys.meta_path.append(_Finder())

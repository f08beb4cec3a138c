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

_PROOFS = "assumptions certificate converse linear_loop small_gain:safe_gamma"
#: A package, the package to which some of its modules went, and those. One that was renamed is "old:new".
_ROWS = [
    ("youla_envs", "youla_envs.loop", "episodes loop:closed_loop"),
    ("youla_envs", "youla_envs.modelling", "distributions gains integrators linear model:task observers systems task"),
    ("youla_envs", "youla_envs.tracing", "graph tracing:tracer"),
    ("youla_envs.loop", "youla_envs.loop", "controller:circuit"),
    ("youla_envs.modelling", "youla_envs.modelling", "building:task statement:task"),
    ("sb3_youla", "sb3_youla.algorithms", "callbacks vec_env"),
    ("sb3_youla", "sb3_youla.common", "env_access files logs:training_logs"),
    ("sb3_youla", "sb3_youla.episodes", "stepping"),
    ("sb3_youla", "sb3_youla.evaluation", "evaluation:cost figures"),
    ("sb3_youla", "sb3_youla.experiments", "recipes yaml_files"),
    ("sb3_youla.algorithms", "sb3_youla.algorithms", "learner:trainer"),
    ("sb3_youla.algorithms", "sb3_youla.retuning", "tuning"),
    ("sb3_youla.baselines", "sb3_youla.evaluation", "nmpc"),
    ("sb3_youla.cli", "sb3_youla.cli", "sweep:sweeps"),
    ("sb3_youla.cli", "sb3_youla.reports", "comparison:costs costs"),
    ("sb3_youla.common", "sb3_youla.common", "logs:training_logs"),
    ("sb3_youla.engine", "sb3_youla.engine", "graphs:emission kinds:calls"),
    ("sb3_youla.evaluation", "sb3_youla.attacks", "ascent attacker:attacks attacks autograd"),
    ("sb3_youla.evaluation", "sb3_youla.episodes", "playing runner runtime_driver stepping trials:runner"),
    ("sb3_youla.evaluation", "sb3_youla.response", "limits:violations violations"),
    ("sb3_youla.evaluation", "sb3_youla.guard", "guard guard_limits:calibration"),
    ("sb3_youla.evaluation", "sb3_youla.linear", "classical"),
    ("sb3_youla.evaluation", "sb3_youla.margin", "at_rest bracket margins settling:resting"),
    ("sb3_youla.evaluation", "sb3_youla.margin", "margin_figure margin_report margin_search margin_text"),
    ("sb3_youla.guarantees", "sb3_youla.attacks", "lipschitz"),
    ("sb3_youla.guarantees", "sb3_youla.nets", "inequality"),
    ("sb3_youla.guarantees", "sb3_youla.proofs", f"{_PROOFS} sampling"),
    ("sb3_youla.identification", "sb3_youla.deploy", "following replaying"),
    ("sb3_youla.identification", "sb3_youla.estimation", "arrivals comparison predictor scan:predictor"),
    ("sb3_youla.identification", "sb3_youla.fitting", "delay_search doubts estimation fitting remarks:fitting"),
    ("sb3_youla.identification", "sb3_youla.fitting", "intervals likelihood result unknowns"),
    ("sb3_youla.identification", "sb3_youla.identification", "identified:rig_result"),
    ("sb3_youla.identification", "sb3_youla.logs", "cells:values columns layouts log reading serial_text sources"),
    ("sb3_youla.identification", "sb3_youla.logs", "tables timing units"),
    ("sb3_youla.nets", "sb3_youla.nets", "linear:linear_start"),
    ("sb3_youla.robust", "sb3_youla.linear", "linearisation responses rest"),
    ("sb3_youla.robust", "sb3_youla.proofs", "design error_bounds filter_fit operating_points points proof small_gain"),
    ("sb3_youla.robustness", "sb3_youla.attacks", "attacks autograd lipschitz"),
    ("sb3_youla.robustness", "sb3_youla.nets", "inequality"),
    ("sb3_youla.robustness", "sb3_youla.proofs", _PROOFS),
    ("sb3_youla.runtime", "sb3_youla.guard", "comparison:cost_watch limits"),
    ("sb3_youla.runtime", "sb3_youla.runtime", "wrapped:wrapped_program"),
]
#: Each module's earlier path, and today's. It serves both packages, and imports nothing until it is asked.
MOVES = {
    f"{earlier}.{module.partition(':')[0]}": f"{now}.{module.rpartition(':')[2]}"
    for earlier, now, modules in _ROWS
    for module in modules.split()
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

"""A task: what a user has stated, and the model that is traced from it."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cloudpickle

from youla_envs.modelling.building import build_model, trace_functions
from youla_envs.modelling.model import Model
from youla_envs.modelling.statement import Function, Statement

__all__ = ["Function", "Task", "plant_at", "with_retuned"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Task(Statement):
    __doc__ = Statement.__doc__

    model: Model = field(init=False, repr=False)
    #: Of a fitted task: the task as it was written, and the record of the fit.
    _fitted_from: "tuple[Task, Mapping[str, Any]] | None" = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        for name in ("parameters", "exact_parameters", "retuned"):
            vars(self)[name] = copy.deepcopy(getattr(self, name))  # so that later edits of yours do not reach it
        vars(self)["model"] = build_model(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Task":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Tasks hold closures, which the pipes of SubprocVecEnv cannot pickle by themselves. The graphs go along,
        # since tracing again would read the globals of another time or process.
        return _restore, (cloudpickle.dumps(partial(_assemble, vars(self))),)


def with_retuned(task: Task, gains: Mapping[str, float]) -> Task:
    """Unlike `dataclasses.replace`, it traces nothing again."""
    return _assemble(vars(task) | {"retuned": dict(gains)})


def plant_at(task: Task, dt: float) -> Model:
    """A continuous-time plant at another sample time, with its delay rounded. Use none of its controller."""
    ratio = dt / task.dt
    changes = {"dt": dt, "substeps": math.ceil(task.substeps * ratio), "delay": round(task.delay / ratio)}
    return trace_functions(_assemble(vars(task) | changes))


def _assemble(attributes: Mapping[str, Any]) -> Task:
    task = object.__new__(Task)
    vars(task).update(attributes)
    return task


def _restore(pickled: bytes) -> Task:
    return cloudpickle.loads(pickled)()

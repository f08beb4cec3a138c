"""Doubts on a model that came from a log. They stay with its task, and with each policy that learns on it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from youla_envs.modelling.task import Task


class Doubt(NamedTuple):
    """A reason not to trust the model, in words.

    :ivar is_grave: Whether nothing that learned on the model should be deployed.
    :ivar settled_by: The proved share of the margins that would settle it, if one would.
    """

    text: str
    is_grave: bool = False
    settled_by: float | None = None


class DoubtedPlant:
    """A plant with doubts. They hold for any task whose `step` is its method, so also after `dataclasses.replace`."""

    doubts: tuple[Doubt, ...]


def doubts_of(task: Task) -> tuple[Doubt, ...]:
    plant = getattr(task.step, "__self__", None)
    of_plant = plant.doubts if isinstance(plant, DoubtedPlant) else ()
    of_fit = read_doubts(task._fitted_from[1].get("doubts", ())) if task._fitted_from else ()
    return *of_plant, *of_fit


def plain_doubts(doubts: Iterable[Doubt]) -> list[dict[str, Any]]:
    """Return them as files and spaces hold them."""
    return [doubt._asdict() for doubt in doubts]


def read_doubts(plain: Iterable[Mapping[str, Any]]) -> tuple[Doubt, ...]:
    return tuple(Doubt(**entry) for entry in plain)

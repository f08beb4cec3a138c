"""What the trainers and the callbacks both write to SB3's logger."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Figure, HParam, Logger, TensorBoardOutputFormat

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Drawn

_TEXT_FORMATS = ("stdout", "log", "json", "csv")


def record_cost(logger: Logger, cost: float, base_cost: float) -> None:
    logger.record("validation/cost", cost)
    if 0 < base_cost < float("inf"):
        logger.record("validation/relative_cost", cost / base_cost)


def record_figure(logger: Logger, tag: str, make: Callable[[], Drawn]) -> None:
    """Log a figure, which is made only if TensorBoard is there to show it."""
    if any(isinstance(output, TensorBoardOutputFormat) for output in logger.output_formats):
        logger.record(tag, Figure(make(), close=False), exclude=_TEXT_FORMATS)


def record_hyperparameters(model: BaseAlgorithm) -> None:
    """Log the algorithm's arguments and the network's. A schedule is shown by its first value."""
    arguments = {name: getattr(model, name, None) for name in inspect.signature(type(model)).parameters}
    for name in ("learning_rate", "delta_std", "nudge_size", "clip_range"):
        schedule = arguments.get(name)
        if callable(schedule):
            arguments[name] = schedule(1.0)
    network = getattr(getattr(model.policy, "net", None), "options", {})
    values = arguments | {f"policy/{name}": value for name, value in network.items()}
    values |= {"algorithm": type(model).__name__, "policy": type(model.policy).__name__}
    shown = {name: value for name, value in values.items() if isinstance(value, bool | int | float | str)}
    # The metric's value is a placeholder that TensorBoard never shows; the tag links to the curve.
    model.logger.record("hparams", HParam(shown, {"validation/relative_cost": 1.0}), exclude=_TEXT_FORMATS)

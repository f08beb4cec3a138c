"""Keeps `ClosedLoop` working for programs of earlier releases, to which it was one flat record of an env's options.

Our own code uses none of this, and mypy sees to that.
"""

import operator
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar

from youla_envs.loop.circuit import Circuit

T = TypeVar("T")

#: The arguments that it took, in their order. Each was also an attribute.
ARGUMENTS = (
    *("task", "wiring", "noise_scale", "episode_length", "sensor_delay", "plant_parameters", "innovation_filter"),
    *("actuator_delay", "actuator_lag", "actuator_gain", "sensor_gain", "spread", "watched", "setpoint"),
    *("disturbance", "gains"),
)
#: Its other attributes, and where each is now.
_MOVED = {
    "axes": "draws.axes",
    "channels": "draws.channels",
    "draw_starts": "draws.draw",
    "draw_without_errors": "draws.draw_without_errors",
    "drawn": "draws.parameters",
    "gain_values": "circuit.gain_values",
    "has_fixed_channels": "draws.has_fixed_channels",
    "has_noise": "draws.has_noise",
    "imperfections": "draws.imperfections",
    "is_retuned": "circuit.is_retuned",
    "n_noises": "draws.n_noises",
    "quantities": "draws.quantities",
    "signals": "draws.signals",
    "with_errors": "draws.with_errors",
    "with_gains": "draws.with_gains",
}


def as_released(cls: type[T]) -> type[T]:
    """Give `ClosedLoop` its earlier attributes, and let it take its earlier arguments, also from `replace`."""
    getters: dict[str, Callable[[Any], Any]] = {name: operator.attrgetter(path) for name, path in _MOVED.items()}
    getters |= {name: partial(_option, name) for name in ARGUMENTS if not hasattr(cls, name)}
    for name, getter in getters.items():
        setattr(cls, name, property(getter))
    cls.__init__ = _taking_options(cls, cls.__init__)  # type: ignore[method-assign]
    return cls


def _option(name: str, loop: Any) -> Any:
    return loop.options[name]


def _taking_options(cls: Any, from_parts: Callable[..., None]) -> Callable[..., None]:
    names = [field.name for field in fields(cls)]

    def init(self: Any, *arguments: Any, **options: Any) -> None:
        has_circuit = "circuit" in options or any(isinstance(first, Circuit) for first in arguments[:1])
        if has_circuit and options.keys() <= set(names):
            from_parts(self, *arguments, **options)
            return
        if has_circuit:  # as in replace(loop, spread=None)
            earlier = cls(*(options.pop(name) for name in names))
            loop = cls.of(**{"task": earlier.task} | earlier.options | options)
        else:
            loop = cls.of(**dict(zip(ARGUMENTS, arguments, strict=False)), **options)
        from_parts(self, *(getattr(loop, name) for name in names))

    return init

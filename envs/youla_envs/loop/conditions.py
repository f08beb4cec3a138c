"""The options that change a loop's plant but not its controller, as plain data that a saved policy can hold."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.imperfections import DEFAULTS
from youla_envs.loop.spread import HOLDS
from youla_envs.modelling.distributions import Normal, Uniform

#: Each of those options, with its default.
CONDITIONS: dict[str, Any] = {"noise_scale": 1.0, "episode_length": None, "plant_parameters": {}, "spread": None}
CONDITIONS |= DEFAULTS
_KINDS = {"uniform": Uniform, "normal": Normal}


def conditions_of(loop: ClosedLoop) -> dict[str, Any]:
    """Return those that are not at their default, ready for JSON. A distribution is as in ["uniform", low, high]."""
    options = loop.options
    plain = {name: _encode(options[name]) for name in CONDITIONS}
    return {name: value for name, value in plain.items() if value != CONDITIONS[name]}


def under_conditions(loop: ClosedLoop, conditions: Mapping[str, Any]) -> ClosedLoop:
    """Return `loop` with `conditions` in place of all its own. What names a parameter that it lacks is left out."""
    chosen = CONDITIONS | {name: _decode(conditions[name]) for name in CONDITIONS if conditions.get(name) is not None}
    spread = chosen.pop("spread")
    parameters = chosen.pop("plant_parameters")
    known = {name: value for name, value in parameters.items() if name.partition("[")[0] in loop.model.parameter_shapes}
    loop = loop.changed(**chosen, spread=None, plant_parameters=known)
    if not spread:
        return loop
    return loop.changed(spread={name: spread[name] for name in [*loop.draws.axes, HOLDS] if name in spread})


def _encode(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _encode(entry) for name, entry in value.items()}
    if isinstance(value, Uniform):
        return ["uniform", _encode(value.low), _encode(value.high)]
    if isinstance(value, Normal):
        return ["normal", _encode(value.mean), _encode(value.std)]
    return np.asarray(value).tolist()


def _decode(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _decode(entry) for name, entry in value.items()}
    if isinstance(value, list) and isinstance(value[0], str):
        kind, *arguments = value
        return _KINDS[kind](*arguments)
    return value

"""The options that change a loop's plant but not its controller, as plain data that a saved policy can hold."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.imperfections import IDEAL
from youla_envs.modelling.distributions import Distribution, Normal, Uniform

#: Each with its default.
CONDITIONS: dict[str, Any] = {"noise_scale": 1.0, "episode_length": None, "plant_parameters": {}, "spread": None}
CONDITIONS |= IDEAL
_KINDS = {"uniform": Uniform, "normal": Normal}


def conditions_of(loop: ClosedLoop) -> dict[str, Any]:
    """Those that are not at their default, ready for JSON. A distribution is as in ["uniform", low, high]."""
    plain = {name: _encode(getattr(loop, name)) for name in CONDITIONS}
    return {name: value for name, value in plain.items() if value != CONDITIONS[name]}


def under_conditions(loop: ClosedLoop, conditions: Mapping[str, Any]) -> ClosedLoop:
    """`loop` with `conditions` in place of all its own. What names a parameter that its task lacks is left out."""
    chosen = CONDITIONS | {name: _decode(conditions[name]) for name in CONDITIONS if conditions.get(name) is not None}
    spread, parameters = chosen["spread"], chosen["plant_parameters"]
    chosen.update(
        spread=None,
        plant_parameters={k: v for k, v in parameters.items() if k.partition("[")[0] in loop.model.parameter_shapes},
    )
    loop = replace(loop, **chosen)
    return replace(loop, spread={name: spread[name] for name in loop.axes if name in spread}) if spread else loop


def _encode(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _encode(entry) for name, entry in value.items()}
    if isinstance(value, Distribution):
        kind = next(name for name, cls in _KINDS.items() if isinstance(value, cls))
        return [kind, *(_encode(getattr(value, part.name)) for part in fields(value)[:2])]
    return np.asarray(value).tolist()


def _decode(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _decode(entry) for name, entry in value.items()}
    return _KINDS[value[0]](*value[1:]) if isinstance(value, list) and isinstance(value[0], str) else value

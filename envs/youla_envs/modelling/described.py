"""The setpoints and the limits of a task, as a fit file describes them."""

from collections.abc import Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from youla_envs.checks import Array, as_array
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.signals import Noise, Steps


def plain_limits(low: Array, high: Array) -> list[list[float | None]]:
    """Return a pair for each input, in which None is no limit."""
    return [[end if np.isfinite(end) else None for end in ends] for ends in np.transpose([low, high]).tolist()]


def described_limits(pairs: Sequence[Sequence[float | None]]) -> tuple[list[float], list[float]]:
    lows, highs = zip(*pairs, strict=True)
    return [-np.inf if end is None else end for end in lows], [np.inf if end is None else end for end in highs]


def described_setpoint(described: Sequence[Mapping[str, Any]], hold: Any) -> tuple[list[Any], dict[str, Uniform]]:
    """Return each setpoint, and the parameters that they draw: steps, noise, or waves of random frequency and phase."""
    signals: list[Any] = []
    parameters = {}
    for i, each in enumerate(described):
        if "noise" in each:
            signals.append(Noise(**each["noise"]))
            continue
        if "waves" not in each:
            low, high = each["range"]
            signals.append(Steps(low, high, hold))
            continue
        sizes, slowest, fastest = as_array("waves", each["waves"], (None, 3)).T
        parameters[f"frequencies{i + 1}"] = Uniform(slowest, fastest)
        parameters[f"phases{i + 1}"] = Uniform(0 * sizes, 0 * sizes + 2 * np.pi)
        signals.append(partial(_waves, np.mean(each["range"]), sizes, rise_time(each["waves"]), i + 1))
    return signals, parameters


def rise_time(waves: Sequence[Sequence[float]]) -> float:
    """Return the time in which waves come in, so that an episode starts on its setpoint and at rest."""
    sizes, slowest, fastest = np.transpose(waves)
    return float(2 * sizes.sum() / (sizes @ (slowest + fastest)))


def _waves(middle: float, sizes: Array, rise: float, number: int, t: float, p: SimpleNamespace) -> Any:
    waves = sizes * np.sin(getattr(p, f"frequencies{number}") * t + getattr(p, f"phases{number}"))
    return middle - np.expm1(-((t / rise) ** 2)) * np.sum(waves)

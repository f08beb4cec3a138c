"""What lies between the controller and the plant, unknown to the controller: gain, delay and lag."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import as_vector
from youla_envs.modelling.distributions import Distribution, Normal, Uniform

Setting = ArrayLike | Distribution
#: The options of an env, and their values in a perfect loop.
IDEAL = {"actuator_gain": 1.0, "sensor_gain": 1.0, "actuator_delay": 0.0, "sensor_delay": 0.0, "actuator_lag": 0.0}
#: Each sample of delay is a state of the loop.
_LONGEST_DELAY = 10_000


def bounds(quantity: Distribution, n_deviations: float = 4) -> tuple[float, float]:
    """Of one number. A `Normal` counts to so many standard deviations."""
    if isinstance(quantity, Uniform):
        return np.asarray(quantity.low, float).item(), np.asarray(quantity.high, float).item()
    mean, reach = quantity.center.item(), n_deviations * np.asarray(quantity.std, float).item()
    return mean - reach, mean + reach


def read_imperfection(name: str, setting: Setting, size: int) -> dict[str, Distribution]:
    """The quantities behind one option: "sensor_delay", or for a gain "sensor_gain[0]" and so on."""
    is_gain = name.endswith("gain")
    names = [f"{name}[{i}]" for i in range(size)] if is_gain else [name]
    if setting is None or isinstance(setting, bool | str):
        raise ValueError(f"{name} must be a number, or a youla_envs.Uniform or Normal, got {setting!r}.")
    given = setting if isinstance(setting, Distribution) else Uniform(*[as_vector(name, setting, len(names))] * 2)
    pair = (given.low, given.high) if isinstance(given, Uniform) else (given.mean, given.std)
    columns = [as_vector(name, np.squeeze(part), len(names)).tolist() for part in pair]
    found = {key: type(given)(*entries) for key, *entries in zip(names, *columns, strict=True)}
    if not is_gain:
        low, high = bounds(found[name])
        if (given.center.item() if isinstance(given, Normal) else low) < 0 or high > _LONGEST_DELAY:
            raise ValueError(f"{name} is in samples, and must be from 0 to {_LONGEST_DELAY:,}, got {setting!r}.")
    return found


@dataclass(frozen=True)
class Channel:
    """The way of `size` signals into the plant (the "actuator") or out of it (the "sensor"): delay, lag, gain.

    Its memory is the past signals, newest first, then the state of the lag. It starts as if the first
    signal had always been there.

    :ivar delays: The shortest and the longest delay that can occur, in samples.
    """

    name: str
    size: int
    delays: tuple[float, float]
    has_lag: bool

    @property
    def n_states(self) -> int:
        return self.size * (math.ceil(self.delays[1]) + self.has_lag)

    def __call__(
        self, signal: ca.SX, memory: ca.SX, values: Mapping[str, ca.SX], is_first: ca.SX
    ) -> tuple[ca.SX, ca.SX]:
        """What comes out, and the next memory. A quantity that is not among `values` is ideal."""
        stored = [ca.if_else(is_first, signal, memory[i : i + self.size]) for i in range(0, self.n_states, self.size)]
        taps = [signal, *stored[: math.ceil(self.delays[1])]]
        shortest, kept = math.floor(self.delays[0]), taps[:-1]
        out = taps[shortest]
        if shortest < len(taps) - 1:  # linear interpolation between whole samples
            delay = ca.fmin(ca.fmax(values[f"{self.name}_delay"], self.delays[0]), self.delays[1])
            out = sum(ca.fmax(0, 1 - ca.fabs(delay - j)) * taps[j] for j in range(shortest, len(taps)))
        if self.has_lag:  # τ·ż = signal − z under a held signal. The plant gets the mean of z over the step.
            tau = ca.fmax(values[f"{self.name}_lag"], 0)
            gap, decay = stored[-1] - out, ca.exp(-1 / ca.fmax(tau, 0.02))
            kept.append(out + decay * gap)
            out = out + tau * (1 - decay) * gap
        gains = ca.vertcat(*(values.get(f"{self.name}_gain[{i}]", 1.0) for i in range(self.size)))
        return gains * out, ca.vertcat(ca.SX(0, 1), *kept)

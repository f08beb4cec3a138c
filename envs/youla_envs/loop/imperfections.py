"""What lies between the controller and the plant, unknown to the controller.

Each kind of imperfection is one class, and `IMPERFECTIONS` lists where each can occur. The options of envs, of
`evaluate` and of `simulate` come from that table, and so do the kernels and their adjoints.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_vector
from youla_envs.modelling.distributions import Distribution, Normal, Uniform
from youla_envs.modelling.model import Model
from youla_envs.tracing.arithmetic import clamp
from youla_envs.tracing.graph import stack

#: What a user gives for an option: a number or a distribution, for all signals or for each.
Setting = ArrayLike | Distribution
#: Vectors of symbols, each with an entry for every signal.
Vectors = Sequence[ca.SX]
SAMPLES = "samples"
#: Each sample of delay is a state of the loop.
LONGEST_DELAY = 10_000
#: A delay that varies by more samples than this is a `WideDelay`.
_WIDE = 12


class Option(NamedTuple):
    """One number that says what an imperfection is like, with the range that a user may give."""

    name: str
    unit: str
    default: float = 0.0
    low: float = 0.0
    high: float = math.inf


@dataclass(frozen=True)
class Imperfection(ABC):
    """One way in which signals change on their way into the plant (the side "actuator") or out of it ("sensor").

    :cvar options: The first is its size, and at that one's default it leaves a signal as it is.
    :cvar is_shared: One distribution gives one draw for all signals, and not one for each.
    :cvar is_linear: If not, a loop that has it has no transfer function.
    """

    side: str
    options: ClassVar[tuple[Option, ...]]
    is_shared: ClassVar[bool] = False
    is_linear: ClassVar[bool] = True

    @property
    def named_options(self) -> dict[str, Option]:
        """Its options under the names that an env takes, such as "sensor_delay"."""
        return {f"{self.side}_{option.name}": option for option in self.options}

    @property
    def name(self) -> str:
        return next(iter(self.named_options))

    @property
    def n_states(self) -> int:
        """The number of its states for each signal."""
        return len(self.rest(ca.SX(0)))

    def sized(self, low: float, high: float, reach: float) -> "Imperfection":
        """Return it with room for sizes from `low` to `high`, to which a spread adds up to `reach`."""
        return self

    def rest(self, signal: ca.SX) -> Vectors:
        """Return its states after `signal` has been constant for ever. That is how an episode starts."""
        return []

    @abstractmethod
    def step(self, signal: ca.SX, states: Vectors, values: Vectors, dt: float) -> tuple[ca.SX, Vectors]:
        """Return what comes out in this sample, and the next states. `values` are those of its `options`."""


class Gain(Imperfection):
    """A factor on the whole signal."""

    options = (Option("gain", "shares of the signal", default=1.0, low=-math.inf),)

    def step(self, signal: ca.SX, states: Vectors, values: Vectors, dt: float) -> tuple[ca.SX, Vectors]:
        return values[0] * signal, []


class Offset(Imperfection):
    """A constant that is added to the signal."""

    options = (Option("offset", "the signal's unit", low=-math.inf),)

    def step(self, signal: ca.SX, states: Vectors, values: Vectors, dt: float) -> tuple[ca.SX, Vectors]:
        return signal + values[0], []


@dataclass(frozen=True)
class Delay(Imperfection):
    """A dead time, whose fractions interpolate between two samples. Its states are the past signals, newest first."""

    shortest: float = 0.0
    longest: float = 0.0
    options = (Option("delay", SAMPLES, high=LONGEST_DELAY),)
    is_shared = True

    def sized(self, low: float, high: float, reach: float) -> "Delay":
        # Both are rounded, so that similar delays and similar spreads share a graph.
        if low == high:
            low = math.floor(low)
            high = math.ceil(high)
        shortest = max(low, 0.0)
        longest = high + 3 * math.ceil(reach / 3)
        kind = WideDelay if longest - shortest > _WIDE else Delay
        return kind(self.side, shortest, longest)

    def rest(self, signal: ca.SX) -> Vectors:
        return [signal] * math.ceil(self.longest)

    def step(self, signal: ca.SX, states: Vectors, values: Vectors, dt: float) -> tuple[ca.SX, Vectors]:
        taps = [signal, *states]
        first = math.floor(self.shortest)
        if first == len(states):
            return taps[first], taps[:-1]
        delay = ca.fmin(ca.fmax(values[0], self.shortest), self.longest)
        delayed = sum(ca.fmax(0, 1 - ca.fabs(delay - j)) * taps[j] for j in range(first, len(taps)))
        return delayed, taps[:-1]


class WideDelay(Delay):
    """A dead time with a wide range. Weighing every past signal would take longer than all the rest of the loop.

    So it is a chain of shift registers: one for the shortest delay; then some of 1, 2, 4, … samples, which the signal
    passes or skips; and one of a single sample for the fraction.
    """

    def step(self, signal: ca.SX, states: Vectors, values: Vectors, dt: float) -> tuple[ca.SX, Vectors]:
        always = math.floor(self.shortest)
        taps = [signal, *states[:always]]
        kept = taps[:-1]
        out = taps[-1]
        left = ca.fmin(ca.fmax(values[0], self.shortest), self.longest) - always
        for length in _register_lengths(len(states) - always - 1):
            register = states[len(kept) : len(kept) + length]
            kept += [out, *register[:-1]]
            passes = left >= length
            out = ca.if_else(passes, register[-1], out)
            left -= passes * length
        return (1 - left) * out + left * states[-1], [*kept, out]


def _register_lengths(total: int) -> list[int]:
    """Split `total` into lengths, longest first, of which some add up to each whole number up to it."""
    lengths: list[int] = []
    while sum(lengths) < total:
        lengths.append(min(2 ** len(lengths), total - sum(lengths)))
    return sorted(lengths, reverse=True)


class Lag(Imperfection):
    """A first-order lag, τ·ż = signal − z.

    What comes out is the mean of z over a step in which the signal is held, as an actuator's is. That is also the
    value of z at the sample, for a signal that is linear between samples, as a sensor's nearly is.
    """

    options = (Option("lag", SAMPLES, high=LONGEST_DELAY),)
    is_shared = True

    def rest(self, signal: ca.SX) -> Vectors:
        return [signal]

    def step(self, signal: ca.SX, states: Vectors, values: Vectors, dt: float) -> tuple[ca.SX, Vectors]:
        tau = ca.fmax(values[0], 0)
        decay = ca.exp(-1 / ca.fmax(tau, 0.02))
        gap = states[0] - signal
        return signal + tau * (1 - decay) * gap, [signal + decay * gap]


class Resonance(Imperfection):
    """A mode of the structure, z̈ + 2ζω·ż + ω²·z = ω²·signal, sampled as a `Lag` is. Its states are z and ż/ω.

    A frequency ω of 0 stands for none.
    """

    options = Option("resonance", "rad/s"), Option("resonance_damping", "shares of the critical one", 0.05, high=1.0)

    def rest(self, signal: ca.SX) -> Vectors:
        return [signal, 0 * signal]

    def step(self, signal: ca.SX, states: Vectors, values: Vectors, dt: float) -> tuple[ca.SX, Vectors]:
        is_there = values[0] > 0
        angle = ca.fmax(values[0] * dt, 1e-9)
        zeta = ca.fmin(ca.fmax(values[1], 0), 1)
        root = ca.sqrt(ca.fmax(1 - zeta**2, 1e-12))
        decay = ca.if_else(is_there, ca.exp(-zeta * angle), 0)
        cosine = decay * ca.cos(root * angle)
        sine = decay * ca.sin(root * angle) / root

        gap = states[0] - signal
        speed = states[1]
        next_gap = (cosine + zeta * sine) * gap + sine * speed
        next_speed = (cosine - zeta * sine) * speed - sine * gap
        mean_gap = (speed - next_speed + 2 * zeta * (gap - next_gap)) / angle  # by integrating the equation
        return signal + ca.if_else(is_there, mean_gap, 0), [signal + next_gap, next_speed]


class Backlash(Imperfection):
    """Play in a linkage: the output moves only when an end of the gap pushes it. The size is the whole gap."""

    options = (Option("backlash", "the signal's unit"),)
    is_linear = False

    def rest(self, signal: ca.SX) -> Vectors:
        return [signal]

    def step(self, signal: ca.SX, states: Vectors, values: Vectors, dt: float) -> tuple[ca.SX, Vectors]:
        half = ca.fmax(values[0], 0) / 2
        position = clamp(states[0], signal - half, signal + half)
        return position, [position]


class Stiction(Imperfection):
    """Static friction in a valve: the output sticks until the signal is this far from it, and then jumps to it."""

    options = (Option("stiction", "the signal's unit"),)
    is_linear = False

    def rest(self, signal: ca.SX) -> Vectors:
        return [signal]

    def step(self, signal: ca.SX, states: Vectors, values: Vectors, dt: float) -> tuple[ca.SX, Vectors]:
        sticks = ca.fabs(signal - states[0]) < values[0]
        position = ca.if_else(sticks, states[0], signal)
        return position, [position]


#: In the order in which a signal passes them. One with states must stand before any that changes a constant signal,
#: since all start at rest on the first signal that enters their side.
IMPERFECTIONS: tuple[Imperfection, ...] = (
    Delay("actuator"),
    Lag("actuator"),
    Stiction("actuator"),
    Backlash("actuator"),
    Resonance("actuator"),
    Gain("actuator"),
    Delay("sensor"),
    Lag("sensor"),
    Resonance("sensor"),
    Gain("sensor"),
    Offset("sensor"),
)
#: The default of each of their options, by its name.
DEFAULTS = {name: option.default for each in IMPERFECTIONS for name, option in each.named_options.items()}
#: These are drawn before the others, so that a seed gives the same episodes in every release.
_DRAWN_FIRST = "actuator_gain", "sensor_gain", "actuator_delay", "sensor_delay", "actuator_lag"


def bounds(quantity: Distribution, n_deviations: float = 4) -> tuple[float, float]:
    """Return the range of one random number. A `Normal` counts to so many standard deviations."""
    if isinstance(quantity, Uniform):
        return np.asarray(quantity.low, float).item(), np.asarray(quantity.high, float).item()
    mean = quantity.center.item()
    reach = n_deviations * np.asarray(quantity.std, float).item()
    return mean - reach, mean + reach


def n_signals(model: Model, side: str) -> int:
    return model.n_measurements if side == "sensor" else model.n_inputs


def read_imperfections(settings: Mapping[str, Setting], model: Model) -> dict[str, Distribution]:
    """Check the `settings` of options, and return the quantities behind them that are not at their default.

    A quantity is one number of an episode: "sensor_delay" for all sensors, or "sensor_delay[0]" for one.
    """
    found: dict[str, dict[str, Distribution]] = {name: {} for name in _DRAWN_FIRST}
    for imperfection in IMPERFECTIONS:
        size = n_signals(model, imperfection.side)
        for name, option in imperfection.named_options.items():
            if name not in settings:
                continue
            found[name] = _read_option(name, option, settings[name], size, imperfection.is_shared)
            if found[name] and not found.get(imperfection.name):
                warnings.warn(f"{name} does nothing without {imperfection.name}. Give that too.", stacklevel=1)
    return {name: value for quantities in found.values() for name, value in quantities.items()}


def _read_option(name: str, option: Option, setting: Setting, size: int, is_shared: bool) -> dict[str, Distribution]:
    if setting is None or isinstance(setting, bool | str):
        raise ValueError(f"{name} must be a number, or a youla_envs.Uniform or Normal, got {setting!r}.")
    kind = Normal if isinstance(setting, Normal) else Uniform
    if isinstance(setting, Normal):
        arguments = setting.mean, setting.std
    elif isinstance(setting, Uniform):
        arguments = setting.low, setting.high
    else:
        arguments = setting, setting
    is_single = np.size(arguments[0]) == 1
    if is_single and (is_shared or isinstance(setting, Distribution)):
        single = kind(*(as_vector(name, argument, 1).item() for argument in arguments))
        names = [name] if is_shared else [f"{name}[{i}]" for i in range(size)]
        quantities = dict.fromkeys(names, single)
    else:
        firsts, seconds = (as_vector(name, argument, size).tolist() for argument in arguments)
        quantities = {f"{name}[{i}]": kind(firsts[i], seconds[i]) for i in range(size)}

    for quantity in quantities.values():
        low, high = bounds(quantity)
        if isinstance(quantity, Normal):  # whose lower tail is cut off
            low = quantity.center.item()
        if low < option.low or high > option.high:
            allowed = (
                f"at least {option.low:g}" if option.high == math.inf else f"from {option.low:g} to {option.high:,g}"
            )
            raise ValueError(f"{name} is in {option.unit}, and must be {allowed}, got {setting!r}.")
    return {key: value for key, value in quantities.items() if bounds(value) != (option.default, option.default)}


def _range_of_sum(name: str, single: str, quantities: Mapping[str, Distribution]) -> Array:
    """Return the range of an option for one signal: the quantity for all signals, plus the one for that alone."""
    given = [bounds(quantities[key]) for key in (name, single) if key in quantities]
    return np.sum(given, axis=0) if given else np.full(2, DEFAULTS[name])


@dataclass(frozen=True)
class Channel:
    """The way of `size` signals into the plant or out of it, through the imperfections that a loop has there."""

    size: int
    dt: float
    imperfections: tuple[Imperfection, ...]

    @classmethod
    def of(
        cls, side: str, size: int, dt: float, quantities: Mapping[str, Distribution], reaches: Mapping[str, float]
    ) -> Self:
        """Make the channel that has room for any episode with these `quantities`, and errors up to their `reaches`."""
        present = []
        for imperfection in IMPERFECTIONS:
            name = imperfection.name
            if imperfection.side != side or not any(key.partition("[")[0] == name for key in quantities):
                continue
            singles = [f"{name}[{i}]" for i in range(size)]
            ranges = np.array([_range_of_sum(name, single, quantities) for single in singles])
            # An episode that has both errors gets no more than the larger reach, since `Delay` ends there.
            reach = max(reaches.get(key, 0.0) for key in (name, *singles))
            is_ideal = (ranges == DEFAULTS[name]).all() and not reach
            if is_ideal and imperfection.n_states:  # which would only cost time
                continue
            present.append(imperfection.sized(float(ranges.min()), float(ranges.max()), reach))
        return cls(size, dt, tuple(present))

    @property
    def n_states(self) -> int:
        return self.size * sum(imperfection.n_states for imperfection in self.imperfections)

    def __call__(
        self, signal: ca.SX, memory: ca.SX, quantities: Mapping[str, ca.SX], is_first: ca.SX
    ) -> tuple[ca.SX, ca.SX]:
        """Return what comes out, and the next memory. In the first step it starts at rest, whatever `memory` is."""
        stored = iter(ca.vertsplit(memory, self.size))
        out = signal
        kept: list[ca.SX] = []
        for imperfection in self.imperfections:
            states = [ca.if_else(is_first, at_rest, next(stored)) for at_rest in imperfection.rest(signal)]
            values = [self._values(name, quantities) for name in imperfection.named_options]
            out, next_states = imperfection.step(out, states, values, self.dt)
            kept += next_states
        return out, stack(*kept)

    def _values(self, name: str, quantities: Mapping[str, ca.SX]) -> ca.SX:
        """Return an option's value for each signal. A spread's delay for all comes on top of a signal's own."""
        values = []
        for i in range(self.size):
            given = [quantities[key] for key in (name, f"{name}[{i}]") if key in quantities]
            values.append(sum(given) if given else DEFAULTS[name])
        return stack(*values)

"""Setpoints and disturbances: signals that go on for as long as an episode does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_positive, as_vector
from youla_envs.modelling.distributions import Distribution
from youla_envs.tracing.graph import Batched, flatten, function, pieces, stack
from youla_envs.tracing.tracer import Shapes, trace

#: A Lehmer generator in the graph itself, so that steps go on when the noise is off. Its products stay below
#: 2²², and are thus exact in float32.
_MULTIPLIER = 120
_MODULUS = 32749


@dataclass(frozen=True)
class Steps:
    """A signal whose entries each jump to a new level, uniform in [low, high], after each random `hold`.

    An episode begins at a random level, part of the way through a hold.

    ```python
    setpoint = ye.Steps(15.0, 25.0, hold=(15.0, 40.0))
    ```

    :param low: One number, or one for each entry; `high` likewise.
    :param hold: The shortest and the longest time at one level, in seconds.
    """

    low: ArrayLike
    high: ArrayLike
    hold: tuple[float, float]

    def __post_init__(self) -> None:
        low = as_array("Steps' low", np.atleast_1d(self.low), (None,))
        if (as_vector("Steps' high", self.high, len(low)) < low).any():
            raise ValueError(f"Steps needs low <= high, got {self.low!r} and {self.high!r}. Swap them.")
        shortest, longest = as_vector("Steps' hold", self.hold, 2)
        if not 0 < shortest <= longest:
            raise ValueError(f"Steps' hold must be (shortest, longest), in seconds and positive, got {self.hold!r}.")


@dataclass(frozen=True)
class Noise:
    """A signal of Gaussian noise about `mean`, where it starts. It is white, or has passed a first-order filter.

    `std` is its standard deviation after the filter. Like all noise, it follows the env's `noise_scale`.

    ```python
    wind = ye.Noise(std=2.0, mean=10.0, time_constant=5.0)
    ```

    :param time_constant: That of the filter, in seconds; 0 for white noise.
    """

    std: ArrayLike
    mean: ArrayLike = 0.0
    time_constant: float = 0.0

    def __post_init__(self) -> None:
        as_positive("Noise's time_constant", self.time_constant, or_zero=True)
        if (as_vector("Noise's std", self.std, self.size) < 0).any():
            raise ValueError(f"Noise's std must not be negative, got {self.std!r}.")
        as_vector("Noise's mean", self.mean, self.size)

    @property
    def size(self) -> int:
        return max(np.size(self.std), np.size(self.mean))


#: One of these, a constant, a function `(t, p)`, or a list of them side by side.
SignalLike = Steps | Noise | ArrayLike | Callable[..., Any] | Sequence[Any]


class _Source(ABC):
    """One part of a signal, on symbols. Its state is passed in and out; in the state `rest` it is at its centre.

    :cvar ends: The states at the two ends of its range, if a state sets its level.
    :cvar timers: The entries of its state that count down to its next change.
    """

    rest: Sequence[float] = ()
    ends: Sequence[Sequence[float]] = ()
    timers: Sequence[int] = ()
    n_seeds = n_noises = 0

    def first(self, seeds: ca.SX) -> ca.SX:
        """Return the first state, from draws that are uniform in [0, 1)."""
        return stack(*self.rest)

    @abstractmethod
    def value(self, state: ca.SX, t: ca.SX, p: ca.SX) -> ca.SX: ...

    def next(self, state: ca.SX, noise: ca.SX) -> ca.SX:
        return state

    def gaussian(self) -> "_Source":
        """Return a source with the same mean, variance and memory that is linear in its noise."""
        return self


class _FunctionSource(_Source):
    def __init__(self, traced: ca.Function) -> None:
        self.traced = traced

    def value(self, state: ca.SX, t: ca.SX, p: ca.SX) -> ca.SX:
        return self.traced(t, p)


class _StepSource(_Source):
    """The state is the level as a share, the steps that it still holds, and the generator."""

    rest = (0.5, 2.0, 1.0)
    ends = (0.0, 2.0, 1.0), (1.0, 2.0, 1.0)
    timers = (1,)
    n_seeds = 1

    def __init__(self, low: float, high: float, hold: Array) -> None:
        self.low = low
        self.high = high
        self.hold = hold

    @staticmethod
    def _draw(number: ca.SX) -> ca.SX:
        product = _MULTIPLIER * number
        return product - _MODULUS * ca.floor((product + 0.5) / _MODULUS)

    def first(self, seeds: ca.SX) -> ca.SX:
        number = ca.floor(1 + seeds * (_MODULUS - 1))
        return stack(self._draw(number) / _MODULUS, ca.ceil(seeds * self.hold[1]), self._draw(number))

    def value(self, state: ca.SX, t: ca.SX, p: ca.SX) -> ca.SX:
        return self.low + (self.high - self.low) * state[0]

    def next(self, state: ca.SX, noise: ca.SX) -> ca.SX:
        for_hold = self._draw(state[2])
        hold = ca.floor(self.hold[0] + (self.hold[1] - self.hold[0]) / _MODULUS * for_hold + 0.5)
        renewed = stack(self._draw(for_hold) / _MODULUS, hold, self._draw(for_hold))
        return ca.if_else(state[1] <= 1, renewed, stack(state[0], state[1] - 1, state[2]))

    def gaussian(self) -> _Source:
        pole = max(0.0, 1 - 1 / self.hold.mean())
        return _NoiseSource((self.low + self.high) / 2, (self.high - self.low) / math.sqrt(12), pole)


class _NoiseSource(_Source):
    rest = (0.0,)
    ends = (-2.0,), (2.0,)  # in standard deviations
    n_noises = 1

    def __init__(self, mean: float, std: float, pole: float) -> None:
        self.mean = mean
        self.std = std
        self.pole = pole

    def value(self, state: ca.SX, t: ca.SX, p: ca.SX) -> ca.SX:
        return self.mean + self.std * state

    def next(self, state: ca.SX, noise: ca.SX) -> ca.SX:
        return self.pole * state + math.sqrt(1 - self.pole**2) * noise


class OneStep(_Source):
    """A source that steps once. Its state, which whoever runs it sets, is the level before, after, and the time."""

    rest = (0.0, 0.0, 0.0)

    def value(self, state: ca.SX, t: ca.SX, p: ca.SX) -> ca.SX:
        return ca.if_else(t < state[2], state[0], state[1])


def _sources(role: str, given: Any, dt: float, shapes: Shapes) -> list[_Source]:
    if given is None:
        return []
    if isinstance(given, _Source):
        return [given]
    if isinstance(given, Steps):
        low = np.atleast_1d(given.low).astype(float)
        hold = as_vector("hold", given.hold, 2) / dt
        return [_StepSource(*ends, hold) for ends in zip(low, as_vector("high", given.high, len(low)), strict=True)]
    if isinstance(given, Noise):
        pole = math.exp(-dt / given.time_constant) if given.time_constant else 0.0
        means, stds = (as_vector(role, part, given.size) for part in (given.mean, given.std))
        return [_NoiseSource(mean, std, pole) for mean, std in zip(means, stds, strict=True)]
    if isinstance(given, list | tuple):
        return [source for part in given for source in _sources(role, part, dt, shapes)]
    if isinstance(given, Distribution):
        raise ValueError(
            f"{role} must be Steps, Noise, a number or a function (t, p), got {given!r}. For one random level in "
            "each episode, put that among the parameters and write lambda t, p: p.level."
        )
    if not callable(given):
        constant = as_array(role, np.atleast_1d(given), (None,))
        return _sources(role, lambda: constant, dt, shapes)
    return [_FunctionSource(trace(role, given, {"t": None, "p": shapes}, None))]


class Range(NamedTuple):
    """The range of one entry of a signal.

    :ivar ends: The signal's whole state with that entry at one end, and with it at the other.
    :ivar is_held: Whether it stays there for long. `Noise` only passes through.
    """

    ends: list[Array]
    is_held: bool


class Signal:
    """What a user gave as `role`, as graphs. None has no entries."""

    def __init__(self, role: str, given: SignalLike | None, dt: float, shapes: Shapes) -> None:
        sources = _sources(role, given, dt, shapes)
        self.dt = dt
        self.rest = np.array([entry for source in sources for entry in source.rest], dtype=float)
        self.ranges: list[Range] = []
        #: The entries of the state that count down to a change.
        self.timers: list[int] = []
        first = 0
        for source in sources:
            before = self.rest[:first]
            after = self.rest[first + len(source.rest) :]
            if source.ends:
                ends = [np.concatenate([before, end, after]) for end in source.ends]
                self.ranges.append(Range(ends, is_held=not source.n_noises))
            self.timers += [first + i for i in source.timers]
            first += len(source.rest)
        state, states = pieces("state", [len(source.rest) for source in sources])
        seed, seeds = pieces("seeds", [source.n_seeds for source in sources])
        noise, noises = pieces("noise", [source.n_noises for source in sources])
        t = ca.SX.sym("t")
        p = ca.SX.sym("p", sum(map(math.prod, shapes.values())))
        parts = list(zip(sources, states, seeds, noises, strict=True))
        self.first = function("first", [seed], [stack(*(source.first(own) for source, _, own, _ in parts))])
        self.value = function("value", [state, t, p], [stack(*(source.value(own, t, p) for source, own, *_ in parts))])
        self.next = function("next", [state, noise], [stack(*(source.next(own, w) for source, own, _, w in parts))])
        self.size = self.value.nnz_out(0)
        self.n_seeds = seed.numel()
        self.n_noises = noise.numel()
        #: The same signal with `Noise` in place of `Steps`, as a linear design takes it. Give it in this one's place.
        self.gaussian = [source.gaussian() for source in sources]

    @cached_property
    def _identity(self) -> tuple[Any, ...]:
        graphs = (flatten(graph) for graph in (self.first, self.value, self.next))
        return self.dt, self.rest.tobytes(), self.n_seeds, self.n_noises, self.value.nnz_in(2), *graphs

    def __eq__(self, other: object) -> bool:
        """Compare signals by what they compute, so that loops with the same signal share their graphs."""
        return isinstance(other, Signal) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def sample(self, rng: np.random.Generator, p: Array, n_steps: int, at_rest: bool = False) -> Array:
        """Draw the signal, (steps, episodes, entries), with one episode for each row of parameters `p`."""
        first, value, advance = (Batched(traced, len(p)) for traced in (self.first, self.value, self.next))
        state = self.rest if at_rest else first(rng.random((len(p), self.n_seeds)))[0]
        values = []
        for k in range(n_steps):
            values.append(value(state, k * self.dt, p)[0])
            state = state if at_rest else advance(state, rng.standard_normal((len(p), self.n_noises)))[0]
        return np.array(values)

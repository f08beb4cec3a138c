"""Which steps to make. Each test rests at some levels of the setpoints and loads, and then steps one of them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sb3_youla.response.meters import tracked_outputs
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.operating import LONGEST_RUN, draw_parameters
from youla_envs.modelling.signals import OneStep

#: The `stepped` of a test that only rests, with noise; and of one that steps all setpoints together.
AT_REST = -1
TOGETHER = -2
#: A small step and a large one, as shares of the signal's range.
SMALL_STEP = 0.1
LARGE_STEP = 0.8
#: A signal that changes in more than this share of the samples is not held at levels, so nobody steps it.
_SMOOTH = 0.2
#: The network's gain can differ from level to level, so the loop rests at many.
_N_RESTS = 8


def is_held(signals: Array) -> Array:
    """Tell for each entry of signals (steps, episodes, entries) whether it stays at levels, as opposed to moving."""
    n_steps, n_episodes, _ = signals.shape
    return np.count_nonzero(np.diff(signals, axis=0), axis=(0, 1)) <= _SMOOTH * n_steps * n_episodes


class Ranges(NamedTuple):
    """The range of each setpoint and then of each load. One that the task does not step stays at its centre."""

    low: Array
    span: Array

    @classmethod
    def of(cls, loop: ClosedLoop) -> Self:
        rng = np.random.default_rng(0)
        parameters = draw_parameters(loop.model.parameters, rng)
        n_steps = min(loop.n_steps, LONGEST_RUN)
        drawn = np.concatenate([signal.sample(rng, parameters, n_steps) for signal in loop.draws.signals], axis=-1)
        calm = [signal.sample(rng, parameters, n_steps, at_rest=True) for signal in loop.draws.signals]
        centers = np.concatenate(calm, axis=-1).mean(axis=(0, 1))
        is_stepped = is_held(drawn)
        n_tracked = len(tracked_outputs(loop.model))
        is_stepped[n_tracked : loop.model.n_references] = False
        is_stepped &= n_tracked > 0
        low = np.where(is_stepped, drawn.min(axis=(0, 1)), centers)
        return cls(low, np.where(is_stepped, np.ptp(drawn, axis=(0, 1)), 0.0))

    @property
    def stepped(self) -> list[int]:
        return np.flatnonzero(self.span).tolist()

    def moved_by(self, entry: int, n_setpoints: int) -> Array:
        """Mark the signals that a step of this entry moves. With one setpoint, there is none `TOGETHER`."""
        numbers = np.arange(len(self.span))
        if entry != TOGETHER:
            return numbers == entry
        setpoints = (numbers < n_setpoints) & (self.span > 0)
        return setpoints & (setpoints.sum() > 1)


@dataclass(frozen=True, eq=False)
class StepList:
    """A list of tests. The levels `before` and `after` are (tests, signals), as shares of their `ranges`."""

    ranges: Ranges
    before: Array
    after: Array

    @classmethod
    def usual(cls, loop: ClosedLoop) -> Self:
        """List an engineer's tests: small and large steps of each setpoint, large ones of each load, and rests."""
        ranges = Ranges.of(loop)
        n_setpoints = loop.model.n_references
        middle = np.full(len(ranges.span), 0.5)
        lowest = (1 - LARGE_STEP) / 2
        highest = 1 - lowest
        pairs = []
        for entry in ranges.stepped:
            ends = [(lowest, highest)]
            if entry < n_setpoints:
                ends += [(low, low + SMALL_STEP) for low in np.linspace(lowest, highest - SMALL_STEP, 3)]
            for low, high in ends:
                below, above = (np.where(ranges.moved_by(entry, n_setpoints), level, middle) for level in (low, high))
                pairs += [(below, above), (above, below)]
        together = ranges.moved_by(TOGETHER, n_setpoints)
        if together.any():
            below, above = (np.where(together, level, middle) for level in (0.3, 0.7))
            pairs += [(below, above), (above, below)]
        for level in (np.arange(_N_RESTS) + 0.5) / _N_RESTS:
            levels = np.where(np.arange(len(middle)) < n_setpoints, level, middle)
            pairs.append((levels, levels))
        before, after = np.swapaxes(pairs, 0, 1)
        return cls(ranges, before, after)

    @classmethod
    def drawn(cls, loop: ClosedLoop, rng: np.random.Generator) -> Self:
        """Draw other tests of the same kinds, for training and retuning. They fill the engine's blocks of 16."""
        ranges = Ranges.of(loop)
        n_setpoints = loop.model.n_references
        stepped = ranges.stepped + ([TOGETHER] if ranges.moved_by(TOGETHER, n_setpoints).any() else [])
        n_tests = 16 * max(2, math.ceil((_N_RESTS + 6 * len(stepped)) / 16))
        before = rng.uniform(0.1, 0.9, (n_tests, len(ranges.span)))
        for entry in range(n_setpoints):
            before[-_N_RESTS:, entry] = rng.permutation(np.linspace(0, 1, _N_RESTS))
        after = before.copy()
        turns = stepped + [entry for entry in stepped if entry < n_setpoints]  # a setpoint gets two
        entries = np.resize(turns, n_tests - _N_RESTS) if stepped else np.zeros(0)
        for entry in stepped:
            rows = np.flatnonzero(entries == entry)
            smallest = SMALL_STEP if entry < n_setpoints else LARGE_STEP / 2
            sizes = np.geomspace(smallest, LARGE_STEP, len(rows))
            goes_up = np.arange(len(rows)) % 2
            for column in np.flatnonzero(ranges.moved_by(entry, n_setpoints)):
                lows = 0.05 + (0.9 - sizes) * rng.permutation(np.linspace(0, 1, len(rows)))
                before[rows, column] = lows + sizes * (1 - goes_up)
                after[rows, column] = lows + sizes * goes_up
                # Every third time, the next setpoint goes the other way.
                goes_up = np.where(np.arange(len(rows)) % 3 == column % 3, 1 - goes_up, goes_up)
        return cls(ranges, before, after)

    def shifted(self, rng: np.random.Generator) -> Self:
        """Return the same steps at levels nearby. A network that met only fixed ones would behave at those alone."""
        shift = rng.uniform(-1, 1, self.before.shape) / _N_RESTS
        lowest = np.minimum(self.before, self.after)
        highest = np.maximum(self.before, self.after)
        shift = np.clip(shift, -lowest, 1 - highest)
        return replace(self, before=self.before + shift, after=self.after + shift)

    def __len__(self) -> int:
        return len(self.before)

    @property
    def shares(self) -> Array:
        """The size of each test's step, as a share of the range."""
        return np.abs(self.after - self.before).max(axis=1, initial=0.0)

    @property
    def stepped(self) -> Array:
        """The signal that each test steps, or `AT_REST` or `TOGETHER`."""
        found = np.full(len(self), AT_REST)
        tests, entries = np.nonzero(self.after != self.before)
        found[tests] = entries
        found[np.bincount(tests, minlength=len(self)) > 1] = TOGETHER
        return found

    def signal_states(self, time: float) -> Array:
        """Return the first states of the signals of `with_single_steps`, for steps at this time."""
        low, span = self.ranges
        parts = low + span * self.before, low + span * self.after, np.full(self.before.shape, time)
        return np.stack(parts, axis=-1).reshape(len(self), -1)


def with_single_steps(loop: ClosedLoop) -> ClosedLoop:
    """Return `loop` with signals that step once, as a `StepList` says."""
    setpoint, disturbance = ([OneStep()] * signal.size or None for signal in loop.draws.signals)
    return loop.changed(setpoint=setpoint, disturbance=disturbance)

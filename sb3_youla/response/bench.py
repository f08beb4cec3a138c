"""Makes a list of steps under any controller, and sets its figures beside the base controller's."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from sb3_youla.engine.arrays import require_memory, to_blocks
from sb3_youla.episodes.runner import Runner, Trial
from sb3_youla.response.meters import StepMeter, tracked_outputs
from sb3_youla.response.steps import AT_REST, SMALL_STEP, StepList, with_single_steps
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import signal_sizes

#: An output has settled once it stays within this share of its step.
BAND = 0.02
#: A test rests for so many episodes, and then holds its step for so many.
_BEFORE = 4
_HOLD = 8
#: Nobody notices this share of a step in an output, nor a hundredth of that in an input's move at rest.
_UNNOTICED = 0.005


class Figures(NamedTuple):
    """The figures of each test, with a column for each tracked output or each input. Times are in samples.

    :ivar settling: The time until all outputs stay in their bands, in one column. Over half the hold, it is
        infinite.
    :ivar error: The sum of the absolute error.
    :ivar overshoot: How far an output passes its new setpoint; or, if that stays, how far it leaves it.
    :ivar travel: An input's mean absolute change in a sample.
    :ivar reach: How far an input goes from where it was.
    """

    settling: Array
    error: Array
    overshoot: Array
    travel: Array
    reach: Array


@dataclass(frozen=True, eq=False)
class Bench:
    """The tests of a `StepList` on one loop. Steps have no noise, and rests have the task's.

    :ivar loop: The one that has `with_single_steps`.
    :ivar sizes: For each test and output, what its band is a share of: the step of its setpoint; a like step, where
        another setpoint steps; and after a load, the base's largest error, but at least a small step.
    :ivar follows: Whether the base takes that output at least half of the way. If not, it is not judged.
    """

    loop: ClosedLoop
    steps: StepList
    trial: Trial
    sizes: Array
    follows: Array

    @classmethod
    def of(cls, loop: ClosedLoop, steps: StepList, rng: np.random.Generator, dtype: DTypeLike = np.float32) -> Self:
        loop = with_single_steps(loop)
        n_steps = loop.lasting((_BEFORE + _HOLD) * loop.n_steps).n_steps
        require_memory(24 * len(steps) * n_steps * loop.draws.n_noises, "Testing steps", "Lower the episode_length.")
        noise = _noise_at_rest(loop, steps, rng, n_steps, dtype)
        starts, values = loop.draws.draw_without_errors(rng, len(steps))
        trial = Trial(starts, values, noise, n_steps, dtype)
        spans = steps.ranges.span[: len(tracked_outputs(loop.model))]
        ones = np.ones((len(steps), len(spans)))
        unsized = cls(loop, steps, trial, ones, ones > 0)
        readings = unsized._readings(Runner.own(loop), None)
        like_steps = steps.shares[:, None] * spans
        disturbed = np.maximum(np.nan_to_num(readings["overshoot"], posinf=0.0), SMALL_STEP * spans)
        is_setpoint = (steps.stepped < loop.model.n_references)[:, None]
        sizes = np.where(is_setpoint & (like_steps > 0), like_steps, disturbed)
        follows = (readings["left"] < sizes / 2) & (steps.stepped != AT_REST)[:, None]
        return cls(loop, steps, trial, np.where(sizes > 0, sizes, 1.0), follows)

    @property
    def n_before(self) -> int:
        return _BEFORE * self.loop.n_steps

    @property
    def meter(self) -> StepMeter:
        return StepMeter(self.loop.model)

    @property
    def _resolution(self) -> Array:
        model = self.loop.model
        return model.rounding_steps[list(tracked_outputs(model))]

    @cached_property
    def bands(self) -> Array:
        return np.where(self.follows, np.maximum(BAND * self.sizes, self._resolution), np.finfo(np.float32).max)

    def _presets(self, steps: StepList, n_before: int, **settings: Array | float) -> dict[str, Array]:
        """Return a trial's `presets` for `steps` after so many samples. `settings` are more of the meter's."""
        changes = (steps.after - steps.before)[:, : self.sizes.shape[1]]
        first = max(n_before - self.loop.model.preview, 1)
        usual = {"first": first, "size": self.sizes, "band": self.bands, "direction": np.sign(changes), "usual_move": 1}
        return {
            "signals": steps.signal_states((first + self.loop.model.preview - 0.5) * self.loop.task.dt),
            "meter": self.meter.memory.rows(len(steps), **usual | settings),
        }

    @cached_property
    def tests(self) -> Trial:
        """The `trial` with its steps, for a loop that has the `meter`."""
        return replace(self.trial, presets=self._presets(self.steps, self.n_before))

    def redrawn(self, rng: np.random.Generator, hold: int, **settings: Array | float) -> Trial:
        """Return like tests, with new noise and levels, and with `hold` samples before each step and after it."""
        noise = _noise_at_rest(self.loop, self.steps, rng, 2 * hold, self.trial.dtype)
        presets = self._presets(self.steps.shifted(rng), hold, **settings)
        return replace(self.trial, noise=noise, n_steps=2 * hold, presets=presets)

    def _readings(self, runner: Runner, gains: Mapping[str, float] | None) -> dict[str, Array]:
        """Return the parts of the meter's last memory. Those of a test that has diverged are infinite."""
        runner = runner.metered(self.meter)
        states = runner.last_states(replace(self.tests, gains=gains))
        is_lost = ~np.isfinite(states).all(axis=1, keepdims=True)
        memory = np.where(is_lost, np.inf, states[:, runner.loop.graphs.state["meter"]])
        return {name: memory[:, self.meter.memory[name]] for name in self.meter.memory.sizes}

    def figures(self, runner: Runner, gains: Mapping[str, float] | None = None) -> Figures:
        """Test a controller that is in this `loop`. Under a spread, `gains` replace its own."""
        readings = self._readings(runner, gains)
        hold = self.trial.n_steps - self.n_before
        settling = np.maximum(readings["last_outside"] + 1 - self.n_before, 0)
        settling = np.where(settling > hold / 2, np.inf, settling)
        return Figures(settling, readings["error"], readings["overshoot"], readings["travel"] / hold, readings["reach"])

    @cached_property
    def base(self) -> Figures:
        """The figures of the user's own controller."""
        return self.figures(Runner.own(self.loop))

    @cached_property
    def usual_time(self) -> float:
        """The samples within which the base settles in most tests, or an episode's if it does in none."""
        times = self.base.settling[np.isfinite(self.base.settling) & (self.base.settling > 0)]
        return float(np.quantile(times, 0.75)) if times.size else float(self.loop.n_steps)

    @cached_property
    def slack(self) -> Figures:
        """The differences in each figure that are too small to notice."""
        of_outputs = np.maximum(_UNNOTICED * self.sizes, self._resolution)
        of_inputs = _UNNOTICED * signal_sizes(self.loop)[1] * np.ones((len(self.steps), 1))
        of_time = np.maximum(BAND * np.nan_to_num(self.base.settling, posinf=0.0), 1.0)
        return Figures(of_time, of_outputs * self.usual_time, of_outputs, of_inputs / 100, of_inputs)

    @cached_property
    def judged(self) -> Figures:
        """Whether each figure of each test means anything. None does in which the base has no finite one."""
        rests = (self.steps.stepped == AT_REST)[:, None]
        applies = self.base.settling > 0, self.follows, self.follows, rests, self.follows.any(axis=1, keepdims=True)
        return Figures(*(each & np.isfinite(base) for each, base in zip(applies, self.base, strict=True)))

    def ratios(self, figures: Figures) -> Figures:
        """Return each figure over the base's, which gets the `slack`. It is 0 where it is not `judged`."""
        found = []
        for ours, base, slack, judged in zip(figures, self.base, self.slack, self.judged, strict=True):
            found.append(np.divide(ours, base + slack, out=np.zeros(ours.shape), where=judged))
        return Figures(*found)


def _noise_at_rest(
    loop: ClosedLoop, steps: StepList, rng: np.random.Generator, n_steps: int, dtype: DTypeLike
) -> Array:
    """Draw the noise of a `Trial` in which only the rests have any."""
    noise = np.zeros((len(steps), n_steps, loop.draws.n_noises), dtype)
    rests = steps.stepped == AT_REST
    noise[rests] = rng.normal(0.0, loop.draws.noise_scale, noise[rests].shape)
    return to_blocks(noise, dtype)[None]

"""How far a controller holds on each axis of model error, and the spread that follows for training."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.evaluation.runner import Runner, Trial
from youla_envs.checks import Array, as_count, as_positive
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.spread import SHARE, Axis
from youla_envs.progress import waiting

#: Margins are measured on episodes this many times as long as the task's, since a slow instability needs time.
LONG = 10
#: The search takes this many even steps up to the cap. It then halves the first that fails, until it is within
#: 1/128 of the cap and an eighth of the margin, or at most so many times.
_STEPS = 4
_HALVINGS = 10
#: Training goes this far past the base controller's margins, so that its own do not end just short of them.
_OVERREACH = 1.15
#: Apart from the seeds of `margins`, which thus judges a policy on draws that had no part in its training.
_SPREAD_SEED = np.random.SeedSequence(0, spawn_key=(3,))
_spreads: dict[Hashable, dict[str, float]] = {}


class NoYardstick(ValueError):
    """The error for a base controller whose own cost gives nothing to measure margins by."""


@dataclass(frozen=True)
class Yardstick:
    """The rule that a controller holds while its mean cost is at most `cost_factor` times the base's nominal one.

    :ivar max_error: The cap on a parameter's or a gain's error, as a share; `max_delay` likewise, in samples.
    """

    cost_factor: float = 2.0
    max_error: float = 0.3
    max_delay: float = 2.0

    def __post_init__(self) -> None:
        if as_positive("cost_factor", self.cost_factor) <= 1:
            raise ValueError(f"cost_factor must be above 1, or not even the base would hold. Got {self.cost_factor}.")
        as_positive("max_error", self.max_error)
        as_count("max_delay, in samples,", math.ceil(as_positive("max_delay", self.max_delay)), most=10_000)

    def limit(self, base_cost: Any) -> Any:
        """Return the cost up to which a controller holds, for one base cost or an array of them, also if negative."""
        return base_cost + (self.cost_factor - 1) * abs(base_cost)

    def caps(self, loop: ClosedLoop) -> dict[str, float]:
        """Return the error at which the search ends, for each axis."""
        return {name: self._cap(axis) for name, axis in loop.draws.axes.items()}

    def _cap(self, axis: Axis) -> float:
        if axis.unit == SHARE:
            return min(self.max_error, 0.99 * axis.limit)
        return self.max_delay


def cost_ceiling(nominal_costs: Array) -> float:
    """Return the most that an episode of a spread counts as. One that explodes would otherwise be the whole mean."""
    return 100 * float(np.abs(nominal_costs).mean())


@dataclass(frozen=True, eq=False)
class MarginSearch:
    """A search that judges every controller on the same long episodes, by the same `limit` on their mean cost.

    :ivar loop: The loop, with room for errors up to the `caps`. A controller that is judged must run in this one.
    :ivar own: The user's own controller in it.
    """

    loop: ClosedLoop
    own: Runner
    trial: Trial
    caps: dict[str, float]
    limit: float

    @classmethod
    def of(cls, loop: ClosedLoop, yardstick: Yardstick, n_episodes: int, rng: np.random.Generator) -> Self:
        caps = yardstick.caps(loop)
        loop = loop.changed(spread=caps)
        own = Runner.own(loop)
        trial = Trial.draw(loop, rng, as_count("n_episodes", n_episodes, most=10**6), LONG * loop.n_steps)
        long = float(own.costs(trial).mean())
        short = float(own.costs(Trial.draw(loop, rng, n_episodes, loop.n_steps)).mean())
        if not math.isfinite(long) or abs(long) > 100 * LONG * abs(short):
            raise NoYardstick(
                f"The base controller does not hold the nominal plant: its cost is {short:.4g} in one episode, and "
                f"{long:.4g} in one {LONG} times as long. So it has no margins. Examine it with check_task."
            )
        if long == 0:
            raise NoYardstick(
                "The base controller's cost is 0, so nothing can be measured against it. Give the task noise, or "
                "starts away from its goal."
            )
        return cls(loop, own, trial, caps, yardstick.limit(long))

    def margins(self, runner: Runner) -> dict[str, float]:
        """Find for each axis the largest error that holds, below the smallest that was found to fail."""
        held = dict.fromkeys(self.caps, 0.0)
        failed: dict[str, float] = {}

        def attempt(sizes: dict[str, float]) -> None:
            if not sizes:
                return
            costs = runner.costs(self.trial, [{name: size} for name, size in sizes.items()]).mean(axis=1)
            for (name, size), cost in zip(sizes.items(), costs, strict=True):
                if cost <= self.limit:
                    held[name] = size
                else:
                    failed[name] = size

        if not runner.costs(self.trial).mean() <= self.limit:
            return held
        for k in range(1, _STEPS + 1):
            attempt({name: cap * k / _STEPS for name, cap in self.caps.items() if name not in failed})
        for _ in range(_HALVINGS):
            wide = [name for name, size in failed.items() if size - held[name] > min(self.caps[name] / 127, size / 7.5)]
            attempt({name: (held[name] + failed[name]) / 2 for name in wide})
        return held


@waiting("Measuring the base controller's margins")
def _spread_of(loop: ClosedLoop) -> dict[str, float]:
    """Measure `margin_spread`, once in a process."""
    loop = Runner.own(loop).loop
    key = loop.changed(spread=Yardstick().caps(loop)).identity  # whose graphs know what each axis changes
    spread = _spreads.get(key)
    if spread is None:
        search = MarginSearch.of(loop, Yardstick(), 128, np.random.default_rng(_SPREAD_SEED))
        spread = {name: _OVERREACH * size for name, size in search.margins(search.own).items()}
        if len(_spreads) >= 64:
            _spreads.clear()
        _spreads[key] = spread
    return dict(spread)


def with_spread(loop: ClosedLoop) -> ClosedLoop:
    """Return `loop` under its `margin_spread`, unless it has a spread of its own."""
    if loop.draws.spread is not None:
        return loop
    return loop.changed(spread=_spread_of(loop))


def margin_spread(env: EnvLike) -> dict[str, float]:
    """Measure the model errors that `keep_margins` trains on: on each axis, 1.15 of the base controller's margin.

    This gives any algorithm the same:

    ```python
    env = gym.make("CruiseControl-v0", spread=sy.margin_spread("CruiseControl-v0"))
    ```

    :param env: A `Task`, its env or its id.
    :return: The largest error on each axis, as a share of a parameter or a gain, or in samples.
    """
    return _spread_of(traced_loop(env, "margin_spread").changed(spread=None))

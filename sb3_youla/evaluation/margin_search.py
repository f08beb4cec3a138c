"""How far a controller holds on each axis of model error, and the spread that follows for training."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.evaluation.trials import OWN, Contender, Trial
from youla_envs.checks import as_count, as_positive
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.progress import waiting

#: Margins are measured on episodes this many times as long as the task's, since a slow instability needs time.
LONG = 10
#: The search takes this many even steps up to the cap. It then halves the first that fails, until it is within
#: 1/128 of the cap and an eighth of the margin, or at most so many times.
_STEPS, _HALVINGS = 4, 10
#: Training goes this far past the base controller's margins, so that its own do not end just short of them.
_OVERREACH = 1.15
#: Apart from the seeds of `margins`, which thus judges a policy on draws that had no part in its training.
_SPREAD_SEED = np.random.SeedSequence(0, spawn_key=(3,))
_spreads: dict[Hashable, dict[str, float]] = {}


class NoYardstick(ValueError):
    """The base controller's own cost gives nothing to measure margins by."""


@dataclass(frozen=True)
class Yardstick:
    """A controller holds while its mean cost is at most `cost_factor` times the base's on the nominal plant.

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
        """Of one cost or of an array of them, also if negative."""
        return base_cost + (self.cost_factor - 1) * abs(base_cost)

    def caps(self, loop: ClosedLoop) -> dict[str, float]:
        by_sign = {-1: min(self.max_error, 0.99), 0: self.max_delay, 1: self.max_error}
        return {name: by_sign[axis.sign] for name, axis in loop.axes.items()}


@dataclass(frozen=True, eq=False)
class MarginSearch:
    """Judges every controller on the same long episodes, by the same `limit` on their mean cost."""

    trial: Trial
    caps: dict[str, float]
    limit: float

    @classmethod
    def of(cls, loop: ClosedLoop, yardstick: Yardstick, n_episodes: int, rng: np.random.Generator) -> Self:
        caps = yardstick.caps(loop)
        trial = Trial.draw(
            replace(loop, spread=caps), rng, as_count("n_episodes", n_episodes, most=10**6), LONG * loop.n_steps
        )
        long = float(trial.costs(OWN).mean())
        short = float(Trial.draw(trial.loop, rng, n_episodes, loop.n_steps).costs(OWN).mean())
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
        return cls(trial, caps, yardstick.limit(long))

    def margins(self, policy: Contender) -> dict[str, float]:
        """For each axis, the largest error found to hold below the smallest found to fail."""

        def holds(sizes: dict[str, float]) -> dict[str, bool]:
            variants = [{name: size} for name, size in sizes.items()]
            costs = self.trial.costs(policy, variants).mean(axis=1) if variants else []
            return {name: cost <= self.limit for name, cost in zip(sizes, costs, strict=True)}

        held, failed = dict.fromkeys(self.caps, 0.0), dict[str, float]()
        if not self.trial.costs(policy).mean() <= self.limit:
            return held
        for k in range(_STEPS + _HALVINGS):
            if k < _STEPS:
                sizes = {name: cap * (k + 1) / _STEPS for name, cap in self.caps.items() if name not in failed}
            else:
                wide = [
                    name for name, size in failed.items() if size - held[name] > min(self.caps[name] / 127, size / 7.5)
                ]
                sizes = {name: (held[name] + failed[name]) / 2 for name in wide}
            for name, good in holds(sizes).items():
                (held if good else failed)[name] = sizes[name]
        return held


@waiting("Measuring the base controller's margins")
def _spread_of(loop: ClosedLoop) -> dict[str, float]:
    """`margin_spread`, measured once in a process."""
    loop = loop.own
    key = replace(loop, spread=Yardstick().caps(loop)).identity  # whose graphs know what each axis changes
    if (spread := _spreads.get(key)) is None:
        search = MarginSearch.of(loop, Yardstick(), 128, np.random.default_rng(_SPREAD_SEED))
        if len(_spreads) >= 64:
            _spreads.clear()
        spread = _spreads[key] = {name: _OVERREACH * size for name, size in search.margins(OWN).items()}
    return dict(spread)


def with_spread(loop: ClosedLoop) -> ClosedLoop:
    """`loop` under its `margin_spread`, unless it has a spread of its own."""
    return replace(loop, spread=_spread_of(loop)) if loop.spread is None else loop


def margin_spread(env: EnvLike) -> dict[str, float]:
    """The model errors that `keep_margins` trains on: on each axis, up to 1.15 of the base controller's margin.

    `gym.make(env_id, spread=margin_spread(env_id))` gives any algorithm the same. Sizes are shares of a
    parameter or a gain, or samples.
    """
    return _spread_of(replace(traced_loop(env, "margin_spread"), spread=None))

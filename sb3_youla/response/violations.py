"""How far the states that have limits go, and how often they pass them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_youla.episodes.runner import Runner, Trial
from sb3_youla.response.meters import LimitMeter
from youla_envs.checks import Array


class Violation(NamedTuple):
    """The share of the steps that are beyond a limit, and the furthest, in the state's unit."""

    share: float
    furthest: float

    def is_worse_than(self, other: "Violation") -> bool:
        return self.share > other.share or self.furthest > other.furthest

    def __str__(self) -> str:
        return f"{100 * self.share:.2g}%, by {self.furthest:.3g}" if self.share else "never"


class Excursions(NamedTuple):
    """The extremes of each of the model's `limited_states`, and the two figures of its `Violation`."""

    lowest: Array
    highest: Array
    share: Array
    furthest: Array

    def over(self, base: "Excursions") -> "Excursions":
        """Divide each figure by the base's. Where neither passes a limit, `share` and `furthest` are 0."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return Excursions(*np.nan_to_num(np.divide(self, base), nan=0.0, posinf=np.inf))


def for_limit_meter(trial: Trial, meter: LimitMeter, size: Array | float = 1.0, price: Array | float = 0.0) -> Trial:
    first = trial.starts[:, meter.model.limited_states]
    memory = meter.memory.rows(trial.n_episodes, size=size, price=price, lowest=first, highest=first)
    return replace(trial, presets={"meter": memory})


def excursions(runner: Runner, trial: Trial) -> Excursions:
    """Measure them over all episodes of `trial`. One that diverges is beyond every limit, without end."""
    model = runner.loop.model
    limited = model.limited_states
    low = model.state_low[limited]
    high = model.state_high[limited]
    meter = LimitMeter(model)
    runner = runner.metered(meter)
    states = runner.last_states(for_limit_meter(trial, meter))
    memory = states[:, runner.loop.graphs.state["meter"]]
    last = states[:, limited]  # which the meter has not seen yet
    is_lost = ~np.isfinite(last)
    lowest = np.where(is_lost, -np.inf, np.fmin(memory[:, meter.memory["lowest"]], last)).min(axis=0)
    highest = np.where(is_lost, np.inf, np.fmax(memory[:, meter.memory["highest"]], last)).max(axis=0)
    counts = memory[:, meter.memory["beyond"]] + (last < low) + (last > high)
    shares = np.where(is_lost, 1.0, counts / trial.n_steps).mean(axis=0)
    with np.errstate(invalid="ignore"):
        furthest = np.fmax(low - lowest, highest - high).clip(0)
    return Excursions(lowest, highest, shares, furthest)


def violations(runner: Runner, seed: int, n_episodes: int = 1000) -> list[Violation]:
    """Measure how the controller passes the limits of each of the model's `limited_states`."""
    if not runner.loop.model.limited_states:
        return []
    found = excursions(runner, Trial.like_an_env(runner.loop, np.random.default_rng(seed), n_episodes, None))
    return list(map(Violation, found.share.tolist(), found.furthest.tolist()))

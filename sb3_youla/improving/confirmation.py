"""Runs the learned controller and the base law on the env itself, in pairs of episodes with the same seed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from sb3_youla.common.intervals import CONFIDENCE
from sb3_youla.improving.acting import Acting
from sb3_youla.improving.probe import Episode, Probe, ended_early
from youla_envs.checks import Array

FEWEST_PAIRS = 4
_MOST_PAIRS = 200
#: A bound on the mean gain counts no gain as more than this quantile.
_CUT = 0.8
_TITLES = {"error": "the absolute error", "travel": "the input's travel", "peak": "the input's peak"}
#: From these multiples of the base controller's on, a figure gets a warning.
_NOTICED = {"error": 1.1, "travel": 2.0, "peak": 2.0}


@dataclass(frozen=True)
class Figures:
    """Those of one controller, with an entry for each episode.

    :ivar travel: The mean size of each input's change in a step. `peak` is the furthest that it is from its median.
    :ivar error: The mean size of each tracking error.
    """

    returns: list[float]
    ended_early: list[bool]
    travel: list[list[float]]
    peak: list[list[float]]
    error: list[list[float]]


@dataclass(frozen=True)
class Confirmation:
    """What the env itself has shown of the `learned` controller, beside the `base` law."""

    base: Figures
    learned: Figures

    @classmethod
    def none(cls) -> Self:
        nothing = Figures([], [], [], [], [])
        return cls(nothing, nothing)

    @classmethod
    def on(cls, probe: Probe, base: Acting, learned: Acting, tracked: Sequence[int], n_steps: int, seed: int) -> Self:
        """Run pairs until two episodes of `n_steps` no longer fit the budget, or the learned one is surely worse."""
        episodes: list[Episode] = []
        seeds = np.random.default_rng([seed, 2**31]).integers(2**31, size=_MOST_PAIRS).tolist()
        found = cls.none()
        for pair_seed in seeds:
            if probe.steps_left < 2 * n_steps or found.interval[1] < 0:
                break
            for each in (base, learned):
                probe.run(each.driver(), pair_seed, episodes, n_steps)
            found = cls._of(episodes, probe, tracked)
        return found

    @classmethod
    def _of(cls, episodes: Sequence[Episode], probe: Probe, tracked: Sequence[int]) -> Self:
        layout = probe.layout
        rows = []
        for each, is_early in zip(episodes, ended_early(episodes).tolist(), strict=True):
            travel = np.abs(np.diff(each.u, axis=0)).sum(axis=0) / len(each.u)
            peak = np.abs(each.u - np.median(each.u, axis=0)).max(axis=0)
            error = np.abs(layout.y(each.observations)[:, tracked] - layout.r(each.observations)).mean(axis=0)
            rows.append((float(each.rewards.sum()), is_early, travel.tolist(), peak.tolist(), error.tolist()))
        base, learned = (Figures(*map(list, zip(*rows[first::2], strict=True))) for first in (0, 1))
        return cls(base, learned)

    @property
    def gains(self) -> Array:
        """How much higher the return is in each pair."""
        return np.subtract(self.learned.returns, self.base.returns)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the mean gain."""
        if len(self.gains) < FEWEST_PAIRS:
            return -np.inf, np.inf
        return _least_mean(self.gains), -_least_mean(-self.gains)

    @property
    def objection(self) -> str | None:
        """Why the gain is not confirmed, or None if it is."""
        low, high = self.interval
        # Where rewards are negative, to end early is to earn more.
        if sum(self.learned.ended_early) > sum(self.base.ended_early):
            return "More episodes were terminated early than under the base controller."
        if high < 0:
            return "The return is lower than under the base controller, so the model or its cost is wrong."
        if low <= 0:
            return "The difference in return may be luck. A larger budget would tell."
        return None

    def lines(self) -> list[str]:
        if not len(self.gains):
            return []
        base, learned = (float(np.mean(each.returns)) for each in (self.base, self.learned))
        low, high = self.interval
        mean = (
            f"Return: {learned:.4g} against the base controller's {base:.4g}, in {len(self.gains)} pairs of episodes. "
            f"The difference is {learned - base:+.3g} (95% interval: {low:+.3g} to {high:+.3g})."
        )
        if max(self.base.returns + self.learned.returns) < 0:
            mean += f" The cost is {learned / base:.2f} of the base controller's."
        worst = int(self.gains.argmin())
        ratios = [f"{_TITLES[name]} is {ratio:.2f}" for name, ratio in self._ratios.items()]
        lines = [
            mean,
            f"Worst pair: {self.learned.returns[worst]:.4g} against {self.base.returns[worst]:.4g}.",
            f"Relative to the base controller: {', '.join(ratios)}.",
        ]
        n_early = [sum(each.ended_early) for each in (self.learned, self.base)]
        if any(n_early):
            lines.append(f"Terminated early: {n_early[0]} episodes, against the base controller's {n_early[1]}.")
        return lines

    @property
    def _ratios(self) -> dict[str, float]:
        """Each figure over the base law's, for the signal on which that is largest."""
        found = {}
        for name in _TITLES:
            base, learned = (np.mean(getattr(each, name), axis=0) for each in (self.base, self.learned))
            if base.size:
                found[name] = float(np.max(learned / np.maximum(base, 1e-300)))
        return found

    def notes(self) -> list[str]:
        """Warn of what a higher return has been paid for with."""
        return [
            f"On the env, {_TITLES[name]} is {ratio:.1f} times the base controller's. If that matters, charge for it "
            "in the reward, or in cost=."
            for name, ratio in self._ratios.items()
            if ratio > _NOTICED[name]
        ]


def _least_mean(gains: Array) -> float:
    """Return a lower bound on their mean, by Student's t.

    The largest are cut down to the quantile `_CUT` first, which can only lower the mean. Otherwise one rescued episode
    would widen the interval so far that a controller which wins every pair is refused. Each loss counts in full.
    """
    cut = np.minimum(gains, np.quantile(gains, _CUT, method="lower"))
    t = scipy.special.stdtrit(len(cut) - 1, (1 + CONFIDENCE) / 2)
    return float(cut.mean() - t * cut.std(ddof=1) / np.sqrt(len(cut)))

"""Looks for the dead times under which a log is likeliest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sb3_youla.estimation.arrivals import UndelayedPlant
from sb3_youla.estimation.rules import longest_delay
from sb3_youla.fitting.estimation import Estimation
from sb3_youla.fitting.likelihood import Found
from sb3_youla.logs.log import Stretch

#: A negative log-likelihood that falls by the first tells two dead times apart at 95%. A note needs the second,
#: and the third for each row, which is 1% of the error.
_TELLS_APART = 1.92
_SURE = 15.0
_MATTERS = 0.01


class Range(NamedTuple):
    low: int
    high: int


@dataclass(frozen=True, eq=False)
class DelaySearch:
    """Dead times, with the best fit under them of the log's first rows."""

    plant: UndelayedPlant
    stretches: Sequence[Stretch]
    estimation: Estimation
    delays: dict[str, float]
    found: Found

    @classmethod
    def of(cls, plant: UndelayedPlant, stretches: Sequence[Stretch], estimation: Estimation, found: Found) -> Self:
        return cls(plant, stretches, estimation, plant.delays, estimation.refined(found))

    @property
    def longest(self) -> int:
        return longest_delay(max(len(stretch.t) for stretch in self.stretches))

    def _under(self, name: str, delay: float) -> Estimation:
        return self.estimation.along(self.plant.arrived(self.stretches, self.delays | {name: delay}))

    def _moved(self, name: str, delay: float) -> Self:
        estimation = self._under(name, delay)
        found = estimation.refined(self.found)
        return replace(self, estimation=estimation, delays=self.delays | {name: delay}, found=found)

    def _gain_of(self, other: Self) -> float:
        return self.found.score.value - other.found.score.value

    def _most_promising(self, name: str, candidates: Sequence[int]) -> int:
        """Compare dead times without fitting the rest anew."""
        return min(candidates, key=lambda delay: self._under(name, delay).on_first_rows().value(self.found.c))

    def _candidates(self, bounds: Range) -> list[int]:
        """List every short dead time, and the long ones some 8% apart."""
        grown = bounds.low + np.geomspace(1, bounds.high - bounds.low + 1, 60) - 1
        return np.unique(grown.round()).astype(int).tolist()

    def best(self, name: str, bounds: Range) -> Self:
        """Jump to the most promising whole number of samples, and go on from there while that helps."""
        best = self._moved(name, self._most_promising(name, self._candidates(bounds)))
        if self._gain_of(best) < 0 and float(self.delays[name]).is_integer():
            best = self
        for direction in (1, -1):
            while bounds.low <= best.delays[name] + direction <= bounds.high:
                other = best._moved(name, best.delays[name] + direction)
                if not best._gain_of(other) > 0.01:
                    break
                best = other
        return best

    def interval(self, name: str, bounds: Range) -> tuple[float, float]:
        """Return the dead times that the log cannot tell from this one, with the half sample to each side."""
        ends = []
        for direction in (-1, 1):
            end = self.delays[name]
            while bounds.low <= end + direction <= bounds.high:
                if self._gain_of(self._moved(name, end + direction)) < -_TELLS_APART:
                    break
                end += direction
            ends.append(min(max(end + direction / 2, bounds.low), bounds.high))
        return ends[0], ends[1]

    def note(self, name: str) -> str | None:
        """Say so if the log is clearly likelier under another dead time than the task's."""
        own = self.delays[name]
        bounds = Range(-2, max(self.longest, 1))
        others = [delay for delay in self._candidates(bounds) if delay != own]
        nearest = [delay for delay in (round(own) - 1, round(own) + 1) if delay != own]
        tried = [self._moved(name, delay) for delay in {self._most_promising(name, others), *nearest}]
        other = max(tried, key=self._gain_of)
        if not self._gain_of(other) > max(_SURE, _MATTERS * self.estimation.on_first_rows().n_rows):
            return None
        delay = other.best(name, bounds).delays[name]
        if delay < 0:
            return (
                "The measurement answers the input before the log shows that input. So the values are off. Each row "
                f"must hold the input that was sent after its measurement: move that column up by {-delay:g}."
            )
        return (
            f"The log fits clearly better with a dead time of about {delay:g} samples than with the task's {own:g}. "
            f"So the values are off, and their intervals too narrow. Add {name!r} to free, or a lag to the plant."
        )

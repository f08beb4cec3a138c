"""The rows of a comparison: each figure of the tests, in the task's units, and how far it is from the base's."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sb3_youla.response.bench import BAND, Bench, Figures
from sb3_youla.response.ceilings import NOTICEABLE
from sb3_youla.response.meters import tracked_outputs
from sb3_youla.response.steps import AT_REST, SMALL_STEP, TOGETHER
from sb3_youla.response.violations import Excursions
from youla_envs.checks import Array
from youla_envs.modelling.model import Model

#: A figure below this share of the least difference that anyone would notice is only rounding, and is shown as 0.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Measure:
    """One figure in one kind of test.

    :ivar figure: "settling", "error", "overshoot", "travel", "limits", or the input's "reach", which has no ceiling.
    :ivar test: The kind of test, and `name` that of the figure, with its unit.
    :ivar values: The mean over those tests, for the "base", the "learned" and any "retuned" controller.
    :ivar worst: For the last two, the largest ratio to the base's in any one test.
    :ivar noticed: The same, with a difference that is too small to notice added to the base's. It is what is judged.
    """

    figure: str
    test: str
    name: str
    values: dict[str, float]
    worst: dict[str, float]
    noticed: dict[str, float]

    def is_worse(self, who: str = "learned") -> bool:
        return self.noticed[who] > NOTICEABLE

    def misses(self, ceilings: Mapping[str, float], who: str = "learned") -> bool:
        return self.figure in ceilings and self.noticed[who] > NOTICEABLE * ceilings[self.figure]


class Label(NamedTuple):
    name: str
    unit: str

    @classmethod
    def of(cls, text: str) -> "Label":
        """Split "speed [m/s]", onto one line."""
        text = " ".join(text.split())
        found = re.fullmatch(r"(.+?) ?\[(.+)\]|(.+?) \((.+)\)", text)
        return cls(found[1] or found[3], found[2] or found[4]) if found else cls(text, "")

    def titled(self, figure: str, times: str = "") -> str:
        """Name a figure of this signal, in its unit `times` something."""
        return f"{figure} of {self.name} [{self.unit}{times}]" if self.unit else f"{figure} of {self.name}"


class Group(NamedTuple):
    """Tests of one kind. `outputs` are those whose setpoints they step."""

    title: str
    tests: Array
    outputs: Sequence[int]


def output_labels(model: Model) -> list[Label]:
    return [Label.of(model.measurement_names[i]) for i in tracked_outputs(model)]


def groups_of(bench: Bench) -> Iterator[Group]:
    model = bench.loop.model
    steps = bench.steps
    outputs = output_labels(model)
    is_small = steps.shares < 2 * SMALL_STEP
    for entry in steps.ranges.stepped:
        tests = steps.stepped == entry
        if entry < model.n_references:
            label = outputs[entry]
            kinds = [tests & is_small, tests & ~is_small]
            what = f"the setpoint of {label.name}"
        else:
            label = Label.of(model.disturbance_names[entry - model.n_references])
            kinds = [tests]
            what = f"a load ({label.name})"
        for chosen in kinds:
            size = f"{steps.shares[chosen].mean() * steps.ranges.span[entry]:.3g} {label.unit}".strip()
            yield Group(f"Steps of {what} by {size}", chosen, [entry])
    if TOGETHER in steps.stepped:
        yield Group("Steps of all setpoints together", steps.stepped == TOGETHER, steps.ranges.stepped)
    yield Group("At steady state, with noise", steps.stepped == AT_REST, [])


class _Row(NamedTuple):
    """A column of one of the `Figures`, and what takes it to the unit in its name."""

    figure: str
    column: int
    name: str
    factor: float = 1.0

    def of(self, figures: Figures, tests: Array) -> Array:
        return getattr(figures, self.figure)[tests, self.column]


def _rows(bench: Bench, group: Group) -> Iterator[_Row]:
    model = bench.loop.model
    dt = bench.loop.task.dt
    yield _Row("settling", 0, f"settling time to {BAND:.0%} [s]", dt)
    for i, label in enumerate(output_labels(model)):
        yield _Row("overshoot", i, label.titled("overshoot" if i in group.outputs else "largest error"))
        yield _Row("error", i, label.titled("absolute error", " x s"), dt)
    for i, label in enumerate(map(Label.of, model.input_names)):
        yield _Row("reach", i, label.titled("peak change"))
        yield _Row("travel", i, label.titled("travel per second"), 1 / dt)


def step_measures(bench: Bench, figures: Mapping[str, Figures]) -> list[Measure]:
    """Make a row of each figure that means anything in a group of tests. `figures` are by controller."""
    ratios = {who: bench.ratios(each) for who, each in figures.items()}
    found = []
    for group in groups_of(bench):
        for row in _rows(bench, group):
            tests = group.tests & getattr(bench.judged, row.figure)[:, row.column]
            if not tests.any():
                continue
            values = {}
            for who, each in {"base": bench.base, **figures}.items():
                found_in_tests = row.of(each, tests)
                is_rounding = found_in_tests < _ROUNDING * row.of(bench.slack, tests)
                values[who] = row.factor * float(np.where(is_rounding, 0, found_in_tests).mean())
            base = np.maximum(row.of(bench.base, tests), row.of(bench.slack, tests))
            worst = {who: float((row.of(each, tests) / base).max()) for who, each in figures.items()}
            noticed = {who: float(row.of(each, tests).max()) for who, each in ratios.items()}
            found.append(Measure(row.figure, group.title, row.name, values, worst, noticed))
    return found


def limit_measures(model: Model, base: Excursions, others: Mapping[str, Excursions]) -> list[Measure]:
    """Make rows of how far each state with limits goes, and how often it passes one."""
    title = "In the task's own episodes"
    everyone = {"base": base, **others}
    ratios = {who: each.over(base) for who, each in others.items()}
    found = []
    for column, i in enumerate(model.limited_states):
        label = Label.of(model.state_names[i])
        for side, limit in (("lowest", model.state_low[i]), ("highest", model.state_high[i])):
            if np.isfinite(limit):
                values = {who: float(getattr(each, side)[column]) for who, each in everyone.items()}
                worst = {who: float(each.furthest[column]) for who, each in ratios.items()}
                found.append(
                    Measure("limits", title, f"{label.titled(f'{side} value')}, limit {limit:g}", values, worst, worst)
                )
        values = {who: 100 * float(each.share[column]) for who, each in everyone.items()}
        worst = {who: float(each.share[column]) for who, each in ratios.items()}
        found.append(Measure("limits", title, f"time of {label.name} beyond its limit [%]", values, worst, worst))
    return found

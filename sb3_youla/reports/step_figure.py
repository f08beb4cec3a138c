"""The figure of a comparison."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sb3_youla.common.deferred import pictures
from sb3_youla.episodes.runner import Runner
from sb3_youla.evaluation.figures import BASE_COLOR, LEARNED_COLOR, RETUNED_COLOR, plain
from sb3_youla.reports.measures import Group, groups_of
from sb3_youla.response.bench import Bench, Figures
from sb3_youla.response.meters import tracked_outputs
from sb3_youla.response.steps import AT_REST
from youla_envs.checks import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLORS = {"base": BASE_COLOR, "retuned": RETUNED_COLOR, "learned": LEARNED_COLOR}
_MOST_COLUMNS = 4
_MOST_SIGNALS = 3


def step_figure(bench: Bench, runners: Mapping[str, Runner], figures: Mapping[str, Figures]) -> Figure:
    """Draw one test of each kind: that in which the learned controller settles latest, beside the base."""
    model = bench.loop.model
    *stepping, resting = groups_of(bench)
    groups = [*stepping[: _MOST_COLUMNS - 1], resting]
    lateness = bench.ratios(figures["learned"]).settling[:, 0]
    tests = [int(np.where(group.tests, lateness, -1).argmax()) for group in groups]
    lengths = [_shown_length(bench, figures, test) for test in tests]
    n_steps = bench.n_before + max(lengths)
    trial = replace(bench.tests, n_steps=n_steps)
    signals = {who: runner.metered(bench.meter).signals(trial) for who, runner in runners.items()}

    tracked = tracked_outputs(model)
    panels = [("y", i, model.measurement_names[i]) for i in tracked or range(model.n_measurements)][:_MOST_SIGNALS]
    panels += [("u", i, name) for i, name in enumerate(model.input_names)][:_MOST_SIGNALS]
    figure = pictures.Picture(1.5 + 2.9 * len(groups), 1 + 1.9 * len(panels))
    grid = figure.subplots(len(panels), len(groups), sharex="col", squeeze=False)
    for column, group, test, length in zip(grid.T, groups, tests, lengths, strict=True):
        shown = np.arange(max(bench.n_before - length // 10 - model.preview, 0), bench.n_before + length)
        time = (shown - bench.n_before) * bench.loop.task.dt
        for row, (axes, (symbol, entry, _)) in enumerate(zip(column, panels, strict=True)):
            if symbol == "y" and tracked:
                axes.step(
                    time, signals["base"]["r"][test, shown, row], "k--", where="post", linewidth=1, label="setpoint"
                )
            _draw_lines(axes, time, {who: run[symbol][test, shown, entry] for who, run in signals.items()})
        _name(column, group)
    for axes, (*_, name) in zip(grid[:, 0], panels, strict=True):
        axes.set_ylabel(plain(name))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def _shown_length(bench: Bench, figures: Mapping[str, Figures], test: int) -> int:
    """Return how many samples after its step a test is shown for: until the last controller has settled."""
    if bench.steps.stepped[test] == AT_REST or not bench.judged.settling[test, 0]:
        return bench.loop.n_steps
    latest = max(each.settling[test, 0] for each in (bench.base, *figures.values()))
    return int(min(1.3 * latest + 5, bench.trial.n_steps - bench.n_before))


def _draw_lines(axes: Axes, time: Array, lines: Mapping[str, Array]) -> None:
    for who, values in lines.items():
        is_drawable = np.abs(values) < 1e30
        axes.plot(time, np.where(is_drawable, values, np.nan), color=_COLORS[who], linewidth=1.2, label=who)


def _name(column: Array, group: Group) -> None:
    column[0].set_title(plain(group.title.replace("Steps", "A step", 1).replace(" by ", "\nby ")), fontsize=9)
    column[-1].set_xlabel("time [s]")

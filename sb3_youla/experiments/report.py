"""The table and the figures of a sweep."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_youla.common.deferred import pictures
from sb3_youla.common.files import PathLike, write_keeping_backup
from sb3_youla.evaluation.figures import plain, save_figure
from youla_envs.checks import Array
from youla_envs.progress import waiting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Under each label, the results of its seeds.
Models = dict[str, list[dict[str, Any]]]
Published = Mapping[tuple[str, str], tuple[float, float, float, float | None]]


@waiting("Writing the report")
def write_report(records: Sequence[dict[str, Any]], folder: PathLike, published: Published | None = None) -> str:
    """Write results.md, learning_curves.png and robustness.png. Returns the table."""
    tasks: dict[str, Models] = {}
    for record in records:
        tasks.setdefault(record["run"]["task"], {}).setdefault(record["run"]["label"], []).append(record["result"])
    table = _table(tasks, published)
    write_keeping_backup(Path(folder) / "results.md", table)
    learning = pictures.Picture(6.5 * len(tasks), 4.5)
    robustness = pictures.Picture(12, 4.2 * len(tasks))
    rows = learning.subplots(1, len(tasks), squeeze=False)[0], robustness.subplots(len(tasks), 2, squeeze=False)
    for (task, models), curves, (attacks, scatter) in zip(tasks.items(), *rows, strict=True):
        _draw_learning(curves, models)
        _draw_robustness(attacks, scatter, models)
        for axes in (curves, attacks, scatter):
            axes.set_title(plain(task))
    save_figure(learning, Path(folder) / "learning_curves.png", backup=True)
    save_figure(robustness, Path(folder) / "robustness.png", backup=True)
    return table


def _relative(cost: Any, base: Any) -> Array:
    """Divide costs by the base's. Where the base cost is not positive, there is no relative cost."""
    return np.divide(cost, np.where(np.greater(base, 0) & np.isfinite(base), base, np.nan))


def _spread(low: float, mean: float, high: float, style: str = ".3f") -> str:
    return f"{mean:{style}}" + ("" if low == high else f" ({low:{style}} to {high:{style}})")


def _summary(values: Sequence[Any], style: str) -> str:
    known = [value for value in values if value is not None and not np.isnan(value)]
    return _spread(min(known), float(np.mean(known)), max(known), style) if known else ""


def _cell(text: str) -> str:
    """Escape a user's text, which Markdown must not read as anything else."""
    return re.sub(r"([\\|*_`<>\[\]&$~])", r"\\\1", " ".join(text.split()))


def _table(tasks: dict[str, Models], published: Published | None) -> str:
    header = [
        "Task",
        "Model",
        "Seeds",
        "Cost",
        "Relative cost",
        "Critical attack",
        "Lipschitz lower bound",
        "Notes",
    ]
    if published:
        header += ["Published relative cost", "Published critical attack"]
    rows = [header, ["---"] * len(header)]
    for task, models in tasks.items():
        for label, results in models.items():
            columns = ("cost", ".5g"), ("critical_size", ".3g"), ("lipschitz_lower", ".4g")
            cost, *robustness = (_summary([result.get(key) for result in results], style) for key, style in columns)
            relative = _summary([_relative(result["cost"], result["base_cost"]) for result in results], ".3f")
            notes = []
            if all(result.get("certified") for result in results):
                notes.append("Q certified")
            failed = sum(result["failed_solves"] for result in results)
            if failed:
                notes.append(f"{failed} failed solves")
            rows.append([_cell(task), _cell(label), str(len(results)), cost, relative, *robustness, ", ".join(notes)])
            if published:
                theirs = published.get((task, label))
                rows[-1] += [_spread(*theirs[:3]), str(theirs[3] or "")] if theirs else ["", ""]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _band(axes: Axes, x: Any, seeds: Array, label: str, color: str) -> None:
    """Draw the mean over seeds as a line, and their range as a band."""
    axes.plot(x, seeds.mean(axis=0), color=color, label=plain(label), linewidth=1.3)
    axes.fill_between(x, seeds.min(axis=0), seeds.max(axis=0), color=color, alpha=0.2, linewidth=0)


def _colors(models: Models) -> dict[str, str]:
    trained = [label for label, results in models.items() if "learning_curve" in results[0]]
    return dict.fromkeys(models, "black") | {label: f"C{i % 10}" for i, label in enumerate(trained)}


def _draw_learning(axes: Axes, models: Models) -> None:
    for label, color in _colors(models).items():
        results = models[label]
        if "learning_curve" in results[0]:
            curves = np.array([result["learning_curve"] for result in results])
            _band(axes, curves[0, :, 0], _relative(curves[..., 1], curves[..., 2]), label, color)
        else:
            level = float(_relative(results[0]["cost"], results[0]["base_cost"]))
            axes.axhline(level, color=color, linestyle="-" if level == 1 else "--", linewidth=1, label=plain(label))
    lowest = min(np.nanmin([1.0, *line.get_ydata()]) for line in axes.lines)  # type: ignore[misc]
    axes.set(xlabel="timesteps", ylabel="validation cost / base cost", ylim=(lowest - 0.03, 1.3))
    axes.legend(fontsize=7, ncols=2, loc="upper right")


def _draw_robustness(attacks: Axes, scatter: Axes, models: Models) -> None:
    for label, color in _colors(models).items():
        results = models[label]
        if "attack_costs" in results[0]:
            costs = np.array([_relative(result["attack_costs"], result["base_cost"]) for result in results])
            _band(attacks, results[0]["attack_sizes"], costs, label, color)
        if "critical_size" in results[0] and "lipschitz_lower" not in results[0]:
            scatter.axhline(results[0]["critical_size"], color=color, linewidth=1)
        elif "critical_size" in results[0]:
            points = np.array([[result["lipschitz_lower"], result["critical_size"]] for result in results])
            if np.isfinite(points).all() and (points > 0).all():  # a size of 0 fails without any attack
                mean = points.mean(axis=0)
                bars = np.abs([points.min(axis=0), points.max(axis=0)] - points.mean(axis=0))
                scatter.errorbar(
                    mean[0], mean[1], xerr=bars[:, :1], yerr=bars[:, 1:], marker="o", color=color, capsize=3
                )
                scatter.set_xscale("log", subs=[2, 5])
    if scatter.get_xscale() == "log" and np.ptp(np.log10(scatter.get_xlim())) < 2.5:  # too few powers of ten to read by
        scatter.xaxis.set_major_formatter("{x:g}")
        scatter.xaxis.set_minor_formatter("{x:g}")
    attacks.set(xlabel="attack size", ylabel="cost / base cost without attack", ylim=(0, min(attacks.get_ylim()[1], 5)))
    attacks.legend(fontsize=7, ncols=2, loc="upper left")
    scatter.set(xlabel="Lipschitz lower bound of the network", ylabel="critical attack size")

"""Figures of one policy. They use no global state of matplotlib, so they work without a screen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_youla.common.deferred import pictures
from sb3_youla.common.files import PathLike, save_atomically
from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.episodes.runner import Runner
from sb3_youla.episodes.stepping import simulate
from youla_envs.loop.closed_loop import ClosedLoop

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

BASE_COLOR = "#8c8c8c"
LEARNED_COLOR = "#0072b2"
RETUNED_COLOR = "#e69f00"


def plain(text: str) -> str:
    """Escape a user's label, which matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: PathLike, *, backup: bool = False) -> Path:
    return save_atomically(path, lambda file: figure.savefig(file, format="png", dpi=110), backup=backup)


def _base_label(loop: ClosedLoop | None) -> str:
    return "retuned" if loop is not None and loop.circuit.is_retuned else "base controller"


def draw_trajectories(figure: FigureBase, policy: PolicyLike, loop: ClosedLoop, n_episodes: int = 4) -> None:
    """Draw a few episodes under the base controller and under `policy`, with the same starts and noise."""
    names = loop.model.state_names[:6] + loop.model.input_names[:3]
    axes = figure.subplots(len(names), 2, sharex=True, sharey="row", squeeze=False)
    time = np.arange(loop.n_steps) * loop.task.dt
    runners = {_base_label(loop): Runner.of(None, loop), "learned": Runner.of(policy, loop)}
    for column, (title, runner) in enumerate(runners.items()):
        run = simulate(runner.new_driver(n_episodes), runner.loop, n_episodes, None, seed=0)
        signals = np.concatenate([run.states[..., :6], run.controls[..., :3]], axis=-1)
        for row, name in enumerate(names):
            axes[row, column].plot(time, signals[..., row].T, linewidth=1)
            axes[row, 0].set_ylabel(plain(name), fontsize=8)
        axes[0, column].set_title(title)
        axes[-1, column].set_xlabel("time [s]")


def trajectory_figure(policy: PolicyLike, loop: ClosedLoop) -> Figure:
    figure = pictures.Picture(8, 6.5)
    draw_trajectories(figure, policy, loop)
    return figure


def draw_learning_curve(axes: Axes, curve: Sequence[Sequence[float]], base_label: str = "base controller") -> None:
    """Draw a `curve` with rows of (timesteps, cost, base cost)."""
    timesteps, cost, base = np.reshape(curve, (-1, 3)).T
    axes.plot(timesteps, base, color=BASE_COLOR, label=base_label)
    axes.plot(timesteps, cost, color=LEARNED_COLOR, label="learned")
    axes.set(xlabel="timesteps", ylabel="cost on the validation starts", title="learning curve")
    axes.legend()


def training_figure(policy: PolicyLike, loop: ClosedLoop | None, curve: Sequence[Sequence[float]]) -> Figure:
    """Draw the learning curve and, for a traced env, trajectories."""
    figure = pictures.Picture(12 if loop else 6, 6.5)
    if loop is None:
        draw_learning_curve(figure.subplots(), curve)
        return figure
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(2, 3))[0]
    draw_learning_curve(left.subplots(), curve, _base_label(loop))
    draw_trajectories(right, policy, loop)
    return figure


def attack_figure(curves: Mapping[str, Any]) -> Figure:
    """Draw an `AttackCurve` for each name."""
    figure = pictures.Picture(6, 4)
    axes = figure.subplots()
    for (name, curve), color in zip(curves.items(), (LEARNED_COLOR, BASE_COLOR), strict=False):
        axes.plot(curve.sizes, curve.costs, marker=".", color=color, label=name)
    axes.set(xlabel="attack size [units of the measurement]", ylabel="mean cost")
    axes.legend()
    return figure

"""The figure of a margins report."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from sb3_youla.common.deferred import pictures
from sb3_youla.evaluation.figures import BASE_COLOR, LEARNED_COLOR, plain
from sb3_youla.linear.classical import Transfer, angles_of, single_loop
from sb3_youla.linear.responses import gain as largest_gain
from sb3_youla.linear.responses import response, telling_angles
from sb3_youla.margin.at_rest import LEAST_SHARE
from sb3_youla.proofs.error_bounds import FLOOR
from youla_envs.modelling.gains import spectral_radius
from youla_envs.modelling.systems import Matrices

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOST_COLOR = "#d55e00"
_LOOPS = (LEARNED_COLOR, "learned"), (BASE_COLOR, "base controller")


def margin_figure(
    axes: Mapping[str, Any],
    transfers: Sequence[Transfer | None],
    title: str,
    sensitivities: Sequence[Matrices | None] = (),
) -> Figure:
    """Draw the margins as bars, beside the error that each loop tolerates and a Bode plot.

    `axes` holds an `AxisMargin` for each name; `transfers` the learned loop's and the base's, or None; and
    `sensitivities` their complementary sensitivities likewise.
    """
    figure = pictures.Picture(11, max(7.0, 1.8 + 0.22 * len(axes)))
    figure.suptitle(plain(textwrap.fill(title, 120)), fontsize=11)
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    groups = [{name: axis for name, axis in axes.items() if axis.in_samples == kind} for kind in (True, False)]
    delays, errors = left.subplots(2, height_ratios=[len(group) + 1 for group in groups])
    _draw_bars(delays, groups[0], 1, "delay, lag or period that it survives [samples]")
    _draw_bars(errors, groups[1], 100, "error that it survives [%]")
    handles: dict[str, Any] = {}
    for panel in (delays, errors):
        bars, labels = panel.get_legend_handles_labels()
        handles.update(zip(labels, bars, strict=True))
    left.legend(handles.values(), handles, loc="outside lower center", ncols=2, frameon=False)
    tolerance, gain, phase = right.subplots(3, sharex=True, height_ratios=[2, 1, 1])
    _draw_tolerance(tolerance, transfers, sensitivities)
    _draw_bode(gain, phase, transfers)
    return figure


def _draw_bars(panel: Axes, axes: Mapping[str, Any], unit: float, label: str) -> None:
    places = np.arange(len(axes))
    lost = np.array([axis.lost for axis in axes.values()])
    ties = np.array([axis.is_tie for axis in axes.values()])
    learned, base, caps = unit * np.array([(axis.learned, axis.base, axis.cap) for axis in axes.values()]).T
    for shown, sizes, shift, color, name in (
        (~ties, base, 0.2, BASE_COLOR, "base controller"),
        (~ties & ~lost, learned, -0.2, LEARNED_COLOR, "learned"),
        (lost, learned, -0.2, _LOST_COLOR, "learned, margin lost"),
    ):
        if shown.any():
            panel.barh(places[shown] + shift, sizes[shown], 0.4, color=color, label=name)
        at_cap = shown & (sizes == caps)
        if at_cap.any():
            panel.plot(caps[at_cap], places[at_cap] + shift, "k>", ms=3, clip_on=False, label="still held there")
    for place, axis in enumerate(axes.values()):
        if axis.is_tie:
            text = f" both held as far as was tried, {axis.text(axis.cap)}"
            panel.text(0, place, text, va="center", fontsize=8, color="0.35")
    panel.set_yticks(places, map(plain, axes), fontsize=8)
    for tick in np.array(panel.get_yticklabels())[lost]:
        tick.set_color(_LOST_COLOR)
    small = unit * max(min(axis.needed, axis.cap) for axis in axes.values()) / 20 or 1.0
    panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(small)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.set(xlabel=label, xlim=(0, unit * max(axis.cap for axis in axes.values())), ylim=(len(axes) - 0.4, -0.6))


def _draw_tolerance(
    panel: Axes, transfers: Sequence[Transfer | None], sensitivities: Sequence[Matrices | None]
) -> None:
    """Draw 1/|T|, below which every relative error at the plant's input leaves a loop stable."""
    panel.set(ylabel="error over the model", title="the error at the plant's input that it is sure to tolerate")
    panel.grid(alpha=0.3)
    for L, T, (color, name) in zip(transfers, sensitivities, _LOOPS, strict=False):
        if L is None or T is None or spectral_radius(T.A) >= 1:
            continue
        angles = telling_angles([T], _lowest_angle(transfers), 400)
        tolerated = 1 / np.maximum(largest_gain(response(T, angles)), FLOOR)
        panel.loglog(angles / L.dt, tolerated, color=color, label=name)
        if color == BASE_COLOR:
            panel.loglog(angles / L.dt, LEAST_SHARE * tolerated, ":", color=color, label=f"a share of {LEAST_SHARE}")
    if panel.lines:
        panel.yaxis.set_major_formatter("{x:g}")
        panel.legend()
    else:
        panel.text(0.5, 0.5, "neither loop has a stable linearisation", ha="center", transform=panel.transAxes)


def _lowest_angle(transfers: Sequence[Transfer | None]) -> float:
    """Return where the plots begin, in radians per sample: well below the base loop's slow poles."""
    base = transfers[-1]
    if base is None or not base.nstates:
        return 1e-3
    slowest = np.abs(1 - np.linalg.eigvals(base.A - base.B @ base.C)).min()
    return float(np.clip(slowest / 10, 1e-5, 1e-2))


def _draw_bode(gain: Axes, phase: Axes, transfers: Sequence[Transfer | None]) -> None:
    for L, (color, name) in zip(transfers, _LOOPS, strict=True):
        if L is None:
            continue
        for i in range(L.ninputs):
            loop = single_loop(L, i)
            omega = angles_of(loop) / L.dt
            omega = omega[omega * L.dt >= _lowest_angle(transfers)]
            values = loop(np.exp(1j * omega * L.dt), warn_infinite=False)
            style = {"color": color, "linestyle": ("-", "--", ":", "-.")[i % 4]}
            label = f"{name}, input {i + 1}" if L.ninputs > 1 else name
            gain.semilogx(omega, 20 * np.log10(np.abs(values) + 1e-12), label=label, **style)
            phase.semilogx(omega, np.degrees(np.unwrap(np.angle(-values))) - 180, **style)
    gain.set(ylabel="gain [dB]", title="the linearised loop, broken at the plant's input")
    phase.set(xlabel="frequency [rad/s]", ylabel="phase [°]")
    if len(gain.lines) > 2:
        gain.legend(fontsize=7, ncols=2)
    for panel in (gain, phase):
        panel.grid(alpha=0.3)

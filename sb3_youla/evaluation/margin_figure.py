"""The figure of a margins report."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sb3_youla.evaluation.classical import Transfer, frequencies, single_loop
from sb3_youla.evaluation.figures import BASE_COLOR, LEARNED_COLOR, plain

_LOST_COLOR = "#d55e00"


def margin_figure(axes: Mapping[str, Any], transfers: Sequence["Transfer | None"], title: str) -> Figure:
    """Draw the margins as bars, beside a Bode plot.

    `axes` holds an `AxisMargin` for each name; `transfers` the learned loop's and the base's, or None.
    """
    figure = Figure(figsize=(11, max(5.5, 1.8 + 0.22 * len(axes))), layout="constrained")
    figure.suptitle(plain(textwrap.fill(title, 120)), fontsize=11)
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    groups = [{name: axis for name, axis in axes.items() if axis.in_samples == kind} for kind in (True, False)]
    delays, errors = left.subplots(2, height_ratios=[len(group) + 1 for group in groups])
    _draw_bars(delays, groups[0], 1, "delay or lag that it survives [samples]")
    _draw_bars(errors, groups[1], 100, "error that it survives [%]")
    handles: dict[str, Any] = {}
    for panel in (delays, errors):
        bars, labels = panel.get_legend_handles_labels()
        handles.update(zip(labels, bars, strict=True))
    left.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    gain, phase = right.subplots(2, sharex=True)
    _draw_bode(gain, phase, transfers)
    return figure


def _draw_bars(panel: Axes, axes: Mapping[str, Any], unit: float, label: str) -> None:
    places = np.arange(len(axes))
    lost = np.array([axis.lost for axis in axes.values()])
    learned, base = unit * np.array([(axis.learned, axis.base) for axis in axes.values()]).T
    panel.barh(places + 0.2, base, 0.4, color=BASE_COLOR, label="base controller")
    for shown, color, name in ((~lost, LEARNED_COLOR, "learned"), (lost, _LOST_COLOR, "learned, margin lost")):
        if shown.any():
            panel.barh(places[shown] - 0.2, learned[shown], 0.4, color=color, label=name)
    panel.set_yticks(places, map(plain, axes), fontsize=8)
    for tick in np.array(panel.get_yticklabels())[lost]:
        tick.set_color(_LOST_COLOR)
    panel.set(xlabel=label, xlim=(0, unit * max(axis.cap for axis in axes.values())), ylim=(len(axes) - 0.4, -0.6))


def _draw_bode(gain: Axes, phase: Axes, transfers: Sequence["Transfer | None"]) -> None:
    for L, color, name in zip(transfers, (LEARNED_COLOR, BASE_COLOR), ("learned", "base controller"), strict=True):
        if L is None:
            continue
        for i in range(L.ninputs):
            loop = single_loop(L, i)
            omega = frequencies(loop)
            omega = omega[omega * L.dt > 1e-3]
            response = loop(np.exp(1j * omega * L.dt), warn_infinite=False)
            style = {"color": color, "linestyle": ("-", "--", ":", "-.")[i % 4]}
            label = f"{name}, input {i + 1}" if L.ninputs > 1 else name
            gain.semilogx(omega, 20 * np.log10(np.abs(response) + 1e-12), label=label, **style)
            phase.semilogx(omega, np.degrees(np.unwrap(np.angle(-response))) - 180, **style)
    gain.set(ylabel="gain [dB]", title="the loop at rest, broken at the plant's input")
    phase.set(xlabel="frequency [rad/s]", ylabel="phase [°]")
    if gain.lines:
        gain.legend()
    else:
        gain.text(0.5, 0.5, "neither loop can be linearised", ha="center", transform=gain.transAxes)
    for panel in (gain, phase):
        panel.grid(alpha=0.3)

"""What sb3-youla train shows when it is given several values of --margin-share: the price of each."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from rich.console import Console
from rich.table import Table

from sb3_youla.common.deferred import pictures
from sb3_youla.evaluation.figures import BASE_COLOR, LEARNED_COLOR, RETUNED_COLOR, save_figure
from sb3_youla.margin.margin_report import Margins
from sb3_youla.proofs.proof import round_down
from sb3_youla.reports.costs import Costs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Outcome(NamedTuple):
    """What came of one run. The retuned gains in `costs` keep the same share. `margins` may not have been measured."""

    costs: Costs
    margins: Margins | None


def report_shares(shares: Sequence[float], outcomes: Sequence[Outcome], path: Path) -> None:
    """Print the costs beside the shares, and draw them."""
    table = Table("share asked for", "proved", "measured", "margins", "cost", "retuning alone")
    for share, (costs, report) in zip(shares, outcomes, strict=True):
        found = (report.proved_share, report.share) if report else (None, None)
        table.add_row(
            f"{share:g}",
            *("n/a" if value is None else round_down(value) for value in found),
            _word(report),
            *("n/a" if cost is None else f"{_shown(costs, cost):.3g}" for cost in (costs.cost, costs.retuned_cost)),
        )
    Console().print(table)
    print(f"Cost against share: {save_figure(_figure(shares, outcomes), path)}")


def _word(report: Margins | None) -> str:
    if report is None:
        return "not measured"
    if report.kept and report.fails_far_more:
        return "FAILS MORE"
    return "kept" if report.kept else "LOST"


def _shown(costs: Costs, cost: float) -> float:
    """Return a cost over the base's, or as it is where that ratio would mean nothing."""
    relative = costs.relative(cost)
    return cost if relative is None else relative


def _figure(shares: Sequence[float], outcomes: Sequence[Outcome]) -> Figure:
    figure = pictures.Picture(7, 4.5)
    panel = figure.subplots()
    first = outcomes[0].costs
    panel.axhline(_shown(first, first.base_cost), color=BASE_COLOR, label="base controller")
    retuned = [None if costs.retuned_cost is None else _shown(costs, costs.retuned_cost) for costs, _ in outcomes]
    if None not in retuned:
        panel.plot(shares, [cost or 0.0 for cost in retuned], "s-", color=RETUNED_COLOR, label="retuning alone")
    learned = [_shown(costs, costs.cost) for costs, _ in outcomes]
    panel.plot(shares, learned, "o-", color=LEARNED_COLOR, label="learned")
    for share, cost, (_, report) in zip(shares, learned, outcomes, strict=True):
        panel.annotate(_word(report), (share, cost), (0, -14), textcoords="offset points", ha="center", fontsize=8)
    is_relative = first.relative(first.cost) is not None
    panel.set_xlabel("share of the base controller's margins that was asked for (0: no bound)")
    panel.set_ylabel("cost over the base controller's" if is_relative else "cost")
    panel.set_xlim(-0.07, 1.07)
    panel.margins(y=0.12)
    panel.grid(alpha=0.3)
    panel.legend()
    return figure

"""The result of `compare`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from sb3_youla.common.files import strict_json
from sb3_youla.common.text_tables import aligned
from sb3_youla.margin.margin_report import Margins
from sb3_youla.reports.costs import Costs
from sb3_youla.reports.measures import Measure
from sb3_youla.reports.verdict import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Report:
    """A controller beside the base controller and its retuned gains. docs/response.md explains every row.

    :ivar measures: The rows of the table, each with its `figure`, its `values` and its `worst` ratio to the base's.
    :ivar ceilings: Those that it is judged by.
    :ivar margins: What `margins` found, or None.
    :ivar subject: A hash of the weights and the loop that it is about.
    """

    costs: Costs
    measures: list[Measure]
    ceilings: Mapping[str, float]
    margins: Margins | None
    _findings: Findings = field(repr=False)
    _draw: Callable[[], Figure] | None = field(repr=False)
    subject: str = field(default="", repr=False)

    @property
    def worse(self) -> list[str]:
        """The figures, such as "settling", in which any one test is noticeably worse than under the base."""
        return list(dict.fromkeys(each.figure for each in self.measures if each.is_worse()))

    @property
    def missed(self) -> list[str]:
        """Those of them that are noticeably above their ceilings too."""
        return list(dict.fromkeys(each.figure for each in self.measures if each.misses(self.ceilings)))

    @property
    def has_objection(self) -> bool:
        """Whether the verdict warns of the model, the cost, a missed ceiling, a bypassed limit or the margins."""
        return any(line.startswith("WARNING") for line in self._findings.lines())

    @property
    def verdict(self) -> str:
        """A line each on whether it is better, whether it is worse in anything, its margins, and what to do."""
        return "\n".join(self._findings.lines())

    def __str__(self) -> str:
        return f"{self.verdict}\n\n{self.table()}"

    __repr__ = __str__

    def table(self) -> str:
        costs = self.costs
        means = {"base": costs.base_cost, "retuned": costs.retuned_cost, "learned": costs.cost}
        names = [who for who, mean in means.items() if mean is not None]
        rows = [["", *names, "worst test" if self.measures else "", ""]]
        rows.append([f"Cost in {costs.n_episodes:,} episodes", *(_cell(means[who]) for who in names), "", ""])
        last_test = None
        for each in self.measures:
            if each.test != last_test:
                rows.append([each.test])
                last_test = each.test
            values = (_cell(each.values[who], each.figure) for who in names)
            worst = each.worst["learned"]
            ratio = f"{worst:.2f} x base" if 0 < worst < math.inf else ""
            rows.append([f"  {each.name}", *values, ratio, self._remark(each)])
        return "\n".join(aligned(rows))

    def _remark(self, measure: Measure) -> str:
        if measure.misses(self.ceilings):
            return "WORSE"
        return "more" if measure.is_worse() else ""

    @property
    def has_figure(self) -> bool:
        return self._draw is not None

    def figure(self) -> Figure:
        """Draw some of the tests under each controller: the outputs above, and the inputs below."""
        if self._draw is None:
            raise ValueError("No steps were made on this env, so there is nothing to draw. Try response_figure.")
        return self._draw()

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain data."""
        return {
            "verdict": self.verdict,
            "has_objection": self.has_objection,
            "worse": self.worse,
            "missed": self.missed,
            "ceilings": dict(self.ceilings),
            "costs": asdict(self.costs),
            "measures": list(map(asdict, self.measures)),
        }

    def to_json(self) -> str:
        """Return the report as JSON, with null for what is infinite."""
        return strict_json(self.to_dict())


def _cell(value: Any, figure: str = "") -> str:
    if math.isfinite(value):
        return f"{value:.4g}"
    return "very late" if figure == "settling" else "diverges"

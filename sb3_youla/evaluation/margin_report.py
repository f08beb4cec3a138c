"""The result of `margins`: its verdict, its table and its JSON."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import scipy.special
from matplotlib.figure import Figure

from sb3_youla.common.files import strict_json
from sb3_youla.evaluation.classical import ClassicalMargins, Transfer
from sb3_youla.evaluation.limits import Violation
from sb3_youla.evaluation.margin_figure import margin_figure

T = TypeVar("T")
CONFIDENCE = 0.99
_CHECKS = {"nominal": "on the nominal plant", "long run": "in a long run", "quiet sensor": "with a quiet sensor"}


class Pair(NamedTuple, Generic[T]):
    """One figure of the learned controller, and the same of the base controller."""

    learned: T
    base: T


class AxisMargin(NamedTuple):
    """The margins of both controllers on one axis, in samples or as a share.

    A margin that equals `cap` may be larger.
    """

    learned: float
    base: float
    cap: float
    in_samples: bool

    @property
    def lost(self) -> bool:
        return self.learned < self.base

    def text(self, size: float) -> str:
        return f"{size:.3g}" if self.in_samples else f"{100 * size:.3g}%"


@dataclass(frozen=True)
class Failures:
    """The number of episodes that failed, of `n_draws`."""

    count: int
    n_draws: int

    @property
    def bound(self) -> float:
        """The Clopper–Pearson bound on the rate, at 99% confidence. It is about episodes drawn as these were."""
        held = self.n_draws - self.count
        return float(scipy.special.betaincinv(self.count + 1, held, CONFIDENCE)) if held else 1.0


class Linearised(NamedTuple):
    """A `loop_transfer` with its margins at each input, or else the reason why there is none."""

    transfer: "Transfer | None"
    margins: list[ClassicalMargins]
    reason: str


@dataclass(frozen=True, eq=False)
class Margins:
    """A learned controller beside the base controller. docs/margins.md explains every row.

    :ivar costs_per_step: On the nominal plant, in a run twice as long again, and without any noise.
    :ivar cost_limits: What the learned controller may cost in each of those.
    :ivar activity: For each input, the root mean square of its change in a step.
    :ivar limits: For each state that has limits, how they are passed in 1,000 nominal episodes.
    """

    axes: dict[str, AxisMargin]
    costs_per_step: dict[str, Pair[float]]
    cost_limits: dict[str, float]
    activity: list[Pair[float]]
    limits: dict[str, Pair[Violation]]
    failures: dict[str, Pair[Failures]]
    linearised: Pair[Linearised]
    input_names: Sequence[str]
    cost_factor: float

    @property
    def lost(self) -> list[str]:
        """The axes with a smaller margin than the base's, after any of "nominal", "long run" and "quiet sensor"."""
        failed = [name for name, cost in self.costs_per_step.items() if not cost.learned <= self.cost_limits[name]]
        return failed + [name for name, axis in self.axes.items() if axis.lost]

    @property
    def kept(self) -> bool:
        return not self.lost

    @property
    def verdict(self) -> str:
        if self.kept:
            return (
                f"The learned controller keeps the base controller's margins, on all {len(self.axes)} axes simulated."
            )
        first = self.lost[0]
        if first in self.costs_per_step:
            cost = self.costs_per_step[first]
            return (
                f"The learned controller has lost the base controller's margins: it fails {_CHECKS[first]}, "
                f"where a step costs {cost.learned:.3g} against the base's {cost.base:.3g}."
            )
        name = min(self.lost, key=lambda name: self.axes[name].learned / self.axes[name].base)
        axis = self.axes[name]
        learned = axis.text(axis.learned)
        base = axis.text(axis.base)
        error = f"{learned} samples of {name.replace('_', ' ')}" if axis.in_samples else f"{name} by {learned}"
        return (
            f"The learned controller has lost {len(self.lost)} of the base controller's {len(self.axes)} margins: "
            f"it fails {'at' if axis.in_samples else 'with'} {error}, where the base holds {base}."
        )

    def __str__(self) -> str:
        return f"{self.verdict}\n\n{self.table()}"

    def table(self) -> str:
        lost = self.lost

        def row(name: str, *cells: str, key: str = "") -> list[str]:
            return [f"  {' '.join(name.split())}", *cells, "lost" if key in lost else ""]

        rows = [[f"Error at which the cost passes {self.cost_factor:g} times the base's", "learned", "base", ""]]
        for name, axis in self.axes.items():
            title = f"{name} [samples]" if axis.in_samples else name
            rows.append(row(title, _margin_cell(axis, axis.learned), _margin_cell(axis, axis.base), key=name))
        rows.append(["Cost per step"])
        rows += [row(name, *(f"{cost:.4g}" for cost in pair), key=name) for name, pair in self.costs_per_step.items()]
        rows.append(["Change of the input in a step, rms"])
        for name, pair in zip(self.input_names, self.activity, strict=True):
            rows.append(row(name, *(f"{change:.3g}" for change in pair)))
        if self.limits:
            rows.append(["Steps beyond a limit, and how far"])
        rows += [row(name, *map(str, pair)) for name, pair in self.limits.items()]
        n_draws = next(iter(self.failures.values())).base.n_draws
        rows.append([f"Failures in {n_draws:,} episodes (rate at {CONFIDENCE:.0%} confidence)"])
        for name, counts in self.failures.items():
            rows.append(row(name, *(f"{part.count} (<= {math.ceil(1e4 * part.bound) / 100:g}%)" for part in counts)))
        for i, name in enumerate(self.input_names):
            rows.append([f"Linearised at rest, at the input {' '.join(name.split())}"])
            cells = [_classical_cells(part.margins[i]) if part.margins else ["n/a"] * 3 for part in self.linearised]
            rows += map(row, ("stable for gains", "delay margin [samples]", "disk margin"), *cells)
        reasons = [f"n/a ({who}): {part.reason}" for who, part in self.linearised._asdict().items() if part.reason]
        return "\n".join([*_aligned(rows), *reasons])

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain data."""
        return {
            "verdict": self.verdict,
            "kept": self.kept,
            "lost": self.lost,
            "cost_factor": self.cost_factor,
            "axes": {name: axis._asdict() for name, axis in self.axes.items()},
            "costs_per_step": {name: pair._asdict() for name, pair in self.costs_per_step.items()},
            "input_names": list(self.input_names),
            "activity": [pair._asdict() for pair in self.activity],
            "limits": {
                name: {who: part._asdict() for who, part in pair._asdict().items()}
                for name, pair in self.limits.items()
            },
            "failures": {
                name: {who: asdict(part) | {"bound": part.bound} for who, part in pair._asdict().items()}
                for name, pair in self.failures.items()
            },
            "linearised": {
                who: {"margins": list(map(asdict, part.margins)), "reason": part.reason}
                for who, part in self.linearised._asdict().items()
            },
        }

    def to_json(self) -> str:
        """Return the report as JSON, with null for what is infinite."""
        return strict_json(self.to_dict())

    def figure(self) -> Figure:
        """Draw the margins as bars, beside a Bode plot of both loops."""
        return margin_figure(self.axes, [part.transfer for part in self.linearised], self.verdict)


def _margin_cell(axis: AxisMargin, size: float) -> str:
    return f">= {axis.text(size)}" if size == axis.cap else axis.text(size)


def _classical_cells(found: ClassicalMargins) -> list[str]:
    return [f"{found.gain_low:.3g} to {found.gain_high:.3g}", f"{found.delay:.3g}", f"{found.disk:.3g}"]


def _aligned(rows: list[list[str]]) -> list[str]:
    """Set rows in columns. A row is a heading alone, or a name, two values and a remark."""
    first, second, third = (max(len(cells[i]) for cells in rows if len(cells) > 1) for i in range(3))
    template = f"{{:<{first}}}  {{:>{second}}}  {{:>{third}}}  {{}}"
    return [cells[0] if len(cells) == 1 else template.format(*cells).rstrip() for cells in rows]

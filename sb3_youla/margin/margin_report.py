"""The result of `margins`: what it holds, what counts as lost, and its JSON."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import scipy

from sb3_youla.common.files import strict_json
from sb3_youla.margin.at_rest import LEAST_SHARE, AtRest, Linearised, MeasuredShare, Pair
from sb3_youla.margin.margin_figure import margin_figure
from sb3_youla.margin.margin_search import needed
from sb3_youla.margin.margin_text import CONFIDENCE, headline, table, verdict
from sb3_youla.proofs.proof import LoopProof
from sb3_youla.response.violations import Violation
from youla_envs.loop.imperfections import SAMPLES
from youla_envs.loop.spread import SHARE, SMALL
from youla_envs.modelling.doubts import Doubt

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AxisMargin(NamedTuple):
    """The margins of both controllers on one axis, in samples or as a share.

    A margin that equals `cap` may be larger.
    """

    learned: float
    base: float
    cap: float
    in_samples: bool

    @property
    def needed(self) -> float:
        """All of the base's margin up to 30% or two samples, and beyond that half of it."""
        return needed(self.base, SMALL[SAMPLES if self.in_samples else SHARE])

    @property
    def lost(self) -> bool:
        return self.learned < self.needed

    @property
    def is_tie(self) -> bool:
        """Whether both still held where the search ended, so that it says nothing of which is better."""
        return self.learned == self.base == self.cap

    def text(self, size: float) -> str:
        return f"{size:.3g}" if self.in_samples else f"{float(f'{100 * size:.3g}'):g}%"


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

    def is_far_above(self, other: Failures) -> bool:
        """Tell whether this count is at least ten times the other, and higher by more than luck."""
        by_luck = scipy.special.bdtr(other.count, self.count + other.count, 0.5)
        return bool(self.count >= 10 * other.count and by_luck < 1 - CONFIDENCE)


@dataclass(frozen=True, eq=False)
class Margins:
    """A learned controller beside the base controller. docs/margins.md explains every row.

    :ivar costs_per_step: On the nominal plant, in a run twice as long again, and without any noise.
    :ivar cost_limits: What the learned controller may cost in each of those.
    :ivar activity: For each input, the root mean square of its change in a step.
    :ivar limits: For each state that has limits, how they are passed in 1,000 nominal episodes.
    :ivar comes_to_rest: False if, on the nominal plant, the learned loop goes on moving where the base's does not.
    :ivar proof: For a policy with a `margin_share` or a `model_error`, what is proved of it on this env.
    :ivar doubts: Those on the model, if it came from a log.
    :ivar subject: A hash of the weights and the loop that it is about.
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
    at_rest: Pair[AtRest] | None = None
    measured: MeasuredShare | None = None
    comes_to_rest: bool = True
    proof: LoopProof | None = None
    doubts: Sequence[Doubt] = ()
    subject: str = ""

    @property
    def share(self) -> float | None:
        """How much the learned loop tolerates of any error at the plant's input that the base is sure to tolerate.

        It is measured at the nominal point of rest, and is None if a loop has no linearisation there.
        """
        return None if self.measured is None else self.measured.value

    @property
    def proved_share(self) -> float | None:
        """The share that the policy's filter proves at all points of rest that were checked, or None."""
        return None if self.proof is None else self.proof.share

    @property
    def saturated_share(self) -> float | None:
        """The share that is proved from any start, through the input's limits. If it is None, the verdict says why."""
        return None if self.proof is None else self.proof.saturated_share

    @property
    def lost(self) -> list[str]:
        """The axes with too small a margin, after any of "nominal", "long run", "quiet sensor", "rest" and "share"."""
        failed = [name for name, cost in self.costs_per_step.items() if not cost.learned <= self.cost_limits[name]]
        if not self.comes_to_rest:
            failed.append("rest")
        if self.share is not None and self.share < LEAST_SHARE:
            failed.append("share")
        return failed + [name for name, axis in self.axes.items() if axis.lost]

    @property
    def kept(self) -> bool:
        return not self.lost

    @property
    def fails_far_more(self) -> bool:
        """Whether it fails ten times as often as the base anywhere, as it can under errors that come together."""
        return any(learned.is_far_above(base) for learned, base in self.failures.values())

    @property
    def verdict(self) -> str:
        """Whether the margins are kept, the share, the classical margins, and any more failures than the base has."""
        return verdict(self)

    def __str__(self) -> str:
        return f"{self.verdict}\n\n{self.table()}"

    __repr__ = __str__

    def table(self) -> str:
        return table(self)

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain data."""
        linearised: dict[str, Any] = {}
        for who, part in self.linearised._asdict().items():
            joint = getattr(self.at_rest, who).joint if self.at_rest else None
            each_input = list(map(asdict, part.margins))
            linearised[who] = {"margins": each_input, "joint": joint and asdict(joint), "reason": part.reason}
        return {
            "verdict": self.verdict,
            "kept": self.kept,
            "lost": self.lost,
            "fails_far_more": self.fails_far_more,
            "share": self.share,
            "proved_share": self.proved_share,
            "saturated_share": self.saturated_share,
            "proof": self.proof and asdict(self.proof),
            "comes_to_rest": self.comes_to_rest,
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
            "linearised": linearised,
        }

    def to_json(self) -> str:
        """Return the report as JSON, with null for what is infinite."""
        return strict_json(self.to_dict())

    def figure(self) -> Figure:
        """Draw the margins as bars, beside the error that each loop tolerates over frequency and a Bode plot."""
        transfers = [part.transfer for part in self.linearised]
        sensitivities = [part.T for part in self.at_rest or ()]
        return margin_figure(self.axes, transfers, headline(self), sensitivities)

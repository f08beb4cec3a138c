"""The verdict on a controller: is it better, is it worse in anything, what of its margins, and what should one do?"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from sb3_youla.margin.margin_report import Margins
from sb3_youla.margin.margin_text import short_verdict
from sb3_youla.policies.doubts import doubt_lines
from sb3_youla.reports.costs import Costs, gains_text
from sb3_youla.reports.measures import Measure
from youla_envs.loop.steering import BYPASSED
from youla_envs.modelling.doubts import Doubt

#: A saving of no more than this share of the base's cost is not worth a change of the controller.
_SLIGHT = 0.03
#: How to say that a figure is so many times the base's, and that it is without end.
_WORDS = {
    "settling": ("it settles up to {} times as late", "it settles far later, if at all"),
    "error": ("its absolute error after a step is up to {} times as large", "it diverges after a step"),
    "overshoot": ("its overshoot or peak error is up to {} times as large", "its peak error has no bound"),
    "travel": ("its input travels up to {} times as far at steady state", "it diverges at steady state"),
    "limits": ("it passes a state's limit up to {} times as often or as far", "it passes a state's limit"),
    "reach": ("its input's peak after a step is up to {} times as large", "its input has no bound"),
}


@dataclass(frozen=True)
class Findings:
    """All that a verdict is made of.

    :ivar no_response: Why no steps were made, if none were; and `no_margins` why the margins were not measured.
    :ivar can_be_kept: Whether training can keep this loop's response.
    :ivar bypasses: Whether the correction passes by a limit inside the base law.
    :ivar doubts: Those on the model, on which all else was measured.
    """

    costs: Costs
    measures: Sequence[Measure]
    ceilings: Mapping[str, float]
    margins: Margins | None
    no_response: str = ""
    no_margins: str = ""
    can_be_kept: bool = True
    bypasses: bool = False
    doubts: Sequence[Doubt] = ()

    def lines(self) -> list[str]:
        """Answer each question. Any warnings come first, those of the model and of the margins before all."""
        answers = [self._cost_line(), self._response_line(), self._margins_line(), *doubt_lines(self.doubts)]
        if self.bypasses:
            answers.insert(0, f"WARNING: {BYPASSED}")
        warnings = [line for line in reversed(answers) if line.startswith("WARNING")]
        others = [line for line in answers if line not in warnings]
        return [*warnings, *others, f"Advice: {self._advice()}"]

    def _misses(self, who: str) -> bool:
        return any(each.misses(self.ceilings, who) for each in self.measures)

    @property
    def _has_lost_margins(self) -> bool:
        report = self.margins
        if report is None:
            return False
        is_unproved = report.proof is not None and not report.proof.holds
        return is_unproved or not report.kept

    @property
    def _fails_far_more(self) -> bool:
        return self.margins is not None and self.margins.fails_far_more

    @property
    def _retuning_does_as_well(self) -> bool:
        costs = self.costs
        if costs.retuned_cost is None or not costs.retuned_cost < costs.base_cost or self._misses("retuned"):
            return False
        return self._is_slight(costs.retuned_cost - costs.cost)

    def _is_slight(self, saving: float) -> bool:
        return saving <= _SLIGHT * abs(self.costs.base_cost)

    def _cost_line(self) -> str:
        costs = self.costs
        if not math.isfinite(costs.base_cost):
            return "WARNING: The base controller diverges in some episodes, so there is no cost to compare with."
        if not math.isfinite(costs.cost):
            return "WARNING: The learned controller diverges in some episodes."
        if costs.interval is None:
            size = f"{costs.cost:.4g} against the base controller's {costs.base_cost:.4g}"
        else:
            size = "{:.2f} of the base controller's (95% interval: {:.2f} to {:.2f})".format(
                costs.cost / costs.base_cost, *costs.interval
            )
        if costs.is_lower:
            return f"Cost: lower, at {size}.{self._retuning_sentence()}"
        if costs.cost > costs.base_cost:
            return f"WARNING: The cost is higher, at {size}.{self._retuning_sentence()}"
        return f"Cost: not surely lower, at {size}.{self._retuning_sentence()}"

    def _retuning_sentence(self) -> str:
        costs = self.costs
        if costs.retuned_cost is None:
            return ""
        relative = costs.relative(costs.retuned_cost)
        size = f"{costs.retuned_cost:.4g}" if relative is None else f"{relative:.2f}"
        if self._retuning_does_as_well:
            return f" Retuning alone does about as well, at {size}."
        return f" Retuning alone gives {size}."

    def _response_line(self) -> str:
        if not self.measures:
            return f"Response: NOT MEASURED. {self.no_response}"
        missed = {each.figure for each in self.measures if each.misses(self.ceilings)}
        allowed = {each.figure for each in self.measures if each.is_worse()} - missed
        sentences = []
        if missed:
            sentences.append(f"WARNING: The response is worse than allowed, beside the base's: {self._listed(missed)}.")
        elif allowed:
            sentences.append("Response: within its ceilings.")
        else:
            sentences.append("Response: no worse than the base controller's in any test.")
        if allowed:
            sentences.append(f"{'Also' if missed else 'But'} {self._listed(allowed)}.")
        return " ".join(filter(None, [*sentences, self.no_response]))

    def _listed(self, figures: set[str]) -> str:
        parts = []
        for figure, (with_ratio, without_end) in _WORDS.items():
            if figure in figures:
                worst = max(
                    each.worst["learned"] for each in self.measures if each.figure == figure and each.is_worse()
                )
                parts.append(with_ratio.format(f"{worst:.1f}") if math.isfinite(worst) else without_end)
        return "; ".join(parts)

    def _margins_line(self) -> str:
        if self.margins is None:
            return f"Margins: NOT MEASURED. {self.no_margins}".strip()
        is_warning = self._has_lost_margins or self._fails_far_more
        return f"{'WARNING' if is_warning else 'Margins'}: {short_verdict(self.margins)}"

    def _advice(self) -> str:
        if any(doubt.is_grave for doubt in self.doubts):
            return "Do not deploy it. All this was measured on a model that may be wrong, so settle that first."
        if self._retuning_does_as_well:
            return self._advice_on_retuning()
        if self._has_lost_margins:
            return "Do not deploy it. Train with a margin_share, or a larger one, and for longer."
        if self._misses("learned"):
            cure = "Leave keep_response on" if self.can_be_kept else "Put what it misses into the task's cost"
            return f"Do not deploy it, unless you accept that response. {cure}, and train again for longer."
        if self.bypasses:
            return "Do not deploy it, if that limit protects anything."
        if not self.costs.is_lower:
            return "Keep your controller."
        if self._fails_far_more:
            return (
                "Deploy it only if your model's errors are well within your own controller's margins. Otherwise "
                "train with a larger margin_share."
            )
        if self.margins is None:
            return "Its margins are unknown, so find them out before you deploy it."
        return "Try it on the machine, under its guard. Then give a log from before and after to sb3-youla compare."

    def _advice_on_retuning(self) -> str:
        costs = self.costs
        if self._is_slight(costs.base_cost - cast(float, costs.retuned_cost)):
            return "Keep your controller. Retuning gains little here, and learning hardly more."
        return f"Retune your controller instead, to {gains_text(costs.retuned_gains)}."

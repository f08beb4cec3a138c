"""A margins report in words, and as a table."""

import math
from typing import Any, TypeAlias

from sb3_youla.common.text_tables import aligned
from sb3_youla.linear.classical import LARGEST_GAIN, ClassicalMargins, worst_input
from sb3_youla.margin.at_rest import LEAST_SHARE
from sb3_youla.policies.doubts import doubt_lines
from sb3_youla.proofs.proof import percent, round_down
from sb3_youla.response.ceilings import NOTICEABLE

#: A `Margins`, whose module imports this one.
Report: TypeAlias = Any
Row: TypeAlias = list[str]
CONFIDENCE = 0.99
_CHECKS = {"nominal": "on the nominal plant", "long run": "in a long run", "quiet sensor": "with a quiet sensor"}
_CLASSICAL = (
    "gain margin: stable for gains",
    "phase margin",
    "delay margin [samples]",
    "peak of the sensitivity",
    "disk margin",
)


def verdict(report: Report) -> str:
    sentences = [headline(report), _saturation_sentence(report), classical_sentence(report), _axes_sentence(report)]
    return " ".join(filter(None, [*sentences, *_failure_sentences(report), *doubt_lines(report.doubts)]))


def short_verdict(report: Report) -> str:
    """Say what `verdict` does, but no doubt, and of the classical and simulated margins only the worse ones."""
    axes = _axes_sentence(report) if any(axis.lost for axis in report.axes.values()) else ""
    sentences = [headline(report), _saturation_sentence(report), _smaller_sentence(report), axes]
    return " ".join(filter(None, [*sentences, *_failure_sentences(report)]))


def _saturation_sentence(report: Report) -> str:
    if report.proved_share is None:
        return ""
    if report.saturated_share is None:
        found = f"Nothing is proved through saturation, since {report.proof.not_saturated}."
    else:
        found = f"Through saturation, {round_down(report.saturated_share)} is proved."
    return f"{found} That is LESS than was asked for." if report.proof.fails_only_through_saturation else found


def _smaller_sentence(report: Report) -> str:
    if report.share is None:
        return ""
    ours, theirs = (worst_input(part.margins) for part in report.linearised)
    pairs = {
        "gain margin": (_decibels(ours), _decibels(theirs), " dB"),
        "phase margin": (ours.phase, theirs.phase, " degrees"),
        "delay margin": (ours.delay, theirs.delay, " samples"),
    }
    parts = [
        f"{name} {_number(learned, unit)} (base: {_number(base)})"
        for name, (learned, base, unit) in pairs.items()
        if NOTICEABLE * learned < base
    ]
    return f"Smaller at the operating point: {', '.join(parts)}." if parts else ""


def _decibels(found: ClassicalMargins) -> float:
    """Return the gain margin to the nearer side."""
    factor = min(found.gain_high, 1 / found.gain_low if found.gain_low else math.inf)
    return 20 * math.log10(max(factor, 1.0))


def headline(report: Report) -> str:
    """Say whether the margins are kept, and with what share."""
    if report.kept and report.fails_far_more:
        return (
            "The learned controller fails far more often than the base, although it keeps the base controller's "
            f"margins against each error alone{_share_clause(report)}"
        )
    if report.kept:
        return f"The learned controller keeps the base controller's margins{_share_clause(report)}"
    first = report.lost[0]
    if first in report.costs_per_step:
        cost = report.costs_per_step[first]
        cause = f": it fails {_CHECKS[first]}, where a step costs {cost.learned:.3g} against the base's {cost.base:.3g}"
    elif first == "rest":
        cause = ": it does not come to rest on the nominal plant, and the base controller does"
    elif first == "share":
        cause = f": it needs a share of at least {LEAST_SHARE}"
    else:
        cause = " in simulation"
    return f"The learned controller has lost the base controller's margins{cause}{_share_clause(report)}"


def _share_clause(report: Report) -> str:
    """End the first sentence, and state the share or why there is none."""
    if report.share is None:
        who = "base" if report.linearised.base.reason else "learned"
        is_restless = report.at_rest is not None and getattr(report.at_rest, who).is_restless
        cause = "has no point of rest" if is_restless else "cannot be linearised"
        ending = " in simulation" if report.kept else ""
        return f"{ending}. The {who} loop {cause}, so there is no share and there are no classical margins."
    if report.proof is None:
        proved = "not proved"
    elif report.proved_share is None:
        proved = "its proof FAILS here"
    elif report.proof.holds or report.proof.fails_only_through_saturation:
        proved = f"{round_down(report.proved_share)} proved"
    else:
        proved = f"{round_down(report.proved_share)} proved, which is LESS than was asked for"
    share = f"a share of {round_down(report.share)} ({proved})"
    errors = "any error at the plant's input that the base controller is sure to tolerate"
    return f". Of {errors}, it tolerates {share}."


def classical_sentence(report: Report) -> str:
    if report.share is None:
        return ""
    ours, theirs = (worst_input(part.margins) for part in report.linearised)
    if ours.gain_low == ours.gain_high:
        return "At the operating point, the learned loop is not stable."
    parts = [f"gain margin {_highest_gain(ours)} ({_highest_gain(theirs)})"]
    if ours.gain_low or theirs.gain_low:
        parts.append(f"downwards {_lowest_gain(ours)} ({_lowest_gain(theirs)})")
    parts += [
        f"gain margin to the nearer side {_number(_decibels(ours), ' dB')} ({_number(_decibels(theirs))})",
        f"phase margin {_number(ours.phase, ' degrees')} ({_number(theirs.phase)})",
        f"delay margin {_number(ours.delay, ' samples')} ({_number(theirs.delay)})",
        f"peak of the sensitivity {_number(ours.peak)} ({_number(theirs.peak, without_end='unstable')})",
    ]
    where = "At the operating point"
    if len(report.input_names) > 1:
        where = "At the operating point and at the worst input"
        learned, base = (part.joint for part in report.at_rest)
        parts.append(f"disk margin of all inputs at once {_number(learned.disk)} ({_number(base.disk)})")
    else:
        parts.append(f"disk margin {_number(ours.disk)} ({_number(theirs.disk)})")
    return f"{where}, with the base controller's in brackets: {', '.join(parts)}."


def _axes_sentence(report: Report) -> str:
    lost = {name: axis for name, axis in report.axes.items() if axis.lost}
    if not lost:
        n_ties = sum(axis.is_tie for axis in report.axes.values())
        ties = f"; against {n_ties} of them, neither controller failed before the search ended" if n_ties else ""
        return f"It keeps its margin against all {len(report.axes)} kinds of model error that were simulated{ties}."
    name = min(lost, key=lambda name: lost[name].learned / lost[name].base)
    axis = lost[name]
    learned = axis.text(axis.learned)
    error = f"at {learned} samples of {name.replace('_', ' ')}" if axis.in_samples else f"with {name} by {learned}"
    return (
        f"It has lost {len(lost)} of the base controller's {len(report.axes)} simulated margins: it fails {error}, "
        f"where the base controller holds {axis.text(axis.base)}."
    )


def _failure_sentences(report: Report) -> list[str]:
    """Give the counts wherever the learned controller fails more often, as it can with every margin kept."""
    sentences = []
    for name, (learned, base) in report.failures.items():
        if learned.count <= base.count:
            continue
        where = _CHECKS.get(name, f"with errors {name}")
        counts = f"in {learned.count:,} of {learned.n_draws:,} long episodes, against {base.count:,}"
        sentences.append(f"It fails more often than the base controller {where}: {counts}.")
    return sentences


def _number(value: float, unit: str = "", without_end: str = "any") -> str:
    return f"{value:.3g}{unit}" if math.isfinite(value) else without_end


def _lowest_gain(found: ClassicalMargins) -> str:
    return f"{found.gain_low:.3g}" if found.gain_low else f"<= {1 / LARGEST_GAIN:g}"


def _highest_gain(found: ClassicalMargins) -> str:
    return _number(found.gain_high, without_end=f">= {LARGEST_GAIN:g}")


def _classical_cells(found: ClassicalMargins) -> list[str]:
    """Write the cells of `_CLASSICAL`."""
    if found.gain_low == found.gain_high:
        return ["none", "0°", "0", "unstable", "0"]
    gains = f"{_lowest_gain(found)} to {_highest_gain(found)}"
    return [gains, _number(found.phase, "°"), *map(_number, (found.delay, found.peak, found.disk))]


def table(report: Report) -> str:
    rows = [*_rows_at_rest(report), *_simulated_rows(report)]
    notes = [f"n/a ({who}): {part.reason}" for who, part in report.linearised._asdict().items() if part.reason]
    if report.proof is not None:
        notes.append(report.proof.statement)
    return "\n".join([*aligned(rows), *notes])


def _row(name: str, learned: str, base: str, remark: str = "") -> Row:
    return [f"  {' '.join(name.split())}", learned, base, remark]


def _remark(report: Report, name: str) -> str:
    return "lost" if name in report.lost else ""


def _rows_at_rest(report: Report) -> list[Row]:
    rows = [["At the operating point", "learned", "base", ""]]
    if report.measured is None:
        rows.append(_row("share", "n/a", ""))
    else:
        share, frequency = report.measured
        name = f"share, least at {frequency:.3g} rad/s" if frequency else "share"
        rows.append(_row(name, round_down(share), "1", _remark(report, "share")))
    if report.proved_share is not None:
        rows.append(_row("proved share", round_down(report.proved_share), ""))
        saturated = "n/a" if report.saturated_share is None else round_down(report.saturated_share)
        rows.append(_row("proved share through saturation", saturated, ""))
        rows.append(_row("proved for a gain that varies by", percent(report.proof.varying_gain), ""))
    if not report.comes_to_rest:
        rows.append(_row("comes to rest", "no", "yes", "lost"))
    for i, name in enumerate(report.input_names):
        rows.append([f"Linearised, at the input {' '.join(name.split())}"])
        cells = [_classical_cells(part.margins[i]) if part.margins else ["n/a"] * 5 for part in report.linearised]
        rows += map(_row, _CLASSICAL, *cells)
    if len(report.input_names) > 1 and report.at_rest is not None:
        rows.append(["Linearised, at all inputs at once"])
        joints = [part.joint for part in report.at_rest]
        peaks = (_number(joint.peak, without_end="unstable") if joint else "n/a" for joint in joints)
        rows.append(_row("peak of the sensitivity", *peaks))
        rows.append(_row("disk margin", *(_number(joint.disk) if joint else "n/a" for joint in joints)))
    return rows


def _simulated_rows(report: Report) -> list[Row]:
    rows = [[f"Error at which the cost passes {report.cost_factor:g} times the base's, or it does not come to rest"]]
    for name, axis in report.axes.items():
        title = f"{name} [samples]" if axis.in_samples else name
        learned, base = (_margin_cell(axis, size) for size in (axis.learned, axis.base))
        rows.append(_row(title, learned, base, "tie" if axis.is_tie else _remark(report, name)))
    rows.append(["Cost per step"])
    for name, pair in report.costs_per_step.items():
        learned, base = (f"{cost:.4g}" if math.isfinite(cost) else "diverges" for cost in pair)
        rows.append(_row(name, learned, base, _remark(report, name)))
    rows.append(["Change of the input in a step, rms"])
    for name, pair in zip(report.input_names, report.activity, strict=True):
        rows.append(_row(name, *(_number(change, without_end="diverges") for change in pair)))
    if report.limits:
        rows.append(["Steps beyond a limit, and how far"])
    rows += [_row(name, *map(str, pair)) for name, pair in report.limits.items()]
    n_draws = next(iter(report.failures.values())).base.n_draws
    rows.append([f"Failures in {n_draws:,} episodes (rate at {CONFIDENCE:.0%} confidence)"])
    for name, counts in report.failures.items():
        rows.append(_row(name, *(f"{part.count} (<= {math.ceil(1e4 * part.bound) / 100:g}%)" for part in counts)))
    return rows


def _margin_cell(axis: Any, size: float) -> str:
    return f">= {axis.text(size)}" if size == axis.cap else axis.text(size)

"""What an export says of itself: the margins, the units and the certificate."""

import re
import textwrap
import warnings

import numpy as np

from sb3_youla.common.env_access import EnvLike
from sb3_youla.evaluation.guard import Guard
from sb3_youla.evaluation.margin_report import Margins
from sb3_youla.evaluation.margin_search import NoYardstick
from sb3_youla.evaluation.margins import margins as measure_margins
from sb3_youla.guarantees.certificate import certify
from sb3_youla.policies.base import NetworkPolicy
from youla_envs.loop.closed_loop import ClosedLoop


def certificate_text(policy: NetworkPolicy) -> str:
    try:
        return str(certify(policy))
    except ImportError as error:
        return f"NOT CHECKED. {error}"


def findings_of(policy: NetworkPolicy, env: EnvLike, report: bool | Margins, guard: Guard | None) -> list[str]:
    """The paragraphs that the header leads with."""
    verdict = "Margins were NOT MEASURED."
    if report is True:
        try:
            report = measure_margins(policy, env)
            if not report.kept:
                warnings.warn(f"{report.verdict} Train with keep_margins=True, and for longer.", stacklevel=4)
        except NoYardstick as error:
            warnings.warn(verdict := f"{verdict} {error}", stacklevel=4)
    if isinstance(report, Margins):
        verdict = report.verdict if report.kept else f"WARNING: {report.verdict} Lost: {', '.join(report.lost)}."
    watching = (
        "A guard watches the innovation. Past its limit it sets fell_back, and only the base controller acts."
        if guard
        else "There is no guard: the network acts whatever the plant does."
    )
    return [verdict, watching]


def description_lines(loop: ClosedLoop, certificate: str, findings: list[str]) -> list[str]:
    model = loop.model
    lines = [line for paragraph in findings for line in (*textwrap.wrap(paragraph, 96), "")]
    lines += [f"Sample time: {loop.task.dt} s. Wiring: {loop.wiring}. Units are those of the task:"]
    lines += [f"  y[{i}]: {label}" for i, label in enumerate(model.measurement_names)]
    for i, (label, low, high) in enumerate(zip(model.input_names, model.input_low, model.input_high, strict=True)):
        lines.append(f"  u[{i}]: {label}, within [{low:g}, {high:g}]")
    for i, (step, first) in enumerate(zip(model.input_step, model.initial_input, strict=True)):
        lines += [f"  u[{i}] changes by at most {step:g} in a step, from {first:g} at the reset."] * int(step < np.inf)
    if model.has_setpoint:
        lines.append("  r: the setpoint. u is the whole input.")
    if model.delay:
        lines.append(f"The observer expects u to reach the plant {model.delay} samples late. Do not add that delay.")
    if model.limited_states:
        lines.append("The task's limits on states are NOT enforced.")
    if model.adds_reference:
        lines.append("  r: the reference, in the units of u. Apply u + r to the plant.")
    scope = (
        "The closed loop is stable only if the plant, the base law and the observer meet the assumptions of the "
        "Youla theorem, which a model with errors, contacts or switches does not. See check_task."
        if loop.wiring == "youla"
        else "In this wiring nothing follows from it for the closed loop."
    )
    if loop.innovation_filter is not None:
        scope = f"Its gain counts from the filtered innovation. {scope}"
    lines += ["", *textwrap.wrap(f"Certificate of the network Q: {certificate}.", 96)]
    lines += textwrap.wrap(
        f"That is a statement about Q alone, in exact arithmetic on the weights in the file. {scope}", 96
    )
    return lines


def as_comment(lines: list[str]) -> str:
    return "\n".join(f" * {_comment(line)}".rstrip() for line in lines)


def _comment(text: str) -> str:
    """ASCII that can neither end a C comment nor start one, a trigraph or a new line."""
    escaped = "".join(c if " " <= c <= "~" and c != "\\" else f"<U+{ord(c):04X}>" for c in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escaped)

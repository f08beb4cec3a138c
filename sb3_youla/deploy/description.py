"""What an export says of itself: the margins, the units and the certificate."""

import re
import textwrap
import warnings
from typing import NamedTuple

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, is_traced
from sb3_youla.guard.guard import Guard
from sb3_youla.margin.margin_report import Margins
from sb3_youla.margin.margin_text import classical_sentence
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.belonging import is_about, subject_of
from sb3_youla.policies.doubts import doubt_lines, open_doubts
from sb3_youla.proofs.certificate import certify
from sb3_youla.reports.comparing import compare
from sb3_youla.reports.report import Report
from sb3_youla.runtime.deployed_base import DeployedBase
from sb3_youla.runtime.setpoint_program import SetpointProgram
from youla_envs.loop.circuit import Circuit

_LOOP_SCOPE = (
    "That is in exact arithmetic on the weights in the file. It says nothing of large motions of a nonlinear plant, "
    "or of an error in one sensor among several."
)


def certificate_text(policy: NetworkPolicy, env: EnvLike | None = None) -> str:
    """Say what is proved of the policy. For its closed loop that is on `env`, if that has a model."""
    if env is not None and not is_traced(env):
        env = None
    try:
        return str(certify(policy, env=env))
    except ImportError as error:
        return f"NOT CHECKED. {error}"


class Stated(NamedTuple):
    """The header's verdict, from an earlier measurement of the same policy in the same loop."""

    paragraphs: list[str]


def verdict_paragraphs(report: Report) -> list[str]:
    """Return the lines of the verdict, and then more of the margins."""
    paragraphs = report.verdict.splitlines()
    if report.margins is not None:
        lost = f"Lost: {', '.join(report.margins.lost)}." if report.margins.lost else ""
        paragraphs += filter(None, [lost, classical_sentence(report.margins)])
    return paragraphs


def findings_of(
    policy: NetworkPolicy, env: EnvLike, given: bool | Margins | Report | Stated, guard: Guard | None
) -> list[str]:
    """Write the paragraphs that the header leads with."""
    env = as_vec_env(env)
    if isinstance(given, Report) and not is_about(given, subject_of(policy, env)):
        given = True
    if isinstance(given, Stated):
        verdict = given.paragraphs
    elif isinstance(given, Report):
        verdict = verdict_paragraphs(given)
    elif given:
        report = compare(policy, env, margins=given)
        verdict = verdict_paragraphs(report)
        if given is True and (report.has_objection or report.margins is None):
            warnings.warn(report.verdict, stacklevel=4)
    else:
        verdict = [*doubt_lines(open_doubts(policy, env)), "The cost, the response and the margins were NOT MEASURED."]
    watching = (
        "There is a guard. Past one of its limits it sets fell_back and reason, and only the base controller acts."
        if guard
        else "There is no guard: the network acts whatever the plant does, unless it or its observer fails."
    )
    return [*verdict, watching]


def block_paragraph(program: SetpointProgram) -> str:
    limits = "; ".join(
        f"r[{i}] by at most {largest:.4g}, and not beyond [{low:g}, {high:g}]"
        for i, (largest, low, high) in enumerate(zip(*program.limits, strict=True))
    )
    return (
        f"This block only hands your own controller a setpoint. It moves {limits}. All that is said here holds only "
        "if your controller is the base law that it was made for, with the gains and the sample time below. Where "
        "those limits bind, it does less than what was tested."
    )


def description_lines(base: DeployedBase, certificate: str, findings: list[str], has_filter: bool = False) -> list[str]:
    """Write the header's comment: the findings, the signals and the certificate.

    `has_filter` is for a policy with a `margin_share` or a `model_error`.
    """
    lines = []
    for paragraph in findings:
        lines += [*textwrap.wrap(paragraph, 96), ""]
    scope = _LOOP_SCOPE if has_filter else _network_scope(base.circuit)
    proved = textwrap.wrap(f"Certificate of the network Q: {certificate}.", 96) + textwrap.wrap(scope, 96)
    return [*lines, *_signal_lines(base), "", *proved]


def _signal_lines(base: DeployedBase) -> list[str]:
    model = base.model
    circuit = base.circuit
    lines = [f"Sample time: {circuit.task.dt} s. Wiring: {circuit.wiring}. Units are those of the task:"]
    gains = ", ".join(f"{name} = {gain:.6g}" for name, gain in circuit.gain_values.items())
    if gains:
        lines[:0] = textwrap.wrap(f"It was made for a base law with {gains}.", 96)
    for each in base.graphs.inputs:
        lines += [f"  {each.symbol}[{i}]: {label}" for i, label in enumerate(each.labels)]
        lines += [
            f"  {each.symbol}[{i}] is an angle with the period {period:g}, in any turn." for i, period in each.angles
        ]
        if each.size and each.meaning:
            lines.append(f"  {each.symbol}: {each.meaning}")
    for i, (label, low, high) in enumerate(zip(model.input_names, model.input_low, model.input_high, strict=True)):
        lines.append(f"  u[{i}]: {label}, within [{low:g}, {high:g}]")
    for i, (step, first) in enumerate(zip(model.input_step, model.initial_input, strict=True)):
        if np.isfinite(step):
            lines.append(f"  u[{i}] changes by at most {step:g} in a step, from {first:g} at the reset.")
    if model.delay:
        late = ", ".join(map(str, model.unequal_delays or [model.delay]))
        lines.append(f"The observer expects u to reach the plant {late} samples late. Do not add that delay.")
    if model.is_batch:
        lines.append(f"Reset at the start of each batch. The network acts for its {circuit.task.episode_length} steps.")
    if model.limited_states:
        lines.append("The task's limits on states are NOT enforced.")
    return lines


def _network_scope(circuit: Circuit) -> str:
    scope = "That is a statement about Q alone, in exact arithmetic on the weights in the file. "
    if circuit.innovation_filter is not None:
        scope += "Its gain counts from the filtered innovation. "
    if circuit.wiring == "youla":
        scope += (
            "The closed loop is stable only if the plant, the base law and the observer meet the assumptions of the "
            "Youla theorem, which a model with errors, contacts or switches does not. See check_task."
        )
    else:
        scope += "In this wiring nothing follows from it for the closed loop."
    return scope


def as_comment(lines: list[str]) -> str:
    return "\n".join(f" * {_comment(line)}".rstrip() for line in lines)


def _comment(text: str) -> str:
    """Turn text into ASCII that can neither end a C comment nor start one, a trigraph or a new line."""
    escaped = "".join(c if " " <= c <= "~" and c != "\\" else f"<U+{ord(c):04X}>" for c in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escaped)

"""Writes the whole controller as C."""

import copy
import re
import textwrap
import warnings
from collections.abc import Iterable
from importlib import resources
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from sb3_youla.common.env_access import as_vec_env, traced_loop
from sb3_youla.common.files import PathLike, write_atomically, write_keeping_backup
from sb3_youla.deploy.c_source import RECURRENT, WINDOWED, CWriter
from sb3_youla.evaluation.guard import Guard, choose_guard, watched
from sb3_youla.evaluation.margin_report import Margins
from sb3_youla.evaluation.margin_search import NoYardstick
from sb3_youla.evaluation.margins import margins as measure_margins
from sb3_youla.guarantees.certificate import certify
from sb3_youla.policies.access import policy_for, silent_network
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.provenance import require_same_loop
from youla_envs.checks import check_choice
from youla_envs.loop.closed_loop import ClosedLoop

#: How a C file of ours begins, and an ONNX file's field for its producer.
_OURS = rb"[Gg]enerated by sb3-youla|\x12\tsb3-youla"


def exportable(source: Any, env: Any) -> NetworkPolicy:
    policy = policy_for(source, env)
    if not isinstance(policy, NetworkPolicy):
        raise ValueError(f"Only a YoulaRENPolicy or an LSTMPolicy can be exported, got {type(policy).__name__}.")
    policy = copy.deepcopy(policy).cpu()
    policy.net.packed()  # refuses weights that are not finite
    return policy


def certificate_text(policy: NetworkPolicy) -> str:
    try:
        return str(certify(policy))
    except ImportError as error:
        return f"NOT CHECKED. {error}"


def check_name(name: str) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name) or name.lower() == "math":
        raise ValueError(f"name must be a C identifier of at most 40 characters, other than 'math', got {name!r}.")


def export_paths(folder: PathLike, name: str, suffixes: Iterable[str], overwrite: bool) -> list[Path]:
    """Refuses to take the place of a file that we did not write."""
    paths = [Path(folder) / f"{name}.{suffix}" for suffix in suffixes]
    for path in paths:
        if path.exists() and not overwrite and not re.search(_OURS, path.read_bytes()[:200]):
            raise ValueError(
                f"{path} exists, and is no export of ours. Choose another name or folder, or pass overwrite=True "
                "(in the shell, --overwrite)."
            )
    return paths


def export_c(
    policy: Any,
    env: Any,
    folder: PathLike,
    *,
    name: str = "controller",
    dtype: str = "float",
    guard: bool | Guard | None = None,
    margins: bool | Margins = True,
    insist: bool = False,
    overwrite: bool = False,
) -> tuple[Path, Path]:
    """Write NAME.c and NAME.h, with NAME_reset, NAME_step and NAME_rearm, and return their paths.

    They hold what `Controller` does: observers, base law, Q, guard and saturation.

    :param policy: A model or policy, or None for the base controller alone.
    :param dtype: "float" or "double".
    :param guard: As for `Controller`.
    :param margins: Measure the margins, state them in the header and warn if one is lost. Or pass this
        policy's report, to state that.
    :param insist: As for `Controller`. The header then states the mismatch.
    :param overwrite: Replace files of these names. Otherwise an earlier export is kept beside the new one, as
        NAME.c.1.bak, and any other file is refused.
    """
    check_choice("dtype", dtype, ("float", "double"))
    check_name(name)
    env = as_vec_env(env)
    loop = traced_loop(env, "export_c translates the base law and the observer, so it")
    paths, warning = export_paths(folder, name, "ch", overwrite), None
    if policy is None:
        loop, net, window, certificate = loop.base, silent_network(loop), None, "none needed; there is no network"
    else:
        policy = exportable(policy, env)
        warning = require_same_loop(policy, env, insist)
        if dtype == "float":
            policy.float()  # so that the certificate is about the numbers in the file
        net, window, certificate = policy.net, policy.window, certificate_text(policy)
    chosen = choose_guard(guard, policy, loop)
    loop, findings = (
        watched(loop) if chosen else loop,
        [] if policy is None else _findings(policy, env, margins, chosen),
    )
    model, graphs, writer = loop.model, loop.controller, CWriter("f" if dtype == "float" else "")
    fields = {
        "name": name,
        "NAME": name.upper(),
        "real": dtype,
        "dt": repr(float(loop.task.dt)),
        "description": _description(loop, certificate, [f"WARNING: {warning}"] * bool(warning) + findings),
        "has_guard": int(chosen is not None),
        "watch": writer.guard(name, chosen, graphs.innovation),
        "n_y": model.n_measurements,
        "n_r": model.n_references,
        "n_u": model.n_inputs,
        "n_c": len(graphs.initial),
        "n_q": window * net.n_inputs if window else max(net.state_size, 1),
        "r_parameter": f"const {name}_real r[{model.n_references}], " if model.n_references else "",
        "r_argument": "r" if model.n_references else "y /* no reference is read */",
        "initial_estimates": writer.array(graphs.initial),
        "initial_input": writer.array(model.initial_input),
        "observe": writer.graph("observe", graphs.observe, ["c", "y", "r"], ["observation"]),
        "act": writer.graph("act", graphs.act, ["c", "y", "r", "action"], ["u", "c_next"]),
        "network": writer.network(net),
        "run_network": (WINDOWED if window else RECURRENT).format(name=name, window=window),
    }
    templates = resources.files("sb3_youla.deploy")
    source, header = (Template((templates / f"controller.{kind}.in").read_text()).substitute(fields) for kind in "ch")
    write = write_atomically if overwrite else write_keeping_backup
    return write(paths[0], source), write(paths[1], header)


def _findings(policy: NetworkPolicy, env: Any, report: bool | Margins, guard: Guard | None) -> list[str]:
    """The paragraphs that the header leads with."""
    verdict = "Margins were NOT MEASURED."
    if report is True:
        try:
            report = measure_margins(policy, env)
            if not report.kept:
                warnings.warn(f"{report.verdict} Train with keep_margins=True, and for longer.", stacklevel=3)
        except NoYardstick as error:
            warnings.warn(verdict := f"{verdict} {error}", stacklevel=3)
    if isinstance(report, Margins):
        verdict = report.verdict if report.kept else f"WARNING: {report.verdict} Lost: {', '.join(report.lost)}."
    watching = (
        "A guard watches the innovation. Past its limit it sets fell_back, and only the base controller acts."
        if guard
        else "There is no guard: the network acts whatever the plant does."
    )
    return [verdict, watching]


def _description(loop: ClosedLoop, certificate: str, findings: list[str]) -> str:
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
    return "\n".join(f" * {_comment(line)}".rstrip() for line in lines)


def _comment(text: str) -> str:
    """ASCII that can neither end a C comment nor start one, a trigraph or a new line."""
    escaped = "".join(c if " " <= c <= "~" and c != "\\" else f"<U+{ord(c):04X}>" for c in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", escaped)

"""Writes the whole controller as C."""

import copy
import warnings
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_env, as_vec_env, traced_loop
from sb3_youla.common.files import PathLike
from sb3_youla.deploy.c_source import RECURRENT, WINDOWED, CWriter
from sb3_youla.deploy.controller import Controller
from sb3_youla.deploy.description import as_comment, certificate_text, description_lines, findings_of
from sb3_youla.deploy.selftest import record
from sb3_youla.deploy.targets import check_name, export_paths, write_export
from sb3_youla.evaluation.guard import Guard, choose_guard, watched
from sb3_youla.evaluation.margin_report import Margins
from sb3_youla.policies.access import PolicyLike, policy_for, silent_network
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.provenance import require_same_loop
from youla_envs.checks import check_choice
from youla_envs.loop.closed_loop import ClosedLoop


def exportable(source: PolicyLike, env: EnvLike) -> NetworkPolicy:
    policy = policy_for(source, as_env(env))
    if not isinstance(policy, NetworkPolicy):
        raise ValueError(f"Only a YoulaRENPolicy or an LSTMPolicy can be exported, got {type(policy).__name__}.")
    policy = copy.deepcopy(policy).cpu()
    policy.net.packed()  # refuses weights that are not finite
    return policy


@dataclass(frozen=True)
class Translation:
    """A controller, ready to be written into the templates."""

    policy: NetworkPolicy | None
    loop: ClosedLoop
    guard: Guard | None
    description: list[str]
    writer: CWriter
    fields: dict[str, object]

    def fill(self, template: str, **more: object) -> str:
        text = (resources.files("sb3_youla.deploy") / f"{template}.in").read_text()
        return Template(text).substitute(self.fields | more)


def export_c(
    policy: PolicyLike,
    env: EnvLike,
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

    They hold what `Controller` does: observers, base law, Q, guard and saturation. Beside them it writes
    NAME_selftest.c, whose NAME_selftest replays recorded steps on the target.

    :param policy: A model or policy, or None for the base controller alone.
    :param dtype: "float" or "double".
    :param guard: As for `Controller`.
    :param margins: Measure the margins, state them in the header and warn if one is lost. Or pass this
        policy's report, to state that.
    :param insist: As for `Controller`. The header then states the mismatch.
    :param overwrite: Replace files of these names. Otherwise an earlier export is kept beside the new one, as
        NAME.c.1.bak, and any other file is refused.
    """
    check_name(name)
    source, header, test = c_paths(folder, name, overwrite)
    code = translate(policy, env, name, dtype, guard, margins, insist)
    texts = {source: code.fill("controller.c"), header: code.fill("controller.h"), test: _selftest(code, env)}
    for path, text in texts.items():
        write_export(path, text, overwrite)
    return source, header


def c_paths(folder: PathLike, name: str, overwrite: bool) -> list[Path]:
    """The source, the header and the self-test."""
    return export_paths(folder, name, "ch", overwrite) + export_paths(folder, f"{name}_selftest", "c", overwrite)


def _selftest(code: Translation, env: EnvLike) -> str:
    with warnings.catch_warnings(action="ignore"):  # `translate` has given them
        flags, signals = record(Controller(code.policy, env, code.guard or False, insist=True), code.policy, code.loop)
    if not len(flags):
        flags, signals = np.array([[1, 1, 0]]), np.zeros((1, signals.shape[1]))
        signals[0, 0], signals[0, -code.loop.model.n_inputs :] = np.nan, np.inf
        warnings.warn(
            "The self-test checks no input, since this controller overflows or magnifies rounding.", stacklevel=3
        )
    tables = {"flags": code.writer.array(flags, str), "signals": code.writer.array(signals), "n_steps": len(flags)}
    return code.fill("selftest.c", r_argument="y + N_Y, " * bool(code.loop.model.n_references), **tables)


def translate(
    policy: PolicyLike,
    env: EnvLike,
    name: str,
    dtype: str,
    guard: bool | Guard | None,
    margins: bool | Margins,
    insist: bool,
) -> Translation:
    """The arguments are those of `export_c`."""
    check_choice("dtype", dtype, ("float", "double"))
    env = as_vec_env(env)
    loop, warning = traced_loop(env, "This export translates the base law and the observer, so it"), None
    if policy is None:
        loop, net, window, certificate = loop.base, silent_network(loop), None, "none needed; there is no network"
    else:
        policy = exportable(policy, env)
        warning = require_same_loop(policy, env, insist)
        if dtype == "float":
            policy.float()  # so that the certificate is about the numbers in the file
        net, window, certificate = policy.net, policy.window, certificate_text(policy)
    chosen = choose_guard(guard, policy, loop)
    loop = watched(loop) if chosen else loop
    findings = [] if policy is None else findings_of(policy, env, margins, chosen)
    description = description_lines(loop, certificate, [f"WARNING: {warning}"] * bool(warning) + findings)
    model, graphs, writer = loop.model, loop.controller, CWriter("f" if dtype == "float" else "")
    fields: dict[str, object] = {
        "name": name,
        "NAME": name.upper(),
        "real": dtype,
        "dt": repr(float(loop.task.dt)),
        "description": as_comment(description),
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
    return Translation(policy, loop, chosen, description, writer, fields)

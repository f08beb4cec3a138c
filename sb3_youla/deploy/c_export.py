"""Writes the whole controller as C."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from string import Template
from typing import cast

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_env, as_vec_env, traced_loop
from sb3_youla.common.files import PathLike
from sb3_youla.deploy.c_source import RECURRENT, WINDOWED, CWriter
from sb3_youla.deploy.controller import Controller
from sb3_youla.deploy.description import as_comment, certificate_text, description_lines, findings_of
from sb3_youla.deploy.selftest import record
from sb3_youla.deploy.targets import check_name, export_paths, write_export
from sb3_youla.evaluation.guard import Guard, choose_guard, guarded
from sb3_youla.evaluation.margin_report import Margins
from sb3_youla.evaluation.runner import Runner
from sb3_youla.nets.network import Network
from sb3_youla.policies.access import PolicyLike, policy_for
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.provenance import require_same_loop
from youla_envs.checks import check_choice
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.controller import ControllerInput, input_parts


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
    """Write the whole controller as NAME.c and NAME.h, with NAME_reset, NAME_step and NAME_rearm.

    They hold what `Controller` does: observers, base law, Q, guard and saturation. Beside them it writes
    NAME_selftest.c, whose NAME_selftest replays recorded steps on the target.

    ```python
    sy.export_c(sy.load_pretrained("MagSusp-v0"), "MagSusp-v0", "export", name="magnet")
    ```

    :param policy: A model or policy, or None for the base controller alone.
    :param env: The `Task`, env or id that the policy was made for.
    :param folder: Where the files go. It is made if need be.
    :param name: Of the files, and the start of each name in the C.
    :param dtype: "float" or "double".
    :param guard: As for `Controller`.
    :param margins: Measure the margins, state them in the header and warn if one is lost. Or pass this
        policy's report, to state that.
    :param insist: As for `Controller`. The header then states the mismatch.
    :param overwrite: Replace files of these names. Otherwise an earlier export is kept beside the new one, as
        NAME.c.1.bak, and any other file is refused.
    :return: The paths of NAME.c and NAME.h.
    """
    check_name(name)
    source, header, test = c_paths(folder, name, overwrite)
    code = translate(policy, env, name, dtype, guard, margins, insist)
    texts = {source: code.fill("controller.c"), header: code.fill("controller.h"), test: _selftest(code, env)}
    for path, text in texts.items():
        write_export(path, text, overwrite)
    return source, header


def c_paths(folder: PathLike, name: str, overwrite: bool) -> list[Path]:
    """Return the paths of the source, the header and the self-test."""
    return export_paths(folder, name, "ch", overwrite) + export_paths(folder, f"{name}_selftest", "c", overwrite)


def _selftest(code: Translation, env: EnvLike) -> str:
    with warnings.catch_warnings(action="ignore"):  # `translate` has given them
        controller = Controller(code.policy, env, code.guard or False, insist=True)
        flags, signals = record(controller, Runner.of(code.policy, code.loop))
    if not len(flags):  # then one step with a NaN, whose input may be anything
        flags = np.array([[1, 1, 0]])
        signals = np.zeros((1, signals.shape[1]))
        signals[0, 0] = np.nan
        signals[0, -code.loop.model.n_inputs :] = np.inf
        warnings.warn(
            "The self-test checks no input, since this controller overflows or magnifies rounding.", stacklevel=3
        )
    return code.fill(
        "selftest.c", flags=code.writer.array(flags, str), signals=code.writer.array(signals), n_steps=len(flags)
    )


def translate(
    policy: PolicyLike,
    env: EnvLike,
    name: str,
    dtype: str,
    guard: bool | Guard | None,
    margins: bool | Margins,
    insist: bool,
) -> Translation:
    """Check the policy against its loop, and write the controller's C. The arguments are those of `export_c`."""
    check_choice("dtype", dtype, ("float", "double"))
    env = as_vec_env(env)
    loop = traced_loop(env, "This export translates the base law and the observer, so it")
    certificate = "none needed; there is no network"
    findings = []
    if policy is not None:
        policy = exportable(policy, env)
        warning = require_same_loop(policy, env, insist)
        if warning:
            findings.append(f"WARNING: {warning}")
        if dtype == "float":
            policy.float()  # so that the certificate is about the numbers in the file
        certificate = certificate_text(policy, env)
    chosen = choose_guard(guard, policy, loop)
    if policy is not None:
        findings += findings_of(policy, env, margins, chosen)
    runner = guarded(Runner.of(policy, loop), chosen)
    has_filter = getattr(policy, "design", None) is not None
    description = description_lines(runner.loop, certificate, findings, has_filter)
    writer = CWriter("f" if dtype == "float" else "")
    fields: dict[str, object] = {
        "name": name,
        "NAME": name.upper(),
        "real": dtype,
        "description": as_comment(description),
        "has_guard": int(chosen is not None),
        "watch": writer.guard(name, chosen, runner.loop.controller.innovation),
        **_input_fields(name, runner.loop.controller.inputs),
        **_code_fields(name, runner, writer),
    }
    return Translation(policy, runner.loop, chosen, description, writer, fields)


def _input_fields(name: str, inputs: Sequence[ControllerInput]) -> dict[str, object]:
    """Spell the controller's inputs in C. Inside each template they lie side by side, in an array `given`."""
    parts = input_parts(inputs)
    places = {each.symbol: f"given + {parts[each.symbol].start}" for each in inputs}
    present = [each for each in inputs if each.size]
    copies = [
        f"    for (int i = 0; i < {each.size}; i++) given[{parts[each.symbol].start} + i] = {each.symbol}[i];"
        for each in present
    ]
    return {
        "n_given": parts.size,
        "input_counts": "\n".join(f"#define {name.upper()}_N_{each.c_name} {each.size}" for each in inputs),
        "step_parameters": ", ".join(f"const {name}_real {each.symbol}[{each.size}]" for each in present),
        "step_arguments": ", ".join(places[each.symbol] for each in present),
        "graph_arguments": ", ".join(places.values()),
        "gather_inputs": "\n".join(copies),
    }


def _code_fields(name: str, runner: Runner, writer: CWriter) -> dict[str, object]:
    """Write the sizes, the first state and the functions of a controller."""
    loop = runner.loop
    graphs = loop.controller
    net = cast(Network, runner.network)
    window = runner.window
    symbols = [each.symbol for each in graphs.inputs]
    return {
        "dt": repr(float(loop.task.dt)),
        "n_y": loop.model.n_measurements,
        "n_u": loop.model.n_inputs,
        "n_c": graphs.memory.size,
        "n_q": window * net.n_inputs if window else max(net.state_size, 1),
        "initial_estimates": writer.array(graphs.initial),
        "initial_input": writer.array(loop.model.initial_input),
        "observe": writer.graph("observe", graphs.observe, ["c", *symbols], ["observation"]),
        "act": writer.graph("act", graphs.act, ["c", *symbols, "action"], ["u", "c_next"]),
        "network": writer.network(net),
        "run_network": (WINDOWED if window else RECURRENT).format(name=name, window=window),
    }

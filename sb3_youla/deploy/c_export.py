"""Writes the whole controller as C."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from string import Template
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike, as_env, as_vec_env, traced_loop
from sb3_youla.common.files import PathLike
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.deploy.c_source import RECURRENT, WINDOWED, CWriter, missing_functions, routine
from sb3_youla.deploy.corrector import range_text
from sb3_youla.deploy.description import as_comment, block_paragraph, certificate_text, description_lines, findings_of
from sb3_youla.deploy.increments import SUM_UP, warn_of_dead_band, with_increments
from sb3_youla.deploy.selftest import record
from sb3_youla.deploy.targets import check_name, export_paths, write_export
from sb3_youla.episodes.runner import Runner
from sb3_youla.guard.guard import Guard, choose_guard
from sb3_youla.guard.watches import program_of, setpoint_program_of
from sb3_youla.margin.margin_report import Margins
from sb3_youla.nets.network import Network
from sb3_youla.policies.base import NetworkPolicy
from sb3_youla.policies.belonging import require_same_loop
from sb3_youla.policies.doubts import require_no_grave_doubt
from sb3_youla.reports.report import Report
from sb3_youla.runtime.program import Program
from sb3_youla.runtime.setpoint_program import SetpointProgram
from sb3_youla.runtime.stages import LARGEST, Call, Start
from sb3_youla.runtime.watch import MEANINGS
from youla_envs.checks import check_choice
from youla_envs.loop.circuit import ControllerInput, input_parts
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.precision import float32_fault


def exportable(source: PolicyLike, env: EnvLike) -> NetworkPolicy:
    policy = policy_for(source, as_env(env))
    if not isinstance(policy, NetworkPolicy):
        raise ValueError(f"Only a YoulaRENPolicy or an LSTMPolicy can be exported, got {type(policy).__name__}.")
    policy = copy.deepcopy(policy).cpu()
    policy.net.packed()  # refuses weights that are not finite
    return policy


class Form(NamedTuple):
    """What is exported, and the limits of the setpoint form. `export_c` explains them."""

    name: str = "controller"
    largest_correction: ArrayLike | None = None
    setpoint_limits: tuple[ArrayLike, ArrayLike] | None = None

    def program(self, loop: ClosedLoop, guard: Guard | None, policy: PolicyLike) -> Program:
        check_choice("form", self.name, ("controller", "setpoint"))
        if self.name == "setpoint":
            return setpoint_program_of(loop.circuit, guard, policy, self.largest_correction, self.setpoint_limits)
        if self.largest_correction is not None or self.setpoint_limits is not None:
            raise ValueError('largest_correction and setpoint_limits are those of form="setpoint". Pass that too.')
        return program_of(loop.circuit, guard, policy)


def _filled(template: str, fields: dict[str, object]) -> str:
    text = (resources.files("sb3_youla.deploy") / f"{template}.in").read_text(encoding="utf-8")
    return Template(text).substitute(fields)


@dataclass(frozen=True)
class Translation:
    """A controller, ready to be written into the templates."""

    policy: NetworkPolicy | None
    loop: ClosedLoop
    program: Program
    guard: Guard | None
    description: list[str]
    writer: CWriter
    fields: dict[str, object]

    def fill(self, template: str, **more: object) -> str:
        return _filled(template, self.fields | more)


def export_c(
    policy: PolicyLike,
    env: EnvLike,
    folder: PathLike,
    *,
    name: str = "controller",
    dtype: str = "float",
    guard: bool | Guard | None = None,
    margins: bool | Margins | Report = True,
    insist: bool = False,
    overwrite: bool = False,
    form: str = "controller",
    largest_correction: ArrayLike | None = None,
    setpoint_limits: tuple[ArrayLike, ArrayLike] | None = None,
) -> tuple[Path, Path]:
    """Write the whole controller as NAME.c and NAME.h, with NAME_reset, NAME_step, NAME_track and the rest.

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
    :param margins: Make the tests of `compare`, state its verdict in the header, and warn if a margin is lost or a
        ceiling missed. Or pass this policy's report from `compare` or from `margins`, to state that. One of other
        weights or of another loop is measured anew.
    :param insist: As for `Controller`. It also exports a policy whose model `identify` had a grave doubt on. The
        header states either.
    :param overwrite: Replace files of these names. Otherwise an earlier export is kept beside the new one, as
        NAME.c.1.bak, and any other file is refused.
    :param form: "controller" for all of it. "setpoint" for the block of `SetpointCorrector`, which hands your own
        controller a setpoint, and which also explains `largest_correction` and `setpoint_limits`.
    :return: The paths of NAME.c and NAME.h.
    """
    check_name(name)
    source, header, test = c_paths(folder, name, overwrite)
    code = translate(policy, env, name, dtype, guard, margins, insist, Form(form, largest_correction, setpoint_limits))
    texts = {source: code.fill("controller.c"), header: code.fill("controller.h"), test: _selftest(code)}
    for path, text in texts.items():
        write_export(path, text, overwrite)
    return source, header


def c_paths(folder: PathLike, name: str, overwrite: bool) -> list[Path]:
    """Return the paths of the source, the header and the self-test."""
    return export_paths(folder, name, "ch", overwrite) + export_paths(folder, f"{name}_selftest", "c", overwrite)


def _selftest(code: Translation) -> str:
    flags, signals = record(code.program, code.guard, code.policy, code.loop)
    if not len(flags):  # then one step with a NaN, whose input may be anything
        flags = np.array([[1, 0, 1, 0, 0]])
        signals = np.zeros((1, signals.shape[1]))
        signals[0, 0] = np.inf
        signals[0, -cast(int, code.fields["n_out"]) :] = np.inf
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
    margins: bool | Margins | Report,
    insist: bool,
    form: Form,
) -> Translation:
    """Check the policy against its loop, and write the controller's C. The arguments are those of `export_c`."""
    check_choice("dtype", dtype, ("float", "double"))
    env = as_vec_env(env)
    loop = traced_loop(env, "This export translates the base law and the observer, so it")
    form.program(loop.base, None, None)  # refuses before any long wait
    certificate = "none needed; there is no network"
    findings = []
    if policy is not None:
        policy = exportable(policy, env)
        require_no_grave_doubt(policy, env, insist)
        warning = require_same_loop(policy, env, insist, guard)
        if warning:
            findings.append(f"WARNING: {warning}")
        if dtype == "float":
            policy.float()  # so that the certificate is about the numbers in the file
        certificate = certificate_text(policy, env)
    chosen = choose_guard(guard, policy, loop)
    if policy is not None:
        findings += findings_of(policy, env, margins, chosen)
    runner = Runner.of(policy, loop)
    program = form.program(runner.loop, chosen, policy)
    if policy is not None and program.base.graphs.n_offsets:
        findings.append(range_text(policy, loop))
    if isinstance(program, SetpointProgram):
        findings.append(block_paragraph(program))
    elif dtype == "float":
        findings += warn_of_dead_band(program)
    if dtype == "float":
        findings += _warn_of_levels(loop)
    has_filter = getattr(policy, "design", None) is not None
    description = description_lines(program.base, certificate, findings, has_filter)
    writer = CWriter("f" if dtype == "float" else "")
    fields: dict[str, object] = {
        "name": name,
        "NAME": name.upper(),
        "real": dtype,
        "mantissa": "FLT_MANT_DIG" if dtype == "float" else "DBL_MANT_DIG",
        "n_digits": np.finfo(np.float32 if dtype == "float" else np.float64).nmant + 1,
        "description": as_comment(description),
        "reasons": _reason_constants(name),
        "has_guard": int(chosen is not None),
        **_input_fields(name, runner.loop.controller.inputs),
        **_code_fields(runner, program, writer),
    }
    fields |= _form_fields(program, fields)
    return Translation(policy, runner.loop, program, chosen, description, writer, fields)


def _warn_of_levels(loop: ClosedLoop) -> list[str]:
    """Warn of signals that `float` cannot hold. Return the warnings."""
    fault = float32_fault(loop)
    if fault is None:
        return []
    text = f'This export is in float, and {fault} Or export it with dtype="double".'
    warnings.warn(text, stacklevel=4)
    return [f"WARNING: {text}"]


def _form_fields(program: Program, fields: dict[str, object]) -> dict[str, object]:
    """Write the functions that a user calls, and how the self-test calls them."""
    base = program.base
    call = f"{fields['name']}_step(&state, {fields['step_arguments']}"
    own: dict[str, object]
    if isinstance(program, SetpointProgram):
        template = "setpoint"
        own = {"what": "a setpoint corrector", "helpers": "", "n_out": base.model.n_references}
        own["n_arguments"] = base.n_given + base.model.n_inputs
        own["test_call"] = f"{call}, given + {base.n_given}, output)"
    else:
        template = "whole"
        own = {"what": "a controller", "helpers": _filled("sums.c", fields), "n_out": base.model.n_inputs}
        own["n_arguments"] = base.n_given
        track = f"{fields['name']}_track(&state, {fields['step_arguments']}, expected)"
        own["test_call"] = f"FLAGS[k][1] ? {track} : {call}, output)"
    own["calls"] = _filled(f"{template}.c", fields | own).rstrip()
    own["declarations"] = _filled(f"{template}.h", fields | own)
    return own


def _reason_constants(name: str) -> str:
    lines = [f"#define {name.upper()}_REASON_{each.name} {each.value} /* {text} */" for each, text in MEANINGS.items()]
    return "\n".join(lines)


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
        "gather_inputs": "\n".join(copies),
    }


def _code_fields(runner: Runner, program: Program, writer: CWriter) -> dict[str, object]:
    """Write the sizes, the first state and the functions of a controller."""
    base = program.base
    net = cast(Network, runner.network)
    window = runner.window
    routines = {"step": program.step, "rearm": program.rearm, "run_at": program.run_at}
    is_summed = np.zeros(1, bool)
    if not isinstance(program, SetpointProgram):  # whose copy of the law follows the true one, and so needs no carry
        act, is_summed = with_increments(program)
        routines |= {"step": [*program.step[:-1], act, SUM_UP], "probe": [*program.probe[:-1], act]}
    traced = {stage.name: stage for each in routines.values() for stage in each if stage.work is not None}
    n_q = window * net.n_inputs if window else max(net.state_size, 1)
    n_z = len(is_summed)
    sizes = program.sizes | {"q": n_q, "n_seen": 1} | dict.fromkeys(("law_before", "increments", "carry"), n_z)
    first = program.first_memory
    stages = "\n\n".join(map(writer.stage, traced.values()))
    return {
        "dt": repr(float(base.circuit.task.dt)),
        "n_seen": runner.loop.n_observations,
        "n_y": base.model.n_measurements,
        "n_u": base.model.n_inputs,
        "n_c": sizes["estimates"],
        "n_s": sizes["supervision"],
        "n_q": n_q,
        "n_z": n_z,
        "first_z": base.graphs.memory["law"].start,
        "largest": writer.number(LARGEST),
        "constants": f"START_EVERYTHING = {Start.EVERYTHING}, CALL_STEP = {Call.STEP}, CALL_TRACK = {Call.TRACK}",
        "ports": "\n".join(f"    real {name}[{size}];" for name, size in sizes.items()),
        "is_summed": writer.array(is_summed.astype(int), str),
        "initial_estimates": writer.array(first["estimates"]),
        "initial_input": writer.array(first["u"]),
        "first_start": first["start"].item(),
        "missing_functions": missing_functions(stages),
        "stages": stages,
        "routines": "\n\n".join(routine(name, each) for name, each in routines.items()),
        "network": writer.network(net),
        "run_network": (WINDOWED if window else RECURRENT).format(window=window),
    }

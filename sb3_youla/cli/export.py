"""sb3-youla export"""

import argparse

import numpy as np

from sb3_youla.cli.stored import model_and_env, model_file
from sb3_youla.cli.verdict import lead_with_stored_verdict, lead_with_verdict
from sb3_youla.common.env_access import as_vec_env, traced_loop
from sb3_youla.deploy.c_export import Form, c_paths, export_c, exportable
from sb3_youla.deploy.fmu_export import export_fmu
from sb3_youla.deploy.onnx_export import onnx_model
from sb3_youla.deploy.targets import check_name, export_paths, write_export
from sb3_youla.policies.belonging import require_same_loop
from sb3_youla.policies.doubts import require_no_grave_doubt
from sb3_youla_launcher.parser import add_export as add_commands  # noqa: F401  (a released name)
from youla_envs.progress import waiting


def _form(arguments: argparse.Namespace) -> Form:
    """Read the flags of the setpoint form. One that is given once holds for all setpoints."""
    largest = arguments.largest_correction
    pairs = arguments.setpoint_limits
    limits = None
    if pairs:
        low, high = pairs[0] if len(pairs) == 1 else np.transpose(pairs).tolist()
        limits = low, high
    return Form(arguments.form, largest[0] if largest and len(largest) == 1 else largest, limits)


@waiting("Exporting")
def run(arguments: argparse.Namespace) -> None:
    check_name(arguments.name)
    kind = arguments.format
    folder = arguments.out
    name = arguments.name
    overwrite = arguments.overwrite
    if kind == "onnx" and arguments.dtype == "double":
        raise ValueError("The ONNX model is always in float. Leave out --dtype.")
    if kind == "onnx" and arguments.guard:
        raise ValueError("The ONNX model is the network alone, and cannot hold the guard. Use --format c.")
    form = _form(arguments)
    if kind == "onnx" and form != Form():
        raise ValueError("The ONNX model is the network alone, and has no setpoint form. Use --format c.")
    model, env = model_and_env(arguments)
    # All that can be refused is, before the wait for the verdict.
    paths = c_paths(folder, name, overwrite) if kind == "c" else export_paths(folder, name, [kind], overwrite)
    policy = exportable(model, env)
    require_no_grave_doubt(policy, as_vec_env(env), arguments.insist)
    found = require_same_loop(policy, as_vec_env(env), arguments.insist)
    if kind != "onnx":
        form.program(traced_loop(env, "This export").base, None, None)
    beside = model_file(arguments.model).parent
    report = lead_with_stored_verdict(model, env, beside) or lead_with_verdict(model, env)
    if found:
        print(f"WARNING: {found}")
    if kind == "onnx":
        write_export(paths[0], onnx_model(model, env, insist=True), overwrite)
    else:
        options = {"guard": arguments.guard, "overwrite": overwrite, "margins": report, "insist": True}
        options |= {"dtype": arguments.dtype} if arguments.dtype else {}
        options |= dict(zip(("form", *Form._fields[1:]), form, strict=True))
        if kind == "c":
            export_c(model, env, folder, name=name, **options)
        else:
            export_fmu(model, env, paths[0], **options)
    print(*paths, sep="\n")

"""sb3-youla export"""

import argparse

from sb3_youla.cli.stored import model_and_env
from sb3_youla.cli.verdict import lead_with_verdict
from sb3_youla.common.env_access import as_vec_env
from sb3_youla.common.files import write_atomically, write_keeping_backup
from sb3_youla.deploy.c_export import check_name, export_c, export_paths, exportable
from sb3_youla.deploy.onnx_export import onnx_model
from sb3_youla.policies.provenance import require_same_loop
from sb3_youla_launcher.parser import add_export as add_commands  # noqa: F401  (a released name)
from youla_envs.progress import waiting


@waiting("Exporting")
def run(arguments: argparse.Namespace) -> None:
    check_name(arguments.name)
    if arguments.format == "onnx" and arguments.dtype != "float":
        raise ValueError("The ONNX model is always in float. Leave out --dtype.")
    if arguments.format == "onnx" and arguments.guard:
        raise ValueError("The ONNX model is the network alone, and cannot hold the guard. Use --format c.")
    model, env = model_and_env(arguments)
    # All that can be refused is, before the wait for the margins.
    paths = export_paths(
        arguments.out, arguments.name, ["onnx"] if arguments.format == "onnx" else "ch", arguments.overwrite
    )
    found = require_same_loop(exportable(model, env), as_vec_env(env), arguments.insist)
    report = lead_with_verdict(model, env)
    if found:
        print(f"WARNING: {found}")
    if arguments.format == "onnx":
        write = write_atomically if arguments.overwrite else write_keeping_backup
        print(write(paths[0], onnx_model(model, env, insist=True)))
    else:
        options = {name: getattr(arguments, name) for name in ("name", "dtype", "guard", "overwrite")}
        print(*export_c(model, env, arguments.out, margins=report or False, insist=True, **options), sep="\n")

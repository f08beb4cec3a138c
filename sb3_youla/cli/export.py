"""sb3-youla export"""

import argparse
from pathlib import Path
from typing import Any

from sb3_youla.cli.stored import add_model_arguments, model_and_env
from sb3_youla.cli.verdict import lead_with_verdict
from sb3_youla.common.env_access import as_vec_env
from sb3_youla.deploy.c_export import check_name, export_c, exportable
from sb3_youla.deploy.onnx_export import export_onnx


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("export", help="write the controller as C, or the network as ONNX")
    add_model_arguments(parser)
    parser.add_argument("--format", choices=("c", "onnx"), default="c")
    parser.add_argument("--out", type=Path, default=Path("export"), help="a folder (default: export)")
    parser.add_argument("--name", default="controller", help="of the files and the C functions (default: controller)")
    parser.add_argument("--dtype", choices=("float", "double"), default="float", help="for C")
    parser.add_argument(
        "--guard",
        action=argparse.BooleanOptionalAction,
        help="for C: fall back to the base controller under large errors (default: if trained with keep_margins)",
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    check_name(arguments.name)
    if arguments.format == "onnx" and arguments.dtype != "float":
        raise ValueError("The ONNX model is always in float. Leave out --dtype.")
    if arguments.format == "onnx" and arguments.guard:
        raise ValueError("The ONNX model is the network alone, and cannot hold the guard. Use --format c.")
    model, env = model_and_env(arguments)
    exportable(model, as_vec_env(env))  # refused before the wait for its margins
    report = lead_with_verdict(model, env)
    if arguments.format == "onnx":
        print(export_onnx(model, env, arguments.out / f"{arguments.name}.onnx"))
    else:
        options = {"name": arguments.name, "dtype": arguments.dtype, "guard": arguments.guard}
        print(*export_c(model, env, arguments.out, margins=report or False, **options), sep="\n")

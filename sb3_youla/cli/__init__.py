"""The command `sb3-youla`."""

import argparse
import io
import sys
from collections.abc import Sequence

from sb3_youla.cli import evaluate, export, sweep, train, zoo


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sb3-youla", description="Improve a working controller by reinforcement learning, with a Youla-REN."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (train, evaluate, export, sweep, zoo):
        module.add_commands(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console without γ must not end a sweep
    if "" not in sys.path:
        sys.path.append("")  # so that the id my_plant:MyPlant-v0 finds my_plant.py in this folder
    try:
        return arguments.run(arguments) or 0
    except (ValueError, OSError, ImportError, MemoryError, FloatingPointError) as error:
        print(f"sb3-youla: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("sb3-youla: interrupted.", file=sys.stderr)
        return 130

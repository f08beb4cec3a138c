"""The command `sb3-youla`. It stands outside `sb3_youla`, so that help and a slip are answered before torch loads."""

import gc
import importlib
import io
import sys
from collections.abc import Sequence

from sb3_youla_launcher.parser import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console without γ must not end a sweep
    if "" not in sys.path:
        sys.path.append("")  # so that the id my_plant:MyPlant-v0 finds my_plant.py in this folder
    try:
        _load()
        return arguments.run(arguments) or 0
    except (ValueError, OSError, ImportError, MemoryError, FloatingPointError) as error:
        print(f"sb3-youla: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("sb3-youla: interrupted.", file=sys.stderr)
        return 130


def _load() -> None:
    """Import the package with the garbage collector off.

    The libraries stay for good, and the garbage collector would spend seconds on going through them.
    """
    if "sb3_youla" not in sys.modules:
        gc.disable()
        try:
            with importlib.import_module("youla_envs.progress").waiting("Loading PyTorch"):
                importlib.import_module("sb3_youla")
            gc.freeze()
        finally:
            gc.enable()

"""What a user waits for in the shell."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import print_header, print_row, race
from benchmarks.earlier import Version

#: What the installed `sb3-youla` runs.
_COMMAND = "import sys; from {} import main; sys.exit(main())"


def _python(code: str, *arguments: str, **environment: str) -> None:
    """With an empty cache of kernels."""
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | environment | {"SB3_YOULA_CACHE": folder}
        subprocess.run(
            [sys.executable, "-c", code, *arguments], cwd=folder, env=variables, capture_output=True, check=True
        )


def _entry(version: Version) -> str:
    """The module that the installed command starts in. The first release had no launcher."""
    folder = Path(version["PYTHONPATH"].split(os.pathsep)[0])
    return "sb3_youla_launcher" if any(folder.glob("sb3_youla_launcher*")) else "sb3_youla.cli"


def report(earlier: Version | None) -> None:
    command = partial(_python, _COMMAND.format("sb3_youla_launcher"))
    seconds = race(partial(_python, "import torch"), partial(command, "--help"))
    print_header("In the shell, with a cold cache.", ["", "Time", "Ratio"])
    print_row("`sb3-youla --help`", f"{seconds[1]:.2f} s", f"{seconds[1] / seconds[0]:.2f} of `import torch`")
    commands = [command, *([partial(_python, _COMMAND.format(_entry(earlier)), **earlier)] if earlier else [])]
    now, *before = race(*(partial(run, "train", "MagSusp-v0") for run in commands), rounds=3, warm_up=False)
    print_row(
        "`sb3-youla train MagSusp-v0`", f"{now:.0f} s", *(f"{now / t:.2f} of the earlier commit's" for t in before)
    )

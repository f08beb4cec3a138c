"""Runs the same work in this checkout and in an earlier commit, each in a process of its own."""

import io
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent
#: The environment variables that choose the code.
Version = dict[str, str]


def extract(commit: str, folder: Path) -> Version:
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(
            folder, [member for member in files if not member.name.startswith("benchmarks")], filter="data"
        )
    (folder / "zoo_configs").rename(folder / "sb3_youla_configs")
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    # The safe path keeps the current folder, and so this checkout's package, out of the way.
    return {"PYTHONPATH": os.pathsep.join(map(str, (folder, folder / "envs", ROOT))), "PYTHONSAFEPATH": "1"}


@contextmanager
def elsewhere(module: str, call: str, version: Version) -> Iterator[Callable[[], None]]:
    """A contestant for `race`: the function that `module.call` returns in a process that stays."""
    code = f"import sys, {module}\nwork = {module}.{call}\nfor _ in sys.stdin: work(); print(flush=True)"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], env=os.environ | version, **pipes) as process:

        def run() -> None:
            print(file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise RuntimeError(f"{module}.{call} failed.")

        yield run

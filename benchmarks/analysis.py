"""The waits for `tune`, `margins` and `sb3-youla evaluate`: python -m benchmarks.analysis COMMIT"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import print_header, print_row
from benchmarks.earlier import ROOT, Version, extract

#: The earlier commit is stopped after so many times as long as this one took.
_PATIENCE = 5.2
_TRAIN = "import sb3_youla as sy; sy.APG(sy.YoulaRENPolicy, 'CruiseControl-v0', seed=0).learn(5e6).save('car')"


def _python(folder: Path, version: Version, *words: str, timeout: float | None = None) -> str:
    paths = [version.get("PYTHONPATH", str(ROOT)), str(folder), os.environ.get("PYTHONPATH", "")]
    variables = os.environ | version | {"PYTHONPATH": os.pathsep.join(paths), "SB3_YOULA_QUIET": "1"}
    command = [sys.executable, *words]
    return subprocess.check_output(command, cwd=folder, env=variables, text=True, timeout=timeout)


def _of_a_function(folder: Path, earlier: Version, what: str, task: str) -> None:
    code = f"from benchmarks.public import timed; print(timed({what!r}, {task!r}))"
    now = float(_python(folder, {}, "-c", code))
    started = time.perf_counter()
    _python(folder, earlier, "-c", "import benchmarks.public")
    loading = time.perf_counter() - started
    try:
        ratio = f"{now / float(_python(folder, earlier, '-c', code, timeout=_PATIENCE * now + 2 * loading)):.2f}"
    except subprocess.TimeoutExpired:
        ratio = f"below {1 / _PATIENCE:.2f}"
    print_row(f"`{what}` on {task}", f"{now:.0f} s", ratio)


def _of_evaluate(folder: Path, earlier: Version) -> None:
    _python(folder, earlier, "-c", _TRAIN)  # so that both can open it
    seconds = []
    for version in ({}, earlier):
        started = time.perf_counter()
        _python(folder, version, "-m", "sb3_youla", "evaluate", "car.zip", "--env", "CruiseControl-v0")
        seconds.append(time.perf_counter() - started)
    print_row("`sb3-youla evaluate` on cruise control", f"{seconds[0]:.0f} s", f"{seconds[0] / seconds[1]:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.analysis")
    parser.add_argument("commit")
    parser.add_argument("--task", default="PlanarVTOL-v0", help="an env id, or MODULE:FUNCTION of your own")
    parser.add_argument("--only", choices=("tune", "margins", "evaluate"), nargs="+")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "earlier")
        source.mkdir()
        version = extract(arguments.commit, source)
        print_header("One run of each.", ["", "Time", "Over the earlier commit's"])
        for part in arguments.only or ("tune", "margins", "evaluate"):
            if part == "evaluate":
                _of_evaluate(Path(scratch), version)
            else:
                _of_a_function(Path(scratch), version, part, arguments.task)

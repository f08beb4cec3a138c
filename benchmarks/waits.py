"""What a user waits for: whole commands in new processes, with each one's time split into stages.

    python -m benchmarks.waits [--earlier COMMIT] [--only NAME ...] [--cold-only]

A cold run has an empty cache of compiled code, and a warm one follows it. An earlier commit runs cold, and is stopped
once it has taken `--patience` times as long as this one.
"""

import argparse
import collections
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.common import print_header, print_row, race
from benchmarks.earlier import ROOT, Version, extract
from benchmarks.rigs import Rig

#: What the installed `sb3-youla` runs.
_COMMAND = "import sys; from sb3_youla_launcher import main; sys.exit(main())"
_IMPORTS = "import sb3_youla as sy, youla_envs as ye; from benchmarks import waited_tasks as tasks; "
_DESIGN = "env = ye.YoulaEnv(tasks.{}); sy.YoulaRENPolicy(env.observation_space, env.action_space, margin_share=0.5)"
_IMPROVE = (
    "from benchmarks.stepped_envs import PUBLIC; sy.improve('Pendulum-v1', PUBLIC['Pendulum-v1'].law, budget=20000)"
)
_PEAK = "; from benchmarks.common import peak_megabytes; print(f'Peak memory: {peak_megabytes():.0f} MB')"
#: Of the 20 rigs, this one settles most slowly. It integrates.
_SLOW_RIG = 3
_RIG = Rig.draw(_SLOW_RIG)
#: A step is the arguments of a command, or Python after `_IMPORTS`.
JOBS = {
    "oven": [
        f"identify {shlex.quote(str(ROOT / 'examples/oven.csv'))} --inputs heater --measurements temperature "
        "--pid 0.8 0.01 --limits 0 100",
        "train fit.json",
        "export runs/fit_1",
    ],
    "magnet": ["train MagSusp-v0"],
    "improve": [_IMPORTS + _IMPROVE],
    "dead-time-30": [_IMPORTS + _DESIGN.format("late_lag(30)")],
    "dead-time-300": [_IMPORTS + _DESIGN.format("late_lag(300)")],
    "delay-matrix": [_IMPORTS + _DESIGN.format("late_column(300)") + _PEAK],
    "integrator": [
        f"identify rig.csv --inputs u --measurements y --setpoints r --dt {_RIG.dt} --pid {_RIG.pid.kp} {_RIG.pid.ki} "
        "--limits 0 100",
        "train fit.json",
        "export runs/fit_1 --insist",
    ],
    "quadrotor": [
        f"{_IMPORTS}from benchmarks.public import timed; timed('margins', 'benchmarks.waited_tasks:quadrotor')"
    ],
    "aircraft": ["train PlanarVTOL-v0 --tune"],
}
_RESULT = re.compile(r"Relative cost: [\d.]+|Retuning alone: [\d.]+|Peak memory: \d+ MB")


class Wait(NamedTuple):
    """The seconds in all and by stage, and the lines of the output that give a result."""

    seconds: float
    stages: collections.Counter[str]
    results: list[str]

    @property
    def cells(self) -> list[str]:
        stages = ", ".join(f"{name} {taken:.1f}" for name, taken in self.stages.most_common() if taken >= 0.1)
        return [f"{self.seconds:.1f} s", stages, "; ".join(self.results)]


def _run(name: str, cache: str, version: Version, timeout: float | None = None) -> Wait:
    variables = os.environ | {"PYTHONPATH": str(ROOT), "SB3_YOULA_CACHE": cache, "SB3_YOULA_QUIET": "1"} | version
    stages: collections.Counter[str] = collections.Counter()
    printed = ""
    with tempfile.TemporaryDirectory() as folder:
        if name == "integrator":
            log = _RIG.run(_RIG.pi(), 16, seed=_SLOW_RIG)
            pd.DataFrame({key: getattr(log, key)[:, 0] for key in "uyr"}).to_csv(Path(folder, "rig.csv"), index=False)
        started = time.perf_counter()
        for step in JOBS[name]:
            words = [step] if step.startswith(_IMPORTS) else [_COMMAND, *shlex.split(step)]
            command = [sys.executable, "-P", ROOT / "benchmarks/stages.py", "stages.json", *words]
            left = timeout and timeout - (time.perf_counter() - started)
            done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True, timeout=left)
            if done.returncode:
                raise RuntimeError(f"{step} failed: {done.stderr[-2000:]}")
            printed += done.stdout
            stages.update(json.loads(Path(folder, "stages.json").read_text()))
        return Wait(time.perf_counter() - started, stages, _RESULT.findall(printed))


def _imports(earlier: Version | None) -> None:
    def added(version: Version) -> float:
        code = (
            "import time, stable_baselines3; t = time.perf_counter(); import sb3_youla; print(time.perf_counter() - t)"
        )
        command = [sys.executable, "-c", code]
        return min(float(subprocess.check_output(command, env=os.environ | version)) for _ in range(3))

    now = added({})
    print_row("import", "after SB3's", f"{now:.2f} s", "", "", f"{now / added(earlier):.2f}" if earlier else "")
    commands = [_COMMAND, "--help"], ["import torch"]
    ours, torch = race(*(lambda c=c: subprocess.check_output([sys.executable, "-c", *c]) for c in commands), rounds=1)
    print_row("--help", "", f"{ours:.2f} s", "", f"{ours / torch:.2f} of `import torch`", "")


def report(earlier: Version | None, names: tuple[str, ...] = (), warm: bool = True, patience: float = 3.5) -> None:
    print_header("One run of each.", ["Job", "Run", "Time", "Seconds by stage", "Results", "Over the earlier commit's"])
    for name in names or ["import", *JOBS]:
        if name == "import":
            _imports(earlier)
            continue
        with tempfile.TemporaryDirectory() as cache:
            cold = _run(name, cache, {})
            print_row(name, "cold", *cold.cells, "")
            if warm:
                print_row(name, "warm", *_run(name, cache, {}).cells, "")
        if earlier and name != "improve":  # which no release before it has
            with tempfile.TemporaryDirectory() as cache:
                try:
                    before = _run(name, cache, earlier, patience * cold.seconds)
                    print_row(name, "earlier", *before.cells, f"{cold.seconds / before.seconds:.2f}")
                except subprocess.TimeoutExpired:
                    print_row(name, "earlier", "stopped", "", "", f"below {1 / patience:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--earlier", metavar="COMMIT")
    parser.add_argument("--only", choices=["import", *JOBS], nargs="+", default=())
    parser.add_argument("--cold-only", action="store_true")
    parser.add_argument("--patience", type=float, default=3.5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        version = arguments.earlier and extract(arguments.earlier, Path(scratch))
        report(version, arguments.only, not arguments.cold_only, arguments.patience)

import argparse
import os
import platform
import tempfile
import warnings
from pathlib import Path

import torch

from benchmarks import components, gradients, large_plants, regression, scaling, stepped, updates, waits
from benchmarks.earlier import extract
from sb3_youla.engine.compiler import target_cpu
from sb3_youla.engine.threads import thread_count

#: Each is given the earlier commit, if there is one.
PARTS = {
    "updates": lambda _: updates.report(),
    "gradients": gradients.report,
    "large_plants": large_plants.report,
    "stepped": lambda _: stepped.report(),
    "waits": waits.report,
    "regression": regression.report,
    "scaling": lambda _: scaling.report(),
    "components": lambda _: components.report(),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--earlier", metavar="COMMIT", help="compare with this commit too")
    arguments = parser.parse_args()
    os.environ["SB3_YOULA_QUIET"] = "1"
    warnings.filterwarnings("ignore", "Training found no improvement")
    print(f"{target_cpu()[0]}, {thread_count()} threads, Python {platform.python_version()}, torch {torch.__version__}")
    with tempfile.TemporaryDirectory() as folder:
        earlier = arguments.earlier and extract(arguments.earlier, Path(folder))
        for name in arguments.only:
            PARTS[name](earlier)

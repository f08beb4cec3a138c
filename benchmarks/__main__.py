import argparse
import os
import platform
import tempfile
import warnings
from pathlib import Path

import torch

from benchmarks import components, gradients, large_plants, scaling, stepped, updates, waits
from benchmarks.earlier import extract
from sb3_youla.engine.compiler import target_cpu
from sb3_youla.engine.threads import thread_count

PARTS = {
    part.__name__.rpartition(".")[2]: part
    for part in (updates, gradients, large_plants, stepped, waits, scaling, components)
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
        for part in map(PARTS.get, arguments.only):
            part.report(*[earlier] * (part in (gradients, large_plants, waits)))

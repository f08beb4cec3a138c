import argparse
import platform

import torch

from benchmarks import components, scaling, updates
from sb3_youla.engine.compiler import target_cpu
from sb3_youla.engine.threads import thread_count

PARTS = {"updates": updates.report, "scaling": scaling.report, "components": components.report}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("--only", choices=PARTS)
    only = parser.parse_args().only
    print(f"{target_cpu()[0]}, {thread_count()} threads, Python {platform.python_version()}, torch {torch.__version__}")
    for name, report in PARTS.items():
        if only in (None, name):
            report()

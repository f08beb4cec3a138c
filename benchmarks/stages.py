"""Runs Python code in this process, and writes how its time splits into stages. It also runs under earlier commits.

python benchmarks/stages.py RESULT.json CODE [ARGUMENT ...]
"""

import collections
import json
import sys
import threading
import time
from pathlib import Path
from types import FrameType

#: The functions that make a stage. Of several on the stack, the one that is listed first counts.
STAGES = {
    "compiling": {"_from_numba", "_from_graph", "_compile"},
    "imports": {"_find_and_load"},
    "trial": {"choose_by_trial"},
    "design": {"make_design"},
    "retuning": {"tuned_gains", "tunable_gains", "rival_gains"},
    "margins": {"margins", "_spread_of"},
    "guard": {"measure_limits"},
    "figures": {"save_figure", "record_figure", "figure", "training_figure", "response_figure"},
    "training": {"learn"},
    "fitting": {"identify", "describe_plant"},
    "stepping the env": {"log_base", "_confirm"},
}
REST = "the rest"


def _stage(frame: FrameType | None) -> str:
    names = set()
    while frame is not None:
        names.add(frame.f_code.co_name)
        frame = frame.f_back
    return next((stage for stage, functions in STAGES.items() if names & functions), REST)


def _sample(seconds: dict[str, float], done: threading.Event) -> None:
    last = time.perf_counter()
    while not done.wait(0.05):
        now = time.perf_counter()
        seconds[_stage(sys._current_frames()[threading.main_thread().ident])] += now - last
        last = now


if __name__ == "__main__":
    _, result, code, *sys.argv[1:] = sys.argv
    seconds = collections.defaultdict(float)
    done = threading.Event()
    sampler = threading.Thread(target=_sample, args=(seconds, done))
    sampler.start()
    try:
        exec(code, {"__name__": "__main__"})
    finally:
        done.set()
        sampler.join()
        Path(result).write_text(json.dumps(seconds))

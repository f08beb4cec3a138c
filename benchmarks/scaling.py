"""Time and memory at ten times each size, and memory over a long run."""

import tracemalloc
from functools import partial

import psutil

from benchmarks.common import in_new_process, paper_model, print_header, print_row, race, updates

TENFOLD = {"n_eval_episodes": 500, "n_delta": 160, "episode_length": 1000, "n_neurons": 640}


def resident_megabytes(n_updates: int, **options: int) -> list[float]:
    """Five readings, `n_updates` apart."""
    model = paper_model("RotaryPendulum", "REN", **options)
    readings = []
    for _ in range(5):
        updates(model, n_updates, reset_num_timesteps=False)
        readings.append(psutil.Process().memory_info().rss / 2**20)
    return readings


def _array_megabytes(work: partial[None]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def report() -> None:
    print_header("The REN on the pendulum.", ["Ten times the", "Time", "Peak of numpy arrays", "Resident memory"])
    base = partial(updates, paper_model("RotaryPendulum", "REN"), 30)
    long_run = in_new_process(__name__, "resident_megabytes(1000)")
    for name, size in TENFOLD.items():
        large = partial(updates, paper_model("RotaryPendulum", "REN", **{name: size}), 30)
        small_time, large_time = race(base, large, rounds=3)
        resident = max(in_new_process(__name__, f"resident_megabytes(2, {name}={size})"))
        arrays = _array_megabytes(large) / _array_megabytes(base)
        print_row(name, f"{large_time / small_time:.1f}×", f"{arrays:.1f}×", f"{resident / long_run[0]:.2f}×")
    print(f"\nResident MB after each 1,000 of 5,000 updates: {', '.join(f'{mb:.0f}' for mb in long_run)}")

"""Linear plants with dense matrices, under the default APG without the spread."""

import tempfile

from benchmarks.common import in_new_process, print_header, print_row
from benchmarks.earlier import Version


def report(earlier: Version | None) -> None:
    columns = ["States", "Defining", "Cold first update", "Of which compiling", "Steps a second", "Peak memory"]
    print_header("A dense linear plant, in a new process.", columns)
    for n_states, version in [(30, {}), (100, {}), (300, {}), *[(100, earlier)] * bool(earlier)]:
        with tempfile.TemporaryDirectory() as cache:
            call = f"first_updates({n_states}, 'APG')"
            cold, warm = (in_new_process("benchmarks.public", call, SB3_YOULA_CACHE=cache, **version) for _ in range(2))
        seconds = cold["define"], cold["first"], cold["first"] - warm["first"]
        name = f"{n_states}, earlier" if version else n_states
        print_row(name, *(f"{t:.1f} s" for t in seconds), f"{warm['rate']:,.0f}", f"{cold['megabytes']:.0f} MB")

"""The updates of ARS and APG in this checkout, against those of an earlier commit."""

from benchmarks.common import print_header, print_row, race
from benchmarks.earlier import Version, elsewhere

N_UPDATES = 50


def report(earlier: Version | None) -> None:
    if not earlier:
        return
    print_header("One update on the magnet.", ["", "Time", "Over the earlier commit's"])
    for algorithm in ("ARS", "APG"):
        for spread in (False, True):
            call = f"{algorithm.lower()}_updates({N_UPDATES}, {spread})"
            with elsewhere("benchmarks.public", call, {}) as ours, elsewhere("benchmarks.public", call, earlier) as old:
                now, before = race(ours, old, rounds=50)
            name = f"{algorithm}, with the spread" if spread else algorithm
            print_row(name, f"{1e3 * now / N_UPDATES:.2f} ms", f"{now / before:.2f}×")

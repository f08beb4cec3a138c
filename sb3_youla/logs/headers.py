"""Finds the names of a table's columns: in the lines above its numbers, or between those numbers."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence

from sb3_youla.logs.units import is_unit, name_and_unit


def headers_above(above: list[list[str]], n_numeric: int, wanted: Collection[str]) -> list[str]:
    """Read the names, with any units from the line below them. It returns none if no line can hold them.

    Titles may come before that line, and settings or messages after it. So it is the line with most of the `wanted`
    names, and of several the last.
    """
    wide = [i for i, row in enumerate(above) if sum(map(bool, row)) >= max(2, n_numeric - 1)]
    candidates = [i for i in wide if not (i - 1 in wide and _holds_units(above[i]))]
    if not candidates:
        return []
    names = {name_and_unit(name)[0] for name in wanted}

    def n_wanted(i: int) -> int:
        return len(names & {name_and_unit(cell)[0] for cell in above[i]})

    best = max(reversed(candidates), key=n_wanted)
    below = above[best + 1] if best + 1 < len(above) else []
    units = below if _holds_units(below) else []
    pairs = itertools.zip_longest(above[best], units[: len(above[best])], fillvalue="")
    return list(itertools.starmap(_with_unit, pairs))


def _holds_units(row: list[str]) -> bool:
    return 2 * sum(map(is_unit, row)) > sum(map(bool, row))


def _with_unit(name: str, unit: str) -> str:
    if not unit or name_and_unit(name)[1]:
        return name
    return f"{name} [{unit.strip('[]()')}]"


def labels_in(columns: Sequence[Sequence[str]], numeric: Collection[int]) -> list[str]:
    """Name each column of numbers by the word that every row has before it, as in "t,0.1,PWM,40"."""
    names = [""] * len(columns)
    for i in numeric:
        if i == 0 or i - 1 in numeric:
            continue
        ((word, count),) = Counter(columns[i - 1]).most_common(1)
        if count > 0.9 * len(columns[i - 1]):
            names[i] = word.rstrip(":= ")
    return names

"""Turns what a serial monitor shows into a table: lines with a stamp in front, or with a label on each value."""

import csv
import io
import re
from functools import partial

from sb3_youla.logs.tables import Opener, first_lines
from sb3_youla.logs.units import is_unit

#: The column that a monitor's own stamps get. They show when a line arrived, so any other time is better.
MONITOR_TIME = "monitor time"
_MONITOR = re.compile(r"\[?(\d\d:\d\d:\d\d[.:]\d+)(?: ->| >|\]) ?")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|nan|NaN|inf|ovf"
#: Teleplot may put its own time between the label and the value.
_PAIR = re.compile(rf"([^\W\d][^:=,;|>\t]*?)\s*[:=]\s*(?:\d+:)?({_NUMBER})(?![\d.:])(?:[^\s,;|>]*)")


def as_table(open_: Opener, notes: list[str]) -> Opener:
    """Return the same text as a plain table, if it is a monitor's. Any other text stays as it is."""
    sample = [line for line in first_lines(open_) if line.strip()]
    sample = sample[:: len(sample) // 200 + 1]
    is_stamped = 2 * sum(bool(_MONITOR.match(line)) for line in sample) > len(sample)
    is_labelled = 2 * sum(bool(_PAIR.match(_split(line)[1].lstrip("> "))) for line in sample) > len(sample)
    if not (is_stamped or is_labelled):
        return open_
    with open_() as file:
        lines = [_split(line.rstrip()) for line in file if line.strip()]
    return partial(io.StringIO, _from_labels(lines, notes) if is_labelled else _with_stamps_last(lines))


def _split(line: str) -> tuple[str, str]:
    """Return a line's stamp, which may be empty, and the rest."""
    found = _MONITOR.match(line)
    if not found:
        return "", line
    return re.sub(r":(\d{3,})$", r".\1", found[1]), line[found.end() :]


def _with_stamps_last(lines: list[tuple[str, str]]) -> str:
    """Move the stamps to the last column, so that the others keep their letters."""
    middle = lines[len(lines) // 2][1]
    delimiter = next((mark for mark in "\t;,|" if mark in middle), " ")
    rows = []
    for stamp, rest in lines:
        is_header = re.fullmatch(rf"(\s*[^\W\d][^{delimiter}]*[{delimiter}]?)+", rest)
        last = f'"{MONITOR_TIME}"' if is_header else stamp
        rows.append(f"{rest.removesuffix(delimiter)}{delimiter}{last}\n")
    return "".join(rows)


def _pairs(line: str) -> list[tuple[str, str]]:
    """Find a line's labels with their values. A unit between a value and the next label is part of neither."""
    pairs = []
    end = -1
    for found in _PAIR.finditer(line):
        first, *others = found[1].split()
        is_its_unit = end >= 0 and line[end : found.start()].isspace() and others and is_unit(first)
        pairs.append((" ".join(others if is_its_unit else [first, *others]), found[2]))
        end = found.end()
    return pairs


def _from_labels(lines: list[tuple[str, str]], notes: list[str]) -> str:
    """Make a column of each label. A row ends where a label comes again."""
    rows: list[dict[str, str]] = [{}]
    counts: dict[str, int] = {}
    for stamp, rest in lines:
        pairs = _pairs(rest)
        if any(label in rows[-1] for label, _ in pairs):
            rows.append({})
        rows[-1] |= pairs
        if stamp and pairs:
            rows[-1].setdefault(MONITOR_TIME, stamp)
        for label, _ in pairs:
            counts[label] = counts.get(label, 0) + 1
    labels = [label for label, count in counts.items() if count > 1]
    rare = [label for label in counts if label not in labels]
    if rare:
        notes.append(f"{len(rare):,} labels come only once and are not read, first {rare[0][:40]!r}.")
    if any(MONITOR_TIME in row for row in rows):
        labels.append(MONITOR_TIME)
    text = io.StringIO()
    writer = csv.DictWriter(text, labels, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(row for row in rows if row.keys() & set(labels) - {MONITOR_TIME})
    return text.getvalue()

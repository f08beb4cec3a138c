"""Finds the table in a text file, as rigs and spreadsheets save them, and reads its columns."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TextIO

import charset_normalizer

from sb3_youla.common.deferred import pd
from sb3_youla.logs.headers import headers_above, labels_in

#: Of those that explain a line equally well, the first wins.
_DELIMITERS = ",;\t| "
_MARKS = ".,"
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
_DATE = r"\d{1,4}[-./]\d{1,2}[-./]\d{1,4}[T /_]+"
_STAMP = re.compile(rf"({_DATE})?\d\d?:\d\d(:\d\d([.,]\d+)?|\.\d+)?( ?[AP]M)? ?(Z|UTC|[+-]\d\d:?\d\d)?")
_NUMBERS = {mark: re.compile(rf"[+-]?(\d+(\{mark}\d+|\.?)|\{mark}\d+)([eE][+-]?\d+)?") for mark in _MARKS}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_SNIFFED_CHARACTERS = 2**20
_CELLS_AT_ONCE = 500_000


#: Opens a text anew, from its start.
Opener = Callable[[], TextIO]


@dataclass(frozen=True)
class TextTable:
    """The place and the dialect of a table in a text.

    :ivar headers: One for each column, with its unit if the text gives one. Without a header, each is empty.
    :ivar fewest_cells: A row with fewer is damaged, and so is one with more than there are headers.
    """

    open: Opener
    delimiter: str
    decimal: str
    n_lines_above: int
    headers: tuple[str, ...]
    fewest_cells: int

    def chunks(self, notes: list[str]) -> Iterator[pd.DataFrame]:
        """Yield the rows, a piece at a time, with columns by number. A damaged row is empty, and gets a note."""
        width = len(self.headers)
        damaged: dict[str, list[int]] = {"many": [], "few": []}
        n_rows = 0
        with self.open() as file:
            rows = filter(str.strip, itertools.islice(file, self.n_lines_above, None))
            for lines in iter(lambda: list(itertools.islice(rows, _CELLS_AT_ONCE // width + 1)), []):
                for i, line in enumerate(lines):
                    fault = self._fault(line)
                    if fault:
                        damaged[fault].append(n_rows + i + 1)
                        lines[i] = "nan\n"
                n_rows += len(lines)
                yield pd.read_csv(
                    io.StringIO("".join(lines)),
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    decimal=self.decimal,
                    names=range(width + 1),
                    skipinitialspace=True,
                    low_memory=False,
                )
        for fault, found in damaged.items():
            if found:
                notes.append(f"{len(found):,} rows have too {fault} cells and are not read, first row {found[0]:,}.")

    def _fault(self, line: str) -> str | None:
        """Tell whether a line has too "many" cells or too "few". Either way, nobody can say which column each is in."""
        width = len(self.headers)
        if '"' in line:
            count = 0 if line.count('"') % 2 else len(_cells(line, self.delimiter))
        else:
            count = len(line.split()) if self.delimiter == " " else line.count(self.delimiter) + 1
        if count == width + 1 and line.rstrip("\r\n ").endswith(self.delimiter):
            return None
        if count > width:
            return "many"
        return "few" if count < self.fewest_cells else None


def open_text(path: Path) -> Opener:
    found = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS).best()
    if found is None:
        raise ValueError(f"{path} is not a text file. Save it as CSV or .xlsx, or pass it as a DataFrame.")
    return partial(path.open, encoding="utf_8_sig" if found.encoding == "utf_8" else found.encoding)


def first_lines(open_: Opener) -> list[str]:
    with open_() as file:
        return (file.read(_SNIFFED_CHARACTERS) + file.readline()).split("\n")


def find_table(name: str, open_: Opener, wanted: Collection[str] = ()) -> TextTable:
    """Find the table in a text, which messages call `name`. The `wanted` names of columns help to find its header."""
    lines = first_lines(open_)
    sample = [line for line in lines[:: len(lines) // 200 + 1] if line.strip()]
    delimiter, decimal = _dialect(sample)
    rows = [_cells(line, delimiter) for line in sample]
    widths = Counter(len(row) for row in rows if len(row) > 1 and any(_is_value(cell, decimal) for cell in row))
    if not widths:
        raise ValueError(f"{name} holds no table of numbers. A log needs a column for each input and measurement.")
    width = widths.most_common(1)[0][0]
    columns = list(zip(*(row for row in rows if len(row) == width), strict=True))
    numeric = [i for i, cells in enumerate(columns) if 2 * sum(_is_value(c, decimal) for c in cells) >= widths[width]]

    def is_data(line: str) -> bool:
        row = _cells(line, delimiter)
        given = [row[i] for i in numeric if row[i].lower() not in _MISSING] if len(row) >= width else []
        return 2 * sum(_is_value(cell, decimal) for cell in given) > len(given)

    def is_surely_data(line: str) -> bool:
        row = _cells(line, delimiter)
        return is_data(line) and all(_is_value(row[i], decimal) or row[i].lower() in _MISSING for i in numeric)

    # A block of settings above the header may have numbers too, but there each line also has a word in their place.
    n_above = next((i for i, line in enumerate(lines) if is_surely_data(line)), None)
    if n_above is None:
        n_above = next((i for i, line in enumerate(lines) if is_data(line)), len(lines))
    while n_above and is_data(lines[n_above - 1]):
        n_above -= 1
    above = [_cells(line.lstrip("#% "), delimiter) for line in lines[:n_above] if line.strip(f" {delimiter}")]
    is_usual = sum(count for size, count in widths.items() if size < width) <= max(widths[width] / 10, 1)
    fewest = width if is_usual else 1  # else rows leave out their empty last cells
    headers = headers_above(above, len(numeric), wanted) or labels_in(columns, numeric)
    headers += [""] * (max([width, *map(len, above[-1:])]) - len(headers))
    return TextTable(open_, delimiter, decimal, n_above, tuple(headers), fewest)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets stays with its name
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [\[(][^\])]*[\])](?!\S))?', line)]
    return [cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))]


def _is_value(cell: str, decimal: str) -> bool:
    return bool(_NUMBERS[decimal].fullmatch(cell) or _STAMP.fullmatch(cell))


def _dialect(lines: Sequence[str]) -> tuple[str, str]:
    """Find the delimiter and the decimal mark. Each line has one vote on the first, so no title outweighs the rows.

    `csv.Sniffer` fails on decimal commas, on aligned columns and on rows that leave out their empty last cells.
    """
    votes: Counter[str] = Counter()
    for line in lines:
        digits = {each: max(_explained(line, each, mark) for mark in _MARKS) for each in _DELIMITERS}
        best = max(digits, key=digits.__getitem__)
        votes[best] += digits[best] > 0
    delimiter = max(_DELIMITERS, key=votes.__getitem__)
    return delimiter, max(_MARKS, key=lambda mark: sum(_explained(line, delimiter, mark) for line in lines))


def _explained(line: str, delimiter: str, decimal: str) -> int:
    """Count the digits that this dialect reads as part of a number or a time stamp."""
    values = "".join(cell for cell in _cells(line, delimiter) if _is_value(cell, decimal))
    return sum(map(str.isdigit, values))

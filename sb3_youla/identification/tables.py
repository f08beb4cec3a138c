"""Finds the table in a text file, as rigs and spreadsheets save them, and reads its columns."""

import codecs
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from sb3_youla.identification.units import is_unit, name_and_unit

#: Delimiter and decimal mark. Of those that explain a file equally well, the first wins.
_DIALECTS = ",.", ";.", ";,", "\t.", "\t,", "|.", " .", " ,", ",,"
_STAMP = re.compile(r"(\d{1,4}[-./]\d{1,2}[-./]\d{1,4}[T ]+)?\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([AP]M|Z|[+-]\d\d:?\d\d)?")
_NUMBERS = {mark: re.compile(rf"[+-]?(\d+(\{mark}\d+|\.?)|\{mark}\d+)([eE][+-]?\d+)?") for mark in ".,"}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_SNIFFED_CHARACTERS = 2**20
_CELLS_AT_ONCE = 500_000


@dataclass(frozen=True)
class TextTable:
    """The place and the dialect of a table in a text file.

    `headers` has one entry for each column, with its unit if the file gives one; without a header, each is empty.
    """

    path: Path
    encoding: str
    delimiter: str
    decimal: str
    n_lines_above: int
    headers: tuple[str, ...]

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Yield the rows, a piece at a time, with columns by number.

        There is one more than `headers`, which is empty in every sound row.
        """
        names = range(len(self.headers) + 1)
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            for _ in range(self.n_lines_above):
                file.readline()
            try:
                yield from pd.read_csv(
                    file,
                    sep=r"\s+" if self.delimiter == " " else self.delimiter,
                    decimal=self.decimal,
                    names=names,
                    skipinitialspace=True,
                    chunksize=_CELLS_AT_ONCE // len(names) + 1,
                    low_memory=False,
                )
            except pd.errors.ParserError as error:
                raise ValueError(
                    f"{self.path} is not one table: {str(error).strip()} "
                    f"(Line 1 is its line {self.n_lines_above + 1}.) Mend or delete that line."
                ) from error


def find_table(path: Path) -> TextTable:
    encoding = _encoding(path)
    with path.open(encoding=encoding, errors="replace") as file:
        lines = (file.read(_SNIFFED_CHARACTERS) + file.readline()).split("\n")
    sample = [line for line in lines[:: len(lines) // 200 + 1] if line.strip()]
    delimiter, decimal = max(map(tuple, _DIALECTS), key=lambda dialect: _explained(sample, *dialect))
    rows = [_cells(line, delimiter) for line in sample]
    widths = Counter(len(row) for row in rows if len(row) > 1 and any(_is_value(cell, decimal) for cell in row))
    if not widths:
        raise ValueError(f"{path} holds no table of numbers. A log needs a column for each input and measurement.")
    width = widths.most_common(1)[0][0]
    columns = zip(*(row for row in rows if len(row) == width), strict=True)
    numeric = [i for i, cells in enumerate(columns) if 2 * sum(_is_value(c, decimal) for c in cells) >= widths[width]]

    def is_data(line: str) -> bool:
        row = _cells(line, delimiter)
        given = [row[i] for i in numeric if row[i].lower() not in _MISSING] if len(row) >= width else []
        return 2 * sum(_is_value(cell, decimal) for cell in given) > len(given)

    n_above = sum(1 for _ in itertools.takewhile(lambda line: not is_data(line), lines))
    above = [_cells(line.lstrip("#% "), delimiter) for line in lines[:n_above] if line.strip(f" {delimiter}")]
    width = max([width, *map(len, above[-1:])])  # rows may leave out their empty last cells
    return TextTable(path, encoding, delimiter, decimal, n_above, _headers(above, width, len(numeric)))


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(_SNIFFED_CHARACTERS)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"MATLAB ", b"\x93NUMPY", b"PAR1")):
        raise ValueError(f"{path} is not a text file. Save it as CSV, or open it yourself and pass a DataFrame.")
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":  # a unit in brackets stays with its name
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [\[(][^\])]*[\])](?!\S))?', line)]
    return [cell.strip() for cell in next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))]


def _is_value(cell: str, decimal: str) -> bool:
    return bool(_NUMBERS[decimal].fullmatch(cell) or _STAMP.fullmatch(cell))


def _explained(lines: Sequence[str], delimiter: str, decimal: str) -> int:
    """Count the digits that this dialect reads as part of a number or a time stamp."""
    values = (cell for line in lines for cell in _cells(line, delimiter) if _is_value(cell, decimal))
    return sum(character.isdigit() for cell in values for character in cell)


def _headers(above: list[list[str]], width: int, n_numeric: int) -> tuple[str, ...]:
    """Read the headers from the lines above the numbers: any titles, then the names, and perhaps a line of units."""

    def is_wide(row: list[str]) -> bool:
        return sum(map(bool, row)) >= max(2, n_numeric - 1)

    units: list[str] = []
    if len(above) > 1 and is_wide(above[-2]) and 2 * sum(map(is_unit, above[-1])) > sum(map(bool, above[-1])):
        *above, units = above
    names = above[-1] if above and is_wide(above[-1]) else []
    pairs = itertools.zip_longest(names, units, range(width), fillvalue="")
    return tuple(
        f"{name} [{unit.strip('[]()')}]" if unit and not name_and_unit(name)[1] else name for name, unit, _ in pairs
    )[:width]

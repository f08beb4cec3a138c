"""Opens a DataFrame, a text, a workbook or a MATLAB file as one table."""

from __future__ import annotations

import io
import os
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from sb3_youla.common.deferred import pd
from sb3_youla.common.files import PathLike
from sb3_youla.logs.columns import Columns
from sb3_youla.logs.serial_text import as_table
from sb3_youla.logs.tables import Opener, find_table, open_text
from youla_envs.checks import Array, check_choice
from youla_envs.fmu import refuse_fmu


class Table(NamedTuple):
    """A table's headers, its rows in pieces with columns by number, and its decimal mark."""

    columns: Columns
    chunks: Iterator[pd.DataFrame]
    decimal: str = "."


def open_table(source: PathLike | pd.DataFrame, sheet: str | None, wanted: Collection[str], notes: list[str]) -> Table:
    """Open it, to look for the `wanted` columns. What is unusual is added to `notes`, also while its rows are read."""
    if isinstance(source, pd.DataFrame):
        return _of_frame("The DataFrame", source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"A log is a path, a DataFrame or sb3_youla.Log(u, y), got {type(source).__name__}.")
    refuse_fmu(source)
    path = Path(source)
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(b"PK\x03\x04"):
        return _of_text(path.name, _sheet_as_text(path, sheet), wanted, notes)
    if sheet is not None:
        raise ValueError(f"{path.name} is no .xlsx workbook, so it has no sheets. Leave out sheet.")
    if head.startswith((b"MATLAB 5", b"MATLAB 7")) or (path.suffix.lower() == ".mat" and 0 in head):
        return _of_frame(path.name, _mat_as_frame(path))
    return _of_text(path.name, as_table(open_text(path), notes), wanted, notes)


def _of_frame(name: str, frame: pd.DataFrame) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        frame = frame.rename_axis("time").reset_index(allow_duplicates=True)
    frame = frame.reset_index(drop=frame.index.name is None, allow_duplicates=True)
    numbered = frame.set_axis(range(frame.shape[1]), axis=1)
    return Table(Columns(name, list(map(str, frame.columns))), iter([numbered]))


def _of_text(name: str, open_: Opener, wanted: Collection[str], notes: list[str]) -> Table:
    table = find_table(name, open_, wanted)
    return Table(Columns(name, table.headers), table.chunks(notes), table.decimal)


def _sheet_as_text(path: Path, sheet: str | None) -> Opener:
    """Write a sheet as CSV, in which its titles, headers and units are found as in any other."""
    try:
        with path.open("rb") as file:
            sheets = pd.read_excel(file, sheet_name=None, header=None, engine="openpyxl")
    except (zipfile.BadZipFile, KeyError, OSError, ValueError) as error:
        raise ValueError(f"{path} is no .xlsx workbook, or is damaged. Save it as CSV or .xlsx.") from error
    if sheet is None:
        longest = max(map(len, sheets.values()))
        candidates = [name for name, cells in sheets.items() if 10 * len(cells) >= longest]
        if len(candidates) > 1:
            names = ", ".join(map(repr, candidates))
            raise ValueError(f"{path.name} has several sheets with rows: {names}. Name one with sheet= (--sheet).")
        (sheet,) = candidates
    check_choice("sheet", sheet, sheets)
    cells = sheets[sheet].map(lambda cell: " ".join(cell.split()) if isinstance(cell, str) else cell)
    return partial(io.StringIO, cells.to_csv(header=False, index=False))


def _mat_as_frame(path: Path) -> pd.DataFrame:
    """Make a column of each vector of the commonest length, also inside structs and matrices."""
    try:
        content = scipy.io.loadmat(path, simplify_cells=True)
    except NotImplementedError as error:
        raise ValueError(f"{path} is in MATLAB's format 7.3. Save it with save(name, '-v7').") from error
    except Exception as error:  # a damaged file can raise nearly anything there
        raise ValueError(f"{path} is no MATLAB file, or is damaged.") from error
    vectors = dict(_vectors("", {name: value for name, value in content.items() if not name.startswith("__")}))
    if not vectors:
        raise ValueError(f"{path} holds no vectors of numbers. Save a table or a timeseries as plain arrays.")
    sizes = Counter(map(len, vectors.values()))
    length = max(sizes, key=lambda size: (sizes[size] > 1, size))
    kept = {name: vector for name, vector in vectors.items() if len(vector) == length}
    short = [name.rpartition(".")[2] for name in kept]
    names = [last if short.count(last) == 1 else name for name, last in zip(kept, short, strict=True)]
    return pd.DataFrame(dict(zip(names, kept.values(), strict=True)))


def _vectors(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _vectors(f"{name}.{key}" if name else key, inner)
    elif isinstance(value, list):
        for i, inner in enumerate(value):
            yield from _vectors(f"{name}({i + 1})", inner)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.size > 1:
        if value.ndim == 1:
            yield name, value.astype(float)
        elif value.ndim == 2:
            for i, column in enumerate(value.T if len(value) >= value.shape[1] else value):
                yield f"{name}({i + 1})", column.astype(float)

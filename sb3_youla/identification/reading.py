"""Reads a task's signals from a file or a DataFrame, and names each cell that is no number."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TypeAlias, TypedDict

import numpy as np
import pandas as pd

from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.common.files import PathLike
from sb3_youla.identification.columns import Columns, Names, choose_all, letter
from sb3_youla.identification.log import Log
from sb3_youla.identification.tables import find_table
from sb3_youla.identification.timing import stamps_as_seconds
from sb3_youla.identification.units import SECONDS, time_unit
from youla_envs.checks import Array, as_array, check_choice
from youla_envs.progress import waiting

Source: TypeAlias = Log | PathLike | pd.DataFrame
Logs: TypeAlias = Source | list[Source] | tuple[Source, ...]


@waiting("Reading the log")
def read_log(
    source: PathLike | pd.DataFrame,
    env: EnvLike,
    *,
    inputs: Names = None,
    measurements: Names = None,
    setpoints: Names = None,
    disturbances: Names = None,
    time: str | None = None,
    dt: float | None = None,
    scales: Mapping[str, float] | None = None,
) -> Log:
    """Read the signals of `env`'s task from a CSV file or a DataFrame. What is unusual about it ends up in `Log.notes`.

    Name a column by its header, with or without the unit, or by its letter in a spreadsheet. By default the task's own
    labels are looked for, then "u", "y" and "r", and a column such as "t" or "Time [ms]".

    ```python
    table = pd.DataFrame({"t": [0.0, 0.25, 0.5], "gas": [0.2, 0.2, 0.3], "speed": [20.0, 20.1, 20.1]})
    log = sy.read_log(table, "CruiseControl-v0", inputs="gas")
    ```

    :param source: The path of a CSV file, or a DataFrame.
    :param env: A `Task`, its env or its id.
    :param inputs: The column of each input; likewise `measurements`, `setpoints` and `disturbances`.
    :param time: The column of the time stamps.
    :param dt: The sample time in seconds, in place of any time column.
    :param scales: For a column that is not in the task's unit, the factor that takes it there: `{"level": 0.01}`.
    :return: The log, in the task's units.
    """
    model = traced_loop(env, "A log is read for a task, so this").model
    if time is not None and dt is not None:
        raise ValueError("Give the time column or the sample time dt, not both.")
    columns, chunks, decimal = _open(source)
    factors = {columns.find(k): float(as_array(f"The scale of {k!r}", v, ())) for k, v in (scales or {}).items()}
    asked = {"u": inputs, "y": measurements, "r": setpoints, "d": disturbances}
    chosen = choose_all(columns, model, asked, factors)
    used = [i for numbers in chosen.values() for i in numbers]
    twice = [columns.headers[i] for i in used if used.count(i) > 1]
    if twice:
        raise ValueError(f"The column {twice[0]!r} is chosen for two signals. {columns}")
    clock = None
    if dt is None:
        clock = columns.time() if time is None else columns.find(time)
    idle = [columns.headers[i] for i in factors if i not in (*used, clock)]
    if idle:
        raise ValueError(f"There is a scale for {idle[0]!r}, but that column is not read. Check its name.")
    cells, notes = _collect(chunks, [*used, *([] if clock is None else [clock])], len(columns.headers))
    values = {i: factors.get(i, 1.0) * _numbers(cells.pop(i), columns, i, decimal, notes) for i in used}
    signals = {key: np.column_stack([values[i] for i in numbers]) for key, numbers in chosen.items() if numbers}
    t = None if clock is None else _seconds(cells[clock], columns, clock, decimal, factors.get(clock), notes)
    return Log(**signals, t=t, dt=dt, name=columns.source, notes=tuple(notes))


class Reading(TypedDict, total=False):
    """The options of `read_log`."""

    inputs: Names
    measurements: Names
    setpoints: Names
    disturbances: Names
    time: str | None
    dt: float | None
    scales: Mapping[str, float] | None


def as_logs(logs: Logs, env: EnvLike, options: Reading) -> list[Log]:
    for name in options:
        check_choice("argument", name, Reading.__annotations__)
    listed = list(logs) if isinstance(logs, list | tuple) else [logs]
    if not listed:
        raise ValueError("Give at least one log.")
    if options and all(isinstance(log, Log) for log in listed):
        raise ValueError(f"A Log has been read already, so {' and '.join(options)} would do nothing. Leave that out.")
    return [log if isinstance(log, Log) else read_log(log, env, **options) for log in listed]


def _open(source: PathLike | pd.DataFrame) -> tuple[Columns, Iterable[pd.DataFrame], str]:
    """Return the headers, the rows with columns by number, and the decimal mark."""
    if isinstance(source, pd.DataFrame):
        if isinstance(source.index, pd.DatetimeIndex | pd.TimedeltaIndex):
            source = source.rename_axis("time").reset_index(allow_duplicates=True)
        frame = source.reset_index(drop=source.index.name is None, allow_duplicates=True)
        numbered = frame.set_axis(range(frame.shape[1]), axis=1)
        return Columns("The DataFrame", list(map(str, frame.columns))), [numbered], "."
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"A log is a path, a DataFrame or sb3_youla.Log(u, y), got {type(source).__name__}.")
    table = find_table(Path(source))
    return Columns(Path(source).name, table.headers), table.chunks(), table.decimal


def _collect(chunks: Iterable[pd.DataFrame], wanted: list[int], width: int) -> tuple[dict[int, pd.Series], list[str]]:
    """Gather the `wanted` columns, whole, and a note on rows with too many cells."""
    parts = []
    overfull: list[int] = []
    for chunk in chunks:
        if not isinstance(chunk.index, pd.RangeIndex):  # pandas makes an index of what a first row has too many
            raise ValueError("A row of the log has more cells than its header. Mend or delete it.")
        damaged = chunk[width].notna() if width in chunk else pd.Series(False, chunk.index)
        overfull += chunk.index[damaged].tolist()
        part = chunk[sorted(set(wanted))]
        parts.append(part.mask(damaged, axis=0) if damaged.any() else part)
    whole = pd.concat(parts)
    notes = []
    if overfull:
        notes.append(f"{len(overfull):,} rows have too many cells and are not read, first row {overfull[0] + 1:,}.")
    return {i: whole[i] for i in wanted}, notes


def _as_floats(cells: pd.Series, decimal: str) -> Array:
    """Read cells as numbers.

    Text gives NaN, and so does a number with the other decimal mark, which may be one of thousands.
    """
    if not pd.api.types.is_numeric_dtype(cells):
        swap = str.maketrans("−,.", "-.," if decimal == "," else "-,.")
        cells = pd.to_numeric(
            cells.map(lambda c: c.strip().translate(swap) if isinstance(c, str) else c), errors="coerce"
        )
    return cells.to_numpy(float, na_value=np.nan)


def _numbers(cells: pd.Series, columns: Columns, i: int, decimal: str, notes: list[str]) -> Array:
    return _checked(_as_floats(cells, decimal), cells, columns, i, notes)


def _checked(values: Array, cells: pd.Series, columns: Columns, i: int, notes: list[str]) -> Array:
    """Name the cells that gave no value, and refuse a column that is mostly such."""
    unread = np.flatnonzero(np.isnan(values) & cells.notna().to_numpy())
    title = f"column {columns.headers[i]!r}"
    first = f", first {str(cells.iloc[unread[0]])[:40]!r} in row {unread[0] + 1:,}" if len(unread) else ""
    if np.isfinite(values).sum() < max(2, len(unread)):
        raise ValueError(f"{columns.source}: the {title} is empty or mostly text{first}. {columns}")
    if len(unread):
        notes.append(f"The {title} has text in {len(unread):,} rows{first}.")
    return values


def _seconds(cells: pd.Series, columns: Columns, i: int, decimal: str, scale: float | None, notes: list[str]) -> Array:
    first = cells.dropna().iloc[:100]
    if cells.dtype.kind in "mM" or 2 * np.isnan(_as_floats(first, decimal)).sum() > len(first):
        return _checked(stamps_as_seconds(cells), cells, columns, i, notes)
    unit = time_unit(columns.headers[i])
    if scale is None and unit not in SECONDS:
        raise ValueError(f"The time is in {unit!r}. Give its factor to seconds in scales (--scale {letter(i)}=FACTOR).")
    return (SECONDS[unit] if scale is None else scale) * _numbers(cells, columns, i, decimal, notes)

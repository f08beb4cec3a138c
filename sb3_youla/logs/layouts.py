"""Brings signals onto one row for each sample, where a recorder wrote them at times of their own."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Mapping

import numpy as np

from sb3_youla.common.deferred import pd
from sb3_youla.logs.columns import Columns
from sb3_youla.logs.sources import Table
from sb3_youla.logs.timing import stamps_as_seconds
from sb3_youla.logs.values import as_floats, holds_no_numbers
from youla_envs.checks import Array

#: A column with this share of empty cells is written only now and then.
_SPARSE = 0.4
_VALUE_HEADERS = "value", "state", "val", "reading", "y"
_MOST_ROWS = 20_000_000


def pivoted(table: Table, wanted: Collection[str], time: str | None, notes: list[str]) -> Table:
    """Give each signal a column, in a table that has a row for each value and the `wanted` names in its cells.

    `time` is the column of the stamps, if the user named it.
    """
    columns = table.columns
    missing = [name for name in wanted if not columns.has(name)]
    if not missing:
        return table
    first = next(table.chunks)
    texts = [i for i in range(len(columns.headers)) if not pd.api.types.is_numeric_dtype(first[i])]
    named = [i for i in texts if first[i].isin(missing).any() and holds_no_numbers(first[i], table.decimal)]
    chunks = itertools.chain([first], table.chunks)
    if not named:
        return table._replace(chunks=chunks)
    whole = pd.concat(chunks, ignore_index=True)
    clock = find_clock(columns, first, table.decimal, named) if time is None else columns.find(time)
    value = _value_column(columns, first, table.decimal, [*named, clock])
    if clock is None or value is None:
        raise ValueError(
            f"{columns.source} has a row for each value. To pivot it, name a column 'time' and one 'value'. {columns}"
        )
    names = whole[named[0]]
    signals = [name for name in names.dropna().unique() if name in wanted]
    frame = pd.concat([whole[clock], *(whole[value].where(names == name) for name in signals)], axis=1)
    frame = frame[names.isin(signals)].set_axis(range(frame.shape[1]), axis=1).reset_index(drop=True)
    notes.append(f"It has a row for each value, with the signal's name in the column {columns.headers[named[0]]!r}.")
    return Table(Columns(columns.source, [columns.headers[clock], *signals]), iter([frame]), table.decimal)


def _value_column(columns: Columns, rows: pd.DataFrame, decimal: str, others: Collection[int | None]) -> int | None:
    left = [i for i in range(len(columns.headers)) if i not in others]
    numeric = [i for i in left if np.isfinite(as_floats(rows[i], decimal)).any()]
    by_header = [i for i in numeric if columns.headers[i].strip("_").lower() in _VALUE_HEADERS]
    found = by_header or numeric
    return found[0] if len(found) == 1 else None


def find_clock(columns: Columns, rows: pd.DataFrame, decimal: str, used: Collection[int]) -> int | None:
    """Find the time column by its header, or else by the dates or times of day in its first `rows`."""
    found = columns.time(used)
    if found is not None:
        return found
    for i in range(len(columns.headers)):
        cells = rows[i].dropna().iloc[:100]
        if i in used or not len(cells) or not holds_no_numbers(cells, decimal):
            continue
        if cells.dtype.kind in "mM" or cells.astype(str).str.contains(r"\d:\d\d").all():
            seconds = stamps_as_seconds(cells)
            if np.isfinite(seconds).all() and np.ptp(seconds) > 0:
                return i
    return None


def possible_clocks(columns: Columns, rows: pd.DataFrame, decimal: str, used: Collection[int]) -> list[str]:
    """List the headers of the other columns that rise evenly, as a time does."""
    found = []
    for i, header in enumerate(columns.headers):
        steps = np.diff(as_floats(rows[i].iloc[:1000], decimal))
        steps = steps[np.isfinite(steps)]
        if i not in used and len(steps) and np.mean(np.abs(steps - np.median(steps)) < np.median(steps) / 2) > 0.75:
            found.append(header)
    return found


def is_newest_first(stamps: pd.Series, decimal: str) -> bool:
    """Tell whether the time runs back from row to row, as in a database's export."""
    first = stamps.dropna().iloc[:1000]
    times = stamps_as_seconds(first) if holds_no_numbers(first, decimal) else as_floats(first, decimal)
    steps = np.diff(times[np.isfinite(times)])
    return bool((steps < 0).sum() > 3 * (steps > 0).sum())


def is_sparse(signals: Mapping[str, Array]) -> bool:
    """Tell whether signals stand on rows of their own, or an input is written only when it changes."""
    return any(np.isnan(signal).mean(axis=0).max() >= _SPARSE for key, signal in signals.items() if key != "y")


def on_one_grid(
    signals: Mapping[str, Array], t: Array | None, dt: float | None, notes: list[str]
) -> tuple[dict[str, Array], Array | None]:
    """Sample all signals every `dt`, or else whenever the first measurement has a value. Also return those times.

    An input, a setpoint or a load holds until its next value. One that is written just after a measurement belongs to
    that measurement's row.
    """
    times = np.arange(len(signals["y"]), dtype=float) if t is None else t
    order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
    times = times[order]
    grid = np.unique(times[np.isfinite(signals["y"][order, 0])])
    if len(grid) < 2:
        raise ValueError("The first measurement has fewer than two values. Check its column.")
    is_resampled = dt is not None and t is not None
    if dt is not None and t is not None:
        if not 1 < (grid[-1] - grid[0]) / dt < _MOST_ROWS:
            raise ValueError(f"The log lasts {grid[-1] - grid[0]:.4g} s, which does not suit dt = {dt:g}. Check both.")
        grid = np.arange(grid[0], grid[-1] + 1e-6 * dt, dt)
    near = float(np.median(np.diff(grid))) / 2
    sampled = {}
    for key, signal in signals.items():
        entries = []
        for column in signal[order].T:
            known = np.isfinite(column)
            if key != "y":
                last = np.searchsorted(times[known], grid + near, side="right") - 1
                entries.append(np.where(last >= 0, column[known][last], np.nan))
            elif is_resampled:
                entries.append(np.interp(grid, times[known], column[known], np.nan, np.nan))
            else:
                entries.append(_nearest(times[known], column[known], grid, near))
        sampled[key] = np.column_stack(entries)
    when = f"every {dt:g} s, with measurements interpolated" if is_resampled else "whenever the measurement has a value"
    notes.append(f"Its signals are sampled {when}. Each input, setpoint and load holds until its next value.")
    return sampled, None if t is None else grid


def _nearest(times: Array, values: Array, grid: Array, reach: float) -> Array:
    index = np.rint(np.interp(grid, times, np.arange(len(times)))).astype(int)
    return np.where(np.abs(times[index] - grid) <= reach, values[index], np.nan)

"""Reads a column's cells as numbers or as seconds, and names each that is neither."""

from __future__ import annotations

import numpy as np

from sb3_youla.common.deferred import pd
from sb3_youla.logs.columns import Columns, letter
from sb3_youla.logs.timing import DAY, are_surely_minutes, has_two_fields, stamps_as_seconds
from sb3_youla.logs.units import SECONDS, states_time_unit, time_unit
from youla_envs.checks import Array

#: A spreadsheet counts days from 1900. These are the years 1982 to 2064.
_SERIAL_DATES = 30_000, 60_000
#: The seconds from 1970 to 2001, and to 2065.
_EPOCH = 1e9, 3e9


def as_floats(cells: pd.Series, decimal: str) -> Array:
    """Read cells as numbers.

    Text gives NaN, and so does a number with the other decimal mark, which may be one of thousands.
    """
    if not pd.api.types.is_numeric_dtype(cells):
        swap = str.maketrans("−,.", "-.," if decimal == "," else "-,.")
        cells = pd.to_numeric(
            cells.map(lambda c: c.strip().translate(swap) if isinstance(c, str) else c), errors="coerce"
        )
    return cells.to_numpy(float, na_value=np.nan)


def holds_no_numbers(cells: pd.Series, decimal: str) -> bool:
    """Tell whether most of the first cells are words, dates or times of day."""
    first = cells.dropna().iloc[:100]
    return cells.dtype.kind in "mM" or 2 * np.isnan(as_floats(first, decimal)).sum() > len(first)


class CellReader:
    """A reader of the columns of one table, which adds what is unusual to `notes`."""

    def __init__(self, columns: Columns, decimal: str, notes: list[str]) -> None:
        self._columns = columns
        self._decimal = decimal
        self._notes = notes

    def numbers(self, cells: pd.Series, i: int) -> Array:
        return self._checked(as_floats(cells, self._decimal), cells, i)

    def seconds(self, cells: pd.Series, i: int, scale: float | None, expected: float | None) -> Array:
        """Read a time column. `scale` is the user's factor to seconds, and `expected` the task's sample time."""
        if holds_no_numbers(cells, self._decimal):
            return self._of_stamps(cells, i, scale, expected)
        header = self._columns.headers[i]
        values = self.numbers(cells, i)
        if scale is not None:
            return scale * values
        advice = f"Give its factor to seconds in scales (--scale {letter(i)}=FACTOR)"
        if states_time_unit(header):
            if time_unit(header) not in SECONDS:
                raise ValueError(f"The time is in {time_unit(header)!r}. {advice}.")
            return SECONDS[time_unit(header)] * values
        known = values[np.isfinite(values)]
        for unit in ("ms", "us", "ns"):
            if _EPOCH[0] < SECONDS[unit] * known[0] < _EPOCH[1]:
                self._notes.append(f"The column {header!r} is taken as {unit} since 1970.")
                return SECONDS[unit] * (values - known[0])
        step = float(np.median(np.diff(known)))
        may_be_dates = _SERIAL_DATES[0] < known[0] < _SERIAL_DATES[1] and step < 0.05
        if not may_be_dates or (expected and abs(step / expected - 1) < 0.1):
            return values
        if expected and abs(DAY * step / expected - 1) < 0.1:
            self._notes.append(f"The column {header!r} is taken as a spreadsheet's dates, in days.")
            return DAY * (values - known[0])
        raise ValueError(
            f"The column {header!r} may be in seconds, or be a spreadsheet's dates, in days. {advice}: 1 or 86400."
        )

    def _of_stamps(self, cells: pd.Series, i: int, scale: float | None, expected: float | None) -> Array:
        """Read dates or times of day. Of stamps such as "12:30", `scale` is the seconds in 0:01."""
        header = self._columns.headers[i]
        seconds = self._checked(stamps_as_seconds(cells), cells, i)
        if not has_two_fields(cells) or are_surely_minutes(cells):
            if scale not in (None, 1):
                raise ValueError(f"The column {header!r} holds times whose unit is clear. Leave out its scale.")
            return seconds
        counts = seconds / 60
        if scale is not None:
            return scale * counts
        step = float(np.nanmedian(np.diff(counts)))
        if expected and abs(step / expected - 1) < 0.1:
            self._notes.append(f"The column {header!r} is taken as minutes and seconds.")
            return counts
        self._notes.append(
            f"The column {header!r} is taken as hours and minutes. If it is minutes and seconds, give it a scale of 1 "
            f"(--scale {letter(i)}=1)."
        )
        return seconds

    def _checked(self, values: Array, cells: pd.Series, i: int) -> Array:
        """Name the cells that gave no value, and refuse a column that is mostly such."""
        columns = self._columns
        unread = np.flatnonzero(np.isnan(values) & cells.notna().to_numpy())
        title = f"column {columns.headers[i]!r}"
        first = f", first {str(cells.iloc[unread[0]])[:40]!r} in row {unread[0] + 1:,}" if len(unread) else ""
        if np.isfinite(values).sum() < max(min(2, cells.notna().sum()), len(unread), 1):
            raise ValueError(f"{columns.source}: the {title} is empty or mostly text{first}. {columns}")
        if len(unread):
            self._notes.append(f"The {title} has text in {len(unread):,} rows{first}.")
        return values

"""Reads a task's signals from a file or a DataFrame."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict, Union

import numpy as np

from sb3_youla.common.deferred import pd
from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.common.files import PathLike
from sb3_youla.logs.columns import OPTIONS, Choice, Labels, Names, as_list, labels_of
from sb3_youla.logs.layouts import find_clock, is_newest_first, is_sparse, on_one_grid, pivoted, possible_clocks
from sb3_youla.logs.log import Log
from sb3_youla.logs.notes import Kind, Note
from sb3_youla.logs.sources import open_table
from sb3_youla.logs.units import name_and_unit
from sb3_youla.logs.values import CellReader
from youla_envs.checks import as_array, as_positive, check_choice
from youla_envs.progress import waiting

Source: TypeAlias = Union[Log, PathLike, "pd.DataFrame"]
Logs: TypeAlias = Source | list[Source] | tuple[Source, ...]


class Reading(TypedDict, total=False):
    """The options of `read_log`."""

    inputs: Names
    measurements: Names
    setpoints: Names
    disturbances: Names
    time: str | None
    dt: float | None
    scales: Mapping[str, float] | None
    sheet: str | None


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
    sheet: str | None = None,
) -> Log:
    """Read the signals of `env`'s task from a file or a DataFrame. What is unusual about it ends up in `Log.notes`.

    Name a column by its header, with or without the unit, or by its letter in a spreadsheet. By default the task's own
    labels are looked for, then "u", "y" and "r", and a column such as "t" or "Time [ms]".

    ```python
    table = pd.DataFrame({"t": [0.0, 0.25, 0.5], "gas": [0.2, 0.2, 0.3], "speed": [20.0, 20.1, 20.1]})
    log = sy.read_log(table, "CruiseControl-v0", inputs="gas")
    ```

    :param source: The path of a text file, an .xlsx workbook or a MATLAB file; or a DataFrame.
    :param env: A `Task`, its env or its id.
    :param inputs: The column of each input; likewise `measurements`, `setpoints` and `disturbances`.
    :param time: The column of the time stamps.
    :param dt: The sample time in seconds, in place of any time column. With `time`, the log is resampled to it.
    :param scales: For a column that is not in the task's unit, the factor that takes it there: `{"level": 0.01}`.
    :param sheet: The name of a workbook's sheet, if it has several with rows.
    :return: The log, in the task's units.
    """
    named: Reading = {"inputs": inputs, "measurements": measurements, "setpoints": setpoints}
    options = named | Reading(disturbances=disturbances, time=time, dt=dt, scales=scales, sheet=sheet)
    return _for_task(source, env, options)


def _for_task(source: PathLike | pd.DataFrame, env: EnvLike, options: Reading) -> Log:
    task = traced_loop(env, "A log is read for a task, so this").task
    return read_signals(source, labels_of(task.model), options, task.model.measured, task.dt)


@waiting("Reading the log")
def read_signals(
    source: PathLike | pd.DataFrame,
    labels: Labels,
    options: Reading,
    measured: Sequence[int] = (),
    expected_dt: float | None = None,
) -> Log:
    """Do as `read_log` does, for signals with these `labels`."""
    time = options.get("time")
    dt = options.get("dt")
    if dt is not None:
        as_positive("dt", dt)
    asked = asked_columns(options)
    notes: list[str] = []
    wanted = [name for key in labels for name in as_list(asked[key]) or _names(labels[key])]
    table = open_table(source, options.get("sheet"), wanted, notes)
    columns, chunks, decimal = pivoted(table, wanted, time, notes)
    if time is not None and columns is not table.columns:  # it may be named by its letter, and is now the first
        time = columns.headers[0]
    scales = options.get("scales") or {}
    factors = {columns.find(k): float(as_array(f"The scale of {k!r}", v, ())) for k, v in scales.items()}
    chosen = Choice(columns, asked, factors, notes).of_all(labels, measured)
    used = [i for numbers in chosen.values() for i in numbers]
    twice = [columns.headers[i] for i in used if used.count(i) > 1]
    if twice:
        raise ValueError(f"The column {twice[0]!r} is chosen for two signals. {columns}")

    first = next(chunks)
    clock = find_clock(columns, first, decimal, used) if time is None else columns.find(time)
    idle = [columns.headers[i] for i in factors if i not in (*used, clock)]
    if idle:
        raise ValueError(f"There is a scale for {idle[0]!r}, but that column is not read. Check its name.")
    if clock is None and dt is None:
        for header in possible_clocks(columns, first, decimal, used)[:1]:
            hint = f"The column {header!r} rises evenly. If it is the time, name it with time= (--time)."
            notes.append(Note(hint, Kind.TIME))
    needed = sorted(set(used if clock is None else [*used, clock]))
    cells = pd.concat([chunk[needed] for chunk in itertools.chain([first], chunks)], ignore_index=True)
    reader = CellReader(columns, decimal, notes)
    values = {i: factors.get(i, 1.0) * reader.numbers(cells.pop(i), i) for i in used if i != clock}
    if len(values) < len(used):
        raise ValueError(f"The column {time!r} is chosen for the time and for a signal. {columns}")
    signals = {key: np.column_stack([values[i] for i in numbers]) for key, numbers in chosen.items() if numbers}

    if clock is not None and is_newest_first(cells[clock], decimal):
        notes.append("Its newest row comes first, so it is read from the bottom up.")
        signals = {key: signal[::-1] for key, signal in signals.items()}
        cells = cells.iloc[::-1]

    is_resampled = time is not None and dt is not None
    needs_grid = is_resampled or is_sparse(signals)
    t = None
    if clock is not None and (dt is None or needs_grid):
        t = reader.seconds(cells[clock], clock, factors.get(clock), dt or expected_dt)
    elif clock is not None and clock in factors:
        raise ValueError(f"There is a scale for {columns.headers[clock]!r}, but with dt that column is not read.")
    if needs_grid:
        signals, t = on_one_grid(signals, t, dt if is_resampled else None, notes)
    headers = {key: [columns.headers[i] for i in numbers] for key, numbers in chosen.items()}
    stamps = t if dt is None else None
    return Log(**signals, t=stamps, dt=dt, name=columns.source, notes=tuple(notes), headers=headers)


def asked_columns(options: Mapping[str, Any]) -> dict[str, Names]:
    """Return the columns that the user named, by the signals' symbols."""
    return {key: options.get(option) for key, option in OPTIONS.items()}


def _names(labels: Sequence[str]) -> list[str]:
    return [name_and_unit(label)[0] for label in labels]


def as_logs(logs: Logs, env: EnvLike, options: Reading) -> list[Log]:
    return read_each(logs, options, lambda source: _for_task(source, env, options))


def read_each(logs: Logs, options: Reading, read: Callable[[PathLike | pd.DataFrame], Log]) -> list[Log]:
    """Read those of `logs` that are not yet a `Log`."""
    for name in options:
        check_choice("argument", name, Reading.__annotations__)
    listed = list(logs) if isinstance(logs, list | tuple) else [logs]
    if not listed:
        raise ValueError("Give at least one log.")
    if options and all(isinstance(log, Log) for log in listed):
        raise ValueError(f"A Log has been read already, so {' and '.join(options)} would do nothing. Leave that out.")
    return [log if isinstance(log, Log) else read(log) for log in listed]

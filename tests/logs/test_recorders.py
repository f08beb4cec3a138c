"""Logs as serial monitors, scopes, historians, spreadsheets and MATLAB write them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from helpers import heater, heater_log

import sb3_youla as sy

TASK = heater()
T, U, Y = heater_log(120)
NAMES = {"inputs": "pwm", "measurements": "temp"}
STAMPS = pd.Timestamp("2026-03-14 23:59:55") + pd.to_timedelta(T.round(1), "s")


def lines(form):
    rows = zip(T, U, Y, STAMPS, strict=True)
    return [
        form.format(t=t, ms=round(1000 * t), u=u, y=y, at=at, clock=f"{at:%H:%M:%S.%f}"[:-3]) for t, u, y, at in rows
    ]


def read(text, **options):
    Path("log.txt").write_text("\n".join(text) + "\n", encoding="utf-8")
    return sy.read_log("log.txt", TASK, **NAMES | options)


def assert_whole(log, dt=0.1):
    np.testing.assert_array_equal(np.hstack([log.u, log.y]), np.column_stack([U, Y]))
    assert log.dt == pytest.approx(dt, rel=1e-3)


SCOPE = ["Model,X200", "Record Length,120,120", "Sample Interval,0.1,0.1", "Vertical Scale,0.5,2", "TIME,pwm,temp"]
FORMS = {
    "plotter": lines("ms:{ms},pwm:{u},temp:{y}"),
    "printed": ["Booting v1.2", *lines("time = {t:.1f} s  pwm = {u}  temp = {y} C")],
    "teleplot": lines(">millis:{ms}\n>pwm:{ms}:{u}|g\n>temp:{y}"),
    "stamped labels": lines("{clock} -> pwm: {u}, temp: {y}"),
    "stamped table": ["23:59:54.900 -> pwm\ttemp", *lines("{clock} -> {u}\t{y}")],
    "terminal's stamps": ["[23:59:54.900] time_ms;pwm;temp", *lines("[{clock}] {ms};{u};{y}")],
    "scope": [*SCOPE, *lines("{t:.4e},{u},{y}")],
    "settings below the names": ["time,pwm,temp", "Data-Type,REAL64,REAL64", "Scale,auto,2", *lines("{t:.1f},{u},{y}")],
    "message below the names": ["time_ms,pwm,temp", "Sensor ready", *lines("{ms},{u},{y}")],
    "labels as cells": lines("t,{t:.1f},pwm,{u},temp,{y}"),
    "newest first": ["time,pwm,temp", *reversed(lines("{t:.1f},{u},{y}"))],
    "newest first, over midnight": ["time,pwm,temp", *reversed(lines("{clock},{u},{y}"))],
    "newest first, in days": [
        "time,pwm,temp",
        *reversed([f"{46095 + t / 86400:.12f},{u},{y}" for t, u, y in zip(T, U, Y, strict=True)]),
    ],
    "minutes and seconds, over the hour": [
        "time,pwm,temp",
        *(f"{at:%M:%S.%f}"[:7] + f",{u},{y}" for at, u, y in zip(STAMPS, U, Y, strict=True)),
    ],
    "offset": ["when,pwm,temp", *lines("{at:%d/%m/%Y %H:%M:%S.%f} +02:00,{u},{y}")],
    "slashed": ["time,pwm,temp", *lines("{at:%Y/%m/%d/%H:%M:%S.%f},{u},{y}")],
    "nanoseconds": ["%time,pwm,temp", *lines("1773532{ms:06d}000000,{u},{y}")],
    "other language": ["Tiempo (ms),pwm,temp", *lines("{ms},{u},{y}")],
    "serial dates": ["time,pwm,temp", *(f"{46095 + t / 86400:.12f},{u},{y}" for t, u, y in zip(T, U, Y, strict=True))],
    "sparse": ["__time,pwm,temp", *lines("{t:.1f}00,,{y}\n{t:.1f}04,{u},")],
    "long": ["Tag;Timestamp;Value;Quality", *lines("temp;{at};{y};Good\nother;{at};off;Bad\npwm;{at};{u};Good")],
    "on change": ["t,pwm,temp", *(f"{T[k]:.1f},{'' if k % 15 else U[k]},{Y[k]}" for k in range(120))],
}


@pytest.mark.parametrize("name", FORMS)
def test_a_recorders_file_is_read(name):
    assert_whole(read(FORMS[name]))


def test_a_log_that_is_written_on_change_is_resampled_when_asked():
    kept = np.sort(np.random.default_rng(0).choice(np.arange(1, 119), 50, replace=False))
    rows = sorted({*kept, *range(0, 120, 15), 119})
    text = ["t,pwm,temp", *(f"{T[k]:.1f},{U[k]},{Y[k]}" for k in rows)]
    with pytest.raises(ValueError, match="name its time column as well"):
        read(text)
    log = read(text, time="t", dt=0.1)
    np.testing.assert_array_equal(log.u[:, 0], U)
    np.testing.assert_allclose(log.y[:, 0], np.interp(T, T[rows], Y[rows]), atol=1e-9)
    assert "interpolated" in log.notes[0]


def test_what_is_ambiguous_is_named():
    with pytest.raises(ValueError, match="in seconds, or be a spreadsheet's dates"):
        read(["time,pwm,temp", *(f"{40000 + k / 100},{U[k]},{Y[k]}" for k in range(120))])
    with pytest.raises(ValueError, match="'B' may be the column 'b', or column B, which is 'pwm'"):
        read(["t,pwm,temp,b", *lines("{t:.1f},{u},{y},0")], inputs="B")
    with pytest.raises(ValueError, match="is in MW"):
        sy.read_log(pd.DataFrame({"p [MW]": U, "y": Y}), heater(input_names=["p [mW]"]))
    assert "seems to be in W" in read(["t,pwm_W,temp", *lines("{t:.1f},{u},{y}")], inputs="pwm_W").notes[0]


def test_a_torn_line_of_labels_loses_only_itself():
    text = lines("pwm:{u},temp:{y}")
    text[50] = f"m:0.1,temp:{Y[50]}"
    log = read(text, dt=0.1)
    assert np.isnan(log.u[50, 0])
    np.testing.assert_array_equal(np.delete(log.u[:, 0], 50), np.delete(U, 50))
    np.testing.assert_array_equal(log.y[:, 0], Y)


def test_a_workbook_with_titles_units_dates_and_sheets():
    cells = [["Oven 2, trial"], [], ["when", "pwm", "temp"], ["", "kW", "°C"], *zip(STAMPS, U, Y, strict=True)]
    with pd.ExcelWriter("log.xlsx") as book:
        pd.DataFrame([["notes"]]).to_excel(book, sheet_name="About", header=False, index=False)
        pd.DataFrame(cells).to_excel(book, sheet_name="Monday", header=False, index=False)
    assert_whole(sy.read_log("log.xlsx", TASK, **NAMES))
    with pd.ExcelWriter("log.xlsx", mode="a") as book:
        pd.DataFrame(cells).to_excel(book, sheet_name="Tuesday", header=False, index=False)
    with pytest.raises(ValueError, match="several sheets with rows: 'Monday', 'Tuesday'"):
        sy.read_log("log.xlsx", TASK, **NAMES)
    assert_whole(sy.read_log("log.xlsx", TASK, sheet="Tuesday", **NAMES))


def test_a_matlab_file_with_vectors_structs_or_a_matrix():
    scipy.io.savemat("a.mat", {"out": {"tout": T, "pwm": U, "temp": Y}, "gain": 3.0, "table": np.arange(500.0)})
    assert_whole(sy.read_log("a.mat", TASK, **NAMES))
    scipy.io.savemat("b.mat", {"data": np.array([T, U, Y])})
    assert_whole(sy.read_log("b.mat", TASK, time="data(1)", inputs="data(2)", measurements="C"))
    Path("c.mat").write_bytes(Path("a.mat").read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        sy.read_log("c.mat", TASK, **NAMES)


def test_a_log_with_its_newest_row_first_is_turned_round_also_if_dt_is_given():
    log = read(FORMS["newest first"], dt=0.1)
    assert_whole(log)
    assert any("newest row comes first" in note for note in log.notes)


@pytest.mark.parametrize(
    ("first", "options", "dt", "words"),
    [
        (0, {}, 60.0, "taken as hours and minutes"),
        (0, {"scales": {"time": 1}}, 1.0, None),
        (0, {"scales": {"time": 60}}, 60.0, None),
        (1470, {}, 1.0, None),
    ],
)
def test_stamps_of_two_fields_are_read_with_a_note_unless_their_unit_is_clear(first, options, dt, words):
    rows = [f"{k // 60:02}:{k % 60:02},{u},{y}" for k, (u, y) in enumerate(zip(U, Y, strict=True), first)]
    log = read(["time,pwm,temp", *rows], **options)
    assert_whole(log, dt)
    assert [words in note for note in log.notes] == [True] if words else not log.notes


def test_stamps_of_two_fields_that_fit_the_task_are_minutes_and_seconds():
    table = pd.DataFrame({"time": [f"{k // 60}:{k % 60:02}" for k in range(len(U))], "u": U, "y": Y})
    assert sy.read_log(table, heater(dt=1.0)).dt == 1.0


@pytest.mark.parametrize("time", ["last_changed", "C", None])
def test_the_time_of_a_table_with_a_row_for_each_value_keeps_its_name(time):
    text = ["entity_id,state,last_changed", *lines("pwm,{u},{at:%F %T.%f}"), *lines("temp,{y},{at:%F %T.%f}")]
    assert_whole(read(text, time=time))

"""Files as people have them."""

from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import heater, heater_log

import sb3_youla as sy

TASK, (T, U, Y) = heater(), heater_log()
HEADER = "t,power,temperature"
JITTER = np.random.default_rng(0).uniform(-0.03, 0.03, len(T)) * (T % T[-1] > 0)


def rows(t=T, form="{},{},{}"):
    return "\n".join(form.format(*row) for row in zip(t, U, Y, strict=True)) + "\n"


def stamps(form):
    """Over midnight, from the third of February into the fourth."""
    return [format(datetime(2026, 2, 3, 23, 59, 30) + timedelta(seconds=round(t, 3)), form) for t in T]


def read(text, encoding="utf-8", **options):
    Path("log.csv").write_bytes(text.encode(encoding))
    return sy.read_log("log.csv", TASK, **options)


CLEAN = f"{HEADER}\n{rows()}"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FILES = {
    "semicolons and decimal commas": (GERMAN, {}),
    "UTF-16 with tabs": (GERMAN.replace(";", "\t").replace("\n", "\r\n"), {"encoding": "utf-16"}),
    "UTF-16 without a mark": (CLEAN, {"encoding": "utf-16-be"}),
    "a byte order mark": (CLEAN, {"encoding": "utf-8-sig"}),
    "titles": (f'Rig 3, "run 12\nSample time,0.1\n\n,,\n{CLEAN}', {}),
    "units in the header": (f"Time [s],Power (kW),Temperature / °C\n{rows()}", {"encoding": "cp1252"}),
    "a line of units": (f"Rig 3\n{HEADER}\nms,kW,degC\n{rows(T * 1000)}", {}),
    "no header": (rows(), {"time": "A", "inputs": "B", "measurements": "C"}),
    "ISO stamps": (f"timestamp,u,y\n{rows(stamps('%Y-%m-%dT%H:%M:%S.%f+01:00'))}", {}),
    "day first": (f"Date;u;y\n{rows(stamps('%d/%m/%Y %H:%M:%S.%f'), '{};{};{}')}".replace(".", ","), {"time": "Date"}),
    "month first": (f"DateTime,u,y\n{rows(stamps('%m/%d/%Y %I:%M:%S.%f %p'))}", {}),
    "month names": (f"time,u,y\n{rows(stamps('%d %b %Y %H:%M:%S.%f'))}", {}),
    "typeset minus signs": (CLEAN.replace("-", "−"), {}),
    "time of day": (f"time,u,y\n{rows(stamps('%H:%M:%S.%f'))}", {}),
    "seconds since 1970": (f"{HEADER}\n{rows(T + 1.8e9)}", {}),
    "jitter": (f"{HEADER}\n{rows(T + JITTER)}", {}),
    "spaces": (f"# time_ms  power [kW]  y\n{rows(T * 1000, '  {}   {} {}')}", {}),
    "quotes": ('"t","u","y"\n' + rows(form='"{}";"{}";"{}"').replace(".", ",").replace(";", ","), {}),
    "other columns and a trailing comma": (f"mode,{HEADER},half,\n{rows(form='auto,{},{},{},,')}", {}),
    "old line ends": (CLEAN.replace("\n", "\r"), {}),
    "another unit": (f"t,power [W],y\n{rows(form='{},{}e3,{}')}", {"scales": {"power": 1e-3}}),
}


@pytest.mark.parametrize(("text", "options"), FILES.values(), ids=FILES)
def test_it_is_read_as_the_clean_file(text, options):
    log = read(text, **options)
    np.testing.assert_allclose(np.hstack([log.u, log.y]).T, [U, Y], rtol=1e-12)
    assert log.dt == pytest.approx(0.1, rel=1e-6)
    assert not [note for note in log.notes if "jitter" not in note]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*jitter")
def test_all_give_the_same_fit():
    clean, *others = (
        sy.fit(TASK, read(text, **more), ["gain", "loss"]) for text, more in [(CLEAN, {}), *FILES.values()]
    )
    for other in others:
        assert other.parameters == pytest.approx(clean.parameters, rel=1e-6)


def test_a_dataframe_may_have_its_time_in_the_index():
    frame = pd.DataFrame({"power": U, "temperature": Y})
    for index in (pd.Index(T, name="t"), pd.to_timedelta(T, "s"), pd.date_range("2026", periods=len(T), freq="100ms")):
        assert sy.read_log(frame.set_axis(index), TASK).dt == pytest.approx(0.1)
    assert sy.read_log(frame, TASK).dt is None


def test_fit_and_replay_read_files_themselves():
    Path("log.csv").write_text(f"s,volts,level\n{rows()}")
    columns = {"inputs": ["volts"], "measurements": ["level"], "time": "s"}
    fitted = sy.fit(TASK, "log.csv", **columns, free=["gain", "loss"])
    assert fitted.parameters == sy.fit(TASK, sy.Log(U, Y, T), ["gain", "loss"]).parameters
    assert sy.replay(None, fitted.task, "log.csv", **columns).rmse == pytest.approx(fitted.rmse, rel=1e-3)
    with pytest.raises(ValueError, match="Did you mean 'inputs'"):
        sy.fit(TASK, "log.csv", "gain", input="volts")


def test_a_temperature_is_not_taken_for_the_time():
    assert read(f"T,u,y\n{rows(T**2)}").t is None


def damaged(line, text=CLEAN, row=100):
    lines = text.splitlines()
    lines[row : row + 1] = [line] if line else []
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (damaged(""), "jumps 1 times, first at row 100"),
        (damaged("2.0,0.1,0.1"), "jumps 2 times"),
        (damaged("9.9,,0.1"), "u is missing in 1 rows, first in row 100"),
        (damaged(f"9.9,{U[99]},NaN"), "y is missing in 1 rows.*skipped"),
        (damaged(f"9.9,{U[99]},inf"), "y is missing"),
        (damaged(f"9.9,{U[99]},OVER"), "'temperature' has text in 1 rows, first 'OVER' in row 100"),
        (damaged("9,9;1.234;0,1", GERMAN), "'power' has text.*'1.234'"),
        (damaged(HEADER), "has text"),
        (damaged("0.0,#DIV/0!,0.1", row=1), "has text"),
        (damaged("9.9,0.1,0,5"), "too many cells"),
        (damaged("9.9,0.1,0,5", row=1), "too many cells"),
        (f"u,y\n{rows(form='{1},{2}')}", "no time stamps"),
        (damaged("9.9,0.1,0,5,1,2"), "too many cells.*first row 100"),
        (damaged("0.1,0.2"), "too few cells.*first row 100"),
        (damaged('9.9,"0.1,0.2'), "too few cells"),
        (f"n,u,y\n{rows(np.arange(len(T)))}", "'n' rises evenly"),
    ],
    ids=range(16),
)
def test_damage_is_named_and_does_not_spoil_the_fit(text, note):
    with pytest.warns(UserWarning, match="log.csv") as caught:
        fit = sy.fit(TASK, read(text), ["gain", "loss"])
    assert any(pd.Series([str(warning.message) for warning in caught]).str.contains(note))
    assert fit.parameters == pytest.approx({"gain": 1.5, "loss": 0.4}, rel=0.03)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no table of numbers"),
        (HEADER, {}, "no table of numbers"),
        ("PK\x03\x04", {}, "Save it as CSV"),
        (rows(), {}, r"no column 'power \[kW\]'.*--inputs.*'A', 'B', 'C'"),
        (CLEAN, {"inputs": "pwr"}, "no column 'pwr'.*'power'"),
        (CLEAN, {"inputs": ["power", "t"]}, "has 1 inputs, but 2"),
        (CLEAN, {"inputs": "temperature"}, "for two signals"),
        (CLEAN, {"scales": {"t": 1.0}, "dt": 0.1}, "not read"),
        (f"t,u,u,y\n{rows(form='{0},{1},{1},{2}')}", {}, "by its letter: B or C"),
        (f"t,power [W],y\n{rows()}", {}, "in W, but the task's signal is in kW.*--scale B="),
        (f"t,power [KW],y\n{rows(T.round())}", {}, "not evenly sampled.*--dt"),
        (f"t [ticks],u,y\n{rows()}", {}, "time is in 'ticks'"),
        (f"{HEADER}\n{rows(form='{},{},on')}", {}, "'temperature' is empty or mostly text, first 'on'"),
    ],
    ids=range(13),
)
def test_what_cannot_be_read_is_refused(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)

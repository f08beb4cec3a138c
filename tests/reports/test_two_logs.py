"""The machine is a simulation of its own here, with a curved valve that the task lacks."""

import numpy as np
import pandas as pd
import pytest
from helpers import heater

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main

TASK = heater(process_noise=0.0)


def log(seed, kp=1.0, n_steps=14, size=1.0, hold=60, load=0.0):
    rng = np.random.default_rng(seed)
    r = np.repeat(size * rng.uniform(-1, 1, n_steps), rng.integers(hold, 2 * hold, n_steps))
    loads = load * rng.standard_normal(len(r))
    x = integral = 0.0
    rows = []
    for setpoint, pushed in zip(r, loads, strict=True):
        y = x + rng.normal(0, 0.02)
        u = kp * (setpoint - y) + integral
        integral += 0.05 * kp * (setpoint - y)
        x += 0.1 * (1.15 * u + 0.05 * u**2 + pushed - 0.7 * x)
        rows.append((u, y))
    return sy.Log(*np.transpose(rows), r=r, dt=0.1)


def squared_error(logged):
    return np.mean((logged.y - logged.r) ** 2)


def test_it_finds_the_true_ratio_whatever_the_steps_and_names_the_busier_input():
    truth = squared_error(log(0, kp=1.6, n_steps=300)) / squared_error(log(0, n_steps=300))
    before, after = log(1, size=0.5), log(2, kp=1.6)
    assert squared_error(after) > squared_error(before)
    found = sy.compare_logs(before, after, TASK)
    assert found.helped
    assert found.ratio == pytest.approx(truth, rel=0.1)
    assert found.worse == ["travel of power"]
    assert str(found).startswith("It has helped.")
    assert sy.compare_logs(after, before, TASK).verdict.startswith("WARNING: It has done harm.")


def test_an_easier_log_of_the_same_controller_has_not_helped():
    found = [sy.compare_logs(log(seed), log(seed + 50, size=0.5, hold=120), TASK) for seed in range(8)]
    assert sum(each.helped for each in found) <= 1


def test_a_constant_setpoint_is_compared_in_equal_pieces():
    before, after = (log(seed, kp, size=0.0, load=1.0) for seed, kp in ((1, 1.0), (2, 3.0)))
    found = sy.compare_logs(before, after, TASK)
    assert found.helped
    assert not any("settling" in name for name in found.changes)


def test_gaps_and_missed_readings_are_passed_over():
    whole = log(2, kp=1.6)
    y, u = whole.y.copy(), whole.u.copy()
    y[::17] = np.nan
    u[400:420] = np.nan
    with pytest.warns(UserWarning, match="missing"):
        found = sy.compare_logs(log(1), sy.Log(u, y, r=whole.r, dt=0.1), TASK)
    assert found.ratio == pytest.approx(sy.compare_logs(log(1), whole, TASK).ratio, rel=0.1)


def test_what_it_cannot_compare_is_refused():
    one = log(1)
    for other, task, message in (
        (sy.Log(one.u, one.y, dt=0.1), TASK, "lacks the setpoint"),
        (sy.Log(one.u, one.y, r=one.r, dt=0.2), TASK, "sample time of 0.2 s"),
        (one, "MagSusp-v0", "has no setpoint"),
    ):
        with pytest.raises(ValueError, match=message):
            sy.compare_logs(one, other, task)


def test_the_command_reads_two_files(capsys):
    for name, each in (("before.csv", log(1)), ("after.csv", log(2, kp=1.6))):
        columns = {"time": 0.1 * np.arange(len(each.y)), "power": each.u[:, 0], "temperature": each.y[:, 0]}
        pd.DataFrame(columns | {"setpoint": each.r[:, 0]}).to_csv(name, index=False)
    names = {"inputs": "power", "measurements": "temperature", "setpoints": "setpoint"}
    sy.identify("before.csv", ye.PID(1.0, 0.5), (-5, 5), **names).save("fit.json")
    assert main(["compare", "fit.json", "before.csv", "after.csv"]) == 0
    assert capsys.readouterr().out.startswith("It has helped.")

"""Logs of the experiments that people make, on a heater that is simulated here."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import sb3_youla as sy
import youla_envs as ye
from benchmarks import rigs

pytestmark = pytest.mark.filterwarnings("ignore:The log has no setpoint", "ignore:The model's error may")
PI = ye.PID(kp=1.0, ki=0.04)
LIMITS = 0.0, 100.0
ROOM, GAIN, POLE = 20.0, 0.8, np.exp(-1 / 25)


def in_manual(u, delay=2, seed=0):
    """The heater from rest, under these inputs."""
    warmth = GAIN * u[0] + scipy.signal.lfilter([0] * (delay + 1) + [GAIN * (1 - POLE)], [1, -POLE], u - u[0])
    return sy.Log(u, ROOM + warmth + np.random.default_rng(seed).normal(0, 0.05, len(u)), dt=1.0)


def in_automatic(r):
    rng = np.random.default_rng(0)
    warmth = integral = 0.0
    rows = []
    for wanted in r:
        y = ROOM + warmth + rng.normal(0, 0.05)
        demand = wanted - y + integral
        u = np.clip(demand, *LIMITS)
        integral += 0.04 * (wanted - y + u - demand)
        warmth = POLE * warmth + (1 - POLE) * GAIN * u
        rows.append((u, y))
    return np.transpose(rows)


ROWS = np.arange(900)
PULSES = np.where(ROWS % 150 < 90, 0.0, np.repeat([30.0, 70, 45, 60, 25, 80], 150))
SWEEP = 50 + 20 * np.sin(ROWS**2 / 6000)


@pytest.mark.parametrize("u", [PULSES, SWEEP], ids=["pulses from off", "a smooth sweep"])
def test_a_test_in_manual_is_not_taken_for_feedback(u):
    assert sy.identify(in_manual(u), PI, LIMITS).system.dcgain() == pytest.approx(GAIN, rel=0.05)


def test_a_bump_in_the_second_row_of_each_log_will_do():
    logs = [in_manual(np.append(50.0, np.full(300, level)), seed=seed) for seed, level in enumerate((80.0, 10.0))]
    found = sy.identify(logs, PI, LIMITS)
    assert (found.system.dcgain(), found.delay) == (pytest.approx(GAIN, rel=0.02), 2)
    assert not found.curves[0].variations


def test_wild_readings_and_a_setpoint_that_means_off_do_not_set_the_task():
    r = np.repeat([0.0, 40, 55, 0, 45, 35, 60, 50], 120)
    u, y = in_automatic(r)
    y[[200, 201, 650]] = -127.0
    with pytest.warns(UserWarning, match="3 readings of y1 are spikes|never reached, such as 0"):
        found = sy.identify(sy.Log(u, y, r=r, dt=1.0), PI, LIMITS)
    assert len(found.notes) == 2
    assert found.task.model.noise_std[0] == pytest.approx(0.05, rel=0.2)
    assert "setpoints of 35 to 60" in str(found)
    with pytest.raises(ValueError, match="rests at its limit"):
        sy.identify(sy.Log(u, y, r=r, dt=1.0), PI, LIMITS, setpoint_range=(0, 10))


def test_a_setpoint_that_tracks_in_manual_is_no_setpoint():
    manual = in_manual(np.repeat([0.0, 40, 10, 0], 100), delay=0)
    r = np.repeat([40.0, 55, 45], 120)
    u, y = in_automatic(r)
    log = sy.Log(np.append(manual.u, u), np.append(manual.y, y), r=np.append(manual.y, r), dt=1.0)
    found = sy.identify(log, PI, LIMITS)
    assert found.notes == ()
    assert "setpoints of 40 to 55" in str(found)


def test_a_log_that_is_faster_than_its_pid_is_taken_at_the_pids_period():
    r = np.repeat([40.0, 55, 45, 35], 100)
    u, y = in_automatic(r)
    between = np.interp(np.arange(5 * len(y)) / 5, np.arange(len(y)), y)
    with pytest.warns(UserWarning, match="The PID acts every 1 s"):
        found = sy.identify(sy.Log(np.repeat(u, 5)[2:], between[2:], r=np.repeat(r, 5)[2:], dt=0.2), PI, LIMITS)
    assert (found.task.dt, found.delay, len(found.notes)) == (1.0, 0, 1)
    assert found.system.dcgain() == pytest.approx(GAIN, rel=0.02)


def test_a_log_that_is_slower_than_its_controller_gives_a_task_at_the_controllers_period():
    fast = in_manual(50 + 20 * np.sin(np.arange(2400) ** 2 / 50_000), delay=9)
    found = sy.identify(sy.Log(fast.u[::4], fast.y[::4], dt=4.0), PI, LIMITS, period=1.0)
    assert found.task.dt == 1.0
    s = 0.05j
    assert found.system(s) * np.exp(-found.delay * s) == pytest.approx(GAIN * np.exp(-9 * s) / (25 * s + 1), rel=0.03)


def slow_heater_log():
    """A lag of 800 rows behind 500, as in a log that is far faster than its plant."""
    u = np.repeat([20.0, 60.0], [2000, 5000])
    pole = np.exp(-1 / 800)
    y = scipy.signal.lfilter([0] * 501 + [1 - pole], [1, -pole], u - 20) + np.random.default_rng(0).normal(0, 0.3, 7000)
    return pd.DataFrame({"time": 0.1 * np.arange(len(u)), "u": u, "y": y})


def test_a_dead_time_of_too_many_rows_is_resampled_across_a_loggers_hiccups():
    log = slow_heater_log()
    with pytest.warns(UserWarning, match="jumps|bridged|must run every 0.5 s") as caught:
        found = sy.identify(log[log.index % 130 > 3], ye.PID(0.3, 0.004), LIMITS)
    assert any("must run every 0.5 s" in str(each.message) for each in caught)
    assert found.task.dt == 0.5
    assert (found.system.dcgain(), found.delay * 0.5) == pytest.approx((1.0, 50.0), rel=0.05)


@pytest.mark.slow
def test_a_dead_time_beyond_the_search_is_a_grave_doubt_that_names_the_cure():
    with pytest.warns(UserWarning, match=r"dead time of u seems to be over 30 s.*resample|cut to"):
        found = sy.identify(slow_heater_log(), ye.PID(0.3, 0.004), LIMITS, period=0.1)
    doubts = ye.YoulaEnv(found.task).observation_space.doubts
    assert any(each["is_grave"] and "resample" in each["text"] for each in doubts)
    resampled = sy.identify(slow_heater_log(), ye.PID(0.3, 0.004), LIMITS, time="time", dt=2.0)
    assert resampled.system.dcgain() == pytest.approx(1.0, rel=0.05)


def test_a_bump_that_drowns_in_the_noise_is_refused_for_that():
    with pytest.raises(ValueError, match="u1 moves too little or too seldom"):
        sy.identify(in_manual(np.repeat([50.0, 50.001], 200)), PI, LIMITS)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_loads_under_a_constant_setpoint_give_no_model_that_is_called_sure(seed):
    """They show the controller's inverse, which fits very well running free."""
    rig = replace(rigs.Rig.draw(100 + seed), load=4.0)
    law = rig.pi()
    log = rig.run(lambda y, r: law(y, 3 * rig.span), 16, seed)
    try:
        found = sy.identify(replace(log, r=np.full(len(log.y), 3 * rig.span)), rig.pid, LIMITS)
    except ValueError as error:
        refusal = str(error)
    else:
        refusal = f"constant, with a share of {found.error.share}" if found.error.share > 0.95 else ""
    assert "constant" in refusal


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_measured_logs_run_free_about_as_well_as_a_plain_fit(reference):
    folder = reference("") / "logs"
    index = json.loads((folder / "index.json").read_text())
    del index["servo_sine"]  # one slow sine under friction, whose model its own PID does not hold
    for name, entry in index.items():
        found = sy.identify(folder / f"{name}.csv", entry["pid"] and ye.PID(*entry["pid"]), entry["limits"])
        assert found.rmse[0] < 1.7 * entry["rms"], name

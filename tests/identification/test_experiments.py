"""Logs of the experiments that people make, on a heater that is simulated here."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

import sb3_youla as sy
import youla_envs as ye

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


def test_a_bump_in_the_first_rows_of_each_log_is_named_as_the_cause():
    logs = [in_manual(np.append(50.0, np.full(300, level)), seed=seed) for seed, level in enumerate((80.0, 10.0))]
    with pytest.raises(ValueError, match="moves only in its first 20 rows"):
        sy.identify(logs, PI, LIMITS)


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


@pytest.mark.slow
def test_a_dead_time_beyond_the_search_is_a_grave_doubt_that_names_the_cure():
    """A lag of 800 samples behind 500, as in a log that is far faster than its plant."""
    u = np.repeat([20.0, 60.0], [2000, 5000])
    pole = np.exp(-1 / 800)
    y = scipy.signal.lfilter([0] * 501 + [1 - pole], [1, -pole], u - 20) + np.random.default_rng(0).normal(0, 0.3, 7000)
    log = pd.DataFrame({"time": 0.1 * np.arange(len(u)), "u": u, "y": y})
    law = ye.PID(0.3, 0.004)
    with pytest.warns(UserWarning, match=r"dead time of u seems to be over 30 s.*resample"):
        found = sy.identify(log, law, LIMITS)
    assert any(
        each["is_grave"] and "resample" in each["text"] for each in ye.YoulaEnv(found.task).observation_space.doubts
    )
    assert sy.identify(log, law, LIMITS, time="time", dt=2.0).system.dcgain() == pytest.approx(1.0, rel=0.05)

"""A PID as its maker states it, against python-control, simple-pid and laws that are written here."""

import shlex

import control
import numpy as np
import pytest
import simple_pid
from helpers import heater

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli.logs import base_law_of
from sb3_youla.identification.rig_law import RigLaw
from sb3_youla.identification.rig_log import RigLog
from sb3_youla_launcher import make_parser

s = control.tf("s")
KP, KI = 3.0, 0.1
SETPOINTS = np.repeat([40.0, 40, 75, 30, 70, 35], 120)
WORK = {"parameters": {}, "setpoint": ye.Steps(30.0, 60.0, hold=(100.0, 200.0)), "start": ye.Uniform(0.0, 1.0)}


@pytest.mark.parametrize(
    "settings",
    [
        {"kp": 2.5, "ti": 120, "td": 30},
        {"band": 40, "ti": 2, "td": 0.5, "time_unit": "min"},
        {"kp": 2.5, "repeats_per_minute": 0.5, "td": 30},
        {"kp": 2.5, "ki": 2.5 / 120 * 0.2, "kd": 75 / 0.2, "time_unit": 0.2},
        {"kp": 5, "ti": 120, "td": 30, "scale": 0.5},
    ],
)
def test_each_way_to_state_it_gives_the_same_gains(settings):
    for sign, cooling in ((1, False), (-1, True)):
        law = ye.PID.from_settings(**settings, cooling=cooling)
        assert (law.kp, law.ki, law.kd) == pytest.approx(sign * np.array([2.5, 2.5 / 120, 75]))


@pytest.mark.parametrize("c", [0.0, 1.0])
def test_the_series_form_is_multiplied_out(c):
    law = ye.PID.from_settings(kp=2, ti=10, td=4, filter_ratio=8, series=True, derivative_weight=c)
    pi, lead = 2 * (1 + 1 / (10 * s)), (1 + 4 * s) / (1 + 0.5 * s)
    derivative = law.kd * s / (1 + law.derivative_filter * s)
    points = 1j * np.array([0.01, 0.3, 5.0])
    np.testing.assert_allclose((law.kp + law.ki / s + derivative)(points), (pi * lead)(points))
    from_setpoint = law.kp * law.setpoint_weight + law.ki / s + c * derivative
    np.testing.assert_allclose(from_setpoint(points), (pi * (lead if c else 1))(points))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"kp": 1, "band": 50}, "same term"),
        ({"ti": 5}, "needs its gain"),
        ({"kp": 1, "Tn": 5}, "Tn"),
        ({"kp": 1, "ti": -5}, "set cooling"),
        ({"kp": -1, "cooling": True}, "so already"),
        ({"kp": 1, "series": "maybe"}, "True or False"),
        ({"kp": 1, "time_unit": "hours"}, "time_unit"),
    ],
)
def test_settings_that_are_ambiguous_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        ye.PID.from_settings(**settings)


def test_the_flag_takes_numbers_and_settings_for_each_loop():
    flags = "--pid 2 ti=4 anti_windup=clamp --pid band=50 cooling=yes repeats_per_minute=3 anti_windup=clamp"
    law = base_law_of(make_parser().parse_args(shlex.split(f"identify log.csv {flags}")).pid)
    assert (law.kp, law.ki, law.anti_windup) == ([2, -2], [0.5, -0.1], "clamp")
    with pytest.raises(ValueError, match="Give anti_windup"):
        base_law_of([[2.0, ("anti_windup", "clamp")], [2.0]])


def velocity():
    last = {"u": 0.0, "error": 0.0}

    def law(y, r):
        last["u"] = np.clip(last["u"] + KP * (r - y - last["error"]) + KI * last["error"], 0, 100)
        last["error"] = r - y
        return last["u"]

    return law


def clamp():
    """It adds the error to the integral before it puts out, so its kp is smaller by that."""
    pid = simple_pid.PID(KP - KI, KI, 0, sample_time=None, output_limits=(0, 100))

    def law(y, r):
        pid.setpoint = r
        return pid(y, dt=1.0)

    return law


def freeze():
    integral = 0.0

    def law(y, r):
        nonlocal integral
        wanted = KP * (r - y) + integral
        if not (wanted > 100 and r > y) and not (wanted < 0 and r < y):
            integral += KI * (r - y)
        return np.clip(wanted, 0, 100)

    return law


def closed(law):
    y = 0.0
    rows = []
    for r in SETPOINTS:
        rows.append((law(y, r), y))
        y += (0.8 * rows[-1][0] - y) / 40
    return np.transpose(rows)


@pytest.mark.parametrize("theirs", [velocity, clamp, freeze])
def test_each_anti_windup_is_theirs_and_is_told_from_the_log(theirs):
    u, y = closed(theirs())
    law = ye.PID(KP, KI, anti_windup=theirs.__name__)
    task = heater(dt=1.0, dynamics=lambda x, u: (0.8 * u - x) / 40, base_law=law, input_limits=(0.0, 100.0), **WORK)
    controller = sy.Controller(None, task)
    _, ours = closed(lambda y, r: controller.step([y], [r])[0])
    np.testing.assert_allclose(ours, y, atol=0.3 if theirs is clamp else 1e-9)

    log = RigLog.of([sy.Log(u, y, r=SETPOINTS, dt=1.0)], (0, 100))
    assert RigLaw.of(log, law, None, True).notes == []
    (note,) = RigLaw.of(log, ye.PID(KP, KI, anti_windup=0.0), None, True).notes
    assert note.doubt.is_grave
    assert f"anti_windup='{theirs.__name__}'" in note


def test_an_anti_windup_that_is_not_stated_is_taken_from_the_log():
    log = RigLog.of([sy.Log(*closed(velocity()), r=SETPOINTS, dt=1.0)], (0, 100))
    assert RigLaw.of(log, ye.PID(KP, KI), None, True).arguments["anti_windup"] == "velocity"


def test_gains_are_not_called_checked_on_a_log_of_on_off_control_or_of_another_controller():
    on_off = RigLog.of([sy.Log(*closed(lambda y, r: 100.0 * (r > y)), r=SETPOINTS, dt=1.0)], (0, 100))
    other = RigLog.of([sy.Log(*closed(freeze()), r=SETPOINTS, dt=1.0)], (0, 100))
    for log, checks in ((on_off, True), (other, False)):
        (note,) = RigLaw.of(log, ye.PID(1.0, 0.01), None, checks).notes
        assert "not checked" in note
        assert not note.doubt.is_grave

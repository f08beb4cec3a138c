"""What `fit` can free besides a task's own parameters, and what it says when the model's form is wrong."""

import json
import warnings

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, heater, heater_log

import sb3_youla as sy
import youla_envs as ye

FREE = ["gain", "loss"]
TRUE = {"gain": 1.5, "loss": 0.4}


def log_with(delay=0, offset=0.0, n_rows=1500):
    t, u, y = heater_log(n_rows, delay=delay)
    return sy.Log(u, y + offset, t)


def on_y(**changes):
    return heater(cost=lambda x, u, r, du, y: (y - r) ** 2, **changes)


@pytest.mark.parametrize(("delay", "stated"), [(3, 0), (11, 0), (0, 4)])
def test_a_dead_time_is_named_and_can_be_freed(delay, stated):
    with pytest.warns(UserWarning, match=f"dead time of about {delay} samples.*Add 'delay' to free"):
        sy.fit(heater(delay=stated), log_with(delay), FREE)
    fit = sy.fit(heater(delay=stated), log_with(delay), [*FREE, "delay"])
    assert fit.parameters == pytest.approx(TRUE | {"delay": delay}, rel=0.03)
    assert fit.intervals["delay"] == (max(delay - 0.5, 0), delay + 0.5)
    assert (fit.task.model.delay, fit.notes) == (delay, ())


def test_an_input_that_is_logged_a_row_late_is_named():
    with pytest.warns(UserWarning, match="move that column up by 1"):
        sy.fit(heater(), log_with(-1), FREE)


def test_an_offset_is_named_and_can_be_freed():
    with pytest.warns(UserWarning, match="sensor_offset"):
        sy.fit(heater(), log_with(offset=20), FREE)
    fit = sy.fit(on_y(), log_with(offset=20), [*FREE, "sensor_offset"])
    assert fit.parameters == pytest.approx(TRUE | {"sensor_offset": 20}, rel=0.03)
    run = sy.simulate(None, fit.task, 1, noise_scale=0.0)
    np.testing.assert_allclose(run.y - run.x, 20, atol=0.1)
    with pytest.warns(UserWarning, match="fifth argument"):
        sy.fit(heater(), log_with(offset=20), [*FREE, "sensor_offset"])


@pytest.mark.parametrize(
    ("dynamics", "words"),
    [
        (lambda x, u: [1.5 * x[1] - 0.4 * x[0], (u[0] - x[1]) / 0.4], "lag"),
        (lambda x, u: [1.5 * u[0] + u[0] ** 2 - 0.4 * x[0] - 0.3, -x[1]], "nonlinearity"),
        (lambda x, u: [12 * (u[0] - x[0]), -x[1]], "substeps"),
    ],
)
def test_a_wrong_form_is_named_with_its_likely_cause(dynamics, words):
    rig = heater(
        dynamics=dynamics,
        substeps=8,
        measure=lambda x: x[0],
        base_law=lambda x_hat, y, r: r,
        cost=lambda x, u, r: (x[0] - r) ** 2,
        start=ye.Uniform([0, 0], [0, 0]),
        process_noise=0.0,
    )
    run = sy.simulate(None, rig, 1, episode_length=1500, setpoint=ye.Steps(-1, 1, hold=(0.5, 2)))
    with pytest.warns(UserWarning, match=words):
        sy.fit(heater(), sy.Log(run.u[0], run.y[0], run.t), FREE)


@pytest.mark.parametrize("seed", range(4))
def test_the_right_form_gets_no_note_in_closed_loop(seed):
    run = sy.simulate(None, heater(), 1, seed=seed, episode_length=1500, plant_parameters=TRUE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sy.fit(heater(), sy.Log(run.u[0], run.y[0], run.t), FREE).notes == ()


def test_a_transfer_function_and_a_state_space_are_fitted():
    fit = sy.fit(on_y(dynamics=control.tf(1, [1, 1]), parameters={}), log_with())
    assert fit.parameters == pytest.approx({"num": 3.75, "den[0]": 2.5}, rel=0.03)
    assert sy.replay(None, fit.task, log_with()).step_rmse < 0.03
    fit = sy.fit(heater(dynamics=control.ss(-1, 1, 1, 0), parameters={}), log_with(2), ["A", "B", "delay"])
    assert fit.parameters == pytest.approx({"A[0,0]": -0.4, "B[0,0]": 1.5, "delay": 2}, rel=0.03)
    assert sy.replay(None, fit.task, log_with(2)).step_rmse < 0.03


@pytest.mark.slow
def test_the_delays_of_a_matrix_are_fitted():
    rig = gym.make("HeatExchanger-v0", plant_parameters={"delay": [[19, 31]]})
    run = sy.simulate(None, rig, 1, episode_length=1500)
    log = sy.Log(run.u[0], run.y[0], run.t, d=run.d[0])
    fit = sy.fit("HeatExchanger-v0", log, "delay")
    assert fit.parameters == {"delay[0,0]": 19, "delay[0,1]": 31}
    assert sy.replay(None, fit.task, log).rmse < 0.02


def test_a_fit_has_the_oldest_version_that_holds_it():
    versions = [
        json.loads(sy.fit(heater(), log_with(), free).to_json())["version"] for free in (FREE, [*FREE, "delay"])
    ]
    assert versions == [1, 2]


def test_a_fit_file_of_version_2_still_opens():
    env = ye.YoulaEnv(on_y(), fitted=ROOT / "tests/data/fit_v2.json")
    model = env.closed_loop.model
    assert model.delay == 3
    assert dict(zip(model.parameters, model.nominal, strict=True)) == pytest.approx(
        TRUE | {"sensor_offset": 0.5}, rel=0.05
    )


def test_a_clock_that_drifts_is_taken_with_a_note():
    t, u, y = heater_log()
    with pytest.warns(UserWarning, match="taken as the task's 0.1 s"):
        assert sy.replay(None, heater(parameters=TRUE), sy.Log(u, y, 1.005 * t)).step_rmse < 0.03

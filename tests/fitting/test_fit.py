import json
import pickle
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, heater, heater_log

import sb3_youla as sy
import youla_envs as ye
from benchmarks.cascaded_tanks import fit_and_test
from benchmarks.identification import RIGS, coverage, simulated_logs
from sb3_youla.fitting.estimation import Estimation
from sb3_youla.fitting.unknowns import free_parameters
from youla_envs.modelling.task import with_retuned

TASK, TRUTH = heater(), {"gain": 1.5, "loss": 0.4}


def log(**options):
    t, u, y = heater_log(**options)
    return sy.Log(u, y, t)


def holds(fit, truth, room=1.5):
    """Within `room` times its intervals, which are narrow."""
    halves = {name: np.ptp(fit.intervals[name]) / 2 for name in truth}
    return all(
        abs(fit.parameters[name] - value) < room * halves[name] < 0.15 * abs(value) for name, value in truth.items()
    )


@pytest.mark.parametrize("method", ["prediction", "simulation"])
def test_it_finds_the_parameters_and_the_noise_from_two_logs(method):
    fit = sy.fit(TASK, [log(), log(seed=1)], list(TRUTH), method=method)
    assert holds(fit, TRUTH)
    assert [*fit.measurement_noise, *fit.process_noise] == pytest.approx([0.02, 0.01], rel=0.15)
    assert 0.02 < fit.rmse[0] < 0.05
    assert not fit.notes
    assert [line.get_label() for line in fit.figure().axes[0].lines] == ["measured", "simulated"]


def test_with_an_exact_sensor_it_is_least_squares():
    u = np.random.default_rng(0).uniform(-1, 1, 400)
    x = np.zeros(400)
    for k, kick in enumerate(np.random.default_rng(1).normal(0, 0.05, 399)):
        x[k + 1] = 0.8 * x[k] + 0.5 * u[k] + kick
    task = heater(dynamics=None, step=lambda x, u, p: p.loss * x + p.gain * u)
    fit, regressors = sy.fit(task, sy.Log(u, x, dt=0.1), list(TRUTH)), np.column_stack([u, x])[4:-1]
    expected, (residual,), *_ = np.linalg.lstsq(regressors, x[5:])
    widths = 1.96 * np.sqrt(residual / 395 * np.linalg.inv(regressors.T @ regressors).diagonal())
    assert list(fit.parameters.values()) == pytest.approx(expected, abs=widths.min() / 2)
    ratios = np.ptp(list(fit.intervals.values()), axis=1) / 2 / widths
    assert 0.85 < ratios.min() < ratios.max() < 1.5  # each is the wider of two estimates


def test_the_likelihoods_slope_is_that_of_finite_differences():
    truth, _ = RIGS["CruiseControl-v0"]
    task, (record,) = (
        gym.make("CruiseControl-v0").unwrapped.closed_loop.task,
        simulated_logs("CruiseControl-v0", truth, 200, 1),
    )
    stretches, parameters = record.stretches(task.model, task.dt)[0], free_parameters(task.model, ["m", "torque"])[1]
    likelihood = Estimation.of(task.model, task.start, stretches, [0, 1], parameters).filtered
    c, steps = np.array([0.1, -0.1, 0.3, -2.0, 0.0]), 1e-6 * np.eye(5)[:4]
    differences = [(likelihood(c + step).value - likelihood(c - step).value) / 2e-6 for step in steps]
    np.testing.assert_allclose(likelihood(c).slopes.sum(axis=0)[:4], differences, rtol=1e-4)


def test_the_unstable_magnet_from_a_closed_loop_keeps_its_base_controller():
    truth, n_rows = RIGS["MagSusp-v0"]
    (record,) = simulated_logs("MagSusp-v0", truth, n_rows, 1)
    fit = sy.fit("MagSusp-v0", record, list(truth))
    assert holds(fit, truth)
    assert not fit.runs_free
    assert fit.rmse == pytest.approx([0.0013, 0.0013], rel=0.1)
    before, after = (sy.Controller(None, env) for env in ("MagSusp-v0", fit.task))
    for y in record.y[:30]:
        assert after.step(y) == pytest.approx(before.step(y), rel=1e-12)
    rigs = gym.make("MagSusp-v0", plant_parameters=truth), ye.YoulaEnv(fit.task)
    for rig in rigs:
        rig.reset(seed=0)
    old, new = (np.abs([rig.step([0.0])[0] for _ in range(100)][50:]).mean(axis=0) for rig in rigs)
    assert new[1] < old[1] / 10  # the observer behind the innovation has the new values
    with pytest.raises(ValueError, match=r"unstable.*'prediction'"):
        sy.fit("MagSusp-v0", record, "m", method="simulation")


@pytest.mark.parametrize(
    ("gain", "words"),
    [
        (lambda p: p.a * p.b, r"a and b apart: only their product counts, a·b = 1\.[45]\d* ± 0\.0"),
        (lambda p: p.a / p.b, r"only their ratio counts, a/b = 1\.[45]"),
        (lambda p: p.a + p.b, r"cannot tell a and b apart\. "),
    ],
)
def test_parameters_that_only_count_together_are_reported(gain, words):
    task = heater(dynamics=lambda x, u, p: gain(p) * u - p.loss * x, parameters={"a": 0.9, "b": 0.9, "loss": 0.7})
    with pytest.warns(UserWarning, match=words):
        fit = sy.fit(task, log(), ["a", "b", "loss"])
    assert fit.tied == (("a", "b"),)
    assert fit.intervals["a"] == fit.intervals["b"] == (0, np.inf)
    assert holds(fit, {"loss": 0.4})
    drawn = ye.YoulaEnv(fit.task).closed_loop.draws.parameters
    assert len({"a", "b"} & drawn.keys()) == 1
    assert all(0.9 < spread.low / spread.high < 1 for spread in drawn.values())


def test_a_wrong_sign_is_pointed_to():
    t, u, y = heater_log()
    with pytest.warns(UserWarning, match="reaches 0.*Check its sign"):
        assert sy.fit(TASK, sy.Log(-u, y, t), list(TRUTH)).intervals["gain"][0] == 0


def test_what_the_log_does_not_pin_down_is_named():
    task = heater(parameters={"gain": 1.0, "loss": 0.7, "idle": 2.0}, observer=lambda x, u, y: 0.9 * y + 0.1 * u)
    with pytest.warns(
        UserWarning, match="nothing of idle|loss ended at one of its bounds|observer keeps its old|spikes"
    ):
        fit = sy.fit(task, log(), {"gain": None, "loss": (0.45, 1.0), "idle": None})
    assert len(fit.notes) >= 3
    assert (fit.parameters["idle"], fit.parameters["loss"]) == pytest.approx((2.0, 0.45))


def test_entries_of_arrays_offsets_and_a_delay():
    t, u, y = heater_log(delay=3)
    plant = {"dynamics": lambda x, u, p: p.k[0] * u - p.k[1] * x, "measure": lambda x, p: x + p.offset, "delay": 3}
    task = heater(**plant, parameters={"k": [1.0, 0.7], "offset": 0.0}, exact_parameters=["k"], base_law=ye.PID(0.3))
    fit = sy.fit(task, sy.Log(u, y - 0.5, t), ["k", "offset"])
    assert holds(fit, {"k[0]": 1.5, "k[1]": 0.4, "offset": -0.5})
    assert fit.task.model.nominal.tolist() == list(fit.parameters.values())
    assert "k[0] up" in ye.YoulaEnv(fit.task).closed_loop.draws.axes


def test_spikes_have_little_say():
    t, u, y = heater_log()
    y[50::97] = 999.0
    with pytest.warns(UserWarning, match="spikes"):
        assert holds(sy.fit(TASK, sy.Log(u, y, t), list(TRUTH)), TRUTH)


@pytest.mark.parametrize("dt", [0.025, 0.3])
def test_a_log_at_another_sample_time(dt):
    with pytest.warns(UserWarning, match=f"sample time is {dt} s, and the task's 0.1 s"):
        fit = sy.fit(TASK, log(dt=dt, n_rows=2000), list(TRUTH))
    assert holds(fit, TRUTH)
    assert (fit.task.dt, fit.process_noise[0]) == pytest.approx((0.1, 0.01), rel=0.15)


def test_the_task_has_the_intervals_as_its_spread_and_is_saved():
    fit = sy.fit(TASK, log(), list(TRUTH))
    for task in (fit.task, ye.YoulaEnv(TASK, fitted=fit.save("fit.json")).closed_loop.task):
        assert {name: (p.low, p.high) for name, p in task.model.parameters.items()} == fit.intervals
        assert task.model.noise_std.tolist() == [*fit.measurement_noise, *fit.process_noise]
    record = json.loads(Path("fit.json").read_text())
    for change, message in [({"version": 6}, "newer"), ({"parameters": 3}, "damaged"), ({"dt": 1.0}, "dt = 1.0")]:
        with pytest.raises(ValueError, match=message):
            ye.YoulaEnv(TASK, fitted=record | change)


def test_a_second_fit_keeps_what_the_first_found():
    first = sy.fit(TASK, log(), list(TRUTH))
    second = sy.fit(with_retuned(first.task, {"kp": 2.0}), log(seed=1), "gain")
    expected = [second.parameters["gain"], first.parameters["loss"]]
    assert ye.YoulaEnv(TASK, fitted=second.save("fit.json")).closed_loop.model.nominal.tolist() == expected
    assert pickle.loads(pickle.dumps(second.task)).model.nominal.tolist() == expected
    assert not second.notes
    assert second.task.retuned["kp"] == 2.0


def test_a_fit_file_of_version_1_still_opens():
    path = ROOT / "tests/data/fit_v1.json"
    mass = gym.make("MagSusp-v0", fitted=path).unwrapped.closed_loop.draws.parameters["m"]
    assert mass.low < mass.nominal == json.loads(path.read_text())["parameters"]["m"]["value"] < mass.high


@pytest.mark.parametrize(
    ("task", "logs", "free", "message"),
    [
        (TASK, log(), "gian", "Did you mean 'gain'"),
        (TASK, log(), [], "Name the parameters.*gain, loss"),
        (TASK, log(), {"gain": (2, 3)}, "around its value in the task, 1"),
        (TASK, [], "gain", "at least one log"),
        (TASK, np.zeros((9, 2)), "gain", "a path, a DataFrame or"),
        (TASK, log(n_rows=8), "gain", "no 10 sound rows"),
        (TASK, log(dt=100.0), "gain", "unit of its time"),
        (TASK, [log(), log(dt=0.2)], "gain", "different sample times"),
        (TASK, replace(log(), u=100 * log().u), "gain", "beyond the task's input_limits.*unit"),
        (TASK, sy.Log(np.zeros(50), np.full(50, np.nan)), "gain", "no value of temperature"),
        (TASK, sy.Log(np.zeros((50, 2)), np.zeros(50)), "gain", "2 columns of u"),
        (heater(dynamics=None, step=lambda x, u, p: p.loss * x + u), log(dt=0.2), "loss", "discrete-time"),
        (
            heater(dynamics=lambda x, u, p: p.gain * u + 3 - np.sqrt(x + 9)),
            sy.Log([0] * 50, [-20] * 50),
            "gain",
            "guard any root",
        ),
    ],
)
def test_bad_input(task, logs, free, message):
    with pytest.raises(ValueError, match=message):
        sy.fit(task, logs, free)


@pytest.mark.slow
def test_about_95_of_100_intervals_hold_the_truth():
    shares, _ = coverage(TASK, TRUTH, [log(seed=seed) for seed in range(100)])
    assert (shares >= 0.9).all()
    assert shares.mean() < 0.995


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_measured_cascaded_tanks(reference):
    assert fit_and_test(reference(""))[1].rmse[0] < 0.3


@pytest.mark.filterwarnings("ignore::UserWarning")  # the notes
def test_a_setpoint_that_was_logged_only_now_and_then_cuts_only_what_needs_it():
    env_id = "CruiseControl-v0"
    (whole,) = simulated_logs(env_id, RIGS[env_id][0], 400, 1)
    sparse = sy.Log(whole.u, whole.y, whole.t, r=np.where(np.arange(400)[:, None] % 5, np.nan, whole.r))
    assert sy.fit(env_id, sparse, "m").parameters == sy.fit(env_id, whole, "m").parameters
    assert len(sy.replay(None, env_id, sparse).t) == 400
    with pytest.raises(ValueError, match="r is missing in 320 rows"):
        sy.replay(sy.APG(sy.YoulaRENPolicy, env_id), env_id, sparse)

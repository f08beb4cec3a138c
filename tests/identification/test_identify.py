"""From a log and PID gains alone."""

import json
import shlex
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, heater
from hypothesis import given, settings
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from benchmarks import emps, rigs
from sb3_youla.experiments.plans import sweep_runs
from sb3_youla.experiments.runs import execute
from sb3_youla.identification.black_box import frequency_response, response
from sb3_youla.identification.logged_law import Gains, LoggedLoop
from sb3_youla_launcher import main, make_parser
from youla_envs.modelling.paths import Path as PlantPath

pytestmark = pytest.mark.filterwarnings("ignore:.*(The model's error may|The linear model misses)")
s = control.tf("s")
PI = ye.PID(kp=0.4, ki=0.1)
FIT_FILE = ROOT / "tests/data/fit_v2_identified.json"


def plant(system, delay=0, law=PI, **changes):
    fields = {"dt": 0.25, "setpoint": ye.Steps(-1.0, 1.0, hold=(20.0, 40.0)), "measurement_noise": 0.01}
    cost = {"cost": lambda x, u, r, du, y: (y - r) @ (y - r)}
    return ye.Task(dynamics=system, delay=delay, base_law=law, **fields | cost | changes)


def log_of(task, n_rows=2500, **options):
    run = sy.simulate(None, task, 1, episode_length=n_rows, **options)
    return sy.Log(run.u[0], run.y[0], run.t, r=run.r[0], d=run.d[0])


@cache
def lagging():
    task = plant(2 / (4 * s + 1) / (s + 1), delay=6)
    return task, log_of(task)


@cache
def identified():
    return sy.identify(lagging()[1], PI, (-5, 5))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.3, 50), st.floats(0.3, 50), st.floats(0.05, 5), st.floats(-3, 3), st.integers(0, 5), st.booleans())
def test_a_path_is_sampled_as_python_control_does(lag, mode, damping, lead, delay, integrates):
    path = PlantPath(1.5, () if integrates else (lag,), mode, damping, lead, integrates, delay)
    system = 1.5 * (lead * s + 1) / (mode**2 * s**2 + 2 * damping * mode * s + 1) / (s if integrates else lag * s + 1)
    sampled = control.c2d(control.ss(system), 1.0)
    u = np.append(0, np.random.default_rng(0).normal(size=60))
    expected = control.forced_response(sampled, inputs=np.pad(u, (delay, 0))[:61]).outputs
    np.testing.assert_allclose(np.cumsum(response(path, u)), expected, atol=1e-7 * np.abs(expected).max())
    z = np.exp(1j * np.array([0.01, 0.3, 2.0]))
    np.testing.assert_allclose(frequency_response(path, np.angle(z)), sampled(z) / z**delay, rtol=1e-5)


def test_it_finds_gain_lags_and_dead_time_in_closed_loop():
    fit = identified()
    assert fit.delay == 6
    assert fit.system.dcgain() == pytest.approx(2, rel=0.02)
    np.testing.assert_allclose(np.sort(-1 / fit.system.poles().real), [1, 4], rtol=0.06)
    assert fit.rmse[0] < 0.02
    assert fit.notes == ()
    assert "dead time 1.5 s (6 samples)" in str(fit)
    assert len(fit.figure().axes) == 3


def test_the_task_has_the_plants_loop_and_the_bound_holds_its_error():
    fit = identified()
    z = np.exp(0.25j * fit.error.frequencies)
    ours, true = (sy.loop_transfer(None, task)(z) for task in (fit.task, lagging()[0]))
    assert (np.abs(true / ours - 1) < fit.error.size).all()
    assert fit.error.share < 0.25
    np.testing.assert_allclose(fit.error.tolerated, np.abs(1 + 1 / ours), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "words"),
    [
        (0.3 / s / (s + 1), "an integrator of gain 0.3"),
        (1 / (s**2 + 0.8 * s + 1), "a mode at"),
        ((1 - 2 * s) / (3 * s + 1) / (2 * s + 1), "an inverse response"),
    ],
)
def test_it_finds_other_forms(system, words):
    law = ye.PID(kp=0.4, ki=0.03)
    fit = sy.identify(log_of(plant(system, 1, law)), law, (-5, 5))
    assert words in str(fit)
    points = 1j * np.array([0.1, 0.4, 1.0])
    found = fit.system(points) * np.exp(-0.25 * (fit.delay - 1) * points)
    np.testing.assert_allclose(found, system(points), rtol=0.08)


@pytest.mark.slow
def test_two_loops_and_a_measured_load():
    system = control.tf(
        [[[2], [0.8], [1]], [[0.001], [1.5], [0.001]]], [[[4, 1], [6, 1], [5, 1]], [[1, 1], [3, 1], [1, 1]]]
    )
    task = plant(
        system,
        [[2, 8, 30], [0, 4, 0]],
        n_inputs=2,
        setpoint=ye.Steps([-1, -1], [1, 1], hold=(20.0, 40.0)),
        disturbance=ye.Steps(-1.0, 1.0, hold=(20.0, 40.0)),
        measured_disturbances=[0],
    )
    log = log_of(task)
    fit = sy.identify(log, PI, (-5, 5))
    np.testing.assert_allclose(fit.system.dcgain(), [[2, 0.8, 1], [0, 1.5, 0]], atol=0.05)
    np.testing.assert_allclose(fit.delay[[0, 0, 0, 1], [0, 1, 2, 1]], [2, 8, 30, 4], atol=1)
    assert fit.task.model.measured == (0,)
    assert fit.task.model.n_states > 24
    assert sy.replay(None, fit.task, log).rmse.max() < 0.015


@pytest.mark.slow
def test_a_step_test_in_manual_will_do_with_gaps_and_missed_readings():
    u = np.repeat(np.random.default_rng(0).uniform(40, 60, 20), 60).round()
    y = control.forced_response(control.c2d(0.5 / (3 * s + 1), 0.25), inputs=np.roll(u, 3) - 50).outputs + 300
    y += np.random.default_rng(1).normal(0, 0.02, len(y))
    y[::37] = np.nan
    u[600] = np.nan
    with pytest.warns(UserWarning, match="missing|not checked"):
        fit = sy.identify(sy.Log(u, y, dt=0.25), PI, (0, 100))
    assert (fit.delay, fit.system.dcgain()) == (3, pytest.approx(0.5, rel=0.02))
    rest = sy.simulate(None, fit.task, 1, setpoint=302.0, disturbance=0.0, noise_scale=0.0, episode_length=2000)
    assert rest.u[0, -1, 0] == pytest.approx(54, abs=0.1)


@pytest.mark.parametrize("has_setpoint", [True, False])
@pytest.mark.parametrize("decimals", [2, 12])
def test_a_constant_setpoint_is_refused_with_the_experiment(has_setpoint, decimals):
    log = log_of(lagging()[0], 1300, setpoint=0.5)
    log = sy.Log(log.u[300:].round(decimals), log.y[300:], dt=0.25, r=log.r[300:] if has_setpoint else None)
    with pytest.raises(ValueError, match=r"says too little.*step its setpoint"):
        sy.identify(log, PI)


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        (Gains(0.4, 4.0), "ki is the time Ti"),
        (Gains(0.4, 0.025), "ki is per sample"),
        (Gains(-0.4, -0.1), "wrong sign"),
        (Gains(0.6, 0.1), "you gave kp = 0.6, ki = 0.1, and the log shows kp = 0.4, ki = 0.1"),
        (Gains(0.41, 0.1), None),
    ],
)
def test_gains_that_do_not_match_are_named(stated, words):
    log = lagging()[1]
    found = LoggedLoop.of(0.25, [np.hstack([log.u, log.y, log.r]).round(4)], -5, 5).mismatch(stated, "u")
    assert found is None if words is None else words in found.text


@pytest.mark.slow
def test_wrong_gains_reach_the_user_also_if_they_do_not_hold():
    with pytest.warns(UserWarning, match="do not match"):
        sy.identify(lagging()[1], ye.PID(0.4, 0.025), (-5, 5))
    with pytest.raises(ValueError, match=r"do not hold.*ki is the time Ti"):
        sy.identify(lagging()[1], ye.PID(0.4, 4.0), (-5, 5))


@pytest.mark.slow
def test_without_gains_a_saturating_pid_is_estimated():
    law = ye.PID(kp=1.5, ki=0.3, kd=0.8, setpoint_weight=0.7, derivative_filter=0.3)
    with pytest.warns(UserWarning, match="estimated from the log|limits are taken as -0.8 to 0.8"):
        fit = sy.identify(log_of(plant(2 / (4 * s + 1) / (s + 1), 1, law, input_limits=(-0.8, 0.8))))
    np.testing.assert_allclose(fit.gains[0], [1.5, 0.3, 0.8, 0.3, 0.7, 0], rtol=0.01)
    assert fit.task.model.input_high == pytest.approx(0.8)


def test_a_curved_valve_is_named_if_the_model_must_be_linear():
    task = heater(dynamics=lambda x, u: u + 0.25 * u**2 - x, input_limits=(-1.5, 1.5), process_noise=0.0)
    with pytest.warns(UserWarning, match="misses a nonlinearity.*above the model's at its high levels"):
        sy.identify(log_of(task, setpoint=ye.Steps(-0.6, 1.0, hold=(5, 8))), task.base_law, (-1.5, 1.5), linear=True)


@pytest.mark.slow
def test_what_the_log_shows_can_be_overridden():
    options = {"setpoint_range": (2, 3), "hold": (5, 6), "load": 0, "measurement_noise": 0.1, "episode_length": 77}
    task = sy.identify(lagging()[1], PI, (-5, 5), effort=3, **options).task
    run = sy.simulate(None, task, 50)
    assert (run.r.shape[1], run.r.min().round(1), run.r.max().round(1), task.measurement_noise) == (77, 2, 3, [0.1])
    assert sy.evaluate(None, replace(task, cost=lambda x, u, r: 1 + 1e-30 * r), 1).mean_cost == 77


def test_the_fit_file_is_the_same_task_and_stands_for_an_env():
    path = identified().save("rig.json")
    assert sy.evaluate(None, path).mean_cost == sy.evaluate(None, identified().task).mean_cost
    with pytest.raises(ValueError, match="in place of the env"):
        gym.make("MagSusp-v0", fitted=path)
    with pytest.raises(ValueError, match="with --fit"):
        sy.evaluate(None, str(ROOT / "tests/data/fit_v1.json"))
    record = json.loads(path.read_text())
    for change, words in [({"version": 6}, "newer"), ({"identified": {"dt": 1}}, "damaged")]:
        path.write_text(json.dumps(record | change))
        with pytest.raises(ValueError, match=words):
            sy.evaluate(None, path)


def test_an_identified_fit_file_of_version_2_still_opens():
    assert sy.evaluate(None, FIT_FILE, 8).mean_cost == pytest.approx(756.8326712502279, rel=1e-9)


@pytest.mark.slow
def test_three_commands_lead_from_the_readmes_log_to_c(capsys):
    shutil.copytree(ROOT / "examples", "examples")
    lines = (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
    first = next(i for i, line in enumerate(lines) if line.startswith("sb3-youla identify"))
    identify, train, export = (shlex.split(line, comments=True)[1:] for line in lines[first : first + 3])
    for command in (identify, [*train, "--algo", "youla_apg", "-n", "5e6"], export):
        assert not main(command)
    assert "keeps the base controller's margins" in capsys.readouterr().out
    assert Path("export/controller.c").exists()
    Path("fit.json").rename("moved.json")
    assert not main(["replay", "runs/fit_1", "examples/oven.csv"])
    assert not main(["replay", "moved.json", "examples/oven.csv"])
    assert not main(["export", "runs/fit_1", "--env", "moved.json", "--format", "onnx"])


@pytest.mark.slow
def test_the_export_beats_the_pi_on_a_rig_outside_the_models_class():
    delay, found, error, *moves = rigs.one_rig(108, 5e6)
    assert abs(found - delay) <= 2
    assert error < 0.8
    assert max(moves) < 2


@pytest.mark.slow
def test_emps_gains_and_friction(reference):
    names = {"inputs": "vir", "measurements": "qm", "setpoints": "qg"}
    with pytest.warns(UserWarning, match="estimated|misses a friction"):
        fit = sy.identify(reference("") / "emps.mat", input_limits=(-10, 10), **names)
    (gains,) = fit.gains
    assert (gains.kp / gains.kd, gains.kd) == pytest.approx((160.18, 243.45), rel=0.02)
    assert "misses a friction" in str(fit)
    assert emps.fitted(reference("") / "emps.mat").parameters == pytest.approx(emps.PUBLISHED, rel=0.01)


@pytest.mark.parametrize("algorithm", [sy.ARS, sy.APG])
@pytest.mark.parametrize("name", [FIT_FILE, str(FIT_FILE)], ids=["path", "text"])
def test_a_fit_file_is_an_env_for_a_trainer(algorithm, name):
    model = algorithm(sy.YoulaRENPolicy, name)
    model.set_env(name)
    assert model.get_env().observation_space.origin == model.observation_space.origin
    assert model.observation_space.origin["kwargs"]["description"]["pid"]["kp"] == [0.8]


@pytest.mark.slow
def test_a_fit_file_is_an_env_for_a_sweep():
    shutil.copy(FIT_FILE, "fit.json")
    plan = "models: [{env: fit.json, algo: youla_apg}]\nn_timesteps: 1000\ntest_episodes: 2\nattack_sizes: [0.0, 0.1]\n"
    Path("sweep.yml").write_text(plan)
    base, learned = sweep_runs("sweep.yml")
    assert learned.settings["env_kwargs"] == base.settings["env_kwargs"]
    result, _ = execute(base)
    assert 0 < result["cost"] == result["base_cost"] < np.inf


def test_a_flag_takes_any_negative_number():
    arguments = make_parser().parse_args(shlex.split("identify log.csv --pid -.8 -2e-05 --limits -inf -1E2"))
    assert (arguments.pid, arguments.limits) == ([[-0.8, -2e-05]], [[-np.inf, -100.0]])

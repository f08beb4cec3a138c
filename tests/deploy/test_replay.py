from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, heater, heater_log, random_policy, run_python

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main

TRUTH = {"gain": 1.5, "loss": 0.4}


def switched_on(policy, env, n_steps=80):
    """The log of a run with the policy in the loop, and its actions."""
    (observation, info), state, rows = env.reset(seed=0), None, []
    for _ in range(n_steps):
        action, state = policy.predict(observation, state, np.array([state is None]), deterministic=True)
        signals = info["measurement"], info["setpoint"], action
        observation, *_, info = env.step(action)
        rows.append([info["control"], *signals])
    u, y, r, actions = np.transpose(rows, (1, 0, 2))
    return sy.Log(u, y, r=r, dt=0.1), actions


@pytest.mark.parametrize("options", [{}, {"wiring": "feedback"}, {"innovation_filter": ([[0.5]], [[1]], [[1]], [[0]])}])
def test_the_correction_is_what_q_did(options):
    env = ye.YoulaEnv(heater(input_rate=50.0), episode_length=80, **options)
    policy = random_policy(env, scale=0.1)
    log, actions = switched_on(policy, env)
    np.testing.assert_allclose(sy.replay(policy, env, log).correction, actions, atol=1e-5)


def test_under_a_delay_the_observer_gets_each_input_when_the_plant_does():
    t, u, y = heater_log(delay=4)
    env = ye.YoulaEnv(heater(parameters=TRUTH, delay=4, base_law=ye.PID(0.3), observer=ye.Luenberger([[0.5]])))
    found = sy.replay(random_policy(env), env, sy.Log(u, y, t, r=0 * u), guard=sy.Guard([0], [[0.1]]))
    assert found.guard_level[20:].max() < 0.6
    assert found.t[0] == pytest.approx(0.4)


def test_the_guard_fires_when_it_would_in_the_controller():
    env = ye.YoulaEnv(heater(), episode_length=80)
    policy = random_policy(env)
    guard, (log, _) = sy.Guard.calibrate(policy, env, n_episodes=100), switched_on(policy, env)
    quiet = sy.replay(policy, env, log, guard=guard)
    assert quiet.fired_at is None
    assert "stayed quiet" in str(quiet)
    log = replace(log, y=log.y + 3 * guard.limits[-1] * (np.arange(80) >= 60)[:, None])
    controller, fell_back = sy.Controller(policy, env, guard), []
    for y, r in zip(log.y, log.r, strict=True):
        controller.step(y, r)
        fell_back.append(controller.fell_back)
    found = sy.replay(policy, env, log, guard=guard)
    assert found.fired_at == pytest.approx(0.1 * fell_back.index(True)) == 6.0
    assert len(found.figure().axes) == 4


def test_the_models_error_runs_free_after_the_first_rows():
    t, u, y = heater_log()
    right, wrong = (sy.replay(None, heater(parameters=p), sy.Log(u, y, t)) for p in (TRUTH, TRUTH | {"gain": 1.0}))
    assert right.step_rmse[0] == pytest.approx(0.025, rel=0.1)  # by the Riccati equation
    assert right.rmse[0] == pytest.approx(np.hypot(0.02, 0.01 / np.sqrt(1 - np.exp(-0.08))), rel=0.25)
    assert wrong.rmse[0] == pytest.approx(np.sqrt(np.mean(y**2)) / 3, rel=0.1)
    y[5:] += 1.0
    assert sy.replay(None, heater(parameters=TRUTH), sy.Log(u, y, t)).rmse[0] == pytest.approx(1.0, rel=0.05)


def test_a_log_that_the_model_cannot_predict_does_not_pass_however_wide_the_guard():
    env, (t, u, y) = ye.YoulaEnv(heater(parameters=TRUTH)), heater_log()
    for factor, passes in ((1, True), (1.2, True), (np.where(t > 30, -10, 1), False)):
        found = sy.replay(random_policy(env), env, sy.Log(u, factor * y, t, r=0 * t), guard=sy.Guard([0], [[1e3]]))
        assert found.fired_at is None
        assert found.passed == passes == ("does not predict" not in str(found))


def test_gaps_and_refusals():
    env, (t, u, y) = ye.YoulaEnv(heater(parameters=TRUTH)), heater_log()
    policy, y[100], u[300] = random_policy(env), np.nan, np.nan
    with pytest.warns(UserWarning, match="is missing"):
        found = sy.replay(policy, env, sy.Log(u, y, t, r=0 * t))
    assert np.isfinite(found.correction).sum() == 599
    with pytest.raises(ValueError, match="--setpoints"):
        sy.replay(policy, env, sy.Log(u, y, t))
    with pytest.raises(ValueError, match=r"sample time of 0.2 s, but the controller runs at 0.1 s"):
        sy.replay(policy, env, sy.Log(u, y, 2 * t, r=0 * t))
    with pytest.raises(ValueError, match="insist"):
        sy.replay(policy, heater(), sy.Log(u, y, t, r=0 * t))


@pytest.mark.slow
def test_fit_train_replay_and_export_in_the_shell(capsys):
    ye.register_task("Heater-v0", heater())
    t, u, y = heater_log()
    for name, factor in (("log.csv", 1), ("broken.csv", np.where(t > 30, -10, 1))):
        np.savetxt(name, np.column_stack([t, 1000 * u, factor * y, 0 * t]), delimiter=";", header="t;P [W];y;r")
    columns = ["--inputs", "P", "--scale", "P=1e-3"]
    assert main(["fit", "Heater-v0", "log.csv", *columns, "--free", "gain", "loss=0.1:2"]) == 0
    assert "95% interval" in capsys.readouterr().out
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(["replay", "fit.json", "log.csv", *columns]) == 0
    assert main(["train", "Heater-v0", "--fit", "fit.json", "--algo", "youla_apg", "-n", "1e5", "--out", "run"]) == 0
    Path("fit.json").unlink()  # the model holds it
    assert main(["train", "Heater-v0", "--resume", "run", "-n", "1e4", "--out", "more"]) == 0
    options = sy.load_policy("more/policy.npz").observation_space.origin["kwargs"]
    assert gym.make("Heater-v0", **options).unwrapped.closed_loop.model.nominal == pytest.approx([1.5, 0.4], rel=0.03)
    assert main(["replay", "more", "log.csv", *columns]) == 0
    assert main(["replay", "more", "broken.csv", *columns]) == 1
    assert capsys.readouterr().out.count("The model does not predict temperature") == 1
    assert main(["export", "more", "--format", "fmu"]) == 0
    assert Path("export/controller.fmu").exists()


@pytest.mark.slow
def test_the_worked_example_beats_the_base_on_the_rig():
    *before, selftest, guard, cost = run_python(ROOT / "examples/log_to_c.py").splitlines()
    assert any("would have stayed quiet" in line for line in before)
    assert "passed" in selftest
    assert "stayed quiet" in guard
    assert float(cost.split()[-1]) <= 0.8

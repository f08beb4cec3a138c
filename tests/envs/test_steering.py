"""The correction at the setpoint, in the env."""

import control
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import heater, random_policy, servo
from sb3_contrib import ARS as StockARS
from sb3_contrib import RecurrentPPO

import sb3_youla as sy
import youla_envs as ye
from benchmarks.setpoint import cascade, peak_current, trained
from sb3_youla.cli import main
from youla_envs.loop.steering import limits_inside

CASCADE = cascade()


def at_setpoint(task, **options):
    return ye.YoulaEnv(task, correction="setpoint", **options)


def washout(task):
    """The gain from r to u, and the integral time in samples."""
    A, _, _, D = at_setpoint(task).closed_loop.circuit.steering
    return 1 / np.diag(D), 1 / (1 - np.diag(A))


@pytest.mark.parametrize(
    ("task", "gain", "time"),
    [
        (heater(), [1.0], [20.0]),
        (heater(base_law=ye.PID(-2.0, -0.5, setpoint_weight=0.5), parameters={"gain": -1.0, "loss": 0.7}), [-1], [40]),
        (heater(base_law=ye.PID(1.0, 0.5, setpoint_weight=0.0)), [1.0], [20.0]),
        (heater(base_law=control.tf([1.0, 0.5], [1, 0])), [1.0], [20.0]),
        (heater(base_law=ye.PID(3.0)), [3.0], []),
        (CASCADE, [0.6 * 1.8], [0.6 / 40 / 2.5e-4]),
        ("youla_envs.tasks.quadruple_tank:quadruple_tank", [3.0, 2.7], [15.0, 20.0]),
    ],
    ids=["PI", "reverse", "no kick", "python-control", "P", "cascade", "two loops"],
)
def test_the_washout_has_the_laws_gain_and_its_outer_integral_time(task, gain, time):
    found_gain, found_time = washout(task)
    assert found_gain == pytest.approx(gain, rel=0.06)
    assert found_time == pytest.approx(time, rel=0.06)


def test_a_constant_correction_leaves_no_offset_and_the_zero_action_is_the_base():
    env = at_setpoint(heater(), setpoint=0.5, noise_scale=0.0, episode_length=600)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    outputs = [env.step(np.ones(1, np.float32))[4]["measurement"][0] for _ in range(600)]
    assert max(outputs) > 0.7
    assert outputs[-1] == pytest.approx(0.5, abs=1e-4)
    np.testing.assert_allclose(sy.evaluate(None, at_setpoint(heater())).costs, sy.evaluate(None, heater()).costs)


@pytest.mark.parametrize("scale", [0.02, 0.3, 10.0])
def test_a_cascades_clamp_holds_whatever_the_weights(scale):
    env = at_setpoint(CASCADE)
    for seed in range(3):
        assert peak_current(random_policy(env, scale=scale, seed=seed), env) < 1.2 * peak_current(None, env)
    if scale > 0.1:
        assert peak_current(random_policy(ye.YoulaEnv(CASCADE), scale=scale), CASCADE) > 2 * peak_current(None, env)


@pytest.mark.slow
def test_the_cascade_gains_within_its_clamp_and_keeps_its_share():
    env = at_setpoint(CASCADE)
    model = trained(env)
    assert sy.evaluate(model, env, 2000).relative_cost < 0.92
    assert peak_current(model, env) < 1.05 * peak_current(None, env)
    report = sy.margins(model, env, n_episodes=32, n_draws=32)
    assert report.share >= report.proved_share >= 0.5


def test_a_law_with_a_limit_inside_is_known_from_its_graph():
    smooth = ye.DynamicLaw(output=lambda z, x_hat, y, r: 2 * np.tanh(r - y))
    of_the_reading = ye.DynamicLaw(output=lambda z, x_hat, y, r: r - ye.clip(y, -9.0, 9.0))
    tasks = CASCADE, heater(base_law=smooth), heater(base_law=of_the_reading), heater(), servo()
    assert [limits_inside(task.model) for task in tasks] == [True, True, False, False, False]
    assert not limits_inside(gym.make("RotaryPendulum-v0").unwrapped.closed_loop.model)


@pytest.mark.filterwarnings("ignore:Training found no")
def test_training_such_a_law_at_the_input_warns_and_so_does_the_verdict(recwarn):
    sy.APG(sy.YoulaRENPolicy, at_setpoint(CASCADE), keep_margins=False, keep_response=False).learn(1)
    assert not [each for each in recwarn if "bypasses" in str(each.message)]
    with pytest.warns(UserWarning, match='bypasses that limit.*correction="setpoint"'):
        model = sy.APG(sy.YoulaRENPolicy, CASCADE, keep_margins=False, keep_response=False).learn(1)
    assert "WARNING: The base law clamps" in sy.compare(model, CASCADE, n_episodes=16, margins=False).verdict


@pytest.mark.filterwarnings("ignore:Training found no")
@pytest.mark.parametrize("algorithm", [sy.ARS, StockARS, RecurrentPPO])
def test_every_algorithm_trains_there_and_its_policy_fits_no_other_env(algorithm):
    env = at_setpoint(heater())
    options = {"n_steps": 50, "batch_size": 50, "n_epochs": 1} if algorithm is RecurrentPPO else {"n_delta": 2}
    sy.save_policy(algorithm(sy.YoulaRENPolicy, env, seed=0, **options).learn(100), "policy.npz")
    policy = sy.load_policy("policy.npz")
    assert np.isfinite(sy.evaluate(policy, env, 4).mean_cost)
    for use in (sy.evaluate, sy.Controller, sy.SetpointCorrector):
        with pytest.raises(ValueError, match=r'enters at the setpoint.*correction="setpoint"'):
            use(policy, heater())


def test_where_it_has_no_meaning_it_is_refused():
    for env_id, options, message in (
        ("MagSusp-v0", {}, "follows a setpoint"),
        ("CruiseControl-v0", {"wiring": "direct"}, "no base law"),
    ):
        with pytest.raises(ValueError, match=message):
            gym.make(env_id, correction="setpoint", **options)
    with pytest.raises(ValueError, match="Did you mean 'setpoint'"):
        gym.make("CruiseControl-v0", correction="setpont")


@pytest.mark.slow
def test_the_commands_choose_it_for_the_motor_and_export_the_block(capsys):
    assert main(["train", "DCMotor-v0", "--algo", "youla_apg", "-n", "2e5", "--out", "run"]) == 0
    printed = capsys.readouterr().out
    assert "enters at its setpoint" in printed
    assert "the correction moves r[0]" in printed
    assert main(["export", "run", "--form", "setpoint", "--no-guard", "--setpoint-limits", "190", "210"]) == 0
    with open("export/controller.h") as header:
        assert "not beyond [190, 210]" in " ".join(header.read().replace("\n *", "").split())

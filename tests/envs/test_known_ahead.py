"""Measured disturbances and preview."""

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import CController, heater, random_policy
from sb3_contrib import RecurrentPPO

import sb3_youla as sy
import youla_envs as ye
from benchmarks import feedforward


def loaded(**changes):
    fields = {
        "dynamics": lambda x, u, p, d: p.gain * u - p.loss * x + 0.1 * d[0] + d[1],
        "disturbance": [ye.Noise(0.5), ye.Steps(1.0, 3.0, hold=(1.0, 3.0))],
        "measured_disturbances": [1],
        "disturbance_names": ["draught", "ambient [°C]"],
    }
    return heater(**fields | changes)


def test_the_observer_expects_a_measured_load_and_q_sees_it():
    quiet = {"disturbance": [0.0, ye.Steps(1.0, 3.0, hold=(1.0, 3.0))], "noise_scale": 0.0}
    largest = {}
    for measured in ([1], []):
        task = loaded(measured_disturbances=measured)
        env = ye.YoulaEnv(task, **quiet)
        env.reset(seed=0, options={"x0": task.model.initial_estimate})
        steps = [env.step(np.zeros(1)) for _ in range(50)]
        largest[bool(measured)] = max(abs(step[0][0]) for step in steps)
        if measured:
            np.testing.assert_allclose([s[0][2] for s in steps], [s[4]["disturbance"][0] - 2 for s in steps], atol=1e-6)
    assert largest[True] < 1e-9 < 0.01 < largest[False]


def test_a_measured_load_has_its_sensors_noise():
    run = sy.simulate(None, loaded(measured_disturbances={1: 0.3}), 40, disturbance=[0.0, 2.0])
    assert run.d.mean() == pytest.approx(2, abs=0.03)
    assert run.d.std() == pytest.approx(0.3, rel=0.05)


def test_the_law_and_an_observer_of_ones_own_may_read_the_load():
    task = loaded(
        base_law=lambda x_hat, y, r, d: r - x_hat - d,
        observer=lambda x_hat, u, y, d: y + 0.1 * (u - 0.7 * y + d),
    )
    run = sy.simulate(None, task, 1)
    y, u, r, d = (signal[0, :, 0] for signal in (run.y, run.u, run.r, run.d))
    estimates = np.append(0, y + 0.1 * (u - 0.7 * y + d))[:-1]
    np.testing.assert_allclose(u, np.clip(r - estimates - d, -5, 5), atol=1e-12)


def test_the_law_gets_the_setpoint_when_it_holds_and_may_look_ahead():
    def ramp(t):
        return 0.1 * t

    late = sy.simulate(None, heater(preview=7, setpoint=lambda t: np.maximum(ramp(t), 0.07)), 2)
    plain = sy.simulate(None, heater(setpoint=lambda t: np.maximum(ramp(t), 0.07)), 2)
    np.testing.assert_allclose(late.u, plain.u, atol=1e-12)
    np.testing.assert_allclose(late.r_ahead[:, :-7], late.r[:, 7:])
    run = sy.simulate(None, heater(preview=7, setpoint=ramp, base_law=lambda x_hat, y, r, ahead: ahead - r), 1)
    np.testing.assert_allclose(run.u[0, 7:], 0.07)


@pytest.mark.slow
def test_at_a_share_of_one_both_gain_and_the_loop_is_the_bases():
    costs = {}
    for name, changes in {"neither": {}, "load": {"measured_disturbances": [1]}, "preview": {"preview": 8}}.items():
        task = loaded(**{"measured_disturbances": []} | changes)
        model = sy.APG(sy.YoulaRENPolicy, task, policy_kwargs={"margin_share": 1}, keep_margins=False, seed=0)
        costs[name] = sy.evaluate(model.learn(1_500_000), task, 1000).relative_cost
        frequencies = np.geomspace(0.01, 30, 20)
        ours, base = (control.frequency_response(sy.loop_transfer(each, task), frequencies) for each in (model, None))
        np.testing.assert_allclose(ours.complex, base.complex, rtol=1e-6)
    assert max(costs["load"], costs["preview"]) < 0.9 * costs["neither"]


@pytest.mark.slow
def test_the_learned_cost_with_preview_is_near_the_riccati_optimum():
    task = feedforward.two_lags(15)
    least = feedforward.least_cost_per_step(15)
    assert feedforward.cost_per_step(feedforward.learned(task, 0, keep_margins=False), task) < 1.1 * least
    assert feedforward.cost_per_step(None, task) > 5 * least


def test_the_best_linear_q_without_preview_has_the_riccati_cost():
    task = feedforward.two_lags(0)
    env = ye.YoulaEnv(task)
    policy = sy.YoulaRENPolicy(env.observation_space, env.action_space, n_states=16, rank=None).start_from(
        sy.lqg_q(env)
    )
    assert feedforward.cost_per_step(policy, task) == pytest.approx(feedforward.least_cost_per_step(0), rel=0.03)


def test_nmpc_uses_the_load_and_the_preview():
    def cost(**changes):
        task = loaded(**{"measured_disturbances": [], "delay": 1} | changes)
        return sy.evaluate(sy.NMPC(horizon=10), task, 4, noise_scale=0.0).relative_cost

    neither = cost()
    with_load = cost(measured_disturbances=[1])
    assert with_load < 0.9 * neither
    assert cost(measured_disturbances=[1], preview=8) < 0.9 * with_load


def test_a_stock_algorithm_trains_on_both():
    env = ye.YoulaEnv(loaded(preview=3))
    model = RecurrentPPO(sy.YoulaRENPolicy, env, n_steps=32, batch_size=32, n_epochs=1, seed=0).learn(32)
    assert model.policy.net.n_inputs == 1 + 1 + 3 + 1
    assert np.isfinite(sy.evaluate(model, env, 2).mean_cost)


def test_a_policy_does_not_fit_another_preview():
    policy = random_policy(ye.YoulaEnv(loaded(preview=12)))
    with pytest.raises(ValueError, match="preview was 12 and is 13"):
        sy.Controller(policy, loaded(preview=13))


def test_without_its_loads_sensor_the_controller_is_the_base_until_that_is_back():
    task = loaded()
    policy = random_policy(ye.YoulaEnv(task))
    for controller in (sy.Controller(policy, task), CController(policy, task, "double")):
        base = sy.Controller(None, task)
        for k in range(20):
            y = [0.01 * k]
            np.testing.assert_allclose(controller.step(y, [0.5], [np.nan]), base.step(y, [0.5], [2.0]), atol=1e-12)
        assert controller.reason == "observer"
        for _ in range(100):
            controller.step([0.5], [0.5], [2.0])
        assert controller.reason is None


def test_a_law_that_reads_the_load_rejects_a_bad_one():
    controller = sy.Controller(None, loaded(base_law=lambda x_hat, y, r, d: r - y - d))
    with pytest.raises(sy.RejectedMeasurement, match="measured disturbance"):
        controller.step([0.0], [0.0], [np.inf])
    with pytest.raises(ValueError, match=r"step\(y, r, d\)"):
        controller.step([0.0], [0.0])


def test_a_log_with_the_measured_load_is_fitted_and_replayed(tmp_path):
    task = loaded(preview=4, delay=2)
    policy = random_policy(ye.YoulaEnv(task))
    run = sy.simulate(policy, task, 1, episode_length=600, plant_parameters={"gain": 1.3})
    path = tmp_path / "log.csv"
    rows = np.column_stack([run.t, run.u[0], run.y[0], run.r[0], run.d[0]])
    np.savetxt(path, rows, delimiter=",", header="t,power,temperature,setpoint,ambient", comments="")
    assert sy.fit(task, path, ["gain"]).parameters["gain"] == pytest.approx(1.3, rel=0.03)

    env = ye.YoulaEnv(task, episode_length=600, plant_parameters={"gain": 1.3})
    observation, _ = env.reset(seed=0)
    actions, state = [], None
    for _ in range(600):
        action, state = policy.predict(observation, state, deterministic=True)
        observation, *_ = env.step(action)
        actions.append(action)
    np.testing.assert_allclose(sy.replay(policy, task, path).correction[300:590], actions[302:592], atol=1e-3)


def test_the_fmu_and_onnx_name_the_load_and_the_preview(tmp_path):
    import fmpy
    import onnx

    task = loaded(preview=2)
    policy = random_policy(ye.YoulaEnv(task))
    fmu = str(sy.export_fmu(policy, task, tmp_path / "k.fmu", margins=False))
    starts = {"temperature": 0.1, "temperature_setpoint": 0.5, "ambient": 2.5}
    result = fmpy.simulate_fmu(fmu, stop_time=0.1, output_interval=0.1, start_values=starts)
    assert result["power"][0] == pytest.approx(sy.Controller(policy, task).step([0.1], [0.5], [2.5])[0], rel=1e-4)
    about = onnx.load(sy.export_onnx(policy, task, tmp_path / "q.onnx")).doc_string
    assert "[0, 1, 2]; then the measured disturbances less [2.0]" in about


def test_the_built_in_exchanger_has_its_published_step_responses():
    env = gym.make("HeatExchanger-v0", noise_scale=0.0, gains={"kp": 0, "ki": 0}, disturbance=lambda t: 1.0)
    env.reset(seed=0)
    y = [env.step(np.array([0.5]))[4]["measurement"][0] for _ in range(120)]
    t = np.arange(1, 121)
    expected = 0.5 * -np.expm1(-np.maximum(t - 14.7, 0) / 21.3) - np.expm1(-np.maximum(t - 35, 0) / 25)
    np.testing.assert_allclose(y, expected, atol=2e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"measured_disturbances": [2]}, "of the task's 2 disturbances"),
        ({"measured_disturbances": [1, 1]}, "different indices"),
        ({"measured_disturbances": True}, "different indices"),
        ({"measured_disturbances": {1: -1.0}}, "zero or positive"),
        ({"preview": 1.5}, "whole number"),
        ({"preview": 3, "setpoint": None}, "has none"),
    ],
)
def test_a_wrong_statement_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        loaded(**changes)

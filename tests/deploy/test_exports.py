from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from helpers import CController, random_policy, scalar_task

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.policies.access import Actor


def close_loop(controller, task, seeds):
    """The mean cost and all inputs, with the direct env as the machine."""
    plant, cost, inputs = gym.make(f"{task}Direct-v0"), 0.0, []
    for seed in seeds:
        controller.reset()
        _, info = plant.reset(seed=seed)
        for _ in range(100):
            inputs.append(controller.step(info["measurement"]))
            _, reward, *_, info = plant.step(inputs[-1])
            cost -= reward / len(seeds)
    return cost, np.array(inputs)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float", "double"])
@pytest.mark.parametrize(("task", "limit"), [("MagSusp", 15), ("RotaryPendulum", 20)])
def test_c_closes_the_loop_like_python(task, limit, dtype):
    policy, env_id = sy.load_pretrained(f"{task}-v0"), f"{task}-v0"
    expected, _ = close_loop(sy.Controller(policy, env_id), task, range(10))
    cost, inputs = close_loop(CController(policy, env_id, dtype, "-O2"), task, range(10))
    assert cost == pytest.approx(expected, rel=1e-4)
    assert np.abs(inputs).max() == limit


def test_controller_is_the_env_with_the_policy():
    policy = random_policy("MagSusp-v0")
    cost, _ = close_loop(sy.Controller(policy, "MagSusp-v0"), "MagSusp", [5])
    assert cost == pytest.approx(sy.evaluate(policy, "MagSusp-v0", 1, seed=5).mean_cost, rel=1e-6)


VARIANTS = [
    ("MagSuspFeedback-v0", None, {"kind": sy.LSTMPolicy}),
    ("MagSusp-v0", 4, {"activation": "tanh"}),
    ("ScalarSine-v0", None, {"n_states": 0}),
    ("MagSusp-v0", None, {"margin_share": 0.5, "scale": 0.2}),
    ("UncertainCartPoleFiltered-v0", None, {"n_neurons": 0}),
    ("MagSuspDirect-v0", None, {"n_states": 32, "n_neurons": 64, "rank": 16, "gamma": 100.0}),
]


def variant(env_id, window, options):
    env = gym.make(env_id)
    return random_policy(sy.HistoryWrapper(env, window) if window else env, **options), env


@pytest.mark.parametrize(("env_id", "window", "options"), VARIANTS)
def test_c_for_every_kind_of_policy(env_id, window, options):
    policy, env = variant(env_id, window, options)
    python, c = sy.Controller(policy, env), CController(policy, env, "double")
    observation, info = env.reset(seed=0)
    for _ in range(30):
        signals = [info["measurement"], *([observation[1:]] if "Sine" in env_id else [])]
        np.testing.assert_allclose(c.step(*signals), python.step(*signals), rtol=1e-4, atol=1e-4)
        observation, *_, info = env.step([0.0])


@pytest.mark.parametrize(("env_id", "window", "options"), VARIANTS)
def test_onnxruntime_reproduces_predict(env_id, window, options):
    policy, env = variant(env_id, window, options)
    session = onnxruntime.InferenceSession(str(sy.export_onnx(policy, env, "q.onnx")))
    actor, state = Actor(policy, 1), np.zeros((3, policy.net.state_size), np.float32)
    for draw in np.random.default_rng(0).normal(size=(1000, 3, policy.net.n_inputs)):
        observation = (draw * env.observation_space.sizes).astype(np.float32)
        expected = actor(observation)
        if window:
            (action,) = session.run(None, {"observation": actor.history})
        else:
            action, state = session.run(None, {"observation": observation, "state": state})
        np.testing.assert_allclose(action, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("bad", "status"), [(np.nan, 1), (np.inf, 1), (3e38, 2)])
def test_a_bad_measurement_is_reported_and_leaves_no_trace(bad, status):
    policy, y = random_policy("MagSusp-v0"), [0.05, 6.0]
    untouched, python, c = (
        sy.Controller(policy, "MagSusp-v0"),
        sy.Controller(policy, "MagSusp-v0"),
        CController(policy, "MagSusp-v0"),
    )
    for _ in range(3):
        last, last_c, before = python.step(y), c.step(y), c.state.tobytes()
        assert last == untouched.step(y)
        with pytest.raises(sy.RejectedMeasurement) as caught:
            python.step([bad, 6.0])
        assert caught.value.last_input == last
        assert c.step([bad, 6.0]) == last_c
        assert (c.status, c.state.tobytes()) == (status, before)


def test_header_states_units_sample_time_and_certificate():
    header = sy.export_c(random_policy("MagSusp-v0", gamma=500.0), "MagSusp-v0", ".", margins=False)[1].read_text()
    for fact in ("position [m]", "voltage [V]", "0.005 s", "Lipschitz bound 500", "NOT MEASURED", "no guard"):
        assert fact in " ".join(header.replace("*", "").split())
    assert (
        "NOT CERTIFIED"
        in sy.export_c(random_policy("MagSusp-v0", sy.LSTMPolicy), "MagSusp-v0", ".", margins=False)[1].read_text()
    )


def test_users_text_stays_text():
    env = ye.YoulaEnv(scalar_task(measurement_names=["θ */ #error x /* ??/\n#error y \\"], input_names=["${name} {0}"]))
    assert CController(None, env).step([1.0]) == 0
    assert "${name} {0}" in Path("c/k.h").read_text()
    for name in ("../k", "k; int", "1k", "k\n"):
        with pytest.raises(ValueError, match="C identifier"):
            sy.export_c(None, env, "c", name=name)

import os
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env as gymnasium_check
from helpers import ENV_IDS, TASKS, run_python, scalar_task, stepped_costs
from stable_baselines3.common.env_checker import check_env as sb3_check

import sb3_youla as sy
import youla_envs as ye


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_checkers_give_only_the_advice_on_bounds(env_id):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        gymnasium_check(gym.make(env_id).unwrapped)
        sb3_check(gym.make(env_id, render_mode="rgb_array"))
    messages = [str(warning.message) for warning in caught]
    assert [m for m in messages if not re.search("normalized|infinity", m)] == []


def test_envs_step_without_torch_numba_or_sb3():
    code = (
        "import sys, gymnasium, youla_envs; env = gymnasium.make('RotaryPendulum-v0'); env.reset(); env.step([1.0]);"
        "print([m for m in ('torch', 'numba', 'stable_baselines3') if m in sys.modules])"
    )
    assert run_python("-c", code, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}).strip() == "[]"


@pytest.mark.parametrize(("task", "cost"), [("mag_susp", 43.83502189), ("rotary_pendulum", 1541.544190)])
def test_base_controller_has_the_published_cost_in_both_wirings(reference, task, cost):
    for wiring in ("", "Feedback"):
        env = gym.make(f"{TASKS[task]}{wiring}-v0", noise_scale=0.0)
        assert stepped_costs(None, env, reference(f"{task}/base")["x0"]).mean() == pytest.approx(cost, rel=1e-7)


def test_wirings():
    seen = {}
    for wiring in ("", "Feedback", "Direct"):
        env = gym.make(f"MagSusp{wiring}-v0")
        first, info = env.reset(seed=1)
        np.testing.assert_allclose(first, info["measurement"], rtol=1e-6)  # the estimate starts at zero
        seen[wiring] = env.step([3.0])
    assert seen["Direct"][4]["control"] == [3.0]
    assert seen[""][4]["control"] == seen["Feedback"][4]["control"]
    np.testing.assert_allclose(seen["Feedback"][0], seen["Feedback"][4]["measurement"], rtol=1e-6)
    assert abs(seen[""][0][1]) < 0.1 < seen["Feedback"][0][1]


def test_magnet_law_is_finite_at_zero_current():
    env = gym.make("MagSusp-v0", noise_scale=0.0)
    assert np.isfinite(stepped_costs(None, env, [[0.05, 0.0, 0.0]])).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda env: env.step([np.nan]), "NaN"),
        (lambda env: env.step([1.0, 2.0]), r"shape \(1,\)"),
        (lambda env: env.reset(options={"x0": [0.0, np.nan, 1.0]}), "x0 contains NaN"),
        (lambda env: env.reset(options={"x0": [0.0]}), r"x0 must have shape \(3,\)"),
        (lambda env: gym.make("MagSusp-v0", noise_scal=0), "Did you mean 'noise_scale'"),
        (lambda env: gym.make("MagSusp-v0", noise_scale=-1.0), "noise_scale"),
        (lambda env: gym.make("MagSusp-v0", m=0.0), "m must be"),
        (lambda env: gym.make("MagSusp-v0", plant_parameters={"L2": 1}), "plant parameter 'L2'"),
        (lambda env: gym.make("MagSusp-v0", innovation_filter=([[1.1]], [[1]], [[1]])), "unstable"),
    ],
)
def test_bad_input(call, message):
    env = gym.make("MagSusp-v0").unwrapped
    env.reset(seed=0)
    with pytest.raises(ValueError, match=message):
        call(env)


def test_divergence_is_an_error_not_a_nan():
    env = ye.YoulaEnv(scalar_task(step=lambda x, u: 1e10 * x + u))
    with pytest.raises(FloatingPointError, match="diverged"):
        stepped_costs(None, env, [[1.0]])


def test_sensor_delay():
    env = gym.make("MagSusp-v0", noise_scale=0.0, sensor_delay=2)
    infos = [env.reset(seed=0)[1], *(env.step([0.0])[4] for _ in range(5))]
    for t, info in enumerate(infos):
        np.testing.assert_array_equal(info["measurement"], infos[max(t - 2, 0)]["state"][[0, 2]])


def test_plant_parameters_change_the_plant_but_not_the_controller():
    steps = []
    for options in ({}, {"plant_parameters": {"m": 0.2}}):
        env = gym.make("MagSusp-v0", **options)
        env.reset(seed=0, options={"x0": [0.01, 0.0, 3.0]})
        steps.append(env.step([0.0])[4])
    assert steps[0]["control"] == steps[1]["control"]
    assert steps[1]["state"][1] > steps[0]["state"][1] + 0.01


def test_reference_reaches_plant_observer_and_policy():
    env = gym.make("ScalarSine-v0")
    observation, _ = env.reset(seed=0, options={"x0": [0.0]})
    after, *_, info = env.step([0.25])
    assert info["state"][0] == pytest.approx(0.25 + observation[1])
    assert after[0] == 0


def test_both_vector_envs_give_the_episodes_of_evaluate():
    expected = sy.evaluate(None, "MagSusp-v0", 5, seed=3).costs
    ours, theirs = sy.YoulaVecEnv("MagSusp-v0", 5), gym.make_vec("MagSusp-v0", 5)
    ours.seed(3)
    np.testing.assert_array_equal(ours.reset(), theirs.reset(seed=3)[0])
    total = np.zeros(5)
    for _ in range(100):
        *_, dones, infos = ours.step(np.zeros((5, 1)))
        last, rewards, _, truncated, _ = theirs.step(np.zeros((5, 1)))
        total -= rewards
    assert dones.all()
    assert truncated.all()
    np.testing.assert_allclose(total, expected, rtol=1e-9)
    np.testing.assert_allclose([-info["episode"]["r"] for info in infos], expected, rtol=1e-9)
    np.testing.assert_array_equal([info["terminal_observation"] for info in infos], last)
    assert not theirs.step(np.zeros((5, 1)))[3].any()


def test_history_shows_valid_rows_only_for_this_episode():
    env = sy.HistoryWrapper(gym.make("MagSusp-v0"), window=3)
    first, _ = env.reset(seed=0)
    second = env.step([0.0])[0]
    assert first[:, -1].tolist() == [0, 0, 1]
    np.testing.assert_array_equal(second[1], first[2])
    assert env.reset()[0][:, -1].tolist() == [0, 0, 1]


@pytest.mark.parametrize("env_id", ["MagSusp-v0", "RotaryPendulum-v0", "ScalarSine-v0"])
def test_frames_follow_the_state(env_id):
    env, frames = gym.make(env_id, render_mode="rgb_array"), []
    for seed in (0, 0, 1):
        env.reset(seed=seed)
        frames.append(env.render())
    assert np.array_equal(frames[0], frames[1])
    assert not np.array_equal(frames[0], frames[2])


def test_replays_give_consecutive_resets_the_same_draws():
    env, rewards = sy.YoulaVecEnv("MagSusp-v0", replays=2), []
    env.reset()
    for _ in range(4):
        env.reset()
        rewards.append(env.step(np.zeros((1, 1)))[1][0])
    assert rewards[0] == rewards[1] != rewards[2] == rewards[3]

import functools
import shutil
import warnings

import control
import gymnasium as gym
import numpy as np
import pytest
import simple_pid
from helpers import ROOT, CController
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

import sb3_youla as sy
import youla_envs as ye
from benchmarks.improved import Base
from benchmarks.stepped_envs import PUBLIC, Case, LinearEnv, optimal_gain, returns, sampled
from sb3_youla.improving.confirmation import Confirmation, Figures

LAGS = sampled([2.0], [1.0, 3.0, 2.0])
PI = ye.PID(1.0, 1.0)
QUICK = {"setpoints": [1], "budget": 3000, "n_timesteps": 1e6, "keep_response": False, "margins": False}
pytestmark = pytest.mark.filterwarnings("ignore:On the (fitted model|env)")


def lags(**changes):
    return LinearEnv(*LAGS, 1, **{"start": 0.0, "load": 0.1, "noise": 0.005, "change_price": 0.01} | changes)


class TheirPI:
    def predict(self, observation, state, *_, **__):
        pid = state or simple_pid.PID(1.0, 1.0, sample_time=None)
        pid.setpoint = observation[1]
        # It adds the error to its integral before it uses that, and ours after.
        return np.array([pid(observation[0], dt=0.1) - 0.1 * (observation[1] - observation[0])]), pid


@functools.cache
def improved():
    env = lags(bonus=1.0)
    return env, sy.improve(env, PI, **QUICK)


def test_the_result_beats_the_base_on_the_env_in_sb3s_own_loop_and_the_env_counts_the_same_steps():
    env, result = improved()
    assert result.accepted
    assert 2800 <= result.steps_used == env.n_steps <= 3000
    ours, base = (returns(each, lags(), 20) for each in (result, TheirPI()))
    assert ours.mean() / base.mean() < 0.85
    assert any("the input's travel is" in note for note in result.notes)
    low, high = result.interval
    assert 0 < low < high
    assert low / 2 < (ours - base).mean() < 2 * high
    assert "fitted model, not for the env" in str(result)
    assert "The cost is" not in str(result)  # a ratio of positive returns would mean nothing

    copies = DummyVecEnv([lambda length=length: Monitor(lags(length=length)) for length in (60, 100)])
    copies.seed(0)
    rewards, _ = evaluate_policy(result, copies, 4, return_episode_rewards=True)
    assert rewards[:2] == pytest.approx([returns(result, lags(length=60), 1)[0], ours[1]], abs=1e-5)


def test_it_is_saved_whole_and_its_c_gives_the_same_inputs():
    _, result = improved()
    result.save("improved")
    loaded = sy.Improvement.load("improved.zip")
    assert str(loaded) == str(result)
    assert sy.certify(loaded.model, env=loaded.task).share >= 0.5
    c = CController(loaded.model, loaded.task, "double", guard=False)
    env = lags()
    observation, _ = env.reset(seed=3)
    state = None
    for _ in range(60):
        action, state = result.predict(observation, state)
        np.testing.assert_allclose(c.step(observation[:1], observation[1:]), action, atol=1e-4)
        observation, *_ = env.step(action)

    with pytest.raises(ValueError, match="The policy was made for"):
        sy.evaluate(result, result.task)
    loaded.model.learn(1, reset_num_timesteps=False).save("further.zip")
    with pytest.raises(ValueError, match="learned on since"):
        sy.Improvement.load("further.zip")


def test_the_files_of_the_first_version_open():
    data = ROOT / "tests/data"
    result = sy.Improvement.load(data / "improved_v12.zip")
    assert returns(result, lags(), 2) == pytest.approx([-27.72134, -2.67039], rel=1e-4)
    assert sy.evaluate(result.model, str(data / "fit_v5_probed.json"), 64).relative_cost < 0.8
    shutil.copy(data / "steps_v1.csv", "steps.csv")
    env = lags()
    with pytest.raises(ValueError, match="another base law"):
        sy.improve(env, ye.PID(1.1, 1.0), log="steps.csv", **QUICK)
    assert env.n_steps == 0


class Changing(gym.Wrapper):
    """After it has been logged, it charges for every move."""

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward - (self.env.n_steps > 1200) * 20 * np.diff(self.env.inputs, axis=0).sum() ** 2, *rest


def test_a_gain_that_the_env_does_not_confirm_is_said_and_is_the_base_and_is_not_exported():
    with pytest.warns(UserWarning, match="No gain is confirmed"):
        result = sy.improve(Changing(lags(delay=1)), PI, **QUICK)
    assert not result.accepted
    assert result.model.improved
    np.testing.assert_allclose(returns(result, lags(), 2), returns(TheirPI(), lags(), 2), rtol=1e-9)
    with pytest.raises(ValueError, match="confirmed no gain"):
        sy.export_c(result.model, result.task, "c")


def test_a_higher_return_is_not_accepted_if_it_comes_from_ending_early():
    def figures(returns, n_early):
        return Figures(returns, [i < n_early for i in range(5)], [[1.0]] * 5, [[1.0]] * 5, [[]] * 5)

    base = figures([-9.0, -8.0, -10.0, -7.0, -9.0], 1)
    better = [-5.0, -4.5, -6.0, -3.0, -5.5]
    assert Confirmation(base, figures(better, 1)).objection is None
    assert Confirmation(base, figures([*better[:4], 200.0], 1)).objection is None
    assert "luck" in Confirmation(base, figures([*better[:4], -200.0], 1)).objection
    assert "terminated early" in Confirmation(base, figures(better, 2)).objection
    assert "luck" in Confirmation(base, figures([-5.0, -12.0, -6.0, -9.0, -9.5], 1)).objection


class Stopped(gym.Wrapper):
    def step(self, action):
        if self.env.n_steps == 750:
            raise KeyboardInterrupt
        return self.env.step(action)


def test_a_stop_keeps_the_steps_and_they_are_not_logged_again():
    with pytest.raises(KeyboardInterrupt) as stop:
        sy.improve(Stopped(lags()), PI, **QUICK)
    assert "steps_1.csv" in stop.value.__notes__[0]
    env = lags()
    result = sy.improve(env, PI, log="runs/steps_1.csv", **QUICK)
    assert result.accepted
    assert env.n_steps + 750 == result.steps_used <= 3000


def rewarded(reward):
    return gym.wrappers.TransformReward(lags(), reward)


def unstable():
    return LinearEnv(np.array([[1.1]]), np.array([[0.1]]), np.eye(1), bound=5.0)


BAD = {
    "a discrete action": ("CartPole-v1", PI, {}, "continuous actions"),
    "an image": (gym.wrappers.ReshapeObservation(lags(), (2, 1)), PI, {}, "one-dimensional Box"),
    "a VecEnv": (DummyVecEnv([lags]), PI, {}, "not a VecEnv"),
    "an FMU's name": ("plant.fmu", PI, {}, "FMUEnv"),
    "an index beyond the observation": (lags(), PI, {"setpoints": [2]}, "setpoints"),
    "an index twice": (lags(), PI, {"measurements": [1]}, "in both"),
    "a gain of the wrong shape": (lags(), [1.0, 2.0], {}, "gain K"),
    "a law that cannot be traced": (lags(), lambda y, r: r if y[0] < 0 else -r, {}, "where"),
    "many measurements": (LinearEnv(np.eye(40), np.ones((40, 1)), np.eye(40)), PI, {}, "measurements="),
    "no sample time": (lags(dt=None), PI, {}, "dt"),
    "a small budget": (lags(), PI, {"budget": 100}, "budget"),
    "long episodes": (lags(), PI, {"episode_length": 1000}, "budget"),
    "a setpoint among the measurements": (lags(), PI, {"setpoints": []}, r"setpoints=\[1\]"),
    "swapped indices": (lags(), PI, {"measurements": [1], "setpoints": [0]}, "measurements="),
    "the wrong sign": (lags(limit=2.0), ye.PID(-2.0, -2.0), {}, "limit and stays"),
    "a plant that is lost": (unstable(), [[0.1]], {"setpoints": []}, "terminated early"),
    "a plant that diverges": (
        LinearEnv(np.array([[1.2]]), np.eye(1), np.eye(1)),
        [[0.01]],
        {"setpoints": []},
        "diverge",
    ),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_input_is_refused_within_a_few_episodes(name, tmp_path):
    env, law, options, message = BAD[name]
    with pytest.raises(ValueError, match=message):
        sy.improve(env, law, **QUICK | options)
    assert getattr(getattr(env, "unwrapped", None), "n_steps", 0) <= 400
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("reward", [lambda _: 1.0, lambda reward: np.sin(1e9 * reward)])
def test_a_reward_that_nothing_explains_asks_for_a_cost_and_keeps_the_steps(reward):
    with pytest.raises(ValueError, match="cost=") as refusal:
        sy.improve(rewarded(reward), PI, **QUICK)
    assert "log=" in refusal.value.__notes__[0]


@pytest.mark.slow
def test_a_cost_of_the_users_and_a_law_of_python_controls_on_an_env_that_cannot_be_seeded():
    class Unseeded(LinearEnv):
        def reset(self, **_):
            return super().reset(seed=self.n_steps)

    options = QUICK | {"budget": 30_000, "cost": lambda y, u, r, du: (y - r) ** 2 + 0.01 * du**2}
    result = sy.improve(Unseeded(*LAGS, 1, start=0.0, noise=0.005), control.tf([1, 1], [1, 0]), **options)
    assert result.accepted
    assert returns(result, lags(), 20).mean() / returns(TheirPI(), lags(), 20).mean() < 0.8


@pytest.mark.slow
def test_an_unstable_plant_of_two_inputs_with_a_bonus_and_early_ends_nears_its_riccati_optimum():
    A = np.array([[1.05, 0.1], [0.0, 0.95]])
    B = np.array([[0.1, 0.0], [0.05, 0.1]])

    def env(bonus=0.0):
        return LinearEnv(A, B, np.eye(2), process_noise=0.02, price=0.1, bonus=bonus, bound=0.9)

    timid, best = (Case(env, optimal_gain(A, B, price), {}) for price in (10.0, 0.1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = sy.improve(env(bonus=2.0), timid.law, n_timesteps=3e6, margins=False)
    ours, base, optimum = (returns(each, env(2.0), 50) for each in (result, Base(timid), Base(best)))
    assert base.min() < 100  # some of its episodes end early
    assert result.accepted
    assert (ours - base).mean() > 0.5 * (optimum - base).mean()


@pytest.mark.slow
def test_the_defaults_improve_the_current_loop_of_gym_electric_motor():
    case = PUBLIC["gym-electric-motor"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = sy.improve(case.make_env(), case.law, budget=6000, margins=False, **case.options)
    assert returns(result, case.make_env(), 5).mean() / returns(Base(case), case.make_env(), 5).mean() < 0.6

"""ARS on envs that are stepped: the candidates spread over the copies."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, random_policy, small_ars, weights
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecMonitor

import sb3_youla as sy
from sb3_youla.episodes.playing import play_team
from sb3_youla.policies.teams import team_of

pendulum = partial(gym.make, "Pendulum-v1", max_episode_steps=12)


def by_predict(policy, env, seed):
    (observation, _), state, cost, done = env.reset(seed=seed), None, 0.0, False
    while not done:
        action, state = policy.predict(observation, state, np.array([state is None]), deterministic=True)
        observation, reward, _, done, _ = env.step(action)
        cost -= reward
    return cost


@pytest.mark.parametrize("kind", [sy.YoulaRENPolicy, sy.LSTMPolicy, "LinearPolicy"])
@pytest.mark.parametrize("copies", [lambda: DummyVecEnv([pendulum]), lambda: VecMonitor(DummyVecEnv([pendulum] * 4))])
def test_each_candidate_costs_what_predict_gives(kind, copies):
    policy, env = small_ars(pendulum(), kind).policy, copies()
    candidates = np.random.default_rng(0).normal(0, 0.5, (3, len(policy.parameters_to_vector()))).astype(np.float32)
    costs, lengths = play_team(team_of(policy, env, candidates), env, 3, [7, 7, 8])
    assert (lengths == 12).all()
    for candidate, seed, found in zip(candidates, [7, 7, 8], costs, strict=True):
        policy.load_from_vector(candidate)
        seeds = np.random.default_rng(seed).integers(2**31, size=3).tolist()
        np.testing.assert_allclose(found, [by_predict(policy, pendulum(), s) for s in seeds], rtol=1e-4)


@pytest.mark.parametrize("kind", [DummyVecEnv, pytest.param(SubprocVecEnv, marks=pytest.mark.slow)])
def test_the_number_of_copies_changes_nothing(kind):
    one, three = (small_ars(env, n_eval_episodes=2).learn(500) for env in (pendulum(), kind([pendulum] * 3)))
    three.get_env().close()
    assert one.num_timesteps == three.num_timesteps
    np.testing.assert_allclose(weights(one), weights(three), atol=1e-5)


def test_copies_run_several_candidates_at_once():
    class Counting(VecMonitor):
        n_steps = 0

        def step_wait(self):
            self.n_steps += 1
            return super().step_wait()

    small_ars(env := Counting(DummyVecEnv([pendulum] * 8)), n_eval_episodes=1).learn(1)
    assert env.n_steps == 12


class Brittle(gym.Wrapper):
    def step(self, action):
        assert np.isfinite(action).all()
        if abs(action[0]) > 1.9:
            raise FloatingPointError
        return super().step(action)


@pytest.mark.parametrize("wrap", [lambda env: env, VecMonitor])
@pytest.mark.parametrize("bias", [np.nan, 100.0])
def test_a_candidate_that_diverges_takes_no_other_with_it(wrap, bias):
    env, policy = wrap(DummyVecEnv([lambda: Brittle(pendulum())] * 3)), random_policy(pendulum(), scale=0.0)
    candidates = np.zeros((3, len(policy.net.offset)), np.float32)
    candidates[1, -1] = bias
    costs = play_team(team_of(policy, env, candidates), env, 1, [0] * 3)[0][:, 0]
    assert costs[0] == costs[2] < costs[1] == np.inf


def test_only_the_default_number_of_episodes_shrinks_also_after_loading():
    env = gym.make("Pendulum-v1", max_episode_steps=2)
    options = {"n_delta": 1, "keep_best": False, "seed": 0}
    assert sy.ARS("LinearPolicy", env, **options).learn(8).num_timesteps == 8
    given = sy.ARS("LinearPolicy", env, n_eval_episodes=50, **options)
    for model in (given, sy.ARS.load(ROOT / "tests/data/ars_v13.zip", env)):
        assert model.learn(8).num_timesteps == 2 * 50 * 2

"""A setting takes effect or is refused, and a call that cannot work says why."""

import sys
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import torch
from helpers import UPDATE, random_policy, small_ars, weights
from stable_baselines3 import SAC, TD3
from stable_baselines3.common.callbacks import BaseCallback

import sb3_youla as sy


def test_set_env_from_a_callback_is_like_learning_on_one_env_and_then_the_other():
    class Harder(BaseCallback):
        def _on_step(self):
            return True

        def _on_rollout_end(self):
            self.model.set_env(noisy)

    noisy = gym.make("MagSusp-v0", noise_scale=5.0)
    during, between = small_ars().learn(2 * UPDATE, Harder()), small_ars().learn(UPDATE)
    between.set_env(noisy)
    np.testing.assert_array_equal(weights(during), weights(between.learn(UPDATE, reset_num_timesteps=False)))
    assert (weights(during) != weights(small_ars().learn(2 * UPDATE))).any()
    assert during.policy.observation_space.conditions["noise_scale"] == 5.0


@pytest.mark.parametrize("algorithm", [sy.ARS, sy.APG])
def test_a_gpu_does_not_cost_the_engine(algorithm):
    algorithm(sy.YoulaRENPolicy, "MagSusp-v0").save("model")
    with mock.patch("torch.cuda.is_available", return_value=True):
        assert algorithm(sy.YoulaRENPolicy, "MagSusp-v0", device="auto").device.type == "cpu"
        assert algorithm.load("model").device.type == "cpu"
    with pytest.raises(ValueError, match="Did you mean 'learning_rate'"):
        algorithm.load("model", learning_rat=0.1)


def test_a_seed_gives_one_network_whatever_other_threads_draw():
    def start(i):
        return torch.randn(10**4) if i % 2 else small_ars().policy.net.initial.numpy().tobytes()

    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(3) as pool:
            assert set(list(pool.map(start, range(40)))[::2]) == {start(0)}
    finally:
        sys.setswitchinterval(before)


@pytest.mark.slow
def test_gradients_work_under_inference_mode():
    def run():
        model = sy.APG(sy.YoulaRENPolicy, "MagSusp-v0", n_eval_episodes=16, keep_best=False, seed=0).learn(1)
        policy, windowed = random_policy("MagSusp-v0"), random_policy(sy.HistoryWrapper(gym.make("MagSusp-v0"), 2))
        attacked = sy.attack(windowed, gym.make("MagSusp-v0", episode_length=3), 1e-3, horizon=2, iterations=1)
        return weights(model).tolist(), sy.lipschitz_lower_bound(policy, iterations=3), attacked.mean_cost

    with torch.inference_mode():
        inside = run()
    assert inside == run()


def test_gymnasiums_vector_envs():
    ours = small_ars(gym.make_vec("MagSusp-v0", 4)).learn(1)
    np.testing.assert_array_equal(weights(ours), weights(small_ars().learn(1)))
    with pytest.raises(ValueError, match="YoulaVecEnv"):
        small_ars(gym.make_vec("MagSusp-v0", 2, "sync"))


@pytest.mark.parametrize("algorithm", [SAC, TD3])
def test_off_policy_algorithms_are_told_what_to_use(algorithm):
    with pytest.raises(AttributeError, match="Train it with ARS"):
        algorithm(sy.YoulaRENPolicy, "MagSusp-v0", buffer_size=10)


def test_a_failed_certificate_stops_stock_ars_too():
    model = sb3_contrib.ARS(sy.LSTMPolicy, "MagSusp-v0", n_delta=2)
    with pytest.warns(UserWarning, match="Stopping"), pytest.raises(RuntimeError, match="ends training"):
        model.learn(10**9, sy.CertificateCallback())

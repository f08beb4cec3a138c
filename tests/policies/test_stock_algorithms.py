"""Our policies under unmodified SB3 and sb3-contrib."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import random_policy, read_events, small_ars, weights
from sb3_contrib import ARS, RecurrentPPO
from sb3_contrib.common.vec_env import AsyncEval
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

import sb3_youla as sy

KINDS = [sy.YoulaRENPolicy, sy.LSTMPolicy]
STOCK = {
    "ars": lambda kind, **more: ARS(kind, "MagSusp-v0", seed=0, **more),
    "ppo_lstm": lambda kind, **more: RecurrentPPO(
        kind, sy.YoulaVecEnv("MagSusp-v0", 3), n_steps=70, n_epochs=2, seed=0, **more
    ),
    "ppo": lambda kind, **more: PPO(
        kind, sy.YoulaVecEnv("MagSusp-v0", 2, window=6), n_steps=128, n_epochs=2, seed=0, **more
    ),
}


def cost(model):
    return sy.evaluate(model, "MagSusp-v0", 8).relative_cost


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("algo", STOCK)
def test_starts_at_the_base_controller_trains_saves_and_resumes(algo, kind):
    model = STOCK[algo](kind)
    assert cost(model) == pytest.approx(1, rel=1e-9)
    trained = cost(model.learn(400))
    assert trained != pytest.approx(1, rel=1e-9)
    model.save("model")
    model.policy.save("policy")
    loaded = type(model).load("model", model.get_env())
    assert cost(loaded) == cost(kind.load("policy")) == trained
    if algo == "ars":  # it goes on from its own vector, which must alias the loaded parameters
        np.testing.assert_array_equal(loaded.weights, weights(model))
    assert cost(loaded.learn(400)) != trained


def test_stock_ars_perturbs_only_the_network_and_every_part_of_it_matters():
    model = STOCK["ars"](sy.YoulaRENPolicy)
    assert model.n_params == model.policy.net.offset.numel()
    assert model.policy.net.matrices()["D12"].any()


def test_load_from_vector_is_seen_by_predict():
    policy = random_policy("MagSusp-v0")
    assert policy.predict([0.01, 1.0])[0] != 0
    policy.load_from_vector(0 * policy.parameters_to_vector())
    assert policy.predict([0.01, 1.0], episode_start=np.array([True]))[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [ARS, sy.ARS])
def test_async_eval(algorithm):
    model = algorithm(sy.YoulaRENPolicy, "MagSusp-v0", n_delta=2, seed=0)
    model.keep_best = False
    model.learn(800, async_eval=AsyncEval([lambda: make_vec_env("youla_envs:MagSusp-v0")], model.policy))
    assert model.num_timesteps == 800
    assert weights(model).any()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("algo", ["ppo_lstm", "ppo"])
def test_training_sees_the_same_policy_as_collecting(algo, kind):
    model = STOCK[algo](kind, learning_rate=0.0)
    with torch.no_grad():
        model.policy.net.offset.normal_(0, 0.05)
    model.learn(600)
    assert model.logger.name_to_value["train/approx_kl"] < 1e-9
    assert np.isfinite(weights(model)).all()


def test_mean_action_is_the_network_and_the_state_resets_row_by_row():
    policy, u = random_policy("MagSusp-v0"), 0.01 * torch.randn(5, 2, 2)
    state, actions = None, []
    for t in range(5):
        action, state = policy.predict(u[t].numpy(), state, np.array([t == 0, t in (0, 3)]))
        actions.append(action)
    with torch.no_grad():
        np.testing.assert_allclose(np.array(actions)[:, :1], policy.net(u[:, :1])[0], rtol=1e-5)
        np.testing.assert_allclose(np.array(actions)[3:, 1:], policy.net(u[3:, 1:])[0], rtol=1e-5)


def test_a_window_as_long_as_the_episode_is_the_recurrent_policy():
    env = gym.make("MagSusp-v0", episode_length=12)
    recurrent = random_policy(env)
    windowed = random_policy(sy.HistoryWrapper(env, 12), seed=1).start_from(recurrent)
    np.testing.assert_allclose(sy.evaluate(windowed, env, 5).costs, sy.evaluate(recurrent, env, 5).costs, rtol=1e-5)


def test_forgetting_the_state_warns_once():
    policy = random_policy("MagSusp-v0")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(5):
            policy.predict([0.0, 0.0])
    assert ["without a state" in str(warning.message) for warning in caught] == [True]


def test_one_algorithm_starts_another():
    first = small_ars().learn(10_000)
    second = STOCK["ppo_lstm"](sy.YoulaRENPolicy)
    second.policy.start_from(first)
    assert cost(second) == cost(first)
    third = STOCK["ars"](sy.YoulaRENPolicy, learning_rate=0.0)
    third.policy.start_from(second.learn(200))
    assert cost(third.learn(100)) == cost(second)


def test_cost_callback_gives_stock_algorithms_our_logs():
    STOCK["ppo"](sy.YoulaRENPolicy, tensorboard_log="logs").learn(256, sy.CostCallback(every=200, n_episodes=4))
    tags = read_events("logs").Tags()
    assert {"validation/cost", "validation/relative_cost"} <= set(tags["scalars"])
    assert tags["images"] == ["trajectories"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PPO(sy.YoulaRENPolicy, "MagSusp-v0").learn(1), "HistoryWrapper"),
        (lambda: RecurrentPPO(sy.YoulaRENPolicy, "MagSusp-v0", use_sde=True), "use_sde=False"),
        (lambda: sy.ARS(sy.YoulaRENPolicy, "CartPole-v1"), "continuous"),
        (lambda: sy.APG(sy.YoulaRENPolicy, "CartPole-v1"), "continuous"),
        (lambda: small_ars(policy_kwargs={"n_neuron": 3}), "Did you mean 'n_neurons'"),
        (lambda: small_ars().predict([np.nan, 0.0]), "NaN"),
        (lambda: small_ars().predict([0.0, 0.0, 0.0]), r"shape \(2,\)"),
        (lambda: small_ars().policy.start_from(small_ars(policy_kwargs={"gamma": 1.0})), "policy_kwargs="),
        (lambda: sy.evaluate(small_ars(), "MagSuspFeedback-v0"), "youla wiring"),
        (lambda: sy.evaluate(small_ars(), "RotaryPendulum-v0"), "was made for"),
        (lambda: sy.evaluate(None, "MagSusp-v1"), "Did you mean 'MagSusp-v0'"),
        (lambda: sy.YoulaRENPolicy.from_explicit("MagSusp-v0", {"A": [[1.0]]}), "missing: B1"),
        (lambda: sy.YoulaRENPolicy.from_explicit("MagSusp-v0", {"D11": [[1.0]]}), "lower triangular"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_rescaled_models_are_refused_where_units_matter():
    normalised = small_ars(VecNormalize(make_vec_env("MagSusp-v0")))
    normalised.learn(0).save("model")
    rescaled = small_ars(gym.wrappers.RescaleAction(gym.make("MagSusp-v0"), np.float32(-1), np.float32(1)))
    for model in (normalised, sy.ARS.load("model"), rescaled):
        for call in (sy.certify, lambda m: sy.export_c(m, "MagSusp-v0", "."), lambda m: sy.save_policy(m, "p")):
            with pytest.raises(ValueError, match="rescaled"):
                call(model)

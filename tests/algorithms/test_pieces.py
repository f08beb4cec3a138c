"""APG on pieces of long episodes."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import random_policy, scalar_task, weights

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.engine.arrays import aligned
from sb3_youla.engine.rollouts import Rollouts


def in_pieces(env, length, **options):
    options = {"n_eval_episodes": 20, "seed": 0, "keep_best": False, "keep_margins": False} | options
    return sy.APG(sy.YoulaRENPolicy, env, piece_length=length, **options)


def test_pieces_add_up_to_the_whole_episode():
    env = gym.make("MagSusp-v0", noise_scale=0.0)
    loop, ren = env.unwrapped.closed_loop, random_policy(env).net
    net = ren.pack_population(ren.offset.numpy(force=True))
    whole = Rollouts.drawn(loop, np.random.default_rng(0), 20)
    first = Rollouts(loop.lasting(30), 20, whole.states, None).gradients(net)
    second = Rollouts(loop.lasting(70), 20, aligned(first.ends), None).gradients(net)
    np.testing.assert_allclose(first.costs + second.costs, whole.gradients(net).costs, rtol=1e-5)


def test_updates_go_through_an_episode_and_then_begin_another():
    """The cost of x⁺ = x + 1 from 0 tells the time."""
    clock = scalar_task(step=lambda x, u: x + 1 + 0 * u, cost=lambda x, u: x + 0 * u, start=ye.Uniform([0.0], [0.0]))
    model, costs = in_pieces(ye.YoulaEnv(clock), 8), []
    for _ in range(4):
        model.learn(1, log_interval=None, reset_num_timesteps=False)
        costs.append(model.logger.name_to_value["rollout/cost"])
    assert costs == [sum(range(8)), sum(range(8, 16)), sum(range(16, 20)), sum(range(8))]
    assert model.num_timesteps == 20 * 28


def test_resuming_within_an_episode_equals_never_stopping():
    whole = in_pieces("MagSusp-v0", 25).learn(6 * 500)
    in_pieces("MagSusp-v0", 25).learn(2 * 500).save("half")
    resumed = sy.APG.load("half", "MagSusp-v0").learn(4 * 500, reset_num_timesteps=False)
    np.testing.assert_array_equal(weights(resumed), weights(whole))


@pytest.mark.slow
def test_it_improves_long_episodes():
    env = gym.make("MagSusp-v0", episode_length=1000)
    model = in_pieces(env, 100, n_eval_episodes=32, keep_best=True).learn(2_000_000)
    assert sy.evaluate(model, env, 200).relative_cost < 0.8


@pytest.mark.parametrize(("length", "options"), [(1, {}), (2.5, {}), (10, {"attack_size": 0.01})])
def test_bad_input(length, options):
    with pytest.raises(ValueError, match="piece_length"):
        in_pieces("MagSusp-v0", length, **options)

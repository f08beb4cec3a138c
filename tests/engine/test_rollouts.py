from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from helpers import PUBLISHED_MODELS, published, random_policy, scalar_task, stepped_costs

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.engine.noise import normal
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.policies.access import silent_network
from youla_envs.tracing.graph import Batched


@pytest.mark.parametrize(("task", "name"), PUBLISHED_MODELS)
def test_published_costs_through_the_engine_and_the_env(reference, task, name):
    policy, env_id, data = published(reference, task, name)
    env, x0 = gym.make(env_id, noise_scale=0.0), reference(f"{task}/base")["x0"]
    assert sy.evaluate(policy, env, x0=x0).mean_cost == pytest.approx(data["noise_free_cost"], rel=1e-5)
    assert stepped_costs(policy, env, x0).mean() == pytest.approx(data["noise_free_cost"], rel=1e-5)


@pytest.mark.parametrize(("task", "name"), [("mag_susp", "youla_ren"), ("rotary_pendulum", "youla_gren_100")])
def test_published_costs_in_the_factored_float32_form_that_trains(reference, task, name):
    _, env_id, data = published(reference, task, name)
    ren = sy.REN(2, 1, 32, 64, 16, float(data["gamma"]), epsilon=1e-12)
    ren.load_free({key: data[f"direct_{key}"] for key in ren.shapes})
    loop = gym.make(env_id, noise_scale=0.0).unwrapped.closed_loop
    net = ren.pack_population(ren.offset.detach().numpy())
    states = loop.draw_states(np.random.default_rng(0), 100, reference(f"{task}/base")["x0"])
    assert net.cell.kind == "factored"
    assert Rollouts.given(loop, states, dtype=np.float32).run(net).costs.mean() == pytest.approx(
        data["noise_free_cost"], rel=1e-5
    )


def every_operation(x, u):
    z = x[0]
    smooth = np.sin(9 * z) + np.cos(40 * z) + np.tan(z / 9) + np.exp(z) + np.tanh(z) + np.log(4 + z) + np.arctan2(z, 2)
    rough = (
        ye.where((z > 0) & (z != 2) | ~(z <= -1), abs(z) ** 1.5, z % 0.7) + np.sign(z) * np.minimum(z, 1) + np.ceil(z)
    )
    return smooth + rough + np.sqrt(4 - z) + 1 / (5 + z)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 3e-5)])
def test_vector_arithmetic_equals_numpy(dtype, tolerance):
    loop = ye.YoulaEnv(scalar_task(cost=every_operation, episode_length=1)).closed_loop
    x0 = np.random.default_rng(0).uniform(-3, 3, (500, 1)).astype(dtype).astype(float)
    rollouts = Rollouts.given(loop, loop.draw_states(np.random.default_rng(0), 500, x0), dtype=dtype)
    expected = every_operation(x0.T, None)
    np.testing.assert_allclose(
        rollouts.run(silent_network(loop).packed()).costs[0], expected, rtol=tolerance, atol=tolerance
    )
    np.testing.assert_allclose(Batched(loop.model.cost, 500)(x0, 0, 0)[0][:, 0], expected, atol=1e-13)


def test_noise_is_gaussian_and_uncorrelated():
    draws = normal(np.random.default_rng(0), 20_000, 32).astype(float)
    assert scipy.stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert scipy.stats.kurtosis(draws.ravel()) == pytest.approx(0, abs=0.03)
    for values in (draws, draws**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(32)).max() < 0.04


def test_training_noise_has_the_size_of_the_envs():
    env = ye.YoulaEnv(scalar_task(process_noise=0.3, measurement_noise=1.0), noise_scale=2.0)
    rollouts = Rollouts.drawn(env.closed_loop, np.random.default_rng(0), 4000)
    compiled = rollouts.run(silent_network(env.closed_loop).packed()).costs.mean()
    assert compiled == pytest.approx(sy.evaluate(None, env, 4000).mean_cost, rel=0.04)


@pytest.mark.parametrize("shared", [True, False])
def test_pairs_share_their_draws(shared):
    loop = gym.make("MagSusp-v0", noise_scale=0.0 if not shared else 1.0).unwrapped.closed_loop
    net = silent_network(loop).packed()
    rollouts = Rollouts.drawn(loop, np.random.default_rng(0), 20, n_streams=2, shared_starts=shared)
    costs = rollouts.run(replace(net, weights=net.weights.repeat(4, axis=0))).costs
    np.testing.assert_array_equal(costs[0::2], costs[1::2])
    assert (costs[0] != costs[2]).all()
    assert (np.corrcoef(costs[0], costs[2])[0, 1] > 0.8) == shared


@pytest.mark.parametrize(
    ("env_id", "kind", "options"),
    [
        ("MagSusp-v0", sy.YoulaRENPolicy, {"gamma": 500.0, "feedthrough": True}),
        ("RotaryPendulum-v0", sy.YoulaRENPolicy, {"rank": None, "activation": "tanh"}),
        ("MagSuspFeedback-v0", sy.LSTMPolicy, {"n_cells": 5}),
        ("MagSusp-v0", sy.YoulaRENPolicy, {"env": {"spread": {"actuator_delay": 2, "actuator_lag": 1, "m up": 0.1}}}),
        ("MagSusp-v0", sy.YoulaRENPolicy, {"env": {"sensor_delay": ye.Uniform(0, 2), "actuator_gain": 0.9}}),
    ],
)
def test_adjoint_of_the_loop_equals_finite_differences(env_id, kind, options):
    options = dict(options)
    env, rng = gym.make(env_id, episode_length=20, **options.pop("env", {})), np.random.default_rng(0)
    loop, net = env.unwrapped.closed_loop, random_policy(env, kind, **options).net.double()
    rollouts = Rollouts.given(loop, loop.draw_states(rng, 8), rng.normal(size=(8, 20, loop.draws.n_noises)))
    offset, direction = net.offset.detach().numpy(), rng.normal(size=net.offset.shape)
    push, h = rng.normal(size=(8, 20, 2)) * 1e-2, 1e-7
    found = rollouts.gradients(net.pack_population(offset))

    def slope(costs):
        return (costs(h) - costs(-h)) / (2 * h)

    by_weights = slope(lambda t: net.pack_population(offset + t * direction).weights[0]) @ found.by_weights[0]
    expected = slope(lambda t: rollouts.gradients(net.pack_population(offset + t * direction)).costs)
    np.testing.assert_allclose(by_weights, expected, rtol=1e-4, atol=1e-5)
    expected = slope(lambda t: rollouts.gradients(net.pack_population(offset), t * push).costs)
    np.testing.assert_allclose((found.by_perturbations * push).sum((1, 2)), expected, rtol=1e-4, atol=1e-5)


def test_saturation_does_not_hide_a_nan_action():
    loop = gym.make("MagSusp-v0").unwrapped.closed_loop
    net = silent_network(loop).packed()
    costs = Rollouts.drawn(loop, np.random.default_rng(0), 3).run(replace(net, weights=net.weights * np.nan)).costs
    assert (costs == np.inf).all()


@pytest.mark.parametrize(("n_episodes", "shared"), [(18, True), (1, False)])
def test_left_over_episodes_cost_exactly_what_they_would_in_a_block(n_episodes, shared):
    loop, rng = gym.make("RotaryPendulum-v0").unwrapped.closed_loop, np.random.default_rng(0)
    ren = random_policy("RotaryPendulum-v0").net
    net = ren.pack_population(0.02 * rng.standard_normal((22, len(ren.offset)), dtype=np.float32))
    rollouts = Rollouts.drawn(loop, rng, n_episodes, n_streams=11, shared_starts=shared)
    across, in_blocks = rollouts.run(net), rollouts.run(net, np.zeros((n_episodes, 100, 2)))
    np.testing.assert_array_equal(across.costs, in_blocks.costs)
    np.testing.assert_array_equal(across.last_states, in_blocks.last_states)

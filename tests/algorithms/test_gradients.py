"""APG's nudged gradient and whitened steps."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import random_policy, scalar_task, weights

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.algorithms.descent import Adam, Step, WhitenedAdam
from sb3_youla.algorithms.nudging import Nudger
from sb3_youla.engine.rollouts import Rollouts

TINY = {"n_states": 2, "n_neurons": 3, "rank": 4}


def tiny_apg(env, **options):
    options = {"n_eval_episodes": 20, "keep_margins": False, "n_validation_episodes": 16} | options
    return sy.APG(sy.YoulaRENPolicy, env, policy_kwargs=TINY, seed=0, **options)


@pytest.mark.slow
def test_nudging_each_action_in_turn_gives_the_exact_gradient():
    env = ye.YoulaEnv(scalar_task(), actuator_gain=1.5)
    loop, net, rng = env.closed_loop, random_policy(env, scale=0.1).net.double().packed(), np.random.default_rng(0)
    rollouts = Rollouts.given(loop, loop.draw_states(rng, 8))
    nudges = 1e-5 * np.eye(20)[:, None, :, None, None].repeat(8, axis=-1)
    copies = replace(net, weights=net.weights.repeat(20, axis=0))
    by_actions = (rollouts.run(copies, None, nudges).costs - rollouts.run(copies, None, -nudges).costs) / 2e-5
    np.testing.assert_allclose(
        rollouts.attack(copies, 0.0, 3, 1, nudges).costs, rollouts.run(copies, None, nudges).costs, 1e-12
    )
    found = rollouts.pulled_back(net, by_actions[None, :, None])
    np.testing.assert_allclose(found.by_weights, rollouts.gradients(net).by_weights, atol=1e-6)


@pytest.mark.slow
def test_random_nudges_point_along_the_gradient_of_each_input():
    env = ye.YoulaEnv(ye.linear_task((0.8 * np.eye(2), np.diag([1.0, -30.0]), np.eye(2)), 0.1, episode_length=10))
    ren = random_policy(env, scale=0.05).net
    net, rng = ren.pack_population(ren.offset.numpy(force=True)), np.random.default_rng(0)
    rollouts = Rollouts.drawn(env.closed_loop, rng, 20_001)
    exact, found = (
        part.by_weights.sum((0, 2))
        for part in (rollouts.gradients(net), Nudger(np.array([1, 0.03]), rng)(rollouts, net))
    )
    assert exact @ found > 0.9 * np.linalg.norm(exact) * np.linalg.norm(found)


@pytest.mark.slow
def test_only_nudging_learns_through_a_relay():
    env = ye.YoulaEnv(
        scalar_task(step=lambda x, u: 0.9 * x + 0.1 * np.sign(u + 0.3), cost=lambda x, u: x**2 + 0 * u, action_size=1.0)
    )
    with pytest.warns(UserWarning, match="no improvement"):
        tiny_apg(env).learn(40_000)
    nudged = tiny_apg(env, nudge_size=0.3).learn(400_000)
    assert sy.evaluate(nudged, env).relative_cost < 0.5
    assert nudged.num_timesteps == nudged._n_updates * 5 * 20 * 20


def test_whitening_solves_a_badly_conditioned_problem_that_adam_does_not():
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.normal(size=(20, 20)))[0] * np.geomspace(1e-3, 1, 20)

    def excess(rule):
        x = np.ones(20, np.float32)
        for step in range(1, 1501):
            gradient = (root @ (root.T @ x)).astype(np.float32)
            x = x - rule(Step(gradient, 0.01 * (1 - step / 1501))).vector
        return np.sum((root.T @ x) ** 2)

    assert excess(WhitenedAdam()) < 0.25 * excess(Adam())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "n_runs"),
    [
        ({"whiten": True}, 1),
        ({"nudge_size": 0.2, "piece_length": 20}, 5),
        ({"attack_size": 0.1, "attack_aim": "deviation"}, 1),
    ],
)
def test_resuming_equals_never_stopping(options, n_runs):
    env = ye.YoulaEnv(scalar_task(deviation=abs, critical_deviation=1.0))
    whole = tiny_apg(env, **options).learn(220 * 400 * n_runs)
    tiny_apg(env, **options).learn(130 * 400 * n_runs).save("part")
    resumed = sy.APG.load("part", env).learn(90 * 400 * n_runs, reset_num_timesteps=False)
    np.testing.assert_array_equal(weights(resumed), weights(whole))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nudge_size": 0.0}, "nudge_size"),
        ({"whiten": True, "policy_kwargs": {"n_neurons": 400}}, "Lower its rank"),
        ({"attack_aim": "deviaton"}, "Did you mean 'deviation'"),
        ({"attack_aim": "deviation", "attack_size": 0.1, "keep_margins": False}, "critical_deviation"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sy.APG(sy.YoulaRENPolicy, ye.YoulaEnv(scalar_task()), **options).learn(1)

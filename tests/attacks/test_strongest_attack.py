"""The attack on whole episodes, against linear theory and against searches that use no gradient."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import random_policy, scalar_task, small_ars, weights

import sb3_youla as sy
import youla_envs as ye
from benchmarks.blind_attacks import harms
from sb3_youla.attacks.ascent import CompiledHarm
from sb3_youla.attacks.attacks import Attacker
from sb3_youla.attacks.autograd import AutogradHarm

AT_REST = {"start": ye.Uniform([0.0], [0.0]), "deviation": abs, "measured_deviation": abs, "critical_deviation": 1.0}
#: x⁺ = −0.7·x − 1.6·δ. Its worst δ alternates, and so no offset finds it.
RINGING = AT_REST | {"base_law": lambda x_hat, y: -1.6 * y}


@pytest.mark.parametrize("on", ["state", "measurement"])
def test_on_a_linear_loop_it_is_the_sum_of_the_impulse_responses_sizes(on):
    task, gain = scalar_task(**RINGING), 1.6 * np.sum(0.7 ** np.arange(19))
    assert sy.attack(None, task, 0.1, aim="deviation", n_episodes=2).deviations == pytest.approx(0.1 * gain)
    size = sy.critical_attack_size(None, task, on=on, n_episodes=2) * (gain + (on == "measurement"))
    assert 1 <= size <= 1.011


def test_a_loop_that_no_attack_reaches_has_no_critical_size():
    assert sy.critical_attack_size(None, scalar_task(**AT_REST, base_law=lambda: 0.0), n_episodes=2, rounds=1) == np.inf


def test_it_stays_in_the_ball_repeats_and_beats_the_stepwise_attack():
    policy, settings = sy.load_pretrained("MagSusp-v0"), {"n_episodes": 8, "rounds": 2}
    first, second = (sy.attack(policy, "MagSusp-v0", 0.002, **settings) for _ in range(2))
    np.testing.assert_array_equal(first.perturbations, second.perturbations)
    assert 0.00199 < np.linalg.norm(first.perturbations, axis=-1).max() <= 0.002
    assert (first.costs >= sy.attack(policy, "MagSusp-v0", 0.002, iterations=10, n_episodes=8).costs).all()


def test_autograd_gives_the_engines_harm_and_slope():
    env = gym.make("MagSusp-v0", episode_length=8)
    attacker = Attacker(random_policy(env), env, None, 10, None, 5, 0)
    delta = 0.002 * np.random.default_rng(0).normal(size=(5, 8, 2))
    slow = AutogradHarm(attacker.policy, attacker.loop, attacker.states)
    fast = CompiledHarm(attacker.rollouts, attacker.net.packed())
    for found, expected in zip(slow.with_slope(delta), fast.with_slope(delta), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    np.testing.assert_allclose(slow.last_states(delta), fast.rollouts.run(fast.net, delta).last_states[0], atol=1e-4)


@pytest.mark.slow
def test_a_policy_that_the_engine_cannot_run_meets_it_too():
    env = ye.YoulaEnv(scalar_task(**RINGING))
    policy = random_policy(sy.HistoryWrapper(env, 2), scale=0.0)
    ours, base = (sy.attack(p, env, 0.1, aim="deviation", n_episodes=2, rounds=0) for p in (policy, None))
    np.testing.assert_allclose([ours.deviations, ours.costs], [base.deviations, base.costs], rtol=1e-5)


@pytest.mark.slow
def test_the_callback_uses_it():
    env, watcher = (
        ye.YoulaEnv(scalar_task(**RINGING | {"cost": lambda x, u: 0 * x + 1})),
        sy.RobustnessCallback(n_episodes=2),
    )
    with pytest.warns(UserWarning, match="no improvement"):
        small_ars(env, keep_margins=False).learn(0, watcher)
    assert watcher.critical_size == pytest.approx(0.3 / 1.6, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"aim": "costs"}, "Did you mean"), ({"aim": "deviation"}, "Give it deviation="), ({"rounds": -1}, "rounds")],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        sy.attack(None, scalar_task(), 0.1, **options)


@pytest.mark.parametrize("make", [small_ars, lambda env, **more: sy.APG(sy.YoulaRENPolicy, env, seed=0, **more)])
def test_training_against_it_raises_the_critical_size(make):
    task = scalar_task(**RINGING | {"start": ye.Uniform([-1.0], [1.0]), "action_size": 0.3, "innovation_size": 0.3})
    env, options = ye.YoulaEnv(task), {"attack_size": 0.2, "attack_aim": "deviation", "attack_share": 1.0}
    model = make(env, keep_margins=False, n_validation_episodes=16, **options).learn(200_000)
    learned, base = (sy.critical_attack_size(p, env, n_episodes=4, rounds=1) for p in (model, None))
    assert learned > 2 * base


@pytest.mark.slow
def test_a_bank_of_attacks_raises_the_critical_size_and_is_saved():
    sizes = {"action_size": 0.3, "innovation_size": 0.3}
    env = ye.YoulaEnv(scalar_task(**RINGING | sizes | {"cost": lambda: 1.0}))  # so that only the bank teaches
    banked = small_ars(env, attack_bank=0.2, keep_margins=False).learn(100_000)
    learned, base = (sy.critical_attack_size(p, env, n_episodes=4, rounds=1) for p in (banked, None))
    assert learned > 2 * base
    banked.save("banked")
    resumed = sy.ARS.load("banked", env).learn(5000, reset_num_timesteps=False)
    np.testing.assert_array_equal(weights(resumed), weights(banked.learn(5000, reset_num_timesteps=False)))
    with pytest.raises(ValueError, match="critical_deviation"):
        small_ars(ye.YoulaEnv(scalar_task()), attack_bank=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "epsilon"), [("MagSusp-v0", 0.003), ("RotaryPendulum-v0", 0.05)])
@pytest.mark.parametrize("aim", ["cost", "deviation"])
def test_no_search_without_gradients_does_more_harm(env_id, epsilon, aim):
    x0 = gym.make(env_id).unwrapped.closed_loop.task.start.sample(np.random.default_rng(0), 32)
    strongest, *blind = harms(sy.load_pretrained(env_id, "robust"), env_id, x0, epsilon, aim).values()
    assert max(blind) <= 1.02 * strongest


def test_the_order_of_sizes_does_not_change_a_curve():
    options = {"n_episodes": 4, "rounds": 1}
    rising = sy.attack_curve(None, "MagSusp-v0", [0.0005, 0.002], **options).costs
    shuffled = sy.attack_curve(None, "MagSusp-v0", [0.002, 0.0005, 0.002], **options).costs
    assert rising[0] < rising[1]
    np.testing.assert_array_equal(shuffled, rising[[1, 0, 1]])

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import PUBLISHED_MODELS, UPDATE, published, random_policy, read_events, sample_of, small_ars, weights
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC

import sb3_youla as sy
from sb3_youla.attacks.autograd import attack_with_autograd


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "name"),
    sample_of(
        PUBLISHED_MODELS,
        ("mag_susp", "base"),
        ("mag_susp", "youla_ren"),
        ("rotary_pendulum", "base"),
        ("rotary_pendulum", "feedback_lstm"),
        ("rotary_pendulum", "youla_gren_200"),
    ),
)
def test_published_attack_curves_and_critical_sizes(reference, task, name):
    policy, env_id, data = published(reference, task, name)
    x0, figures = reference(f"{task}/base")["x0"], json.loads((reference("") / "published.json").read_text())[task]
    errors = np.abs(
        sy.attack_curve(policy, env_id, data["attack_sizes"], x0, iterations=1).costs / data["attack_costs"] - 1
    )
    assert errors[:20].max() < 1e-3
    assert np.median(errors) < 1e-3
    expected = figures["base_critical_attack"] if policy is None else figures["models"][name]["critical_attack"][0]
    assert sy.critical_attack_size(policy, env_id, x0, iterations=1, on="measurement") == pytest.approx(
        expected, rel=0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["MagSusp-v0", "MagSuspFeedback-v0", "MagSuspDirect-v0"])
def test_perturbations_stay_in_the_ball_in_every_wiring(env_id):
    unsaturated = random_policy(env_id)
    unsaturated.net.initial[-1] = 1.2  # the output bias: at 0 V, the direct wiring has no gradient
    for policy in (None, unsaturated):
        for epsilon in (0.0, 1e-3, 0.3):
            result = sy.attack(policy, env_id, epsilon, n_episodes=9, iterations=3)
            assert result.perturbations.shape == (9, 100, 2)
            assert 0.99 * epsilon <= np.linalg.norm(result.perturbations, axis=-1).max() <= epsilon


def test_no_attack_is_the_noise_free_evaluation_and_iterating_hurts_more():
    policy = random_policy("MagSusp-v0")
    clean = sy.evaluate(policy, "MagSusp-v0", noise_scale=0.0)
    assert sy.attack(policy, "MagSusp-v0", 0.0, iterations=1).relative_cost == pytest.approx(clean.relative_cost)
    one, ten = (sy.attack(policy, "MagSusp-v0", 0.003, iterations=n).mean_cost for n in (1, 10))
    assert clean.mean_cost < one < ten


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [1, 3])
def test_autograd_path_finds_the_engines_attack(iterations):
    env = gym.make("MagSusp-v0", episode_length=8)
    loop, policy = env.unwrapped.closed_loop, random_policy(env)
    fast = sy.attack(policy, env, 0.002, n_episodes=5, iterations=iterations)
    costs, _, perturbations = attack_with_autograd(
        policy, loop, loop.draw_states(np.random.default_rng(0), 5), 0.002, 10, iterations
    )
    np.testing.assert_allclose(costs, fast.costs, rtol=1e-4)
    np.testing.assert_allclose(perturbations, fast.perturbations, atol=2e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda env: PPO("MlpPolicy", env, seed=0),
        lambda env: SAC("MlpPolicy", env, buffer_size=10, seed=0),
        lambda env: RecurrentPPO("MlpLstmPolicy", env, seed=0),
        lambda env: random_policy(sy.HistoryWrapper(env, 3)),
    ],
)
def test_any_differentiable_policy(make):
    env = gym.make("MagSusp-v0", episode_length=8, noise_scale=0.0)
    model = make(env)
    clean, hurt = (sy.attack(model, env, size, n_episodes=4, iterations=1).mean_cost for size in (0.0, 0.003))
    assert clean == pytest.approx(sy.evaluate(model, env, 4).mean_cost, rel=1e-5)
    assert hurt > clean


@pytest.mark.parametrize("epsilon", [-1.0, np.nan])
def test_bad_size(epsilon):
    with pytest.raises(ValueError, match="epsilon"):
        sy.attack(None, "MagSusp-v0", epsilon)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        small_ars,
        lambda **more: RecurrentPPO(
            sy.YoulaRENPolicy,
            sy.YoulaVecEnv("MagSusp-v0", 32),
            n_steps=100,
            batch_size=3200,
            n_epochs=1,
            seed=0,
            **more,
        ),
    ],
)
def test_callbacks_repeat_and_leave_the_training_alone(make):
    logged = []
    for folder in ("first", "second"):
        watchers = [
            sy.RobustnessCallback(UPDATE, n_episodes=8, iterations=1, best_model_save_path=folder),
            sy.CertificateCallback(UPDATE),
        ]
        watched = make(tensorboard_log=folder).learn(UPDATE, watchers)
        events = read_events(folder)
        tags = [tag for tag in events.Tags()["scalars"] if tag.startswith(("robustness", "certificate"))]
        logged.append({tag: [event.value for event in events.Scalars(tag)] for tag in tags})
    assert logged[0] == logged[1]
    assert {"robustness/attacked_cost", "certificate/rate", "certificate/lipschitz_lower"} <= set(logged[0])
    assert "robustness/attack_curve" in events.Tags()["images"]
    np.testing.assert_array_equal(weights(watched), weights(make().learn(UPDATE)))
    kept = type(watched).load("first/most_robust_model")
    size = sy.critical_attack_size(kept, "MagSusp-v0", iterations=1, n_episodes=8, seed=sy.callbacks.VALIDATION_SEED)
    assert size == pytest.approx(max(logged[0]["robustness/critical_size"]))


@pytest.mark.slow
def test_a_failed_certificate_stops_training():
    with pytest.warns(UserWarning, match="NOT CERTIFIED"):
        model = small_ars().learn(100 * UPDATE, sy.CertificateCallback(UPDATE, gamma=1e-3, lower_bound=False))
    assert model.num_timesteps <= UPDATE

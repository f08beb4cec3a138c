"""Training against what linear theory knows."""

import control
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.proofs.safe_gamma import h_infinity_norm


def optimal_cost(A, B, C, Q, R, W, V, start, n_steps):
    """Finite-horizon LQG in which u may use the current measurement."""
    S, weights = np.zeros_like(A), []
    for _ in range(n_steps):
        gain_term = A.T @ S @ B @ np.linalg.solve(R + B.T @ S @ B, B.T @ S @ A)
        weights.insert(0, (S, gain_term))
        S = Q + A.T @ S @ A - gain_term
    cost, P = np.trace(S @ start), start
    for S_next, gain_term in weights:
        P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + V, C @ P)
        cost += np.trace(S_next @ W) + np.trace(gain_term @ P)
        P = A @ P @ A.T + W
    return cost


@pytest.mark.slow
def test_training_closes_the_gap_to_the_riccati_optimum_and_no_more():
    A, B, C = np.array([[1.0, 0.1], [-0.1, 1.0]]), np.array([[0.0], [0.1]]), np.array([[1.0, 0.0]])
    task = ye.linear_task((A, B, C), 0.1, R=0.1, K=ye.lqr_gain(A, B, 1, 10), process_noise=0.1, measurement_noise=0.1)
    best = optimal_cost(A, B, C, np.eye(2), 0.1 * np.eye(1), 0.01 * np.eye(2), 0.01 * np.eye(1), np.eye(2), 100)
    model = sy.APG(sy.YoulaRENPolicy, ye.YoulaEnv(task), lr_decay="cosine", seed=0, keep_margins=False).learn(
        15_000_000
    )
    result = sy.evaluate(model, ye.YoulaEnv(task), 20_000)
    assert result.base_cost > 1.5 * best
    assert (result.base_cost - result.mean_cost) / (result.base_cost - best) >= 0.9
    assert result.mean_cost > best - 3 * result.costs.std() / np.sqrt(20_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "norm"), [("UncertainCartPole-v0", 0.008219), ("UncertainCartPoleFiltered-v0", 0.5625)]
)
def test_policies_under_the_safe_gamma_stay_bounded_and_halve_the_cost(env_id, norm):
    bound = sy.safe_gamma(env_id)
    assert bound.norm == pytest.approx(norm, rel=1e-3)
    model = sy.APG(sy.YoulaRENPolicy, env_id, n_eval_episodes=32, policy_kwargs={"gamma": bound.gamma}, seed=0)
    model.learn(20_000_000)
    assert sy.certify(model).gamma == bound.gamma
    assert sy.evaluate(model, env_id, 500).relative_cost <= 0.5
    for m in np.linspace(0.14, 0.35, 8):
        ten, twenty = (
            sy.evaluate(model, gym.make(env_id, episode_length=800 * n), 16, plant_parameters={"m": m}).mean_cost
            for n in (10, 20)
        )
        assert twenty < 2.5 * ten


@given(st.integers(0, 1000), st.integers(1, 6), st.integers(1, 3), st.sampled_from([0.5, 0.9, 0.999]))
def test_h_infinity_norm_equals_python_controls(seed, n, m, radius):
    A, B, C = (np.random.default_rng([seed, k]).normal(size=shape) for k, shape in enumerate([(n, n), (n, m), (m, n)]))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    assert h_infinity_norm(A, B, C) == pytest.approx(control.norm(control.ss(A, B, C, 0, 1), "inf"), rel=1e-3)


def test_safe_gamma_takes_plants_as_matrices_and_is_tight():
    env, plant = (
        ye.YoulaEnv(ye.linear_task(([[0.5]], [[1.0]], [[1.0]]), 1.0, K=[[0.0]], L=[[0.0]])),
        ([[0.5]], [[1.5]], [[1.0]]),
    )
    assert sy.safe_gamma(env, [plant]).gamma == pytest.approx(0.95, rel=1e-5)  # ỹ = 0.5/(z − 0.5)·ũ


@pytest.mark.parametrize(
    ("env_id", "plants", "message"),
    [("MagSusp-v0", None, "needs a linear task"), ("UncertainCartPole-v0", [{"m": 2.0}], "does not stabilise")],
)
def test_safe_gamma_refuses_what_it_cannot_guarantee(env_id, plants, message):
    with pytest.raises(ValueError, match=message):
        sy.safe_gamma(env_id, plants)

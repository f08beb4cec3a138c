"""The best linear Q, against python-control's Riccati solutions and published costs."""

import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.linalg
from helpers import scalar_task

import sb3_youla as sy
import youla_envs as ye
from youla_envs.tasks.doyle_lqg import A, B, G


def doyle_optimum(sees_the_current_measurement):
    """The stationary cost of a step."""
    C, Q, W = np.eye(1, 2), 1000 * np.ones((2, 2)), 1000 * G @ G.T
    K, S, _ = control.dlqr(A, B, Q, 1)
    P = control.dlqe(A, np.eye(2), C, W, 1)[1]
    if sees_the_current_measurement:
        P = P - P @ C.T @ C @ P / (C @ P @ C.T + 1)
    return np.trace(S @ W) + np.trace(K.T @ (1 + B.T @ S @ B) @ K @ P)


def started(env, **options):
    return sy.YoulaRENPolicy(env.observation_space, env.action_space, **options).start_from(sy.lqg_q(env))


def test_it_reaches_the_riccati_cost_on_doyles_example():
    env = gym.make("DoyleLQG-v0", episode_length=10_000)
    result = sy.evaluate(policy := started(env), env, 200)
    assert result.base_cost / 10_000 == pytest.approx(16_730, rel=0.03)  # published
    assert doyle_optimum(False) == pytest.approx(4084, rel=0.02)  # published, from a sample
    assert result.mean_cost / 10_000 == pytest.approx(doyle_optimum(True), rel=0.015)
    assert sy.certify(policy).holds


def test_the_whole_controller_is_the_textbook_one_whatever_the_base():
    F, H, C = np.array([[1.0, 0.1], [-0.1, 1.0]]), np.array([[0.0], [0.1]]), np.array([[1.0, 0.0]])
    noises = {"process_noise": 0.1, "measurement_noise": 0.2, "start": ye.Normal([0.0, 0.0], 1e-6)}
    env = ye.YoulaEnv(ye.linear_task((F, H, C), 0.1, R=0.1, K=[[0.1, 0.5]], L=[[0.3], [0.1]], **noises))
    K, L = control.dlqr(F, H, np.eye(2), 0.1)[0], control.dlqe(F, np.eye(2), C, 0.01 * np.eye(2), 0.04)[0]
    expected = np.append(scipy.linalg.eigvals(F - H @ K), scipy.linalg.eigvals(F - L @ C))
    np.testing.assert_allclose(np.sort_complex(sy.lqg_q(env).poles()), np.sort_complex(expected), atol=1e-4)


def test_it_improves_a_nonlinear_loop_with_a_pi_and_setpoint_steps():
    env = gym.make("QuadrupleTank-v0")
    assert sy.evaluate(started(env, n_states=10, rank=20), env).relative_cost < 0.7


@pytest.mark.slow
def test_the_callback_starts_an_untrained_network_and_no_other():
    model = sy.APG(sy.YoulaRENPolicy, "DoyleLQG-v0", 0.0, 16, seed=0, keep_margins=False, n_validation_episodes=16)
    assert sy.evaluate(model.learn(1, sy.LQGStart()), "DoyleLQG-v0").relative_cost < 0.25
    before = model.policy.start_from(([[0.5]], [[0.1]], [[0.1]])).net.initial.clone()
    model.keep_best = False
    model.learn(0, sy.LQGStart())
    np.testing.assert_array_equal(model.policy.net.initial, before)


@pytest.mark.parametrize(
    ("env", "message"),
    [
        (lambda: "EconomicPlant-v0", "curves upward"),
        (lambda: "MagSuspFeedback-v0", "feedback wiring"),
        (lambda: scalar_task(start=ye.Uniform([0.0], [0.0])), "nothing to lower"),
        (lambda: scalar_task(base_law=lambda x_hat: x_hat), "does not come to rest"),
    ],
)
def test_what_has_no_lqg_is_refused(env, message):
    with pytest.raises(ValueError, match=message):
        sy.lqg_q(env())

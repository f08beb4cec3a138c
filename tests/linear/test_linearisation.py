"""The one linearisation of the loop, which anyone may close with a Q or give another plant."""

import control
import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import random_policy, scalar_task
from hypothesis import given
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.episodes.runner import Runner
from youla_envs.modelling.systems import Matrices

Z = np.exp(1j * np.linspace(0.01, 3, 20))
#: x⁺ = 0.9·x + u, under u = −0.2·x̂ and an observer with the gain 0.5.
OPEN = Runner.of(None, ye.YoulaEnv(scalar_task()).closed_loop).rest().open_loop


def response(matrices):
    return control.ss(*matrices, True)(Z)


def random_system(rng, n_states, feedthrough):
    A = 0.3 * rng.normal(size=(n_states, n_states))
    B, C, D = rng.normal(size=(n_states, 1)), rng.normal(size=(1, n_states)), rng.normal(size=(1, 1))
    return Matrices(A, B, C, feedthrough * D)


def test_with_an_exact_observer_the_action_does_not_reach_the_innovation():
    np.testing.assert_allclose(response(OPEN.between("action", "observation")), 0, atol=1e-12)
    np.testing.assert_allclose(response(OPEN.between("push", "observation")), 1 / (Z - 0.4), rtol=1e-9)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 4))
def test_any_q_and_any_plant_give_the_loop_of_the_textbook(seed, n_plant_states, n_q_states):
    rng = np.random.default_rng(seed)
    plant, q = random_system(rng, n_plant_states, False), random_system(rng, n_q_states, True)
    P, Q = response(plant), response(q)
    by_u, by_y = 1 / (Z - 0.4), 0.5 / (Z - 0.4)  # of the estimate
    K = (Q - (0.2 + Q) * by_y) / (1 + (0.2 + Q) * by_u)
    for system in (OPEN.with_plant(plant).with_q(q), OPEN.with_q(q).with_plant(plant)):
        np.testing.assert_allclose(response(system.between("push", "sent")), K * P / (1 - K * P), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sy.YoulaRENPolicy, sy.LSTMPolicy])
def test_on_a_nonlinear_plant_it_foretells_the_answer_to_a_small_offset(kind):
    env = gym.make("QuadrupleTank-v0", noise_scale=0.0, setpoint=[6.2, 6.35], actuator_lag=[0.5, 2.0])
    policy = random_policy(env, kind)
    rest = Runner.of(policy, env.unwrapped.closed_loop).rest()
    A, B, C, D = rest.open_loop.with_q(rest.q).between("shift", "sent")
    expected = (C @ np.linalg.lstsq(np.eye(len(A)) - A, B)[0] + D) @ [0.01, -0.02]
    up, down = (
        sy.simulate(policy, env, 1, episode_length=3000, sensor_offset=[side * 0.01, side * -0.02]).u[0, -1]
        for side in (1, -1)
    )
    np.testing.assert_allclose((up - down) / 2, expected, rtol=1e-3)


def test_a_smooth_law_has_its_true_slope_where_the_chain_rule_gives_none():
    smooth = scalar_task(base_law=lambda x_hat: -0.2 * np.sign(x_hat) * np.minimum(abs(x_hat), 1))
    np.testing.assert_allclose(sy.loop_transfer(None, smooth)(Z), sy.loop_transfer(None, scalar_task())(Z))


def test_it_works_where_torch_records_no_gradients():
    policy = random_policy(ye.YoulaEnv(scalar_task()))
    expected = sy.loop_transfer(policy, scalar_task())(Z)
    with torch.inference_mode():
        np.testing.assert_allclose(sy.loop_transfer(policy, scalar_task())(Z), expected)

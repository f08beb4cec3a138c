"""NMPC, and the policies that ship."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import TASKS

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.experiments.recipes import Recipe


@pytest.mark.parametrize(("env_id", "horizon"), [("MagSusp-v0", 30), ("RotaryPendulum-v0", 22)])
def test_nmpc_beats_the_base_controller(env_id, horizon):
    assert sy.evaluate(sy.NMPC(horizon), env_id, 4).relative_cost < 0.8


def test_nmpc_of_a_linear_plant_is_lqr():
    A, B = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.0], [1.0]])
    env = ye.YoulaEnv(ye.linear_task((A, B, np.eye(2)), 0.1, episode_length=15), noise_scale=0.0)
    K, x, cost = ye.lqr_gain(A, B, 1, 1), np.array([1.0, -1.0]), 0.0
    for _ in range(15):
        cost, x = cost + x @ x + (K @ x) @ (K @ x), (A - B @ K) @ x
    assert sy.evaluate(sy.NMPC(80), env, x0=[[1.0, -1.0]]).mean_cost == pytest.approx(cost, rel=1e-5)


def test_failed_solves_fall_back_on_the_base_law_and_are_counted():
    result = sy.evaluate(sy.NMPC(5, max_iterations=0), gym.make("MagSusp-v0", episode_length=20), 2)
    assert result.failed_solves == 40
    np.testing.assert_allclose(result.costs, result.base_costs, rtol=1e-9)


@pytest.mark.parametrize(
    ("task", "kind", "on_reference", "on_fresh"),
    [
        ("mag_susp", "best", 0.47, 0.47),
        ("rotary_pendulum", "best", 0.58, 0.555),
        ("mag_susp", "robust", 0.659, 0.69),
        ("rotary_pendulum", "robust", 0.620, 0.62),
    ],
)
def test_pretrained_costs(reference, task, kind, on_reference, on_fresh):
    env_id = f"{TASKS[task]}-v0"
    policy, x0 = sy.load_pretrained(env_id, kind), np.tile(reference(f"{task}/base")["x0"], (20, 1))
    assert sy.evaluate(policy, env_id, x0=x0).relative_cost <= on_reference
    assert sy.evaluate(policy, env_id, 4000).relative_cost <= on_fresh


@pytest.mark.parametrize("kind", ["best", "robust"])
@pytest.mark.parametrize("env_id", ["MagSusp-v0", "RotaryPendulum-v0"])
def test_pretrained_are_certified_and_of_their_configs_shape(env_id, kind):
    policy = sy.load_pretrained(env_id, kind)
    assert sy.certify(policy).holds
    assert (
        Recipe.read(env_id, config=f"pretrained/{env_id}_{kind}").make_model(0).policy.net.options == policy.net.options
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["best", "robust"])
@pytest.mark.parametrize("env_id", ["MagSusp-v0", "RotaryPendulum-v0"])
def test_pretrained_keep_every_margin(env_id, kind):
    assert sy.margins(sy.load_pretrained(env_id, kind), env_id).lost == []

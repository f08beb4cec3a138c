"""NMPC, and the policies that ship."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, TASKS, published

import sb3_youla as sy
import youla_envs as ye
from benchmarks.follow_up import PROBLEMS, widest_gap
from sb3_youla.experiments.recipes import Recipe


@pytest.mark.slow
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
        ("rotary_pendulum", "best", 0.535, 0.535),
        ("mag_susp", "robust", 0.659, 0.69),
        ("rotary_pendulum", "robust", 0.620, 0.62),
        ("mag_susp", "proved", 0.52, 0.54),
    ],
)
def test_pretrained_costs(reference, task, kind, on_reference, on_fresh):
    env_id = f"{TASKS[task]}-v0"
    policy, x0 = sy.load_pretrained(env_id, kind), np.tile(reference(f"{task}/base")["x0"], (20, 1))
    assert sy.evaluate(policy, env_id, x0=x0).relative_cost <= on_reference
    assert sy.evaluate(policy, env_id, 4000).relative_cost <= on_fresh


@pytest.mark.parametrize(
    ("env_id", "kind"), sorted(file.stem.split("_") for file in (ROOT / "sb3_youla/pretrained").iterdir())
)
def test_pretrained_are_certified_and_of_their_configs_shape(env_id, kind):
    policy = sy.load_pretrained(env_id, kind)
    assert sy.certify(policy).holds
    assert (
        Recipe.read(env_id, config=f"pretrained/{env_id}_{kind}").make_model(0).policy.net.options == policy.net.options
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "kind", "share"),
    [
        ("MagSusp-v0", "proved", 1.11),
        ("MagSusp-v0", "best", 0.04),
        ("MagSusp-v0", "robust", 0.42),
        ("RotaryPendulum-v0", "best", 0.44),
        ("RotaryPendulum-v0", "robust", 0.28),
    ],
)
def test_pretrained_have_the_shares_that_the_docs_give(env_id, kind, share):
    report = sy.margins(sy.load_pretrained(env_id, kind), env_id, n_draws=16)
    assert report.share == pytest.approx(share + 0.005, abs=0.006)
    assert (report.kept, report.proved_share) == ((True, 0.4) if kind == "proved" else (False, None))


def test_a_kind_that_does_not_ship_is_named():
    with pytest.raises(ValueError, match=r"as 'robust'. There are some for MagSusp-v0, RotaryPendulum-v0"):
        sy.load_pretrained("DoyleLQG-v0", "robust")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "n_draws", "most"),
    [
        ("UncertainCartPoleFiltered-v0", 256, 0.0292),
        ("UncertainCartPole-v0", 8, 0.308),
        ("DoyleLQG-v0", 100, 1.03),
        ("EconomicPlant-v0", 20_000, 0.027),
    ],
)
def test_the_follow_ups_problems(env_id, n_draws, most):
    policy = sy.load_pretrained(env_id)
    cost, yardstick = PROBLEMS[env_id][0](policy, env_id, n_draws)
    assert cost / yardstick <= most
    if "CartPole" in env_id:
        assert sy.certify(policy).gamma <= sy.safe_gamma(env_id).gamma


@pytest.mark.slow
def test_the_economic_loop_meets_a2_and_its_runs_merge():
    assert sy.check_task("EconomicPlant-v0").violations == ["A4"]  # it is quadratic
    first, last = widest_gap(sy.load_pretrained("EconomicPlant-v0"), "EconomicPlant-v0", 100)
    assert last < 1e-5 * first


@pytest.mark.slow
@pytest.mark.parametrize("task", TASKS)
def test_a_robust_policy_takes_half_as_much_again_as_the_published_one(reference, task):
    (theirs, env_id, _), x0 = published(reference, task, "youla_ren"), reference(f"{task}/base")["x0"][:24]
    sizes = [sy.critical_attack_size(policy, env_id, x0) for policy in (sy.load_pretrained(env_id, "robust"), theirs)]
    assert sizes[0] > 1.5 * sizes[1]

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, UPDATE, scalar_task, small_ars, weights
from sb3_contrib import RecurrentPPO
from trained import fragile

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main
from sb3_youla.experiments.recipes import Recipe

MAGNET = "MagSusp-v0"


def spread_of(source):
    return (source.observation_space.conditions or {}).get("spread")


@pytest.mark.slow
def test_the_spread_follows_the_base_controllers_margins():
    spread, axes = sy.margin_spread(MAGNET), sy.margins(None, MAGNET, n_draws=16).axes
    assert spread == pytest.approx({name: 1.07 * axis.base for name, axis in axes.items()}, rel=0.25)
    assert spread["L1 up"] > 0.8
    assert spread["R up"] < 0.1 < spread["L1 up"]


@pytest.mark.slow
def test_the_default_is_training_and_validation_on_that_spread():
    default, stated, without = (
        small_ars(env, keep_margins=keep).learn(2 * UPDATE)
        for env, keep in ((MAGNET, True), (gym.make(MAGNET, spread=sy.margin_spread(MAGNET)), False), (MAGNET, False))
    )
    assert small_ars().keep_margins
    assert sy.APG(sy.YoulaRENPolicy, MAGNET).keep_margins
    np.testing.assert_array_equal(weights(default), weights(stated))
    assert default.learning_curve == stated.learning_curve
    assert default.learning_curve[0][2] > 1.1 * without.learning_curve[0][2]
    assert (spread_of(default), spread_of(without)) == (sy.margin_spread(MAGNET), None)
    assert not spread_of(gym.make(MAGNET))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        small_ars,
        lambda: RecurrentPPO(sy.YoulaRENPolicy, sy.YoulaVecEnv(MAGNET, 2, keep_margins=True), n_steps=8, batch_size=16),
    ],
)
def test_every_file_remembers_the_spread(make):
    model = make().learn(1)
    model.save("model")
    model.policy.save("policy.pt")
    loaded = type(model).load("model", gym.make(MAGNET)).policy
    for policy in (loaded, sy.load_policy(sy.save_policy(model, "p.npz")), sy.YoulaRENPolicy.load("policy.pt")):
        assert spread_of(policy) == sy.margin_spread(MAGNET)


@pytest.mark.slow
def test_stock_algorithms_get_the_spread_from_the_env():
    env = sy.YoulaVecEnv(MAGNET, 8, keep_margins=True)
    env.seed(3)
    env.reset()
    costs = -sum(env.step(np.zeros((8, 1)))[1] for _ in range(100))
    np.testing.assert_allclose(
        costs, sy.evaluate(None, MAGNET, 8, seed=3, spread=sy.margin_spread(MAGNET)).costs, rtol=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "name"), [(sy.ARS, "ars"), (sy.APG, "apg")])
def test_a_model_resumes_as_it_was_trained(algorithm, name):
    old, new = (ROOT / f"tests/data/{name}_v{version}.zip" for version in (1, 2))
    assert algorithm.load(new, MAGNET).keep_margins
    assert algorithm.load(old, MAGNET, keep_margins=True).keep_margins
    algorithm.load(old, MAGNET).save("again")
    for path in (old, "again"):
        assert not spread_of(algorithm.load(path, MAGNET).learn(1, reset_num_timesteps=False))


def test_the_papers_configs_turn_it_off():
    for path in (ROOT / "zoo_configs/paper").glob("*.yml"):
        env_ids = [line.rstrip(":") for line in path.read_text().splitlines() if line.endswith("-v0:")]
        assert {Recipe.read(env_id, config=path).settings["keep_margins"] for env_id in env_ids} == {False}


def test_it_says_when_it_cannot_keep_margins(capsys):
    with pytest.warns(UserWarning, match="nominal plant alone.*cost is 0"):
        small_ars(ye.YoulaEnv(scalar_task(start=ye.Uniform(0.0, 0.0)))).learn(1)
    small_ars(gym.wrappers.ClipReward(ye.YoulaEnv(scalar_task()), -1e9, 0), n_eval_episodes=1).learn(1)
    assert "without keep_margins" in capsys.readouterr().err


@pytest.mark.slow
def test_the_readmes_command_is_proved_and_comes_to_rest_under_delay(capsys):
    assert main(["train", MAGNET, "--out", "run"]) == 0
    assert "keeps the base controller's margins" in capsys.readouterr().out
    report, policy = json.loads(Path("run/margins.json").read_text()), sy.load_policy("run/policy.npz")
    assert report["share"] >= report["proved_share"] >= 0.25
    assert sy.evaluate(policy, MAGNET, 2000).relative_cost <= 0.58
    for delay in (1, 2):
        run = sy.simulate(policy, MAGNET, 8, noise_scale=0.0, actuator_delay=delay, episode_length=3000)
        assert np.ptp(run.u[:, -200:], axis=1).max() < 1e-3


@pytest.mark.slow
def test_a_margin_that_training_never_saw_is_kept_and_without_the_spread_it_is_lost():
    spread = {name: size for name, size in sy.margin_spread(MAGNET).items() if name != "actuator_lag"}
    recipe = Recipe.read(MAGNET, config="proved")
    recipe.settings["env_kwargs"] = {"spread": spread}
    assert "actuator_lag" not in sy.margins(recipe.make_model(0).learn(recipe.n_timesteps), MAGNET, n_draws=16).lost
    assert "actuator_lag" in fragile().report.lost


def test_a_vec_env_takes_a_spread_also_as_a_wrapper():
    env = sy.YoulaVecEnv(gym.make(MAGNET), 2, spread={"m up": 0.1}, keep_margins=True)
    assert dict(env.closed_loop.draws.spread) == {"m up": 0.1}
    with pytest.raises(ValueError, match="axis"):
        sy.YoulaVecEnv(gym.make(MAGNET), spread={"mass up": 0.1})

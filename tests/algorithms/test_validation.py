"""The defaults never hand back something worse."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import FIELD_TASKS, scalar_task, weights

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main
from sb3_youla.evaluation.judge import is_no_worse
from sb3_youla.experiments.choice import choose_by_trial
from sb3_youla.experiments.recipes import TRAINERS, Recipe


@pytest.mark.parametrize(
    ("algorithm", "wrap"),
    [(sy.ARS, lambda env: env), (sy.APG, lambda env: env), (sy.ARS, lambda env: gym.wrappers.ClipReward(env, -1e9, 0))],
    ids=["ARS", "APG", "stepped"],
)
def test_a_ruinous_run_ends_on_the_untrained_weights_and_says_so(algorithm, wrap):
    env = wrap(gym.make("MagSusp-v0", episode_length=20))
    model = algorithm(sy.YoulaRENPolicy, env, learning_rate=5.0, n_eval_episodes=2, seed=0)
    with pytest.warns(UserWarning, match="keeps its untrained weights"):
        model.learn(2500)
    assert (model.improved, weights(model).any()) == (False, False)


def test_the_best_weights_of_one_env_are_not_handed_back_on_another_where_they_harm():
    up, down = (scalar_task(cost=lambda x, goal=goal: (x - goal) ** 2) for goal in (1.0, -1.0))
    model = sy.APG(sy.YoulaRENPolicy, up, validation_interval=1, keep_margins=False, seed=0).learn(20_000)
    assert model.improved
    model.set_env(down)
    with pytest.warns(UserWarning, match="keeps its untrained weights"):
        model.learn(1)
    assert not weights(model).any()


def test_weights_that_move_the_loop_beyond_its_proof_are_not_handed_back():
    task = scalar_task(step=lambda x, u: 0.9 * x + (1 + x**2) * u, cost=lambda x: (x - 1) ** 2)
    options = {"policy_kwargs": {"margin_share": 0.7}, "keep_margins": False, "validation_interval": 2, "seed": 0}
    last = sy.APG(sy.YoulaRENPolicy, task, keep_best=False, **options).learn(100_000)
    assert not sy.certify(last, env=task).loop.holds
    best = sy.APG(sy.YoulaRENPolicy, task, **options).learn(100_000)
    assert best.improved
    assert sy.certify(best, env=task).loop.holds


def test_luck_is_not_taken_for_progress():
    rng = np.random.default_rng(0)
    reference = rng.normal(10, 3, 200)
    assert np.mean([is_no_worse(reference + rng.normal(size=200), reference) for _ in range(200)]) < 0.25
    assert is_no_worse(reference - 0.01, reference)
    assert not is_no_worse(np.append(reference[1:] - 1, np.inf), reference)


def judge_bias(task, bias):
    """Whether a constant correction lowers the validation cost, and whether it may be handed back."""
    bias_only = {"n_states": 0, "n_neurons": 0, "feedthrough": False, "output_scale": 1.0}
    model = sy.APG(sy.YoulaRENPolicy, ye.YoulaEnv(task, spread={"sensor_delay": 0.1}), policy_kwargs=bias_only, seed=0)
    judge, offset = model._judge(model._choose_path()), 0 * weights(model)
    offset[-1] = bias
    return judge.cost(offset) < judge.base_cost, judge.accepts(offset)


def test_a_gain_in_short_episodes_is_refused_if_a_long_run_or_a_limit_pays_for_it():
    slow = {"step": lambda x, u: 0.99 * x + u, "base_law": lambda: 0.0, "cost": lambda x: (x - 1) ** 2}
    slow |= {"start": ye.Uniform(-0.1, 0.1)}
    assert judge_bias(scalar_task(**slow), 0.01) == (True, True)
    assert judge_bias(scalar_task(**slow), 0.05) == (True, False)  # it settles at 5
    assert judge_bias(scalar_task(**slow, state_limits=(-1, 0.2), limit_penalty=0), 0.01) == (True, False)


@pytest.mark.slow
def test_the_trial_prefers_ars_where_the_gradient_is_blind():
    relay = scalar_task(step=lambda x, u: 0.5 * x + np.round(20 * u) / 20, cost=lambda x: (x - 1) ** 2, action_size=1.0)
    ye.register_task("Relay-v0", relay)
    ye.register_task("Smooth-v0", scalar_task(cost=lambda x, u: (x - 1) ** 2 + u**2))
    for env_id, expected in (("Relay-v0", "youla_ars"), ("Smooth-v0", "youla_apg")):
        recipes = {algo: Recipe.read(env_id, algo).changed(4e6).with_env_options(spread={}) for algo in TRAINERS}
        assert choose_by_trial(recipes.get, 0).algo == expected


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [env_id for env_id in FIELD_TASKS if env_id != "CruiseControl-v0"])
def test_default_ars_improves_on_the_base(env_id):
    env = gym.make(env_id, correction="setpoint" if env_id == "DCMotor-v0" else "input")  # as train chooses it
    model = sy.ARS(sy.YoulaRENPolicy, env, seed=0).learn(30_000_000)
    assert model.improved
    assert sy.evaluate(model, env, 2000).relative_cost < 0.8


@pytest.mark.slow
def test_where_default_ars_finds_next_to_nothing_it_ends_no_worse_than_the_base():
    model = sy.ARS(sy.YoulaRENPolicy, "CruiseControl-v0", seed=0).learn(30_000_000)
    assert sy.evaluate(model, "CruiseControl-v0", 2000).relative_cost <= 1


@pytest.mark.slow
def test_the_command_improves_the_tanks_on_top_of_retuned_gains(capsys):
    assert main(["train", "QuadrupleTank-v0", "--tune", "--algo", "youla_apg", "-n", "2e7", "--out", "run"]) == 0
    lines = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines() if ": " in line)
    assert float(lines["Relative cost"]) < 0.95 * float(lines["Retuning alone"].split(",")[0]) < 0.9

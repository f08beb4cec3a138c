"""Training and retuning under the ceilings. The results are measured with `simulate`, apart from the tests of steps."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, heater, servo, weights
from trained import proved_servo, slow_servo

import sb3_youla as sy
import youla_envs as ye
from benchmarks.held_steps import ratios
from sb3_youla.experiments.plans import sweep_runs
from sb3_youla.experiments.sweep import run_sweep

SMALL = {"n_states": 1, "n_neurons": 2, "rank": 2}
UPDATE = 32 * 50


def small(trainer=sy.APG, task=None, **options):
    sizes = {"n_eval_episodes": 32} if trainer is sy.APG else {"n_delta": 4, "n_eval_episodes": 4}
    settings = {"policy_kwargs": SMALL, "seed": 0, "keep_margins": False, "validation_interval": 4, **sizes}
    return trainer(sy.YoulaRENPolicy, task or heater(), **settings | options)


def test_the_servo_settles_late_without_it_and_early_with_it_at_much_the_same_cost():
    free_cost, free_settling, *_ = ratios(slow_servo(), servo())
    cost, settling, error, travel = ratios(proved_servo(), servo())
    assert free_settling > 2
    assert settling < 1
    assert error < 1
    assert travel < 2
    assert 1 - cost > 0.75 * (1 - free_cost)


@pytest.mark.slow
def test_ars_keeps_it_too():
    model = sy.ARS(sy.YoulaRENPolicy, servo(), policy_kwargs={"margin_share": 0.5}, seed=0).learn(5e7)
    assert np.less(ratios(model, servo()), [0.8, 1, 1, 2]).all()


def test_a_ceiling_can_be_changed_or_lifted_and_holds_at_every_level():
    def at_rest(policy, level):
        u = sy.simulate(policy, heater(), 8, setpoint=level, episode_length=300).u
        return np.abs(np.diff(u[:, 100:], axis=1)).mean()

    def travel(keep_response):
        model = sy.APG(sy.YoulaRENPolicy, heater(), keep_margins=False, keep_response=keep_response, seed=0)
        assert sy.evaluate(model.learn(1_500_000), heater()).relative_cost < 0.9
        return max(at_rest(model, level) / at_rest(None, level) for level in np.linspace(-1, 1, 6))

    assert travel({"travel": 1.2}) < 1.25 < 2.2 < travel({"travel": None})


def test_a_ceiling_that_cannot_be_met_is_named_and_the_base_comes_back():
    model = small(keep_response={"error": 0.01})
    with pytest.warns(UserWarning, match="miss the ceiling on error"):
        model.learn(40 * UPDATE)
    assert not weights(model).any()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"setling": 1}, "Did you mean 'settling'"),
        ({"travel": 0}, "above 0"),
        ({"travel": "2"}, "above 0"),
        ({"travel": float("nan")}, "above 0"),
        ("false", "True, False or ceilings"),
    ],
)
def test_a_wrong_ceiling_is_refused_at_once(given, message):
    with pytest.raises(ValueError, match=message):
        small(keep_response=given)


@pytest.mark.slow
def test_a_limit_that_the_base_itself_passes_needs_no_penalty():
    task = servo(state_limits=([-np.inf, -5.0], [np.inf, 5.0]), limit_penalty=0.0)
    options = {"policy_kwargs": {"margin_share": 0.5}, "lr_decay": "cosine", "seed": 0}
    model = sy.APG(sy.YoulaRENPolicy, task, **options).learn(1.5e7)
    base, learned, free = (np.abs(sy.simulate(each, task, 500).x[..., 1]) for each in (None, model, proved_servo()))
    assert np.mean(learned > 5) < 1.1 * np.mean(base > 5) < 0.5 * np.mean(free > 5)
    assert learned.max() < base.max()
    assert sy.evaluate(model, task, 1000).relative_cost < 0.8


def test_the_priced_gradient_is_that_of_finite_differences(monkeypatch):
    model = small(task=heater(state_limits=(-0.7, 0.5)), keep_best=False).learn(3 * UPDATE)
    costs = []

    def unclipped(found, clip):
        costs.append(found.costs.sum())
        return found.by_weights.sum(axis=(0, 2))

    def priced(offset):
        packed, to_offset = model.policy.net.pack_with_adjoint(offset)
        gradient = to_offset(model._pricing.gradient(packed, np.random.default_rng(0)))
        return sum(costs[-2:]), gradient

    monkeypatch.setattr("sb3_youla.algorithms.pricing._summed", unclipped)
    middle = weights(model)
    _, gradient = priced(middle)
    step = 1e-3 * gradient / np.linalg.norm(gradient)
    assert (priced(middle + step)[0] - priced(middle - step)[0]) / 2 == pytest.approx(gradient @ step, rel=0.02)


@pytest.mark.filterwarnings("ignore:Training found no")
@pytest.mark.parametrize("trainer", [sy.APG, sy.ARS])
def test_a_resumed_run_equals_an_unbroken_one(trainer):
    small(trainer).learn(7 * UPDATE).save("half")
    resumed = trainer.load("half", heater()).learn(9 * UPDATE, reset_num_timesteps=False)
    unbroken = small(trainer).learn(16 * UPDATE)
    np.testing.assert_array_equal(weights(resumed), weights(unbroken))
    np.testing.assert_array_equal(resumed._pricing.prices.factors["error"], unbroken._pricing.prices.factors["error"])


@pytest.mark.filterwarnings("ignore:Training found no")
@pytest.mark.parametrize("task", ["MagSusp-v0", "ScalarSine-v0", heater(batch=True)], ids=["magnet", "sine", "batch"])
def test_a_loop_that_tracks_nothing_trains_as_without_it(task):
    kept, free = (small(task=task, keep_response=on, keep_best=False).learn(20_000) for on in (True, False))
    assert weights(kept).any()
    np.testing.assert_array_equal(weights(kept), weights(free))


@pytest.mark.filterwarnings("ignore:Training found no")
def test_stored_models_go_on_as_they_began():
    earlier = ROOT / "tests/data/released/47968ce/apg_sized.zip"
    assert sy.APG.load(earlier).keep_response is False
    assert sy.APG.load(earlier, keep_response=True).keep_response is True
    stored = sy.APG.load(ROOT / "tests/data/heater_v10.zip", heater())
    assert stored.keep_response == {"travel": 3}
    resumed = stored.learn(5 * UPDATE, reset_num_timesteps=False)
    unbroken = small(keep_response={"travel": 3}).learn(12 * UPDATE)
    np.testing.assert_allclose(resumed._pricing.prices.mean, unbroken._pricing.prices.mean, atol=2e-4)


@pytest.mark.parametrize("version", [2, 3])
def test_a_sweep_goes_on_as_it_began(version, monkeypatch):
    started = []

    def run_locally(runs, *_):
        started.extend(runs)
        return [(run, ({"cost": 1.0, "base_cost": 1.0}, None)) for run in runs]

    monkeypatch.setattr("sb3_youla.experiments.sweep.run_locally", run_locally)
    shutil.copytree(ROOT / f"tests/data/sweep_v{version}", "old")
    *_, learned = runs = sweep_runs("old/sweep.yml")
    records = run_sweep([*runs, replace(learned, seed=7)], "old", report=lambda _: None)
    assert [run.defaults for run in started] == [{"keep_response": False} if version == 2 else {}]
    assert {record["version"] for record in records} == {version}


def test_retuning_keeps_to_the_same_ceilings():
    env = ye.YoulaEnv(heater(), spread={})

    def tuned(keep_response):
        gains = sy.tune(env, n_episodes=64, keep_response=keep_response).retuned
        cost = sy.evaluate(None, env, 500, gains=gains).mean_cost / sy.evaluate(None, env, 500).mean_cost
        _, settling, error, travel = ratios(None, heater(), gains=gains)
        return cost, max(settling, error, travel / 2)

    cost, used = tuned(True)
    assert cost < 0.95
    assert used < 1.05 < tuned(False)[1]


@pytest.mark.slow
def test_runaways_on_wrong_models_do_not_hide_a_gain():
    def reactor(x, u, p, d):
        rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
        return [1 - x[0] - rate, 350 + d[0] - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]

    task = ye.Task(
        dt=0.04,
        dynamics=reactor,
        integrator="midpoint",
        substeps=2,
        measure=lambda x: x[1],
        measurement_noise=0.05,
        base_law=ye.PID(kp=4.2, ki=5.5, bias=300.0, setpoint_weight=0.5),
        input_limits=(250.0, 350.0),
        setpoint=ye.Steps(322.0, 345.0, hold=(2.0, 3.0)),
        disturbance=ye.Steps(-2.0, 2.0, hold=(2.0, 3.0)),
        start=ye.Uniform([0.85, 323], [0.9, 326]),
        cost=lambda x, u, r, du: (x[1] - r) ** 2 + 0.02 * du**2,
        episode_length=200,
    )
    model = sy.APG(sy.YoulaRENPolicy, task, policy_kwargs={"margin_share": 0.5}, lr_decay="cosine", seed=0)
    assert sy.evaluate(model.learn(1.2e7), task).relative_cost < 0.8

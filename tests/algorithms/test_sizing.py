"""With no settings, the trainers size their steps to the plant, recover, and say why they found nothing."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, scalar_task, weights
from stable_baselines3.common.callbacks import BaseCallback

import sb3_youla as sy
import youla_envs as ye
from benchmarks.random_plants import random_plant
from sb3_youla.algorithms.guided_search import find_directions, pair_differences
from sb3_youla.algorithms.pace import Pace
from sb3_youla.algorithms.sizing import Probes

TRAINERS = [sy.ARS, sy.APG]


def lag(unit=1.0, price=1.0):
    """A slow loop that should follow a setpoint, with its input in any `unit` and its cost at any `price`."""
    return scalar_task(
        step=lambda x, u: 0.9 * x + 0.1 * u / unit,
        base_law=ye.PID(kp=0.5 * unit, ki=0.5 * unit),
        setpoint=ye.Steps(-1.0, 1.0, hold=(1.0, 2.0)),
        cost=lambda x, u, r: price * ((x - r) ** 2 + 0.01 * (u / unit) ** 2),
        measurement_noise=0.01,
    )


def bare(trainer, env, **options):
    return trainer(sy.YoulaRENPolicy, env, **{"seed": 0, "keep_margins": False} | options)


@pytest.mark.parametrize("trainer", TRAINERS)
def test_the_units_of_the_input_and_the_cost_do_not_matter(trainer):
    """Rounding alone parts two runs on their way, as a seed does. So they are compared once both have arrived."""
    costs = [
        sy.evaluate(bare(trainer, task).learn(2_000_000 if trainer is sy.ARS else 400_000), task).relative_cost
        for task in (lag(), lag(1e-4, price=1e-12))
    ]
    assert costs[0] < 0.6
    assert costs[1] == pytest.approx(costs[0], rel=0.1)


def test_the_very_first_step_is_sized_too():
    model = bare(sy.APG, lag(), keep_best=False).learn(1)
    moved = weights(model) != 0
    assert np.ptp(model._pace.sizes[moved]) > 0.1
    np.testing.assert_allclose(np.abs(weights(model))[moved], 0.01 * model._pace.sizes[moved], rtol=0.05)


def test_a_given_rate_or_width_brings_back_the_other_earlier_defaults():
    def settings(model):
        names = "learning_rate delta_std n_eval_episodes shared_starts validation_interval n_validation_episodes"
        return [getattr(model, name) for name in names.split()]

    assert settings(bare(sy.ARS, lag(), learning_rate=0.02)) == [0.02, 0.05, 50, True, 50, 256]
    assert settings(bare(sy.ARS, lag(), delta_std=0.1)) == [0.01, 0.1, 50, True, 50, 256]
    assert bare(sy.ARS, lag(), n_delta=3, n_eval_episodes=5).learn(1).num_timesteps == 2 * 3 * 5 * 20


@pytest.mark.parametrize("trainer", TRAINERS)
def test_a_given_rate_is_adams_first_step_also_after_a_run_that_sized_itself(trainer):
    bare(trainer, lag(1e-4), keep_best=False).learn(1).save("model")
    model = trainer.load("model", lag(1e-4), learning_rate=1e-5)
    before = weights(model)
    assert np.abs(weights(model.learn(1)) - before).max() == pytest.approx(1e-5, rel=0.01)


@pytest.mark.parametrize("name", ["ars_v5.zip", "apg_v7.zip"])
def test_an_earlier_model_goes_on_with_its_own_steps(name):
    model = {"ars": sy.ARS, "apg": sy.APG}[name[:3]].load(ROOT / "tests/data" / name, "MagSusp-v0")
    assert model.learn(1, reset_num_timesteps=False)._pace.__class__ is Pace


class Shove(BaseCallback):
    """Ruins the weights after one update, as a step that was far too large would."""

    def _on_step(self):
        return True

    def _on_rollout_end(self):
        if self.model._n_updates == 7:
            with torch.no_grad():
                self.model.policy.net.offset += 0.5


@pytest.mark.parametrize("trainer", TRAINERS)
def test_it_recovers_from_a_ruinous_step_and_resumes_as_if_it_had_never_stopped(trainer):
    def make():
        return bare(trainer, lag(), validation_interval=3)

    update = make().learn(1).num_timesteps
    whole = make().learn(27 * update, Shove())
    _, costs, _ = np.transpose(whole.learning_curve)
    assert costs[3] > 2 * costs[0]
    assert costs[-1] < costs[4] < costs[2]
    make().learn(10 * update, Shove()).save("half")
    resumed = trainer.load("half", lag()).learn(17 * update, reset_num_timesteps=False)
    np.testing.assert_array_equal(weights(resumed), weights(whole))


def test_the_directions_change_the_actions_by_their_typical_size():
    model = bare(sy.ARS, lag(100.0))
    path = model._choose_path()
    rng = np.random.default_rng(0)
    directions = find_directions(Probes(path, rng), weights(model), path.net.typical_changes())
    base = sy.simulate(None, lag(100.0), 32).u
    changes = []
    for mixture in rng.standard_normal((20, len(directions)), np.float32):
        model.policy.load_from_vector(0.01 * mixture @ directions)
        changes.append(sy.simulate(model, lag(100.0), 32).u - base)
    assert np.sqrt(np.mean(np.square(changes))) == pytest.approx(0.01 * model.action_space.sizes[0], rel=0.3)


def test_a_lost_episode_pushes_back_without_drowning_the_others():
    costs = 1 + 0.01 * np.random.default_rng(0).standard_normal((8, 16))
    costs[0, 0] = np.inf
    calm, wary = (pair_differences(costs, is_wary) for is_wary in (False, True))
    assert np.abs(calm[1:]).max() < calm[0] < wary[0] < 1
    assert pair_differences(np.full((2, 4), np.inf), False) is None


@pytest.mark.parametrize(
    ("changes", "options", "n_updates", "cause"),
    [
        ({}, {"learning_rate": 5.0}, 3, "steps are too large"),
        ({}, {"learning_rate": 0.0}, 3, r"only 3 updates. Train for longer: 200 take 5\.1e\+05"),
        ({}, {"learning_rate": 0.0}, 50, "only 50 updates"),
        ({}, {"learning_rate": 0.0}, 200, "little to gain"),
        ({"step": lambda x, u: 0.5 * x + np.round(u), "action_size": 1.0}, {}, 3, "did not answer.*nudge_size"),
        ({"state_limits": (-2.0, 0.1), "limit_penalty": 0.0}, {"validation_interval": 20}, 20, "pass a state's limit"),
    ],
)
def test_the_warning_names_the_likeliest_cause(changes, options, n_updates, cause):
    task = scalar_task(cost=lambda x: (x - 1) ** 2, start=ye.Uniform(-0.1, 0.1), **changes)
    with pytest.warns(UserWarning, match=f"Training found no improvement.*{cause}"):
        bare(sy.APG, task, **{"validation_interval": 1} | options).learn(n_updates * 128 * 20)


@pytest.mark.slow
@pytest.mark.parametrize(("trainer", "budget"), [(sy.ARS, 3e7), (sy.APG, 5e6)])
def test_a_random_plant_gains(trainer, budget):
    task = random_plant(1004)
    assert sy.evaluate(trainer(sy.YoulaRENPolicy, task, seed=0).learn(budget), task).relative_cost < 0.9


def test_the_network_starts_deaf_to_an_echo_and_is_still_the_base_controller():
    env = ye.YoulaEnv(replace(lag(), innovation_size=0.01), spread={"actuator_gain[0] up": 5.0})
    heard = [bare(sy.APG, each, keep_best=False).learn(1)._pace.safe_weights for each in (env, lag())]
    assert not heard[1].any()
    model = bare(sy.APG, env)
    loud = model.policy.net.matrices()["D12"].abs().mean(dim=0)
    model.policy.load_from_vector(heard[0])
    deaf = model.policy.net.matrices()["D12"].abs().mean(dim=0)
    assert deaf[0] < 0.3 * loud[0]
    assert deaf[1] == loud[1]
    assert sy.evaluate(model, env).relative_cost == 1

"""How `train` chooses a trainer and a length for a task without settings."""

import numpy as np
import pytest
from helpers import scalar_task

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.algorithms.convergence import EndWhenConverged, has_converged
from sb3_youla.experiments.choice import choose_recipe
from sb3_youla.experiments.recipes import Recipe
from youla_envs.loop.jumps import has_jump

STEPS = {
    "setpoint": ye.Steps(-1.0, 1.0, hold=(0.5, 1.0)),
    "input_limits": (-1.0, 1.0),
    "cost": lambda x, u, r: (x - r) ** 2,
}


@pytest.mark.parametrize(
    ("changes", "options", "jumps"),
    [
        ({}, {}, False),
        ({"step": lambda x, u: 0.9 * np.maximum(x, -0.5) + np.abs(u)}, {}, False),
        (STEPS | {"base_law": ye.PID(0.2, 0.1)}, {"sensor_delay": 2}, False),
        (STEPS | {"base_law": ye.PID(0.2, 0.1, anti_windup="freeze")}, {}, True),
        ({"step": lambda x, u: 0.9 * x + np.round(u)}, {}, True),
        ({"step": lambda x, u: 0.9 * x + u - 0.01 * np.sign(x)}, {}, True),
        ({"cost": lambda x: ye.where(x > 0.5, 1.0, x**2)}, {}, True),
        ({}, {"actuator_stiction": 0.1}, True),
    ],
)
def test_a_jump_counts_only_if_an_action_can_reach_it(changes, options, jumps):
    assert has_jump(ye.YoulaEnv(scalar_task(**changes), **options).closed_loop) == jumps


def test_a_smooth_loop_needs_no_trial_and_a_given_length_stands(capsys):
    recipe = choose_recipe(lambda algo: Recipe.read("CSTR-v0", algo), 0)
    assert recipe.algo == "youla_apg"
    assert "Trying" not in capsys.readouterr().out
    assert [type(callback) for callback in recipe.make_callbacks()] == [EndWhenConverged]
    assert not recipe.changed(n_timesteps=1e8).make_callbacks()
    assert not choose_recipe(lambda algo: Recipe.read("CSTR-v0", algo), 0, may_end_early=False).make_callbacks()


def test_a_run_goes_on_while_it_gains_or_while_cheaper_weights_are_refused():
    def history(costs, accepted):
        return list(zip(range(1, 5), costs, accepted, strict=True))

    flat = [0.9, 0.8, 0.799, 0.798]
    falling = [0.9, 0.8, 0.79, 0.78]
    assert has_converged(history(flat, flat))
    assert not has_converged(history(falling, falling))
    assert not has_converged(history(flat, [1.0] * 4))


def test_an_early_end_saves_nearly_half_of_the_run_and_costs_little():
    task = scalar_task(cost=lambda x, u: (x - 1) ** 2 + u**2)
    options = {"lr_decay": "cosine", "keep_margins": False, "seed": 0}
    whole = sy.APG(sy.YoulaRENPolicy, task, **options).learn(3_000_000)
    short = sy.APG(sy.YoulaRENPolicy, task, **options).learn(3_000_000, EndWhenConverged())
    assert short.num_timesteps < 1_700_000
    assert short._current_progress_remaining < 0.01  # so the rate has fallen to its end
    assert sy.evaluate(short, task).mean_cost < 1.02 * sy.evaluate(whole, task).mean_cost

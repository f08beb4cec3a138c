from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from helpers import scalar_task

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.policies.access import silent_network

STEPS = ye.Steps(2.0, 6.0, hold=(0.5, 1.5))


def task_of(setpoint, **changes):
    return scalar_task(setpoint=setpoint, cost=lambda x, u, r: np.sum(r**2), **changes)


def test_steps_have_uniform_levels_and_holds_and_go_on_without_noise():
    r = sy.simulate(None, task_of(STEPS), 300, episode_length=500, noise_scale=0.0).r[..., 0]
    jumps = np.diff(r, axis=1) != 0
    levels = [row[1:][jumped] for row, jumped in zip(r, jumps, strict=True)]
    assert scipy.stats.kstest([row[3] for row in levels] + list(r[:, 0]), "uniform", (2, 4)).pvalue > 0.01
    assert (
        abs(np.corrcoef(*(np.concatenate([row[a:b] for row in levels]) for a, b in ((0, -1), (1, None))))[0, 1]) < 0.03
    )
    holds = np.concatenate([np.diff(np.flatnonzero(row)) for row in jumps])
    assert (holds.min(), holds.mean(), holds.max()) == pytest.approx((5, 10, 15), abs=0.2)
    assert jumps.any(axis=0).all()  # at every step of an episode, the first ones too


def test_steps_are_the_same_in_float32_and_in_float64():
    loop = ye.YoulaEnv(task_of(STEPS), episode_length=3000).closed_loop
    states, net = loop.draw_states(np.random.default_rng(0), 64), silent_network(loop).packed()
    single, double = (Rollouts.given(loop, states, dtype=dtype).run(net).costs for dtype in (np.float32, np.float64))
    assert np.median(abs(single / double - 1)) < 1e-5
    np.testing.assert_allclose(single, double, rtol=1e-3)


@pytest.mark.parametrize(("time_constant", "correlation"), [(0.0, 0.0), (0.5, np.exp(-0.2))])
def test_noise_has_its_size_and_its_memory(time_constant, correlation):
    task = task_of(ye.Noise(0.3, mean=5.0, time_constant=time_constant), episode_length=400)
    r = sy.simulate(None, task, 200).r[:, 50:, 0]
    assert (r.mean(), r.std()) == pytest.approx((5, 0.3), abs=0.01)
    assert np.corrcoef(r[:, 1:].ravel(), r[:, :-1].ravel())[0, 1] == pytest.approx(correlation, abs=0.02)
    assert (sy.simulate(None, task, noise_scale=0.0).r == 5).all()


def test_training_draws_the_noise_of_a_signal_in_a_task_without_other_noise():
    loop = ye.YoulaEnv(task_of(ye.Noise(2.0))).closed_loop
    costs = Rollouts.drawn(loop, np.random.default_rng(0), 2000).run(silent_network(loop).packed()).costs
    assert costs.mean() == pytest.approx(19 * 4, rel=0.03)


def test_signals_side_by_side_are_observed_less_their_centres():
    task = task_of([STEPS, 7.0, lambda t, p: p.slope * t], parameters={"slope": ye.Uniform(1, 2)})
    run = sy.simulate(None, task, 2)
    assert (run.r[..., 1] == 7).all()
    np.testing.assert_allclose(run.r[..., 2], np.outer(run.r[:, 1, 2] / 0.1, run.t))
    assert run.r[0, 1, 2] != run.r[1, 1, 2]
    observation, info = ye.YoulaEnv(task).reset(seed=0)
    np.testing.assert_allclose(info["setpoint"] - observation[1:], [4, 7, 1.5 * 0.95], rtol=0.1)


def test_only_the_plant_gets_the_disturbance_and_the_observer_assumes_its_centre():
    task = scalar_task(step=lambda x, u, p, d: 0.9 * x + u + d, disturbance=STEPS)
    for level, surprise in ((4.0, 0.0), (5.0, 1.0)):
        env = ye.YoulaEnv(task, disturbance=level)
        env.reset(options={"x0": [0.0]})
        observation, *_, info = env.step([0.0])
        assert (info["state"][0], *observation) == (level, surprise)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ye.Steps(1, 0, hold=(1, 2)), "Swap them"),
        (lambda: ye.Steps(0, 1, hold=(2, 1)), "shortest, longest"),
        (lambda: ye.Noise(-1.0), "must not be negative"),
        (lambda: task_of(ye.Uniform(0, 1)), "lambda t, p: p.level"),
        (lambda: task_of(np.nan), "setpoint contains NaN"),
        (lambda: ye.YoulaEnv(task_of(1.0), setpoint=[1.0, 2.0]), "has 1 entries, but the one given has 2"),
        (lambda: sy.evaluate(None, "MagSusp-v0", setpoint=1.0), "has 0 entries"),
    ],
)
def test_bad_signals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_an_override_that_computes_the_same_shares_its_graphs():
    loop = gym.make("CruiseControl-v0").unwrapped.closed_loop
    same = [
        ({"setpoint": 20.0}, {"setpoint": lambda t: 20.0}),
        ({"disturbance": ye.Steps(0, 0.01, (1, 2))}, {"disturbance": ye.Steps(0, 0.01, (1, 2))}),
        ({"sensor_delay": 0.3}, {"sensor_delay": 0.6}),
    ]
    graphs = [[replace(loop, **options).graphs for options in pair] for pair in same]
    assert all(first is second for first, second in graphs)
    assert replace(loop, setpoint=21.0).graphs is not graphs[0][0]

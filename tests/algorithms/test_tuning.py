import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import scalar_task

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.evaluation.figures import training_figure
from sb3_youla.retuning.tuning import _Shares
from youla_envs.loop.closed_loop import plain_loop


def gain_task(gain, weight):
    law = ye.DynamicLaw(output=lambda z, x_hat, y, r, g: -g.k * y, gains={"k": gain, "unused": 0.0})
    fields = {"step": lambda x, u: 0.9 * x + 0.1 * u, "cost": lambda x, u: x**2 + weight * u**2, "process_noise": 0.3}
    return scalar_task(base_law=law, episode_length=200, **fields)


@pytest.mark.parametrize("share", [0.25, 0.4])
def test_new_gains_keep_the_share_that_was_asked_for(share):
    tuned = sy.tune(ye.YoulaEnv(gain_task(0.1, 0.3), spread={}), margin_share=share)
    assert share <= sy.margins(None, tuned, n_episodes=16, n_draws=16).share < 1.15 * share


@pytest.mark.slow
def test_with_half_the_share_they_pass_the_verdict_and_by_default_they_need_not():
    task = gain_task(0.3, 0.03)
    kept = [sy.margins(None, sy.tune(task, n_episodes=64, margin_share=s), n_draws=16).kept for s in (0.5, 0)]
    assert kept == [True, False]


def test_without_errors_it_finds_the_riccati_gain():
    tuned = sy.tune(ye.YoulaEnv(gain_task(0.1, 0.3), spread={}))
    assert tuned.retuned == {"k": pytest.approx(ye.lqr_gain([[0.9]], [[0.1]], 1, 0.3)[0, 0], rel=0.03)}
    assert pickle.loads(pickle.dumps(tuned)).retuned == tuned.retuned


@pytest.mark.slow
def test_many_gains_come_near_riccatis_too_and_stop_short_of_losing_a_margin():
    poles = np.linspace(0.6, 0.95, 7)

    def tuned(weight):
        law = ye.DynamicLaw(output=lambda z, x_hat, y, r, g: -g.k * y, gains={"k": [0.5] * 7})
        task = scalar_task(
            step=lambda x, u: poles * x + 0.1 * u,
            n_inputs=7,
            observer=ye.Luenberger(0.5 * np.eye(7)),
            base_law=law,
            cost=lambda x, u: x @ x + weight * u @ u,
            start=ye.Uniform(-np.ones(7), np.ones(7)),
            process_noise=0.3,
            episode_length=60,
        )
        return sy.tune(ye.YoulaEnv(task, spread={}), n_episodes=128)

    best = np.diag(ye.lqr_gain(np.diag(poles), 0.1 * np.eye(7), 1, 0.3))
    np.testing.assert_allclose(list(tuned(0.3).retuned.values()), best, rtol=0.2)
    report = sy.margins(None, tuned(0.0), n_draws=16, max_error=0.3, max_delay=2.0)
    assert set(report.lost) <= {"share"}
    assert report.costs_per_step["nominal"].learned < 0.8 * report.costs_per_step["nominal"].base


@pytest.mark.slow
def test_it_stops_short_of_a_gain_that_would_lose_a_margin():
    """With a free input and no errors the best gain is 9, which one sample of delay brings near instability."""
    tuned = sy.tune(ye.YoulaEnv(gain_task(1.0, 0.0), spread={}))
    report = sy.margins(None, tuned, n_draws=16, max_error=0.3, max_delay=2.0)
    assert 2 < tuned.retuned["k"] < 6.5
    assert report.lost == ["share"]  # which it was not asked to keep
    assert report.costs_per_step["nominal"].learned < 0.7 * report.costs_per_step["nominal"].base
    assert "sensor_delay" in sy.margins(None, ye.YoulaEnv(tuned, gains={"k": 9.0}), n_draws=16).lost


def test_the_zero_action_of_a_retuned_task_is_the_retuned_law_everywhere():
    own = gym.make("CruiseControl-v0")
    retuned = gym.make("CruiseControl-v0", gains={"kp": 0.8})
    assert [sy.Controller(None, env).step([20.0], [21.0])[0] for env in (own, retuned)] == [0.5, 0.8]
    expected = sy.simulate(None, retuned).costs
    np.testing.assert_allclose(sy.evaluate(None, retuned, 4).costs, expected)
    np.testing.assert_allclose(sy.evaluate(None, own, 4, gains={"kp": 0.8}, spread={}).costs, expected)
    assert sy.margin_spread(retuned) == sy.margin_spread(own)


def test_it_says_when_there_is_nothing_to_gain_or_to_tune():
    task = scalar_task(base_law=ye.PID(0.5), cost=lambda x: 1 + 0 * x)
    with pytest.warns(UserWarning, match="yours stay"):
        assert sy.tune(task).retuned == {"kp": 0.5}
    with pytest.raises(ValueError, match="no named gains"):
        sy.tune("MagSusp-v0")


@pytest.mark.parametrize(("gains", "label"), [({}, "base controller"), ({"k": 3.0}, "retuned")])
def test_the_training_figure_says_which_gains_it_compares_with(gains, label):
    curve, left, *_ = training_figure(None, ye.YoulaEnv(gain_task(1.0, 0.3), gains=gains).closed_loop, [[0, 1, 1]]).axes
    assert curve.lines[0].get_label() == left.get_title() == label


def test_gains_under_which_the_loop_rests_at_a_limit_keep_no_share():
    law = ye.DynamicLaw(output=lambda z, x_hat, y, r, g: g.bias - g.k * y, gains={"k": 0.3, "bias": 0.01})
    shares = _Shares(plain_loop(scalar_task(base_law=law, input_limits=(-0.5, 0.5))))
    assert shares.rough({"k": 0.3, "bias": 0.01}) == pytest.approx(1.0)
    assert shares.rough({"k": 0.3, "bias": 9.0}) == shares.sure({"k": 0.3, "bias": 9.0}) == 0

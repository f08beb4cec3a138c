"""The figures of the steps, against python-control and against plain simulation."""

from dataclasses import replace

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import heater, random_policy, scalar_task, servo
from hypothesis import given
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.episodes.runner import Runner
from sb3_youla.response.bench import Bench
from sb3_youla.response.steps import AT_REST, Ranges, StepList
from sb3_youla.response.violations import violations
from youla_envs.loop.closed_loop import plain_loop


def bench_of(task, **options):
    loop = plain_loop(task).changed(**options)
    return Bench.of(loop, StepList.usual(loop), np.random.default_rng(0), np.float64)


def lag(**changes):
    fields = {
        "step": lambda x, u, p, d: 0.9 * x + 0.1 * (u + d),
        "base_law": ye.PID(kp=1.0, ki=5.0),
        "setpoint": ye.Steps(3.0, 5.0, hold=(2.0, 4.0)),
        "disturbance": ye.Steps(-2.0, 2.0, hold=(2.0, 4.0)),
        "cost": lambda x, u, r: (x - r) ** 2,
        "measurement_noise": 0.01,
        "episode_length": 100,
    }
    return scalar_task(**fields | changes)


LAG = lag()


@given(st.floats(0.5, 4.0), st.floats(1.0, 8.0))
def test_a_linear_loop_has_the_figures_of_python_control(kp, ki):
    bench = bench_of(LAG, spread={})
    found = bench.figures(Runner.of(None, bench.loop), {"kp": kp, "ki": ki})
    plant = control.tf(0.1, [1, -0.9], 0.1)
    law = kp + control.tf(0.1 * ki, [1, -1], 0.1)
    times = 0.1 * np.arange(799)
    response = control.step_response(control.feedback(plant * law), times).outputs
    expected = control.step_info(response, times, final_output=1.0)
    step = bench.sizes[0, 0]
    assert 0.1 * found.settling[0, 0] == pytest.approx(expected["SettlingTime"], abs=0.11)
    assert 100 * found.overshoot[0, 0] / step == pytest.approx(expected["Overshoot"], abs=0.01)
    assert found.error[0, 0] == pytest.approx(step * np.abs(1 - response).sum(), rel=1e-3)
    after_load = control.step_response(control.feedback(plant, law), times).outputs
    load = np.flatnonzero(bench.steps.stepped == 1)[0]
    assert found.overshoot[load, 0] == pytest.approx(0.8 * bench.steps.ranges.span[1] * after_load.max(), rel=1e-3)


def test_the_travel_at_rest_is_that_of_a_simulation_and_only_rests_have_noise():
    bench = bench_of(LAG)
    run = sy.simulate(None, LAG, 16, setpoint=4.0, disturbance=0.0, episode_length=1000)
    rests = bench.steps.stepped == AT_REST
    assert bench.base.travel[rests].mean() == pytest.approx(np.abs(np.diff(run.u[:, 400:], axis=1)).mean(), rel=0.05)
    np.testing.assert_allclose(bench.base.error[0], bench.base.error[1], rtol=1e-6)  # up, and down


def test_a_policy_that_is_stepped_in_python_gets_the_same_figures():
    bench = bench_of(LAG)
    runner = Runner.of(random_policy(ye.YoulaEnv(LAG)), bench.loop)
    for compiled, stepped in zip(bench.figures(runner), bench.figures(replace(runner, net=None)), strict=True):
        np.testing.assert_allclose(compiled, stepped, rtol=1e-3, atol=1e-4)


def test_with_a_preview_the_base_has_the_same_figures():
    plain, ahead = (bench_of(task).base for task in (LAG, lag(preview=7)))
    np.testing.assert_array_equal(plain.settling, ahead.settling)
    np.testing.assert_allclose(plain.overshoot[:8], ahead.overshoot[:8], atol=1e-6)


@pytest.mark.parametrize(
    ("setpoint", "span"),
    [(lambda t: 1.0 + 2.0 * (t > 2), 2.0), (lambda t: np.sin(t), 0.0), (ye.Noise(1.0), 0.0), (0.5, 0.0)],
)
def test_only_a_setpoint_that_holds_levels_is_stepped(setpoint, span):
    assert Ranges.of(plain_loop(heater()).changed(setpoint=setpoint)).span.tolist() == [span]


def test_what_the_base_does_not_reach_is_not_judged():
    with_offset = bench_of(lag(base_law=ye.PID(kp=300 / 19), setpoint=ye.Steps(-1.0, 1.0, hold=(2.0, 4.0))))
    assert with_offset.judged.error[0, 0]
    assert not with_offset.judged.settling[0, 0]
    assert not bench_of(lag(base_law=ye.PID(kp=0.01))).judged.error[:8].any()


def test_the_tests_of_training_are_other_ones_of_every_kind():
    loop = plain_loop(LAG)
    drawn = StepList.drawn(loop, np.random.default_rng(0))
    assert set(drawn.stepped) == {AT_REST, 0, 1}
    assert {-1, 1} == set(np.sign(drawn.after - drawn.before)[drawn.stepped == 0, 0])
    assert not {*map(tuple, drawn.before)} & {*map(tuple, StepList.usual(loop).before)}


@pytest.mark.parametrize("batch", [False, True])
def test_the_limits_are_counted_as_in_a_simulation(batch):
    task = heater(state_limits=(-0.7, 0.5), batch=batch)
    x = sy.simulate(None, task, 50, seed=3).x
    (found,) = violations(Runner.of(None, plain_loop(task)), 3, 50)
    assert found == pytest.approx((np.mean((x < -0.7) | (x > 0.5)), max(x.max() - 0.5, -0.7 - x.min())))


def test_a_spread_makes_some_holds_up_to_three_times_as_long():
    def holds(**options):
        r = sy.simulate(None, servo(), 32, episode_length=1500, **options).r[..., 0]
        return np.concatenate([np.diff(np.flatnonzero(np.diff(each))) for each in r]) * 0.02

    assert 2.0 <= holds(spread={}).min() < holds(spread={}).max() <= 3.0
    longer = holds(spread={"longer_holds": 2.0})
    assert longer.min() < 2.6
    assert 7.5 < longer.max() <= 9.0


def test_stock_algorithms_get_long_holds_only_where_there_are_steps():
    assert sy.margin_spread(heater())["longer_holds"] == 2
    assert sy.YoulaVecEnv(heater(), 2, keep_margins=True).get_attr("closed_loop")[0].draws.spread["longer_holds"] == 2
    assert "longer_holds" not in sy.margin_spread(gym.make("MagSusp-v0"))

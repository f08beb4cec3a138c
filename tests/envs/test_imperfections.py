import json

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import random_policy, scalar_task, stepped_costs
from hypothesis import given
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from youla_envs.loop.conditions import conditions_of, under_conditions

ALL = {
    "sensor_delay": 0.4,
    "actuator_delay": 1.25,
    "actuator_lag": 0.7,
    "sensor_gain": [1.02, 0.9],
    "actuator_gain": 0.98,
}
#: Its next state is the input that arrives, and its base law does nothing.
WIRE = scalar_task(step=lambda x, u: u, base_law=lambda: 0.0)


def through(sent, key="state", **options):
    env = ye.YoulaEnv(WIRE, **options)
    env.reset(seed=0, options={"x0": [sent[0]]})
    return np.array([env.step([u])[4][key][0] for u in sent])


@given(st.floats(0, 4), st.floats(-2, 2), st.sampled_from(["sensor", "actuator"]))
def test_a_delay_interpolates_and_begins_with_the_first_signal(delay, gain, side):
    sent, t = np.random.default_rng(0).normal(size=10), np.arange(10)
    seen = through(sent, "measurement", **{f"{side}_delay": delay, f"{side}_gain": gain})
    np.testing.assert_allclose(seen, gain * np.interp(t - delay, t, sent), atol=1e-12)


@pytest.mark.parametrize("tau", [0.01, 0.3, 2.0])
def test_a_lag_gives_the_mean_of_the_continuous_lag_over_each_step(tau):
    sent = np.append(0.0, np.random.default_rng(0).normal(size=9))
    integral = control.forced_response(control.c2d(control.tf(1, [tau, 1, 0]), 1.0), inputs=np.append(sent, 0)).outputs
    np.testing.assert_allclose(through(sent, actuator_lag=tau), np.diff(integral), atol=1e-9)


def test_distributions_are_drawn_for_each_episode_and_each_signal():
    env = gym.make_vec("MagSusp-v0", 500, noise_scale=0.0, sensor_gain=ye.Uniform(0.5, 1.5))
    _, info = env.reset(seed=0)
    gains = info["measurement"] / info["state"][:, [0, 2]]
    assert (gains.min(), gains.max()) == pytest.approx((0.5, 1.5), abs=0.01)
    assert abs(np.corrcoef(gains.T)[0, 1]) < 0.15
    info = env.step(np.zeros((500, 1)))[4]
    np.testing.assert_allclose(info["measurement"] / info["state"][:, [0, 2]], gains)


def test_a_normal_delay_is_never_negative():
    env, sent = (
        gym.vector.SyncVectorEnv([lambda: ye.YoulaEnv(WIRE, actuator_delay=ye.Normal(0.1, 0.2))] * 50),
        np.ones((50, 1)),
    )
    env.reset(seed=0)
    env.step(0 * sent)
    arrived = env.step(sent)[4]["state"]
    assert 0 < arrived.min() < np.median(arrived) < arrived.max() == 1


def test_the_engine_equals_stepping_and_the_controller_is_not_told():
    env, policy = gym.make("MagSusp-v0", noise_scale=0.0, **ALL), random_policy("MagSusp-v0")
    x0 = [[0.03, 0.1, 3.0], [0.06, 0.0, 3.3]]
    found = sy.evaluate(policy, "MagSusp-v0", x0=x0, noise_scale=0.0, **ALL).costs
    np.testing.assert_allclose(found, stepped_costs(policy, env, x0), rtol=1e-5)
    assert (abs(found / sy.evaluate(policy, "MagSusp-v0", x0=x0, noise_scale=0.0).costs - 1) > 0.01).all()
    assert sy.Controller(policy, env).step([0.05, 6.0]) == sy.Controller(policy, "MagSusp-v0").step([0.05, 6.0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensor_delay": -0.5}, "sensor_delay is in samples"),
        ({"actuator_lag": ye.Uniform(-1, 1)}, "actuator_lag is in samples"),
        ({"actuator_delay": 1e9}, "from 0 to 10,000"),
        ({"actuator_delay": np.nan}, "actuator_delay contains NaN"),
        ({"sensor_delay": [1, 2]}, r"sensor_delay must have shape \(1,\)"),
        ({"sensor_gain": [1, 1, 1]}, r"sensor_gain must have shape \(2,\)"),
        ({"actuator_gain": "0.9"}, "must be a number"),
        ({"spread": {"L1 upp": 0.1}}, "Did you mean 'L1 up'"),
        ({"spread": {"L1 down": 30}}, "Write 0.3 for 30%"),
        ({"spread": True}, "margin_spread"),
    ],
)
def test_bad_imperfections(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make("MagSusp-v0", **options)


def test_a_tasks_own_argument_of_the_same_name_still_reaches_it():
    env = ye.YoulaEnv(lambda actuator_gain=1.0: scalar_task(episode_length=int(actuator_gain)), actuator_gain=7.0)
    assert (env.closed_loop.n_steps, env.closed_loop.imperfections) == (7, {})


def test_a_spread_fills_its_ranges_and_leaves_declared_ones_whole():
    spread = {"m down": 0.1, "sensor_delay": 1.5}
    loop = gym.make("UncertainCartPole-v0", spread=spread).unwrapped.closed_loop
    drawn = dict(zip(loop.quantities, loop.draw_starts(np.random.default_rng(0), 20_000)[1].T, strict=True))
    ranges = {name: (values.min(), values.max()) for name, values in drawn.items()}
    assert ranges.pop("p.m") == pytest.approx((0.9 * 0.14, 0.35), abs=0.003)
    for name in ("sensor_delay", "noise"):
        assert ranges.pop(name) == pytest.approx((0, 1.5), abs=0.01)
    assert all(low == high for low, high in ranges.values())


def test_only_physical_parameters_are_axes():
    def varied(env):
        return {
            name.split()[0] for name in env.unwrapped.closed_loop.axes if name.endswith("up") and "gain" not in name
        }

    assert varied(gym.make("MagSusp-v0")) == {"m", "k", "g", "a", "L0", "L1", "R"}
    assert varied(gym.make("ScalarSine-v0")) == set()  # d is 0, and the others shape the reference
    assert varied(ye.YoulaEnv(ye.linear_task(([[0.5]], [[1.0]], [[1.0]]), 1.0))) == set()
    task = scalar_task(step=lambda x, u, p: p.a * x + p.b * u, parameters={"a": 0.9, "b": 1}, exact_parameters=["b"])
    assert varied(ye.YoulaEnv(task)) == {"a"}


def test_conditions_survive_json():
    options = ALL | {
        "sensor_delay": ye.Uniform(0, 1),
        "plant_parameters": {"m": ye.Normal(0.1, 0.01)},
        "spread": {"R up": 0.1},
    }
    loop, other = gym.make("MagSusp-v0", **options).unwrapped.closed_loop, gym.make("MagSusp-v0", noise_scale=3.0)
    assert under_conditions(other.unwrapped.closed_loop, json.loads(json.dumps(conditions_of(loop)))).same_as(loop)


@pytest.mark.parametrize("name", ALL)
def test_no_verdict_overlooks_an_imperfection(name):
    task = ye.linear_task(([[0.5]], [[1.0]], [[1.0]]), 1.0)
    assert sy.safe_gamma(ye.YoulaEnv(task)).gamma > 1e6
    env = ye.YoulaEnv(task, **{name: 0.5})
    assert sy.check_task(env).violations == ["A2"]
    assert sy.safe_gamma(env).gamma < 10
    drawn = ye.YoulaEnv(task, **{name: ye.Uniform(0.5, 0.9)})
    assert not any(finding.exact for finding in sy.check_task(drawn, n_steps=50).values())
    with pytest.raises(ValueError, match="at random"):
        sy.safe_gamma(drawn)


def test_safe_gamma_with_a_delayed_actuator_is_the_norm_that_python_control_finds():
    task = ye.linear_task(([[0.5]], [[1.0]], [[1.0]]), 1.0, K=[[0.0]], L=[[0.0]])
    z = control.tf([1, 0], 1, 1.0)
    norm = abs(((1.2 * (0.75 / z + 0.25 / z**2) - 1) / (z - 0.5))(np.exp(1j * np.linspace(0, np.pi, 1000)))).max()
    assert sy.safe_gamma(ye.YoulaEnv(task, actuator_delay=1.25, actuator_gain=1.2)).norm == pytest.approx(
        norm, rel=1e-3
    )

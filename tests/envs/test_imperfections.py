import json

import casadi as ca
import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.integrate
from helpers import random_policy, scalar_task, stepped_costs
from hypothesis import given
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.episodes.runner import Runner, Trial
from youla_envs.loop.conditions import conditions_of, under_conditions
from youla_envs.loop.imperfections import DEFAULTS, IMPERFECTIONS, Delay, WideDelay

ALL = {
    "sensor_delay": 0.4,
    "actuator_delay": 1.25,
    "actuator_lag": 0.7,
    "sensor_gain": [1.02, 0.9],
    "actuator_gain": 0.98,
    "sensor_lag": [0.2, 0.0],
    "sensor_offset": [1e-4, -0.01],
    "sensor_resonance": [0.0, 900.0],
    "sensor_resonance_damping": 0.3,
    "actuator_resonance": 1000.0,
    "actuator_resonance_damping": 0.2,
    "actuator_backlash": 0.02,
    "actuator_stiction": 0.01,
}
ROWS = [imperfection.name for imperfection in IMPERFECTIONS]
LINEAR = [imperfection.name for imperfection in IMPERFECTIONS if imperfection.is_linear]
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


@pytest.mark.parametrize("shortest", [0.0, 2.5])
@given(st.floats(0, 21) | st.integers(0, 21))
def test_a_wide_range_of_delays_does_too(shortest, more):
    delay = WideDelay("sensor", shortest, shortest + 21)
    sent, t = np.random.default_rng(0).normal(size=30), np.arange(30)
    states, seen = delay.rest(ca.DM(sent[0])), []
    for signal in sent:
        out, states = delay.step(ca.DM(signal), states, [shortest + more], 0.1)
        seen.append(float(out))
    np.testing.assert_allclose(seen, np.interp(t - shortest - more, t, sent), atol=1e-12)
    assert delay == Delay("sensor").sized(shortest, shortest + 21, 0.0)


@pytest.mark.parametrize("tau", [0.01, 0.3, 2.0])
def test_a_lag_gives_the_mean_of_the_continuous_lag_over_each_step(tau):
    sent = np.append(0.0, np.random.default_rng(0).normal(size=9))
    integral = control.forced_response(control.c2d(control.tf(1, [tau, 1, 0]), 1.0), inputs=np.append(sent, 0)).outputs
    np.testing.assert_allclose(through(sent, actuator_lag=tau), np.diff(integral), atol=1e-9)


SENT = np.append(0.0, np.random.default_rng(0).normal(size=39))


@pytest.mark.parametrize("tau", [0.3, 2.0])
def test_a_sensors_lag_is_the_continuous_one_for_a_signal_that_is_linear_between_samples(tau):
    expected = control.forced_response(control.tf(1, [tau, 1]), np.arange(40.0), SENT).outputs
    np.testing.assert_allclose(through(SENT, "measurement", sensor_lag=tau), expected, atol=1e-9)


@given(st.floats(0.5, 80), st.floats(0, 1))
def test_a_resonance_is_python_controls_on_both_sides(omega, zeta):
    mode = control.ss([[0, omega], [-omega, -2 * zeta * omega]], [[0], [omega]], [[1, 0]], 0)
    integrator = control.ss(0, 1, 1, 0)
    integral = control.forced_response(control.c2d(integrator * mode, WIRE.dt), inputs=np.append(SENT, 0)).outputs
    arrived = through(SENT, actuator_resonance=omega, actuator_resonance_damping=zeta)
    np.testing.assert_allclose(arrived, np.diff(integral) / WIRE.dt, atol=1e-8)
    seen = through(SENT, "measurement", sensor_resonance=omega, sensor_resonance_damping=zeta)
    np.testing.assert_allclose(seen, control.forced_response(mode, WIRE.dt * np.arange(40), SENT).outputs, atol=1e-8)


@given(st.floats(0, 3))
def test_backlash_is_python_controls(gap):
    theirs = control.friction_backlash_nonlinearity(gap)
    np.testing.assert_allclose(through(SENT, actuator_backlash=gap), [theirs(u) for u in SENT], atol=1e-12)


def test_stiction_makes_stairs_of_a_ramp():
    ramp = 0.1 * np.arange(13)
    there_and_back = np.append(ramp, ramp[::-1])
    stairs = np.repeat([0.0, 0.3, 0.6, 0.9, 1.2, 0.9, 0.6, 0.3, 0.0], [3, 3, 3, 3, 4, 3, 3, 3, 1])
    np.testing.assert_allclose(through(there_and_back, actuator_stiction=0.25), stairs, atol=1e-12)


def test_an_offset_is_added_after_the_gain():
    np.testing.assert_allclose(through(SENT, "measurement", sensor_offset=0.3, sensor_gain=2.0), 2 * SENT + 0.3)


@pytest.mark.parametrize("name", [name for name in ROWS if name.endswith(("delay", "lag", "resonance"))])
def test_each_signal_can_have_its_own(name):
    wires = ye.Task(
        dt=WIRE.dt,
        step=lambda x, u: u,
        n_inputs=3,
        base_law=lambda: [0.0] * 3,
        observer=ye.Luenberger(np.zeros((3, 3))),
        cost=lambda x: x @ x,
        start=ye.Normal(np.zeros(3), 1.0),
    )
    sizes = [2.5, 0.0, 1.0]
    env = ye.YoulaEnv(wires, **{name: sizes})
    env.reset(seed=0, options={"x0": np.zeros(3)})
    seen = np.array([env.step([u] * 3)[4]["measurement"] for u in SENT])
    for signal, size in zip(seen.T, sizes, strict=True):
        np.testing.assert_allclose(signal, through(SENT, "measurement", **{name: size}), atol=1e-12)


def test_a_spreads_delay_comes_on_top_of_each_signals_own():
    on_top = gym.make("QuadrupleTank-v0", actuator_delay=[2, 0], spread={"actuator_delay": 1.0}).unwrapped.closed_loop
    summed = gym.make("QuadrupleTank-v0", actuator_delay=[2.75, 0.75], spread={}).unwrapped.closed_loop

    def costs(loop, errors):
        return Runner.of(None, loop).costs(Trial.draw(loop, np.random.default_rng(0), 4, 100), [errors])

    np.testing.assert_allclose(costs(on_top, {"actuator_delay": 0.75}), costs(summed, {}), rtol=1e-4)


def test_a_worn_servo_agrees_with_a_simulation_by_scipy():
    """A P controller, a sticky drive with play, a shaft that rings, and a late sensor with an offset."""
    dt, omega, zeta, gap, band, offset = 0.005, 40.0, 0.1, 0.05, 0.04, 0.02
    task = ye.Task(
        dt=dt,
        dynamics=lambda x, u: [x[1], 10 * u[0] - 3 * x[1]],
        measure=lambda x: x[0],
        base_law=ye.PID(kp=1.0),
        cost=lambda x: x[0] ** 2,
        start=ye.Uniform([-1.0, 0.0], [1.0, 0.0]),
        episode_length=400,
    )
    worn = {"actuator_stiction": band, "actuator_backlash": gap, "sensor_offset": offset, "sensor_delay": 2}
    worn |= {"actuator_resonance": omega, "actuator_resonance_damping": zeta}

    def motion(_, z, drive):
        return [z[1], 10 * z[2] - 3 * z[1], z[3], omega**2 * (drive - z[2]) - 2 * zeta * omega * z[3]]

    valve = shaft = -(1.0 + offset)
    z, angles = [1.0, 0.0, shaft, 0.0], [1.0, 1.0]
    for _ in range(400):
        angles.append(z[0])
        u = -(angles[-3] + offset)
        if abs(u - valve) >= band:
            valve = u
        shaft = min(max(shaft, valve - gap / 2), valve + gap / 2)
        z = scipy.integrate.solve_ivp(motion, (0, dt), z, args=(shaft,), rtol=1e-10, atol=1e-12).y[:, -1]

    expected = np.array(angles[2:])
    np.testing.assert_allclose(sy.simulate(None, task, x0=[[1.0, 0.0]], **worn).x[0, :, 0], expected, atol=2e-4)
    assert sy.evaluate(None, task, x0=[[1.0, 0.0]], **worn).mean_cost == pytest.approx(expected @ expected, rel=1e-4)
    for name in worn.keys() - {"actuator_resonance", "actuator_resonance_damping"}:
        without = sy.simulate(None, task, x0=[[1.0, 0.0]], **worn | {name: 0.0}).x[0, :, 0]
        assert np.abs(without - expected).max() > 2e-3


@pytest.mark.parametrize("name", ROWS)
def test_the_engine_and_its_adjoint_have_every_row_of_the_table(name):
    size = 8.0 if "resonance" in name else 0.3
    env = ye.YoulaEnv(scalar_task(start=ye.Uniform([2.0], [3.0])), **{name: size})
    policy, loop, rng = random_policy(env, scale=0.1), env.closed_loop, np.random.default_rng(0)
    x0 = [[2.0], [3.0]]
    costs = sy.evaluate(policy, env, x0=x0).costs
    np.testing.assert_allclose(costs, stepped_costs(policy, env, x0), rtol=1e-5)
    assert (abs(costs / sy.evaluate(policy, env, x0=x0, **{name: DEFAULTS[name]}).costs - 1) > 1e-4).all()

    net, rollouts = policy.net.double().packed(), Rollouts.given(loop, loop.draw_states(rng, 8))
    delta, direction = rng.normal(size=(2, 8, 20, 1))
    up, down = (rollouts.run(net, delta + step * direction).costs[0] for step in (1e-7, -1e-7))
    slopes = (rollouts.gradients(net, delta).by_perturbations * direction).sum(axis=(1, 2))
    np.testing.assert_allclose(slopes, (up - down) / 2e-7, rtol=1e-4, atol=1e-6)


def test_simulate_runs_what_evaluate_does_under_any_options():
    options = ALL | {"plant_parameters": {"m": 0.101}, "spread": {"R up": 0.1}, "episode_length": 30}
    policy = random_policy("MagSusp-v0")
    costs = sy.evaluate(policy, "MagSusp-v0", 4, **options).costs
    np.testing.assert_allclose(sy.simulate(policy, "MagSusp-v0", 4, **options).costs, costs, rtol=1e-4)
    for function in (sy.evaluate, sy.simulate):
        with pytest.raises(ValueError, match="Did you mean 'actuator_backlash'"):
            function(None, "MagSusp-v0", backlash=0.1)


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
        ({"sensor_delay": [1, 2, 3]}, r"sensor_delay must have shape \(2,\)"),
        ({"sensor_gain": [1, 1, 1]}, r"sensor_gain must have shape \(2,\)"),
        ({"actuator_gain": "0.9"}, "must be a number"),
        ({"actuator_backlash": -0.1}, "actuator_backlash is in the signal's unit, and must be at least 0"),
        ({"sensor_resonance": 40, "sensor_resonance_damping": 5}, "must be from 0 to 1"),
        ({"sensor_offset": [0.1]}, r"sensor_offset must have shape \(2,\)"),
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
    assert (env.closed_loop.n_steps, env.closed_loop.draws.imperfections) == (7, {})


def test_a_function_that_takes_any_keyword_still_gets_what_it_always_did():
    def with_parameters(**values):
        return scalar_task(measure=lambda x, p: x + p.sensor_offset, parameters={"sensor_offset": 0.0} | values)

    with pytest.warns(UserWarning, match="takes any keyword, so it got sensor_offset"):
        loop = ye.YoulaEnv(with_parameters, sensor_offset=0.5, sensor_gain=2.0).closed_loop
    assert (loop.model.nominal.tolist(), list(loop.draws.imperfections)) == ([0.5], ["sensor_gain[0]"])
    refusing = ye.YoulaEnv(scalar_task, sensor_offset=0.5).closed_loop  # it passes its keywords on to Task
    assert list(refusing.draws.imperfections) == ["sensor_offset[0]"]


def test_a_damping_without_its_resonance_is_named():
    with pytest.warns(UserWarning, match="does nothing without sensor_resonance"):
        ye.YoulaEnv(WIRE, sensor_resonance_damping=0.2)


def test_a_spread_fills_its_ranges_and_leaves_declared_ones_whole():
    spread = {"m down": 0.1, "sensor_delay": 1.5}
    loop = gym.make("UncertainCartPole-v0", spread=spread).unwrapped.closed_loop
    drawn = dict(zip(loop.draws.quantities, loop.draws.draw(np.random.default_rng(0), 20_000)[1].T, strict=True))
    ranges = {name: (values.min(), values.max()) for name, values in drawn.items()}
    assert ranges.pop("p.m") == pytest.approx((0.9 * 0.14, 0.35), abs=0.003)
    for name in ("sensor_delay", "noise"):
        assert ranges.pop(name) == pytest.approx((0, 1.5), abs=0.01)
    assert all(low == high for low, high in ranges.values())


def test_only_physical_parameters_are_axes():
    def varied(env):
        return {
            name.split()[0]
            for name in env.unwrapped.closed_loop.draws.axes
            if name.endswith("up") and "gain" not in name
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


@pytest.mark.parametrize("name", sorted(set(ROWS) - set(LINEAR)))
def test_no_linear_verdict_is_given_under_a_nonlinear_imperfection(name):
    env = ye.YoulaEnv(ye.linear_task(([[0.5]], [[1.0]], [[1.0]]), 1.0), **{name: 0.5})
    report = sy.check_task(env, n_steps=50)
    assert "A2" in report.violations
    assert not any(finding.exact for finding in report.values())
    with pytest.raises(ValueError, match="backlash or stiction"):
        sy.safe_gamma(env)
    for function in (sy.lqg_q, lambda env: sy.loop_transfer(None, env)):
        with pytest.raises(ValueError, match=f"With {name}, a small signal does not pass"):
            function(env)


@pytest.mark.parametrize("name", LINEAR)
def test_no_verdict_overlooks_an_imperfection(name):
    task = ye.linear_task(([[0.5]], [[1.0]], [[1.0]]), 1.0)
    assert sy.safe_gamma(ye.YoulaEnv(task)).gamma > 1e6
    env = ye.YoulaEnv(task, **{name: 5.0 if "resonance" in name else 0.5})
    assert sy.check_task(env).violations == ["A2"]
    if name != "sensor_offset":  # which moves the point of rest, but closes no loop around Q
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

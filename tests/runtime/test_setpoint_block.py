"""The block in front of a controller that is not ours."""

import runpy
from functools import cache
from pathlib import Path

import fmpy
import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, CCorrector, heater, random_policy, servo
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from benchmarks.cortex_m4 import HAS_TOOLS, run_on_board
from benchmarks.setpoint import back_calculation, cascade, clamped_integrator, oven, oven_cost, trained, velocity_form
from sb3_youla.episodes.runtime_driver import plant_alone
from youla_envs.loop.episodes import Episodes

OVEN = oven()
TIGHT = (-1.0, 1.0)
LOOPS = {
    "PI": heater(input_limits=TIGHT),
    "PID": servo(input_limits=(-2.0, 2.0), base_law=ye.PID(4.0, 5.0, 0.6, setpoint_weight=0.6, derivative_weight=0.3)),
    "rate and delay": heater(input_limits=TIGHT, input_rate=3.0, delay=2),
    "preview": heater(input_limits=TIGHT, preview=4),
    "angle": servo(angles=[0], input_limits=(-2.0, 2.0)),
    "two loops": gym.make("QuadrupleTank-v0").unwrapped.closed_loop.task,
    "measured load": gym.make("HeatExchanger-v0").unwrapped.closed_loop.task,
}


def closed(env, act, n_steps=150):
    """The inputs of one long episode, in which `act` takes the signals and the setpoint in force."""
    rng, episodes = np.random.default_rng(0), Episodes(plant_alone(env.closed_loop).lasting(n_steps), 1)
    episodes.reset(rng)
    inputs = []
    for _ in range(n_steps):
        inputs.append(act({name: signal[0] for name, signal in episodes.given.items()}))
        episodes.step(rng, inputs[-1][None])
    return np.array(inputs)


def behind(corrector, env):
    """The block, and then the base controller alone, which knows of no preview."""
    task = env.closed_loop.task
    users = sy.Controller(None, LOOPS["PI"] if task.preview else task)

    def act(signals):
        setpoint = corrector.step(signals["y"], signals["r"], users.last_input, signals.get("d"))
        return users.step(**signals | {"r": setpoint})

    return act


@pytest.mark.parametrize("correction", ["input", "setpoint"])
@pytest.mark.parametrize("name", LOOPS)
def test_the_block_and_the_users_pid_give_the_inputs_of_the_whole_controller(name, correction):
    env = ye.YoulaEnv(LOOPS[name], correction=correction)
    policy = random_policy(env, scale=0.1)
    whole = sy.Controller(policy, env, guard=False)
    expected = closed(env, lambda signals: whole.step(**signals))
    corrector = sy.SetpointCorrector(policy, env, guard=False)
    np.testing.assert_allclose(closed(env, behind(corrector, env)), expected, atol=1e-6)
    np.testing.assert_allclose(sy.simulate(policy, env, 1, episode_length=150).u[0], expected, atol=1e-5)
    assert corrector.reason is None
    base = sy.Controller(None, env)
    assert np.abs(expected - closed(env, lambda signals: base.step(**signals))).max() > 0.01
    if name in ("PI", "PID", "preview", "angle"):
        assert (np.abs(expected) == env.closed_loop.model.input_high).any()


@pytest.mark.parametrize("name", ["preview", "two loops", "measured load", "cascade"])
def test_the_c_does_the_same(name):
    env = ye.YoulaEnv(LOOPS.get(name) or cascade(), correction="setpoint")
    policy = random_policy(env, scale=0.05)
    in_python, in_c = (make(policy, env, guard=False) for make in (sy.SetpointCorrector, CCorrector))
    np.testing.assert_allclose(closed(env, behind(in_c, env)), closed(env, behind(in_python, env)), atol=2e-3)
    assert in_c.reason is in_python.reason is None


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (heater(base_law=ye.PID(1.0, 0.5, setpoint_weight=0.0)), "no stable, causal inverse"),
        (heater(base_law=ye.PID(1.0, 0.5, setpoint_weight=-1.0)), "no stable, causal inverse"),
        (cascade(), "limits of its own"),
        (heater(base_law=ye.DynamicLaw(output=lambda z, x_hat, y, r: (r - y) * (1 + y**2))), "not linear"),
    ],
)
def test_a_policy_that_no_setpoint_can_stand_for_is_refused_with_the_cure(task, message):
    policy = random_policy(ye.YoulaEnv(task))
    for make in (sy.SetpointCorrector, lambda *arguments: sy.export_c(*arguments, "c", form="setpoint")):
        with pytest.raises(ValueError, match=f'{message}.*correction="setpoint"'):
            make(policy, task)
    assert not Path("c").exists()


@cache
def guarded_blocks():
    """One policy's block in Python and in C, under a guard and narrow limits."""
    env = ye.YoulaEnv(OVEN, correction="setpoint")
    policy = random_policy(env, scale=0.1)
    guard = sy.Guard.calibrate(policy, env, n_episodes=100)
    options = {"guard": guard, "largest_correction": 3.0, "setpoint_limits": (30.0, 61.0)}
    return sy.SetpointCorrector(policy, env, **options), CCorrector(policy, env, "double", **options)


NONSENSE = st.sampled_from([np.nan, np.inf, -1e38, 1e30, 1e6, -500.0, 0.0, "stuck"])
FAULTS = st.lists(
    st.tuples(st.sampled_from(["y", "r", "u", "manual"]), st.integers(0, 200), st.integers(1, 40), NONSENSE)
)


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(FAULTS.filter(lambda faults: len(faults) < 5))
def test_whatever_it_is_fed_it_returns_r_or_a_setpoint_within_its_limits(faults):
    in_python, in_c = blocks = guarded_blocks()
    law, rng = back_calculation(), np.random.default_rng(0)
    wall = air = u = 50.0
    last = {"y": air, "r": 60.0, "u": u}
    for block in blocks:
        block.reset()
    n_moved = 0
    for k in range(260):
        signals = {"y": air + rng.normal(0, 0.05), "r": 60.0 if k < 130 else 40.0, "u": u}
        active = {name: value for name, first, length, value in faults if first <= k < first + length}
        signals |= {name: last[name] if value == "stuck" else value for name, value in active.items() if name in last}
        last = signals
        r = signals["r"]
        found, of_c = (block.step([signals["y"]], [r], [signals["u"]])[0] for block in blocks)
        assert in_c.reason == in_python.reason
        np.testing.assert_allclose(of_c, found, rtol=1e-5)
        if np.isfinite(r):
            assert min(r, 30.0) <= found <= max(r, 61.0)
            assert abs(found - r) <= 3.0 + 1e-9
        if in_python.reason or not np.isfinite(list(signals.values())).all():
            np.testing.assert_array_equal([found, of_c], r)
        n_moved += found != r
        if "manual" not in active:
            u = law(air, found if 0 < found < 100 else 50.0)
        wall += (u - wall) / 40
        air += (wall - air) / 10
    assert faults or n_moved > 250


@pytest.mark.parametrize("change", ["manual", "twice the gain", "half the gain", "rounded", "velocity form"])
def test_it_backs_off_while_the_input_does_not_fit_the_law_and_then_returns(change):
    env = ye.YoulaEnv(OVEN, correction="setpoint")
    corrector = sy.SetpointCorrector(random_policy(env), env, guard=False)
    factor = {"twice the gain": 2.0, "half the gain": 0.5}.get(change, 1.0)
    rng = np.random.default_rng(0)
    wall = air = u = 50.0
    error = 0.0
    reasons = []
    for k in range(3000):
        y, r = air + rng.normal(0, 0.05), 45.0 + 10 * (k // 200 % 2)
        (setpoint,) = corrector.step([y], [r], [round(u * 4) / 4 if change == "rounded" else u])
        reasons.append(corrector.reason)
        assert corrector.reason is None or setpoint == r
        integrated = setpoint - y if change == "velocity form" else error
        move = 1.5 * (setpoint - y - error) + 0.05 * integrated
        if 500 <= k < 1200:
            move *= 0.0 if change == "manual" else factor
        u, error = u + move, setpoint - y
        wall += (u - wall) / 40
        air += (wall - air) / 10
    assert set(reasons[:500]) == set(reasons[-300:]) == {None}
    assert set(reasons[610:1200]) == {None if change in ("rounded", "velocity form") else "manual"}


def test_one_nan_latches_nothing_and_q_comes_back():
    corrector, _ = guarded_blocks()
    law, rng = back_calculation(), np.random.default_rng(0)
    corrector.reset()
    wall = air = u = 50.0
    for k in range(700):
        y = air + rng.normal(0, 0.05)
        u = law(y, corrector.step([np.nan if k == 50 else y], [52.0], [u])[0])
        wall += (u - wall) / 40
        air += (wall - air) / 10
        assert (corrector.reason == "observer") >= (50 <= k < 400)
    assert (corrector.fell_back, corrector.reason) == (False, None)


def test_its_range_is_reported_and_the_header_says_what_it_was_made_for():
    env = ye.YoulaEnv(LOOPS["PI"])
    policy = random_policy(env, scale=0.1)
    corrector = sy.SetpointCorrector(policy, env)
    (low,), (high,) = corrector.usual_range
    moves, users = [], behind(corrector, env)

    def act(signals):
        u = users(signals)
        moves.append(corrector._runtime.ports["setpoint"].item() - signals["r"][0])
        return u

    closed(env, act, 50)
    assert low <= min(moves) < max(moves) <= high < low + 5 * np.ptp(moves)
    header = sy.export_c(policy, env, ".", form="setpoint", margins=False)[1].read_text()
    text = " ".join(header.replace("\n *", "").split())
    for fact in (f"{low:+.3g} to {high:+.3g}", "kp = 1, ki = 0.5", "Sample time: 0.1 s"):
        assert fact in text
    assert "_track" not in header


def test_the_fmu_does_what_the_block_does():
    env = ye.YoulaEnv(LOOPS["PI"], correction="setpoint")
    policy = random_policy(env, scale=0.1)
    path = str(sy.export_fmu(policy, env, "trim.fmu", form="setpoint", margins=False))
    about = fmpy.read_model_description(path, validate=True)
    number = {each.name: [each.valueReference] for each in about.modelVariables}
    assert "track" not in number
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, Path("unpacked").resolve()), about)
    corrector, users = sy.SetpointCorrector(policy, env), sy.Controller(None, env)

    def act(signals):
        (y,), (r,), (u,) = signals["y"], signals["r"], users.last_input
        fmu.setReal(number["temperature"] + number["temperature_setpoint"] + number["power_applied"], [y, r, u])
        setpoint = fmu.getReal(number["temperature_setpoint_corrected"])
        fmu.doStep(0.0, 0.1)
        assert setpoint == pytest.approx(corrector.step([y], [r], [u]), abs=1e-5)
        return users.step([y], setpoint)

    closed(env, act, 60)


@pytest.mark.parametrize("anti_windup", [0.0, 2.0])
def test_the_correction_takes_the_law_to_a_limit_and_no_further_than_it_goes_by_itself(anti_windup):
    task = heater(input_limits=TIGHT, base_law=ye.PID(1.0, 0.5, anti_windup=anti_windup))
    env = ye.YoulaEnv(task)
    policy = random_policy(env, scale=0.2)
    corrector, silent = (sy.SetpointCorrector(each, env, guard=False) for each in (policy, None))
    integral, u, beyond = 0.0, 0.0, []

    def act(signals):
        nonlocal integral, u
        (y,), (r,) = signals["y"], signals["r"]
        assert silent.step([y], [r], [u]) == r
        (setpoint,) = corrector.step([y], [r], [u])
        wanted = integral + setpoint - y
        beyond.append(abs(wanted) - max(abs(integral + r - y), 1.0))
        u = np.clip(wanted, -1.0, 1.0)
        integral += 0.05 * (setpoint - y) + 0.1 * anti_windup * (u - wanted)
        return np.array([u])

    whole = sy.Controller(policy, env, guard=False)
    inputs = closed(env, act)
    np.testing.assert_allclose(inputs, closed(env, lambda signals: whole.step(**signals)), atol=1e-6)
    assert np.mean(np.abs(inputs) > 1 - 1e-9) > 0.05
    assert max(beyond) < 1e-9


def test_replay_gives_the_offset_of_the_setpoint():
    env = ye.YoulaEnv(heater(), correction="setpoint")
    policy = random_policy(env, scale=0.1)
    run = sy.simulate(policy, env, 1, episode_length=200)
    found = sy.replay(policy, env, sy.Log(run.u[0], run.y[0], run.t, r=run.r[0]), guard=False)
    corrector = sy.SetpointCorrector(policy, env, guard=False)
    offsets = [corrector.step(y, r, u) - r for y, r, u in zip(run.y[0], run.r[0], np.roll(run.u[0], 1), strict=True)]
    np.testing.assert_allclose(found.correction, offsets, atol=1e-5)
    assert "Correction of the setpoint" in str(found)


@pytest.mark.slow
def test_around_other_makers_pis_it_gains_nearly_as_much():
    env = ye.YoulaEnv(OVEN, correction="setpoint")
    block = CCorrector(trained(env), env)
    own, *others = (
        1 - oven_cost(law(), block) / oven_cost(law(), None)
        for law in (back_calculation, velocity_form, clamped_integrator)
    )
    assert own > 0.15
    assert min(others) > 0.8 * own


@pytest.mark.slow
def test_the_example_gains_around_simple_pid():
    assert runpy.run_path(ROOT / "examples/beside_your_pid.py")["relative_cost"](Path().resolve()) < 0.85


@pytest.mark.slow
@pytest.mark.skipif(not HAS_TOOLS, reason="needs arm-none-eabi-gcc and qemu-system-arm")
def test_the_block_passes_its_selftest_on_a_cortex_m4f():
    env = gym.make("DCMotor-v0", correction="setpoint")
    sy.export_c(random_policy(env, scale=0.002), env, ".", name="k", guard=True, margins=False, form="setpoint")
    found = run_on_board(Path())
    assert (found.failed_step, found.uses_double) == (0, False)
    assert found.flash < 64_000
    assert found.ram < 4_000

"""Angles, encoders, dead times, stiff plants, batches, tables and python-control's nonlinear systems."""

import pickle
import runpy
import warnings
from dataclasses import replace
from functools import cache

import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate
from helpers import ENV_IDS, ROOT, CController, heater, random_policy, servo
from hypothesis import given, settings
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from youla_envs.modelling.angles import shortest

STEP = 2 * np.pi / 1024


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def turntable(**changes):
    fields = {
        "measure": lambda x: wrap(x[0]),
        "angles": [0],
        "setpoint": ye.Steps(-3.14, 3.14, hold=(2.0, 3.0)),
        "cost": lambda x, u, r: wrap(x[0] - r) ** 2 + 1e-3 * u**2,
    }
    return servo(**fields | changes)


def encoder():
    return servo(measure=lambda x: STEP * np.round(x[0] / STEP), measurement_noise=0.0)


def wood_and_berry(**changes):
    """Their column (1973), in minutes, under the PIs of Luyben (1986)."""
    fields = {
        "dt": 0.5,
        "dynamics": control.tf([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]),
        "delay": [[2, 6], [14, 6]],
        "n_inputs": 2,
        "base_law": ye.PID(kp=[0.375, -0.075], ki=[0.375 / 8.29, -0.075 / 23.6]),
        "setpoint": ye.Steps([-1, -1], [1, 1], hold=(40, 80)),
        "cost": lambda x, u, r, du, y: (y - r) @ (y - r) + du @ du,
        "measurement_noise": 0.01,
        "episode_length": 150,
    }
    return ye.Task(**fields | changes)


def two_heaters(**changes):
    fields = {
        "dynamics": lambda x, u: np.array([[1.0, 0.3], [0.2, 1.0]]) @ u - x,
        "n_inputs": 2,
        "delay": [1, 4],
        "setpoint": ye.Steps([-1, -1], [1, 1], hold=(2.0, 5.0)),
        "cost": lambda x, u, r: (x - r) @ (x - r) + 0.01 * u @ u,
        "start": ye.Uniform([-1.0, -1.0], [1.0, 1.0]),
        "parameters": {},
        "measurement_names": None,
        "input_names": None,
    }
    return heater(**fields | changes)


@cache
def example(name):
    return runpy.run_path(str(ROOT / f"examples/{name}.py"))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(-1e4, 1e4), st.floats(0.1, 400))
def test_the_short_way_round_is_within_half_a_period_and_ends_at_the_same_angle(difference, period):
    found, untouched = shortest(np.array([difference, difference]), ((0, period),))
    assert abs(found) <= period / 2 + 1e-9
    assert np.exp(2j * np.pi * found / period) == pytest.approx(np.exp(2j * np.pi * difference / period), abs=1e-6)
    assert untouched == difference


@pytest.mark.parametrize(
    "law",
    [
        ye.PID(kp=4.0, ki=5.0, kd=0.6),
        ye.PID(kp=4.0, ki=5.0, kd=0.6, derivative_weight=1),
        control.tf([0.6, 4], [0.02, 1]),
        lambda x_hat, y, r: 4 * wrap(r - y) - 0.6 * x_hat[1],
    ],
)
def test_an_angle_is_held_where_it_wraps_as_one_that_does_not_wrap(law):
    options = {"x0": [3.0, 0.0], "setpoint": np.pi}
    wrapped = sy.simulate(None, turntable(base_law=law), **options)
    plain = sy.simulate(None, turntable(base_law=law, measure=lambda x: x[0], angles=()), **options)
    np.testing.assert_allclose(wrapped.x[:, 150:, 0], plain.x[:, 150:, 0], atol=2e-3)
    assert np.abs(wrapped.x[:, 200:, 0] - np.pi).max() < 0.01


@pytest.mark.slow
def test_a_deployed_controller_and_its_guard_take_an_angle_in_any_turn():
    task = turntable()
    policy = random_policy(ye.YoulaEnv(task), scale=0.005)
    guard = sy.Guard.calibrate(policy, task, n_episodes=40)
    run = sy.simulate(policy, task, 1)
    controller = sy.Controller(policy, task, guard)
    turns = 2 * np.pi * np.random.default_rng(0).integers(-3, 4, (300, 2))
    u = [controller.step(y + a, r + b) for y, r, (a, b) in zip(run.y[0], run.r[0], turns, strict=True)]
    np.testing.assert_allclose(u, run.u[0], atol=1e-3)
    assert controller.reason is None


def test_a_float_estimate_keeps_its_digits_over_many_turns():
    task = turntable(base_law=lambda x_hat, y, r: 4 * wrap(r - y) - 0.6 * x_hat[1], input_limits=(-100.0, 100.0))
    controller = CController(None, task)
    pole = np.exp(-3 * 0.02)
    angle, speed, errors = 0.0, 0.0, []
    for k in range(60_000):
        target = 8.0 * 0.02 * k
        (u,) = controller.step([wrap(angle)], [wrap(target)])
        angle += (speed - 10 / 3 * u) * (1 - pole) / 3 + 10 / 3 * u * 0.02
        speed = pole * speed + 10 / 3 * u * (1 - pole)
        errors.append(speed - 8)
    assert angle > 9000
    assert np.abs(errors[-1000:]).max() < 1e-3


@pytest.mark.parametrize(
    ("measure", "fix"),
    [
        (lambda x: wrap(x[0]), r"angles=\[0\]"),
        (lambda x: np.arctan2(np.sin(x[0]), np.cos(x[0])), r"angles=\[0\]"),
        (lambda x: (x[0] + 2) % 4 - 2, r"angles=\{0: 4"),
    ],
)
def test_an_undeclared_wrap_is_named(measure, fix):
    with pytest.warns(UserWarning, match=fix):
        turntable(measure=measure, angles=(), base_law=lambda x_hat, y, r: 4 * wrap(r - x_hat[0]) - 0.6 * x_hat[1])


@pytest.mark.slow
def test_no_built_in_task_and_no_encoder_draws_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tasks = [replace(gym.make(name).unwrapped.closed_loop.task) for name in ENV_IDS]
        assert [task.model.rounding for task in tasks] == [None] * len(tasks)
        assert encoder().model.rounding_steps == pytest.approx([STEP], rel=0.1)


def test_a_wrapping_log_is_fitted_and_an_undeclared_one_is_named():
    run = sy.simulate(None, turntable(), 1, episode_length=1500, plant_parameters={"gain": 12.0})
    log = sy.Log(run.u[0], wrap(run.y[0]), run.t)
    found = sy.fit(turntable(), log, ["gain"])
    assert found.parameters["gain"] == pytest.approx(12, rel=0.01)
    assert found.measurement_noise == pytest.approx([0.002], rel=0.1)
    with pytest.warns(UserWarning, match=r"seems to wrap.*angles=\[0\]"):
        sy.replay(None, servo(), log)


@pytest.mark.slow
def test_an_encoder_keeps_its_steps_and_has_the_smooth_loops_margins_and_gradient():
    task = encoder()
    counts = sy.simulate(None, task).y / STEP
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    ours, smooth = (control.margin(sy.loop_transfer(None, each))[:2] for each in (task, servo()))
    np.testing.assert_allclose(ours, smooth, rtol=1e-6)
    model = sy.APG(sy.YoulaRENPolicy, task, policy_kwargs={"margin_share": 0.5}, keep_margins=False, seed=0)
    assert sy.evaluate(model.learn(2_000_000), task).relative_cost < 0.8
    assert sy.certify(model, env=task).loop.holds


def test_each_input_arrives_after_its_own_delay_and_the_observer_knows():
    task = two_heaters(initial_input=0.0)
    run = sy.simulate(None, task, 1, x0=task.model.initial_estimate, noise_scale=0.0)
    plant = control.c2d(control.ss(-np.eye(2), [[1.0, 0.3], [0.2, 1.0]], np.eye(2), 0), 0.1)
    late = [np.pad(u, (delay, 0))[: len(u)] for u, delay in zip(run.u[0].T, (1, 4), strict=True)]
    expected = control.forced_response(plant, inputs=late, initial_state=run.x[0, 0]).outputs
    np.testing.assert_allclose(run.y[0].T, expected, atol=1e-5)
    assert not sy.check_task(task, n_steps=300)["A2"].violated
    assert sy.evaluate(sy.NMPC(horizon=15), task, 2).relative_cost < 0.8
    assert sy.replay(None, task, sy.Log(run.u[0], run.y[0])).rmse.max() < 1e-3


def test_a_matrix_of_delays_agrees_with_python_control_and_each_is_an_axis():
    task = wood_and_berry()
    run = sy.simulate(None, task, 1, noise_scale=0.0, plant_parameters={"delay[1,0]": 20})
    z = control.tf([1, 0], [1], 0.5)
    expected = np.zeros((2, 150))
    for (i, j), delay in np.ndenumerate([[2, 6], [20, 6]]):
        entry = control.c2d(task.dynamics[i, j], 0.5) / z ** int(delay)
        expected[i] += control.forced_response(entry, inputs=run.u[0, :, j]).outputs
    np.testing.assert_allclose(run.y[0].T, expected, atol=1e-8)
    axes = ye.YoulaEnv(task).closed_loop.draws.axes
    assert {f"delay[{i},{j}] {way}" for i, j in np.ndindex(2, 2) for way in ("up", "down")} <= set(axes)
    with pytest.raises(ValueError, match="room for delay\\[1,0\\] from 0 to 28"):
        sy.evaluate(None, task, plant_parameters={"delay[1,0]": 29})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"delay": [1, 2, 3]}, "one for each of the 2 inputs"),
        ({"delay": [1, 2.5]}, "whole number"),
        ({"delay": [[1, 2]]}, "must have shape"),
        ({"delay": [[1, 2], [3, -1]]}, "from 0 to 500"),
        ({"dynamics": lambda x, u: u - x, "start": ye.Uniform([0, 0], [1, 1])}, "linear python-control system"),
        ({"start": ye.Uniform([0, 0], [1, 1])}, "Leave out start"),
    ],
)
def test_a_wrong_delay_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        wood_and_berry(**changes)


def test_the_stiff_column_agrees_with_radau_over_its_whole_range_of_flows():
    column = example("stiff_column")
    model = column["task"].model
    p = type("Parameters", (), column["task"].parameters)
    rng = np.random.default_rng(0)
    corners = [[5, 10], [500, 1000], [5, 1000], [500, 10], [5, 10], [500, 1000], [500, 10], [5, 1000]]
    ours = theirs = column["first"]
    for u in [*corners, *np.exp(rng.uniform(np.log([5, 10]), np.log([500, 1000]), (12, 2)))]:
        ours = model.step(ours, u, model.nominal).full().ravel()
        solved = scipy.integrate.solve_ivp(
            lambda t, x, u=u: column["stages"](x, u, p), (0, 3600), theirs, "Radau", rtol=1e-7, atol=1e-9
        )
        theirs = solved.y[:, -1]
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


@pytest.mark.parametrize(("rate", "fix"), [(45.0, "substeps=[248]"), (5000.0, 'integrator="implicit"')])
def test_a_step_that_is_too_coarse_is_named_with_a_fix_that_works(rate, fix):
    fields = {
        "dynamics": lambda x, u: [x[1] - x[0], rate * (u[0] - x[1])],
        "measure": lambda x: x[0],
        "cost": lambda x, u, r: (x[0] - r) ** 2,
        "start": ye.Uniform([-1.0, 0.0], [1.0, 0.0]),
    }
    with pytest.raises(ValueError, match=f"too coarse.*{fix}"), pytest.warns(UserWarning, match=fix):
        heater(**fields)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        heater(**fields, **{"substeps": 8} if rate < 100 else {"integrator": "implicit"})


@pytest.mark.slow
def test_the_adjoint_passes_through_the_implicit_step():
    task = heater(
        dynamics=lambda x, u: [x[1] - x[0], 5000 * (u[0] - x[1] - 0.1 * x[1] ** 3)],
        integrator="implicit",
        measure=lambda x: x[0],
        cost=lambda x, u, r: (x[0] - r) ** 2 + 0.01 * u**2,
        start=ye.Uniform([-1.0, 0.0], [1.0, 0.0]),
    )
    model = sy.APG(sy.YoulaRENPolicy, task, keep_margins=False, seed=0).learn(1_000_000)
    assert sy.evaluate(model, task).relative_cost < 0.7


def runaway():
    """A batch whose second state is never seen, and which would reach infinity soon after its end."""
    return heater(
        dynamics=lambda x, u: [u[0] - x[0], x[1] ** 2],
        measure=lambda x: x[0],
        cost=lambda x, u, r: (x[0] - r) ** 2 + 0.01 * u**2,
        start=ye.Uniform([-1.0, 0.17], [1.0, 0.18]),
        process_noise=0.0,
        batch=True,
    )


def test_no_check_runs_past_a_batchs_end():
    task = runaway()
    model = sy.APG(sy.YoulaRENPolicy, task, seed=0).learn(1_000_000)
    report = sy.margins(model, task, n_draws=64)
    assert report.kept
    assert "no point of rest" in report.verdict
    assert list(report.costs_per_step) == ["nominal", "quiet sensor"]
    assert sy.evaluate(model, task, guard=sy.Guard.calibrate(model, task, n_episodes=200)).relative_cost < 0.9
    assert "A batch ends" in str(sy.check_task(task))
    with pytest.raises(ValueError, match="batch ends after 50 steps"):
        sy.evaluate(None, task, episode_length=51)
    with pytest.raises(ValueError, match="batch has no point of rest"):
        sy.APG(sy.YoulaRENPolicy, task, policy_kwargs={"margin_share": 0.5})


def test_after_a_batchs_end_the_network_fades_out():
    task = heater(batch=True, initial_input=0.0)
    controller = sy.Controller(random_policy(ye.YoulaEnv(task)), task)
    reasons = []
    for _ in range(60):
        controller.step([0.0], [0.0])
        reasons.append(controller.reason)
    assert reasons == [None] * 50 + ["range"] * 10


def test_a_pid_on_some_inputs_leaves_the_others_at_their_bias():
    task = two_heaters(
        base_law=ye.PID(1.0, 0.5, inputs=1, measurements=1, bias=[0.25, 0.0]),
        setpoint=0.5,
        cost=lambda x, u, r: (x[1] - r) ** 2,
    )
    run = sy.simulate(None, task, 1, noise_scale=0.0, episode_length=400)
    assert (run.u[0, :, 0] == 0.25).all()
    assert run.y[0, -1, 1] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"bounds_error": False, "fill_value": None}, {"bounds_error": False, "fill_value": 2.0}]
)
def test_a_table_of_two_variables_is_traced(options):
    rng = np.random.default_rng(0)
    grid = np.array([-9.0, -1.0, 0.5, 9.0]), np.array([9.0, 2.0, -9.0])
    values = rng.normal(size=(4, 3))
    table = scipy.interpolate.RegularGridInterpolator(grid, values, **options)
    uses = [
        lambda x, u: table((x[0], u[0])),
        lambda x, u: table([x[0], u[0]]),
        lambda x, u: scipy.interpolate.interpn(grid, values, (x[0], u[0]), **options),
    ]
    for x, u in rng.uniform(-1, 1, (3, 2)) * (12 if options else 8):
        slopes = [(table((x + a, u + b)) - table((x, u))) / 1e-6 for a, b in 1e-6 * np.eye(2)]
        for use in uses:
            np.testing.assert_allclose(np.ravel(ye.linearize(use, [x], [u])), slopes, atol=1e-5)


def test_another_kind_of_table_is_refused_with_the_one_to_use():
    spline = scipy.interpolate.CubicSpline([0, 1, 2], [0, 1, 0])
    with pytest.raises(ye.TraceError, match="RegularGridInterpolator"):
        ye.linearize(lambda x, u: spline(x[0]), [0.5], [0.0])


def test_an_interconnection_agrees_with_python_control():
    valve = control.nlsys(None, lambda t, x, u, p: p["k"] * np.tanh(u), inputs="u", outputs="q", params={"k": 2.0})
    inner = control.summing_junction(["q", "-y"], "e")
    plant = control.interconnect(
        [valve, inner, control.tf2ss([1], [1, 1], inputs="e", outputs="y")], inputs="u", outputs="y"
    )
    task = heater(dynamics=plant, parameters={})
    run = sy.simulate(None, task, 1, x0=[0.2], noise_scale=0.0, gains={"kp": 0, "ki": 0}, plant_parameters={"k": 3.0})
    expected = control.input_output_response(plant, run.t, 0.0, [0.2], solve_ivp_kwargs={"rtol": 1e-9}).outputs
    np.testing.assert_allclose(run.y[0, :, 0], expected, atol=1e-5)
    slopes = task.model.step([0.1], [0.4], [3.0]).full().item() - 0.1
    assert slopes == pytest.approx(plant.dynamics(0, [0.1], [0.4], {"k": 3.0})[0] * -np.expm1(-0.2) / 2, rel=1e-4)


def test_a_system_that_reads_time_or_has_an_algebraic_loop_is_refused():
    timed = control.nlsys(lambda t, x, u, p: u - x + np.sin(t), states=1, inputs=1, outputs=1)
    with pytest.raises(ValueError, match=r"reads the time t.*disturbance="):
        heater(dynamics=timed)
    with pytest.raises(ValueError, match="reads the time t"):
        heater(base_law=control.nlsys(None, lambda t, x, u, p: u * (t > 1), inputs=1, outputs=1))
    static = control.nlsys(None, lambda t, x, u, p: np.tanh(u), inputs=1, outputs=1)
    with pytest.raises(ValueError, match="algebraic loop"):
        heater(base_law=control.feedback(static, 0.5))


FEATURES = {
    "load and preview": lambda: heater(
        dynamics=lambda x, u, p, d: p.gain * u - p.loss * x + d,
        disturbance=ye.Steps(-1.0, 1.0, hold=(1.0, 3.0)),
        measured_disturbances={0: 0.05},
        preview=12,
    ),
    "angle": lambda: turntable(preview=2),
    "encoder": encoder,
    "delay for each input": two_heaters,
    "matrix of delays": wood_and_berry,
    "implicit": lambda: example("stiff_column")["task"],
    "batch": lambda: example("batch_crystalliser")["task"],
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "implicit")) for name in FEATURES]
)
def test_the_c_closes_the_loop_at_pythons_cost(name):
    task = pickle.loads(pickle.dumps(FEATURES[name]()))
    policy = random_policy(ye.YoulaEnv(task), scale=0.005)
    controller = CController(policy, task)
    plant = ye.YoulaEnv(task, wiring="direct")
    _, info = plant.reset(seed=3)
    cost, done = 0.0, False
    while not done:
        given = [info["measurement"], info.get("setpoint_ahead", info["setpoint"])]
        if "disturbance" in info:
            given.append(info["disturbance"])
        _, reward, _, done, info = plant.step(controller.step(*given))
        cost -= reward
    expected = sy.evaluate(policy, task, 1, seed=3)
    assert cost == pytest.approx(expected.mean_cost, rel=1e-3)
    assert cost != pytest.approx(expected.base_cost, rel=1e-3)

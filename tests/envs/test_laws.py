"""Base laws with state, limits on the input's rate, known delays and the designed observer."""

import control
import numpy as np
import pytest
from helpers import CController, random_policy, scalar_task
from hypothesis import given, settings
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.nets.explicit import explicit_shapes

DT = 0.1
s, z = control.tf("s"), control.tf([1, 0], 1, DT)


def loop_task(base_law, **changes):
    """x⁺ = 0.9·x + 0.1·u about a setpoint of 1, with no observer given."""
    fields = {
        "step": lambda x, u: 0.9 * x + 0.1 * u,
        "observer": None,
        "setpoint": 1.0,
        "cost": lambda x, u, r: (x - r) ** 2,
    }
    return scalar_task(base_law=base_law, **fields | changes)


def respond(task, y, r, policy=None):
    controller = sy.Controller(policy, task)
    return np.array([controller.step(*pair) for pair in zip(y, r, strict=True)])


def signals(size=1):
    y, r = np.random.default_rng(0).normal(size=(2, 30, size))
    y[0] = r[0] = 0
    return y, r


def filtered(system, signal):
    return control.forced_response(system, inputs=signal.T, squeeze=False).outputs.T


def constant_q(task, value):
    matrices = {name: np.zeros(shape) for name, shape in explicit_shapes(2, 1, 0, 0).items()}
    return sy.YoulaRENPolicy.from_explicit(task, matrices | {"by": [value]})


@given(*[st.floats(0.1, 2)] * 3, st.floats(0, 1), st.floats(0, 1), st.sampled_from([None, 0.0, 0.3]))
@settings(max_examples=15)
def test_the_pid_is_the_textbooks(kp, ki, kd, b, c, Tf):
    law = ye.PID(kp, ki, kd / 10, bias=0.7, derivative_filter=Tf, setpoint_weight=b, derivative_weight=c)
    backward, (y, r) = (z - 1) / (DT * z), signals()
    derivative = kd / 10 * backward / (1 + (kd / (100 * kp) if Tf is None else Tf) * backward)
    expected = 0.7 + kp * (b * r - y) + filtered(ki * DT / (z - 1), r - y) + filtered(derivative, c * r - y)
    np.testing.assert_allclose(respond(loop_task(law), y, r), expected, atol=1e-9)


def test_the_pid_starts_without_a_bump_far_from_zero():
    task = loop_task(ye.PID(2.0, 1.0, 0.1, bias=300.0, setpoint_weight=0.5))
    np.testing.assert_allclose(respond(task, [350.0] * 3, [350.0] * 3), 300.0)


def test_each_input_of_a_pid_can_act_on_another_measurement():
    law = ye.PID(kp=[1.0, 2.0], measurements=[2, 0])
    plant = {"step": lambda x, u: 0.5 * x + 0.1 * np.array([u[1], 0, u[0]]), "start": ye.Normal(np.zeros(3), 1.0)}
    task = loop_task(law, n_inputs=2, setpoint=[1.0, 1.0], cost=lambda x, u, r: r @ x[:2], **plant)
    assert respond(task, [[1, 2, 3]], [[5, 7]]).tolist() == [[2, 12]]


@pytest.mark.parametrize(
    "law",
    [ye.PID(1.0, 2.0), 1 + 2 / s, 0.2 * DT / (z - 1)],
    ids=["PID", "conditioned", "no feedthrough"],
)
def test_an_integrator_does_not_wind_up(law):
    task = loop_task(law, input_limits=(-2, 2))
    briefly, for_long = (respond(task, [0] * (n + 20), [5] * n + [-5] * 20)[-20:] for n in (300, 1500))
    np.testing.assert_allclose(briefly, for_long, atol=1e-6)
    assert for_long[-1] < 2


@pytest.mark.parametrize("law", [2 * (s + 1) / (s + 5), control.ss(1 + 2 / s), (z - 0.5) / (z - 0.9), control.tf(2, 1)])
def test_a_python_control_system_is_sampled_by_tustin(law):
    y, r = signals()
    sampled = law.sample(DT, "tustin") if law.isctime(strict=True) else control.tf(law.num, law.den, DT)
    np.testing.assert_allclose(respond(loop_task(law), y, r), filtered(sampled, r - y), atol=1e-9)


def test_a_transfer_matrix_is_realised_with_shared_poles_once():
    entries = [[1 + 1 / s, 0.5 / s], [2 / s, 1 / s + 1 / (s + 1)]]  # the residue at 0 has rank 1
    plant = {"step": lambda x, u: 0.5 * x + 0.01 * u, "start": ye.Normal([0, 0], 1.0), "cost": lambda x, u, r: r @ x}
    task, (y, r) = loop_task(control.combine_tf(entries), n_inputs=2, setpoint=[1.0, 1.0], **plant), signals(2)
    expected = [sum(filtered(G.sample(DT, "tustin"), (r - y)[:, [j]]) for j, G in enumerate(row)) for row in entries]
    np.testing.assert_allclose(respond(task, y, r), np.hstack(expected), atol=1e-8)
    assert task.model.law.n_states == 2


def test_a_transfer_matrix_is_a_plant_too():
    G = control.combine_tf([[1 / (s - 1), 2 / (s - 1)], [1 / (s + 2), 1 / (s + 3)]])
    model, point = ye.linear_task(G, DT).model, np.exp(0.3j)
    A, B, C = (model.nominal[a:b].reshape(shape) for a, b, shape in ((0, 9, (3, 3)), (9, 15, (3, 2)), (15, 21, (2, 3))))
    expected = [[G[i, j].sample(DT)(point) for j in range(2)] for i in range(2)]
    np.testing.assert_allclose(C @ np.linalg.solve(point * np.eye(3) - A, B), expected)


def test_an_nlsys_is_a_base_law():
    law = control.nlsys(
        lambda t, x, e, p: -x + e,
        lambda t, x, e, p: p["k"] * np.tanh(x) + e,
        inputs=1,
        outputs=1,
        states=1,
        params={"k": 2.0},
    )
    t = DT * np.arange(20)
    task = loop_task(law)
    np.testing.assert_allclose(respond(task, 0 * t, 0 * t + 1)[:, 0], 2 * np.tanh(1 - np.exp(-t)) + 1, atol=1e-5)
    assert task.model.law.gains == {"k": 2.0}


def test_a_law_with_state_is_saturated_once_so_that_it_can_cancel_q():
    """Saturated by itself, it could not go below 0 to make up for Q's 0.8."""
    task = loop_task(ye.PID(1.0, 1.0), input_limits=(0, 1), setpoint=0.3)
    run = sy.simulate(constant_q(task, 0.8), task, episode_length=500)
    np.testing.assert_allclose(run.x[:, -1], 0.3, atol=1e-6)
    assert sy.evaluate(constant_q(task, 0.8), task, 4, episode_length=500).costs == pytest.approx(run.costs)


def test_the_laws_state_runs_on_the_noisy_measurement():
    task = loop_task(ye.PID(0.0, 1.0), measurement_noise=0.5)
    run = sy.simulate(None, task, 1)
    np.testing.assert_allclose(np.diff(run.u[0, :, 0]), DT * (run.r - run.y)[0, :-1, 0], atol=1e-12)


@pytest.mark.parametrize("make", [sy.Controller, CController])
@pytest.mark.parametrize("law", [ye.PID(5.0, 1.0), lambda x_hat, y, r: 5 * (r - y)])
def test_the_rate_limit_holds_whatever_q_does(make, law):
    task = loop_task(law, input_rate=2.0, initial_input=0.5)
    controller = make(random_policy(ye.YoulaEnv(task), scale=1.0), task)
    u = [0.5, *(controller.step(y, r)[0] for y, r in zip(*signals(), strict=True))]
    assert np.abs(np.diff(u)).max() == pytest.approx(0.2, abs=1e-6)


def test_a_known_delay_reaches_plant_observer_and_analysis():
    task = loop_task(ye.PID(0.5, 0.5), delay=3, initial_input=0.25, initial_estimate=0.4)
    run = sy.simulate(None, task, x0=[[0.4]])
    arrived = np.append([0.25] * 3, run.u[0, :, 0])[:19]
    np.testing.assert_allclose(run.x[0, 1:, 0], 0.9 * run.x[0, :-1, 0] + 0.1 * arrived)
    env = ye.YoulaEnv(task)
    env.reset(options={"x0": [0.4]})
    assert max(abs(env.step([np.sin(k)])[0][0]) for k in range(10)) < 1e-12
    point = np.exp(0.2j)
    assert sy.loop_transfer(None, task)(point) == pytest.approx(
        ((0.5 + 0.05 / (z - 1)) * 0.1 / (z - 0.9) / z**3)(point)
    )
    assert [finding.verdict for finding in sy.check_task(task).values()] == ["holds"] * 5


def test_the_cost_sees_the_change_of_the_input():
    task = loop_task(ye.PID(1.0, 1.0), cost=lambda x, u, r, du: du**2 + (x - r) ** 2, initial_input=0.2)
    run = sy.simulate(None, task)
    expected = (np.diff(run.u, axis=1, prepend=0.2) ** 2 + (run.x - run.r) ** 2).sum(axis=(1, 2))
    np.testing.assert_allclose(sy.evaluate(None, task, 4).costs, expected)


def test_state_limits_add_a_penalty_only_near_and_beyond_them():
    free, limited = (loop_task(ye.PID(1.0, 1.0), state_limits=(-np.inf, high)) for high in (np.inf, 3.0))
    gaps = [float(limited.model.cost(x, 0, 1) - free.model.cost(x, 0, 1)) for x in (-9, 2.9, 3.2, 3.4)]
    assert gaps[:2] == [0, 0]
    assert 0 < gaps[2] < gaps[3]


@pytest.mark.slow
def test_a_designed_observer_holds_an_unstable_plant_and_starts_where_it_settles():
    task = ye.Task(
        dt=0.05,
        dynamics=lambda x, u: [x[1], np.sin(x[0] - 40) + u[0] - 7],
        measure=lambda x: x[0],
        base_law=lambda x_hat: 7 - 4 * (x_hat[0] - 40) - 3 * x_hat[1],
        cost=lambda x: (x[0] - 40) ** 2,
        start=ye.Uniform([39.5, -0.2], [40.5, 0.2]),
        measurement_noise=0.01,
    )
    np.testing.assert_allclose(task.model.initial_estimate, [40, 0], atol=1e-6)
    assert sy.check_task(task, n_steps=600).violations == []
    assert ye.YoulaEnv(task).action_space.sizes[0] < 1  # its spread, not its level of 7


@pytest.mark.slow
@pytest.mark.parametrize("nonlinear", [False, True])
def test_check_task_names_the_state_that_does_not_converge(nonlinear):
    def plant(x, u):
        return [0.5 * (np.sin(x[0]) if nonlinear else x[0]) + 0.1 * u[0], x[1] + 0.1 * x[0]]

    fields = {"step": plant, "start": ye.Normal([0, 0], 1.0), "cost": lambda x, u, r: (x[0] - r) ** 2}
    drifting = loop_task(ye.PID(1.0, 1.0), state_names=["speed", "distance"], **fields)
    assert sy.check_task(drifting, n_steps=400)["A1"].culprit == "distance"
    counter = ye.DynamicLaw(initial=lambda y: y, output=lambda: 0.0, update=lambda z, _, y: z + y, state_names=["sum"])
    report = sy.check_task(loop_task(counter, step=lambda x, u: plant([x[0], 0], u)[0]), n_steps=400)
    assert "the state responsible: the base law's sum" in str(report)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: loop_task(ye.PID([1.0, 2.0])), r"kp \(n_inputs=1\)"),
        (lambda: loop_task(ye.PID(1.0, measurements=3)), "indices from 0 to 0"),
        (lambda: loop_task(ye.PID(1.0), setpoint=[1.0, 2.0]), "one setpoint for each"),
        (lambda: loop_task(ye.PID(-50.0), episode_length=200), "does not hold this plant"),
        (lambda: loop_task(1 + s), "more zeros than poles"),
        (lambda: loop_task(control.tf(1, [1, 0], 1.0)), "sample time 1.0, but dt is 0.1"),
        (lambda: loop_task(ye.DynamicLaw(output=lambda z: z, initial=0.0)), "both initial= and update="),
        (lambda: loop_task(ye.PID(1.0), retuned={"kpp": 1.0}), "Did you mean 'kp'"),
        (lambda: loop_task(ye.PID(1.0), reference=lambda: 0.0), "not both"),
        (lambda: loop_task(ye.PID(1.0), cost=lambda x: x**2), "cost ignores the setpoint"),
        (lambda: loop_task(ye.PID(1.0), disturbance=ye.Noise(1.0)), "plant ignores the disturbance"),
        (lambda: loop_task(ye.PID(1.0), input_rate=0), "input_rate"),
        (lambda: loop_task(ye.PID(1.0), delay=0.5), "whole number"),
    ],
)
def test_bad_loops(make, message):
    with pytest.raises(ValueError, match=message):
        make()

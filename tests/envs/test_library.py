"""Tables, solves, rounding, array parameters and python-control's plants."""

import math

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import scalar_task

import sb3_youla as sy
import youla_envs as ye

POINTS = np.array([-3, -1, -0.5, 0, 0.25, 0.5, 1.5, 2, 2.5, 3.7])


@pytest.mark.parametrize(
    "f",
    [
        lambda a: np.interp(a, [-1, 0, 2], [3, 1, 5]),
        lambda a: np.interp(a, [-1, 0, 2], [3, 1, 5], left=7, right=-7),
        lambda a: np.sum(np.interp([a, 2 * a, 1.0], [-1, 0, 2], [a, 1, 5])),
        lambda a: np.round(a) + 10 * np.sum(np.round(np.array([a, 0.26]), 1)) + 100 * round(a),
        lambda a: np.deg2rad(a) + np.rad2deg(a) + np.radians(a),
        lambda a: np.linalg.solve([[0.0, 1 + a * a], [2.0, a]], [a, 1.0]) @ [1, 10],
        lambda a: np.linalg.solve(np.eye(5)[::-1] * 9 + a * np.tri(5), np.arange(10.0).reshape(5, 2))[3, 1],
        lambda a: np.linalg.inv(np.array([[5, a], [1, 2]]))[0, 1],
    ],
)
def test_traced_functions_equal_numpy_in_the_engine(f):
    task = scalar_task(cost=lambda x: f(x[0]), episode_length=1)
    np.testing.assert_allclose(sy.evaluate(None, task, x0=POINTS[:, None]).costs, [f(a) for a in POINTS], atol=1e-12)


def test_numpy_is_itself_again_after_a_trace_even_one_that_fails():
    before = np.interp, np.linalg.solve
    with pytest.raises(ye.TraceError, match="rise strictly"):
        scalar_task(cost=lambda x: np.interp(x, [1, 0], [0, 1]))
    assert (np.interp, np.linalg.solve) == before


@pytest.mark.parametrize(
    ("cost", "named"),
    [
        (lambda x: np.linalg.eigvals(np.array([[x[0]]])), "np.linalg.eigvals"),
        (lambda x: math.erf(x[0]), "math.erf"),
        (lambda x: np.interp(x, [0, 1], [0, 1], period=1), "np.interp with a period"),
    ],
)
def test_what_cannot_be_traced_is_named_with_its_line(cost, named):
    with pytest.raises(ye.TraceError, match=r"test_library.py, line \d+") as caught:
        scalar_task(cost=cost)
    assert named in str(caught.value)


def test_array_parameters_are_changed_whole_or_by_entry_and_each_is_an_axis():
    parameters = {"M": [[0.5, 0.1], [0.2, 0.4]], "b": ye.Uniform([1, 2], [1, 2])}
    plant = {"step": lambda x, u, p: p.M @ x + p.b, "observer": None, "base_law": lambda: 0.0, "cost": lambda x: x @ x}
    task = scalar_task(parameters=parameters, start=ye.Normal([0, 0], 1), exact_parameters=["b"], **plant)
    for change, expected in (({}, [1.7, 3.0]), ({"M[0,1]": 0.6}, [2.7, 3.0]), ({"b": [0, 0]}, [0.7, 1.0])):
        run = sy.simulate(None, ye.YoulaEnv(task, plant_parameters=change), x0=[[1, 2]])
        np.testing.assert_allclose(run.x[0, 1], expected)
    assert [name for name in ye.YoulaEnv(task).closed_loop.draws.axes if name.endswith("up")][:5] == [
        *(f"M[{i},{j}] up" for i in (0, 1) for j in (0, 1)),
        "actuator_gain[0] up",
    ]
    with pytest.raises(ValueError, match=r"'b' must have shape \(2,\)"):
        ye.YoulaEnv(task, plant_parameters={"b": 1.0})


def pendulum(t, x, u, params):
    return np.array([x[1], -params["w"] * np.sin(x[0]) - x[1] + u[0] + u[1]])


SHAPE = {"inputs": 2, "states": 2, "outputs": 1, "params": {"w": 3.0}}
FIELDS = {
    "dt": 0.02,
    "base_law": lambda: 0.5,
    "cost": lambda x: x @ x,
    "start": ye.Normal([0, 0], 1),
    "disturbance": 0.2,
}


@pytest.mark.parametrize(
    "system",
    [
        control.nlsys(pendulum, lambda t, x, u, params: 2 * x[0], **SHAPE),
        control.ss([[0, 1], [-3, -1]], [[0, 0], [1, 2]], [[2, 0]], 0),
    ],
    ids=["nlsys", "ss"],
)
def test_a_python_control_plant_follows_its_own_simulation(system):
    run = sy.simulate(None, ye.Task(dynamics=system, **FIELDS), x0=[[1.0, 0.0]])
    theirs = control.input_output_response(
        system, run.t, [0.5, 0.2], [1.0, 0.0], solve_ivp_kwargs={"rtol": 1e-9, "atol": 1e-9}
    )
    np.testing.assert_allclose(run.y[0, :, 0], theirs.outputs.ravel(), atol=1e-6)


def test_an_nlsys_brings_its_parameters_and_is_checked():
    system = control.nlsys(pendulum, None, **SHAPE | {"outputs": 2})
    assert "w up" in ye.YoulaEnv(ye.Task(dynamics=system, **FIELDS)).closed_loop.draws.axes
    with pytest.raises(ValueError, match="continuous-time system as dynamics="):
        ye.Task(step=system, **FIELDS)
    with pytest.raises(ValueError, match="has 2 inputs, but"):
        ye.Task(dynamics=system, **FIELDS | {"disturbance": None})
    with pytest.raises(ValueError, match="feedthrough"):
        ye.Task(dynamics=control.nlsys(pendulum, lambda t, x, u, params: x[0] + u[0], **SHAPE), **FIELDS)


def machine():
    """A linear plant about a level of 50, behind an interface that hides its model."""
    task = scalar_task(step=lambda x, u: 0.8 * x + u + 10, start=ye.Uniform(49, 51), cost=lambda x: (x - 52) ** 2)
    return gym.Wrapper(ye.YoulaEnv(task, wiring="direct", episode_length=50))


@pytest.mark.slow
def test_a_wrapped_env_gets_a_pid_and_an_observer_whose_innovation_ignores_the_action():
    env = ye.YoulaWrapper(machine(), base_law=ye.PID(0.1, 0.5), dt=0.1, setpoint=52.0, fitting_steps=1000)
    controller, (_, info) = sy.Controller(None, env), env.reset(seed=0)
    for _ in range(49):
        expected = controller.step(info["measurement"])
        *_, info = env.step([0.0])
        assert info["control"] == pytest.approx(expected)
    assert info["measurement"] == pytest.approx(52, abs=0.01)
    env.reset(seed=1)
    innovations = [env.step([3 * np.sin(k)])[0][0] for k in range(30)]
    assert np.abs(innovations[3:]).max() < 1e-3
    assert sy.ARS(sy.YoulaRENPolicy, env, n_delta=4, n_eval_episodes=1, seed=0).learn(8000).improved


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base_law": ye.PID(1.0)}, "dt, which a base law with state needs"),
        ({"base_law": lambda y: 0.0, "measure": lambda x: x}, "together, or none"),
        ({"base_law": lambda y: 0.0, "setpoint": 1.0}, "not given the setpoint"),
    ],
)
def test_bad_wrappers(options, message):
    with pytest.raises(ValueError, match=message):
        ye.YoulaWrapper(machine(), **options)


def test_a_fitted_predictors_innovation_size_counts_the_start_of_an_episode():
    env = ye.YoulaWrapper(machine(), base_law=ye.PID(0.1, 0.5), dt=0.1, setpoint=52.0, fitting_steps=1000)
    seen = [[env.reset(seed=seed)[0], *(env.step([0.0])[0] for _ in range(49))] for seed in range(20)]
    assert np.sqrt(np.mean(np.square(seen))) == pytest.approx(env.observation_space.sizes[0], rel=0.3)

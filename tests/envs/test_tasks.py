"""Tasks that users define."""

import math
import runpy

import casadi
import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.integrate
from helpers import ROOT, random_policy, run_python, scalar_task, small_ars, weights
from sb3_contrib import ARS, RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import SubprocVecEnv

import sb3_youla as sy
import youla_envs as ye


def branching(x, u):
    return x if x[0] > 0 else u


def with_math(x, u):
    return [math.sin(x[0])]


def stored_in_floats(x, u):
    result = np.zeros(1)
    result[0] = x[0]
    return result


def too_long(x, u):
    return [x[0], u[0]]


def rare_ufunc(x, u):
    return np.cbrt(x)


def rare_casadi(x, u):
    return casadi.erfinv(x[0])


@pytest.mark.parametrize(
    ("step", "fix"),
    [
        (branching, r"youla_envs\.where"),
        (with_math, r"np\.sin"),
        (stored_in_floats, "return a list"),
        (too_long, "must return 1"),
        (rare_ufunc, r"np\.cbrt, which the engine lacks"),
        (rare_casadi, "erfinv, which the engine lacks"),
    ],
)
def test_trace_errors_name_the_function_and_the_fix(step, fix):
    with pytest.raises(ye.TraceError, match=f"'{step.__name__}'.*{fix}"):
        scalar_task(step=step)


DOUBLE_INTEGRATOR = [[1.0, 0.1], [0.0, 1.0]], [[0.0], [0.1]]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ye.linear_task(control.ss(*DOUBLE_INTEGRATOR, [[1, 0]], 0, 0.1), dt=0.2), "sample time 0.1.*c2d"),
        (lambda: ye.linear_task((*DOUBLE_INTEGRATOR, [[1, 0]])), "no sample time"),
        (lambda: ye.linear_task((*DOUBLE_INTEGRATOR, [[0, 1]]), 0.1), "not detectable.*Add a measurement"),
        (lambda: ye.linear_task((np.eye(2), [[1], [0]], np.eye(2)), 0.1), "not stabilisable"),
        (lambda: ye.linear_task((*DOUBLE_INTEGRATOR, [[1, 0]]), 0.1, K=[[-1, -1]]), "A − B·K"),
        (lambda: ye.linear_task((*DOUBLE_INTEGRATOR, [[1, 0, 0]]), 0.1), r"C must have shape \(any, 2\)"),
        (
            lambda: scalar_task(step=lambda x, u: 2 * x, measure=lambda x: 0 * x, observer=ye.Kalman(1, 1)),
            "measure f",
        ),
        (lambda: scalar_task(dynamics=lambda x, u: u), "exactly one"),
        (lambda: scalar_task(input_limits=(1, -1)), "low < high"),
    ],
)
def test_bad_tasks(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_lqg_gains_are_those_of_python_control():
    plant = control.ss([[0, 1], [2, -1]], [[0], [1]], [[1, 0]], 0)
    task, sampled = ye.linear_task(plant, 0.1, Q=[3, 1], R=0.5, process_noise=0.1), control.c2d(plant, 0.1)
    K = control.dlqr(sampled, np.diag([3, 1]), 0.5)[0]
    L = control.dlqe(sampled.A, np.eye(2), sampled.C, 0.01 * np.eye(2), 1e-4)[0]
    np.testing.assert_allclose(task.model.base_law([1, 2], 0, []).full(), -K @ [[1], [2]])
    np.testing.assert_allclose(task.model.observers[0]([0, 0], 0, 1).full(), L)


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_integrators_converge_at_their_order(integrator, order):
    exact = scipy.integrate.solve_ivp(lambda t, x: np.sin(x) + 0.3, (0, 1), [1.0], rtol=1e-12, atol=1e-12).y[0, -1]
    common = {"step": None, "dt": 1.0, "dynamics": lambda x, u: np.sin(x) + u, "integrator": integrator}
    errors = [float(scalar_task(**common, substeps=n).model.step(1.0, 0.3, [])) - exact for n in (16, 32)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@pytest.mark.slow
def test_own_task_is_compiled_survives_subprocesses_and_loads_elsewhere(capsys):
    task = runpy.run_path(ROOT / "examples/two_tanks.py")["task"]
    subprocesses = SubprocVecEnv([lambda: ye.YoulaEnv(task)] * 2)
    models = [small_ars(env).learn(20_000) for env in (ye.YoulaEnv(task), subprocesses)]
    subprocesses.close()
    assert "Stepping" not in capsys.readouterr().err
    np.testing.assert_array_equal(*map(weights, models))
    models[1].save("model")
    printed = run_python("-c", "import sb3_youla as sy; print(sy.ARS.load('model').predict([0.1, 0.2])[0])")
    assert printed.strip() == str(models[0].predict([0.1, 0.2])[0])


@pytest.fixture
def wrapped():
    return runpy.run_path(ROOT / "examples/wrapped_env.py")["make_env"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda env: sy.ARS(sy.YoulaRENPolicy, env, n_delta=2, n_eval_episodes=1, seed=0, keep_best=False),
        lambda env: ARS(sy.YoulaRENPolicy, env, n_delta=2, seed=0),
        lambda env: RecurrentPPO(sy.YoulaRENPolicy, env, n_epochs=1, seed=0),
        lambda env: PPO(sy.YoulaRENPolicy, sy.HistoryWrapper(env, 4), n_steps=128, n_epochs=1, seed=0),
    ],
)
def test_every_algorithm_trains_on_a_wrapped_env(wrapped, make):
    model = make(wrapped())
    assert sy.evaluate(model, wrapped(), 2).relative_cost == 1
    assert sy.evaluate(model.learn(200), wrapped(), 2).relative_cost != 1


def test_what_needs_gradients_says_why_it_cannot_run_on_a_wrapped_env(wrapped):
    policy = random_policy(wrapped())
    for call in (lambda: sy.APG(sy.YoulaRENPolicy, wrapped()), lambda: sy.attack(policy, wrapped(), 0.1)):
        with pytest.raises(ValueError, match=r"differentiates the plant.*YoulaWrapper.*Task"):
            call()


def test_controller_of_a_wrapped_env_applies_the_same_inputs(wrapped):
    env, policy = wrapped(), random_policy(wrapped())
    controller, (observation, info), state = sy.Controller(policy, env), env.reset(seed=0), None
    for _ in range(20):
        u = controller.step(info["measurement"])
        action, state = policy.predict(observation, state)
        observation, *_, info = env.step(action)
        np.testing.assert_allclose(u, info["control"], atol=1e-6)


def test_wrapper_names_a_function_of_the_wrong_size():
    env = ye.YoulaWrapper(
        gym.make("Pendulum-v1"),
        base_law=too_long,
        observer=lambda x: x,
        measure=lambda x: x,
        initial_estimate=[0] * 3,
    )
    env.reset()
    with pytest.raises(ValueError, match=r"'too_long'.*shape \(1,\)"):
        env.step([0.0])


def test_the_entries_of_a_linear_plant_are_parameters():
    task = ye.linear_task((*DOUBLE_INTEGRATOR, [[1, 0]]), 0.1)
    env = ye.YoulaEnv(task, noise_scale=0.0, plant_parameters={"B_1_0": 0.3})
    env.reset(options={"x0": [0.0, 0.0]})
    assert env.step([1.0])[4]["state"].tolist() == [0.0, 0.3]


def test_wrappers_inside_the_youla_wrapper_are_part_of_the_plant():
    plant = gym.wrappers.FlattenObservation(gym.make("Pendulum-v1"))
    env = ye.YoulaWrapper(
        plant, base_law=lambda: 0, observer=lambda x: x, measure=lambda x: x, initial_estimate=[0] * 3
    )
    assert sy.certify(small_ars(env)).holds

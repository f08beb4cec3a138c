"""A task is the user's Python, and stays one plant in every copy."""

import itertools
import pickle
import random
import sys
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from helpers import CController, scalar_task

import sb3_youla as sy
import youla_envs as ye
from youla_envs.tracing.tracer import trace

POLE = 0.5


@dataclass
class Constants:
    a: float = 0.5
    b: float = 1.0


DEFAULTS = Constants()


def first_step(env):
    env.reset(seed=0, options={"x0": [1.0]})
    return env.step([0.0])[4]["state"][0]


@pytest.mark.parametrize(
    "step",
    [
        lambda x, u, p=None: p.a * x + u,
        lambda x, u, params=None: params.a * x + u,
        lambda x, u, p=DEFAULTS: p.a * x + p.b * u,
        lambda x, u, k=1.0, *, p: k * p.a * x + u,
        partial(lambda x, u, p: p.a * x + u, p=SimpleNamespace(a=0.5)),
    ],
)
def test_parameters_reach_a_function_however_it_asks_for_them(step):
    task = scalar_task(step=step, parameters={"a": 0.5})
    assert first_step(ye.YoulaEnv(task, plant_parameters={"a": 0.9})) == pytest.approx(0.9)


def test_signals_with_defaults_are_passed_and_bound_constants_are_not():
    task = scalar_task(
        step=lambda x, u, k=0.25, d=0.0: k * x + u + d, cost=lambda x, u, r=3.0: r * x**2, disturbance=2.0
    )
    assert first_step(ye.YoulaEnv(task)) == pytest.approx(2.25)
    assert float(task.model.cost(1.0, 0.0, [])) == 3.0


def test_a_parameter_that_nothing_reads_is_not_changed_in_silence():
    with pytest.warns(UserWarning, match="'a' does nothing"):
        ye.YoulaEnv(scalar_task(parameters={"a": 0.5}), plant_parameters={"a": 0.9})


def catching(x, u):
    try:
        return float(x[0]) + u
    except ValueError:
        return u


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda x, u: 0.5 * x + u + 1e-12 * np.random.normal()}, "random numbers"),
        ({"measure": lambda x: x + random.random()}, "random numbers"),
        ({"base_law": lambda x, count=itertools.count(): -next(count) * x}, "keeps a state"),  # noqa: B008
        ({"step": catching}, "but .* when it is traced"),
        ({"cost": lambda x: x**2 if x.dtype == float else abs(x)}, "type of an argument"),
    ],
)
def test_a_graph_that_is_not_its_function_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        scalar_task(**changes)


@pytest.mark.parametrize("limits", [{"input_limits": (-10.0, 10.0)}, {"input_rate": 5.0, "initial_input": 0.0}])
def test_no_limit_turns_a_nan_into_an_input(limits):
    env = ye.YoulaEnv(scalar_task(base_law=lambda x_hat, y: -0.1 * np.sqrt(y), start=ye.Uniform(0.5, 1.0), **limits))
    python, c = sy.Controller(None, env), CController(None, env)
    assert python.step([1.0]) == pytest.approx(c.step([1.0])) == -0.1
    with pytest.raises(sy.RejectedMeasurement, match="NaN"):
        python.step([-0.001])
    assert (c.step([-0.001]), c.status) == (pytest.approx(-0.1), 2)
    with pytest.warns(UserWarning, match="diverged"):
        assert sy.evaluate(None, env, x0=[[-1.0]]).mean_cost == np.inf


def reading_a_global():
    return scalar_task.__wrapped__(step=step_by_the_global)  # not the shared one


def step_by_the_global(x, u):
    return POLE * x + u


def test_a_copy_is_the_same_plant_and_a_new_env_is_a_new_one(monkeypatch):
    monkeypatch.setitem(sys.modules, "plant", SimpleNamespace(make=reading_a_global))
    env = ye.YoulaEnv("plant:make")
    monkeypatch.setitem(globals(), "POLE", 0.7)
    assert first_step(ye.YoulaEnv(pickle.loads(pickle.dumps(env.closed_loop.task)))) == first_step(env) == 0.5
    assert first_step(ye.YoulaEnv("plant:make")) == 0.7


@pytest.mark.parametrize("constant", [ca.DM([1.0, 2.0]), ca.SX(2.0)])
def test_a_function_that_returns_a_constant_of_casadis_is_checked_like_any_other(constant):
    assert trace("step", lambda x: [x[0], constant], {"x": 1}, None).nnz_out(0) == 1 + constant.numel()
    with pytest.raises(ye.TraceError, match="when it is traced"):
        trace("step", lambda x: [x[0] + (x.dtype == float), constant], {"x": 1}, None)


def test_later_edits_of_a_users_objects_reach_nothing():
    level, high, changed = [20.0], np.array([1.0]), {"m": 1500.0}
    start, env = (
        ye.Uniform([0.0], high),
        gym.make("CruiseControl-v0", setpoint=lambda t: level[0], plant_parameters=changed),
    )
    loop = env.unwrapped.closed_loop
    level[0], high[0], changed["m"] = 25.0, 100.0, 1.0
    assert start.center == 0.5
    assert loop.same_as(replace(loop))
    assert loop.same_as(pickle.loads(pickle.dumps(loop)))


def test_tasks_that_differ_only_in_what_is_known_exactly_get_their_own_spread():
    fields = {"step": lambda x, u, p: p.a * x + u, "parameters": {"a": 0.9}}
    assert "a up" in sy.margin_spread(scalar_task(**fields))
    assert "a up" not in sy.margin_spread(scalar_task(**fields, exact_parameters=["a"]))


@pytest.mark.parametrize(
    "call",
    [
        lambda: scalar_task(episode_length=10**9),
        lambda: scalar_task(step=None, dynamics=lambda x, u: u - x, substeps=10**6),
        lambda: scalar_task(n_inputs=10**7),
        lambda: sy.HistoryWrapper(gym.make("MagSusp-v0"), 10**9),
        lambda: sy.YoulaVecEnv("MagSusp-v0", 10**9),
        lambda: sy.NMPC(10**7),
        lambda: sy.evaluate(None, "MagSusp-v0", 10**11),
        lambda: sy.attack(None, "MagSusp-v0", 0.1, iterations=10**9),
        lambda: sy.check_task("MagSusp-v0", n_steps=10**12),
        lambda: sy.margins(None, "MagSusp-v0", max_delay=1e9),
        lambda: sy.margins(None, gym.make("MagSusp-v0", episode_length=10**9, noise_scale=0.0)),
    ],
)
def test_absurd_sizes_are_refused(call):
    with pytest.raises(ValueError, match="at most"):
        call()


@pytest.mark.parametrize(
    "call",
    [lambda: scalar_task(substeps=4), lambda: ye.linear_task(([[0.9]], [[1]], [[1]]), 1, K=[[0]], base_law=lambda: 0)],
)
def test_a_field_without_effect_is_named(call):
    with pytest.warns(UserWarning, match="do nothing|ignores K"):
        call()

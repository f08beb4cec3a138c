"""A verdict says no more than was checked."""

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import scalar_task

import sb3_youla as sy
import youla_envs as ye

CUBIC = {"step": lambda x, u, p: 0.9 * x + u + p.c * x**3}


def two_scales(second=lambda x: 0.9 * x, **changes):
    """A nonlinear task whose second state is a billion times smaller than its first."""
    fields = {
        "step": lambda x, u: [1e5 * np.sin(x[0] / 1e5) / 2 + 1e5 * u[0], second(x[1])],
        "observer": lambda x, u: [1e5 * np.sin(x[0] / 1e5) / 2 + 1e5 * u[0], second(x[1])],
        "base_law": lambda: 0.0,
        "cost": lambda x: x @ x,
        "start": ye.Normal([0.0, 0.0], [1e5, 1e-4]),
    }
    return scalar_task(**fields | changes)


@pytest.mark.parametrize("small", [1e-4, 0.0])
def test_a2_of_a_linear_task_holds_in_no_units_for_a_wrong_model(small):
    plant = np.diag([0.9, 0.9]), [[1e5], [1e12]], np.eye(2)
    task = ye.linear_task(plant, 0.1, K=[[0, 0]], L=np.eye(2) / 2, start=ye.Normal([0.0, 0.0], [1e5, small]))
    assert sy.check_task(task)["A2"].verdict == "holds"
    assert sy.check_task(ye.YoulaEnv(task, plant_parameters={"A_1_1": 0.88})).violations == ["A2"]


@pytest.mark.parametrize(
    ("changes", "violations"),
    [
        ({}, []),
        ({"step": lambda x, u: [1e5 * np.sin(x[0] / 1e5) / 2 + 1e5 * u[0], 0.88 * x[1]]}, ["A2"]),
        ({"second": lambda x: x}, ["A1", "A3", "A5"]),
        ({"second": lambda x: 0.5 * x + 1e-6 * (x > 1e-4)}, ["A4"]),
    ],
)
def test_a_fault_in_a_small_state_is_found_by_sampling(changes, violations):
    assert sy.check_task(two_scales(**changes), n_steps=300).violations == violations


def test_one_linear_member_does_not_make_a_family_linear():
    fixed, drawn = (scalar_task(**CUBIC, parameters={"c": c}) for c in (0.0, ye.Uniform(-0.01, 0.0, nominal=0.0)))
    assert sy.check_task(fixed)["A4"].verdict == "holds"
    assert not any(finding.exact for finding in sy.check_task(drawn, n_steps=50).values())
    for call in (lambda: sy.safe_gamma(fixed, [{"c": 0.5}]), lambda: sy.safe_gamma(drawn)):
        with pytest.raises(ValueError, match=r"needs (a )?linear"):
            call()


@pytest.mark.slow
def test_safe_gamma_counts_the_window_and_the_envs_own_plant():
    plain = sy.safe_gamma("UncertainCartPole-v0").gamma
    assert sy.safe_gamma(sy.HistoryWrapper(gym.make("UncertainCartPole-v0"), 16)).gamma == pytest.approx(plain / 4)
    task = ye.linear_task(([[0.9]], [[1.0]], [[1.0]]), 0.1)
    both = sy.safe_gamma(task, [{"A_0_0": 0.95, "B_0_0": 1.2}]).gamma
    assert sy.safe_gamma(ye.YoulaEnv(task, plant_parameters={"A_0_0": 0.95}), [{"B_0_0": 1.2}]).gamma == both


@pytest.mark.slow
def test_many_random_parameters_do_not_make_an_endless_grid():
    drawn = {f"A_{i}_{j}": ye.Uniform(0.0, 0.01) for i in range(6) for j in range(6)}
    env = ye.YoulaEnv(ye.linear_task((np.eye(6) / 2, np.ones((6, 1)), np.ones((1, 6))), 0.1), plant_parameters=drawn)
    assert "over 1024 plants" in sy.check_task(env)["A1"].detail


def test_the_report_says_where_the_theorem_stops():
    assert sy.check_task(scalar_task()).caveats == ()
    assert "nothing follows" in str(sy.check_task(ye.YoulaEnv(scalar_task(), wiring="feedback")))
    assert "not a contracting one" in str(sy.check_task(scalar_task(process_noise=0.1)))


def test_one_second_is_a_sample_time_wherever_a_system_goes():
    slow = control.ss(0.5, 1, 1, 0, 1)
    for call in (
        lambda: ye.linear_task(slow, 0.1),
        lambda: scalar_task(base_law=slow),
        lambda: ye.YoulaEnv(scalar_task(), innovation_filter=slow),
        lambda: sy.safe_gamma(scalar_task(), [slow]),
    ):
        with pytest.raises(ValueError, match="has sample time 1"):
            call()

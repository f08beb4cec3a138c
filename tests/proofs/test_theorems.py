import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import scalar_task

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.nets.explicit import explicit_shapes


def last_states(net, starts, **options):
    """Of each network from each start, under one and the same reference."""
    loop = gym.make("ScalarSine-v0", **options).unwrapped.closed_loop
    states = loop.draw_states(np.random.default_rng(0), 1).repeat(len(starts), axis=0)
    states[:, 0] = starts
    return Rollouts.given(loop, states).run(net).last_states[..., 0]


def test_theorem_1_for_a_thousand_large_qs():
    torch.manual_seed(0)
    ren = sy.REN(2, 1, 4, 8, rate=0.95).double()
    net = ren.pack_population(10 * torch.randn(1000, len(ren.offset)).double().numpy())
    early, late = (last_states(net, np.linspace(-6, 6, 8), episode_length=n) for n in (3, 1000))
    assert np.median(np.ptp(early, axis=1)) > 100
    assert (np.ptp(late, axis=1) <= 1e-9 * (1 + np.abs(late).max(axis=1))).all()


def test_example_1_loses_contraction_under_a_disturbance():
    matrices = {name: np.zeros(shape) for name, shape in explicit_shapes(2, 1, 0, 0).items()} | {"D22": [[10.0, 0.0]]}
    net, starts = sy.YoulaRENPolicy.from_explicit("ScalarSine-v0", matrices).net.packed(), np.linspace(-6, 6, 41)
    calm, disturbed = (last_states(net, starts, d=d, reference_amplitude=0.0, episode_length=1000) for d in (0.0, 1.0))
    assert np.abs(calm).max() < 1e-9
    assert 1 < np.ptp(disturbed) < 100


def test_theorem_2_reproduces_a_nonlinear_dynamic_controller():
    def K(phi, y):
        return -0.3 * np.tanh(y) + 0.2 * phi[:1] * np.cos(phi[1]), [0.5 * phi[0] + np.sin(y[0]), 0.3 * phi[0]]

    task = scalar_task(step=lambda x, u: np.sin(x) / 2 + u, reference=lambda t: np.sin(t))
    for env in (gym.make("ScalarSine-v0"), ye.YoulaEnv(task)):
        youla, rng = sy.Controller(sy.EquivalentQ(env, K, [0.1, 0.0]), env), np.random.default_rng(0)
        x, phi = np.array([4.0]), np.array([0.1, 0.0])
        for _ in range(300):
            y, r = x + 0.1 * rng.normal(), rng.normal(size=1)
            u, phi = K(np.array(phi), y)
            np.testing.assert_allclose(youla.step(y, r), u, rtol=0, atol=1e-9)
            x = np.sin(x) / 2 + u + r + 0.1 * rng.normal()


@pytest.mark.parametrize("env_id", ["MagSusp-v0", "RotaryPendulum-v0"])
def test_the_papers_tasks_break_the_assumptions(env_id):
    report = sy.check_task(env_id, n_steps=200)
    assert {"A2", "A4"} <= set(report.violations)
    assert report["A2"].state.shape == gym.make(env_id).unwrapped.closed_loop.task.start.center.shape


@pytest.mark.slow
def test_sampling_never_claims_a_proof():
    report = sy.check_task("ScalarSine-v0")
    assert [finding.verdict for finding in report.values()] == ["no violation found"] * 5


SINE = {"step": lambda x, u: np.sin(x) / 2 + u, "observer": ye.Luenberger([[0.1]])}


@pytest.mark.parametrize(
    ("changes", "violations"),
    [
        (SINE, []),
        (SINE | {"base_law": lambda x_hat: 2 * x_hat}, ["A1", "A5"]),
        (SINE | {"observer": lambda x_hat, u: np.sin(x_hat) / 3 + u}, ["A2"]),
        (SINE | {"observer": ye.Luenberger([[3.0]]), "base_law": lambda: 0.0}, ["A1", "A3", "A5"]),
        (SINE | {"base_law": lambda x_hat: ye.where(x_hat > 0.9, -0.01, 0.0)}, ["A4"]),
    ],
)
def test_each_fault_of_a_nonlinear_task_is_found(changes, violations):
    assert sy.check_task(ye.YoulaEnv(scalar_task(**changes)), n_steps=300).violations == violations


@pytest.mark.parametrize(
    ("changes", "violations"),
    [
        ({}, []),
        ({"base_law": lambda x_hat: 0.0999999 * x_hat}, []),
        ({"base_law": lambda x_hat: 0.1000001 * x_hat}, ["A1", "A5"]),
        ({"observer": lambda x_hat, u: 0.900001 * x_hat + u}, ["A2"]),
    ],
)
def test_a_linear_task_is_decided_exactly(changes, violations):
    report = sy.check_task(ye.YoulaEnv(scalar_task(**changes)))
    assert report.violations == violations
    assert all(finding.exact for finding in report.values())


@pytest.mark.parametrize("changes", [{"input_limits": (-1, 1)}, {"base_law": lambda x_hat: -0.1 * np.sign(x_hat)}])
def test_saturation_and_relays_are_not_taken_for_linear(changes):
    assert not any(finding.exact for finding in sy.check_task(ye.YoulaEnv(scalar_task(**changes)), n_steps=50).values())

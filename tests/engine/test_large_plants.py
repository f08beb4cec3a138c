"""Large graphs run as loops, and must still compute what numpy does."""

from pathlib import Path

import numpy as np
import pytest
from helpers import CController, heater, random_policy, stepped_costs

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.engine import emission
from sb3_youla.engine.emission import has_loops
from sb3_youla.engine.rollouts import Rollouts

N = 30
RNG = np.random.default_rng(0)
A, B, C = (RNG.normal(size=shape) / N**0.5 for shape in ((N, N), (N, 2), (2, N)))
A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()


def network_of_masses():
    """Products between nonlinear terms, and one sum that is spelt out."""
    return ye.Task(
        dt=0.1,
        n_inputs=2,
        step=lambda x, u: A @ np.tanh(x) + B @ u + 0.05 * np.sin(A.T @ x),
        measure=lambda x: [C[0] @ x, sum(c * entry for c, entry in zip(C[1], x, strict=True))],
        observer=ye.Luenberger(0.1 * C.T),
        base_law=lambda x_hat: -0.1 * B.T @ x_hat,
        cost=lambda x, u: x @ x + u @ u,
        start=ye.Uniform([-1.0] * N, [1.0] * N),
    )


@pytest.fixture(scope="module", params=["linear", "nonlinear"])
def env(request):
    task = ye.linear_task((A, B, C), dt=0.1) if request.param == "linear" else network_of_masses()
    return ye.YoulaEnv(task, episode_length=10, noise_scale=0.0)


def test_the_engine_equals_stepping(env):
    policy, x0 = random_policy(env), np.random.default_rng(1).uniform(-1, 1, (3, N))
    graph = env.closed_loop.graphs.flat[1]
    names = {name for name, _ in graph.operations}
    assert "dot" in names
    assert has_loops(graph) == ("tanh" in names)  # so dots are tested both in loops and unrolled
    np.testing.assert_allclose(sy.evaluate(policy, env, x0=x0).costs, stepped_costs(policy, env, x0), rtol=1e-6)


def test_the_adjoint_equals_finite_differences(env):
    loop, rng, net = env.closed_loop, np.random.default_rng(0), random_policy(env).net.double().packed()
    rollouts, push = Rollouts.given(loop, loop.draw_states(rng, 8)), rng.normal(size=(8, 10, 2))
    expected = (rollouts.run(net, 1e-6 * push).costs[0] - rollouts.run(net, -1e-6 * push).costs[0]) / 2e-6
    np.testing.assert_allclose((rollouts.gradients(net).by_perturbations * push).sum((1, 2)), expected, rtol=1e-5)


def test_the_c_has_loops_and_equals_the_controller(env):
    policy = random_policy(env)
    compiled, controller = CController(policy, env, "double"), sy.Controller(policy, env)
    for y in np.random.default_rng(0).normal(size=(20, 2)):
        np.testing.assert_allclose(compiled.step(y), controller.step(y), rtol=1e-4, atol=1e-5)
    assert Path("c/k.c").read_text().count(" = ") < 3 * N * N  # each product, spelled out, would add 2·N²


def test_a_traced_product_equals_numpys():
    x, u = np.linspace(-1, 1, N), np.array([0.3, -0.2])
    task = network_of_masses()
    env = ye.YoulaEnv(task, wiring="direct")
    env.reset(options={"x0": x})
    assert -env.step(u)[1] == pytest.approx(task.cost(x, u))
    assert -env.step(0 * u)[1] == pytest.approx(task.cost(task.step(x, u), 0 * u))


@pytest.mark.slow
def test_a_tape_computes_the_same_costs_and_slopes(monkeypatch):
    def dynamics(x, u):
        return [x[1] - np.sin(x[0]), 300 * (u[0] - x[1] - 0.01 * x[1] ** 3), np.arange(1, 11) @ x / 50 - x[2:]]

    monkeypatch.setattr(emission, "_MOST_UNROLLED", 2000)
    task = heater(
        dynamics=dynamics,
        integrator="implicit",
        measure=lambda x: x[0],
        cost=lambda x, u, r: (x[0] - r) ** 2 + x[9] ** 2,
        start=ye.Uniform([-1.0] * 10, [1.0] * 10),
        observer=lambda x_hat, u, y: 0 * x_hat,
    )
    env = ye.YoulaEnv(task, episode_length=10, noise_scale=0.0, setpoint=0.5)
    loop, rng, policy = env.closed_loop, np.random.default_rng(0), random_policy(env)
    advance = loop.graphs.flat[1]
    assert emission._suits_a_tape(advance, emission._groups(advance))
    x0 = rng.uniform(-1, 1, (3, 10))
    np.testing.assert_allclose(sy.evaluate(policy, env, x0=x0).costs, stepped_costs(policy, env, x0), rtol=1e-6)
    rollouts, push, net = Rollouts.given(loop, loop.draw_states(rng, 8)), rng.normal(size=(8, 10, 1)), policy.net
    net = net.double().packed()
    expected = (rollouts.run(net, 1e-6 * push).costs[0] - rollouts.run(net, -1e-6 * push).costs[0]) / 2e-6
    np.testing.assert_allclose((rollouts.gradients(net).by_perturbations * push).sum((1, 2)), expected, rtol=1e-4)

"""Where a REN starts: slow poles, and a given linear system."""

import control
import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import sb3_youla as sy

SIZES = st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(1, 5))


def poles(ren):
    return np.sort(np.abs(np.linalg.eigvals(ren.matrices()["A"].detach())))


@pytest.mark.parametrize("gamma", [1e-3, 1.0, 250.0, 1e6])
@pytest.mark.parametrize("scales", [([100.0, 1.0], 5.0), (0.002, 24.0)])
@pytest.mark.parametrize(("init", "ends"), [("memory", [0.5, 0.95]), ("slow", [0.5, 0.998])])
def test_slow_poles_survive_a_gain_bound(gamma, scales, init, ends):
    torch.manual_seed(0)
    ren = sy.REN(2, 1, 8, 32, 16, gamma, input_scale=scales[0], output_scale=scales[1], init=init)
    assert poles(ren)[[0, -1]] == pytest.approx(ends, abs=0.04 if init == "memory" else 1e-4)
    assert not ren(torch.randn(3, 2, 2))[0].any()
    assert sy.certify(ren).holds


@pytest.mark.slow
@given(SIZES, st.integers(0, 3), st.sampled_from([0.3, 0.9, 0.999]), st.sampled_from([None, 1.02, 5.0]), st.booleans())
def test_it_becomes_a_linear_system_and_stays_certified(sizes, spare, radius, room, feedthrough):
    (m, p, n), rng = sizes, np.random.default_rng([*sizes, spare])
    A, B, C, D = (rng.normal(size=shape) for shape in [(n, n), (n, m), (p, n), (p, m)])
    system = control.ss(A * radius / np.abs(np.linalg.eigvals(A)).max(), 30 * B, C, D * feedthrough, 0.1)
    angles = np.append(np.linspace(0, np.pi, 2000), np.angle(system.poles()))
    gain = np.linalg.norm(system(np.exp(1j * angles), squeeze=False), 2, axis=(0, 1)).max()
    torch.manual_seed(0)
    options = {"feedthrough": feedthrough, "input_scale": 10.0, "init": "memory", "epsilon": 1e-4}
    ren = sy.REN(m, p, n + spare, 6, gamma=room and room * gain, **options).double()
    ren.load_linear(system)
    u = rng.normal(size=(m, 200))
    expected = control.forced_response(system, U=u, squeeze=False).outputs
    found = ren(torch.tensor(u.T[:, None]))[0][:, 0].detach().T
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())
    assert sy.certify(ren).holds


def test_after_a_linear_start_the_neurons_and_spare_states_can_learn():
    ren = sy.REN(1, 1, 3, 4, rate=0.9)
    ren.load_linear(([[0.8]], [[1.0]], [[1.0]]))
    assert poles(ren)[-1] < 0.9
    ren(torch.randn(20, 8, 1))[0].square().sum().backward()
    slopes = ren.free(ren.offset.grad - ren.initial)
    assert slopes["C2"].all()
    assert slopes["D21"].any()


def test_free_parameters_give_the_same_network_at_any_balance():
    plain, balanced = (sy.REN(2, 1, 3, 4, gamma=250.0, init=init).double() for init in ("paper", "memory"))
    u = torch.randn(20, 3, 2, dtype=torch.float64)
    for source, target in ((plain, balanced), (sy.REN(2, 1, 3, 4, gamma=250.0, init="memory").double(), plain)):
        source.offset.data.normal_(std=0.1)
        target.load_free({name: value.detach() for name, value in source.free().items()})
        torch.testing.assert_close(target(u)[0], source(u)[0])


def test_a_policy_samples_a_continuous_system_at_its_envs_rate():
    env, lag = gym.make("DoyleLQG-v0"), control.tf(2.0, [0.1, 1.0])
    policy = sy.YoulaRENPolicy(env.observation_space, env.action_space).start_from(lag)
    step_response = policy.net(torch.ones(11, 1, 1))[0]
    assert step_response[-1].item() == pytest.approx(2 * (1 - np.exp(-1)), rel=1e-4)
    with pytest.raises(ValueError, match=r"sample time 0.5, but dt is 0.01"):
        policy.start_from(lag.sample(0.5))


@pytest.mark.parametrize(
    ("options", "system", "message"),
    [
        ({}, ([[1.0]], [[1.0]], [[1.0]]), "pole of size 1,"),
        ({"rate": 0.5}, ([[0.6]], [[1.0]], [[1.0]]), "below 0.5"),
        ({}, ([[1 - 1e-9]], [[1.0]], [[1.0]]), "Lower epsilon"),
        ({"gamma": 1.9}, ([[0.5]], [[1.0]], [[1.0]]), "Raise gamma"),
        ({"gamma": 9.0}, ([[0.5]], [[1.0]], [[1.0]], [[1.0]]), "feedthrough=True"),
        ({"rank": 3}, ([[0.5]], [[1.0]], [[1.0]]), "rank=4"),
        ({}, (np.diag([0.1, 0.5, 0.9]), np.ones((3, 1)), np.ones((1, 3))), "n_states=3"),
        ({}, ([[0.5]], [[1.0, 1.0]], [[1.0]]), "must have 1 inputs"),
        ({}, ([[np.nan]], [[1.0]], [[1.0]]), "finite"),
        ({}, control.tf(1, [1, 1]), "Pass dt"),
    ],
)
def test_what_it_cannot_be_is_refused_and_changes_nothing(options, system, message):
    ren = sy.REN(1, 1, 2, 3, **options)
    before = ren.initial.clone()
    with pytest.raises(ValueError, match=message):
        ren.load_linear(system)
    assert torch.equal(ren.initial, before)

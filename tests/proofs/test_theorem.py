"""No error within the stated bound makes the loop diverge, whatever the weights.

The loops here are wired from their matrices, and share no code with the design or its proof.
"""

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import shaken
from hypothesis import given
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye

ANGLES = np.unique(np.append(np.geomspace(1e-3, np.pi, 400), np.linspace(0, np.pi, 1500)))
#: How near to the bound an error goes. The grid's own coarseness needs the rest.
NEARLY = 0.99


def respond(A, B, C, D):
    return C @ np.linalg.solve(np.exp(1j * ANGLES)[:, None, None] * np.eye(len(A)) - A, B) + D


def gains(responses):
    return np.linalg.norm(responses, 2, axis=(1, 2))


def radius(A):
    return np.abs(np.linalg.eigvals(A)).max()


class Loop:
    """A random plant under LQG, whose observer knows its B only roughly. The state is (x, x̂)."""

    def __init__(self, seed, n_inputs):
        rng = np.random.default_rng(seed)
        n, n_y = rng.integers(n_inputs, 5), rng.integers(1, 4)
        A = rng.normal(size=(n, n))
        A *= rng.uniform(0.6, 1.1) / radius(A)
        B, C = rng.normal(size=(n, n_inputs)) * 10.0 ** rng.uniform(-1, 1, n_inputs), rng.normal(size=(n_y, n))
        K, L = ye.lqr_gain(A, B, 1, 1), ye.lqr_gain(A.T, C.T, 1, 1).T
        error = rng.choice([1.0, 1.1])
        self.env = ye.YoulaEnv(ye.linear_task((A, B, C), 0.1, K=K, L=L, episode_length=50), actuator_gain=error)
        self.A = np.block([[A, -error * B @ K], [L @ C, A - B @ K - L @ C]])
        self.sizes = np.array(self.env.action_space.sizes)
        self.by_action = np.vstack([error * B, B])
        self.by_error = np.vstack([error * B, 0 * B]) * self.sizes
        self.innovation = np.hstack([C, -C])
        self.base_input = np.hstack([0 * K, -K])

    def with_q(self, A, B, C, D):
        """From the error's output w to its input u, both in typical sizes."""
        action = np.hstack([D @ self.innovation, C])
        closed = scipy.linalg.block_diag(self.A, A)
        closed[: len(self.A)] += self.by_action @ action
        closed[len(self.A) :, : len(self.A)] += B @ self.innovation
        u = (np.pad(self.base_input, ((0, 0), (0, len(A)))) + action) / self.sizes[:, None]
        return closed, np.pad(self.by_error, ((0, len(A)), (0, 0))), u, np.zeros((len(u), len(u)))

    def base(self):
        m, p = len(self.innovation), len(self.sizes)
        return self.with_q(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), np.zeros((p, m)))


def linear_part(net):
    """Q while every neuron has a slope of 1."""
    M = {name: value.detach().double().numpy() for name, value in net.matrices().items()}
    by_state, by_input = (np.linalg.solve(np.eye(len(M["D11"])) - M["D11"], M[name]) for name in ("C1", "D12"))
    return (
        M["A"] + M["B1"] @ by_state,
        M["B2"] + M["B1"] @ by_input,
        M["C2"] + M["D21"] @ by_state,
        M["D22"] + M["D21"] @ by_input,
    )


def worst_error(closed, bound):
    """A real, stable Δ within `bound` that meets the loop in the worst direction and phase, at its worst frequency."""
    responses = respond(*closed)
    k = np.argmax(gains(responses) * bound)
    U, _, Vt = np.linalg.svd(responses[k])
    direction = np.outer(Vt[0].conj(), U[:, 0].conj())
    angle, identity = ANGLES[k], np.eye(len(direction))
    width = 0.02 * max(min(angle, np.pi - angle), 0.1)
    pole = (1 - width) * np.exp(1j * angle)
    # The real part of direction·width·z/(z − pole), whose complex state is held as two real ones.
    A = np.kron([[pole.real, -pole.imag], [pole.imag, pole.real]], identity)
    B = np.kron([[1.0], [0.0]], identity)
    C = np.hstack([(direction * pole).real, -(direction * pole).imag])
    return within((A, B, C, direction.real), bound)


def random_error(rng, n_inputs, bound):
    A = rng.normal(size=(3, 3))
    A *= 0.9 / radius(A)
    return within((A, *(rng.normal(size=shape) for shape in ((3, n_inputs), (n_inputs, 3), (n_inputs,) * 2))), bound)


def within(error, bound):
    A, B, C, D = error
    factor = NEARLY / (gains(respond(*error)) / bound).max()
    return A, B, factor * C, factor * D


def is_unstable(closed, error):
    (A, B, C, _), (A_e, B_e, C_e, D_e) = closed, error
    return radius(np.block([[A + B @ D_e @ C, B @ C_e], [B_e @ C, A_e]])) >= 1


def gap_grows(loop, net, error, rng):
    """Whether two runs of the nonlinear loop part."""
    A_e, B_e, C_e, D_e = error
    x, e, memory = rng.normal(size=(2, len(loop.A))), np.zeros((2, len(A_e))), np.zeros((2, net.state_size))
    step, gaps = net.sequences().forward, []
    with np.errstate(all="ignore"):
        for _ in range(600):
            (action,), memory = step((x @ loop.innovation.T)[None], np.ones((1, 2)), memory)
            u = (x @ loop.base_input.T + action) / loop.sizes
            x = x @ loop.A.T + action @ loop.by_action.T + (e @ C_e.T + u @ D_e.T) @ loop.by_error.T
            e = e @ A_e.T + u @ B_e.T
            gaps.append(np.abs(x[0] - x[1]).max())
    return not max(gaps[300:]) < 10 * max(gaps[:300])


def diverges(seed, n_inputs, share, weights, looseness):
    """Try the worst error and a random one. `weights` is their size; None is a Q at the very edge of its bound."""
    rng, loop = np.random.default_rng(seed), Loop(seed, n_inputs)
    if radius(loop.A) > 0.999:  # the base itself cannot bear that gain
        return False
    torch.manual_seed(seed)
    sizes = {"n_states": 3, "n_neurons": 4, "activation": ["relu", "tanh"][seed % 2]}
    policy = sy.YoulaRENPolicy(loop.env.observation_space, loop.env.action_space, margin_share=share, **sizes)
    net = shaken(policy, weights or 0.0, seed).net
    if weights is None:
        free = {name: value.detach().numpy() for name, value in net.free().items()}
        net.load_free(
            free | {"D22": 100 * rng.normal(size=free["D22"].shape), "B2": 0 * free["B2"], "D12": 0 * free["D12"]}
        )
    net.input_gains *= looseness
    bound = share / np.maximum(gains(respond(*loop.base())), 0.02)
    closed = loop.with_q(*linear_part(net))
    errors = worst_error(closed, bound), random_error(rng, n_inputs, bound)
    return any(is_unstable(closed, error) or gap_grows(loop, net, error, rng) for error in errors)


@given(
    st.integers(0, 10**6),
    st.integers(1, 3),
    st.sampled_from([0.25, 0.5, 0.8]),
    st.sampled_from([0.1, 1.0, 30.0, None, None]),
)
def test_no_error_within_the_bound_makes_the_loop_diverge(seed, n_inputs, share, weights):
    assert not diverges(seed, n_inputs, share, weights, looseness=1.0)


@pytest.mark.parametrize("n_inputs", [1, 2, 3])
def test_with_a_tenfold_looser_bound_one_does(n_inputs):
    assert any(diverges(seed, n_inputs, 0.5, None, looseness=10.0) for seed in range(4))


def test_the_worst_error_is_worst():
    """Just beyond 1/|T| it upsets the base loop itself, and just within it does not."""
    closed = Loop(3, 2).base()
    limit = 1 / np.maximum(gains(respond(*closed)), 1e-9)
    assert not is_unstable(closed, worst_error(closed, limit))
    assert is_unstable(closed, worst_error(closed, 1.15 * limit))

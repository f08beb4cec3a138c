import copy

import numpy as np
import pytest
import torch
from helpers import PUBLISHED_RENS, shaken
from hypothesis import example, given
from hypothesis import strategies as st

import sb3_youla as sy
from sb3_youla.nets.network import Network

SIZES = st.tuples(st.integers(1, 4), st.integers(1, 4), st.integers(0, 6), st.integers(0, 11))
OPTIONS = st.fixed_dictionaries(
    {
        "rank": st.none() | st.integers(1, 30),
        "activation": st.sampled_from(["relu", "tanh"]),
        "feedthrough": st.booleans(),
        "init": st.sampled_from(["paper", "memory"]),
        "input_scale": st.sampled_from([1.0, 30.0]),
        "output_scale": st.sampled_from([1.0, 0.1]),
    }
)
SCALES = st.sampled_from([1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0, 1e3])
SEEDS = st.integers(0, 1000)


def random_ren(sizes, scale, seed, **options):
    torch.manual_seed(seed)
    return shaken(sy.REN(*sizes, **options).double(), scale, seed).requires_grad_(False)


@pytest.mark.parametrize(("task", "name"), PUBLISHED_RENS)
def test_free_parameters_give_the_published_matrices(reference, task, name):
    data = reference(f"{task}/{name}")
    ren = sy.REN(2, 1, 32, len(data["direct_bv"]), len(data["direct_X"]), float(data["gamma"]), epsilon=1e-12).double()
    ren.load_free({key: data[f"direct_{key}"] for key in ren.shapes})
    for key, matrix in ren.matrices().items():
        np.testing.assert_allclose(matrix.detach(), data[f"explicit_{key}"], rtol=0, atol=1e-10)


@given(SIZES, OPTIONS, SCALES, SEEDS, st.sampled_from([0.5, 0.9, 1.0]), st.sampled_from([None, 3.0]))
def test_runs_approach_each_other_at_the_rate(sizes, options, scale, seed, rate, gamma):
    ren = random_ren(sizes, scale, seed, rate=rate, gamma=gamma, **options)
    P, state = ren.metric()[0], 10 * torch.randn(2, sizes[2]).double()
    assert (torch.linalg.eigvalsh(P) > 0).all()
    for u in torch.randn(10, 1, 1, sizes[0]).double():
        before, (_, state) = state[0] - state[1], ren(u.expand(1, 2, -1), state)
        after, rounding = state[0] - state[1], 1e-12 * state.norm() * P.norm().sqrt()
        assert (after @ P @ after).sqrt() <= rate * (before @ P @ before).sqrt() + rounding


@given(SIZES, OPTIONS, SCALES, SEEDS, st.sampled_from([0.01, 1.0, 500.0]))
@example((1, 4, 0, 0), {"feedthrough": True}, 1e3, 0, 1.0)
@example((4, 1, 0, 3), {"feedthrough": True}, 1e3, 0, 1.0)
def test_worst_local_gain_is_below_gamma(sizes, options, scale, seed, gamma):
    ren = random_ren(sizes, scale, seed, gamma=gamma, **options)
    u = torch.randn(6, 1, sizes[0]).double()
    jacobian = torch.autograd.functional.jacobian(lambda u: ren(u)[0].flatten(), u).flatten(1)
    assert torch.linalg.matrix_norm(jacobian, 2) <= gamma
    other = u + torch.randn_like(u)
    y, y_other = ren(u)[0], ren(other)[0]
    assert (y - y_other).norm() <= gamma * (u - other).norm() + 1e-12 * y.norm()


@given(SIZES, OPTIONS, SEEDS, st.sampled_from([None, 2.0]))
def test_output_starts_at_zero(sizes, options, seed, gamma):
    torch.manual_seed(seed)
    y, state = sy.REN(*sizes, gamma=gamma, **options)(torch.randn(5, 3, sizes[0]))
    assert y.shape == (5, 3, sizes[1])
    assert not y.any()
    assert state.isfinite().all()


def test_all_free_parameters_zero():
    ren = sy.REN(2, 1, 3, 4, gamma=1.0)
    ren.load_free({name: np.zeros(shape) for name, shape in ren.shapes.items()})
    assert sy.certify(ren).holds


@given(SIZES, OPTIONS, SEEDS, st.booleans(), st.sampled_from([(torch.float64, 1e-10), (torch.float32, 2e-4)]))
def test_compiled_pass_and_adjoint_equal_plain_torch(sizes, options, seed, lstm, precision):
    dtype, tolerance = precision
    torch.manual_seed(seed)
    net = shaken(sy.LSTM(*sizes[:2], 1 + sizes[3]) if lstm else sy.REN(*sizes, **options), 0.3).to(dtype)
    u, state = (
        torch.randn(*shape, dtype=dtype, requires_grad=True) for shape in ((4, 19, sizes[0]), (19, net.state_size))
    )
    reset, results = torch.rand(4, 19) < 0.2, []
    for compiled in (True, False):
        y, last = net(u, state, reset=reset, compiled=compiled)
        gradients = torch.autograd.grad(
            y.square().sum() + last.square().sum(),
            [net.offset, u, state],
            allow_unused=True,
            materialize_grads=True,
        )
        results.append([y, last, *gradients])
    for ours, plain in zip(*results, strict=True):
        assert (ours - plain).norm() <= tolerance * (1 + plain.norm())


@pytest.mark.parametrize(
    "make",
    [
        lambda: sy.REN(2, 3, 3, 10, 4, 5.0, feedthrough=True),
        lambda: sy.REN(2, 1, 2, 3, activation="tanh"),
        lambda: sy.LSTM(2, 2, 3),
    ],
)
def test_gradcheck(make):
    torch.manual_seed(0)
    net = shaken(make().double(), 0.3)
    u, state = (
        torch.randn(4, 2, 2).double().requires_grad_(),
        torch.randn(2, net.state_size).double().requires_grad_(),
    )
    assert torch.autograd.gradcheck(lambda offset, u, x: net(u, x), (net.offset, u, state))


def test_lstm_equals_torchs():
    ours, theirs = shaken(sy.LSTM(2, 1, 5), 0.3).requires_grad_(False), torch.nn.LSTM(2, 5).requires_grad_(False)
    M, order = ours.matrices(), [*range(5, 10), *range(5), *range(15, 20), *range(10, 15)]
    state = {"weight_ih_l0": M["W_u"], "weight_hh_l0": M["W_h"], "bias_ih_l0": M["b"], "bias_hh_l0": 0 * M["b"]}
    theirs.load_state_dict({name: value[order] for name, value in state.items()})
    u = torch.randn(20, 3, 2)
    torch.testing.assert_close(ours(u)[0], theirs(u)[0] @ M["W_y"].T + M["b_y"])


def test_can_be_copied_after_a_pass_with_gradients():
    ren, u = shaken(sy.REN(1, 1, 2, 2)), torch.ones(3, 1, 1)
    y = ren(u)[0]
    torch.testing.assert_close(copy.deepcopy(ren)(u)[0], y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sy.REN(2, 1, gamma=0.0), "gamma must be a finite, positive"),
        (lambda: sy.REN(2, 1, gamma=-1), "gamma"),
        (lambda: sy.REN(2, 1, gamma=float("nan")), "gamma"),
        (lambda: sy.REN(2, 1, rate=1.5), "rate"),
        (lambda: sy.REN(2, 1, n_states=-1), "n_states"),
        (lambda: sy.REN(2, 1, activation="rellu"), "Did you mean 'relu'"),
        (lambda: sy.REN(2, 1)(torch.zeros(5, 2)), r"\(time, batch, 2\)"),
        (lambda: sy.REN(2, 1)(torch.zeros(5, 1, 2), torch.zeros(1, 3)), r"state must have shape \(1, 32\)"),
        (lambda: sy.REN(2, 1)(torch.zeros(5, 1, 2).double()), "float64"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@given(SIZES, st.integers(1, 3), st.sampled_from([None, 3.0]), st.booleans(), st.sampled_from([0.01, 1.0, 30.0]), SEEDS)
def test_the_quick_parameter_maps_equal_torchs(sizes, rank, gamma, feedthrough, scale, seed):
    (m, p, n, q), rng = sizes, np.random.default_rng(seed)
    torch.manual_seed(seed)
    scales = {"input_scale": rng.uniform(1, 9, m), "output_scale": rng.uniform(1, 9, p)}
    ren = sy.REN(m, p, n, q + 30, rank, gamma, rate=0.9, feedthrough=feedthrough, init="memory", **scales)
    offsets = scale * rng.standard_normal((11, len(ren.offset)), dtype=np.float32)
    ours, (cell, layout, theirs) = ren.pack_population(offsets), ren.pack_for_training(torch.from_numpy(offsets))
    assert (ours.cell, ours.layout, cell.kind) == (cell, layout, "factored")
    np.testing.assert_allclose(ours.weights, theirs, rtol=1e-4, atol=1e-7 * theirs.abs().max().item())
    (one, to_offset), (_, by_torch) = (kind.pack_with_adjoint(ren, offsets[0]) for kind in (sy.REN, Network))
    np.testing.assert_allclose(one.weights[0], theirs[0], rtol=1e-4, atol=1e-7 * theirs.abs().max().item())
    expected = by_torch(slope := rng.standard_normal(theirs.shape[1], dtype=np.float32))
    np.testing.assert_allclose(to_offset(slope), expected, rtol=1e-3, atol=1e-5 * np.abs(expected).max())

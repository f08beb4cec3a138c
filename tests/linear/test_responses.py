"""Bounds over frequency, against dense grids and python-control."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sb3_youla.linear.resolvents import resolvents
from sb3_youla.linear.responses import WHOLE, discs, enclose, gain, response
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.error_bounds import read_bound
from sb3_youla.proofs.filter_fit import fit_sections
from sb3_youla.proofs.small_gain import measured_share
from youla_envs.modelling.systems import Matrices

SEEDS = st.integers(0, 10**6)


def random_system(rng, n_signals, radius):
    A = rng.normal(size=(4, 4))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    return Matrices(A, rng.normal(size=(4, n_signals)), rng.normal(size=(n_signals, 4)), np.zeros((n_signals,) * 2))


def constant(value):
    return Matrices(np.zeros((1, 1)), np.ones((1, 1)), np.full((1, 1), value), np.zeros((1, 1)))


@given(SEEDS, st.integers(1, 3), st.sampled_from([0.5, 0.99]), st.sampled_from([1e-3, 0.02, 0.2]))
def test_a_gain_and_each_entry_stay_within_their_enclosures(seed, n_signals, radius, width):
    rng = np.random.default_rng(seed)
    system, middles = random_system(rng, n_signals, radius), rng.uniform(0, np.pi, 30)
    (found,) = enclose(system, [WHOLE], middles, np.full(30, width))
    centers, reaches = discs(system, middles, np.full(30, width))
    for shift in np.linspace(-width, width, 21):
        assert (np.abs(response(system, middles + shift) - centers) <= reaches + 1e-12).all()
        exact = gain(response(system, middles + shift))
        assert (found.low <= exact + 1e-12).all()
        assert (exact <= found.high + 1e-12).all()


@given(SEEDS, st.integers(1, 3), st.sampled_from([0.5, 0.999]))
def test_against_a_flat_base_the_share_is_one_over_the_h_infinity_norm(seed, n_signals, radius):
    system = random_system(np.random.default_rng(seed), n_signals, radius)
    found, exact = measured_share(system, constant(1.0)), 1 / control.norm(control.ss(*system, True), "inf", 1e-9)
    assert 0.99 * exact <= found.bound <= exact * (1 + 1e-6)
    assert found.value == pytest.approx(exact, rel=0.01)


def test_a_resonance_that_no_grid_would_see_is_found():
    pole = (1 - 1e-8) * np.exp(0.7321j)
    A = np.array([[0, 0, 0], [0, pole.real, -pole.imag], [0, pole.imag, pole.real]])
    system = Matrices(A, np.array([[1.0], [2e-7], [0.0]]), np.array([[0.5, 1.0, 0.0]]), np.zeros((1, 1)))
    assert gain(response(system, np.linspace(0, np.pi, 100_000))).max() < 0.6
    found = measured_share(system, constant(0.5))
    assert 0 < found.bound <= found.value < 0.06
    assert found.angle == pytest.approx(0.7321)


@pytest.mark.parametrize(
    "weight",
    [
        control.tf([1, 0.2], [0.5, 1]),
        control.ss(control.tf([3, 1, 2], [1, 0.1, 9])),
        control.tf([1, -0.9], [1, 0.2], 0.1),
    ],
)
def test_a_weight_is_python_controls_magnitude(weight):
    middles = np.linspace(0.05, 3, 40)
    found = read_bound(None, weight, 0.1).enclose(middles, np.full(40, 0.02), 0.1)
    for shift in (-0.02, 0, 0.02):
        exact = control.frequency_response(weight, (middles + shift) / 0.1).magnitude
        assert ((found.low <= exact) & (exact <= found.high)).all()
    np.testing.assert_allclose(found.value, control.frequency_response(weight, middles / 0.1).magnitude, rtol=1e-9)


@pytest.mark.parametrize("shape", [control.tf([1, 0.3], [1, 0.002]), control.tf([1, 0.02, 0.04], [1, 0.5, 0.06])])
def test_a_magnitude_that_two_sections_can_have_is_fitted_also_in_float32(shape):
    angles = np.geomspace(1e-5, 3.1, 200)
    target = np.abs(shape(1j * np.tan(angles / 2)))
    sections, size = fit_sections(angles, target, 1e-3, 2)
    fitted = Filter(sections[None].astype(np.float32).astype(float), np.array([size]), np.ones(1))
    np.testing.assert_allclose(fitted.magnitudes(angles)[:, 0], target, rtol=0.03)
    assert np.abs(np.linalg.eigvals(fitted.matrices()[0])).max() < 1


@given(st.integers(0, 10**6), st.booleans())
def test_delay_lines_give_the_resolvent_that_a_dense_inverse_gives(seed, is_corrected):
    rng = np.random.default_rng(seed)
    n = 40
    A = np.zeros((n, n))
    for row in range(4, n):  # lines that branch, in any units; and a ring, which no other state feeds
        source = row - 1 if row > 4 and rng.random() < 0.8 else rng.choice([0, 1, *range(4, row)])
        A[row, source] = rng.choice([0.5, 1.0, -2.0])
    A[:2] = 0.02 * rng.standard_normal((2, n)) * (rng.random((2, n)) < 0.3)
    A[:2, 4:6] = 0.01  # so that neither row only passes a state on
    A[2, 3] = A[3, 2] = 0.5
    if is_corrected:  # as by an observer, whose gain reaches every state
        A[4:, 0] += 0.01 * rng.standard_normal(n - 4)
    order = rng.permutation(n)
    A = A[np.ix_(order, order)]
    angles = rng.uniform(0, np.pi, 3)
    dense = np.linalg.inv(np.exp(1j * angles)[:, None, None] * np.eye(n) - A)
    B = rng.standard_normal((n, 2))
    ((_, R),) = resolvents(A, angles)
    assert type(R).__name__ == "_Delayed"
    tolerance = {"rtol": 1e-7, "atol": 1e-9 * np.abs(dense).max() ** 2}
    np.testing.assert_allclose(R.times(R.times(B)), dense @ dense @ B, **tolerance)
    np.testing.assert_allclose(R.after(R.after(B.T)), B.T @ dense @ dense, **tolerance)
    assert (R.norms() >= np.linalg.norm(dense, 2, axis=(1, 2)) * (1 - 1e-9)).all()

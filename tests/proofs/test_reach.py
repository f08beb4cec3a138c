"""A certificate covers all that it says: short lags, every declared plant, and a gain that varies."""

import control
import numpy as np
import pytest
import scipy.linalg
from helpers import ROOT, heater, random_policy, servo

import sb3_youla as sy
import youla_envs as ye

HALF = {"margin_share": 0.5}
DT = 0.02
MASS = servo(
    dynamics=lambda x, u: [x[1], 10 * u[0] - 0.3 * x[1]],
    parameters={},
    base_law=ye.PID(4.0, 5.0, 1.0),
    measurement_noise=2e-4,
    start=ye.Uniform([-1e-4, 0.0], [1e-4, 0.0]),
    input_limits=(-np.inf, np.inf),
)


def at_the_edge(task, sign):
    """A policy whose network is a plain gain of nearly 1 on the filtered innovation."""
    policy = random_policy(ye.YoulaEnv(task), scale=0.0, **HALF)
    free = {name: value.detach().numpy().copy() for name, value in policy.net.free().items()}
    free["D22"][0, 0] = 20 * sign / float(policy.net.input_scale[0])
    policy.net.load_free(free)
    return policy


def last_position(policy, step):
    controller, x = sy.Controller(policy, MASS), np.array([1e-6, 0.0, 0.0])
    for _ in range(600):
        x = step @ np.append(x, controller.step(x[:1], [0.0]))
    return abs(x[0])


def behind_a_lag(samples):
    rate = 1 / (samples * DT)
    return scipy.linalg.expm(DT * np.array([[0, 1, 0, 0], [0, -0.3, 10, 0], [0, 0, -rate, rate], [0, 0, 0, 0]]))[:3]


def behind_a_delay(samples):
    """The third state is the last input, which acts for the first part of a sample."""
    rates = np.array([[0, 1, 0], [0, -0.3, 10], [0, 0, 0]])
    early, late = (scipy.linalg.expm(part * DT * rates)[:2] for part in (samples, 1 - samples))
    return np.vstack([np.hstack([late[:, :2] @ early, late[:, 2:]]), [0, 0, 0, 1]])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lag_or_a_delay_of_less_than_a_sample_is_stable(sign):
    policy = at_the_edge(MASS, sign)
    assert "below 25 times the model" in str(sy.certify(policy, env=MASS))
    for step in (behind_a_lag(0.1), behind_a_lag(0.35), behind_a_delay(0.15), behind_a_delay(0.6)):
        assert last_position(policy, step) < 1e-7


def test_a_stored_filter_that_rises_at_the_nyquist_frequency_loses_its_certificate_to_a_short_lag():
    """An earlier release designed it. The theorem on the sampled plant still holds for it."""
    stored = sy.load_policy(ROOT / "tests/data/mass_v4.npz")
    assert "Not covered: lags and delays of less than a sample" in str(sy.certify(stored))
    certificate = sy.certify(stored, env=MASS)
    assert certificate.share < 0.1
    assert "LESS than was asked for, because of a lag of 0.2 samples" in certificate.reason


def test_retuned_gains_that_are_unstable_at_a_declared_plant_are_refused():
    task = heater(
        parameters={"gain": ye.Uniform(0.2, 1.8), "loss": 1.0},
        delay=3,
        base_law=ye.PID(1.8, 1.2),
        input_limits=(-1e6, 1e6),
    )
    retuned = ye.YoulaEnv(task, gains={"kp": 3.0})
    with pytest.raises(ValueError, match=r"retuned gains the loop does not come to rest at gain = 1\.8"):
        random_policy(retuned, margin_share=0.25)
    assert sy.certify(random_policy(ye.YoulaEnv(task), margin_share=0.25), env=retuned).share is None


def test_values_between_the_ends_of_a_range_are_checked_and_the_rest_is_named():
    task = heater(parameters={"gain": 1.0, "loss": ye.Uniform(0.4, 1.6)})
    proof = sy.certify(random_policy(ye.YoulaEnv(task), **HALF)).loop
    assert {"loss = 0.4", "loss = 0.5657", "loss = 0.8", "loss = 1.131", "loss = 1.6"} <= set(proof.checked)
    assert "what lies between those points; an outer loop that closes through the setpoint" in proof.statement


@pytest.mark.parametrize("sign", [1, -1])
def test_no_gain_that_varies_within_the_proved_size_upsets_the_loop(sign):
    task = servo(input_limits=(-np.inf, np.inf))
    policy = at_the_edge(task, sign)
    size = sy.certify(policy).loop.varying_gain
    assert 0.2 < size < 0.5
    A, B, C, _ = control.ssdata(control.feedback(control.ss(sy.loop_transfer(policy, task)), 1))

    def growth(size):
        """The largest Floquet multiplier under square waves of the gain."""
        high, low = (A - sign * size * B @ C for sign in (1, -1))
        periods = (np.linalg.matrix_power(high, n) @ np.linalg.matrix_power(low, n) for n in range(1, 60))
        return max(np.abs(np.linalg.eigvals(period)).max() for period in periods)

    assert growth(size) < 1 < growth(10 * size)

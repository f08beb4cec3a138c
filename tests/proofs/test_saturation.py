"""From any start, through saturation and under any error within the proved share, the loop comes to rest.

The plant, the PI, the observer and the limit are simulated here, and share no code with the design or its proof.
"""

import re

import gymnasium as gym
import numpy as np
import pytest
import scipy.signal
import torch
from helpers import ROOT, heater, random_policy, servo, shaken
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.proofs.multipliers import Multipliers

HALF = {"margin_share": 0.5}
THROUGH = HALF | {"through_saturation": True}
LOW, HIGH = -1.0, 2.0
Z = np.exp(1j * np.geomspace(1e-4, np.pi, 3000))
N_STEPS = 2000


class Loop:
    """A lag or an integrator, then a second lag and a delay, under a PI. The sample time is 1."""

    def __init__(self, seed, correction="input"):
        rng = np.random.default_rng(seed)
        slow = rng.choice([1.0, *rng.uniform(0.8, 0.95, 2)])
        fast, self.delay = rng.uniform(0.1, 0.6), int(rng.integers(3))
        self.A, self.B = np.array([[slow, 0.0], [1 - fast, fast]]), np.array([0.2, 0.0])
        self.L = np.array([0.3, 0.5])
        dead_time = self.delay + 1 + 1 / (1 - fast)
        self.kp, self.ti = rng.uniform(1.0, 2.0) / dead_time, rng.uniform(5, 8) * dead_time
        self.tracking = rng.choice([0.5, 1.0, 2.0]) / self.ti
        self.at_setpoint = correction == "setpoint"
        task = ye.Task(
            dt=1.0,
            step=lambda x, u: self.A @ x + self.B * u[0],
            measure=lambda x: x[1],
            measurement_noise=0.01,
            observer=ye.Luenberger(self.L[:, None]),
            delay=self.delay,
            base_law=ye.PID(self.kp, self.kp / self.ti, anti_windup=self.tracking),
            input_limits=(LOW, HIGH),
            setpoint=ye.Steps(-0.2, 0.2, hold=(20.0, 40.0)),
            start=ye.Uniform([-0.2, -0.2], [0.2, 0.2]),
            cost=lambda x, u, r: (x[1] - r) ** 2,
            episode_length=40,
        )
        self.env = ye.YoulaEnv(task, correction=correction)
        plant = 0.2 / (Z - slow) * (1 - fast) / (Z - fast) / Z**self.delay
        loop_gain = self.kp * (1 + 1 / self.ti / (Z - 1)) * plant
        self.tolerated = 1 / np.maximum(np.abs(loop_gain / (1 + loop_gain)), 0.02)

    def errors(self, rng, share):
        """Draw rows of (b0, b1, pole) of Δ = (b0·z + b1)/(z − pole), each at the edge of the bound."""
        poles = rng.uniform(-0.5, 0.95, 6)
        shapes = [(1.0, 0.0, 0.0), (1.0, -1.0, 0.5), *((-p, 1.0, p) for p in poles[:3])]  # the last are all-passes
        shapes += [(*rng.normal(size=2), p) for p in poles[3:]]
        rows = []
        for b0, b1, pole in shapes:
            factor = 0.99 * share / (np.abs((b0 * Z + b1) / (Z - pole)) / self.tolerated).max()
            rows += [(sign * factor * b0, sign * factor * b1, pole) for sign in (1, -1)]
        return np.array(rows)

    def inputs(self, net, errors, rng):
        """Run it towards a setpoint of 0, from starts at which the PI asks for up to 40 times its limit."""
        b0, b1, pole = errors.T
        n = len(errors)
        x = rng.choice([-1, 1], (n, 1)) * rng.uniform(10, 40, (n, 2)) / self.kp
        x_hat, (integral, of_error, washed), memory = np.zeros((n, 2)), np.zeros((3, n)), np.zeros((n, net.state_size))
        step, inputs = net.sequences().forward, [np.zeros(n)] * self.delay
        for _ in range(N_STEPS):
            innovation = x[:, 1] - x_hat[:, 1]
            (action,), memory = step(np.column_stack([innovation, np.zeros(n)])[None], np.ones((1, n)), memory)
            added, error = np.clip(action[:, 0], LOW - HIGH, HIGH - LOW), -x[:, 1]
            if self.at_setpoint:
                offset = added / self.kp - washed
                washed = washed + offset / self.ti
                added, error = 0.0, error + offset
            demand = self.kp * error + integral + added
            inputs.append(np.clip(demand, LOW, HIGH))
            integral = integral + self.kp / self.ti * error + self.tracking * (inputs[-1] - demand)
            arriving = inputs[-1 - self.delay]
            w = b0 * arriving + of_error
            of_error = pole * w + b1 * arriving
            x = x @ self.A.T + np.outer(arriving + w, self.B)
            x_hat = x_hat @ self.A.T + np.outer(arriving, self.B) + np.outer(innovation, self.L)
        return np.array(inputs[self.delay :])


def extreme_policy(loop, seed, weights, **options):
    """`weights` is their size. Of +1 or −1 it is a plain gain at the very edge of its bound."""
    torch.manual_seed(seed)
    spaces = loop.env.observation_space, loop.env.action_space
    policy = sy.YoulaRENPolicy(*spaces, n_states=3, n_neurons=4, **options)
    if abs(weights) != 1:
        return shaken(policy, weights, seed)
    free = {name: 0 * value.detach().numpy() for name, value in policy.net.free().items()}
    policy.net.load_free(free | {"D22": [[100 * weights / float(policy.net.input_scale[0]), 0.0]]})
    return policy


def comes_to_rest(loop, policy, share, seed):
    rng = np.random.default_rng(seed)
    u = loop.inputs(policy.net, loop.errors(rng, share), rng)
    assert np.isin(u[:5], (LOW, HIGH)).any(axis=0).all()
    return np.abs(u[-200:]).max() < 1e-2


@settings(max_examples=12)
@given(
    st.integers(0, 10**6),
    st.sampled_from([0.3, 30.0, 1, -1]),
    st.sampled_from([HALF, THROUGH]),
    st.sampled_from(["input", "setpoint"]),
)
def test_within_the_proved_share_the_loop_comes_to_rest_from_far_into_saturation(seed, weights, options, correction):
    loop = Loop(seed, correction)
    policy = extreme_policy(loop, seed, weights, **options)
    certificate = sy.certify(policy)
    assume("gain below 1" not in certificate.reason)  # rounding can cost extreme weights their own proof
    assert certificate.saturated_share == 0.5 if options is THROUGH else 0.2 < certificate.saturated_share <= 0.5
    assert comes_to_rest(loop, policy, certificate.saturated_share, seed)


@pytest.mark.parametrize(("larger_filter", "larger_error"), [(4.0, 1.0), (1.0, 2.2)])
def test_with_a_looser_bound_it_does_not(larger_filter, larger_error):
    loop = Loop(0)
    policy = extreme_policy(loop, 0, -1, **THROUGH)
    policy.net.input_gains[0] *= larger_filter
    assert not comes_to_rest(loop, policy, 0.5 * larger_error, 0)


@pytest.mark.parametrize("correction", ["input", "setpoint"])
@pytest.mark.parametrize("task", [servo, pytest.param(None, marks=pytest.mark.slow)], ids=["servo", "exchanger"])
def test_the_servo_and_the_exchanger_are_proved_as_they_are_and_in_full_on_request(task, correction):
    env = ye.YoulaEnv(task(), correction=correction) if task else gym.make("HeatExchanger-v0", correction=correction)
    assert 0.35 <= sy.certify(random_policy(env, **HALF)).saturated_share < 0.5
    policy = sy.load_policy(sy.save_policy(random_policy(env, **THROUGH), "policy.npz"))
    assert sy.certify(policy).saturated_share == sy.certify(policy, env=env).saturated_share == 0.5
    policy.net.input_gains[0] *= 1.5
    assert "LESS than was asked for" in sy.certify(policy).reason


def test_a_stated_model_error_can_be_kept_through_saturation_too():
    env = ye.YoulaEnv(heater(base_law=ye.PID(1.0, 0.5, anti_windup=3.0)))
    plain, through = (random_policy(env, model_error=0.6, through_saturation=asked) for asked in (False, True))
    assert sy.certify(plain).holds
    assert sy.certify(through).holds
    through.net.load_filter(plain.net.filter)
    assert "input's limits. That is LESS than was asked for" in sy.certify(through).reason


def test_the_verdict_states_it_and_warns_if_it_is_less_than_was_asked_for():
    env = ye.YoulaEnv(heater())
    policy = random_policy(env, scale=0.0, **THROUGH)
    policy.net.load_filter(random_policy(env, **HALF).net.filter)
    report = sy.margins(policy, env, n_episodes=32, n_draws=64)
    assert report.saturated_share == report.to_dict()["saturated_share"] == sy.certify(policy).saturated_share
    assert re.search(r"\(0\.5 proved\)\. Through saturation, 0\.4\d* is proved\. That is LESS", report.verdict)
    assert "proved for a gain that varies by" in report.table()


def test_a_state_that_only_the_limit_reaches_must_be_stable():
    law = ye.DynamicLaw(
        output=lambda z, x_hat, y, r: r - y + 1e-6 * z,
        update=lambda z, x_hat, y, r, u: 1.01 * z + (u - (r - y + 1e-6 * z)),
        initial=0.0,
    )
    loop = ye.YoulaEnv(heater(base_law=law, input_limits=(-50.0, 50.0)))
    assert sy.certify(random_policy(loop, **HALF)).saturated_share is None


def test_fast_anti_windup_proves_less():
    laws = (ye.PID(1.0, 0.5, anti_windup=rate) for rate in (0.0, 0.5, 10.0))
    none, usual, fast = (sy.certify(random_policy(ye.YoulaEnv(heater(base_law=law)), **HALF)) for law in laws)
    assert fast.saturated_share < 0.7 * min(none.saturated_share, usual.saturated_share)


CLAMPED = ye.DynamicLaw(
    output=lambda z, x_hat, y, r: r - y + z,
    update=lambda z, x_hat, y, r: ye.clip(z + 0.05 * (r - y), -4, 4),
    initial=0.0,
)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"input_rate": 30.0}, "limit on its rate"),
        ({"input_limits": (-np.inf, np.inf)}, "no limit"),
        ({"dynamics": lambda x, u, p: p.gain * u - p.loss * x - 0.1 * x**3}, "plant is not linear"),
        ({"base_law": CLAMPED}, "base law or the observer is not linear"),
        ({"base_law": lambda x_hat, y, r: r - y}, "plain function"),
        ({"dynamics": lambda x, u, p: p.gain * u + p.loss * x, "base_law": ye.PID(4.0, 2.0)}, "not meet|unstable"),
    ],
)
def test_where_it_does_not_apply_the_reason_is_given(changes, reason):
    env = ye.YoulaEnv(heater(**changes))
    certificate = sy.certify(random_policy(env, **HALF))
    assert certificate.holds
    assert certificate.saturated_share is None
    assert any(words in str(certificate) for words in reason.split("|"))
    with pytest.raises(ValueError, match=f"({reason}).* leave out through_saturation"):
        random_policy(env, **THROUGH)


@pytest.mark.parametrize("options", [{"through_saturation": True}, HALF | {"through_saturation": "yes"}])
def test_the_option_is_checked(options):
    with pytest.raises(ValueError, match="through_saturation"):
        random_policy(ye.YoulaEnv(heater()), **options)


@given(st.integers(0, 10**6), st.floats(0.0, 3.0), st.floats(1e-4, 0.1), st.booleans())
def test_a_multiplier_stays_within_its_discs(seed, middle, radius, is_divided):
    multipliers = Multipliers.of(200, is_divided)
    coefficients = np.random.default_rng(seed).exponential(size=multipliers.size)
    (center,), (reach,) = multipliers.discs(coefficients, np.array([middle]), np.array([radius]))
    values = multipliers.basis(middle + np.linspace(-radius, radius, 51)) @ coefficients
    assert np.abs(values - center).max() <= reach * (1 + 1e-9)


@given(st.integers(0, 10**6))
def test_what_a_limit_cuts_off_points_along_every_multiplier(seed):
    """The inequality that the proof rests on, in the time domain."""
    rng = np.random.default_rng(seed)
    demand = np.pad(scipy.signal.lfilter([1], [1, -rng.uniform(0, 0.98)], 3 * rng.normal(size=200)), (0, 1848))
    u = np.clip(demand, LOW, HIGH)
    basis = Multipliers.of(30, False).basis(2 * np.pi * np.fft.fftfreq(len(u)))
    filtered = np.fft.ifft(basis * np.fft.fft(u)[:, None], axis=0).real
    assert ((demand - u) @ filtered > 0).all()


def test_stored_files_keep_their_filters_and_say_what_they_can_prove():
    data = ROOT / "tests/data"
    for policy in (sy.load_policy(data / "policy_v5.npz"), sy.ARS.load(data / "ars_v11.zip").policy):
        assert sy.certify(policy).saturated_share == sy.certify(policy, env=heater()).saturated_share == 0.5
    earlier = sy.load_policy(data / "policy_v4.npz")
    assert "older than that proof, so pass env" in str(sy.certify(earlier))
    assert "the plant is not linear" in str(sy.certify(earlier, env="MagSusp-v0"))

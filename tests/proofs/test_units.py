"""A loop is the same loop in any unit and from any zero."""

import warnings
from typing import NamedTuple

import numpy as np
import pytest

import sb3_youla as sy
import youla_envs as ye


class Scale(NamedTuple):
    """A signal reads as zero + unit·value."""

    unit: float = 1.0
    zero: float = 0.0

    def reading(self, value):
        return self.zero + self.unit * np.asarray(value)

    def value(self, reading):
        return (reading - self.zero) / self.unit


def tank(heater=Scale(), water=Scale(), y=Scale(), u=Scale()):  # noqa: B008
    """A heater, and behind it water that loses more heat the hotter it is. In its own units all moves by about 1."""

    def dynamics(x, power, p):
        first, second = heater.value(x[0]), water.value(x[1])
        rates = (p.gain * u.value(power[0]) - first) / 3, (first - second - 0.1 * second**2) / 12
        return [heater.unit * rates[0], water.unit * rates[1]]

    gain = u.unit / y.unit
    return ye.Task(
        dt=1.0,
        dynamics=dynamics,
        parameters={"gain": 1.5},
        measure=lambda x: y.reading(water.value(x[1])),
        measurement_noise=0.02 * y.unit,
        base_law=ye.PID(kp=1.2 * gain, ki=0.1 * gain, bias=u.zero),
        input_limits=tuple(u.reading([-4.0, 4.0])),
        setpoint=ye.Steps(*y.reading([-1.0, 1.0]), hold=(30.0, 60.0)),
        start=ye.Uniform(*([heater.reading(end), water.reading(end)] for end in (-1.0, 1.0))),
        cost=lambda x, power, r, du: (water.value(x[1]) - y.value(r[0])) ** 2 + 0.1 * (du[0] / u.unit) ** 2,
        episode_length=80,
    )


def random_scales(seed):
    """Scale every signal. Under an odd seed also shift it, by up to 1e5 times its range."""
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.permutation([-9, 9, *rng.uniform(-9, 9, 2)])
    zeros = seed % 2 * 2 * units * rng.choice([-1, 1], 4) * 10.0 ** rng.permutation([5, 5, *rng.uniform(0, 5, 2)])
    return map(Scale, units, zeros)


def report_of(task, shake, **options):
    """Judge a network that is the same in any units: its weights are in those of the typical sizes."""
    env = ye.YoulaEnv(task)
    policy = sy.ARS(sy.YoulaRENPolicy, env, policy_kwargs=options, seed=0).policy
    offset = np.random.default_rng(0).normal(size=policy.net.offset.numel()) * policy.net.typical_changes()
    policy.load_from_vector(shake * offset.astype(np.float32))
    return sy.margins(policy, env, n_episodes=32, n_draws=64)


def reports_of(task):
    """Of a network that keeps the margins, and of one that loses them."""
    return report_of(task, 0.01, margin_share=0.5), report_of(task, 0.1)


def lost_in(report):
    """An error in a sensor's or an actuator's gain acts on the whole reading, so from another zero it is another."""
    return [name for name in report.lost if "_gain[" not in name]


@pytest.fixture(scope="module")
def plain_reports():
    return reports_of(tank())


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 2, 3, 5, 7))])
def test_units_and_zeros_change_neither_the_verdict_nor_the_share(seed, plain_reports):
    good, bad = reports_of(tank(*random_scales(seed)))
    plain_good, plain_bad = plain_reports
    assert (good.kept, bad.kept) == (plain_good.kept, plain_bad.kept) == (True, False)
    assert lost_in(bad) == lost_in(plain_bad)
    assert (good.share, bad.share) == pytest.approx((plain_good.share, plain_bad.share), rel=0.02)
    assert good.proved_share == 0.5
    assert len(good.proof.checked) == len(plain_good.proof.checked) == 3
    assert good.proof.varying_gain == pytest.approx(plain_good.proof.varying_gain, rel=0.02)


def test_training_and_the_export_say_what_to_subtract():
    absolute = Scale(1.0, 101_325.0)
    task = tank(water=absolute, y=absolute)
    with pytest.warns(
        UserWarning, match=r"float32 cannot hold .* subtract 10132\d(\.\d)? from x.*10132\d(\.\d)? from y"
    ):
        sy.APG(sy.YoulaRENPolicy, task, keep_margins=False, keep_response=False)._plan_course()
    with pytest.warns(UserWarning, match="float32 cannot hold"):
        _, header = sy.export_c(None, task, "export")
    assert "subtract" in header.read_text()
    with warnings.catch_warnings(action="error"):
        sy.export_c(None, task, "double", dtype="double")


@pytest.mark.parametrize("unit", [1e-11, 1e13])
def test_a_kalman_gain_and_an_lqr_gain_follow_the_units(unit):
    A, B, units = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.005], [0.1]]), np.array([unit, 1 / unit])
    expected = ye.lqr_gain(A, B, [1.0, 0.1], 0.01) * unit / units
    found = ye.lqr_gain(A * units[:, None] / units, B * units[:, None] / unit, [1.0, 0.1] / units**2, 0.01 / unit**2)
    np.testing.assert_allclose(found, expected, rtol=1e-8)

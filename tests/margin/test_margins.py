import json
from dataclasses import replace

import control
import gymnasium as gym
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import PUBLISHED_MAGNETS, heater, published, random_policy, read_events, scalar_task, small_ars
from trained import fragile

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.common.env_access import traced_loop
from sb3_youla.episodes.runner import Runner, Trial
from sb3_youla.margin.at_rest import Pair
from sb3_youla.margin.margin_report import Failures
from sb3_youla.margin.margin_search import MarginSearch, Yardstick
from sb3_youla.nets.explicit import explicit_shapes
from youla_envs.loop.spread import draw_errors

DT = 0.1
A, B, C = np.array([[1.05, 0.1], [0.0, 0.9]]), np.array([[0.0], [0.1]]), np.array([[1.0, 0.0]])
K, GAIN = ye.lqr_gain(A, B, 1, 1), np.array([[0.5], [0.6]])
Q = control.ss(0.6, 0.5, -0.8, -1.0, DT)
QUICK = {"n_episodes": 16, "n_draws": 16}


def linear_env(**options):
    task = ye.linear_task((A, B, C), DT, K=K, L=GAIN, start=ye.Normal([0, 0], 0.01), episode_length=400)
    return ye.YoulaEnv(task, **options)


def linear_policy(env, q=Q):
    matrices = {name: np.zeros(shape) for name, shape in explicit_shapes(1, 1, q.nstates, 0).items()}
    return sy.YoulaRENPolicy.from_explicit(env, matrices | {"A": q.A, "B2": q.B, "C2": q.C, "D22": q.D})


def controller(q):
    """From y to u, wired by python-control."""
    observer = control.ss(A - GAIN @ C, np.hstack([B, GAIN]), np.vstack([-K, -C]), [[0, 0], [0, 1]], DT)
    parts = [
        control.ss(observer, inputs=["u", "y"], outputs=["base", "innovation"]),
        control.ss(q, inputs="innovation", outputs="correction"),
        control.summing_junction(["base", "correction"], "u", dt=DT),
    ]
    return control.interconnect(parts, inputs="y", outputs="u")


def textbook_loop(q):
    return -controller(q) * control.ss(A, B, C, 0, DT)


def textbook_margins(q):
    response = control.frd(textbook_loop(q), np.geomspace(0.01, 3.14 / DT, 2000))
    gains, phases, _, _, crossovers, _ = control.stability_margins(response, returnall=True)
    at_rest = 1 / abs(textbook_loop(q).dcgain())  # python-control does not look at frequency 0
    return max([at_rest, *gains[gains < 1]]), min(gains[gains > 1]), min(np.radians(phases) / crossovers) / DT


def textbook_phase_margin(q):
    response = control.frd(textbook_loop(q), np.geomspace(0.01, 3.14 / DT, 2000))
    return np.abs(control.stability_margins(response, returnall=True)[1]).min()


@pytest.mark.parametrize("q", [0 * Q, Q], ids=["base", "learned"])
def test_the_loop_and_its_margins_are_python_controls(q):
    env = linear_env()
    policy, z = linear_policy(env, q) if q.D.any() else None, np.exp(1j * np.linspace(0.01, 3, 50))
    np.testing.assert_allclose(sy.loop_transfer(policy, env)(z), textbook_loop(q)(z), rtol=1e-6)
    # With a huge cost factor, a margin ends where stability does.
    report = sy.margins(policy, env, cost_factor=1e4, max_error=3.0, max_delay=12.0, **QUICK)
    (linearised,), (low, high, delay) = report.linearised.learned.margins, textbook_margins(q)
    assert (linearised.gain_low, linearised.gain_high, linearised.delay) == pytest.approx((low, high, delay), rel=2e-3)
    peak = control.norm(control.feedback(1, textbook_loop(q)) - 0.5, "inf")
    assert linearised.disk == pytest.approx(1 / peak, rel=2e-3)
    assert linearised.peak == pytest.approx(control.norm(control.feedback(1, textbook_loop(q)), "inf"), rel=2e-3)
    assert linearised.phase == pytest.approx(textbook_phase_margin(q), rel=2e-3)
    z = np.exp(1j * np.geomspace(1e-4, np.pi, 5000))
    ours, theirs = (np.abs(control.feedback(textbook_loop(each), 1)(z)) for each in (q, 0 * Q))
    assert report.share == pytest.approx((np.maximum(theirs, 0.02) / ours).min(), rel=5e-3)
    assert report.proved_share is None
    simulated = {name: axis.learned for name, axis in report.axes.items()}
    for side in ("actuator", "sensor"):
        assert 1 - simulated[f"{side}_gain[0] down"] == pytest.approx(low, rel=0.02)
        assert 1 + simulated[f"{side}_gain[0] up"] == pytest.approx(high, rel=0.02)
        assert simulated[f"{side}_delay"] == pytest.approx(delay, rel=0.04)


def test_a_margin_is_where_the_stationary_cost_doubles():
    def cost(q, gain):
        k = controller(q)
        closed = np.block([[A + gain * B @ k.D @ C, gain * B @ k.C], [k.B @ C, k.A]])
        noise = 0.01 * np.block([[np.eye(2), gain * B @ k.D], [np.zeros((3, 2)), k.B]])
        P, u = control.dlyap(closed, noise @ noise.T), np.hstack([k.D @ C, k.C])
        return np.trace(P[:2, :2]) + (u @ P @ u.T + 1e-4 * k.D**2).item()

    env = linear_env()
    axis = sy.margins(linear_policy(env), env, max_error=2.0, n_episodes=64, n_draws=16).axes["actuator_gain[0] up"]
    for q, found in ((Q, axis.learned), (0 * Q, axis.base)):
        gain = scipy.optimize.brentq(lambda g, q=q: cost(q, g) - 2 * cost(0 * Q, 1), 1, textbook_margins(q)[1] - 1e-3)
        assert found == pytest.approx(gain - 1, rel=0.02)


def test_loop_transfer_counts_imperfections_and_windows():
    z, env = np.exp(1j * np.linspace(0.01, 3, 50)), linear_env(sensor_delay=0.5, actuator_gain=1.1)
    expected = 1.1 * (0.5 + 0.5 / z) * textbook_loop(Q)(z)
    np.testing.assert_allclose(sy.loop_transfer(linear_policy(env), env)(z), expected, rtol=1e-6)
    windowed = sy.HistoryWrapper(env, 40)  # 0.6⁴⁰ is nothing
    np.testing.assert_allclose(sy.loop_transfer(linear_policy(windowed), windowed)(z), expected, rtol=1e-5)


def test_with_two_inputs_each_loop_is_opened_with_the_other_closed():
    plant = np.array([[0.9, 0.3], [0.0, 1.1]]), np.array([[1.0, 0.5], [0.2, 1.0]]), np.eye(2)
    env = ye.YoulaEnv(ye.linear_task(plant, 1.0))
    found = sy.margins(None, env, **QUICK).linearised.base.margins[1]
    for factor, violations in ((0.99, ["A2"]), (1.01, ["A1", "A2", "A5"])):
        edge = ye.YoulaEnv(env.closed_loop.task, actuator_gain=[1.0, factor * found.gain_high])
        assert sy.check_task(edge).violations == violations


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"base_law": lambda x_hat: -0.1 * np.sign(x_hat)}, "does not come to rest"),
        ({"base_law": lambda x_hat: 0.2 * x_hat}, "does not come to rest"),
        ({"base_law": lambda x_hat: -0.2 * x_hat - 0.1 * abs(x_hat)}, "on a kink"),
    ],
)
def test_loop_transfer_refuses_what_it_cannot_describe(changes, message):
    with pytest.raises(ValueError, match=message):
        sy.loop_transfer(None, ye.YoulaEnv(scalar_task(**changes)))


def test_a_fragile_policy_is_called_so_in_words_json_and_a_figure():
    report = fragile().report
    assert not report.kept
    assert {"sensor_delay", "actuator_delay", "actuator_lag"} <= set(report.lost)
    assert str(report).startswith("The learned controller has lost the base controller's margins")
    assert f"It has lost {len(set(report.lost) & set(report.axes))} of the base controller's 26" in report.verdict
    marked = [line.split()[0].strip(",") for line in str(report).splitlines() if line.endswith("lost")]
    assert marked == [name.split()[0].replace("rest", "comes") for name in report.lost]
    data = json.loads(report.to_json(), parse_constant=pytest.fail)
    assert (data["lost"], data["share"]) == (report.lost, report.share)
    assert data["axes"]["sensor_delay"]["base"] == pytest.approx(2.2, abs=0.2)
    failures = report.failures["within the base's margins"]
    assert failures.learned.count > 5 * failures.base.count
    assert f"within the base's margins: in {failures.learned.count} of" in report.verdict
    assert [tick.get_text() for tick in report.figure().axes[0].get_yticklabels()] == [
        name for name, axis in report.axes.items() if axis.in_samples
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED_MAGNETS)
def test_the_published_magnet_policies_lose_margins(reference, name):
    policy, env_id, _ = published(reference, "mag_susp", name)
    assert "sensor_delay" in sy.margins(policy, env_id, n_draws=16).lost


def test_the_base_controller_keeps_its_own_margins():
    report = sy.margins(random_policy("MagSusp-v0", scale=0.0), "MagSusp-v0", **QUICK)
    assert (report.kept, report.lost) == (True, [])
    assert "keeps the base controller's margins" in report.verdict
    assert report.share == pytest.approx(1)
    assert all(axis.learned == axis.base for axis in report.axes.values())
    assert report.activity[0].learned == pytest.approx(report.activity[0].base)


@pytest.mark.parametrize("row", ["nominal", "within the base's margins"])
def test_a_verdict_of_kept_says_when_more_episodes_fail_than_under_the_base(row):
    env = linear_env()
    report = sy.margins(random_policy(env, scale=0.0), env, **QUICK)

    def with_failures(learned, base):
        return replace(report, failures=report.failures | {row: Pair(Failures(learned, 4603), Failures(base, 4603))})

    worse = with_failures(87, 9)
    assert worse.kept
    assert "It fails more often than the base" in worse.verdict
    assert worse.verdict.endswith("in 87 of 4,603 long episodes, against 9.")
    assert with_failures(9, 9).verdict == with_failures(9, 87).verdict == report.verdict


def test_the_disk_margin_of_all_inputs_at_once_is_the_smallest_pair_of_changes_that_upsets_the_loop():
    plant = np.array([[0.9, 0.3], [0.0, 1.1]]), np.array([[1.0, 5.0], [0.2, 10.0]]), np.eye(2)
    report = sy.margins(None, ye.linear_task(plant, 1.0), **QUICK)
    L = report.linearised.base.transfer
    S = control.feedback(control.ss([], [], [], np.eye(2), 1.0), L)(np.exp(1j * np.linspace(0, np.pi, 400)))
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 180))
    M = S.transpose(2, 0, 1) - np.eye(2) / 2
    mu = max(np.abs(np.linalg.eigvals(M * [1, turn])).max() for turn in turns)
    assert report.at_rest.base.joint.disk == pytest.approx(1 / mu, rel=5e-3)
    assert report.at_rest.base.joint.disk < min(each.disk for each in report.linearised.base.margins)
    assert "disk margin of all inputs at once" in report.verdict
    assert {"sensor_delay[1]", "actuator_delay[0]", "resonance_period"} <= set(report.axes)


def test_a_faster_loop_that_passes_every_small_error_has_lost_the_share():
    env = ye.YoulaEnv(heater())
    matrices = {name: np.zeros(shape) for name, shape in explicit_shapes(2, 1, 0, 0).items()}
    report = sy.margins(sy.YoulaRENPolicy.from_explicit(env, matrices | {"D22": [[-1.5, 0.3]]}), env, **QUICK)
    assert all(axis.learned >= min(axis.base, 2 if axis.in_samples else 0.3) for axis in report.axes.values())
    assert report.lost[0] == "share"
    assert report.axes["actuator_delay"].base > 4


def test_stated_ends_of_the_search_are_kept_to():
    report = sy.margins(None, heater(), max_error=0.1, max_delay=1.0, **QUICK)
    assert {axis.cap for axis in report.axes.values()} == {0.1, 1.0}


def test_a_search_that_ended_says_so_and_a_tie_is_one():
    task = scalar_task(step=lambda x, u: 0.9 * x + 0.1 * u, base_law=ye.PID(0.01), measurement_noise=0.01)
    report = sy.margins(None, task, **QUICK)
    assert "inf" not in str(report)
    assert "gain margin >= 1000" in report.verdict
    assert "neither controller failed" in report.verdict
    assert next(line for line in str(report).splitlines() if "actuator_gain[0] up" in line).endswith("tie")


@pytest.mark.slow
@pytest.mark.parametrize("window", [None, 1], ids=["compiled", "stepped"])
def test_a_small_limit_cycle_costs_nothing_and_is_a_lost_margin(window):
    """Q is a steep relay of small height. It rests on the nominal plant, and chatters under a little delay."""
    env = ye.YoulaEnv(scalar_task(measurement_noise=0.05, cost=lambda x: x**2 + 1))
    matrices = {name: np.zeros(shape) for name, shape in explicit_shapes(1, 1, 0, 1).items()}
    env = sy.HistoryWrapper(env, window) if window else env
    relay = sy.YoulaRENPolicy.from_explicit(env, matrices | {"D12": [[300.0]], "D21": [[-0.02]]}, activation="tanh")
    report = sy.margins(relay, env, **QUICK)
    assert report.comes_to_rest
    assert report.axes["actuator_delay"].learned < 0.3 < 2 < report.axes["actuator_delay"].base
    assert sy.evaluate(relay, env, 16, actuator_delay=1.0).relative_cost < 1.05


def test_a_loop_with_no_point_of_rest_has_only_the_simulated_part():
    report = sy.margins(None, scalar_task(base_law=lambda x_hat: -0.1 * np.sign(x_hat)), **QUICK)
    assert (report.kept, report.share) == (True, None)
    assert "in simulation. The base loop has no point of rest" in report.verdict
    assert report.figure().axes


def test_a_drift_that_only_the_long_run_shows_is_lost():
    env = ye.YoulaEnv(scalar_task(process_noise=0.1, measurement_noise=0.1))
    matrices = {name: np.zeros(shape) for name, shape in explicit_shapes(1, 1, 1, 0).items()}
    creeping = sy.YoulaRENPolicy.from_explicit(env, matrices | {"A": [[1.02]], "bx": [1e-5], "C2": [[1.0]]})
    report = sy.margins(creeping, env, **QUICK)
    assert report.lost[0] == "long run"
    assert "fails in a long run" in report.verdict


def test_a_policy_that_needs_the_noise_is_lost_with_a_quiet_sensor():
    env = ye.YoulaEnv(scalar_task(measurement_noise=1.0, observer=ye.Luenberger([[0.0]]), cost=lambda x: x**2 + 0.2))
    matrices = {name: np.zeros(shape) for name, shape in explicit_shapes(1, 1, 0, 2).items()}
    # 0.25·(|ỹ| − 0.8) has mean zero under this noise, and is a constant push without it.
    rectifier = {"D12": [[1.0], [-1.0]], "D21": [[0.25, 0.25]], "by": [-0.2]}
    assert (
        sy.margins(sy.YoulaRENPolicy.from_explicit(env, matrices | rectifier), env, **QUICK).lost[0] == "quiet sensor"
    )


def test_a_policy_that_the_engine_cannot_run_meets_the_same_episodes():
    class Stepped(sy.YoulaRENPolicy):
        def predict(self, *arguments, **options):
            return super().predict(*arguments, **options)

    loop = gym.make("MagSusp-v0", spread={"sensor_delay": 1.0, "m up": 0.1}).unwrapped.closed_loop
    trial, variants = Trial.draw(loop, np.random.default_rng(0), 20, 50), [{"sensor_delay": 0.5}, {"m up": 0.1}]
    fast, slow = (Runner.of(random_policy("MagSusp-v0", kind), loop) for kind in (sy.YoulaRENPolicy, Stepped))
    assert fast.net is not None
    assert slow.net is None
    np.testing.assert_allclose(fast.costs(trial, variants), slow.costs(trial, variants), rtol=1e-3)


@pytest.mark.parametrize(("count", "n"), [(0, 4603), (3, 1000), (16, 16)])
def test_the_failure_bound_is_clopper_pearsons(count, n):
    expected = scipy.stats.binomtest(count, n, alternative="less").proportion_ci(0.99, "exact").high
    assert Failures(count, n).bound == pytest.approx(expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sy.margins(None, "Pendulum-v1"), "margins needs the traced model"),
        (lambda: sy.margins(None, "MagSusp-v0", cost_factor=1), "above 1"),
        (lambda: sy.margins(None, "MagSusp-v0", n_episodes=0), "n_episodes"),
        (lambda: sy.margins(sy.NMPC(), "MagSusp-v0"), "policy must be"),
        (lambda: sy.margins(None, scalar_task(base_law=lambda x_hat: 0.2 * x_hat)), "does not hold its plant"),
        (lambda: sy.margins(None, scalar_task(start=ye.Uniform([0.0], [0.0]))), "cost is 0"),
    ],
)
def test_what_has_no_margins_says_why(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_the_callback_logs_margins():
    callback = sy.MarginCallback(every=1e9, **QUICK)
    small_ars(tensorboard_log="logs").learn(1, callback)
    events = read_events("logs")
    assert [event.value for event in events.Scalars("margins/n_lost")] == [0, len(callback.report.lost)]
    assert events.Scalars("margins/sensor_delay")[0].value == 1
    assert events.Scalars("margins/share")[0].value == pytest.approx(1)
    assert events.Scalars("margins/delay (base)")[0].value == pytest.approx(2.45, rel=0.01)
    assert "margins/report" in events.Tags()["images"]


def test_a_policy_of_ones_own_may_keep_any_state():
    class Counting:
        def predict(self, observation, state=None, episode_start=None, deterministic=False):
            return np.zeros((len(observation), 1)), np.ones((len(observation), 2)) + (0 if state is None else state)

    assert sy.evaluate(Counting(), "MagSusp-v0", 3).relative_cost == pytest.approx(1)


def test_episodes_cost_the_same_in_the_quicker_loop_as_in_the_one_with_room_for_long_delays():
    loop = traced_loop(heater())
    rng = np.random.default_rng(0)
    search = MarginSearch.of(loop, Yardstick(max_error=0.3, max_delay=15), 32, rng)
    errors = draw_errors(rng, 32, search.caps, loop.draws.axes)
    errors["sensor_delay"][:4] = 2.9, 3.1, 9.0, 2.0
    errors["actuator_delay"][:4] = 0.0, 0.0, 0.0, 2.0
    assert search.undelayed.loop.graphs.n_states < search.loop.graphs.n_states
    errors = search.late_first(errors)
    assert (errors["sensor_delay"] + errors["actuator_delay"])[16:].max() <= 3
    quick = search.drawn_costs(search.own, search.trial, errors)
    np.testing.assert_allclose(quick, search.own.costs(search.trial, [errors])[0], rtol=1e-4)

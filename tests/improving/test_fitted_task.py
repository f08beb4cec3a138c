"""What `improve` makes of a log, against the matrices and the rewards that the env was built from."""

import json
from types import SimpleNamespace

import control
import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import youla_envs as ye
from benchmarks.stepped_envs import LinearEnv, optimal_gain, pump_and_balance, sampled
from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.description import describe_cost, describe_plant
from sb3_youla.improving.dither import dither_size
from sb3_youla.improving.estimator import _stable_polynomial
from sb3_youla.improving.excitation import log_base
from sb3_youla.improving.job import Job
from sb3_youla.improving.model_error import error_share
from sb3_youla.improving.probe import Episode, Layout
from sb3_youla.improving.runs import Runs
from youla_envs.identified import identified_task
from youla_envs.modelling.gains import jacobians
from youla_envs.probed.equations import Equations
from youla_envs.probed.stored_law import plain_law, read_law
from youla_envs.tracing.stored import StoredFunction

LAGS = sampled([2.0], [1.0, 3.0, 2.0])
PI = ye.PID(1.0, 1.0)


def logged(env, law, budget=5000, **options):
    job = Job.of(env, law, None, options.get("measurements"), options.get("setpoints"), budget, None, None)
    episodes = []
    list(log_base(job.probe, job.law, episodes, None, 0))
    return job, Runs.of(episodes, job.probe.layout)


def described(job, runs):
    entries = describe_plant(runs, job.law, job.dt, 0.5).entries | describe_cost(runs, job.entries["tracked"]).entries
    return json.loads(json.dumps(job.entries | entries))


def response(A, B, C, delay, angles):
    return np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) / z**delay for z in np.exp(1j * angles)])


def assert_like(description, env, tolerance):
    model = identified_task(description).model
    x, u = model.initial_estimate, model.initial_input
    A, B = jacobians(model.step, x, u, model.nominal, by=[0, 1])
    (C,) = jacobians(model.measure, x, model.nominal, by=[0])
    angles = np.geomspace(0.05, 0.4, 5)
    fitted, true = response(A, B, C, model.delay, angles), response(env.A, env.B, env.C, env.delay, angles)
    errors = np.linalg.norm(fitted - true, 2, axis=(1, 2)) / np.linalg.norm(true, 2, axis=(1, 2))
    assert errors.max() < tolerance


def test_a_late_plant_under_loads_and_noise_is_found_with_its_work():
    env = LinearEnv(*LAGS, 1, delay=5, load=0.2, noise=0.002, change_price=0.1, length=200)
    description = described(*logged(env, PI, setpoints=[1]))
    assert_like(description, env, 0.15)
    assert description["measurement_noise"] == pytest.approx([0.002], rel=0.3)
    assert description["load"] == pytest.approx([0.2], rel=0.4)
    assert description["setpoint"][0]["range"] == pytest.approx([-1, 1], abs=0.2)
    prices = {term["signal"]: term["weight"] / term["scale"] ** 2 for term in description["cost"]}
    assert prices == pytest.approx({"error": 1.0, "change": 0.1}, rel=0.03)


def test_an_unstable_plant_of_two_inputs_is_found_under_a_state_feedback_that_is_lost_in_its_noise():
    A = np.array([[1.03, 0.1], [-0.05, 0.9]])
    B = np.array([[0.1, 0.02], [-0.03, 0.12]])
    env = LinearEnv(A, B, np.eye(2), start=0.1, process_noise=0.01, price=0.1)
    job, runs = logged(env, optimal_gain(A, B, 10.0), 10_000)
    description = described(job, runs)
    _, on_levels, on_inputs = np.hsplit(np.array(description["equations"]["weights"]), [1, 3])
    np.testing.assert_allclose(np.eye(2) + on_levels, A, atol=0.025)
    np.testing.assert_allclose(on_inputs, B, atol=0.025)
    assert description["pushes"] == pytest.approx([0.01, 0.01], rel=0.15)
    sizes = np.abs(runs.dither[:, 0, 1])
    assert sizes[-1] > 2 * sizes[1]


def test_the_cosine_and_the_sine_of_gymnasiums_pendulum_become_its_equations_and_its_reward():
    env = gym.make("Pendulum-v1")
    model = identified_task(described(*logged(env, pump_and_balance))).model
    env.reset()
    for x in np.array([[3.0, 1.0], [-1.0, -4.0], [7.0, 0.5]]):
        env.unwrapped.state = x.copy()
        observation, reward, *_ = env.step(np.array([1.5], np.float32))
        after = model.step(x, 1.5, model.nominal)
        np.testing.assert_allclose(model.measure(after, model.nominal).full().ravel(), observation, atol=1e-4)
        assert float(model.cost(x, 1.5, [])) == pytest.approx(-reward, rel=1e-3)


class ScoredAfter(gym.Wrapper):
    def step(self, action):
        r = self.env.r[0]
        observation, _, *rest = self.env.step(action)
        return observation, 5 - 2 * abs(observation[0] - r), *rest


def test_a_positive_reward_for_the_error_after_the_step_is_explained():
    _, runs = logged(ScoredAfter(LinearEnv(*LAGS, 1)), PI, 2000, setpoints=[1])
    (term,) = describe_cost(runs, [0]).entries["cost"]
    assert (term["signal"], term["shape"]) == ("error", "absolute")
    assert term["weight"] / term["scale"] == pytest.approx(2.0)


def test_a_setpoint_that_wanders_is_noise_of_its_size():
    class Wandering(LinearEnv):
        def _observe(self):
            earlier = self.r if self.k else np.zeros(1)
            observation = super()._observe()
            self.r = 0.95 * earlier + 0.1 * self.np_random.standard_normal(1)
            return np.append(observation[0], self.r)

    (setpoint,) = described(*logged(Wandering(*LAGS, 1), PI, setpoints=[1]))["setpoint"]
    assert setpoint["noise"]["std"] == pytest.approx(0.32, rel=0.25)
    assert setpoint["noise"]["time_constant"] == pytest.approx(2.0, rel=0.4)


def test_the_stated_error_bounds_that_of_a_model_whose_gain_is_wrong():
    job, runs = logged(LinearEnv(*LAGS, 1, start=0.0), PI, setpoints=[1])
    right = Equations.read(described(job, runs))
    weights = right.weights.copy()
    weights[:, right.form.parts["inputs"]] /= 1.3
    loop = control.ss(*LAGS, 0, 0.1) * control.tf([1, -0.9], [1, -1], 0.1)
    # With the model's loop L/1.3, the env's input differs by T·Δ/(1 + T·Δ) = 0.3/1.3 of the env's own T.
    expected = 0.3 / 1.3 * np.abs(control.feedback(loop)(np.exp(1j * np.geomspace(0.05, 3, 50)))).max()
    assert error_share(runs, right, job.law) < 0.01
    assert expected < error_share(runs, Equations(right.form, weights), job.law) < 2 * expected


LAWS = {
    "PID": ye.PID([1.0, 2.0], 0.5, 0.1, anti_windup="freeze", measurements=[0, 2]),
    "python-control": control.ss([[0.0]], [[1.0, 0.5]], [[1.0], [0.3]], np.eye(2)),
    "matrix": [[1.0, 2.0, 3.0], [0.5, 0.0, -1.0]],
    "function": lambda y, r: np.clip(np.tanh(r - y[:2]), -0.5, np.inf) + ye.where(y[2] > 0, 0.1, 0.0),
    "function of an estimate": lambda x_hat, y, r: r - x_hat[:2] * y[2],
}


@pytest.mark.parametrize("name", LAWS)
def test_a_stored_law_gives_the_inputs_of_the_one_that_was_given(name):
    def law_of(given):
        return BaseLaw.of(given, 0.1, 3, 2, np.full(2, -2.0), np.full(2, 2.0))

    given = law_of(LAWS[name])
    stored = law_of(read_law(json.loads(json.dumps(plain_law(LAWS[name], given.traced), allow_nan=False))))
    assert stored.traced.gains == given.traced.gains
    runners = given.runner(1), stored.runner(1)
    for k, row in enumerate(np.random.default_rng(0).normal(size=(20, 7))):
        ours, theirs = (runner(row[:3], row[3:5], row[5:], k == 0) for runner in runners)
        np.testing.assert_allclose(ours, theirs, atol=1e-14)


def test_a_matrix_and_a_function_of_two_arguments_get_the_setpoint():
    for law in ([[2.0, 0.5]], lambda y, r: 2 * (r[0] - y[0]) - 0.5 * y[1]):
        runner = BaseLaw.of(law, 0.1, 2, 1, np.array([-9.0]), np.array([9.0])).runner(1)
        assert runner(np.array([1.0, 2.0]), np.array([3.0]), np.zeros(1), True).item() == pytest.approx(3.0)


def test_a_stored_graph_runs_only_operations_of_the_engine():
    with pytest.raises(ValueError, match="operation"):
        StoredFunction({"arguments": [1], "operations": [["input", 0, 0], ["call", 0]], "result": [1]})


@given(st.lists(st.floats(-2, 2), min_size=1, max_size=5))
def test_the_noise_model_is_stable_for_any_numbers(numbers):
    assert np.abs(np.roots(_stable_polynomial(np.array(numbers)))).max(initial=0) < 1


def test_the_dither_stays_within_a_tenth_of_the_range_beside_a_law_that_uses_all_of_it():
    u = np.resize([[-1.0], [1.0]], (20, 1))
    episode = Episode(np.zeros((21, 1)), u, 0 * u, np.zeros(20), False)
    law = SimpleNamespace(low=np.array([-1.0]), high=np.array([1.0]))
    assert dither_size([episode], law, Layout(1, (0,), ())) == pytest.approx([0.2])

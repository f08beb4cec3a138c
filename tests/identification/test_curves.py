"""Static curves and lags that vary with the level, from the log to the C."""

import json
from functools import cache

import numpy as np
import pytest
import scipy.integrate
from helpers import ROOT, CController, random_policy
from hypothesis import given, settings
from hypothesis import strategies as st

import sb3_youla as sy
import youla_envs as ye
from benchmarks import cascaded_tanks, curved_rigs
from sb3_youla.identification.bends import Levels
from sb3_youla.identification.black_box import response, slowed
from youla_envs.identified import identified_task
from youla_envs.modelling.curves import Curves, Factors
from youla_envs.modelling.paths import Path
from youla_envs.path_plant import PathPlant

FIT_FILE = ROOT / "tests/data/fit_v4_identified.json"
CONE = curved_rigs.RIGS["conical tank"]._replace(hold=250)
COEFFICIENTS = st.lists(st.floats(-1, 1), min_size=2, max_size=4).map(tuple)


@cache
def cone():
    return sy.identify(CONE.run(CONE.pi(), 12, seed=3), ye.PID(CONE.kp, CONE.ki), (0, 100), episode_length=300)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(COEFFICIENTS, COEFFICIENTS)
def test_any_curve_rises_can_be_undone_and_is_straight_beyond_the_data(of_input, of_output):
    curves = Levels.of(np.linspace(10, 30, 50), np.linspace(-5, 5, 50)).curves({"input": of_input, "output": of_output})
    x = np.linspace(-100, 100, 401)
    for curve in (curves.input, curves.output):
        assert (np.diff(curve(x)) > 0).all()
        np.testing.assert_allclose(curve.inverse(curve(x)), x, atol=1e-9)
        np.testing.assert_allclose(np.diff(curve(x[-50:]), 2), 0, atol=1e-9)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(8, 40), st.floats(1, 5), st.floats(0.3, 3))
def test_the_fit_and_the_task_vary_a_lag_as_its_differential_equation_does(lag, other, factor):
    path = Path(2.0, (lag, other))
    factors = Factors(np.array([0.0, 2.0]), np.array([1.0, factor]))
    u = np.append(0.0, np.ones(60))

    def field(t, x):
        return [(x[1] - x[0]) / (lag * factors(x[0])), (2.0 - x[1]) / other]

    exact = scipy.integrate.solve_ivp(field, (1, 60), [0, 0], t_eval=np.arange(1, 61), rtol=1e-9, atol=1e-9).y[0]
    np.testing.assert_allclose(np.cumsum(slowed(response(path, u), lag, 0 * u, factors))[1:], exact, atol=0.03)

    plant = PathPlant.of(1.0, {(0, 0): path}, [Curves(lag=factors)], np.zeros(1), np.zeros(1), ())
    parameters = type("Parameters", (), plant.parameters)
    x = np.zeros(2)
    for expected in exact[1:]:
        x = np.concatenate(plant.step(x, np.ones(1), parameters, np.zeros(1)))
        assert x[0] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("level", [20.0, 32.0, 45.0])
def test_a_cones_loop_is_right_at_each_level(level):
    assert cone().notes == ()
    points = 1j * np.array([0.01, 0.03])
    area = np.pi * (2 + level / 4) ** 2
    true = (CONE.kp + CONE.ki / points) * 1.6 / (5 * points + 1) / (area * points + 7 / level**0.5)
    loop = sy.loop_transfer(None, ye.YoulaEnv(cone().task, setpoint=level))
    np.testing.assert_allclose(loop(np.exp(2 * points)), true, rtol=0.15)


def test_the_report_the_figure_and_the_file_have_the_curves():
    assert "The first time constant varies with the level of y1" in str(cone())
    assert "factor on the first time constant" in [axes.get_ylabel() for axes in cone().figure().axes]
    path = cone().save("cone.json")
    assert json.loads(path.read_text())["version"] == 4
    assert sy.evaluate(None, path, 8).mean_cost == sy.evaluate(None, cone().task, 8).mean_cost


@pytest.mark.slow
def test_the_curves_reach_the_proof_the_guard_and_the_c():
    env = ye.YoulaEnv(cone().task)
    policy = random_policy(env, margin_share=0.5)
    assert sy.certify(policy, env=env).share >= 0.5 - 1e-6
    guard = sy.Guard.calibrate(policy, env, n_episodes=200)
    python, c = sy.Controller(policy, env, guard=guard), CController(policy, env, "double", guard=guard)
    as_logged = CONE._replace(setpoints=(15.0, 48.0))
    log = as_logged.run(lambda y, r: python.step([y], [r])[0], 4, seed=4)
    assert not python.fell_back
    np.testing.assert_allclose([c.step(y, r) for y, r in zip(log.y, log.r, strict=True)], log.u, atol=1e-2)


def test_a_fit_file_of_version_4_still_opens():
    assert sy.evaluate(None, FIT_FILE, 8).mean_cost == pytest.approx(361.65064822597947, rel=1e-9)


@pytest.mark.parametrize(
    ("curves", "words"),
    [
        ([{"input": [[0, 1], [1, 0]]}], "must rise"),
        ([{"output": [[1, 0], [0, 1]]}], "rising order"),
        ([{"lag": [[0, 1], [1, -1]]}], "must be positive"),
        ([{"valve": [[0, 0], [1, 1]]}], "damaged"),
        ([], "curves for 0 loops"),
    ],
)
def test_an_edited_curve_is_checked(curves, words):
    with pytest.raises(ValueError, match=words):
        identified_task(json.loads(FIT_FILE.read_text())["identified"] | {"curves": curves})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_cascaded_tanks_second_record_needs_no_equations(reference):
    _, replayed = cascaded_tanks.identify_and_test(reference(""))
    assert replayed.rmse[0] <= 0.48

"""Switching on while the plant runs: `reset(u)`, `track` and `authority`."""

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import CController, heater, random_policy

import sb3_youla as sy
import youla_envs as ye
from youla_envs.loop.episodes import Episodes

BOTH = pytest.mark.parametrize("make", [sy.Controller, CController])
s = control.tf("s")


def scheduled(z, y, r):
    return (1 + 0.3 * z[1] ** 2) * (0.5 * (r[0] - y[0]) + z[0])


def cascade(z, y, r):
    """The inner error, with the heater's temperature as both loops' measurement."""
    return 0.5 * (r[0] - y[0]) + z[0] - y[0]


LAWS = {
    "PID": ye.PID(1.0, 0.5, 0.2, setpoint_weight=0.5),
    "python-control": (1 + 0.5 / s) * (0.5 * s + 1) / (0.2 * s + 1),
    "scheduled": ye.DynamicLaw(
        output=lambda z, x_hat, y, r: scheduled(z, y, r),
        update=lambda z, x_hat, y, r, u: [z[0] + 0.03 * (r[0] - y[0]), 0.8 * z[1] + 0.2 * y[0]],
        initial=[0.0, 0.0],
    ),
    "cascade": ye.DynamicLaw(
        output=lambda z, x_hat, y, r: cascade(z, y, r) + z[1],
        update=lambda z, x_hat, y, r: [z[0] + 0.02 * (r[0] - y[0]), z[1] + 0.1 * cascade(z, y, r)],
        initial=[0.0, 0.0],
    ),
    "with an observer": ye.DynamicLaw(
        output=lambda z, x_hat, y, r: z - 0.8 * x_hat,
        update=lambda z, x_hat, y, r: z + 0.05 * (r - y),
        initial=0.0,
    ),
}
#: The heater rests at 0.9 under this input, against a load that its model does not have.
REST, AT_REST = 0.9, 0.7 * 0.9 + 0.5


def run(controller, n_steps, x=REST, noise=0.0, manual=None, r=REST):
    """Close the loop, or track a `manual` input. Return the inputs and the last state."""
    inputs, pole = [], np.exp(-0.07)
    for error in np.random.default_rng(0).normal(0, noise, n_steps):
        if manual is None:
            u = controller.step([x + error], [r])[0]
        else:
            u = manual
            controller.track([x + error], [r], u=[u])
        x = pole * x + (1 - pole) * (u - 0.5) / 0.7
        inputs.append(u)
    return np.array(inputs), x


@BOTH
@pytest.mark.parametrize("how", ["reset", "track"])
@pytest.mark.parametrize("name", LAWS)
def test_switching_on_at_rest_moves_the_input_by_no_more_than_its_noise(make, how, name):
    env = ye.YoulaEnv(heater(base_law=LAWS[name], delay=2, input_rate=20.0, episode_length=100))
    controller = make(random_policy(env, scale=0.03), env)
    controller.reset()
    cold, x = run(controller, 700)
    noisy, _ = run(controller, 400, x, noise=0.02)
    assert np.abs(cold - AT_REST).max() > 4 * np.abs(noisy - AT_REST).max()
    for noise, most in ((0.0, noisy.std() / 4), (0.02, np.ptp(noisy))):
        controller.reset([AT_REST] if how == "reset" else None)
        run(controller, 400 * (how == "track"), noise=noise, manual=AT_REST)
        inputs, _ = run(controller, 400, noise=noise)
        assert np.abs(inputs - AT_REST).max() <= most
        assert controller.reason is None


@pytest.mark.slow
@BOTH
@pytest.mark.parametrize("law", [*LAWS.values(), ye.PID(2.0), lambda x_hat, y, r: 2 * (r - y)])
@pytest.mark.parametrize("wiring", ["youla", "feedback", "direct"])
def test_from_manual_away_from_the_setpoint_the_input_goes_on_smoothly_to_the_loops_own_rest(make, law, wiring):
    env = ye.YoulaEnv(heater(base_law=law, episode_length=100), wiring=wiring)
    controller = make(random_policy(env, scale=0.01), env)
    settled = run(controller, 1500)[0][-1]
    _, x = run(controller, 1000, manual=0.7)
    inputs, _ = run(controller, 1500, x)
    assert inputs[0] == pytest.approx(0.7, abs=0.06)  # one step of the integral
    assert inputs[-1] == pytest.approx(settled, abs=0.01)


@BOTH
@pytest.mark.parametrize("name", LAWS)
def test_a_stated_initial_input_counts_and_leaves_the_answer_to_an_error(make, name):
    stated = make(None, heater(base_law=LAWS[name], setpoint=0.0, initial_input=1.5))
    plain = make(None, heater(base_law=LAWS[name], setpoint=0.0))
    assert stated.step([0.0], [0.0]) == pytest.approx(1.5, abs=0.01)
    stated.reset()
    assert stated.step([0.0], [0.4]) - plain.step([0.0], [0.4]) == pytest.approx(1.5, abs=0.05)


@BOTH
def test_authority_scales_the_correction_and_changing_it_gives_no_bump(make):
    env = ye.YoulaEnv(heater(input_limits=(-50.0, 50.0)))
    controller, base = make(random_policy(env, scale=0.2), env), make(None, env)
    readings = np.random.default_rng(0).normal(0, 0.1, (30, 1))
    corrections = []
    for share in (0.0, 0.25, 1.0):
        controller.reset()
        base.reset()
        controller.authority = share
        corrections.append([controller.step(y, [0.5]) - base.step(y, [0.5]) for y in readings])
    assert not np.any(corrections[0])
    assert corrections[1][0] == pytest.approx(0.25 * corrections[2][0], rel=1e-4)

    controller = make(random_policy(env, scale=0.05), env)
    first, x = run(controller, 1500)
    base.reset()
    assert abs(first[0] - base.step([REST], [REST])) > 0.02
    controller.authority = 0.0
    assert np.abs(run(controller, 200, x)[0] - AT_REST).max() < 1e-3


@BOTH
@pytest.mark.parametrize("offset", [-30.0, 30.0])
@pytest.mark.parametrize("name", ["PID", "cascade"])
def test_a_large_constant_that_q_holds_against_the_integrators_leaves_with_it(make, name, offset):
    env = ye.YoulaEnv(heater(base_law=LAWS[name], input_limits=(-50.0, 50.0)))
    policy = random_policy(env, scale=0.0, output_scale=1.0)
    policy.net.load_free(policy.net.free() | {"by": np.array([offset])})
    controller = make(policy, env)
    first, x = run(controller, 1500)
    assert first[0] == pytest.approx(offset, abs=2)
    controller.authority = 0.0
    assert np.abs(run(controller, 200, x)[0] - AT_REST).max() < 1e-3


def test_a_cascade_whose_outer_integrator_winds_up_in_manual_does_not_run_off():
    loop = gym.make("DCMotor-v0", wiring="direct", noise_scale=0.0, disturbance=0.0).unwrapped.closed_loop
    controller, episodes, rng = sy.Controller(None, "DCMotor-v0"), Episodes(loop, 1), np.random.default_rng(0)
    episodes.reset(rng)
    for _ in range(3000):
        speed = episodes.measurement[0, loop.model.law.tracked[0]]
        controller.track(episodes.measurement[0], [speed + 0.5], [33.0])
        episodes.step(rng, [[33.0]])
    for _ in range(5):
        u = controller.step(episodes.measurement[0], [speed + 0.5])
        episodes.step(rng, u[None])
        assert u == pytest.approx(33.0, abs=0.3)


def test_bad_arguments_are_refused_and_change_nothing():
    python, c = sy.Controller(None, heater()), CController(None, heater())
    for call, message in [
        (lambda: setattr(python, "authority", 30), "Write 0.3"),
        (lambda: setattr(python, "authority", np.nan), "from 0 to 1"),
        (lambda: python.reset(np.nan), "NaN"),
        (lambda: python.reset([1.0, 2.0]), "shape"),
        (lambda: python.track([0.0], [0.0]), "needs the input"),
        (lambda: python.track([0.0], [0.0], np.inf), "input is not finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    c.reset([np.nan])
    before = c.state.tobytes()
    c.track([0.0], [0.0], u=[np.nan])
    assert (c.status, c.state.tobytes()) == (1, before)
    c.authority = np.nan
    assert c.step([0.1], [0.5]) == pytest.approx(python.step([0.1], [0.5]))
    python.reset(99.0)
    assert python.step([0.0], [0.0]) == 5.0

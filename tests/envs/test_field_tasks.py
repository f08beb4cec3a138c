import inspect

import control
import gymnasium as gym
import numpy as np
import pytest
from helpers import FIELD_TASKS, CController, random_policy, weights
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib import RecurrentPPO

import sb3_youla as sy
from youla_envs.tasks.cruise_control import cruise_control


def test_they_have_only_physical_states_and_cruise_control_is_short():
    assert [gym.make(name).unwrapped.closed_loop.model.n_states for name in FIELD_TASKS] == [1, 4, 2, 6, 2]
    assert len([line for line in inspect.getsource(cruise_control).splitlines() if line]) <= 20


def test_cruise_control_follows_python_control_up_a_hill():
    def car_and_pi(t, state, slope, params):
        v, integral = state
        wanted = 0.5 * (20 - v) + integral
        throttle, torque = np.clip(wanted, 0, 1), 190 * (1 - 0.4 * (12 * v / 420 - 1) ** 2)
        pull = (12 * torque * throttle - 0.4992 * v**2) / 1600 - 9.8 * (np.sin(slope[0]) + 0.01)
        return [pull, 0.1 * (20 - v) + 2 * (throttle - wanted)]

    def hill(t):
        return np.deg2rad(4) * np.minimum(np.maximum(t - 30, 0), 1)

    env = gym.make("CruiseControl-v0", plant_parameters={"m": 1600}, setpoint=20.0, disturbance=hill, noise_scale=0.0)
    run, options = sy.simulate(None, env, x0=[[20.0]]), {"solve_ivp_kwargs": {"rtol": 1e-8, "max_step": 0.1}}
    speed = control.input_output_response(
        control.nlsys(car_and_pi, states=2, inputs=1), run.t, hill(run.t), [20, 0], **options
    ).states[0]
    assert speed.min() < 19.3
    # Sampling delays the hill and the throttle by half a step each.
    assert np.abs(run.x[0, :, 0] - speed).max() < 0.25 * np.abs(np.gradient(speed, 0.25)).max()


@pytest.mark.parametrize(
    ("env_id", "setpoint", "disturbance"),
    [
        ("CruiseControl-v0", 22.0, 0.03),
        ("QuadrupleTank-v0", [6.4, 6.2], None),
        ("CSTR-v0", 345.0, 352.0),
        ("DCMotor-v0", 201.0, 5.0),
    ],
)
def test_an_integrator_leaves_no_offset_under_a_random_q(env_id, setpoint, disturbance):
    env = gym.make(
        env_id, setpoint=setpoint, disturbance=disturbance, noise_scale=0.0, actuator_gain=1.002, episode_length=2500
    )

    @given(st.integers(0, 1000))
    @settings(max_examples=3)
    def check(seed):
        run = sy.simulate(random_policy(env, scale=0.05, seed=seed), env, 2)
        assert not np.allclose(run.u[:, :20], sy.simulate(None, env, 2, episode_length=20).u)
        np.testing.assert_allclose(run.y[:, -1, : np.size(setpoint)], run.r[:, -1], atol=1e-3)

    check()


@pytest.mark.slow
@pytest.mark.parametrize("env_id", FIELD_TASKS[:2])
def test_an_integrator_is_not_taken_for_an_instability(env_id):
    assert not sy.check_task(env_id)["A1"].violated


def c_cost(controller, env_id, seed):
    """With the direct env as the machine. The C gets the measurement and the setpoint, and nothing else."""
    machine, cost, done = gym.make(env_id, wiring="direct"), 0.0, False
    _, info = machine.reset(seed=seed)
    controller.reset()
    while not done:
        _, reward, _, done, info = machine.step(controller.step(info["measurement"], info["setpoint"]))
        cost -= reward
    return cost


@pytest.mark.parametrize("env_id", FIELD_TASKS)
def test_the_c_closes_the_loop_at_pythons_cost(env_id):
    policy = random_policy(env_id)
    for controller in (CController(policy, env_id), sy.Controller(policy, env_id)):
        for seed in range(2):
            expected = sy.simulate(policy, env_id, 1, seed=seed).costs[0]
            assert c_cost(controller, env_id, seed) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("env_id", ["CSTR-v0", "DCMotor-v0"])
def test_nmpc_respects_delay_and_rate_and_beats_the_base(env_id):
    env = gym.make(env_id, episode_length=40)
    assert sy.evaluate(sy.NMPC(20), env, 3).relative_cost < 1
    stuck = sy.evaluate(sy.NMPC(5, max_iterations=0), env, 2)
    np.testing.assert_allclose(stuck.costs, stuck.base_costs, rtol=1e-6)


def test_the_response_figure_shows_setpoint_base_learned_and_input():
    figure = sy.response_figure(random_policy("DCMotor-v0"), "DCMotor-v0", setpoint=lambda t: 200 + (t > 0.005))
    assert [panel.get_ylabel() for panel in figure.axes] == ["speed [rad/s]", "current [A]", "voltage [V]"]
    setpoint, base, learned = figure.axes[0].lines
    assert [line.get_label() for line in (setpoint, base, learned)] == ["setpoint", "base controller", "learned"]
    assert (setpoint.get_ydata()[[0, -1]] == [200, 201]).all()
    assert (base.get_ydata() != learned.get_ydata()).any()


@pytest.mark.slow
@pytest.mark.parametrize("env_id", FIELD_TASKS)
def test_everything_else_works_with_no_further_code(env_id):
    model = RecurrentPPO(
        sy.YoulaRENPolicy, sy.YoulaVecEnv(env_id, 4, keep_margins=True), n_steps=32, n_epochs=1, seed=0
    )
    assert weights(model.learn(1)).any()
    assert sy.margins(model, env_id, n_episodes=16, n_draws=16).linearised.learned.margins
    assert sy.Controller(model, env_id).guard is not None
    size = sy.critical_attack_size(model, env_id, iterations=1, n_episodes=16)
    assert 0 < size < np.inf
    assert sy.attack(model, env_id, size, n_episodes=16).relative_cost > 1
    assert len(sy.check_task(env_id, n_steps=200)) == 5
    assert sy.export_onnx(model, env_id, "q.onnx").exists()

"""A base controller or an observer that does not work is refused or repaired before anything is compared with it."""

import numpy as np
import pytest
from helpers import heater, scalar_task
from stable_baselines3 import PPO

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.evaluation.judge import is_no_worse
from sb3_youla.margin.margin_search import cost_ceiling
from youla_envs.loop.soundness import require_sound

UNSOUND = {
    "runs to its limit and stays there.*signs": lambda: heater(base_law=ye.PID(-1.0, -0.5)),
    "swings against its limit": lambda: heater(base_law=ye.PID(8.0, 4.0), delay=4),
    "unstable, and diverges": lambda: scalar_task(base_law=lambda x_hat: 0.2 * x_hat),
    "observer diverges": lambda: heater(observer=lambda x_hat, u, y: 1.05 * x_hat + 0.01 * y),
}
USES = {
    "APG": lambda task: sy.APG(sy.YoulaRENPolicy, task).learn(1),
    "PPO": lambda task: PPO("MlpPolicy", ye.YoulaEnv(task)).learn(1),
    "margins": lambda task: sy.margins(None, task),
    "guard": lambda task: sy.Guard.calibrate(None, task),
}


@pytest.mark.parametrize("cause", UNSOUND)
@pytest.mark.parametrize("use", USES)
def test_a_loop_that_does_not_work_is_refused_with_its_cause(cause, use):
    with pytest.raises(ValueError, match=cause):
        USES[use](UNSOUND[cause]())


@pytest.mark.parametrize(
    "changes",
    [
        {"setpoint": 20.0},  # out of reach, so the input rests at its limit
        {"base_law": lambda x_hat, y, r: 5 * np.sign(r - y)},
        {"base_law": ye.PID(-1.0, -0.5), "parameters": {"gain": -1.0, "loss": 0.7}},
    ],
)
def test_an_input_may_be_at_its_limit_for_a_good_reason(changes):
    assert require_sound(ye.YoulaEnv(heater(**changes)).closed_loop) is None


def sticky_axis(**changes):
    """At rest its friction damps the resonance, and in motion nothing does."""

    def dynamics(x, u):
        shaft = 700 * (x[0] - x[2]) + 0.01 * (x[1] - x[3])
        return [x[1], (u[0] - shaft - 0.3 * np.tanh(x[1] / 0.05)) / 0.005, x[3], shaft / 0.005]

    fields = {
        "dt": 250e-6,
        "dynamics": dynamics,
        "measure": lambda x: x[0],
        "measurement_noise": 3e-5,
        "base_law": ye.PID(20.0, 200.0, 0.6, derivative_filter=30.0),
        "setpoint": lambda t: np.sin(2 * np.pi * t / 0.2),
        "start": ye.Uniform(np.zeros(4), np.zeros(4)),
        "cost": lambda x, u, r: (x[2] - r) ** 2,
        "episode_length": 800,
    }
    return ye.Task(**fields | changes)


def test_an_observer_that_diverges_in_motion_is_designed_there():
    with pytest.warns(UserWarning, match="designed at rest diverges once the plant moves"):
        env = ye.YoulaEnv(sticky_axis(), episode_length=8000)
    env.reset(seed=0)
    assert max(abs(env.step([0.0])[0][0]) for _ in range(6000)) < 0.01


def test_an_infinite_yardstick_approves_nothing():
    assert not is_no_worse(np.ones(8), np.full(8, np.inf))
    assert not is_no_worse(np.array([1.0, 1.0, 1.0, np.inf]), np.array([2.0, 2.0, np.inf, 2.0]))
    assert is_no_worse(np.ones(4), np.array([2.0, 2.0, np.inf, 2.0]))
    assert cost_ceiling(np.array([1.0, np.inf])) == 100

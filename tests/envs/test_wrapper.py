"""`YoulaWrapper`, for laws that cannot be traced."""

import numpy as np
import pytest
from helpers import random_policy

import sb3_youla as sy
import youla_envs as ye
from benchmarks.stepped_envs import LinearEnv, sampled

LAG = sampled([1.0], [1.0, 1.0])
OBSERVER = {"observer": lambda x_hat, u, y: 0.9 * y + 0.1 * u, "measure": lambda x: x, "initial_estimate": [0.0]}


class OwnPI:
    def __init__(self):
        self.reset()

    def reset(self):
        self.integral = 0.0

    def __call__(self, x_hat, y, r):
        u = 2 * (r[0] - y[0]) + self.integral
        self.integral += 0.1 * (r[0] - y[0])
        return u


def wrapped(law, **options):
    return ye.YoulaWrapper(LinearEnv(*LAG, 1, length=30), base_law=law, setpoints=[1], **options)


def inputs_of(env, seed):
    env.reset(seed=seed)
    return [env.step(np.zeros(1))[4]["control"][0] for _ in range(30)]


@pytest.mark.parametrize("options", [OBSERVER, {"fitting_steps": 300}], ids=["own observer", "fitted observer"])
@pytest.mark.parametrize("bind", [lambda law: law, lambda law: law.__call__], ids=["object", "method"])
def test_a_law_with_a_memory_starts_anew_in_each_episode_and_in_each_copy(options, bind):
    law = bind(OwnPI())
    first, second = (wrapped(law, **options) for _ in range(2))
    expected = inputs_of(wrapped(ye.PID(2.0, 1.0), dt=0.1, **OBSERVER), seed=1)
    controller = sy.Controller(None, first)
    for _ in range(2):
        controller.reset()
        first.reset(seed=1)
        second.reset(seed=2)
        for u in expected:
            plant = first.unwrapped
            assert controller.step(plant.C @ plant.x, plant.r) == pytest.approx([u])
            assert first.step(np.zeros(1))[4]["control"] == pytest.approx([u])
            second.step(np.ones(1))


def test_a_memory_that_cannot_be_reset_is_warned_of():
    law = OwnPI()
    with pytest.warns(UserWarning, match=r"has a memory.*reset\(\)"):
        wrapped(lambda x_hat, y, r: law(x_hat, y, r), **OBSERVER)


def test_q_sees_the_setpoint_of_the_observation_after_the_innovation():
    env = wrapped(ye.PID(2.0, 1.0), dt=0.1, **OBSERVER)
    observation, info = env.reset(seed=0)
    assert observation == pytest.approx([info["measurement"][0], env.unwrapped.r[0]])
    with pytest.raises(ValueError, match="not both"):
        wrapped(ye.PID(2.0), dt=0.1, setpoint=1.0, **OBSERVER)


def test_a_policy_is_refused_behind_another_function():
    def loop(gain=1.0, **changes):
        return wrapped(lambda x_hat, y, r: gain * (r - y), **OBSERVER | changes)

    policy = random_policy(loop())
    sy.Controller(policy, loop())
    for other, part in ((loop(gain=1.01), "base law"), (loop(observer=lambda x_hat, u, y: y), "what Q sees")):
        with pytest.raises(ValueError, match=f"{part}.*has changed"):
            sy.Controller(policy, other)


def test_a_short_run_stays_near_its_steps_or_says_that_it_cannot():
    env = wrapped(ye.PID(2.0, 1.0), dt=0.1, **OBSERVER)
    sy.ARS(sy.YoulaRENPolicy, env, seed=0).learn(1500)
    assert 1500 <= env.unwrapped.n_steps < 3000
    with pytest.warns(UserWarning, match="One update takes about 240 steps"):
        sy.ARS(sy.YoulaRENPolicy, env, n_delta=2, n_eval_episodes=2).learn(50)

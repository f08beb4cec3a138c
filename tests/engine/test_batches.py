import gymnasium as gym
import numpy as np
import pytest
from helpers import random_policy

import sb3_youla as sy
from sb3_youla.engine.batches import CompiledBatched
from sb3_youla.guard import calibration
from youla_envs.loop.episodes import Episodes


@pytest.mark.parametrize("size", [1, 19])
def test_compiled_episodes_are_casadis(size):
    loop = gym.make("MagSusp-v0", sensor_delay=1.5).unwrapped.closed_loop
    found = []
    for episodes in (Episodes(loop, size), Episodes(loop, size, CompiledBatched)):
        rng = np.random.default_rng(0)
        episodes.reset(rng)
        costs = [episodes.step(rng, rng.normal(size=(size, 1)))[0] for _ in range(20)]
        found.append(np.column_stack([*costs, episodes.loop_state, episodes.observation]))
    np.testing.assert_allclose(*found, rtol=1e-8, atol=1e-10)


@pytest.mark.slow
def test_a_guard_is_the_same_whether_or_not_its_calibration_is_compiled(monkeypatch):
    env = gym.make("CruiseControl-v0", spread=sy.margin_spread("CruiseControl-v0"))
    policy = random_policy(env, scale=0.05)
    found = []
    for steps in (0, np.inf):
        monkeypatch.setattr(calibration, "_WORTH_COMPILING", steps)
        guard = sy.Guard.calibrate(policy, env, n_episodes=100)
        bounds = (*vars(guard.envelope.brief).values(), *vars(guard.envelope.lasting).values())
        found.append(np.hstack([guard.limits.ravel(), *bounds]))
    np.testing.assert_allclose(*found, rtol=1e-4)

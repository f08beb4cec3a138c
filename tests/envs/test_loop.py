"""The parts of a loop, and which envs count as one."""

import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import scalar_task
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv

import youla_envs as ye
from sb3_youla.common.env_access import NotTraced, traced_loop
from sb3_youla.episodes.runner import Runner, Trial


def test_the_named_parts_of_the_state_hold_what_they_say():
    env = gym.make("DCMotor-v0", noise_scale=0.0, sensor_delay=1)
    _, first = env.reset(seed=0)
    inputs = [env.step([action])[4]["control"][0] for action in (0.1, -0.2, 0.3)]
    episodes = env.unwrapped._episodes
    state, memory = episodes.loop.graphs.state, episodes.loop.controller.memory
    assert episodes.loop_state[0, state["step"]] == 3
    assert episodes.loop_state[0, state["sensor"]].tolist() == episodes.measurement[0].tolist()
    assert episodes.controller_memory[0, memory["past_inputs"]].tolist() == [inputs[2], inputs[1]]
    assert episodes.controller_memory[0, memory["started"]] == 1
    assert first["state"].shape == (state.sizes["plant"],)


def test_a_loop_that_is_judged_by_its_last_step_stays_so_in_every_copy():
    plain = ye.YoulaEnv(scalar_task(deviation=abs, base_law=lambda: 0.0)).closed_loop
    judged = plain.judged_by(plain.model.deviation, measured=False)
    copies = judged, replace(judged), pickle.loads(pickle.dumps(judged)), judged.changed(noise_scale=0.0)
    for loop in (*copies, judged.lasting(5)):
        trial = Trial(np.ones((1, 1)), np.zeros((1, 0)), None, loop.n_steps, np.float64)
        assert Runner.of(None, loop).costs(trial).item() == pytest.approx(0.9 ** (loop.n_steps - 1))


class Monitor(gym.RewardWrapper):
    """It has the name of a wrapper that changes nothing."""

    def reward(self, reward):
        return 0.0


class YoulaEnv(ye.YoulaEnv):
    def step(self, action):
        return super().step(0 * action)


class Quiet(gym.RewardWrapper):
    def reward(self, reward):
        return 0.0

    def __str__(self):
        return str(self.env)


@pytest.mark.parametrize(
    "make", [lambda task: Monitor(ye.YoulaEnv(task)), lambda task: Quiet(ye.YoulaEnv(task)), YoulaEnv]
)
def test_the_compiled_path_goes_by_what_an_env_is_and_not_by_its_name(make):
    with pytest.raises(NotTraced):
        traced_loop(make(scalar_task()))


@pytest.mark.slow
def test_wrappers_are_seen_in_another_process():
    options = {"vec_env_cls": SubprocVecEnv, "env_kwargs": {"sensor_offset": 0.001}}
    plain = make_vec_env("youla_envs:MagSusp-v0", **options)
    wrapped = make_vec_env("youla_envs:MagSusp-v0", wrapper_class=gym.wrappers.NormalizeReward, **options)
    assert traced_loop(plain).same_as(traced_loop(gym.make("MagSusp-v0", sensor_offset=0.001)))
    with pytest.raises(NotTraced, match="wrapped in"):
        traced_loop(wrapped)
    plain.close()
    wrapped.close()

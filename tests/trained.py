"""One trained policy, one margins report and one guard for each task, which all tests share. Change none of them."""

from dataclasses import dataclass
from functools import cache, cached_property

import gymnasium as gym
from helpers import FRAGILE, ROOT, servo

import sb3_youla as sy


@dataclass(eq=False)
class Trained:
    """A policy on its env. Its report and its guard are made when they are first asked for."""

    policy: object
    env_id: str

    @cached_property
    def report(self):
        return sy.margins(self.policy, self.env_id, n_episodes=32, n_draws=200)

    @cached_property
    def guard(self):
        conditions = self.policy.observation_space.conditions or {}
        return sy.Guard.calibrate(self.policy, gym.make(self.env_id, spread=conditions.get("spread")), n_episodes=500)


@cache
def trained(env_id):
    """The policy that ships for this env, or else that of a short run of APG without ceilings, so that Q acts."""
    if (ROOT / f"sb3_youla/pretrained/{env_id}_best.npz").exists():
        return Trained(sy.load_pretrained(env_id), env_id)
    return Trained(sy.APG(sy.YoulaRENPolicy, env_id, keep_response=False, seed=0).learn(3_000_000).policy, env_id)


@cache
def fragile():
    """A policy that learned on the nominal magnet alone."""
    return Trained(sy.load_policy(FRAGILE), "MagSusp-v0")


@cache
def proved_servo():
    """A model that has learned on the servo with a share of 0.5."""
    model = sy.APG(sy.YoulaRENPolicy, servo(), policy_kwargs={"margin_share": 0.5}, lr_decay="cosine", seed=0)
    return model.learn(10_000_000)


@cache
def slow_servo():
    """The same without the ceilings. Most such runs settle late, but which do depends on the CPU, so one is stored."""
    return sy.load_policy(ROOT / "tests/data/slow_servo.npz")

"""`improve` on envs that can only be stepped.

    python -m benchmarks.improved public    # Pendulum-v1, Reacher-v5 and gym-electric-motor, on three seeds
    python -m benchmarks.improved rivals    # residual PPO and SAC on those, at the same and at ten times the budget
    python -m benchmarks.improved random    # 50 random plants, of which half leave nothing to gain

Each figure is a cost over the base law's, on the same 200 fresh episodes; on the random plants, 100.
"""

import argparse
import time
import warnings
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO, SAC

import sb3_youla as sy
from benchmarks.common import print_header, print_row
from benchmarks.stepped_envs import PUBLIC, Case, random_case, returns
from sb3_youla.improving.job import Job

BUDGET = 20_000
N_EPISODES = 200
#: The rivals are not tuned. SAC learns after every fourth step and has small networks, so that it ends in minutes.
RIVALS = {PPO: {}, SAC: {"train_freq": 4, "learning_starts": 1000, "policy_kwargs": {"net_arch": [64, 64]}}}


class Base:
    """A case's base law, with SB3's `predict`."""

    def __init__(self, case: Case) -> None:
        options = {name: case.options.get(name) for name in ("dt", "measurements", "setpoints")}
        job = Job.of(case.make_env(), case.law, budget=BUDGET, episode_length=None, dither=None, **options)
        self.layout = job.probe.layout
        self.runner = job.law.runner(1)
        self.silent = np.zeros(len(job.law.low))

    def predict(self, observation: np.ndarray, state: Any, *_: Any, **__: Any) -> tuple[np.ndarray, Any]:
        return self.runner(self.layout.y(observation), self.layout.r(observation), self.silent, state is None)[0], ()


class Residual(gym.Wrapper):
    """The action is added to the base law's, in units of three of that one's standard deviations.

    The agent sees the measurements, the setpoints and the base law's action, each over its standard deviation.
    """

    def __init__(self, case: Case) -> None:
        super().__init__(case.make_env())
        self.base = Base(case)
        self.sizes = np.ones(1)
        seen = []
        for seed in range(10):
            seen.append(self.reset(seed=1000 + seed)[0])
            is_over = False
            while not is_over:
                observation, _, is_terminated, is_truncated, _ = self.step(self.base.silent)
                seen.append(observation)
                is_over = is_terminated or is_truncated
        self.sizes = np.std(seen, axis=0)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, self.sizes.shape, float)
        self.action_space = gym.spaces.Box(-1.0, 1.0, self.base.silent.shape)

    def _seen(self, observation: np.ndarray, state: Any) -> np.ndarray:
        self.u, _ = self.base.predict(observation, state)
        layout = self.base.layout
        return np.concatenate([layout.y(observation), layout.r(observation), self.u]) / self.sizes

    def reset(self, **options: Any) -> tuple[np.ndarray, dict]:
        observation, info = self.env.reset(**options)
        return self._seen(observation, None), info

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        space = self.env.action_space
        u = np.clip(self.u + 3 * self.sizes[-len(action) :] * action, space.low, space.high)
        observation, *rest = self.env.step(u.astype(space.dtype))
        return self._seen(observation, ()), *rest


def _base_cost(case: Case, n_episodes: int) -> float:
    return -returns(Base(case), case.make_env(), n_episodes).mean()


def public() -> None:
    print_header(f"`improve` in {BUDGET:,} steps.", ["Env", "Seed", "Cost", "Accepted", "Seconds"])
    for name, case in PUBLIC.items():
        base = _base_cost(case, N_EPISODES)
        for seed in range(3):
            started = time.perf_counter()
            result = sy.improve(case.make_env(), case.law, budget=BUDGET, seed=seed, **case.options)
            seconds = time.perf_counter() - started
            cost = -returns(result, case.make_env(), N_EPISODES).mean() / base
            print_row(name, seed, f"{cost:.3f}", result.accepted, f"{seconds:.0f}")


def rivals() -> None:
    torch.set_num_threads(1)
    print_header("Residual learning, with seed 0.", ["Env", "Algorithm", "Steps", "Cost", "Terminated in training"])
    for name, case in PUBLIC.items():
        base = _base_cost(case, N_EPISODES)
        for algorithm, settings in RIVALS.items():
            env = _Counting(Residual(case))
            model = algorithm("MlpPolicy", env, seed=0, device="cpu", **settings)
            for n_steps in (BUDGET, 10 * BUDGET):
                model.learn(n_steps - model.num_timesteps, reset_num_timesteps=False)
                cost = -returns(model, Residual(case), N_EPISODES).mean() / base
                print_row(name, algorithm.__name__, f"{model.num_timesteps:,}", f"{cost:.3f}", env.n_terminated)


class _Counting(gym.Wrapper):
    n_terminated = 0

    def step(self, action: np.ndarray) -> tuple[Any, ...]:
        results = self.env.step(action)
        self.n_terminated += results[2]
        return results


def random(first: int = 0, n_plants: int = 50) -> None:
    print_header("Random plants, in 10,000 steps.", ["Plant", "Base", "Accepted", "Cost"])
    costs = {"optimal": [], "timid": []}
    for number in range(first, first + n_plants):
        case = random_case(number)
        kind = "timid" if number % 2 else "optimal"
        try:
            result = sy.improve(case.make_env(), case.law, margins=False, **case.options)
        except ValueError as error:
            print_row(number, kind, f"refused: {error}", "")
            continue
        cost = -returns(result, case.make_env(), 100).mean() / _base_cost(case, 100)
        print_row(number, kind, result.accepted, f"{cost:.3f}")
        if result.accepted:
            costs[kind].append(cost)
    for kind, found in costs.items():
        spread = f", at costs of {min(found):.2f} to {max(found):.2f} (median {np.median(found):.2f})" if found else ""
        print(f"Accepted with the {kind} base: {len(found)}{spread}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=("public", "rivals", "random"))
    parser.add_argument("--first", type=int, default=0, help="the first random plant")
    parser.add_argument("--count", type=int, default=50, help="how many random plants")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.table == "random":
        random(arguments.first, arguments.count)
    else:
        {"public": public, "rivals": rivals}[arguments.table]()

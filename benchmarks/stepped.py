"""ARS on the wrapped Pendulum-v1 of the examples, against the bare env."""

import contextlib
import io
import runpy

import gymnasium as gym
import numpy as np

import sb3_youla as sy
from benchmarks.common import print_header, print_row, race
from benchmarks.earlier import ROOT

N_STEPS = 2 * 8 * 2 * 200


def _steps(env: gym.Env) -> None:
    action = np.zeros(1, np.float32)
    for _ in range(N_STEPS // 200):
        env.reset()
        for _ in range(200):
            env.step(action)


def report() -> None:
    make_env = runpy.run_path(str(ROOT / "examples/wrapped_env.py"))["make_env"]
    model = sy.ARS(sy.YoulaRENPolicy, make_env(), n_delta=8, n_eval_episodes=2, seed=0, keep_best=False)
    bare = gym.make("Pendulum-v1")
    wrapped = make_env()
    with contextlib.redirect_stderr(io.StringIO()):  # each `learn` says that it steps the env
        taken = race(lambda: _steps(bare), lambda: _steps(wrapped), lambda: model.learn(N_STEPS), rounds=25)
    print_header("Stepping Pendulum-v1 in one process.", ["", "Steps a second", "Of the bare env's"])
    for name, seconds in zip(("the bare env", "with its controller and observer", "ARS on that"), taken, strict=True):
        print_row(name, f"{N_STEPS / seconds:,.0f}", f"{taken[0] / seconds:.0%}")

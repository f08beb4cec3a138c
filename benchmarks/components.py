"""The REN's adjoint, an attack, the cost of SB3's EvalCallback, and a step of the exported C."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import gymnasium as gym
import torch
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.monitor import Monitor

import sb3_youla as sy
from benchmarks.common import paper_model, print_header, print_row, race, updates

_MAIN = """\
#include <stdio.h>
#include <time.h>
#include "k.h"
int main(void) {
    k_state state; k_real y[2] = {0.05f, 3.0f}, u[1]; int bad = 0; const clock_t start = clock();
    k_reset(&state);
    for (int i = 0; i < 200000; i++) { y[0] = 0.05f + 1e-4f * (i % 17); bad |= k_step(&state, y, u); }
    printf("%f", (clock() - start) * 1e6 / CLOCKS_PER_SEC / 200000);
    return bad;
}
"""


def _c_microseconds(model: sy.ARS, dtype: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        sy.export_c(model, model.get_env(), folder, name="k", dtype=dtype, margins=False)
        Path(folder, "main.c").write_text(_MAIN)
        subprocess.run(["cc", "-std=c99", "-O2", "main.c", "k.c", "-o", "run", "-lm"], cwd=folder, check=True)
        return float(subprocess.check_output([Path(folder, "run")]))


def _adjoint(model: sy.ARS) -> str:
    net = model.policy.net
    u = torch.randn(100, 64, 2)
    compiled, eager = race(
        *(lambda way=way: net(u, compiled=way)[0].square().sum().backward() for way in (True, False))
    )
    return f"{1e3 * compiled:.1f} ms, {eager / compiled:.0f}× faster than eager autograd"


def _eval_callback(model: sy.ARS, env_id: str) -> str:
    watcher = EvalCallback(Monitor(gym.make(env_id)), verbose=0)
    alone, watched = race(lambda: updates(model, 300), lambda: updates(model, 300, callback=watcher), rounds=3)
    return f"{watched / alone - 1:+.0%}"


def _self_sizing(env_id: str) -> str:
    """Both searches get the same number of episodes, and each its own default validation."""
    sized = sy.ARS(sy.YoulaRENPolicy, env_id, seed=0)
    same = {"n_eval_episodes": sized.n_eval_episodes, "shared_starts": sized.shared_starts}
    given = sy.ARS(sy.YoulaRENPolicy, env_id, learning_rate=0.01, seed=0, **same)
    without, with_rate = race(*(partial(updates, model, 200, reset_num_timesteps=False) for model in (sized, given)))
    return f"{without / with_rate:.2f}×"


def report() -> None:
    print_header("At the paper's size, unless said otherwise.", ["Task", "What", "Result"])
    for task in ("MagSusp", "RotaryPendulum"):
        model = paper_model(task, "REN")
        env_id = f"{task}-v0"
        print_row(task, "REN forward and backward, 100 steps, batch 64", _adjoint(model))
        hundred, attack = race(
            lambda m=model: updates(m, 100), lambda m=model, e=env_id: sy.attack(m, e, 0.003, iterations=10)
        )
        print_row(
            task,
            "attack, 100 episodes, 10 iterations",
            f"{attack:.2f} s, as long as {100 * attack / hundred:.0f} updates",
        )
        print_row(task, "training time with a default EvalCallback", _eval_callback(model, env_id))
        small = sy.ARS(sy.YoulaRENPolicy, env_id, learning_rate=0.01)
        print_row(task, "the same with the default network", _eval_callback(small, env_id))
        print_row(task, "an ARS update without a learning rate, over one with it", _self_sizing(env_id))
        steps = [f"{_c_microseconds(model, dtype):.1f} µs in {dtype}" for dtype in ("float", "double")]
        print_row(task, "one step of the exported C, `cc -O2`", ", ".join(steps))

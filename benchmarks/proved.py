"""What a proved share of the margins costs, in the result and in time: `python -m benchmarks.proved`."""

import argparse
import itertools
import re
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import print_header, print_row, race, share_text
from benchmarks.field_tasks import SEED, TASKS, relative
from sb3_youla.common.env_access import traced_loop

SHARES = 0, 0.5, 1
N_TIMESTEPS = 20_000_000
N_UPDATES = 50


def readmes_servo() -> ye.Task:
    text = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
    (statement,) = re.findall(r"^task = (ye\.Task\(.*?^\))", text, re.DOTALL | re.MULTILINE)
    return eval(statement, {"ye": ye})


def envs() -> dict[str, Any]:
    return {"servo": ye.YoulaEnv(readmes_servo())} | {name: gym.make(name) for name in [*TASKS, "MagSusp-v0"]}


def cell(env: Any, share: float) -> str:
    """Train, and give the relative cost with the measured share."""
    if share == 1 and not traced_loop(env).model.has_setpoint:
        return ""
    options = {"lr_decay": "cosine", "keep_response": False, "seed": 0}
    model = sy.APG(sy.YoulaRENPolicy, env, policy_kwargs={"margin_share": share}, **options)
    model.learn(N_TIMESTEPS)
    cost = sy.evaluate(model, env, 4000, seed=SEED).relative_cost
    return f"{cost:.3f} ({share_text(sy.margins(model, env, n_draws=16))})"


def report_costs() -> None:
    print_header("Relative cost, with the measured share.", ["Task", *(f"margin_share = {share}" for share in SHARES)])
    for name, env in envs().items():
        print_row(name, *(cell(env, share) for share in SHARES))


def report_servo() -> None:
    """Set the README's example against retuning, without a preview and with one."""
    print_header("The README's servo, relative cost.", ["Preview", "Retuned", "Retuned at 0.5", "Learned at 0.5"])
    servo = readmes_servo()
    for task in (servo, replace(servo, preview=15)):
        proved = {"margin_share": 0.5}
        model = sy.APG(sy.YoulaRENPolicy, task, policy_kwargs=proved, lr_decay="cosine", seed=0).learn(40_000_000)
        retuned = relative(None, sy.tune(task)), relative(None, sy.tune(task, **proved))
        print_row(task.preview, *retuned, relative(model, task))


def report_saturation() -> None:
    """Train with the usual filter and with `through_saturation`. Each cost is the mean of two seeds."""
    columns = ["Task", "Correction", "through_saturation", "Share through saturation", "Varying gain", "Cost"]
    print_header("What is proved through saturation at a share of 0.5, and its price.", columns)
    makers = {"servo": partial(ye.YoulaEnv, readmes_servo()), "exchanger": partial(gym.make, "HeatExchanger-v0")}
    for name, correction, is_asked in itertools.product(makers, ("input", "setpoint"), (False, True)):
        env = makers[name](correction=correction)
        options = {"policy_kwargs": {"margin_share": 0.5, "through_saturation": is_asked}, "lr_decay": "cosine"}
        models = [sy.APG(sy.YoulaRENPolicy, env, seed=seed, **options).learn(N_TIMESTEPS) for seed in (0, 1)]
        cost = sum(sy.evaluate(model, env, 4000, seed=SEED).relative_cost for model in models) / len(models)
        proof = sy.certify(models[0]).loop
        print_row(
            name, correction, str(is_asked), f"{proof.saturated_share:.3f}", f"{proof.varying_gain:.1%}", f"{cost:.3f}"
        )


def updates(model: Any, n_steps: int) -> None:
    model.learn(N_UPDATES * n_steps, log_interval=None)


def report_speed() -> None:
    print_header("An update at a share of 0.5, over one without.", ["Task", "Design", "APG", "ARS"])
    for name, env in envs().items():
        started = time.perf_counter()
        sy.YoulaRENPolicy(env.observation_space, env.action_space, margin_share=0.5)
        seconds = time.perf_counter() - started
        ratios = []
        for algorithm in (sy.APG, sy.ARS):
            contestants = []
            for share in (0.5, 0):
                options = {"policy_kwargs": {"margin_share": share}, "keep_best": False, "seed": 0}
                model = algorithm(sy.YoulaRENPolicy, env, n_validation_episodes=1, **options)
                n_episodes = model.n_eval_episodes * getattr(model, "pop_size", 1)
                contestants.append(partial(updates, model, n_episodes * traced_loop(env).n_steps))
            proved, plain = race(*contestants, rounds=7)
            ratios.append(f"{proved / plain:.2f}×")
        print_row(name, f"{seconds:.1f} s", *ratios)


PARTS = {"speed": report_speed, "costs": report_costs, "servo": report_servo, "saturation": report_saturation}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    only = parser.parse_args().only
    for part, report in PARTS.items():
        if only in (None, part):
            report()

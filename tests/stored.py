"""Writes a small file of each format, with what the installed code makes of it. A release stores that folder:

python tests/stored.py tests/data/released/COMMIT
"""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from helpers import ROOT, heater, random_policy

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main

SMALL = {"n_states": 1, "n_neurons": 2, "rank": 2}
#: Each way of training that has a state of its own.
MODELS = {
    "ars_guided.zip": (sy.ARS, {"n_delta": 4, "n_eval_episodes": 4}),
    "ars_plain.zip": (sy.ARS, {"n_delta": 4, "n_eval_episodes": 4, "learning_rate": 0.01}),
    "apg_sized.zip": (sy.APG, {"n_eval_episodes": 32}),
    "apg_whitened.zip": (sy.APG, {"n_eval_episodes": 32, "learning_rate": 0.01, "whiten": True}),
}
UPDATE = 32 * 50
FAULTS = {20: np.nan, 60: 1e30, 140: 3.0, 141: 3.0, 230: 0.0, 231: 0.0}


def slow_heater():
    """Its loop needs some thirty episodes to settle."""
    return heater(
        dynamics=lambda x, u: (2 * u - x) / 60,
        parameters={},
        base_law=ye.PID(kp=0.5, ki=0.005),
        setpoint=50.0,
        input_limits=(0.0, 100.0),
        start=ye.Uniform(15.0, 55.0),
    )


#: For each policy file: its task, and its setpoint, around which the readings lie.
LOOPS = {"heater.npz": (heater, 0.5), "slow_heater.npz": (slow_heater, 50.0)}


def resumed_weights(path):
    algorithm, _ = MODELS[path.name]
    model = algorithm.load(path, heater())
    return model.learn(3 * UPDATE, reset_num_timesteps=False).policy.parameters_to_vector().tolist()


def inputs_through_faults(controller, level):
    """Feed it readings with gaps and spikes, and switch it in every way. Return its input and reason at each step."""
    rows = []
    u = None
    for k in range(300):
        y = FAULTS.get(k, level + 0.05 * np.sin(k / 7) + 0.01 * np.sin(k * k))
        if k == 100:
            controller.reset([0.3])
        if k == 180:
            controller.rearm()
        if k == 270:
            controller.authority = 0.4
        if 250 <= k < 260:
            controller.track([y], [level], u=[0.2])
            continue
        with contextlib.suppress(sy.RejectedMeasurement):
            u = controller.step([y], [level])[0]
        rows.append((float(u), controller.reason))
    return rows


def guard_of(policy, task):
    return sy.Guard.calibrate(policy, task, n_episodes=100)


def store(folder):
    folder.mkdir()
    found = {}
    for name, (algorithm, options) in MODELS.items():
        settings = {"policy_kwargs": SMALL, "seed": 0, "keep_margins": False, "validation_interval": 2}
        algorithm(sy.YoulaRENPolicy, heater(), **settings, **options).learn(3 * UPDATE).save(folder / name)
        found[name] = resumed_weights(folder / name)
    for name, (make_task, level) in LOOPS.items():
        task = make_task()
        policy = random_policy(ye.YoulaEnv(task), scale=0.1, **SMALL)
        sy.save_policy(policy, folder / name)
        controller = sy.Controller(policy, task, guard_of(policy, task))
        found[name] = {
            "cost": sy.evaluate(policy, task, 4).mean_cost,
            "steps": inputs_through_faults(controller, level),
        }
    columns = {"inputs": "heater", "measurements": "temperature"}
    sy.identify(ROOT / "examples/oven.csv", ye.PID(0.8, 0.01), (0, 100), **columns).save(folder / "fit.json")
    found["fit.json"] = sy.evaluate(None, str(folder / "fit.json"), 4).mean_cost
    (folder / "results.json").write_text(json.dumps(found))
    with tempfile.TemporaryDirectory() as scratch:
        main(["sweep", str(ROOT / "tests/data/sweep_v2/sweep.yml"), "--out", scratch])
        shutil.copytree(Path(scratch, "runs"), folder / "sweep/runs")
        _, header = sy.export_c(None, heater(), scratch, name="k")
        shutil.copy(header, folder)


if __name__ == "__main__":
    store(Path(sys.argv[1]))

"""Your PID stays in charge, and the exported block only feeds it a setpoint.

It needs `pip install simple-pid`, a C compiler, and a minute. The PID is that library's, and the rig a simulation of
its own, with a valve that is more curved than the model knows.
"""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import simple_pid

import sb3_youla as sy
import youla_envs as ye

DT = 1.0
KP = 1.2
KI = 0.03

task = ye.Task(
    dt=DT,
    dynamics=lambda x, u, p, d: [(p.gain * (u[0] + d[0]) - x[0]) / p.tau, (x[0] - x[1]) / 12],
    parameters={"gain": 0.8, "tau": 45.0},
    measure=lambda x: x[1],
    measurement_noise=0.05,
    base_law=ye.PID(kp=KP, ki=KI, bias=50.0),
    input_limits=(0.0, 100.0),
    setpoint=ye.Steps(30.0, 50.0, hold=(200.0, 400.0)),
    disturbance=ye.Steps(-5.0, 5.0, hold=(200.0, 400.0)),
    cost=lambda x, u, r, du: (x[1] - r) ** 2 + 0.05 * du**2,
    start=ye.Uniform([38.0, 38.0], [42.0, 42.0]),
    episode_length=400,
    measurement_names=["temperature [C]"],
    input_names=["valve [%]"],
)


class Block:
    """The exported C, as firmware would call it."""

    def __init__(self, source):
        library = source.with_suffix(".so")
        compiler = shutil.which("cc") or "gcc"
        subprocess.run([compiler, "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        self.library = ctypes.CDLL(str(library))
        self.state = ctypes.create_string_buffer(10_000)  # more than sizeof(trim_state)
        self.library.trim_reset(self.state)

    def step(self, y, r, u):
        signals = [ctypes.c_float(value) for value in (y, r, u, 0.0)]
        self.library.trim_step(self.state, *map(ctypes.byref, signals))
        return signals[-1].value


def squared_error(block=None):
    rng = np.random.default_rng(0)
    pid = simple_pid.PID(KP, KI, 0.0, sample_time=None, output_limits=(0.0, 100.0), starting_output=50.0)
    jacket = tank = 40.0
    u = 50.0
    total = 0.0
    for r in np.repeat(rng.uniform(30, 50, 30), 300):
        y = tank + rng.normal(0, 0.05)
        pid.setpoint = block.step(y, r, u) if block else r  # the only line that is new
        u = pid(y, dt=DT)
        jacket += DT * (0.8 * u + 0.001 * (u - 50) ** 2 - jacket) / 48
        tank += DT * (jacket - tank) / 12
        total += (tank - r) ** 2
    return total


def relative_cost(folder):
    env = ye.YoulaEnv(task, correction="setpoint")
    model = sy.APG(sy.YoulaRENPolicy, env, policy_kwargs={"margin_share": 0.5}, lr_decay="cosine", seed=0)
    model.learn(10_000_000)
    source, _ = sy.export_c(model, env, folder, name="trim", form="setpoint", setpoint_limits=(0.0, 90.0))
    return squared_error(Block(source)) / squared_error()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        print(f"On the rig, the squared error's relative cost: {relative_cost(Path(scratch)):.2f}")

"""From a rig's log to C: a motor that lifts an arm, under a PID. It needs a C compiler, and writes to ./servo.

The rig is simulated, and is not the task's plant: its amplifier lags, its input arrives a sample late, its encoder
has 2,048 steps, and its parameters are not those of the data sheet.
"""

import ctypes
import shutil
import subprocess
from pathlib import Path

import numpy as np

import sb3_youla as sy
import youla_envs as ye

DT, FOLDER = 0.02, Path("servo")


def dynamics(x, u, p, load):
    angle, speed = x
    return [speed, p.gain * u[0] - p.damping * speed - p.gravity * np.sin(angle) + load[0]]


def cost(x, u, r, du):
    return (x[0] - r[0]) ** 2 + 1e-4 * u[0] ** 2 + 1e-4 * du[0] ** 2


task = ye.Task(
    dt=DT,
    dynamics=dynamics,
    parameters={"gain": 8.0, "damping": 2.0, "gravity": 6.0},  # from the data sheet
    measure=lambda x: x[0],
    base_law=ye.PID(kp=4.0, ki=5.0, kd=0.6),
    input_limits=(-10.0, 10.0),
    setpoint=ye.Steps(-1.0, 1.0, hold=(1.5, 3.0)),
    disturbance=ye.Steps(-4.0, 4.0, hold=(2.0, 5.0)),
    cost=cost,
    start=ye.Uniform([-1.0, -0.5], [1.0, 0.5]),
    episode_length=200,
    measurement_names=["angle [rad]"],
    input_names=["voltage [V]"],
)


def run_rig(controller, seed, n_steps=3000):
    """Rows of time, setpoint, measurement and input, and the mean cost. Here you would run your machine."""
    rng, rows, total = np.random.default_rng(seed), [], 0.0
    angle = speed = voltage = under_way = 0.0
    for k in range(n_steps):
        if k % 110 == 0:
            r = rng.uniform(-1, 1)
        if k % 170 == 0:
            load = rng.uniform(-4, 4)
        y = round((angle + rng.normal(0, 0.001)) * 1024 / np.pi) * np.pi / 1024
        (u,) = controller.step([y], [r])
        rows.append([k * DT, r, y, u])
        total += cost([angle], [u], [r], [u - under_way])
        for _ in range(20):
            voltage += 0.001 * (under_way - voltage) / 0.01
            speed += 0.001 * (11.0 * voltage - 3.5 * speed - 9.0 * np.sin(angle) + load)
            angle += 0.001 * speed
        under_way = u
    return np.array(rows), total / n_steps


class Firmware:
    """The exported C, compiled for this machine."""

    def __init__(self):
        (FOLDER / "main.c").write_text(
            '#include "servo.h"\nservo_state state;\nint fell_back(void) { return state.fell_back; }\n'
        )
        sources = "main.c", "servo.c", "servo_selftest.c"
        compiler = shutil.which("cc") or "gcc"
        subprocess.run([compiler, "-O2", "-shared", "-fPIC", *sources, "-o", "servo.so", "-lm"], cwd=FOLDER, check=True)
        self.library = ctypes.CDLL(str((FOLDER / "servo.so").resolve()))
        self.state = ctypes.byref(ctypes.c_char.in_dll(self.library, "state"))
        self.library.servo_reset(self.state)

    def step(self, y, r):
        y, r, u = np.float32(y), np.float32(r), np.zeros(1, np.float32)
        self.library.servo_step(self.state, y.ctypes, r.ctypes, u.ctypes)
        return u.astype(float)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for seed, day in enumerate(("monday", "tuesday")):
        rows, _ = run_rig(sy.Controller(None, task), seed)
        np.savetxt(FOLDER / f"{day}.csv", rows, "%.6g", ",", header="time [s],setpoint [rad],angle [rad],voltage [V]")

    fit = sy.fit(task, FOLDER / "monday.csv", ["gain", "damping", "gravity", "delay"])
    print(fit)
    fit.figure().savefig(FOLDER / "fit.png")

    proved = {"margin_share": 0.5}
    model = sy.APG(sy.YoulaRENPolicy, fit.task, policy_kwargs=proved, lr_decay="cosine", seed=0).learn(50_000_000)
    margins = sy.margins(model, fit.task)
    print(margins.verdict)

    check = sy.replay(model, fit.task, FOLDER / "tuesday.csv")
    print(check)
    check.figure().savefig(FOLDER / "replay.png")

    sy.export_c(model, fit.task, FOLDER, name="servo", margins=margins)
    firmware = Firmware()
    print("Self-test:", "failed" if firmware.library.servo_selftest() else "passed")
    (_, before), (_, after) = (run_rig(who, seed=2, n_steps=30_000) for who in (sy.Controller(None, task), firmware))
    print(f"Ten minutes on the rig. The guard {'fired' if firmware.library.fell_back() else 'stayed quiet'}.")
    print(f"relative cost: {after / before:.3f}")

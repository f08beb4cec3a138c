"""A grey-box and a black-box model of the measured cascaded tanks: `python -m benchmarks.cascaded_tanks`.

The data are from Schoukens, Mattsson, Wigren and Noël, Cascaded tanks benchmark combining soft and hard
nonlinearities (2016). It needs them as cascaded_tanks.csv, in the folder in SB3_YOULA_REFERENCE.
"""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import reference_folder
from sb3_youla.deploy.replaying import Replay
from sb3_youla.fitting.result import Fit
from sb3_youla.identification.rig_result import Identified
from sb3_youla.logs.reading import Reading
from youla_envs.checks import Array

#: The upper level is never measured, so its unit is ours to choose: that tank is full at 10.
FULL = 10.0
FIRST, SECOND = (Reading(inputs=f"u{record}", measurements=f"y{record}", dt=4.0) for record in ("Est", "Val"))


def dynamics(x: Array, u: Array, p: SimpleNamespace) -> list[Any]:
    """A pump fills the upper tank, which drains into the lower one. So does a share of its overflow.

    Each outflow has a term in the root of the level, and one in the level. This form, and the delay, were chosen by the
    error on the first record alone.
    """
    root = np.sqrt(np.maximum(x, 1e-6))
    between = p.root[0] * root[0] + p.linear[0] * x[0]
    out = p.root[1] * root[1] + p.linear[1] * x[1]
    rise = p.pump * np.maximum(u[0] - p.dead_zone, 0) - between
    overflow = np.maximum(rise, 0) * np.clip((x[0] - FULL) / 0.5 + 1, 0, 1)
    return [rise - overflow, p.ratio * (between + p.spill * overflow) - out]


def cascaded_tanks() -> ye.Task:
    return ye.Task(
        dt=4.0,
        dynamics=dynamics,
        substeps=2,
        constraint=lambda x, p: [np.clip(x[0], 0, FULL), np.clip(x[1], 0, p.top)],
        measure=lambda x, p: np.minimum(x[1] + p.offset, 10.0),
        parameters={"pump": 0.04, "root": [0.05, 0.05], "linear": [0.0, 0.0], "ratio": 1.0, "spill": 0.5}
        | {"top": 11.0, "offset": 0.0, "dead_zone": 0.0},
        delay=1,
        base_law=ye.PID(kp=1.0, ki=0.005, bias=3.0),
        input_limits=(0.0, 10.0),
        setpoint=ye.Steps(3.0, 8.0, hold=(300.0, 600.0)),
        cost=lambda x, u, r: (x[1] - r) ** 2,
        start=ye.Uniform([3.0, 3.0], [7.0, 7.0]),
        episode_length=250,
        input_names=["pump [V]"],
        measurement_names=["level [V]"],
    )


def fit_and_test(folder: Path) -> tuple[Fit, Replay]:
    task = cascaded_tanks()
    path = folder / "cascaded_tanks.csv"
    fit = sy.fit(task, path, list(task.parameters), method="simulation", **FIRST)
    return fit, sy.replay(None, fit.task, path, **SECOND)


def identify_and_test(folder: Path) -> tuple[Identified, Replay]:
    """Do the same with no equations."""
    path = folder / "cascaded_tanks.csv"
    found = sy.identify(path, ye.PID(0.5, 0.002), (0.0, 10.0), **FIRST)
    return found, sy.replay(None, found.task, path, **SECOND)


if __name__ == "__main__":
    for method in (fit_and_test, identify_and_test):
        print(*method(reference_folder()), sep="\n\nOn the second record:\n", end="\n\n")

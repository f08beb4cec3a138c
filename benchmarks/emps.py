"""`identify` and `fit` on a measured positioning axis: `python -m benchmarks.emps`.

The data are the estimation record of the EMPS benchmark (Janot, Gautier and Brunot, 2019), which you supply.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import sb3_youla as sy
import youla_envs as ye
from benchmarks.common import print_header, print_row, reference_folder
from sb3_youla.fitting.result import Fit

PUBLISHED = {"mass": 95.1089, "viscous": 203.5034, "coulomb": 20.3935, "offset": -3.1648}
COLUMNS = {"inputs": "vir", "measurements": "qm", "setpoints": "qg"}


def axis(newtons_per_volt: float) -> ye.Task:
    def dynamics(x: Any, u: Any, p: Any) -> list[Any]:
        friction = p.viscous * x[1] + p.coulomb * np.tanh(x[1] / 1e-3) + p.offset
        return [x[1], (newtons_per_volt * u[0] - friction) / p.mass]

    return ye.Task(
        dt=1e-3,
        dynamics=dynamics,
        parameters={"mass": 70.0, "viscous": 150.0, "coulomb": 15.0, "offset": -1.0},
        measure=lambda x: x[0],
        measurement_noise=1e-7,
        base_law=ye.PID(kp=39000.0, kd=243.0),
        input_limits=(-10.0, 10.0),
        setpoint=ye.Steps(0.1, 0.101, hold=(0.2, 0.4)),
        start=ye.Uniform([0.1, -0.01], [0.101, 0.01]),
        cost=lambda x, u, r: (x[0] - r) ** 2,
    )


def fitted(path: Path) -> Fit:
    return sy.fit(axis(scipy.io.loadmat(path)["gtau"].item()), path, list(PUBLISHED), **COLUMNS)


def main() -> None:
    warnings.simplefilter("ignore")  # the reports have the notes
    path = reference_folder() / "emps.mat"
    print(sy.identify(path, input_limits=(-10, 10), **COLUMNS))
    fit = fitted(path)
    print_header("fit", ["Parameter", "Ours", "Published"])
    for name, value in PUBLISHED.items():
        print_row(name, f"{fit.parameters[name]:.5g}", value)
    print(*fit.notes, sep="\n")


if __name__ == "__main__":
    main()

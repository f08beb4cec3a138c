"""FMUs that PythonFMU and PythonFMU3 have built."""

import subprocess
import sys
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import CController

import sb3_youla as sy
import youla_envs as ye
from benchmarks.improved import Base
from benchmarks.stepped_envs import Case, returns
from sb3_youla.cli import main

#: A heater of two lags, whose power goes with the square of its input too.
SOURCE = """
import math
from {package} import Fmi{v}Causality as Causality, Fmi{v}Slave, Fmi{v}Variability as Variability, {real}


class Oven{v}(Fmi{v}Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.power = self.draught = self.coil = 0.0
        self.temperature = 20.0
        self.gain = 1.0
        self.register_variable({real}("power", causality=Causality.input))
        self.register_variable({real}("draught", causality=Causality.input))
        self.register_variable({real}("temperature", causality=Causality.output))
        self.register_variable({real}("gain", causality=Causality.parameter, variability=Variability.tunable))

    def do_step(self, time, dt):
        self.temperature += (1 - math.exp(-dt / 15)) * (20 + self.coil - self.draught - self.temperature)
        self.coil += (1 - math.exp(-dt / 4)) * (self.gain * self.power * (1 + self.power / 200) - self.coil)
        return True
"""
STEPS = ye.Steps(30.0, 60.0, hold=(80.0, 120.0))


@pytest.fixture(scope="module")
def fmus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmus")
    for v, package, real in ((2, "pythonfmu", "Real"), (3, "pythonfmu3", "Float64")):
        (folder / f"oven{v}.py").write_text(SOURCE.format(v=v, package=package, real=real))
        subprocess.run([sys.executable, "-m", package, "build", "-f", f"oven{v}.py"], cwd=folder, check=True)
    return {v: folder / f"Oven{v}.fmu" for v in (2, 3)}


def oven(path, **options):
    settings = {"inputs": ["power"], "outputs": ["temperature"], "dt": 1.0, "input_limits": (0, 100)}
    return ye.FMUEnv(path, **settings | options)


@pytest.mark.filterwarnings("ignore:.*(Box|render)")
@pytest.mark.parametrize("version", [2, 3])
def test_it_is_a_gymnasium_env_that_sets_parameters_and_disturbances_and_starts_anew(fmus, version):
    env = oven(fmus[version], setpoint=STEPS, disturbances={"draught": 5.0}, parameters={"gain": 2.0})
    check_env(env)
    for _ in range(2):
        observation, _ = env.reset(seed=0)
        assert observation[0] == 20
        steps = [env.step(np.array([20.0])) for _ in range(300)]
        assert steps[-1][0][0] == pytest.approx(20 + 2 * 22 - 5)
        assert [step[3] for step in steps] == [False] * 299 + [True]
        assert steps[0][1] == pytest.approx(-(((observation[1] - 20) / 30) ** 2), rel=0.05)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(np.zeros(1))
    env.close()


def test_a_wrong_name_or_file_is_refused_with_what_there_is(fmus):
    with pytest.raises(ValueError, match=r"input of the FMU.*'power'"):
        oven(fmus[2], inputs=["Power"])
    with pytest.raises(ValueError, match=r"output of the FMU.*temperature"):
        oven(fmus[3], outputs=["power"])
    with pytest.raises(ValueError, match="parameter of the FMU"):
        oven(fmus[2], parameters={"gian": 1.0})
    Path("text.fmu").write_text("no zip")
    with pytest.raises(ValueError, match="no FMU"):
        oven("text.fmu")
    with zipfile.ZipFile(fmus[2]) as whole, zipfile.ZipFile("bare.fmu", "w") as bare:
        bare.writestr("modelDescription.xml", whole.read("modelDescription.xml"))
    with pytest.raises(ValueError, match="no binary"):
        oven("bare.fmu")


def test_the_other_commands_lead_an_fmu_to_improve(fmus, capsys):
    for command in (["train"], ["identify", "--inputs", "u", "--measurements", "y", "--"]):
        assert main([*command, str(fmus[2])]) == 2
        assert "sb3-youla improve" in capsys.readouterr().err
    assert main(["improve", str(fmus[2]), "--pid", "1", "--inputs", "power"]) == 2
    assert "--outputs, --dt, --setpoint-range" in capsys.readouterr().err


class InC:
    def __init__(self, controller):
        self.controller = controller

    def predict(self, observation, state, *_, **__):
        if state is None:
            self.controller.reset()
        u = self.controller.step(observation[:1], observation[1:])
        assert self.controller.reason is None
        return u, ()


@pytest.mark.slow
def test_an_fmu_goes_to_c_with_no_equations_and_the_c_beats_the_pid_on_it_under_its_guard(fmus, capsys):
    flags = "--inputs power --outputs temperature --dt 1 --pid 1 0.06 --limits 0 100 --setpoint-range 30 60"
    assert main(["improve", str(fmus[3]), *flags.split(), "--budget", "6000"]) == 0
    assert "The env confirms the gain." in capsys.readouterr().out
    names = {path.name for path in Path("runs/Oven3_1").iterdir()}
    assert names >= {"model.zip", "policy.npz", "fit.json", "steps.csv", "margins.json", "steps.png"}
    assert main(["export", "runs/Oven3_1", "--no-guard"]) == 0

    result = sy.Improvement.load("runs/Oven3_1/model.zip")
    case = Case(lambda: oven(fmus[3], setpoint=STEPS), ye.PID(1.0, 0.06), {})
    in_c = InC(CController(result.model, result.task, guard=True))
    ours, base = (returns(each, case.make_env(), 10).mean() for each in (in_c, Base(case)))
    assert ours / base < 0.8

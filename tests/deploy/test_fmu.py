import subprocess
import zipfile
from pathlib import Path

import fmpy
import fmpy.build
import gymnasium as gym
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from helpers import compiled, heater, random_policy

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.deploy.fmu_platforms import platform_of


class Slave:
    """An FMU, through FMPy, with the `step` of `Controller`."""

    def __init__(self, path, folder=None):
        self.about, self.time = fmpy.read_model_description(path), 0.0
        self.fmu = fmpy.instantiate_fmu(
            folder or fmpy.extract(path, Path(f"unpacked_{id(self)}").resolve()), self.about
        )
        reals = [v for v in self.about.modelVariables if v.type == "Real"]
        self.inputs, self.outputs = ([v.valueReference for v in reals if v.causality == c] for c in ("input", "output"))
        self.inputs = self.inputs[: -len(self.outputs)]  # without the applied inputs
        self.numbers = {v.name: [v.valueReference] for v in self.about.modelVariables}
        self.dt = 10 * float(self.about.defaultExperiment.stepSize)
        self.fmu.setupExperiment(startTime=0.0)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def step(self, *signals, parts=1):
        for part in range(parts):  # only the first part's inputs may count
            self.fmu.setReal(self.inputs, list(np.concatenate(signals) + part))
            early = self.fmu.getReal(self.outputs)
            self.fmu.doStep(self.time, self.dt / parts)
            self.time += self.dt / parts
            assert self.fmu.getReal(self.outputs) == early
        return np.array(early)

    @property
    def fell_back(self):
        return bool(self.fmu.getBoolean([0])[0])


@pytest.mark.parametrize(("env_id", "parts", "share"), [("MagSusp-v0", 1, 0), ("QuadrupleTank-v0", 3, 0.5)])
def test_it_is_valid_and_closes_the_loop_like_the_controller(env_id, parts, share):
    policy, plant = random_policy(env_id, margin_share=share), gym.make(env_id, wiring="direct")
    guard = sy.Guard([0, 40], [[100.0, 100.0], [1e-9, 1e-9]])
    path = sy.export_fmu(policy, env_id, "out/2 rigs; é.fmu", guard=guard, margins=False)
    assert validate_fmu(str(path)) == []
    slave, controller, (_, info) = Slave(path), sy.Controller(policy, env_id, guard), plant.reset(seed=0)
    for k in range(60):
        signals = [info[name] for name in ("measurement", "setpoint") if name in info]
        u = slave.step(*signals, parts=parts)
        np.testing.assert_allclose(u, controller.step(*signals), rtol=1e-4, atol=1e-4)
        assert slave.fell_back == controller.fell_back == (k >= 40)
        *_, info = plant.step(u)


def test_faults_rearming_and_saved_states():
    env = ye.YoulaEnv(heater())
    slave = Slave(sy.export_fmu(random_policy(env), env, "controller.fmu", guard=sy.Guard([0], [[0.5]]), margins=False))
    last, saved = slave.step([0.1], [0.5]), slave.fmu.getFMUstate()
    assert slave.step([np.nan], [0.5]) == last
    assert slave.fmu.getInteger([0]) == [1]
    first = slave.step([3.0], [0.5])
    assert slave.fell_back
    slave.fmu.setFMUstate(saved)
    slave.time = slave.dt
    assert not slave.fell_back
    assert slave.step([3.0], [0.5]) == first
    slave.fmu.setBoolean([1], [True])
    for _ in range(30):
        slave.step([0.0], [0.0])
    assert not slave.fell_back
    with pytest.raises(FMICallException):
        slave.fmu.doStep(slave.time, -slave.dt)


def test_switching_on_and_authority_are_the_controllers():
    env = ye.YoulaEnv(heater(episode_length=10))
    policy = random_policy(env, scale=0.2)
    slave, controller = Slave(sy.export_fmu(policy, env, "k.fmu", margins=False)), sy.Controller(policy, env)
    fmu, numbers = slave.fmu, slave.numbers
    controller.authority = 0.4
    fmu.setReal(numbers["authority"] + numbers["power_applied"], [0.4, 1.5])
    reasons = set()
    for k, y in enumerate(np.random.default_rng(0).normal(1.0, 0.1, (60, 1))):
        fmu.setBoolean(numbers["track"] + numbers["reset"], [k < 20, k == 40])
        if k == 40:
            controller.reset(1.5)
        if k < 20:
            controller.track(y, [1.0], 1.5)
        else:
            controller.step(y, [1.0])
        assert slave.step(y, [1.0]) == pytest.approx(controller.last_input, abs=1e-5)
        reasons.add((controller.reason, *fmu.getInteger(numbers["reason"])))
    assert reasons == {(None, 0), ("starting", 7)}
    with pytest.raises(FMICallException):
        fmu.setReal(numbers["authority"], [30.0])


def test_a_long_step_takes_all_its_samples_and_the_clock_does_not_drift(capsys):
    task = heater(base_law=ye.PID(0.0, 1e-4), dt=0.003, input_limits=(-1e3, 1e3))  # u counts the samples
    slave = Slave(sy.export_fmu(None, task, "k.fmu"))
    slave.fmu.setReal(slave.inputs, [0.0, 1.0])
    for n_samples in (0.4, 7.3, 0.3, 992):
        slave.fmu.doStep(1e9, n_samples * 0.003)  # a clock that has lost most of its digits
    assert slave.fmu.getReal(slave.outputs)[0] == pytest.approx(999 * 0.003 * 1e-4, rel=1e-9)
    assert capsys.readouterr().out.count("passes a sample instant") == 1


def test_its_sources_carry_the_prefix_so_that_two_link_together():
    for name in ("one", "two"):
        fmpy.extract(sy.export_fmu(None, heater(), f"{name}.fmu"), Path(name).resolve())
    Path("main.c").write_text("char *one_fmi2GetVersion(void);\nint main(void) { return *one_fmi2GetVersion() - '2'; }")
    headers = f"-I{fmpy.__path__[0]}/c-code"
    program = compiled(headers, "main.c", "one/sources/one_fmu.c", "two/sources/two_fmu.c")
    assert subprocess.run([program], check=False).returncode == 0


@pytest.mark.parametrize(
    ("header", "folder"),
    [
        (b"MZ".ljust(0x3C) + b"\x40\0\0\0PE\0\0\x64\x86", "win64"),
        (b"MZ".ljust(0x3C) + b"\x40\0\0\0PE\0\0\x4c\x01", "win32"),
        (b"\x7fELF".ljust(18) + b"\x3e\0", "linux64"),
        (b"\x7fELF".ljust(18) + b"\xb7\0", None),
        (b"\xcf\xfa\xed\xfe", "darwin64"),
    ],
)
def test_a_binary_is_filed_under_its_own_platform(header, folder):
    assert getattr(platform_of(header, "x86_64"), "folder", None) == folder


def test_labels_stay_text():
    label = "<a b=\"c\">&'θ' */\x00 [m<s]"
    path = sy.export_fmu(None, heater(measurement_names=[label], input_names=["status [%]"]), "controller.fmu")
    assert validate_fmu(str(path)) == []
    found = [(v.name, v.unit) for v in fmpy.read_model_description(path).modelVariables]
    name = "<a b=\"c\">&'θ' */"
    assert found[:3] == [(name, "m<s"), (f"{name}_setpoint", "m<s"), ("status_2", "%")]
    assert len(fmpy.simulate_fmu(str(path), stop_time=1.0, output_interval=0.1)) == 11
    assert fmpy.simulate_fmu(str(path), stop_time=1000.0)["time"][-1] == pytest.approx(1000.0, rel=0.01)


@pytest.mark.slow
def test_without_a_compiler_it_holds_sources_that_another_tool_builds(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        with pytest.warns(UserWarning, match="no binary.*no C compiler"):
            path = sy.export_fmu(None, heater(), "controller.fmu", dtype="float")
    assert not [name for name in zipfile.ZipFile(path).namelist() if name.startswith("binaries")]
    fmpy.build.build_platform_binary(folder := fmpy.extract(path, Path("built").resolve()))
    assert Slave(path, folder).step([0.1], [0.6]) == pytest.approx(sy.Controller(None, heater()).step([0.1], [0.6]))


def test_it_replaces_only_its_own_files():
    for _ in range(2):
        sy.export_fmu(None, heater(), "controller.fmu")
    sy.export_fmu(None, heater(base_law=ye.PID(2.0)), "controller.fmu")
    assert sorted(path.name for path in Path().iterdir()) == ["controller.fmu", "controller.fmu.1.bak"]
    Path("controller.fmu").write_text("another's")
    with pytest.raises(ValueError, match="no export of ours"):
        sy.export_fmu(None, heater(), "controller.fmu")

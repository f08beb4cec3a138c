"""The C under compilers and targets that differ from this one, an FMU's switches, and files that are in trouble."""

import math
import shutil
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
import scipy.special
from helpers import CController, c_library, heater, random_policy, small_ars

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.cli import main
from sb3_youla.common.files import claimed
from sb3_youla.deploy.c_source import missing_functions
from sb3_youla.experiments.sweep import run_sweep

CC = shutil.which("cc") or "gcc"


def built(*arguments):
    return subprocess.run([CC, "-c", *arguments], capture_output=True, text=True, check=False)


@pytest.mark.parametrize("form", ["controller", "setpoint"])
def test_it_compiles_where_nan_is_no_constant(form):
    sy.export_c(None, heater(), ".", name="k", form=form)
    Path("sdk.h").write_text("#include <math.h>\nfloat made_nan(void);\n#undef NAN\n#define NAN made_nan()\n")
    assert built("-include", "sdk.h", "k.c", "k_selftest.c").stderr == ""


@pytest.mark.parametrize(("dtype", "macro"), [("double", "DBL_MANT_DIG"), ("float", "FLT_MANT_DIG")])
def test_a_type_with_too_few_digits_is_refused(dtype, macro):
    sy.export_c(None, heater(), ".", name="k", dtype=dtype)
    Path("short.h").write_text(f"#include <float.h>\n#undef {macro}\n#define {macro} 16\n")
    assert "fewer digits" in built("-include", "short.h", "k.c").stderr


def test_a_compiler_that_reorders_sums_is_refused_or_fails_the_selftest():
    sy.export_c(None, heater(), ".", name="k")
    announced = subprocess.check_output([CC, "-funsafe-math-optimizations", "-dM", "-E", "k.h"], text=True)
    if "__ASSOCIATIVE_MATH__" in announced:
        assert "reorder sums" in built("-funsafe-math-optimizations", "k.c").stderr
    silently = "-O2", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math", "-U__ASSOCIATIVE_MATH__"
    assert c_library(*silently, "k.c", "k_selftest.c").k_selftest() == -1


ODD = {"expm1": np.expm1, "log1p": np.log1p, "asinh": np.arcsinh, "erf": scipy.special.erf}


@pytest.mark.parametrize("name", ODD)
def test_the_functions_that_an_avr_lacks_are_right(name):
    body = missing_functions(f" {name}f(")
    call = f"void at(const float *x, float *y) {{ *y = {name}f(*x); }}"
    Path("f.c").write_text(f"#include <math.h>\ntypedef float real;\n#define __AVR__\n{body}{call}")
    library = c_library("f.c")
    found = np.zeros(1, np.float32)
    for x in np.float32([-0.9, -0.02, 0.0, 1e-6, 0.04, 3.0, 40.0]):
        library.at(np.array([x]).ctypes, found.ctypes)
        assert found[0] == pytest.approx(ODD[name](float(x)), rel=1e-5, abs=3e-7)


@pytest.mark.skipif(not shutil.which("avr-gcc"), reason="needs avr-gcc")
def test_on_an_avr_it_links_and_the_weights_stay_in_flash():
    task = heater(dynamics=lambda x, u: u - np.expm1(x / 9) - np.log1p(x**2) / 9 - np.arcsinh(x))
    sy.export_c(random_policy(ye.YoulaEnv(task)), task, ".", name="k", margins=False)
    Path("main.c").write_text('#include "k.h"\nint main(void) { return k_selftest(); }\n')
    files = "main.c", "k.c", "k_selftest.c"
    subprocess.run(["avr-gcc", "-mmcu=atmega2560", "-Os", "-Wall", "-Werror", *files, "-lm", "-o", "k.elf"], check=True)
    _, data, _ = map(int, subprocess.check_output(["avr-size", "k.elf"], text=True).splitlines()[1].split()[:3])
    assert data < 500


def slave(policy, task, **options):
    path = str(sy.export_fmu(policy, task, "k.fmu", margins=False, **options))
    about = fmpy.read_model_description(path)
    fmu = fmpy.instantiate_fmu(fmpy.extract(path, Path("unpacked").resolve()), about)
    return fmu, {each.name: [each.valueReference] for each in about.modelVariables}


def test_a_pulse_between_two_samples_acts_once_at_the_next():
    fmu, number = slave(None, heater())
    for pulse in ([20], [23], [29], [19, 20, 21, 22]):
        fmu.reset()
        fmu.setReal(number["temperature"] + number["temperature_setpoint"] + number["power_applied"], [0.0, 1.0, 3.0])
        for k in range(41):
            fmu.setBoolean(number["reset"], [k in pulse])
            fmu.doStep(0.01 * k, 0.01)
        n_samples_since = 4 - math.ceil(pulse[0] / 10)
        assert fmu.getReal(number["power"]) == pytest.approx([3.0 + 0.05 * n_samples_since])


def test_a_pulse_between_two_samples_rearms_too():
    task = heater()
    fmu, number = slave(random_policy(ye.YoulaEnv(task)), task, guard=sy.Guard([0], [[1.0]]))
    fell_back = []
    for k in range(1000):
        fmu.setReal(number["temperature"] + number["temperature_setpoint"], [5.0 * (k == 50), 0.0])
        fmu.setBoolean(number["rearm"], [k == 903])
        fmu.doStep(0.01 * k, 0.01)
        fell_back += fmu.getBoolean(number["fell_back"])
    assert (fell_back[900], fell_back[-1]) == (True, False)


@pytest.mark.parametrize("form", ["controller", "setpoint"])
def test_a_pulse_on_reset_begins_the_next_batch(form):
    task = heater(batch=True)
    fmu, number = slave(random_policy(ye.YoulaEnv(task), scale=0.0), task, form=form, guard=False)
    reasons = []
    for k in range(140):
        fmu.setBoolean(number["reset"], [k == 70])
        fmu.setReal(number["temperature"] + number["temperature_setpoint"] + number["power_applied"], [0.0] * 3)
        fmu.doStep(0.1 * k, 0.1)
        reasons += fmu.getInteger(number["reason"])
    assert reasons[:70] == reasons[70:]
    assert (reasons[49], reasons[69]) == (0, 6)


@pytest.mark.parametrize("make", [sy.Controller, CController])
def test_a_measured_load_that_is_missing_once_latches_nothing(make):
    task = heater(
        dynamics=lambda x, u, p, d: p.gain * (u + d) - p.loss * x,
        disturbance=ye.Steps(-1.0, 1.0, hold=(2.0, 5.0)),
        measured_disturbances=[0],
    )
    controller, x = make(random_policy(ye.YoulaEnv(task)), task, guard=sy.Guard([0], [[1.0]])), 0.0
    reasons = []
    for k in range(150):
        x += 0.1 * (controller.step([x], [0.3], [np.nan if k == 20 else 0.0])[0] - 0.7 * x)
        reasons.append(controller.reason)
    assert (reasons[19], reasons[20], reasons[-1], controller.fell_back) == (None, "observer", None, False)


@pytest.mark.parametrize("part", ["data", "policy.pth", "its end", "policy file"])
def test_a_damaged_file_is_called_so(part, capsys):
    small_ars().save("model.zip")
    if part == "policy file":
        sy.save_policy(small_ars(), "model.zip")
    content = Path("model.zip").read_bytes()
    if part == "its end":
        content = content[:-100]
    else:
        with zipfile.ZipFile("model.zip") as archive:
            place = archive.getinfo("offset.npy" if part == "policy file" else part).header_offset + 150
        content = content[:place] + b"\xff" * 20 + content[place + 20 :]
    Path("model.zip").write_bytes(content)
    for command in (["export", "model.zip"], ["evaluate", "model"], ["train", "MagSusp-v0", "--resume", "model.zip"]):
        assert main(command) == 2
        assert "damaged" in capsys.readouterr().err
    with pytest.raises(ValueError, match="damaged"):
        sy.ARS.load("model")


def test_a_folder_that_another_run_is_writing_to_is_refused(capsys):
    with claimed("run"):
        assert main(["train", "MagSusp-v0", "--config", "paper/youla_ren", "--out", "./run"]) == 2
        assert "Another run is writing" in capsys.readouterr().err
        with pytest.raises(ValueError, match="Another run"):
            run_sweep([], "run")
    assert run_sweep([], "run", report=lambda _: None) == []

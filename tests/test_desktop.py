"""What a notebook shows, and what differs on Windows."""

import os
import shutil
import subprocess
import threading
import time
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from helpers import IS_POSIX, ROOT, random_policy, scalar_task, small_ars
from IPython.core.formatters import DisplayFormatter
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.algorithms.checkpoints import Checkpoints
from sb3_youla.common import files

MINGW = "x86_64-w64-mingw32-gcc"


def shown(value):
    return DisplayFormatter().format(value)[0]


def test_a_notebook_shows_figures_as_pictures_and_results_as_their_text():
    task = scalar_task(measurement_noise=0.01)
    policy = random_policy(ye.YoulaEnv(task))
    report = sy.margins(policy, task, n_episodes=16, n_draws=16)
    for figure in (report.figure(), sy.response_figure(policy, task)):
        assert shown(figure)["image/png"].startswith(b"\x89PNG")
    for result in (report, sy.certify(policy), sy.check_task(task)):
        assert shown(result) == {"text/plain": str(result)}
    for result in (sy.evaluate(policy, task), sy.simulate(policy, task), sy.attack(policy, task, 0.1, iterations=1)):
        assert "array" not in shown(result)["text/plain"]
    result = sy.evaluate(policy, task)
    assert f"Relative cost: {result.relative_cost:.3f}" in repr(result)


def test_every_figure_is_one_that_a_notebook_shows():
    sources = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "sb3_youla").rglob("*.py")}
    assert [name for name, text in sources.items() if "Figure(figsize" in text] == []


@pytest.fixture
def held_open(monkeypatch):
    """While this event is set, model.zip cannot be replaced, as on Windows while a program has it open."""
    event = threading.Event()
    event.set()
    replace = os.replace

    def refusing(source, target):
        if event.is_set() and Path(target).name == "model.zip":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    return event


def test_a_file_that_is_open_for_a_moment_is_waited_for(held_open):
    threading.Timer(0.2, held_open.clear).start()
    files.write_atomically("model.zip", "new")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"model.zip": "new"}


@pytest.mark.usefixtures("held_open")
def test_a_file_that_stays_open_ends_no_training_and_loses_nothing(monkeypatch):
    monkeypatch.setattr(files, "PATIENCE", 0.0)
    with pytest.warns(UserWarning, match="another program.*Training goes on"):
        model = small_ars().learn(1, Checkpoints(Path("model.zip")))
    with pytest.raises(PermissionError, match=r"new content is in model\.zip\.new"):
        model.save("model")
    assert sy.ARS.load("model.zip.new").num_timesteps == model.num_timesteps > 0


@pytest.mark.skipif(not IS_POSIX, reason="there, any path of a compiler is such a case")
@pytest.mark.parametrize("name", [r"bin\gcc", "Program Files gcc"])
def test_a_compiler_is_found_by_a_path_with_backslashes_or_spaces(name, monkeypatch):
    Path(name).symlink_to(shutil.which("gcc"))
    monkeypatch.setenv("CC", str(Path(name).absolute()))
    with zipfile.ZipFile(sy.export_fmu(None, scalar_task(), "loop.fmu")) as archive:
        assert any(entry.startswith("binaries/") for entry in archive.namelist())


@pytest.mark.skipif(not shutil.which(MINGW) and "CI" not in os.environ, reason="there is no gcc for Windows")
def test_an_fmu_for_windows_is_the_same_whenever_it_is_built_and_its_sources_have_their_prefix(monkeypatch):
    monkeypatch.setenv("CC", MINGW)
    first = sy.export_fmu(None, scalar_task(), "loop.fmu").read_bytes()
    time.sleep(1.1)  # a DLL's time stamp is in seconds
    assert sy.export_fmu(None, scalar_task(), "loop.fmu").read_bytes() == first
    folder = Path(fmpy.extract("loop.fmu", Path("loop").resolve()))
    assert b"\0fmi2DoStep\0" in (folder / "binaries/win64/loop.dll").read_bytes()
    command = [MINGW, "-S", "-o", "-", f"-I{fmpy.__path__[0]}/c-code", folder / "sources/loop_fmu.c"]
    assert "loop_fmi2DoStep:" in subprocess.check_output(command, text=True)


def test_training_with_hypot_calls_no_function_that_windows_lacks(monkeypatch):
    monkeypatch.setenv("SB3_YOULA_CACHE", "kernels")
    task = scalar_task(cost=lambda x, u: np.hypot(x[0], 3e25 * u[0]) / 1e25)
    model = small_ars(task, keep_margins=False).learn(1)
    assert np.isfinite([info["r"] for info in model.ep_info_buffer]).all()
    kernels = [path.read_bytes() for path in Path("kernels").iterdir()]
    assert kernels
    assert not any(b"hypotf" in kernel for kernel in kernels)


def test_an_algorithm_that_is_not_ours_learns_as_before():
    class Search(BaseAlgorithm):
        def _setup_model(self):
            pass

        def learn(self, total_timesteps):
            return self._setup_learn(total_timesteps)[0]

    assert Search(BasePolicy, "Pendulum-v1", 0.0).learn(7) == 7

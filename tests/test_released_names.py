"""Programs and saved models of earlier releases name modules by the paths that they had then."""

import importlib
import tomllib

import pytest
from helpers import ROOT, run_python

#: A line for each module: its path, then its public names.
RELEASED = [line.split() for line in (ROOT / "tests/data/released_names.txt").read_text().splitlines()]


def test_every_released_name_imports_from_its_released_path():
    modules = {importlib.import_module(path): names for path, *names in RELEASED}
    missing = [(module, name) for module, names in modules.items() for name in names if not hasattr(module, name)]
    assert missing == []


def test_earlier_paths_are_the_same_modules_also_as_attributes_and_in_pickles():
    code = (
        "import pickle; assert pickle.loads(b'csb3_youla.robustness.certificate\\nCertificate\\n.')(True);"
        "import sb3_youla as sy, youla_envs as ye; from sb3_youla.baselines import nmpc;"
        "print(sy.callbacks is sy.algorithms.callbacks, sy.robustness.attacks.attack is sy.attack,"
        "sy.evaluation.evaluate is sy.evaluate, ye.task.Task is ye.Task, nmpc.NMPC is sy.NMPC)"
    )
    assert run_python("-c", code).split() == ["True"] * 5


def test_what_never_existed_is_still_an_error():
    with pytest.raises(ImportError):
        importlib.import_module("sb3_youla.robustness.nothing")
    assert not hasattr(importlib.import_module("youla_envs.loop"), "nothing")


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    for root, name in ((ROOT, "sb3_youla"), (ROOT, "sb3_youla_launcher"), (ROOT / "envs", "youla_envs")):
        assert {".".join(path.parent.relative_to(root).parts) for path in (root / name).rglob("*.py")} <= set(listed)

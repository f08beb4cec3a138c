import gc
import os
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run in parallel; before numpy and torch read it
os.environ.setdefault("SDL_VIDEODRIVER", "dummy")

import numpy as np
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Take the libraries' millions of objects out of the garbage collector's rounds, which took a tenth of the time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def reference():
    """Opens a file of the published weights and results, which do not ship with the project."""
    folder = os.environ.get("SB3_YOULA_REFERENCE")
    if not folder:
        pytest.skip("SB3_YOULA_REFERENCE is not set")
    return lambda name: np.load(Path(folder) / f"{name}.npz") if name else Path(folder)


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

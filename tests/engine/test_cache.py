import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from helpers import run_python

from sb3_youla.engine import compiler
from sb3_youla.engine.noise import normal

DRAW = "import numpy as np; from sb3_youla.engine.noise import normal; print(normal(np.random.default_rng(0), 1, 4))"


@pytest.fixture
def draw(monkeypatch):
    """Runs a kernel as a new process would. Returns its result and whether it had to be compiled."""
    monkeypatch.setenv("SB3_YOULA_CACHE", "cache")
    compile_, compiled = compiler._compile, []
    monkeypatch.setattr(compiler, "_compile", lambda *arguments: compiled.append(1) or compile_(*arguments))

    def run():
        monkeypatch.setattr(compiler, "_kernels", {})
        compiled.clear()
        return normal(np.random.default_rng(0), 1, 4).tolist(), bool(compiled)

    return run


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[: len(b) // 2], lambda b: b[:200] + bytes([b[200] ^ 1]) + b[201:]]
)
def test_corrupt_entries_are_compiled_again_and_replaced(draw, damage):
    expected, _ = draw()
    (entry,) = Path("cache").iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [draw(), draw()] == [(expected, True), (expected, False)]


def test_entries_of_another_version_are_not_used(draw, monkeypatch):
    expected, _ = draw()
    monkeypatch.setattr(compiler, "_toolchain", lambda: ("another",))
    assert draw() == (expected, True)


def test_a_cache_that_cannot_be_written_only_costs_time(draw):
    Path("cache").write_text("a file, so that not even root can write below it")
    first, second = draw(), draw()
    assert first == second
    assert second[1]


@pytest.mark.slow
def test_two_processes_fill_it_at_once_and_importing_compiles_nothing(draw):
    run_python("-c", "import sb3_youla")
    assert not Path("cache").exists()
    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(lambda _: run_python("-c", DRAW), range(2)))
    assert outputs[0] == outputs[1]
    assert len(list(Path("cache").iterdir())) == 1
    assert not draw()[1]


@pytest.mark.slow
def test_a_generic_cpu_gets_its_own_code_and_the_same_numbers(draw):
    code = f"from sb3_youla.engine.compiler import target_cpu; print(target_cpu()[0]); {DRAW}"
    cpu, numbers = run_python("-c", code, env=os.environ | {"NUMBA_CPU_NAME": "generic"}).splitlines()
    assert cpu == "generic"
    np.testing.assert_allclose(np.array(numbers.strip("[]").split(), float), draw()[0][0], atol=1e-5)

"""`CController` also runs the self-test of every export that it compiles."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from helpers import compiled, heater, random_policy
from trained import trained

import sb3_youla as sy
import youla_envs as ye
from benchmarks.cortex_m4 import HAS_TOOLS, run_on_board


def test_it_fails_when_the_code_does_not_do_what_python_did():
    env = ye.YoulaEnv(heater())
    source, _ = sy.export_c(random_policy(env), env, ".", name="k", guard=sy.Guard([0], [[2.0]]), margins=False)
    Path("main.c").write_text('#include "k.h"\nint main(void) { return k_selftest(); }\n')
    sound = source.read_text()

    def failed_step(old, new):
        assert re.search(old, sound)
        source.write_text(re.sub(old, new, sound))
        return subprocess.run([compiled("main.c", "k.c", "k_selftest.c")], check=False).returncode

    assert failed_step("real", "real") == 0
    assert failed_step(r"= sums\[N_NEURONS \+ i\]", "= 1.05f * sums[N_NEURONS + i]")
    assert failed_step(r"return \(int\)p.status\[0\];", "return 0;") == 37  # the NaN
    assert failed_step(r"\(int\)p->fell_back\[0\]", "0") == 61  # the jump
    assert failed_step(r"align\(p\);", ";") == 85  # the first step after tracking


@pytest.mark.slow
@pytest.mark.skipif(not (HAS_TOOLS or os.environ.get("CI")), reason="needs gcc-arm-none-eabi and qemu-system-arm")
@pytest.mark.parametrize("env_id", ["MagSusp-v0", "CruiseControl-v0"])
def test_on_a_cortex_m4f(env_id):
    sy.export_c(trained(env_id).policy, env_id, ".", name="k", guard=trained(env_id).guard, margins=False)
    found = run_on_board(Path())
    assert "N_STEPS = 96" in Path("k_selftest.c").read_text()
    assert (found.failed_step, found.uses_double) == (0, False)
    assert found.flash < 64_000
    assert 200 < found.ram < 4000

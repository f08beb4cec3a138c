"""Flash, RAM and instructions of exported controllers on an emulated Cortex-M4F: `python -m benchmarks.cortex_m4`.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import sb3_youla as sy
from benchmarks.common import print_header, print_row

BOARD = Path(__file__).parent / "board"
HAS_TOOLS = all(map(shutil.which, ("arm-none-eabi-gcc", "qemu-system-arm")))
_TARGET = "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-O2"
_STRICT = "-std=c99", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror"


class Footprint(NamedTuple):
    """In bytes. `flash` is the whole program, with libm and the self-test. `ram` is its variables and deepest stack."""

    failed_step: int
    flash: int
    of_selftest: int
    ram: int
    instructions: int
    uses_double: bool


def run_on_board(folder: Path) -> Footprint:
    """Builds the export named k in `folder`, and runs its self-test."""

    def run(*command: str | Path) -> str:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120, check=False)
        if done.returncode:
            raise RuntimeError(f"{command[0]} failed: {done.stderr}")
        return done.stdout + done.stderr

    def sizes(file: str) -> list[int]:
        return list(map(int, run("arm-none-eabi-size", file).splitlines()[1].split()[:3]))

    run("arm-none-eabi-gcc", *_TARGET, *_STRICT, "-I.", "-c", "k.c", "k_selftest.c", BOARD / "board.c")
    linking = "-nostartfiles", "--specs=nano.specs", "-T", BOARD / "board.ld", "-Wl,--gc-sections,--wrap=k_step"
    run("arm-none-eabi-gcc", *_TARGET, *linking, "k.o", "k_selftest.o", "board.o", "-lm", "-o", "k.elf")
    # With -icount, the board's clock advances by instructions, whatever the host is doing.
    emulator = "qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-nodefaults", "-icount", "shift=6"
    failed, stack, ticks, ticks_of_20_000 = map(int, run(*emulator, "-semihosting", "-kernel", "k.elf").split()[-4:])
    text, data, zeros = sizes("k.elf")
    uses_double = "__aeabi_d" in run("arm-none-eabi-nm", "k.o")
    instructions = round(20_000 * ticks / ticks_of_20_000)
    return Footprint(failed, text + data, sizes("k_selftest.o")[0], data + zeros + stack, instructions, uses_double)


def report() -> None:
    cruise = sy.APG(sy.YoulaRENPolicy, "CruiseControl-v0", keep_response=False, seed=0).learn(10_000_000)
    columns = ["Env", "Controller", "Flash [kB]", "Self-test [kB]", "RAM [kB]", "Instructions", "Passed"]
    print_header("In float, with the guard. Flash is without the self-test; a step is the longest.", columns)
    for env_id in ("MagSusp-v0", "RotaryPendulum-v0", "CruiseControl-v0"):
        for name, policy in (("base", None), ("learned", cruise if "Cruise" in env_id else sy.load_pretrained(env_id))):
            with tempfile.TemporaryDirectory() as folder:
                sy.export_c(policy, env_id, folder, name="k", guard=True, margins=False)
                found = run_on_board(Path(folder))
            sizes = (f"{size / 1000:.1f}" for size in (found.flash - found.of_selftest, found.of_selftest, found.ram))
            print_row(env_id, name, *sizes, f"{found.instructions:,}", "no" if found.failed_step else "yes")


if __name__ == "__main__":
    report()

"""Packs the controller's C as an FMU, which Simulink, Dymola, OpenModelica and test benches import."""

import io
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike
from sb3_youla.common.files import PathLike
from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.deploy.c_export import Form, translate
from sb3_youla.deploy.fmu_description import model_description
from sb3_youla.deploy.fmu_platforms import platform_of
from sb3_youla.deploy.targets import c_name_for, export_paths, write_export
from sb3_youla.guard.guard import Guard
from sb3_youla.margin.margin_report import Margins
from sb3_youla.reports.report import Report
from youla_envs.checks import Array, import_extra
from youla_envs.loop.closed_loop import ClosedLoop


def export_fmu(
    policy: PolicyLike,
    env: EnvLike,
    path: PathLike,
    *,
    dtype: str = "double",
    guard: bool | Guard | None = None,
    margins: bool | Margins | Report = True,
    insist: bool = False,
    overwrite: bool = False,
    form: str = "controller",
    largest_correction: ArrayLike | None = None,
    setpoint_limits: tuple[ArrayLike, ArrayLike] | None = None,
) -> Path:
    """Write all that `export_c` does as an FMI 2.0 co-simulation.

    It holds the C sources, and a binary for the platform of the compiler in `CC`, by default this machine's. Without
    a C compiler or the `fmu` extra it warns, and holds the sources alone, which most tools can compile.

    ```python
    sy.export_fmu(None, "CruiseControl-v0", "export/cruise.fmu")
    ```

    :param policy: As for `export_c`, and so are `env`, `dtype`, `guard`, `margins`, `insist`, `overwrite`, `form`,
        `largest_correction` and `setpoint_limits`.
    :param path: The file to write, such as "magnet.fmu".
    :return: That path.
    """
    path = Path(path)
    if path.suffix != ".fmu":
        raise ValueError(f"The name of an FMU ends in .fmu, as in {path / 'controller.fmu'}. Got {path}.")
    export_paths(path.parent, path.stem, ["fmu"], overwrite)
    name = c_name_for(path.stem, "fmu_")
    code = translate(policy, env, name, dtype, guard, margins, insist, Form(form, largest_correction, setpoint_limits))
    source = code.fill("controller.c")
    header = code.fill("controller.h")
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, header + source)}}}"
    first = _start_values(code.loop)
    is_block = form == "setpoint"
    slave = code.fill(
        "fmu.c",
        guid=guid,
        first_inputs=code.writer.array(first),
        is_batch=int(code.loop.model.is_batch),
        first_output="first + N_Y" if is_block else "m->controller.u",
        on_nonsense="The setpoint passes as it is." if is_block else "The last input is held.",
    )
    sources = {f"{name}.c": source, f"{name}.h": header, f"{name}_fmu.c": slave}
    files = {f"sources/{file}": text.encode() for file, text in sources.items()}
    about = " ".join(code.description)
    files["modelDescription.xml"] = model_description(
        code.loop, name, guid, about, first, code.program.base.first_input, is_block
    )
    return write_export(path, _zipped(files | _binary(name, sources)), overwrite)


def _start_values(loop: ClosedLoop) -> Array:
    """Return the FMU's inputs until a tool sets them: the measurement of the mean start, and the others' centres."""
    y = loop.model.measure(loop.task.start.center, loop.model.nominal).full().ravel()
    others = [each.center for each in loop.controller.inputs[1:]]
    return np.concatenate([np.nan_to_num(y, posinf=0, neginf=0), *others])


def _compiler() -> list[str]:
    """Return the words of CC, or else a compiler on the path. Windows has backslashes and spaces in its paths."""
    named = os.environ.get("CC", "").strip()
    if not named:
        return [next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")]
    if shutil.which(named):
        return [named]
    words = shlex.shlex(named, posix=True)
    words.whitespace_split = True
    words.commenters = ""
    if os.name == "nt":
        words.escape = ""
    return list(words)


def _library_flags(compiler: list[str]) -> list[str]:
    """Return the flags for a shared library that has the same bytes whenever it is built."""
    target = subprocess.run([*compiler, "-dumpmachine"], check=False, capture_output=True).stdout
    if b"mingw" in target or b"windows-gnu" in target:
        return ["-shared", "-Wl,--no-insert-timestamp"]
    return ["-shared", "-fPIC", "-fvisibility=hidden"]


def _binary(name: str, sources: Mapping[str, str]) -> dict[str, bytes]:
    """Compile the FMU's binary, and return it under its path in the FMU. FMPy has the standard's headers."""
    try:
        fmpy = import_extra("fmpy", "fmu")
        compiler = _compiler()
        with tempfile.TemporaryDirectory() as scratch:
            for file, text in sources.items():
                Path(scratch, file).write_text(text, encoding="utf-8")
            headers = Path(fmpy.__path__[0], "c-code")
            flags = "-std=c99", "-O2", "-DFMI2_OVERRIDE_FUNCTION_PREFIX", *_library_flags(compiler)
            command = [*compiler, *flags, f"-I{headers}", f"{name}_fmu.c", "-o", "library.bin", "-lm"]
            subprocess.run(command, cwd=scratch, check=True, capture_output=True, text=True, errors="replace")
            binary = Path(scratch, "library.bin").read_bytes()
        target = platform_of(binary, platform.machine())
        if target is not None:
            return {f"binaries/{target.folder}/{name}{target.suffix}": binary}
        cause = f"{compiler[0]} builds for a platform that FMI 2.0 has no name for."
    except subprocess.CalledProcessError as error:
        cause = f"The C compiler failed: {error.stderr[-500:]}"
    except FileNotFoundError:
        cause = "There is no C compiler; install one, or name it in CC."
    except ImportError as error:
        cause = str(error)
    warnings.warn(f"The FMU holds its sources, but no binary. {cause}", stacklevel=3)
    return {}


def _zipped(files: Mapping[str, bytes]) -> bytes:
    """Pack the files. The first file is not compressed, so that its opening line marks the FMU as ours."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for i, (name, content) in enumerate(files.items()):
            entry = zipfile.ZipInfo(name)  # without a date, so that the same controller gives the same bytes
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED if i else zipfile.ZIP_STORED)
    return buffer.getvalue()

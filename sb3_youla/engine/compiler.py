"""Compiles kernels with numba and keeps their machine code on disk.

numba's own cache covers only functions that stand in a file, and trusts what it reads. Ours are
assembled for each task, so we store the object code under a hash of everything it depends on, with a
checksum. Whatever goes wrong with the cache, the kernel is compiled again.
"""

import contextlib
import ctypes
import hashlib
import os
import threading
from collections.abc import Callable, Hashable
from functools import cache
from pathlib import Path
from typing import Any

import casadi
import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np
import platformdirs
from numba import types

from sb3_youla.common.files import write_atomically
from sb3_youla.engine.simd import Lanes
from youla_envs.tracing import graph

_ENTRY = "kernel"
_kernels: dict[Hashable, "Kernel"] = {}
_lock = threading.Lock()


class Kernel:
    """Machine code that is called with arrays and integers, and releases the GIL."""

    def __init__(self, code: bytes, signature: str) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        arguments = [ctypes.c_int64 if letter == "n" else ctypes.c_void_p for letter in signature]
        self._call = ctypes.CFUNCTYPE(None, *arguments)(self._engine.get_function_address(_ENTRY))

    def __call__(self, *arguments: Any) -> None:
        self.bind(*arguments)()

    def bind(self, *arguments: Any) -> Callable[[], None]:
        """The call with these arguments, ready to be repeated."""
        values = [a.ctypes.data if isinstance(a, np.ndarray) else a for a in arguments]

        def call(alive: Any = arguments) -> None:  # holds the arrays that `values` point into
            self._call(*values)

        return call


def get_kernel(key: Hashable, dtype: Any, signature: str, build: Callable[[], Callable[..., None]]) -> Kernel:
    """The kernel that `build` returns, which `repr(key)` must identify.

    `signature` has a letter for each argument: L, f, s and i point to lanes, floats, float32 and int64; n is an int64.
    """
    key = key, np.dtype(dtype).char, signature
    if key not in _kernels:
        with _lock:
            name = hashlib.sha256(repr((key, _toolchain())).encode()).hexdigest()
            path = cache_folder() / f"{name}.bin"
            code = _read(path)
            if code is None:
                code = _compile(build(), np.dtype(dtype), signature)
                with contextlib.suppress(OSError):
                    write_atomically(path, _checksum(path, code) + code)
            _kernels.setdefault(key, Kernel(code, signature))
    return _kernels[key]


def cache_folder() -> Path:
    if chosen := os.environ.get("SB3_YOULA_CACHE"):
        return Path(chosen)
    return Path(numba.config.CACHE_DIR or platformdirs.user_cache_dir()) / "sb3-youla"


def _checksum(path: Path, code: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    return stored[32:] if stored[:32] == _checksum(path, stored[32:]) else None


@cache
def target_cpu() -> tuple[str, str]:
    """The name and features of the CPU that numba is set to."""
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    return (
        name or llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten() if features is None else features,
    )


@cache
def _toolchain() -> tuple[Any, ...]:
    folders = Path(__file__).parent, Path(graph.__file__).parent
    sources = b"".join(path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    versions = numba.__version__, llvmlite.__version__, casadi.__version__
    return hashlib.sha256(sources).hexdigest(), versions, llvm.get_process_triple(), target_cpu()


def _target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(*target_cpu(), opt=3, codemodel="jitdefault", jit=True)


def _compile(function: Callable[..., None], dtype: np.dtype[Any], signature: str) -> bytes:
    real = numba.from_dtype(dtype)
    pointers = {"L": Lanes(real), "f": real, "s": types.float32, "i": types.int64}
    arguments = [types.int64 if letter == "n" else types.CPointer(pointers[letter]) for letter in signature]
    compiled = numba.cfunc(types.void(*arguments), error_model="numpy")(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for symbol in module.functions:
        if not symbol.is_declaration and symbol.name != compiled.native_name:
            symbol.linkage = "internal"
    module.get_function(compiled.native_name).name = _ENTRY
    # Inlining into the entry removes numba's error handling, and with it every reference to Python.
    machine = _target_machine()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes.getModulePassManager().run(module, passes)
    called = {symbol.name for symbol in module.functions if symbol.is_declaration}
    if missing := {name for name in called if not name.startswith("llvm.") and not {name, name[:-1]} & set(graph.LIBM)}:
        raise RuntimeError(f"A kernel calls {sorted(missing)}, which another process might lack. Please report this.")
    return machine.emit_object(module)

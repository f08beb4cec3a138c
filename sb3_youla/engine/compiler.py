"""Compiles kernels and keeps their machine code on disk.

A kernel is what Python calls; a routine is what a kernel calls by its address. A task's graphs and a network's cell
are routines, so each is compiled once, whichever kernels use it.

numba's own cache covers only functions that stand in a file, and trusts what it reads. We store the object code
under a hash of everything it depends on, with a checksum. Whatever goes wrong with the cache, it is compiled again.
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
from llvmlite import ir
from numba import types
from numpy.typing import DTypeLike

from sb3_youla.common.files import write_atomically
from sb3_youla.engine.arrays import lane_count
from sb3_youla.engine.calls import pointer_type
from sb3_youla.engine.elementary import VectorMath
from sb3_youla.engine.emission import emit_graph, work_size
from youla_envs.checks import Array
from youla_envs.progress import waiting
from youla_envs.tracing import graph
from youla_envs.tracing.graph import Graph, without_collection

_ENTRY = "kernel"
_kernels: dict[Hashable, "Kernel"] = {}
_lock = threading.RLock()


class Kernel:
    """A piece of machine code that is called with arrays and integers, and releases the GIL.

    :ivar n_work: Of a graph's routine, the lanes of memory that it needs.
    """

    def __init__(self, code: bytes, signature: str, n_work: int = 0) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address = self._engine.get_function_address(_ENTRY)
        self.n_work = n_work
        arguments = [ctypes.c_int64 if letter == "n" else ctypes.c_void_p for letter in signature]
        self._call = ctypes.CFUNCTYPE(None, *arguments)(self.address)

    def __call__(self, *arguments: Array | int) -> None:
        self._call(*map(as_number, arguments))

    def bind(self, *arguments: Array | int, keeping: object = None) -> Callable[[], None]:
        """Return the call with these arguments, ready to be repeated. It holds them, and `keeping`, in memory."""
        values = list(map(as_number, arguments))

        def call(alive: object = (arguments, keeping)) -> None:
            self._call(*values)

        return call


def as_number(argument: Array | int) -> int:
    """Return an array's address, or the whole number itself."""
    return argument.ctypes.data if isinstance(argument, np.ndarray) else argument


def table_of(record: tuple[Any, ...]) -> Array:
    """Pack a named tuple of arrays and whole numbers as one argument for `calls.reader`. Keep `record` alive."""
    return np.array(list(map(as_number, record)), np.int64)


def get_kernel(key: Hashable, dtype: DTypeLike, signature: str, build: Callable[[], Callable[..., None]]) -> Kernel:
    """Compile the numba function that `build` returns, which `repr(key)` must identify.

    `signature` has a letter for each argument; see `calls.pointer_type`.
    """
    return _cached(key, dtype, signature, lambda: (_from_numba(build(), np.dtype(dtype), signature), 0))


def graph_routine(key: Hashable, dtype: DTypeLike, build: Callable[[], Graph]) -> Kernel:
    """Compile the graph that `build` returns. It takes a pointer to each argument, to each result, and to its work."""

    def make() -> tuple[llvm.ModuleRef, int]:
        made = build()
        return _from_graph(made, np.dtype(dtype)), work_size(made)

    return _cached(key, dtype, "", make)


def _cached(key: Hashable, dtype: DTypeLike, signature: str, make: Callable[[], tuple[llvm.ModuleRef, int]]) -> Kernel:
    key = key, np.dtype(dtype).char, signature
    if key not in _kernels:
        with _lock:
            name = hashlib.sha256(repr((key, _toolchain())).encode()).hexdigest()
            path = cache_folder() / f"{name}.bin"
            stored = _read(path)
            if stored is None:
                with waiting("Compiling"), without_collection():
                    module, n_work = make()
                    stored = n_work.to_bytes(8) + _compile(module)
                with contextlib.suppress(OSError):
                    write_atomically(path, _checksum(path, stored) + stored)
            _kernels.setdefault(key, Kernel(stored[8:], signature, int.from_bytes(stored[:8])))
    return _kernels[key]


def cache_folder() -> Path:
    chosen = os.environ.get("SB3_YOULA_CACHE")
    if chosen:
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
    """Return the name and features of the CPU that numba is set to."""
    name = numba.config.CPU_NAME
    features = numba.config.CPU_FEATURES
    return (
        name or llvm.get_host_cpu_name(),
        llvm.get_host_cpu_features().flatten() if features is None else features,
    )


def register_count() -> int:
    """Return how many `Lanes` the vector registers hold: 32 with AVX-512, and 8 with AVX2 or on ARM."""
    return 32 if "+avx512f" in target_cpu()[1] else 8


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


def _from_numba(function: Callable[..., None], dtype: np.dtype[Any], signature: str) -> llvm.ModuleRef:
    arguments = [pointer_type(letter, numba.from_dtype(dtype)) for letter in signature]
    compiled = numba.cfunc(types.void(*arguments), error_model="numpy")(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for symbol in module.functions:
        if not symbol.is_declaration and symbol.name != compiled.native_name:
            symbol.linkage = "internal"
    module.get_function(compiled.native_name).name = _ENTRY
    return module


def _from_graph(made: Graph, dtype: np.dtype[Any]) -> llvm.ModuleRef:
    module = ir.Module()
    n_in = made.n_arguments
    module.triple = llvm.get_process_triple()
    module.data_layout = str(_target_machine().target_data)
    vector = ir.VectorType(ir.FloatType() if dtype == np.float32 else ir.DoubleType(), lane_count(dtype))
    kind = ir.FunctionType(ir.VoidType(), [vector.as_pointer()] * (n_in + len(made.outputs) + 1))
    entry = ir.Function(module, kind, _ENTRY)
    builder = ir.IRBuilder(entry.append_basic_block())
    emit_graph(VectorMath(builder, vector), made, entry.args[:n_in], entry.args[n_in:-1], entry.args[-1])
    builder.ret_void()
    return llvm.parse_assembly(str(module))


def _compile(module: llvm.ModuleRef) -> bytes:
    # Inlining into the entry removes numba's error handling, and with it every reference to Python.
    machine = _target_machine()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes.getModulePassManager().run(module, passes)
    called = {symbol.name for symbol in module.functions if symbol.is_declaration}
    missing = {name for name in called if not name.startswith("llvm.") and not {name, name[:-1]} & set(graph.LIBM)}
    if missing:
        raise RuntimeError(f"A kernel calls {sorted(missing)}, which another process might lack. Please report this.")
    return machine.emit_object(module)

"""Hands calls to other threads without Python.

Waking a thread that sleeps, and passing it the GIL and back, can take longer than a kernel. So a helper watches
its mailbox in machine code, and goes back to sleep only after some milliseconds without work.
"""

import ctypes
import sys
from functools import cache

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from sb3_youla.engine.calls import Integers, call
from sb3_youla.engine.compiler import Kernel, get_kernel
from sb3_youla.engine.simd import Intrinsic, device

#: A call is an address and its arguments, padded with zeros. A mailbox is its state, the address of its calls and
#: their number, padded to a cache line.
CALL_SIZE = 12
MAILBOX_SIZE = 8
_IDLE = 0
_POSTED = 1
_TAKEN = 2
#: A helper gives way to other threads so many times before it leaves.
_PATIENCE = 10_000


@intrinsic
def _change(_: object, state: types.Type, old: types.Type, new: types.Type) -> Intrinsic:
    """Set `state` to `new`, atomically and only if it is `old`. Says whether it was."""

    def lower(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]) -> ir.Value:
        return builder.extract_value(builder.cmpxchg(*values, "acq_rel", "acquire"), 1)

    return types.boolean(state, types.int64, types.int64), lower


@intrinsic
def _address(_: object, pointer: types.Type) -> Intrinsic:
    return types.int64(pointer), lambda context, builder, signature, values: builder.ptrtoint(values[0], ir.IntType(64))


@intrinsic
def _pointer(_: object, address: types.Type, like: types.Type) -> Intrinsic:
    return like(address, like), lambda context, builder, signature, values: builder.inttoptr(values[0], values[1].type)


@device
def _make_calls(calls: Integers, n_calls: int) -> None:
    for k in range(n_calls):
        c = calls + CALL_SIZE * k
        call(c[0], (c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9], c[10], c[11]))


def _help(mailbox: Integers, give_way: int) -> None:
    idle = 0
    while idle < _PATIENCE:
        idle += 1
        if _change(mailbox, _POSTED, _TAKEN):
            _make_calls(_pointer(mailbox[1], mailbox), mailbox[2])
            _change(mailbox, _TAKEN, _IDLE)
            idle = 0
        else:
            call(give_way, (0,))


def _share(mailboxes: Integers, n_helpers: int, calls: Integers, n_calls: int, give_way: int) -> None:
    """Make calls together with the helpers.

    `calls` has a row for each helper, and then the caller's. What no helper has begun by then is taken back.
    """
    for i in range(n_helpers):
        mailbox = mailboxes + MAILBOX_SIZE * i
        mailbox[1] = _address(calls + CALL_SIZE * n_calls * i)
        mailbox[2] = n_calls
        _change(mailbox, _IDLE, _POSTED)
    _make_calls(calls + CALL_SIZE * n_calls * n_helpers, n_calls)
    for i in range(n_helpers):
        mailbox = mailboxes + MAILBOX_SIZE * i
        while not (_change(mailbox, _POSTED, _IDLE) or _change(mailbox, _IDLE, _IDLE)):
            call(give_way, (0,))


@cache
def handover() -> tuple[Kernel, Kernel, int]:
    """Return `_help`, `_share`, and the address of the system's call that lets other threads run."""
    if sys.platform == "win32":
        give_way = ctypes.windll.kernel32.SwitchToThread
    else:
        give_way = ctypes.CDLL(None).sched_yield
    kernels = (
        get_kernel("help", np.float32, "in", lambda: _help),
        get_kernel("share", np.float32, "ininn", lambda: _share),
    )
    return *kernels, ctypes.cast(give_way, ctypes.c_void_p).value or 0

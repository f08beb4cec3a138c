"""numpy's tables, solvers and rounding on traced values.

These functions convert their arguments to floats, and numpy offers no hook for an array that a user builds
from traced numbers. So while a function is being traced they are replaced by versions that take both.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from youla_envs.tracing.symbols import TraceError, as_entries, as_symbol, clip, elementwise, is_traced, where

_lock = threading.RLock()


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if period is not None:
        raise NotImplementedError("np.interp with a period")
    if len(xp) != len(fp) or not (is_traced(xp) or (np.diff(xp) > 0).all()):
        raise TraceError("calls np.interp with a table whose xp does not rise strictly, or is not as long as its fp.")
    result = fp[0] + 0 * np.asarray(x)[()]
    for low, high, first, last in zip(xp, xp[1:], fp, fp[1:], strict=False):
        result = result + (last - first) / (high - low) * (clip(x, low, high) - low)
    result = result if left is None else where(elementwise(ca.lt, x, xp[0]), left, result)
    return result if right is None else where(elementwise(ca.gt, x, xp[-1]), right, result)


def _matrix(value: Any) -> ca.SX:
    rows = np.asarray(value, dtype=object)
    return ca.vertcat(*(ca.horzcat(*map(as_symbol, row)) for row in rows.reshape(len(rows), -1)))


def _solve(a: Any, b: Any) -> Any:
    if np.ndim(a) != 2 or np.ndim(b) not in (1, 2) or np.shape(a) != (len(b), len(b)):
        raise TraceError(f"calls np.linalg.solve with shapes {np.shape(a)} and {np.shape(b)}. Pass one square matrix.")
    solution = ca.densify(ca.solve(_matrix(a), _matrix(b)))
    return as_entries(ca.vec(solution.T)).reshape(np.shape(b))


def _round(a: Any, decimals: int = 0) -> Any:
    return elementwise(lambda symbol: round(as_entries(symbol)[0], decimals).symbol, a)


_REPLACEMENTS: list[tuple[Any, str, Callable[..., Any]]] = [
    (np, "interp", _interp),
    (np, "round", _round),
    (np, "around", _round),
    (np.linalg, "solve", _solve),
    (np.linalg, "inv", lambda a: _solve(a, np.eye(len(a)))),
]


def _taking_both(original: Callable[..., Any], on_symbols: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **options: Any) -> Any:
        traced = any(map(is_traced, [*arguments, *options.values()]))
        return (on_symbols if traced else original)(*arguments, **options)

    return call


@contextmanager
def traceable_numpy() -> Iterator[None]:
    """Replace those of numpy's functions for as long as this block runs.

    On numbers the replacements are numpy's own functions, so other threads notice nothing.
    """
    with _lock:
        originals = [getattr(module, name) for module, name, _ in _REPLACEMENTS]
        try:
            for (module, name, on_symbols), original in zip(_REPLACEMENTS, originals, strict=True):
                setattr(module, name, _taking_both(original, on_symbols))
            yield
        finally:
            for (module, name, _), original in zip(_REPLACEMENTS, originals, strict=True):
                setattr(module, name, original)

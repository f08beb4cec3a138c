"""numpy's and scipy's tables, solvers and rounding on traced values.

These functions convert their arguments to floats, and numpy offers no hook for an array that a user builds
import sys
from traced numbers. So while a function is being traced they are replaced by versions that take both.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from youla_envs.tracing.symbols import (
    TracedArray,
    TraceError,
    as_entries,
    as_symbol,
    clip,
    elementwise,
    is_traced,
    where,
)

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


def _on_grid(table: Any, xi: Any, method: str | None = None) -> Any:
    """Do as a call of scipy's `RegularGridInterpolator` does. Where that would raise or give NaN, its edge holds."""
    if (method or table.method) != "linear" or np.ndim(table.values) != len(table.grid):
        raise TraceError("calls a table that is not linear, or has several values at a point. Use method='linear'.")
    points = np.stack(np.broadcast_arrays(*xi), axis=-1) if isinstance(xi, tuple) else np.atleast_2d(xi)
    if points.shape[-1] != len(table.grid):
        raise TraceError(f"calls a table of {len(table.grid)} variables with {points.shape[-1]}.")
    fill = np.nan if table.bounds_error else table.fill_value
    found = np.empty(points.shape[:-1], dtype=object)
    for index in np.ndindex(found.shape):
        found[index] = _looked_up(table.grid, np.asarray(table.values), points[index], extrapolates=fill is None)
        if fill is not None and not np.isnan(fill):
            for axis, x in zip(table.grid, points[index], strict=True):
                found[index] = where((x < axis[0]) | (x > axis[-1]), fill, found[index])
    return found.view(TracedArray)


def _looked_up(grid: Any, values: Any, point: Any, extrapolates: bool) -> Any:
    if not len(grid):
        return float(values)
    axis = grid[0]
    x = point[0]
    line = [_looked_up(grid[1:], row, point[1:], extrapolates) for row in values]
    result = _interp(x, axis, line)
    if extrapolates:
        below = (line[1] - line[0]) / (axis[1] - axis[0]) * np.minimum(x - axis[0], 0)
        above = (line[-1] - line[-2]) / (axis[-1] - axis[-2]) * np.maximum(x - axis[-1], 0)
        return result + below + above
    return result


def _interpn(points: Any, values: Any, xi: Any, *options: Any, **named: Any) -> Any:
    table = sys.modules["scipy.interpolate"].RegularGridInterpolator(points, values, *options, **named)
    return _on_grid(table, xi)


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


def _replacements() -> list[tuple[Any, str, Callable[..., Any]]]:
    tables = sys.modules.get("scipy.interpolate")  # it is slow to import, and whoever has a table has done that
    if tables is None:
        return _REPLACEMENTS
    return [*_REPLACEMENTS, (tables.RegularGridInterpolator, "__call__", _on_grid), (tables, "interpn", _interpn)]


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
        replacements = _replacements()
        originals = [getattr(module, name) for module, name, _ in replacements]
        try:
            for (module, name, on_symbols), original in zip(replacements, originals, strict=True):
                setattr(module, name, _taking_both(original, on_symbols))
            yield
        finally:
            for (module, name, _), original in zip(replacements, originals, strict=True):
                setattr(module, name, original)

"""Runs a user's numpy-style function once on symbols, to record what it computes."""

import inspect
import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from youla_envs.tracing.graph import flatten, function
from youla_envs.tracing.library import traceable_numpy
from youla_envs.tracing.symbols import Traced, TracedArray, TraceError, as_entries, as_symbol, clip, where

__all__ = ["TraceError", "Traced", "TracedArray", "clip", "describe", "leading_arguments", "trace", "where"]
#: Named numbers and arrays, such as a task's parameters: the shape of each.
Shapes = Mapping[str, tuple[int, ...]]


def _column(result: Any) -> ca.SX:
    if isinstance(result, ca.SX | ca.DM):
        return ca.vec(ca.SX(result))
    if isinstance(result, list | tuple) or (isinstance(result, np.ndarray) and result.ndim):
        return ca.vertcat(ca.SX(0, 1), *map(_column, result))
    if result is None:
        raise TraceError("returns None. Return a number or a list of numbers.")
    return as_symbol(result.item() if isinstance(result, np.ndarray) else result)


def leading_arguments(user: Callable[..., Any], arguments: Sequence[Any]) -> Sequence[Any]:
    """The first of `arguments`, as many as `user` requires: `cost(x, u)` may leave out `r`."""
    parameters = inspect.signature(user).parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return arguments
    return arguments[: sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)]


def describe(role: str, user: Any) -> str:
    """How errors name a user's function."""
    named = user.func if isinstance(user, partial) else user
    return f"The {role} function {getattr(named, '__name__', type(named).__name__)!r}"


def _argument(name: str, kind: int | Shapes | None) -> tuple[ca.SX, Any]:
    """The symbol, and what the user's function gets for it."""
    if not isinstance(kind, Mapping):
        symbol = ca.SX.sym(name, 1 if kind is None else kind)
        return symbol, as_entries(symbol)[0] if kind is None else as_entries(symbol)
    ends = np.cumsum([0, *map(math.prod, kind.values())])
    entries = as_entries(symbol := ca.SX.sym(name, int(ends[-1])))
    parts = (
        entries[first:last].reshape(shape)[()]
        for first, last, shape in zip(ends, ends[1:], kind.values(), strict=False)
    )
    return symbol, SimpleNamespace(**dict(zip(kind, parts, strict=True)))


def trace(
    role: str, user: Callable[..., Any], signature: Mapping[str, int | Shapes | None], size: int | None
) -> ca.Function:
    """Record `user` as a CasADi function of all arguments in `signature`, with `size` results.

    An argument is a vector (its length), named values (their shapes) or a single number (`None`).
    """
    if not callable(user):
        raise TraceError(f"{role} must be a function of ({', '.join(signature)}), got {user!r}.")
    symbols, values = zip(*map(_argument, signature, signature.values()), strict=True)
    who = describe(role, user)
    try:
        with traceable_numpy():
            result = user(*leading_arguments(user, values))
        traced = function(role, list(symbols), [_column(result)])
        operations = flatten(traced).operations
    except Exception as error:
        raise TraceError(f"{who} {_explain(error, signature)}{_place(error)}") from error
    if any(op.name == "const" and math.isnan(op.args[0]) for op in operations):
        raise TraceError(f"{who} contains a NaN constant. Check its parameters, and use np.sin, not math.sin.")
    if size is not None and traced.nnz_out(0) != size:
        raise TraceError(f"{who} returns {traced.nnz_out(0)} values. It must return {size}.")
    return traced


def _explain(error: BaseException, signature: Mapping[str, Any]) -> str:
    cause = error.__cause__ or error
    if isinstance(cause, TraceError):
        return str(cause)
    if isinstance(error, NotImplementedError):
        known = "sqrt, exp, log, powers, the trigonometric functions, tanh, abs, sign, floor, clip, where and np.interp"
        return f"uses {error}, which the engine lacks. Write it with arithmetic, {known}."
    return (
        f"failed on traced arguments ({', '.join(signature)}): {type(error).__name__}: {error}. Use arithmetic "
        "and numpy's elementwise functions, or wrap the env in youla_envs.YoulaWrapper, which traces nothing."
    )


def _place(error: BaseException) -> str:
    """The last line of the user's own code, which names what could not be traced."""
    ours, frames = Path(__file__).parent, traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).parent != ours and "-packages" not in frame.filename]
    return f" In {Path(own[-1].filename).name}, line {own[-1].lineno}: {own[-1].line}".rstrip(": ") if own else ""

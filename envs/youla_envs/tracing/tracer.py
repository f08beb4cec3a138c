"""Runs a user's numpy-style function on symbols, to record what it computes."""

import itertools
import math
import traceback
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.tracing.agreement import check_agreement
from youla_envs.tracing.arguments import call, leading_arguments, may_take
from youla_envs.tracing.graph import constants, function, stack, without_collection
from youla_envs.tracing.library import traceable_numpy
from youla_envs.tracing.symbols import Traced, TracedArray, TraceError, as_entries, as_symbol, clip, where

__all__ = ["TraceError", "Traced", "TracedArray", "clip", "describe", "leading_arguments", "trace", "where"]
#: Named numbers and arrays, such as a task's parameters: the shape of each.
Shapes = Mapping[str, tuple[int, ...]]


def _entries(result: Any) -> list[Any]:
    """List the single values in what a user's function has returned."""
    if isinstance(result, ca.SX | ca.DM):
        return ca.vertsplit(ca.vec(ca.SX(result)))
    if isinstance(result, list | tuple) or (isinstance(result, np.ndarray) and result.ndim):
        return [entry for part in result for entry in _entries(part)]
    if result is None:
        raise TraceError("returns None. Return a number or a list of numbers.")
    return [result.item() if isinstance(result, np.ndarray) else result]


def describe(role: str, user: Any) -> str:
    """Name a user's function as errors do."""
    named = user.func if isinstance(user, partial) else user
    return f"The {role} function {getattr(named, '__name__', type(named).__name__)!r}"


def _size(kind: int | Shapes | None) -> int:
    if isinstance(kind, Mapping):
        return sum(map(math.prod, kind.values()))
    return 1 if kind is None else kind


def _argument(entries: Array, kind: int | Shapes | None) -> Any:
    """Return what the user's function gets for these numbers, traced or plain."""
    if not isinstance(kind, Mapping):
        return entries[0] if kind is None else entries
    return named_values(entries, kind)


def named_values(entries: Array, kind: Shapes) -> SimpleNamespace:
    if not any(kind.values()):  # quickly, as there may be a hundred thousand
        return SimpleNamespace(**dict(zip(kind, entries, strict=False)))
    ends = itertools.accumulate(map(math.prod, kind.values()))
    return SimpleNamespace(
        **{
            name: entries[end - math.prod(shape) : end].reshape(shape) if shape else entries[end - 1]
            for (name, shape), end in zip(kind.items(), ends, strict=True)
        }
    )


@without_collection()
def trace(
    role: str, user: Callable[..., Any], signature: Mapping[str, int | Shapes | None], size: int | None
) -> ca.Function:
    """Record `user` as a CasADi function of all arguments in `signature`, with `size` results.

    An argument is a vector (its length), named values (their shapes) or a single number (`None`).
    """
    if not callable(user):
        raise TraceError(f"{role} must be a function of ({', '.join(signature)}), got {user!r}.")
    symbols = [ca.SX.sym(name, _size(kind)) for name, kind in signature.items()]
    who = describe(role, user)

    def run(vectors: Sequence[Array]) -> list[Any]:
        named = zip(offered.items(), vectors, strict=True)
        return _entries(call(user, {name: _argument(vector.copy(), kind) for (name, kind), vector in named}))

    try:
        # A linear task has a parameter for each entry of its matrices, which only some of its functions take.
        offered = {
            name: {} if isinstance(kind, Mapping) and not may_take(user, signature, name) else kind
            for name, kind in signature.items()
        }
        with traceable_numpy():
            entries = [
                as_entries(symbol[: _size(kind)]) for symbol, kind in zip(symbols, offered.values(), strict=True)
            ]
            traced = function(role, symbols, [stack(*map(as_symbol, run(entries)))])
        numbers = constants(traced)
        check_agreement(traced, lambda point: np.array(run(point), float))
    except Exception as error:
        raise TraceError(f"{who} {_explain(error, signature)}{_place(error)}") from error
    if any(map(math.isnan, numbers)):
        raise TraceError(f"{who} contains a NaN constant. Check its parameters, and use np.sin, not math.sin.")
    if size is not None and traced.nnz_out(0) != size:
        raise TraceError(f"{who} returns {traced.nnz_out(0)} values. It must return {size}.")
    return traced


def _explain(error: BaseException, signature: Mapping[str, Any]) -> str:
    cause = error.__cause__ or error
    places = (Path(frame.filename).parent.parts[-2:] for frame in traceback.extract_tb(error.__traceback__))
    if ("scipy", "interpolate") in places:
        return (
            "uses one of scipy's tables that cannot be traced. Use np.interp for one variable, and "
            "scipy.interpolate.RegularGridInterpolator for several."
        )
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
    """Quote the last line of the user's own code, which names what could not be traced."""
    ours = Path(__file__).parent
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if Path(frame.filename).parent != ours and "-packages" not in frame.filename]
    return f" In {Path(own[-1].filename).name}, line {own[-1].lineno}: {own[-1].line}".rstrip(": ") if own else ""

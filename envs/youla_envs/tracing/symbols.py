"""Runs a user's numpy-style function once on symbols, to record what it computes."""

import inspect
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from youla_envs.tracing.graph import flatten, function


class TraceError(ValueError):
    """A task's function cannot be turned into a graph of scalar operations."""


_SAME_NAME = ("sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1", "log", "log1p", "floor")
#: numpy's name of an elementwise function, and the same on symbols.
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in (*_SAME_NAME, "ceil", "fabs", "sign", "hypot", "copysign", "fmod")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh")},
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv},
    **{"less": operator.lt, "less_equal": operator.le, "greater": operator.gt, "greater_equal": operator.ge},
    **{"equal": operator.eq, "not_equal": operator.ne, "negative": operator.neg, "power": operator.pow},
    **{"logical_and": ca.logic_and, "logical_or": ca.logic_or, "logical_not": ca.logic_not},
    **{"bitwise_and": ca.logic_and, "bitwise_or": ca.logic_or, "invert": ca.logic_not},
    **{"minimum": ca.fmin, "maximum": ca.fmax, "fmin": ca.fmin, "fmax": ca.fmax, "absolute": ca.fabs},
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
}


def _symbol(value: Any) -> ca.SX:
    if isinstance(value, Traced):
        return value.symbol
    return value if isinstance(value, ca.SX) else ca.SX(float(value))


def _objects(value: Any) -> Any:
    """`value` as a plain object array, on which numpy no longer calls us back."""
    if isinstance(value, ca.SX):
        return _entries(value).view(np.ndarray).squeeze()
    return np.asarray(value, dtype=object)


def _elementwise(apply: Callable[..., Any], *operands: Any) -> Any:
    def scalar(*values: Any) -> Traced:
        return Traced(apply(*map(_symbol, values)))

    if all(isinstance(operand, Traced | float | int) for operand in operands):
        return scalar(*operands)
    result = np.frompyfunc(scalar, len(operands), 1)(*map(_objects, operands))
    return result.view(TracedArray) if isinstance(result, np.ndarray) else result


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    target = options.pop("out", None)
    if method == "__call__" and ufunc.__name__ in _UFUNCS:
        result = _elementwise(_UFUNCS[ufunc.__name__], *operands)
    elif ufunc is np.matmul or ufunc.__name__ in _UFUNCS:
        result = getattr(ufunc, method)(*map(_objects, operands), **options)
    else:
        raise NotImplementedError(f"np.{ufunc.__name__}")
    if target is not None and target[0].dtype == object:
        target[0][...] = result
        return target[0]
    return result.view(TracedArray) if isinstance(result, np.ndarray) else result


class TracedArray(np.ndarray):
    """An array of `Traced` numbers."""

    __array_ufunc__ = _array_ufunc


class Traced:
    """One real number whose value is not known while the function is being recorded."""

    __array_ufunc__ = _array_ufunc

    def __init__(self, symbol: ca.SX) -> None:
        self.symbol = symbol

    def __SX__(self) -> ca.SX:
        return self.symbol

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # numpy applies np.sin to a plain object array by calling each entry's `.sin()`.
        if name not in _UFUNCS:
            raise AttributeError(f"a traced number has no {name!r}")
        return lambda *others, out=None: _elementwise(_UFUNCS[name], self, *others)

    def __bool__(self) -> NoReturn:
        raise TraceError(
            "branches on a traced value (`if`, `and`, `or`, `min`, `max`, np.where or np.clip). Write "
            "youla_envs.where(condition, a, b) or youla_envs.clip(x, low, high), and join conditions with & and |."
        )

    def __float__(self) -> NoReturn:
        raise TraceError(
            "turns a traced value into a float, as math.sin, float() and storing into np.zeros(n) do. "
            "Use numpy's functions (np.sin), and return a list."
        )

    __int__ = __index__ = __float__


def _define_operators() -> None:
    def method(name: str, order: int = 1) -> Callable[..., Any]:
        return lambda *operands: _elementwise(_UFUNCS[name], *operands[::order])

    binary = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
    for dunder, name in (binary | {"mod": "remainder", "and": "logical_and", "or": "logical_or"}).items():
        setattr(Traced, f"__{dunder}__", method(name))
        setattr(Traced, f"__r{dunder}__", method(name, -1))
    comparisons = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal"}
    others = {"ne": "not_equal", "neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert"}
    for dunder, name in (comparisons | others).items():
        setattr(Traced, f"__{dunder}__", method(name))


_define_operators()


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """np.where for a task's functions: it takes traced values as well as numbers."""
    return _either(np.where, ca.if_else, condition, if_true, if_false)


def clip(value: Any, low: Any, high: Any) -> Any:
    """np.clip for a task's functions. numpy's own fails on an array that you build from traced values."""
    return _either(np.clip, _UFUNCS["clip"], value, low, high)


def _either(on_numbers: Callable[..., Any], on_symbols: Callable[..., Any], *operands: Any) -> Any:
    if all(np.asarray(operand).dtype != object for operand in operands):
        return on_numbers(*operands)
    return _elementwise(on_symbols, *operands)


def _entries(vector: ca.SX) -> TracedArray:
    return np.array([Traced(vector[i]) for i in range(vector.numel())], dtype=object).view(TracedArray)


def _column(result: Any) -> ca.SX:
    if isinstance(result, ca.SX | ca.DM):
        return ca.vec(ca.SX(result))
    if isinstance(result, list | tuple) or (isinstance(result, np.ndarray) and result.ndim):
        return ca.vertcat(ca.SX(0, 1), *map(_column, result))
    if result is None:
        raise TraceError("returns None. Return a number or a list of numbers.")
    return _symbol(result.item() if isinstance(result, np.ndarray) else result)


def leading_arguments(user: Callable[..., Any], arguments: Sequence[Any]) -> Sequence[Any]:
    """The first of `arguments`, as many as `user` requires: `cost(x, u)` may leave out `r`."""
    parameters = inspect.signature(user).parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return arguments
    return arguments[: sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)]


def describe(role: str, user: Callable[..., Any]) -> str:
    """How errors name a user's function."""
    named = user.func if isinstance(user, partial) else user
    return f"The {role} function {getattr(named, '__name__', type(named).__name__)!r}"


def trace(
    role: str, user: Callable[..., Any], signature: Mapping[str, int | tuple[str, ...] | None], size: int | None
) -> ca.Function:
    """Record `user` as a CasADi function of all arguments in `signature`, with `size` results.

    An argument is a vector (its length), named parameters (their names) or a single number (`None`).
    """
    if not callable(user):
        raise TraceError(f"{role} must be a function of ({', '.join(signature)}), got {user!r}.")
    symbols, values = [], []
    for name, kind in signature.items():
        symbols.append(ca.SX.sym(name, len(kind) if isinstance(kind, tuple) else 1 if kind is None else kind))
        entries: Any = _entries(symbols[-1])
        if isinstance(kind, tuple):
            entries = SimpleNamespace(**dict(zip(kind, entries, strict=True)))
        values.append(entries[0] if kind is None else entries)
    who = describe(role, user)
    try:
        traced = function(role, symbols, [_column(user(*leading_arguments(user, values)))])
        operations = flatten(traced).operations
    except Exception as error:
        raise TraceError(f"{who} {_explain(error, signature)}") from error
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
        known = "sqrt, exp, log, powers, the trigonometric functions, tanh, abs, sign, floor, clip and where"
        return f"uses {error}, which the engine lacks. Write it with arithmetic, {known}."
    return (
        f"failed on traced arguments ({', '.join(signature)}): {type(error).__name__}: {error}. Use arithmetic "
        "and numpy's elementwise functions, or wrap the env in youla_envs.YoulaWrapper, which traces nothing."
    )

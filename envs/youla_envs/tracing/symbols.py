"""Numbers and arrays that record what numpy-style code does with them."""

import math
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from youla_envs.tracing import arithmetic


class TraceError(ValueError):
    """The error for a function of a task that cannot be turned into a graph of scalar operations.

    ```python
    try:
        ye.linearize(lambda x, u: x if x[0] > 0 else u, [1.0], [0.0])
    except ye.TraceError as error:
        print(error)  # it names the line, and says to write ye.where
    ```
    """


_SAME_NAME = ("sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "expm1", "log", "log1p", "floor")
#: numpy's name of an elementwise function, and the same on symbols.
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in (*_SAME_NAME, "ceil", "fabs", "sign", "hypot", "fmod", "fmin", "fmax")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh")},
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv},
    **{"less": operator.lt, "less_equal": operator.le, "greater": operator.gt, "greater_equal": operator.ge},
    **{"equal": operator.eq, "not_equal": operator.ne, "negative": operator.neg, "power": operator.pow},
    **{"logical_and": ca.logic_and, "logical_or": ca.logic_or, "logical_not": ca.logic_not},
    **{"bitwise_and": ca.logic_and, "bitwise_or": ca.logic_or, "invert": ca.logic_not},
    **{name: getattr(arithmetic, name) for name in ("minimum", "maximum", "remainder", "copysign")},
    "absolute": ca.fabs,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "clip": arithmetic.clamp,
    "rint": arithmetic.nearest,
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
}


def as_symbol(value: Any) -> ca.SX:
    if isinstance(value, Traced):
        return value.symbol
    return value if isinstance(value, ca.SX) else ca.SX(float(value))


def _objects(value: Any) -> Any:
    """Return `value` as a plain object array, on which numpy no longer calls us back."""
    if isinstance(value, ca.SX):
        return as_entries(value).view(np.ndarray).squeeze()
    return np.asarray(value, dtype=object)


def elementwise(apply: Callable[..., Any], *operands: Any) -> Any:
    def scalar(*values: Any) -> Traced:
        return Traced(apply(*map(as_symbol, values)))

    if all(isinstance(operand, Traced | float | int) for operand in operands):
        return scalar(*operands)
    with np.errstate(invalid="ignore"):  # CasADi 3.7.0 sets that flag while it builds an expression
        result = np.frompyfunc(scalar, len(operands), 1)(*map(_objects, operands))
    return result.view(TracedArray) if isinstance(result, np.ndarray) else result


def _is_large_product(a: Any, b: Any) -> bool:
    return {a.ndim, b.ndim} == {1, 2} and a.shape[-1] == b.shape[0] and max(a.size, b.size) >= 256


def _product(a: Any, b: Any) -> Any:
    """Multiply a matrix and a vector.

    CasADi adds the same terms in the same order as numpy, but not one call at a time.
    """

    def matrix(value: Any) -> Any:
        rows = np.atleast_2d(_objects(value) if isinstance(value, ca.SX) else value)
        if rows.dtype != object:
            return ca.sparsify(ca.DM(rows.astype(float)))
        return ca.reshape(ca.vcat(list(map(as_symbol, rows.flat))), rows.shape[::-1]).T

    left = matrix(a)
    right = matrix(b)
    return as_entries(ca.densify(ca.SX(left @ (right.T if _objects(b).ndim == 1 else right))))


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
    target = options.pop("out", None)
    if method == "__call__" and ufunc.__name__ in _UFUNCS:
        result = elementwise(_UFUNCS[ufunc.__name__], *operands)
    elif ufunc is np.matmul and not options and _is_large_product(*map(_objects, operands)):
        result = _product(*operands)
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
        return lambda *others, out=None: elementwise(_UFUNCS[name], self, *others)

    def __round__(self, decimals: int = 0) -> Any:
        return Traced(arithmetic.nearest(self.symbol * 10.0**decimals) / 10.0**decimals)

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
        return lambda *operands: elementwise(_UFUNCS[name], *operands[::order])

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
    """Choose as np.where does, in a task's functions: it takes traced values as well as numbers.

    ```python
    def friction(speed):
        return ye.where(speed > 0, -0.1, 0.1)
    ```

    :param condition: A comparison, or several that are joined with & and |.
    :return: Entry by entry, `if_true` where it holds and `if_false` elsewhere.
    """
    return either(np.where, ca.if_else, condition, if_true, if_false)


def clip(value: Any, low: Any, high: Any) -> Any:
    """Limit as np.clip does, in a task's functions. numpy's own fails on an array that you build from traced values.

    ```python
    def valve(opening):
        return ye.clip(opening, 0.0, 1.0)
    ```

    :return: Entry by entry, `value` within `low` and `high`.
    """
    return either(np.clip, _UFUNCS["clip"], value, low, high)


def either(on_numbers: Callable[..., Any], on_symbols: Callable[..., Any], *operands: Any) -> Any:
    if all(np.asarray(operand).dtype != object for operand in operands):
        return on_numbers(*operands)
    return elementwise(on_symbols, *operands)


def as_entries(vector: ca.SX) -> TracedArray:
    entries = ca.vertsplit(ca.vec(vector)) if vector.numel() else []
    return np.fromiter(map(Traced, entries), object).view(TracedArray)


def is_traced(value: Any) -> bool:
    """Tell whether `value` is or holds a traced number."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(entry, Traced) for entry in value.flat)
    return any(map(is_traced, value)) if isinstance(value, list | tuple) else isinstance(value, Traced)

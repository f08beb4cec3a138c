"""Checks of users' input, shared by both packages. Each error names the cause and the fix."""

import difflib
import importlib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def is_finite(array: Array) -> bool:
    """Tell whether every entry is finite.

    Envs ask at every step, and for a few numbers plain Python takes a fraction of numpy's time.
    """
    if array.ndim == 1 and len(array) < 32 and math.isfinite(sum(array.tolist())):
        return True
    return np.count_nonzero(np.isfinite(array)) == array.size


def as_array(name: str, value: ArrayLike, shape: tuple[int | None, ...], *, finite: bool = True) -> Array:
    """Copy `value` to float64 and check it against `shape`, in which `None` admits any length."""
    try:
        array = np.asarray(value, dtype=np.float64).copy()  # np.array would warn of a torch tensor
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers, got {value!r}.") from error
    if array.shape != shape and (
        array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True))
    ):
        raise ValueError(f"{name} must have shape {str(shape).replace('None', 'any')}, got {array.shape}.")
    if finite and not is_finite(array):
        raise ValueError(f"{name} contains NaN or infinity. Pass finite numbers.")
    return array


def as_vector(name: str, value: ArrayLike, size: int, *, finite: bool = True) -> Array:
    """Check a vector as `as_array` does, where one number stands for all entries."""
    entries: Any = [value] * size if np.ndim(value) == 0 else value
    return as_array(name, entries, (size,), finite=finite)


def as_sizes(name: str, value: ArrayLike, size: int) -> Array:
    """Check a vector of positive numbers."""
    vector = as_vector(name, value, size)
    if (vector <= 0).any():
        raise ValueError(f"{name} must be positive, got {value!r}.")
    return vector


def as_count(name: str, value: object, minimum: int = 1, most: int | None = None) -> int:
    """Check a whole number. `most` is far above any real use, so that a slip is refused and does not hang."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, got {int(value):,}. Check its unit.")
    return int(value)


def as_subset(name: str, given: Any, limit: int, what: str) -> tuple[int, ...]:
    """Check one index or a list of different ones, into the `limit` entries of `what`."""
    indices = [given] if np.ndim(given) == 0 else list(given)
    are_whole = all(isinstance(i, Integral) and not isinstance(i, bool) for i in indices)
    if not are_whole or len(set(indices)) < len(indices) or not all(0 <= i < limit for i in indices):
        raise ValueError(f"{name} must list different indices, from 0, of the task's {limit} {what}, got {given!r}.")
    return tuple(map(int, indices))


def as_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be a finite, {kind} number, got {value!r}.")
    return number


def as_labels(name: str, given: Any, symbol: str, size: int) -> tuple[str, ...]:
    """Check a list of labels, which by default are `symbol` with a number."""
    if given is None:
        return tuple(f"{symbol}{i + 1}" for i in range(size))
    if isinstance(given, str) or len(given) != size:
        raise ValueError(f"{name} must be a list of {size} labels, got {given!r}.")
    return tuple(map(str, given))


def check_choice(what: str, value: object, choices: Iterable[str]) -> None:
    """Refuse a name that is not among `choices`, and suggest the nearest one."""
    names = sorted(choices)
    if value in names:
        return
    nearest = difflib.get_close_matches(str(value), names, n=1, cutoff=0.5)
    hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(names) or '(none)'}."
    raise ValueError(f"Unknown {what} {value!r}. {hint}")


def set_fields(frozen: object, **values: Any) -> None:
    """Store the checked or copied form of a frozen dataclass's arguments. Only its `__post_init__` may call this."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, from the '{extra}' extra. In the sb3-youla folder, run: pip install \".[{extra}]\""
        ) from error

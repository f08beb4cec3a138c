"""Which of the arguments on offer a user's function gets."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

#: Other names under which a function may ask for named values.
_SYNONYMS = {"p": ("par", "params", "parameters"), "g": ("gains",)}


def leading_arguments(user: Callable[..., Any], arguments: Sequence[Any]) -> Sequence[Any]:
    """Return the first of `arguments`, as many as `user` requires: `cost(x, u)` may leave out `r`."""
    parameters = inspect.signature(user).parameters.values()
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return arguments
    return arguments[: count_required(user)]


def count_required(user: Callable[..., Any]) -> int:
    parameters = inspect.signature(user).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


def may_take(user: Callable[..., Any], offered: Iterable[str], name: str) -> bool:
    """Tell whether `call` could ever pass that argument."""
    by_name = {name, *_SYNONYMS.get(name, ())} & inspect.signature(user).parameters.keys()
    return bool(by_name) or name in leading_arguments(user, list(offered))


def call(user: Callable[..., Any], offered: Mapping[str, Any]) -> Any:
    positional, named = arguments_for(user, offered)
    return user(*positional, **named)


def arguments_for(user: Callable[..., Any], offered: Mapping[str, Any]) -> tuple[Sequence[Any], dict[str, Any]]:
    """Choose the positional and the named arguments that `user` gets.

    An argument with a default is passed if it has its own name, as `p=None` or `r=0.0` have.

    Any other keeps its default, since `lambda x, k=k: ...` is how Python binds a constant. So does one for which
    the task has nothing to offer.
    """
    positional = leading_arguments(user, list(offered.values()))
    named: dict[str, Any] = {}
    left = {
        alias: offered[name] for name in list(offered)[len(positional) :] for alias in (name, *_SYNONYMS.get(name, ()))
    }
    for parameter in list(inspect.signature(user).parameters.values())[len(positional) :]:
        value = left.get(parameter.name)
        default = parameter.default
        if value is None or parameter.kind not in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY):
            continue
        if not isinstance(value, SimpleNamespace):
            named |= {parameter.name: value} if np.size(value) or default is parameter.empty else {}
        elif default is None or default is parameter.empty:
            named[parameter.name] = value
        elif any(hasattr(default, name) for name in vars(value)):  # it goes on supplying what the task does not
            others = {name: getattr(default, name) for name in dir(default) if not name.startswith("_")}
            named[parameter.name] = SimpleNamespace(**others | vars(value))
    return positional, named

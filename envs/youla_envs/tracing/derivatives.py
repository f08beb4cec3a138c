"""Reverse-mode derivatives of a graph, which are finite wherever its results are.

By the chain rule alone, the slope of sqrt(maximum(x, 0)) at x < 0 is ∞·0, and a branch of `where` that is not
taken contributes 0·NaN. So here an operation whose own slope is not finite counts as flat at that point. At a
kink the slope is the mean of the two sides.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import casadi as ca

from youla_envs.tracing.arithmetic import only_if
from youla_envs.tracing.graph import Graph, Symbolic, apply, flatten, stack
from youla_envs.tracing.products import Dots


def _shared(f: ca.SX, a: ca.SX, b: ca.SX) -> tuple[ca.SX, ca.SX]:
    tie = (a == b) / 2
    return (f == a) - tie, (f == b) - tie


#: (result, operands) -> the slope by each operand. An operation that is not here is constant in pieces.
_SLOPES: dict[str, Callable[..., tuple[Symbolic, ...]]] = {
    "add": lambda f, a, b: (1, 1),
    "sub": lambda f, a, b: (1, -1),
    "mul": lambda f, a, b: (b, a),
    "div": lambda f, a, b: (1 / b, -f * (1 / b)),
    "neg": lambda f, a: (-1,),
    "twice": lambda f, a: (2,),
    "sq": lambda f, a: (2 * a,),
    "inv": lambda f, a: (-f * f,),
    "sqrt": lambda f, a: (0.5 / f,),
    "pow": lambda f, a, b: (b * a ** (b - 1), f * ca.log(a)),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (f + 1,),
    "log": lambda f, a: (1 / a,),
    "log1p": lambda f, a: (1 / (1 + a),),
    "sin": lambda f, a: (ca.cos(a),),
    "cos": lambda f, a: (-ca.sin(a),),
    "tan": lambda f, a: (1 + f * f,),
    "asin": lambda f, a: (1 / ca.sqrt(1 - a * a),),
    "acos": lambda f, a: (-1 / ca.sqrt(1 - a * a),),
    "atan": lambda f, a: (1 / (1 + a * a),),
    "atan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda f, a: (ca.cosh(a),),
    "cosh": lambda f, a: (ca.sinh(a),),
    "tanh": lambda f, a: (1 - f * f,),
    "asinh": lambda f, a: (1 / ca.sqrt(1 + a * a),),
    "erf": lambda f, a: (2 / math.sqrt(math.pi) * ca.exp(-a * a),),
    "hypot": lambda f, a, b: (a / f, b / f),
    "fmod": lambda f, a, b: (1, (f - a) / b),
    "fabs": lambda f, a: (ca.sign(a),),
    "copysign": lambda f, a, b: (ca.sign(a) * ca.sign(f), 0),
    "fmin": _shared,
    "fmax": _shared,
    "if_else_zero": lambda f, a, b: (0, a != 0),
}
#: At ordinary operands, their result or their slope may not be finite.
_SINGULAR = {"div", "inv", "sqrt", "pow", "log", "log1p", "asin", "acos", "atan2", "hypot", "fmod"}
_SINGULAR |= {"exp", "expm1", "sinh", "cosh"}
#: Their slopes are finite whatever the operands.
_SELECTING = {"fmin", "fmax", "if_else_zero"}


def pull_back(traced: ca.Function, arguments: Sequence[ca.SX], seeds: Sequence[Symbolic]) -> list[ca.SX]:
    """Return the gradient of Σ seeds[i]·results[i] by each of `arguments`. One number stands for a whole seed."""
    return pull_back_graph(flatten(traced), arguments, seeds, Dots())


def pull_back_graph(graph: Graph, arguments: Sequence[ca.SX], seeds: Sequence[Symbolic], dots: Dots) -> list[ca.SX]:
    """Do as `pull_back` does, for a graph that may have dots. Those of the gradient are left to `dots`."""
    values, suspect = _forward(graph, arguments, dots)
    adjoints: dict[int, ca.SX] = {}
    columns: defaultdict[int, list[tuple[int, float]]] = defaultdict(list)
    for output, seed in zip(graph.outputs, map(ca.SX, seeds), strict=True):
        for i, k in enumerate(output):
            adjoints[k] = adjoints.get(k, 0) + seed[min(i, seed.numel() - 1)]
    gradients: list[list[ca.SX]] = [[0] * argument.numel() for argument in arguments]
    for k, (name, args) in reversed(list(enumerate(graph.operations))):
        if k in columns:
            adjoints[k] = adjoints.get(k, 0) + dots.dot(*zip(*columns.pop(k), strict=True))
        adjoint = adjoints.get(k)
        if adjoint is None or adjoint.is_zero():
            continue
        if name == "input":
            gradients[args[0]][args[1]] += adjoint
        elif name == "dot":
            handle = dots.keep(adjoint)
            for i, weight in zip(*args, strict=True):
                columns[i].append((handle, weight))
        elif name in _SLOPES:
            for i, slope in zip(args, _SLOPES[name](values[k], *(values[i] for i in args)), strict=True):
                if graph.operations[i].name == "const":
                    continue
                if suspect[k] and name not in _SELECTING and isinstance(slope, ca.SX):
                    slope = only_if(ca.fabs(slope) < math.inf, slope)
                adjoints[i] = adjoints.get(i, 0) + slope * adjoint
    return [stack(*gradient) for gradient in gradients]


def _forward(graph: Graph, arguments: Sequence[ca.SX], dots: Dots) -> tuple[list[ca.SX], list[bool]]:
    """Return each operation's value, and whether that may not be finite."""
    values: list[ca.SX] = []
    suspect: list[bool] = []
    handle = cache(lambda i: dots.keep(values[i]))
    for operation in graph.operations:
        name, args = operation
        if name in ("const", "input"):
            values.append(ca.SX(args[0]) if name == "const" else arguments[args[0]][args[1]])
        elif name == "dot":
            values.append(dots.dot(list(map(handle, args[0])), args[1]))
        else:
            values.append(apply(name, *(values[i] for i in args)))
        singular = name in _SINGULAR and not (name == "div" and values[args[1]].is_constant())
        suspect.append(singular or any(map(suspect.__getitem__, operation.operands)))
    return values, suspect

"""A measurement that is rounded to steps, as an encoder's is.

It has no slope, so no gradient or linearisation would get past it. We keep its values, and lend it the slope of the
same function without the rounding.
"""

from collections.abc import Collection
from dataclasses import dataclass

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.gains import jacobians
from youla_envs.tracing.graph import Batched, Graph, apply, constants, flatten, function, stack

#: A number times this is a whole number, unless it is next to 0.
_WHOLE = 2.0**50


@dataclass(frozen=True, eq=False)
class Rounding:
    """A rounded measurement, in three forms that are all functions of (x, p).

    :ivar with_slope: Has the values of the one `as_written`, and the slopes of the `smooth` one.
    :ivar steps: For each measurement, about the size of its steps, or 0.
    """

    as_written: ca.Function
    smooth: ca.Function
    with_slope: ca.Function
    steps: Array

    def smoothed(self, observer: ca.Function, p: Array) -> ca.Function:
        """Make an observer predict the smooth measurement, if it is one of ours, which predict the rounded one."""
        if _WHOLE not in constants(observer):
            return observer
        x_hat, u, y = observer.sx_in()
        error = self.with_slope(x_hat, p) - self.smooth(x_hat, p)
        return function("observer", [x_hat, u, y], [observer(x_hat, u, y + error)])


def find_rounding(measure: ca.Function, start: Distribution, p: Array) -> Rounding | None:
    """Find the operations that round a measurement. One that wraps an angle is none, since it hides no slope."""
    graph = flatten(measure)
    candidates = [k for k in range(len(graph.operations)) if _may_round(graph, k)]
    if not candidates:
        return None
    rng = np.random.default_rng(0)
    states = start.sample(rng, 256)
    states += np.geomspace(1e-3, 10, len(states))[:, None] * rng.standard_normal(states.shape)

    def has_slope(traced: ca.Function) -> Array:
        return np.any([np.abs(jacobians(traced, x, p, by=[0])[0]) > 1e-12 for x in states[::64]], axis=0)

    before = has_slope(measure)
    rounders = [k for k in candidates if (has_slope(_without(measure, graph, [k])) & ~before).any()]
    if not rounders:
        return None
    smooth = _without(measure, graph, rounders)
    errors = np.abs(Batched(measure, len(states))(states, p)[0] - Batched(smooth, len(states))(states, p)[0])
    steps = np.quantile(np.nan_to_num(errors, posinf=0), 0.9, axis=0) / 0.45

    x, parameters = measure.sx_in()
    level = smooth(x, parameters)
    nothing = level - ca.floor(level * _WHOLE) / _WHOLE  # which is 0, with the slope of `level`
    lent = stack(*(nothing[i] if step else 0 for i, step in enumerate(steps)))
    return Rounding(measure, smooth, function("measure", [x, parameters], [measure(x, parameters) + lent]), steps)


def _is_nearest(graph: Graph, k: int) -> bool:
    """Tell whether operation k ends `arithmetic.nearest`, which is a floor plus a condition."""
    name, args = graph.operations[k]
    return name == "add" and [graph.operations[i].name for i in args] == ["floor", "or"]


def _may_round(graph: Graph, k: int) -> bool:
    if graph.operations[k].name == "floor":
        return not any(_is_nearest(graph, j) and k in graph.operations[j].args for j in range(k, len(graph.operations)))
    return graph.operations[k].name in ("ceil", "fmod") or _is_nearest(graph, k)


def _without(measure: ca.Function, graph: Graph, rounders: Collection[int]) -> ca.Function:
    """Rebuild `measure`, with what each of these operations gives on average in its place."""
    arguments = measure.sx_in()
    values: list[ca.SX] = []
    for k, (name, args) in enumerate(graph.operations):
        if name == "const":
            value = ca.SX(args[0])
        elif name == "input":
            value = arguments[args[0]][args[1]]
        elif k not in rounders:
            value = apply(name, *(values[i] for i in args))
        elif name == "add":
            value = values[graph.operations[args[0]].args[0]]
        elif name == "fmod":
            value = values[args[1]] / 2
        else:
            value = values[args[0]] + (0.5 if name == "ceil" else -0.5)
        values.append(value)
    return function("measure", arguments, [stack(*(values[k] for k in graph.outputs[0]))])

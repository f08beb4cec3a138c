"""The matrices of a task that is linear, read off its traced graphs."""

import itertools
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from sb3_youla.linear.linearisation import Linearisation, linearise, whole_states
from youla_envs.checks import Array, as_vector
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.imperfections import bounds
from youla_envs.modelling.gains import jacobians
from youla_envs.modelling.parameters import split
from youla_envs.modelling.systems import Matrices
from youla_envs.tracing.graph import flatten, function, stack

Plant = Matrices  # a released name
#: A grid has at most so many points. With more corners than that, it is a random choice of them.
_MOST_POINTS = 1024


def _is_affine(arguments: list[ca.SX], result: ca.SX, constants: ca.SX | None = None) -> bool:
    """Tell whether `result` is affine in `arguments`, for any value of the symbol `constants`.

    It goes by the operations: a relay's derivative is constant too.
    """
    graph = flatten(function("candidate", [stack(*arguments), stack() if constants is None else constants], [result]))
    varies: list[bool] = []
    for name, args in graph.operations:
        if name in ("input", "const"):
            varies.append(name == "input" and args[0] == 0)
            continue
        inputs = [varies[i] for i in args]
        scales = (name == "mul" and not all(inputs)) or (name == "div" and not inputs[1])
        if any(inputs) and not (scales or name in ("add", "sub", "neg", "twice")):
            return False
        varies.append(any(inputs))
    return True


def plant_is_linear(loop: ClosedLoop, values: Mapping[str, float] | None = None) -> bool:
    """Tell whether the plant is affine with these values of its parameters, or with all that the env may draw."""
    model = loop.model
    x, u, p, d = model.plant.sx_in()
    ranges = _ranges(loop) if values is None else {}
    fixed = parameter_vector(loop, values or {})
    chosen = stack(*(p[i] if name in ranges else fixed[i] for i, name in enumerate(model.parameters)))
    return _is_affine([x, u, d], model.plant(x, u, chosen, d), p)


def is_linear(loop: ClosedLoop) -> bool:
    """Decide whether the plant, its imperfections, the observers and the law are affine, without saturation."""
    model = loop.model
    if loop.draws.nonlinear_imperfections or not np.isinf([model.input_low, model.input_high, model.input_step]).all():
        return False
    return plant_is_linear(loop) and controller_is_linear(loop)


def controller_is_linear(loop: ClosedLoop) -> bool:
    """Decide whether the observers and the law are affine."""
    model = loop.model
    gains = list(loop.circuit.gain_values.values())
    parts = [(f.sx_in(), f.call(f.sx_in())[0]) for f in model.observers]
    parts += [(f.sx_in()[:-1], f(*f.sx_in()[:-1], gains)) for f in (model.law.output, model.law.update)]
    return all(_is_affine(*part) for part in parts)


def _ranges(loop: ClosedLoop) -> dict[str, tuple[float, float]]:
    """Return the ranges of the parameters that reach the plant and differ between episodes."""
    drawn = loop.draws.parameters
    found = {name: bounds(drawn[name], 3) for name in loop.model.plant_parameters if name in drawn}
    return {name: (low, high) for name, (low, high) in found.items() if low < high}


def parameter_grid(loop: ClosedLoop, n_points: int = 200) -> list[dict[str, float]]:
    """Choose about `n_points` values of the drawn parameters that reach the plant, the ends of each range included.

    The range of a `Normal` is three standard deviations to each side.
    """
    ranges = _ranges(loop)
    per_axis = max(2, round(n_points ** (1 / max(len(ranges), 1))))
    values = [np.linspace(*ends, per_axis) for ends in ranges.values()]
    rng = np.random.default_rng(0)
    points: Any = itertools.product(*values)
    if per_axis ** len(values) > max(_MOST_POINTS, 2 * n_points):
        points = zip(*(rng.choice(axis, _MOST_POINTS) for axis in values), strict=True)
    return [dict(zip(ranges, map(float, point), strict=True)) for point in points]


def parameter_vector(loop: ClosedLoop, values: Mapping[str, float]) -> Array:
    """Return all of the plant's parameters. What `values` leaves out is as in the env."""
    model = loop.model
    centers = {name: value.center.item() for name, value in loop.draws.parameters.items()}
    values = centers | split("plant parameter", values, model.parameter_shapes)
    chosen = [values.get(name, value) for name, value in zip(model.parameters, model.nominal, strict=True)]
    return as_vector("The plant's parameters", chosen, len(chosen))


def plant_matrices(loop: ClosedLoop, values: Mapping[str, float]) -> Matrices:
    model = loop.model
    return plant_near(loop, values, np.zeros(model.n_states), np.zeros(model.n_inputs))


def plant_near(loop: ClosedLoop, values: Mapping[str, float], x: Array, u: Array) -> Matrices:
    """Linearise the plant alone, with these values of its parameters."""
    model = loop.model
    p = parameter_vector(loop, values)
    A, B = jacobians(model.step, x, u, p, by=[0, 1])
    after = jacobians(model.constraint, x, p, by=[0])[0]
    (C,) = jacobians(model.measure, x, p, by=[0])
    return Matrices(after @ A, after @ B, C, np.zeros((len(C), len(u))))


def close_loop(loop: ClosedLoop, plant: Matrices) -> Matrices:
    """Return a linear task's system from the action to what Q sees of the measurement, around this plant.

    Its state is the moving part of the loop's, with this plant's first. The imperfections must be fixed.
    """
    A, B, C, D = _anywhere(loop).with_plant(plant).between("action", "observation")
    n_y = loop.model.n_measurements
    return Matrices(A, B, C[:n_y], D[:n_y])


@lru_cache(maxsize=4)
def _anywhere(loop: ClosedLoop) -> Linearisation:
    """Linearise a linear loop. That gives the same at every point, once its law has started."""
    (s,) = whole_states(loop, np.ones((1, loop.graphs.n_moving)))
    return linearise(loop, s)

"""Keeps a slow integrator working in `float`, where z + dt·ki·e is z again once e is small.

The C adds such increments with a carry. So it needs z⁺ − z in a form in which z has cancelled.
"""

import warnings
from dataclasses import replace

import casadi as ca
import numpy as np
import scipy

from sb3_youla.runtime.program import Program
from sb3_youla.runtime.stages import Stage
from youla_envs.checks import Array
from youla_envs.tracing.arithmetic import only_if
from youla_envs.tracing.graph import apply, function, stack

_ROUNDING = float(np.finfo(np.float32).eps) / 2
#: The search for z in an expression ends this many operations deep.
_DEEPEST = 200
_EXTREMES = {ca.OP_FMIN: "fmin", ca.OP_FMAX: "fmax"}
#: The stage of controller.c.in that adds them up. It follows the last stage of a step.
SUM_UP = Stage("sum_up", ("law_before", "increments", "beginning", "carry"), ("estimates", "carry"), None)


def with_increments(program: Program) -> tuple[Stage, Array]:
    """Return the last stage of a step, which also writes what `SUM_UP` reads; and which states have an increment."""
    act = program.step[-1]
    graph: ca.Function = act.work
    arguments = graph.sx_in()
    results = graph.call(arguments)
    c = arguments[act.reads.index("estimates")]
    c_next = results[act.writes.index("estimates")]
    entries = program.base.graphs.law_entries
    found = [_Search(c[i]).increment(c_next[i]) for i in entries] or [None]
    increments = stack(*(0 if increment is None else increment for increment in found))
    graph = function(act.name, arguments, [*results, stack(*(c[i] for i in entries)), increments])
    is_summed = np.array([each is not None for each in found])
    return replace(act, writes=(*act.writes, "law_before", "increments"), work=graph), is_summed


class _Search:
    """A search for the way along which the symbol `z` passes through an expression with a factor near 1."""

    def __init__(self, z: ca.SX) -> None:
        self._z = z
        self._found: dict[int, ca.SX | None] = {}

    def increment(self, expression: ca.SX, depth: int = 0) -> ca.SX | None:
        """Return `expression` − z without z along that way, or None if there is no such way."""
        key = expression.element_hash()
        if key not in self._found:
            self._found[key] = self._rewritten(expression, depth + 1) if depth < _DEEPEST else None
        return self._found[key]

    def _rewritten(self, expression: ca.SX, depth: int) -> ca.SX | None:
        z = self._z
        if ca.is_equal(expression, z):
            return ca.SX(0)
        if expression.n_dep() != 2:
            return None
        operation = expression.op()
        a = expression.dep(0)
        b = expression.dep(1)
        if operation == ca.OP_SUB:
            inner = self.increment(a, depth)
            return None if inner is None else inner - b
        if operation == ca.OP_IF_ELSE_ZERO:
            inner = self.increment(b, depth)
            return None if inner is None else only_if(a, inner) - only_if(ca.logic_not(a), z)
        for path, other in ((a, b), (b, a)):
            is_near_one = operation == ca.OP_MUL and other.is_constant() and 0.5 < float(other) < 1.5
            if not (is_near_one or operation == ca.OP_ADD or operation in _EXTREMES):
                continue
            inner = self.increment(path, depth)
            if inner is None:
                continue
            if is_near_one:
                return other * inner + (float(other) - 1) * z
            if operation == ca.OP_ADD:
                return self._either(path, other, depth) if _are_branches(path, other) else inner + other
            return apply(_EXTREMES[operation], inner, other - z)
        return None

    def _either(self, first: ca.SX, second: ca.SX, depth: int) -> ca.SX:
        """Return the increment of a choice between two branches, each of which may hold z."""
        total = ca.SX(0)
        for branch in (first, second):
            inner = self.increment(branch.dep(1), depth)
            total += only_if(branch.dep(0), branch.dep(1) - self._z if inner is None else inner)
        return total


def _are_branches(a: ca.SX, b: ca.SX) -> bool:
    """Tell whether a + b is CasADi's form of `if_else`."""
    if not (a.is_op(ca.OP_IF_ELSE_ZERO) and b.is_op(ca.OP_IF_ELSE_ZERO)):
        return False
    pairs = (a.dep(0), b.dep(0)), (b.dep(0), a.dep(0))
    return any(negated.is_op(ca.OP_NOT) and ca.is_equal(negated.dep(0), condition) for condition, negated in pairs)


def warn_of_dead_band(program: Program) -> list[str]:
    """Warn if rounding in `float` can still stop an integrator at an error above the noise. Return the warnings."""
    model = program.base.model
    anchor = program.base.anchor
    A, B = program.base.alignment.slopes
    if not len(A):
        return []
    _, is_summed = with_increments(program)
    D = A - np.eye(len(A))
    dropped = _ROUNDING * (np.abs(D) @ np.abs(anchor.z) + np.where(is_summed, 0.0, np.abs(anchor.z)))
    unseen = np.maximum(model.noise_std[: model.n_measurements], 1e-4 * anchor.y_size)
    _, sizes, rows = scipy.linalg.svd(D.T)
    integrators = rows[sizes < 1e-9]
    seen = np.abs(integrators @ B) @ unseen
    is_fed = seen > 0
    worst = (np.abs(integrators[is_fed]) @ dropped / seen[is_fed]).max(initial=0.0)
    if worst <= 1:
        return []
    text = (
        f"In float, rounding can stop an integrator of this base law at an error of {worst:.2g} times the sensor's "
        'noise. Export it with dtype="double", or write the integrator as z + increment.'
    )
    warnings.warn(text, stacklevel=4)
    return [f"WARNING: {text}"]

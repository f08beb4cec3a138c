"""numpy's meaning, on CasADi symbols, of the operations where CasADi's own is another."""

import math

import casadi as ca

from youla_envs.tracing.graph import Symbolic, apply


def only_if(condition: Symbolic, value: Symbolic) -> ca.SX:
    """Return `value` if `condition` holds, and otherwise 0, also where `value` is NaN."""
    return apply("if_else_zero", ca.SX(condition), ca.SX(value))


def _keeping_nan(result: ca.SX, *operands: Symbolic) -> ca.SX:
    """Return `result`, or NaN if an operand is.

    C's fmin and fmax drop a NaN, so a saturation would turn one into the full input.

    CasADi takes `a != a` to be false, and so cannot be asked that. The sign of NaN is NaN, and has no slope.
    """
    for operand in map(ca.SX, operands):
        result = result + only_if(ca.logic_not(operand <= math.inf), ca.sign(operand))
    return result


def maximum(a: ca.SX, b: ca.SX) -> ca.SX:
    return _keeping_nan(ca.fmax(a, b), a, b)


def minimum(a: ca.SX, b: ca.SX) -> ca.SX:
    return _keeping_nan(ca.fmin(a, b), a, b)


def clamp(a: ca.SX, low: Symbolic, high: Symbolic) -> ca.SX:
    return _keeping_nan(ca.fmin(ca.fmax(a, low), high), a, low, high)


def remainder(a: ca.SX, b: ca.SX) -> ca.SX:
    """Compute Python's a % b from fmod, which is exact. a − b·floor(a/b) rounds, and may then be a whole b off."""
    rest = ca.fmod(a, b)
    return rest + only_if(rest * ca.sign(b) < 0, b)


def copysign(a: ca.SX, b: ca.SX) -> ca.SX:
    """Return |a| with the sign of b. Some releases of CasADi give their own the wrong slope for a < 0."""
    return ca.fabs(a) * ca.copysign(ca.SX(1), b)


def nearest(a: ca.SX) -> ca.SX:
    """Return the nearest whole number, and of two the even one."""
    below = ca.floor(a)
    return below + ca.logic_or(a - below > 0.5, ca.logic_and(a - below == 0.5, below != 2 * ca.floor(below / 2)))

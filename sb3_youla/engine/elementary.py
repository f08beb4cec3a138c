"""Arithmetic on LLVM vectors, with polynomial sin, exp and tanh: a call to libm would go lane by lane.

No operation here assumes that numbers are finite, so NaN survives to the divergence checks.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

from llvmlite import ir
from numba.core import cgutils

Operand: TypeAlias = ir.Value | float
_LLVM_NAMES = {"fmin": "minnum", "fmax": "maxnum"} | {n: n for n in ("sqrt", "floor", "ceil", "fabs", "copysign")}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
# π and ln 2 as sums whose first terms are short, so that multiples of them are exact without fused arithmetic.
_PI = (3.140625, 9.67502593994140625e-4, 1.509957990978376432e-7)
_LN2 = (0.693359375, -2.1219444005469058e-4)


class VectorMath:
    """An emitter of instructions on values of one vector type."""

    def __init__(self, builder: ir.IRBuilder, vector: ir.VectorType) -> None:
        self.builder = builder
        self.vector = vector
        self.single = isinstance(vector.element, ir.FloatType)
        self.bits, self.mantissa = (32, 23) if self.single else (64, 52)
        self.integers = ir.VectorType(ir.IntType(self.bits), vector.count)
        self._shortcuts: tuple[str, ...] = ("contract",)

    def round_like_numpy(self) -> None:
        """Fuse no product from now on, and turn no quotient into one. That would tip a switch at an exact tie."""
        self._shortcuts = ()

    def apply(self, name: str, *operands: Operand) -> ir.Value:
        """Emit the operation that `youla_envs.tracing.graph` calls `name`."""
        if name in _LLVM_NAMES:
            return self._llvm(_LLVM_NAMES[name], *operands)
        if name in _COMPARISONS:
            return self.select(self.compare(_COMPARISONS[name], *operands), 1.0, 0.0)
        if name in ("and", "or"):
            combine = self.builder.and_ if name == "and" else self.builder.or_
            return self.select(combine(*(self.compare("!=", a, 0.0) for a in operands)), 1.0, 0.0)
        if name == "not":
            return self.apply("eq", operands[0], 0.0)
        return getattr(self, name)(*operands) if hasattr(self, name) else self._libm(name, operands)

    def value(self, a: Operand) -> ir.Value:
        """Put `a` in every lane, if it is a single number."""
        if isinstance(a, float | int):
            largest = 3.4e38 if self.single else math.inf
            return ir.Constant(self.vector, [float(a) if abs(a) <= largest else a * math.inf] * self.vector.count)
        return a if a.type == self.vector else self.splat(a)

    def splat(self, scalar: ir.Value) -> ir.Value:
        empty = ir.Constant(ir.VectorType(scalar.type, self.vector.count), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, cgutils.int32_t(0))
        return self.builder.shuffle_vector(first, empty, _constant(32, [0] * self.vector.count))

    def _llvm(self, name: str, *operands: Operand) -> ir.Value:
        signature = ir.FunctionType(self.vector, [self.vector] * len(operands))
        full_name = f"llvm.{name}.v{self.vector.count}f{self.bits}"
        callee = cgutils.get_or_insert_function(self.builder.module, signature, full_name)
        return self.builder.call(callee, [self.value(a) for a in operands])

    def _libm(self, name: str, operands: Sequence[Operand]) -> ir.Value:
        signature = ir.FunctionType(self.vector.element, [self.vector.element] * len(operands))
        callee = cgutils.get_or_insert_function(self.builder.module, signature, f"{name}f" if self.single else name)
        result = ir.Constant(self.vector, ir.Undefined)
        for lane in map(cgutils.int32_t, range(self.vector.count)):
            scalars = [self.builder.extract_element(self.value(a), lane) for a in operands]
            result = self.builder.insert_element(result, self.builder.call(callee, scalars), lane)
        return result

    def compare(self, relation: str, a: Operand, b: Operand) -> ir.Value:
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return compare(relation, self.value(a), self.value(b))

    def select(self, mask: ir.Value, a: Operand, b: Operand) -> ir.Value:
        return self.builder.select(mask, self.value(a), self.value(b))

    def add(self, a: Operand, b: Operand) -> ir.Value:
        return self.builder.fadd(self.value(a), self.value(b), flags=self._shortcuts)

    def sub(self, a: Operand, b: Operand) -> ir.Value:
        return self.builder.fsub(self.value(a), self.value(b), flags=self._shortcuts)

    def mul(self, a: Operand, b: Operand) -> ir.Value:
        return self.builder.fmul(self.value(a), self.value(b), flags=self._shortcuts)

    def div(self, a: Operand, b: Operand) -> ir.Value:
        if self._shortcuts and isinstance(b, float) and 1e-30 < abs(b) < 1e30:
            return self.mul(a, 1 / b)
        return self.builder.fdiv(self.value(a), self.value(b))

    def fma(self, a: Operand, b: Operand, c: Operand) -> ir.Value:
        return self._llvm("fmuladd", a, b, c)

    def fmod(self, a: Operand, b: Operand) -> ir.Value:
        """Emit C's fmod exactly, by a fused product. A quotient beyond the whole numbers goes to libm."""
        builder = self.builder
        quotient = self.builder.fdiv(self.value(a), self.value(b))
        rest = self._llvm("fma", self.neg(self._llvm("trunc", quotient)), b, a)
        rounded_up = self.compare("<", self.mul(rest, self.sign(a)), 0.0)
        fast = self.select(rounded_up, self.add(rest, self._llvm("copysign", b, a)), rest)
        small = self.compare("<", self._llvm("fabs", self.fma(rest, 0.0, quotient)), 2.0**self.mantissa)
        beyond = builder.bitcast(builder.not_(small), ir.IntType(self.vector.count))
        before = builder.block
        with builder.if_then(builder.icmp_unsigned("!=", beyond, beyond.type(0)), likely=False):
            slow = self._libm("fmod", (a, b))
            inside = builder.block
        result = builder.phi(self.vector)
        result.add_incoming(fast, before)
        result.add_incoming(slow, inside)
        return result

    def neg(self, a: Operand) -> ir.Value:
        return self.builder.fneg(self.value(a))

    def sq(self, a: Operand) -> ir.Value:
        return self.mul(a, a)

    def twice(self, a: Operand) -> ir.Value:
        return self.add(a, a)

    def inv(self, a: Operand) -> ir.Value:
        return self.div(1.0, a)

    def sign(self, a: Operand) -> ir.Value:
        return self.select(self.compare("<", a, 0.0), -1.0, self.select(self.compare(">", a, 0.0), 1.0, a))

    def if_else_zero(self, condition: Operand, a: Operand) -> ir.Value:
        return self.select(self.compare("!=", condition, 0.0), a, 0.0)

    def choose(self, condition: Operand, a: Operand, b: Operand) -> ir.Value:
        return self.select(self.compare("!=", condition, 0.0), a, b)

    def relu(self, a: Operand) -> ir.Value:
        return self.select(self.compare("<", a, 0.0), 0.0, a)

    def _clamp(self, a: Operand, limit: float) -> ir.Value:
        a = self.select(self.compare("<", a, -limit), -limit, a)
        return self.select(self.compare(">", a, limit), limit, a)

    def _polynomial(self, x: ir.Value, coefficients: Sequence[float]) -> ir.Value:
        total: Operand = coefficients[-1]
        for coefficient in coefficients[-2::-1]:
            total = self.fma(total, x, coefficient)
        return total

    def _round(self, a: ir.Value) -> tuple[ir.Value, ir.Value]:
        """Return the nearest whole number, and an integer whose low bits are that number's."""
        shift = 1.5 * 2.0**self.mantissa
        shifted = self.add(a, shift)
        return self.sub(shifted, shift), self.builder.bitcast(shifted, self.integers)

    def _shift_left(self, integers: ir.Value, places: int) -> ir.Value:
        return self.builder.shl(integers, _constant(self.bits, [places] * self.vector.count))

    def _reduce(self, a: Operand, multiple: ir.Value, period: Sequence[float]) -> ir.Value:
        for part in period:
            a = self.fma(multiple, -part, a)
        return a

    def _sine(self, a: Operand, half_turns: float) -> ir.Value:
        """Emit sin(a + half_turns·π), which is (−1)^k·sin(r) with |r| ≤ π/2."""
        k, low_bits = self._round(self.fma(a, 1 / math.pi, half_turns))
        r = self._clamp(self._reduce(a, self.sub(k, half_turns), _PI), 1.6)
        taylor = [(-1) ** j / math.factorial(2 * j + 1) for j in range(1, 6 if self.single else 11)]
        square = self.sq(r)
        sine = self.builder.bitcast(self.fma(self.mul(r, square), self._polynomial(square, taylor), r), self.integers)
        return self.builder.bitcast(self.builder.xor(sine, self._shift_left(low_bits, self.bits - 1)), self.vector)

    def sin(self, a: Operand) -> ir.Value:
        return self._sine(a, 0.0)

    def cos(self, a: Operand) -> ir.Value:
        return self._sine(a, 0.5)

    def tan(self, a: Operand) -> ir.Value:
        return self.div(self.sin(a), self.cos(a))

    def hypot(self, a: Operand, b: Operand) -> ir.Value:
        """Emit it in double precision. The C library of Windows has no hypotf."""
        if not self.single:
            return self._libm("hypot", (a, b))
        wide = VectorMath(self.builder, ir.VectorType(ir.DoubleType(), self.vector.count))
        wide_a, wide_b = (self.builder.fpext(self.value(each), wide.vector) for each in (a, b))
        return self.builder.fptrunc(wide.apply("sqrt", wide.add(wide.sq(wide_a), wide.sq(wide_b))), self.vector)

    def _exponential(self, a: ir.Value) -> tuple[ir.Value, ir.Value]:
        """Return (2^k, e^r − 1) for a = k·ln 2 + r, where 2^k is a normal number."""
        k, low_bits = self._round(self.mul(a, 1 / math.log(2)))
        r = self._reduce(a, k, _LN2)
        taylor = [1 / math.factorial(j) for j in range(1, 7 if self.single else 14)]
        one = self.builder.bitcast(self.value(1.0), self.integers)
        power = self.builder.bitcast(self.builder.add(one, self._shift_left(low_bits, self.mantissa)), self.vector)
        return power, self.mul(r, self._polynomial(r, taylor))

    def exp(self, a: Operand) -> ir.Value:
        limit = 87.0 if self.single else 708.0
        power, rest = self._exponential(self._clamp(a, limit))
        result = self.select(self.compare("<", a, -limit), 0.0, self.fma(power, rest, power))
        return self.select(self.compare(">", a, limit), math.inf, result)

    def tanh(self, a: Operand) -> ir.Value:
        power, rest = self._exponential(self._clamp(self.twice(a), 40.0))
        expm1 = self.fma(power, rest, self.sub(power, 1.0))
        return self.div(expm1, self.add(expm1, 2.0))

    def sigmoid(self, a: Operand) -> ir.Value:
        power, rest = self._exponential(self._clamp(self.neg(a), 80.0))
        return self.inv(self.fma(power, rest, self.add(power, 1.0)))

    def normal_pair(self, counter: ir.Value) -> list[ir.Value]:
        """Draw two float32 vectors of standard normals: SplitMix64 at `counter` + lane, then Box–Muller."""
        b = self.builder
        n = self.vector.count
        z = b.mul(b.add(self.splat(counter), _constant(64, range(n))), _constant(64, [0x9E3779B97F4A7C15] * n))
        for places, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            z = b.mul(b.xor(z, b.lshr(z, _constant(64, [places] * n))), _constant(64, [factor] * n))
        first, second = (b.trunc(half, self.integers) for half in (z, b.lshr(z, _constant(64, [32] * n))))
        uniform = self.fma(b.sitofp(b.lshr(first, _constant(32, [1] * n)), self.vector), 2.0**-31, 2.0**-32)
        angle = self.mul(b.sitofp(second, self.vector), math.pi * 2.0**-31)
        # uniform = 2^e·m with m in [1, 2), and ln m = 2·atanh((m − 1)/(m + 1)).
        raw = b.bitcast(uniform, self.integers)
        e = self.sub(b.sitofp(b.lshr(raw, _constant(32, [23] * n)), self.vector), 127.0)
        m = b.bitcast(b.or_(b.and_(raw, _constant(32, [2**23 - 1] * n)), _constant(32, [127 << 23] * n)), self.vector)
        s = self.div(self.sub(m, 1.0), self.add(m, 1.0))
        log = self.fma(s, self._polynomial(self.sq(s), [2 / j for j in range(1, 14, 2)]), self.mul(e, math.log(2)))
        radius = self.apply("sqrt", self.relu(self.mul(log, -2.0)))
        return [self.mul(radius, self.cos(angle)), self.mul(radius, self.sin(angle))]


@contextmanager
def plain_loop(builder: ir.IRBuilder, count: ir.Value) -> Iterator[ir.Value]:
    """Emit a loop over the indices below `count`, which LLVM neither unrolls nor vectorises."""
    with cgutils.for_range(builder, count) as loop:
        yield loop.index
        last_block = builder.block
    module = builder.module
    hints = ir.MDValue(module, [], str(len(module.metadata)))  # LLVM wants it to name itself first
    hints.operands = hints, module.add_metadata(["llvm.loop.disable_nonforced"])
    last_block.terminator.set_metadata("llvm.loop", hints)


def _constant(bits: int, lanes: Sequence[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(ir.IntType(bits), len(lanes)), list(lanes))

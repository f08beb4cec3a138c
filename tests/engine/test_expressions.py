"""Random expressions mean the same in numpy, in stepping, in the engine and its adjoint, and in C."""

from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from helpers import c_library, scalar_task

import sb3_youla as sy
import youla_envs as ye
from sb3_youla.deploy.c_source import CWriter
from sb3_youla.engine.arrays import allocate, from_blocks, to_blocks
from sb3_youla.engine.compiler import get_kernel
from sb3_youla.engine.simd import from_graph
from sb3_youla.runtime.stages import Stage
from youla_envs.tracing.derivatives import pull_back
from youla_envs.tracing.graph import Batched, flatten, function
from youla_envs.tracing.tracer import trace

#: These round alike everywhere, so even a tie must fall the same way.
EXACT = [
    *(np.add, np.subtract, np.multiply, np.maximum, np.minimum, np.fmax, np.fmin, np.remainder, np.fmod),
    *(np.negative, np.abs, np.sign, np.floor, np.ceil, np.rint, np.sqrt),
    lambda a, b: a / ye.where(b == 0, 0.0, b),  # a graph does not keep the sign of a zero
    lambda a: a / 0.1,
    lambda a: a % 0.2,
    lambda a: a % -0.3,
    lambda a: 0.1 * a - 0.3,
    lambda a: np.sqrt(np.maximum(a, 0.0)),
    lambda a: ye.clip(a, -0.3, 1.0),
    lambda a, b: np.copysign(a, ye.where(b < 0, -1.0, 1.0)),
    lambda a, b: ye.where(a > 0, np.sqrt(b), -0.5),
    lambda a, b: ye.where((a <= 0.3) | (b == 0.1), 2.0, b),
]
SMOOTH = [np.sin, np.cos, np.tan, np.tanh, np.sinh, np.cosh, np.exp, np.expm1, np.log, np.log1p, np.arcsin, np.arccos]
SMOOTH += [np.arctan, np.arcsinh, np.hypot, lambda a: a**2.5, lambda a, b: np.arctan2(a + 0.0123, b)]
N_VARIABLES = 8
SPECIAL = [0.0, 0.1, 0.2, 0.3, 0.6, 0.1 * 3, 0.1 * 7, 0.5, 1.0, 1.5, 2.0, 3.0, 1e17]


def expression(rng, variables, depth, operations=EXACT):
    """No variable is used twice, since tracing simplifies x − x to 0 even where x is NaN."""
    if not depth:
        i = variables.pop()
        return lambda x: x[i]
    apply = operations[rng.integers(len(operations))]
    parts = [
        expression(rng, variables, depth - 1) for _ in range(getattr(apply, "nin", 0) or apply.__code__.co_argcount)
    ]
    return lambda x: apply(*(part(x) for part in parts))


def in_the_engine(traced, points, dtype=np.float64):
    graph, n_in, n_out = flatten(traced), traced.nnz_in(0), traced.nnz_out(0)

    def build():
        evaluate = from_graph(graph)

        def kernel(arguments, results, n):
            for i in range(n):
                evaluate((arguments + i * n_in,), (results + i * n_out,))

        return kernel

    blocks = to_blocks(points, dtype)
    get_kernel(graph, dtype, "LLn", build)(blocks, results := allocate(dtype, len(blocks), n_out), len(blocks))
    return from_blocks(results[None], len(points))[0]


def in_c(traced, points):
    source = CWriter("").stage(Stage("f", ("x",), ("y",), traced)).removeprefix("static ")
    n_given = traced.nnz_in(0)
    ports = f"typedef struct {{ real x[{n_given}], y[{traced.nnz_out(0)}]; }} Ports;"
    Path("f.c").write_text(f"#include <math.h>\ntypedef double real;\n{ports}\n{source}\n")
    library = c_library("-std=c99", "-O1", "f.c")
    rows = np.pad(points, ((0, 0), (0, traced.nnz_out(0))))
    for row in rows:
        library.f(row.ctypes)
    return rows[:, n_given:]


def slopes_of(traced):
    """(x, seed) in one vector -> the gradient."""
    x, seed = ca.SX.sym("x", traced.nnz_in(0)), ca.SX.sym("seed", traced.nnz_out(0))
    return function("slopes", [ca.vertcat(x, seed)], pull_back(traced, [x], [seed]))


@pytest.mark.parametrize("seed", [0, 1])
def test_values_and_slopes_agree_at_nans_kinks_and_exact_multiples(seed):
    rng, n = np.random.default_rng(seed), 80
    kinds = [EXACT] * 50 + [SMOOTH] * 30
    parts = [expression(rng, rng.permutation(N_VARIABLES).tolist(), rng.integers(1, 4), kind) for kind in kinds]
    traced = trace("test", lambda x: [part(x) for part in parts], {"x": N_VARIABLES}, n)
    points = rng.choice([*SPECIAL, *np.negative(SPECIAL[1:]), np.nan], (400, N_VARIABLES))
    points[300:] = rng.normal(size=(100, N_VARIABLES))
    with np.errstate(all="ignore"):
        expected = np.array([[part(x) for part in parts] for x in points])
    moderate = ~(np.abs(points) > 10).any(axis=1)  # for the engine's own sine
    for found in (Batched(traced, 400)(points)[0], in_the_engine(traced, points), in_c(traced, points)):
        np.testing.assert_array_equal(found[:, :50], expected[:, :50])
        np.testing.assert_allclose(found[moderate, 50:], expected[moderate, 50:], rtol=1e-9, atol=1e-12)

    seeded = np.hstack([points, abs(expected) < 1e6])[moderate & np.isfinite(points).all(axis=1)]
    slopes = Batched(slopes_of(traced), len(seeded))(seeded)[0]
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(in_the_engine(slopes_of(traced), seeded), slopes, rtol=1e-7, atol=1e-7)

    x, step, compared = points[300:], 1e-7 * rng.normal(size=(100, N_VARIABLES)), 0
    gradient = Batched(slopes_of(traced), 100)
    for part, unit in zip(parts, np.eye(n), strict=True):
        with np.errstate(all="ignore"):
            ahead, behind = (side * (part((x + side * step).T) - part(x.T)) for side in (1, -1))
            smooth = abs(ahead - behind) <= 1e-4 * abs(ahead) + 1e-15
        found = (gradient(np.hstack([x, np.tile(unit, (100, 1))]))[0] * step).sum(axis=1)
        np.testing.assert_allclose(found[smooth], ahead[smooth], rtol=1e-3, atol=1e-12)
        compared += smooth.sum()
    assert compared > 4000


def test_the_engines_remainder_is_exact_in_float32_too():
    traced = trace("test", lambda x: x[0] % x[1], {"x": 2}, 1)
    a, b = np.float32(0.1) * np.arange(-200, 200, dtype=np.float32), np.tile(np.float32([0.2, -0.3, 1e-9, np.inf]), 100)
    np.testing.assert_array_equal(in_the_engine(traced, np.column_stack([a, b]), np.float32)[:, 0], a % b)


def test_two_spellings_of_a_root_give_one_attack():
    roots = lambda x: np.sqrt(np.maximum(x, 0.0)), lambda x: ye.where(x > 0, x * x**-0.5, 0.0)
    tasks = [scalar_task(step=lambda x, u, root=root: 0.9 * x + u - 0.05 * root(x)) for root in roots]
    first, second = (sy.attack(None, task, 0.5, iterations=1) for task in tasks)
    assert first.mean_cost == pytest.approx(second.mean_cost)
    assert (abs(first.perturbations[:, :-1]) > 0.49).all()
    np.testing.assert_allclose(ye.linearize(lambda x, u: x + roots[0](x) + u, [-1.0], [0.0]), [[[1]], [[1]]])

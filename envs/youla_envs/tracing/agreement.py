"""Checks that a graph computes what the function that it was traced from does."""

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.tracing.graph import Batched
from youla_envs.tracing.symbols import TraceError

_N_POINTS = 8


def check_agreement(traced: ca.Function, on_numbers: Callable[[Sequence[Array]], Array]) -> None:
    """Compare a graph with its function at a few points of many sizes.

    One at which the function fails, or overflows, lies outside its domain.
    """
    rng = np.random.default_rng(0)
    graph = Batched(traced, 3)
    for k in range(_N_POINTS):
        point = [10.0 ** (k // 2 - 1) * rng.uniform(-(k % 2), 1, traced.nnz_in(i)) for i in range(traced.n_in())]
        try:
            with np.errstate(all="raise", under="ignore"):
                first = on_numbers(point)
                second = on_numbers(point)
        except Exception:
            continue
        if not np.array_equal(first, second, equal_nan=True):
            raise TraceError(
                "gives different results for the same arguments, so it draws random numbers or keeps a state. Use "
                "process_noise, measurement_noise, a disturbance or a random parameter; for a state, a DynamicLaw."
            )
        # The neighbours show how much rounding can matter here.
        near = (part * (1 + 1e-9 * np.outer([0, 1, -1], rng.standard_normal(len(part)))) for part in point)
        found, *neighbours = graph(*near)[0]
        with np.errstate(all="ignore"):
            allowed = 1e-6 * abs(found) + 100 * np.ptp([found, *neighbours], axis=0) + 1e-10 * 10.0 ** (k // 2)
            if first.shape == found.shape and not (abs(first - found) > allowed).any():
                continue
        shown = ", ".join(np.array2string(part, precision=3, threshold=6) for part in point if len(part))
        raise TraceError(
            f"gives {first} on the numbers {shown}, but {found} when it is traced. Take out whatever depends on the "
            "type of an argument, on a caught error or on earlier calls, and write 1.0 * (a > b) to add conditions."
        )

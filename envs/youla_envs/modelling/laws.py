"""Base laws with state, as users write them, and every base law as graphs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_labels
from youla_envs.modelling.angles import Periods
from youla_envs.modelling.parameters import shapes_of, split
from youla_envs.tracing.graph import function, with_last_joined
from youla_envs.tracing.tracer import Shapes, trace


class Sizes(NamedTuple):
    """What a law must fit.

    :ivar n_measured: The number of measured disturbances.
    :ivar angles: The measurements that wrap.
    :ivar input_limits: The lowest and the highest input, if they are known.
    """

    dt: float
    n_states: int
    n_inputs: int
    n_measurements: int
    n_setpoints: int
    n_measured: int = 0
    has_preview: bool = False
    angles: Periods = ()
    input_limits: tuple[Array, Array] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class DynamicLaw:
    """A base law with a state z, or with gains that `tune` may change. One step is

        v  = output(z, x̂, y, r, g)
        u  = sat(v + ũ)
        z⁺ = update(z, x̂, y, r, u − ũ, g)

    `update` gets what was applied, less the network's share. That differs from v only while a limit is
    active, so it is the signal for anti-windup. The functions may leave out trailing arguments. After `g` they may
    take `d` in a task with `measured_disturbances`, and then `ahead` in one with a `preview`.

    ```python
    pi = ye.DynamicLaw(
        output=lambda z, x_hat, y, r, g: g.kp * (r - y) + z,
        update=lambda z, x_hat, y, r, u, g: z + 0.01 * g.ki * (r - y),
        initial=0.0,
        gains={"kp": 2.0, "ki": 1.0},
    )
    ```

    :param output: Gives v; `update` gives z⁺, and is left out by a law without state.
    :param initial: The first z, or `(y, r, g) -> z` of the first measurement, for a start without a bump.
    :param gains: The attributes of `g`: numbers or arrays.
    :param tracked: For figures, the measurement that follows each setpoint. By default the first ones.
    :param state_names: Labels for the entries of z.
    """

    output: Callable[..., Any]
    update: Callable[..., Any] | None = None
    initial: ArrayLike | Callable[..., Any] = ()
    gains: Mapping[str, ArrayLike] = field(default_factory=dict)
    state_names: Sequence[str] | None = None
    tracked: Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class Law:
    """A base law of any kind, as graphs. g is the vector of `gains`, and r is all of `Model.known`.

    :ivar is_plain: A function without state. It is saturated by itself before Q is added, as in the paper.
    """

    output: ca.Function  # (z, x̂, y, r, g) -> v
    update: ca.Function  # (z, x̂, y, r, u − ũ, g) -> z⁺
    initial: ca.Function  # (y, r, g) -> z
    gains: dict[str, float]
    gain_shapes: Shapes
    state_names: tuple[str, ...]
    tracked: tuple[int, ...]
    is_plain: bool = False

    @property
    def n_states(self) -> int:
        return len(self.state_names)

    def gains_with(self, changes: Mapping[str, Any]) -> dict[str, float]:
        return self.gains | split("gain", changes, self.gain_shapes)


def _trace(role: str, user: Any, signature: dict[str, Any], size: int | None, sizes: Sizes) -> ca.Function:
    """Trace a function of a law, which may also take what the task knows ahead. That joins the graph's r."""
    more = {}
    if sizes.n_measured:
        more["d"] = sizes.n_measured
    if sizes.has_preview:
        more["ahead"] = sizes.n_setpoints
    return with_last_joined(trace(role, user, signature | more, size), len(more), list(signature).index("r"))


def trace_plain_law(given: Callable[..., Any], sizes: Sizes, n_r: int) -> Law:
    signature = {"x_hat": sizes.n_states, "y": sizes.n_measurements, "r": n_r}
    traced = _trace("base_law", given, signature, sizes.n_inputs, sizes)
    x_hat, y, r = traced.sx_in()
    u = ca.SX.sym("u", sizes.n_inputs)
    z = ca.SX.sym("z", 0)
    g = ca.SX.sym("g", 0)
    return Law(
        function("output", [z, x_hat, y, r, g], [traced(x_hat, y, r)]),
        function("update", [z, x_hat, y, r, u, g], [z]),
        function("initial", [y, r, g], [z]),
        *({}, {}, (), _tracked(None, sizes)),
        is_plain=True,
    )


def trace_dynamic_law(given: DynamicLaw, sizes: Sizes, n_r: int) -> Law:
    shapes = shapes_of(given.gains)
    signals = {"y": sizes.n_measurements, "r": n_r}
    gains = split("gain", given.gains, shapes)
    if not all(isinstance(gain, float) and math.isfinite(gain) for gain in gains.values()):
        raise ValueError(f"A law's gains must be numbers or arrays, got {dict(given.gains)!r}.")
    start = given.initial if callable(given.initial) else as_array("initial", np.atleast_1d(given.initial), (None,))
    initial = _trace("initial", start if callable(start) else lambda: start, {**signals, "g": shapes}, None, sizes)
    n = initial.nnz_out(0)
    if (given.update is None) != (n == 0):
        raise ValueError("A DynamicLaw with a state needs both initial= and update=. One without takes neither.")
    leading = {"z": n, "x_hat": sizes.n_states, **signals}
    return Law(
        _trace("output", given.output, {**leading, "g": shapes}, sizes.n_inputs, sizes),
        _trace("update", given.update or (lambda z: z), {**leading, "u": sizes.n_inputs, "g": shapes}, n, sizes),
        initial,
        gains,
        shapes,
        as_labels("The law's state_names", given.state_names, "z", n),
        _tracked(given.tracked, sizes),
    )


def _tracked(given: Sequence[int] | None, sizes: Sizes) -> tuple[int, ...]:
    if given is None:
        return tuple(range(min(sizes.n_setpoints, sizes.n_measurements)))
    return tuple(read_indices("tracked", given, len(given), sizes.n_measurements))[: sizes.n_setpoints]


def read_indices(name: str, given: Sequence[int] | int | None, count: int, limit: int) -> list[int]:
    """Check `count` indices below `limit`, which by default are the first."""
    indices = list(range(count)) if given is None else np.atleast_1d(given).tolist()
    if len(indices) != count or not all(isinstance(i, int) and 0 <= i < limit for i in indices):
        raise ValueError(f"{name} must be {count} indices from 0 to {limit - 1}, got {indices}.")
    return indices

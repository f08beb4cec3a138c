"""Wires a task's observers and base law around the place of Q."""

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.model import Model, saturate
from youla_envs.modelling.systems import StateSpace
from youla_envs.tracing.arithmetic import clamp
from youla_envs.tracing.graph import function, stack

WIRINGS = ("youla", "feedback", "direct")
#: SB3 needs finite action bounds, also for an input without limits.
UNLIMITED = 1e9


@dataclass(frozen=True, eq=False)
class ControllerGraphs:
    """Everything between measurement and input except Q.

    Its memory c holds the estimates, the filter, the law's state, a flag that the law has started, and the past
    inputs, newest first.
    """

    initial: Array
    observe: ca.Function  # (c, y, r) -> observation
    act: ca.Function  # (c, y, r, action) -> u, c⁺
    innovation: ca.Function  # (c, y) -> y − ŷ, before any filter
    base: ca.Function  # (c, y, r) -> what the action is added to
    act_with: ca.Function  # (c, y, r, action, gains) -> u, c⁺, the u that reaches the plant now, du
    law_entries: range  # where c has the law's state


def action_bound(low: Array, high: Array, wiring: str) -> Array:
    """Wide enough that clipping an action never changes the saturated input."""
    span = np.max([high - low, np.abs(low), np.abs(high)], axis=0) if wiring == "direct" else high - low
    return np.minimum(span, UNLIMITED)


def limit_rate(u: ca.SX, last: ca.SX, largest: Array) -> ca.SX:
    """An infinite limit adds no operation."""
    limited = [
        clamp(u[i], last[i] - step, last[i] + step) if np.isfinite(step) else u[i]
        for i, step in enumerate(largest.tolist())
    ]
    return ca.vertcat(*limited)


def _minus(signal: ca.SX, center: Array) -> ca.SX:
    return signal - center if center.any() else signal


def shared_controller(
    model: Model, wiring: str, F: StateSpace, watched: bool, gains: tuple[float, ...]
) -> ControllerGraphs:
    """`wire_controller`, once for all loops that differ only in their plant."""
    return _wired(model, wiring, pickle.dumps(F), watched, gains)


@lru_cache(maxsize=32)
def _wired(model: Model, wiring: str, F: bytes, watched: bool, gains: tuple[float, ...]) -> ControllerGraphs:
    return wire_controller(model, wiring, pickle.loads(F), watched, gains)


def wire_controller(
    model: Model, wiring: str, F: StateSpace, watched: bool, gains: Sequence[float]
) -> ControllerGraphs:
    """:param F: The innovation filter.
    :param watched: Something other than Q reads the controller, so all of it must run in any wiring.
    """
    law, m = model.law, model.n_inputs
    estimates = [ca.SX.sym("x_hat", model.n_states) for _ in model.observers]
    past = [ca.SX.sym("u", m) for _ in range(model.n_past_inputs)]
    filtered = ca.SX.sym("f", len(F.A))
    stored = ca.SX.sym("z", law.n_states)
    started = ca.SX.sym("on", min(law.n_states, 1))
    y, r = ca.SX.sym("y", model.n_measurements), ca.SX.sym("r", model.n_references)
    action, g = ca.SX.sym("action", m), ca.SX.sym("g", len(gains))
    A, B, C, D = (ca.sparsify(ca.DM(matrix).reshape(matrix.shape)) for matrix in F[:4])

    innovation = y - model.measure(estimates[-1], model.nominal)
    seen = C @ filtered + D @ innovation if wiring == "youla" else _minus(y, model.measurement_center)
    z = ca.if_else(started, stored, law.initial(y, r, g)) if law.n_states else stored
    v = law.output(z, estimates[0], y, r, g)
    # SB3 clips actions to their bounds. After a plain law's own saturation, that matters only without input limits.
    bound = action_bound(model.input_low, model.input_high, wiring)
    if law.is_plain:
        v, bound[np.isfinite(model.input_high - model.input_low)] = model.saturate(v), np.inf
    correction = saturate(action, -bound, bound)
    u = model.saturate(correction if wiring == "direct" else correction + v)
    u = limit_rate(u, past[0], model.input_step) if past else u
    sent = past[model.delay - 1] if model.delay else u

    applied = model.with_reference(sent, r)
    updated = [observer(x, applied, y) for observer, x in zip(model.observers, estimates, strict=True)]
    z_next = law.update(z, estimates[0], y, r, u if wiring == "direct" else u - correction, g)
    if wiring != "youla" and not watched:  # what nothing reads stands still
        n_read = int(wiring == "feedback")
        updated[n_read:], z_next = estimates[n_read:], z_next if n_read else stored
    c = stack(*estimates, filtered, stored, started, *past)
    c_next = stack(*updated, A @ filtered + B @ innovation, z_next, ca.SX.ones(started.shape), *[u, *past][: len(past)])
    act_with = function("act", [c, y, r, action, g], [u, c_next, sent, u - past[0] if past else 0 * u])
    first, zeros = len(estimates) * model.n_states + len(F.A), np.zeros(len(F.A) + law.n_states + started.numel())
    return ControllerGraphs(
        initial=np.concatenate([*[model.initial_estimate] * len(estimates), zeros, *[model.initial_input] * len(past)]),
        observe=function("observe", [c, y, r], [ca.vertcat(seen, _minus(r, model.setpoint_center))]),
        act=function("act", [c, y, r, action], act_with(c, y, r, action, stack(*gains))[:2]),
        innovation=function("innovation", [c, y], [innovation]),
        base=function("base", [c, y, r], [ca.substitute(v, g, stack(*gains))]),
        act_with=act_with,
        law_entries=range(first, first + law.n_states),
    )

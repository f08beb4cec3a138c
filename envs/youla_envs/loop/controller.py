"""Wires a task's observers and base law around the place of Q."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.model import Model, saturate
from youla_envs.modelling.systems import StateSpace
from youla_envs.tracing.graph import function

WIRINGS = ("youla", "feedback", "direct")
#: SB3 needs finite action bounds, also for an input without limits.
UNLIMITED = 1e9


@dataclass(frozen=True, eq=False)
class ControllerGraphs:
    """Everything between measurement and input except Q. Its memory c holds the estimates, then the filter."""

    initial: Array
    observe: ca.Function  # (c, y, r) -> observation
    act: ca.Function  # (c, y, r, action) -> u, c⁺
    innovation: ca.Function  # (c, y) -> y − ŷ, before any filter


def action_bound(low: Array, high: Array, wiring: str) -> Array:
    """Wide enough that clipping an action never changes the saturated input."""
    span = np.max([high - low, np.abs(low), np.abs(high)], axis=0) if wiring == "direct" else high - low
    return np.minimum(span, UNLIMITED)


def with_reference(u: Any, r: ca.SX) -> Any:
    return u + r if r.numel() else u


def wire_controller(model: Model, wiring: str, F: StateSpace, watched: bool) -> ControllerGraphs:
    """:param F: The innovation filter.
    :param watched: Something other than Q reads the innovation, so its observer must run in any wiring.
    """
    estimates = [ca.SX.sym("x_hat", model.n_states) for _ in model.observers]
    z, y = ca.SX.sym("z", len(F.A)), ca.SX.sym("y", model.n_measurements)
    r, action = ca.SX.sym("r", model.n_references), ca.SX.sym("action", model.n_inputs)
    A, B, C, D = (ca.sparsify(ca.DM(matrix).reshape(matrix.shape)) for matrix in F[:4])

    innovation = y - model.measure(estimates[-1], model.nominal)
    seen = C @ z + D @ innovation if wiring == "youla" else y
    # SB3 clips actions to their bounds. That matters only where the input itself has no limit.
    bound = action_bound(model.input_low, model.input_high, wiring)
    bound[np.isfinite(model.input_high - model.input_low)] = np.inf
    u = saturate(action, -bound, bound)
    if wiring != "direct":
        u += model.saturate(model.base_law(estimates[0], y, r))
    u = model.saturate(u)
    updated = [observer(x, with_reference(u, r), y) for observer, x in zip(model.observers, estimates, strict=True)]
    if wiring != "youla" and not watched:  # observers that nothing reads stand still
        n_read = int(wiring == "feedback")
        updated[n_read:] = estimates[n_read:]
    c = ca.vertcat(*estimates, z)
    return ControllerGraphs(
        initial=np.concatenate([*[model.initial_estimate] * len(estimates), np.zeros(len(F.A))]),
        observe=function("observe", [c, y, r], [ca.vertcat(seen, r)]),
        act=function("act", [c, y, r, action], [u, ca.vertcat(*updated, A @ z + B @ innovation)]),
        innovation=function("innovation", [c, y], [innovation]),
    )

"""Runs a deployed controller along a log, with the logged input in place of its own."""

from typing import NamedTuple

import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.logs.log import Stretch
from sb3_youla.runtime.batch import Runtime
from sb3_youla.runtime.program import Program
from sb3_youla.runtime.stages import Call, Start
from youla_envs.checks import Array
from youla_envs.loop.setpoints import SetpointLine
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import Batched


class Followed(NamedTuple):
    """Q's output, the guard's highest level, the fallback and the reason, each with a row for each row of a log."""

    correction: Array
    level: Array
    fell_back: Array
    reason: Array


def follow(program: Program, policy: PolicyLike, stretch: Stretch) -> Followed:
    """Follow a stretch, as if switched on at its first row.

    The guard may blame Q for the cost only if this controller made the log. So two run side by side: one as if it
    did, and one in the shadow of another. The first counts if Q helps to explain how the logged input moves.
    """
    graphs = program.base.graphs
    model = program.base.model
    n_rows = len(stretch.t)
    runtime = Runtime(program, policy, 2)
    runtime.reset(start=Start.EPISODE)
    runtime.ports["estimates"][:, graphs.memory["past_inputs"]] = _past_inputs(model, stretch).ravel()
    runtime.ports["u"][:] = stretch.u[0]
    logged = _arguments(model, stretch)
    if model.preview:
        length = SetpointLine.length(model)
        earlier = np.clip(model.preview - 1 - np.arange(length), 0, n_rows - 1)
        runtime.ports["estimates"][:, graphs.memory["setpoints"]] = np.asarray(stretch.r)[earlier].ravel()
        runtime.ports["estimates"][:, graphs.memory["started"]] = 1
    innovation = Batched(graphs.innovation, 1)
    act = Batched(graphs.act, 2)
    calls = np.array([[Call.OWN_LOG], [Call.OTHER_LOG]])
    rows = []
    proposals = []
    for k, (y, *others) in enumerate(zip(*logged, strict=True)):
        c = runtime.ports["estimates"][0]
        missed = np.isnan(y)
        if missed.any():
            y = np.where(missed, -innovation(c, 0.0)[0][0], y)
        given = np.tile(np.concatenate([y, *others]), (2, 1))
        if runtime.step(given, calls, stretch.u[k]).any():
            raise ValueError(
                f"The base controller overflows at {stretch.t[k]:.6g} s of the log. Check its columns and units."
            )
        action = runtime.ports["action"]
        rows.append(
            (runtime.ports.get("full_offset", action), runtime.ports["level"][:, 0], runtime.fell_back, runtime.reasons)
        )
        if not runtime.reasons[0]:
            with_and_without = np.vstack([action[0], 0 * action[0]])
            proposals.append(act(c, y, *others, with_and_without)[0] - stretch.u[k])
    chosen = 0 if _is_explained_by_q(np.array(proposals)) else 1
    return Followed(*(np.array(signal)[:, chosen] for signal in zip(*rows, strict=True)))


def _is_explained_by_q(errors: Array) -> bool:
    """Judge the errors of the inputs with Q and without it, (rows, 2, inputs).

    An integrator may have any offset. So Q must explain much of how the input moves, or else nearly all of its level.
    """
    if len(errors) < 2:
        return False

    def is_smaller(errors: Array, factor: float) -> bool:
        with_q, without = np.square(errors).sum(axis=0)
        return bool((factor * with_q <= without).all() and without.any())

    return is_smaller(np.diff(errors, axis=0), 4) or is_smaller(errors, 1e4)


def _past_inputs(model: Model, stretch: Stretch) -> Array:
    """Return the inputs from before a stretch that the controller remembers, newest first."""
    if not model.delay:
        return stretch.u[: model.n_past_inputs]  # the first stands in for the one before it
    return stretch.before[::-1]


def _arguments(model: Model, stretch: Stretch) -> list[Array]:
    """Return each of the controller's inputs, with a row for each of the log's."""
    n_rows = len(stretch.t)
    found = [stretch.y, np.zeros((n_rows, 0))]
    if stretch.r is not None:
        found[1] = stretch.r[np.minimum(np.arange(n_rows) + model.preview, n_rows - 1)]
    if model.measured:
        found.append(np.asarray(stretch.d)[:, list(model.measured)])
    return found

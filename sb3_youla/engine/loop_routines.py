"""A loop's graphs and their adjoints, compiled. `LoopGraphs` names the arguments."""

from dataclasses import replace

import casadi as ca
from numpy.typing import DTypeLike

from sb3_youla.engine.compiler import Kernel, graph_routine
from youla_envs.loop.graphs import LoopGraphs
from youla_envs.tracing.derivatives import pull_back_graph
from youla_envs.tracing.graph import Graph
from youla_envs.tracing.products import Dots


def loop_routine(name: str, graphs: LoopGraphs, dtype: DTypeLike) -> Kernel:
    return graph_routine((name, graphs.fingerprint), dtype, lambda: _GRAPHS[name](graphs))


def _observe(graphs: LoopGraphs) -> Graph:
    """Return the graph (s, noise, delta) -> observation."""
    return replace(graphs.flat[0], outputs=graphs.flat[0].outputs[:1])


def _advance(graphs: LoopGraphs) -> Graph:
    """Return the graph (s, noise, delta, action) -> s⁺, cost."""
    return replace(graphs.flat[1], outputs=graphs.flat[1].outputs[:2])


def _advance_back(graphs: LoopGraphs) -> Graph:
    """Derive the graph (s, noise, delta, action, d_s⁺) -> d_s, d_delta, d_action, with the stage cost added in."""
    arguments = graphs.advance.sx_in()
    d_next = ca.SX.sym("d", graphs.n_states)
    dots = Dots()
    d_s, _, d_delta, d_action = pull_back_graph(_advance(graphs), arguments, [_moving(graphs, d_next), 1], dots)
    return dots.graph([*arguments, d_next], [d_s[: graphs.n_moving], d_delta, d_action])


def _observe_back(graphs: LoopGraphs) -> Graph:
    """Derive the graph that adds the observation's share to the adjoints.

    It is (s, noise, delta, d_observation, d_s, d_delta) -> d_s, d_delta.
    """
    arguments = graphs.observe.sx_in()
    dots = Dots()
    sizes = graphs.observe.nnz_out(0), graphs.n_moving, graphs.observe.nnz_in(2)
    d_observation, d_s, d_delta = (ca.SX.sym("d", size) for size in sizes)
    by_state, _, by_delta = pull_back_graph(_observe(graphs), arguments, [d_observation], dots)
    results = d_s + by_state[: graphs.n_moving], d_delta + by_delta
    return dots.graph([*arguments, d_observation, d_s, d_delta], results)


def _moving(graphs: LoopGraphs, adjoint: ca.SX) -> ca.SX:
    """Keep only the moving part of an adjoint. Nobody asks how the cost depends on an episode's quantities."""
    return ca.vertcat(adjoint[: graphs.n_moving], ca.SX.zeros(adjoint.numel() - graphs.n_moving))


_GRAPHS = {"observe": _observe, "advance": _advance, "advance_back": _advance_back, "observe_back": _observe_back}

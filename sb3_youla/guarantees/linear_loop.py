"""The matrices of a task that is linear, read off its traced graphs."""

import itertools
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import scipy.linalg

from youla_envs.checks import Array, as_vector, check_choice
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.imperfections import Channel
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.gains import jacobians
from youla_envs.tracing.graph import flatten, function

Plant = tuple[Array, Array, Array]
_AFFINE = {"input", "const", "add", "sub", "mul", "div", "neg", "twice"}


def _is_affine(arguments: list[Any], result: Any) -> bool:
    # The Jacobian alone would miss a relay, whose derivative is zero.
    operations = flatten(function("candidate", arguments, [result])).operations
    stacked = ca.vertcat(*arguments)
    return all(op.name in _AFFINE for op in operations) and not ca.depends_on(ca.jacobian(result, stacked), stacked)


def is_linear(loop: ClosedLoop) -> bool:
    """Whether plant, observers and law are affine, without saturation."""
    model = loop.model
    x, u, p = (
        ca.SX.sym("x", model.n_states),
        ca.SX.sym("u", model.n_inputs),
        parameter_vector(loop, parameter_grid(loop)[-1]),
    )
    plant = ca.vertcat(model.constraint(model.step(x, u, p), p), model.measure(x, p))
    controller = [(f.sx_in(), f.call(f.sx_in())[0]) for f in (model.base_law, *model.observers)]
    unlimited = np.isinf([model.input_low, model.input_high]).all()
    return bool(unlimited and _is_affine([x, u], plant) and all(_is_affine(*part) for part in controller))


def parameter_grid(loop: ClosedLoop, n_points: int = 200) -> list[dict[str, float]]:
    """About `n_points` values of the drawn parameters that reach the plant, the ends of each range included.

    The range of a `Normal` is three standard deviations to each side.
    """
    model, axes = loop.model, dict[str, Any]()
    x, u, p = model.step.sx_in()
    plant = ca.vertcat(model.constraint(model.step(x, u, p), p), model.measure(x, p))
    for i, name in enumerate(loop.task.parameters):
        if name in loop.drawn and ca.depends_on(plant, p[i]):
            d = loop.drawn[name]
            axes[name] = (d.low, d.high) if isinstance(d, Uniform) else d.center + np.multiply([-3, 3], d.std)
    per_axis = max(2, round(n_points ** (1 / max(len(axes), 1))))
    values = [np.unique(np.linspace(low, high, per_axis)) for low, high in axes.values()]
    return [dict(zip(axes, map(float, point), strict=True)) for point in itertools.product(*values)]


def parameter_vector(loop: ClosedLoop, values: Mapping[str, float]) -> Array:
    for name in values:
        check_choice("plant parameter", name, loop.task.parameters)
    chosen = [values.get(name, value) for name, value in zip(loop.task.parameters, loop.model.nominal, strict=True)]
    return as_vector("The plant's parameters", chosen, len(chosen))


def plant_matrices(loop: ClosedLoop, values: Mapping[str, float]) -> Plant:
    model, p = loop.model, parameter_vector(loop, values)
    x, u = np.zeros(model.n_states), np.zeros(model.n_inputs)
    A, B, _ = jacobians(model.step, x, u, p)
    after = jacobians(model.constraint, x, p)[0]
    return after @ A, after @ B, jacobians(model.measure, x, p)[0]


def _channel_matrices(loop: ClosedLoop, channel: Channel) -> tuple[Array, Array, Array, Array]:
    signal, memory = ca.SX.sym("signal", channel.size), ca.SX.sym("memory", channel.n_states)
    values = {name: value.center.item() for name, value in loop.imperfections.items()}
    traced = function("channel", [memory, signal], [ca.vertcat(*channel(signal, memory, values, False))])
    by_memory, by_signal = jacobians(traced, np.zeros(channel.n_states), np.zeros(channel.size))
    return by_memory[channel.size :], by_signal[channel.size :], by_memory[: channel.size], by_signal[: channel.size]


def _with_channels(loop: ClosedLoop, plant: Plant) -> Plant:
    """The plant between its actuator and its sensor, which must be fixed."""
    A, B, C = plant
    (As, Bs, Cs, Ds), (Aa, Ba, Ca, Da) = (_channel_matrices(loop, channel) for channel in loop.channels)
    joined, n, k = scipy.linalg.block_diag(A, As, Aa), len(A), len(A) + len(As)
    joined[n:k, :n], joined[:n, k:] = Bs @ C, B @ Ca
    into = np.vstack([B @ Da, np.zeros((len(As), B.shape[1])), Ba])
    return joined, into, np.hstack([Ds @ C, Cs, np.zeros((len(C), len(Aa)))])


def close_loop(loop: ClosedLoop, plant: Plant) -> Plant:
    """The system from the action to what Q sees of the measurement. Its state starts with the plant's."""
    A, B, C = _with_channels(loop, plant)
    graphs, m = loop.controller, loop.model.n_inputs
    c, y, r, action = graphs.act.sx_in()
    results = ca.vertcat(*graphs.act(c, y, r, action), graphs.observe(c, y, r)[: len(C)])
    origin = [np.zeros(symbol.numel()) for symbol in (c, y, r, action)]
    by_c, by_y, _, by_action = jacobians(function("controller", [c, y, r, action], [results]), *origin)
    u, c_next, seen = np.split(np.hstack([by_y @ C, by_c, by_action]), [m, m + c.numel()])
    step = np.vstack([np.pad(A, ((0, 0), (0, c.numel() + m))) + B @ u, c_next])
    return step[:, :-m], step[:, -m:], seen[:, :-m]

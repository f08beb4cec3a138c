"""Joins a plant, its signals, its channels and its controller into the graphs that all else is derived from."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import casadi as ca

from youla_envs.loop.controller import ControllerGraphs
from youla_envs.loop.imperfections import Channel
from youla_envs.loop.spread import NOISE, parameter_quantity
from youla_envs.modelling.model import Model
from youla_envs.modelling.signals import Signal
from youla_envs.tracing.graph import Graph, flatten, function, pieces, stack
from youla_envs.tracing.products import with_products


@dataclass(frozen=True, eq=False)
class LoopGraphs:
    """The whole loop except Q.

    Its state s is (x, c, the channels' memory, the episode's quantities, the signals' states, step number).
    `noise` is in standard deviations: the measurements', the states', the signals'.
    `delta` is added to the measurement, in its units.
    """

    initial: ca.Function  # (x0, quantities) -> s
    observe: ca.Function  # (s, noise, delta) -> observation, y, r
    advance: ca.Function  # (s, noise, delta, action) -> s⁺, cost, u
    n_moving: int  # the entries of s before the quantities; no action changes the others
    _make_pushed: Callable[[], ca.Function]

    @cached_property
    def n_states(self) -> int:
        return self.advance.nnz_in(0)

    @cached_property
    def flat(self) -> tuple[Graph, Graph]:
        """`observe` and `advance` as lists of operations."""
        return with_products(flatten(self.observe)), with_products(flatten(self.advance))

    @cached_property
    def fingerprint(self) -> str:
        """Equal for loops that compute the same."""
        sizes = self.n_moving, *map(self.advance.nnz_in, range(4))
        return hashlib.sha256(repr([sizes, *self.flat]).encode()).hexdigest()

    @cached_property
    def pushed(self) -> ca.Function:
        """(s, noise, delta, action, push) -> s⁺, sent, where the actuator gets sent + push."""
        return self._make_pushed()


def gain_quantity(name: str) -> str:
    return f"g.{name}"


def seed_quantities(signals: Sequence[Signal]) -> list[list[str]]:
    return [[f"seed[{j},{i}]" for i in range(signal.n_seeds)] for j, signal in enumerate(signals)]


@lru_cache(maxsize=32)
def join(
    model: Model,
    controller: ControllerGraphs,
    channels: tuple[Channel, Channel],
    signals: tuple[Signal, Signal],
    quantities: tuple[str, ...],
    gains: tuple[tuple[str, float], ...],
) -> LoopGraphs:
    """A parameter or a gain that is not among `quantities` is a constant. Loops of one structure share the result."""
    (sensor, actuator), n_y = channels, model.n_measurements
    moving, (x, c, sensed_before, sent_before) = pieces(
        "s", [model.n_states, len(controller.initial), sensor.n_states, actuator.n_states]
    )
    values, k = {name: ca.SX.sym("p") for name in quantities}, ca.SX.sym("k")
    signal_state, signal_states = pieces("signal", [len(signal.rest) for signal in signals])
    noise, (own_noise, *signal_noises) = pieces(
        "noise", [len(model.noise_std), *(signal.n_noises for signal in signals)]
    )
    delta = ca.SX.sym("delta", n_y)
    action = ca.SX.sym("action", model.n_inputs)
    push = ca.SX.sym("push", model.n_inputs)
    p = ca.SX(ca.DM(model.nominal))
    for i, name in enumerate(map(parameter_quantity, model.parameters)):
        if name in values:
            p[i] = values[name]
    g = stack(*(values.get(gain_quantity(name), value) for name, value in gains))
    drawn = stack(*values.values())
    s = stack(moving, drawn, signal_state, k)

    own_noise = own_noise * model.noise_std * values.get(NOISE, 1.0)
    sensed, sensed_next = sensor(model.measure(x, p), sensed_before, values, k == 0)
    y = sensed + own_noise[:n_y] + delta
    r, d = (signal.value(state, k * signal.dt, p) for signal, state in zip(signals, signal_states, strict=True))
    signals_next = [signal.next(*parts) for signal, *parts in zip(signals, signal_states, signal_noises, strict=True)]
    u, c_next, sent, du = controller.act_with(c, y, r, action, g)

    def next_state(sent: ca.SX) -> ca.SX:
        applied, sent_next = actuator(model.with_reference(sent, r), sent_before, values, k == 0)
        x_next = model.constraint(model.disturbed_step(x, applied, p, d) + own_noise[n_y:], p)
        return stack(x_next, c_next, sensed_next, sent_next, drawn, *signals_next, k + 1)

    seeds = (stack(*(values[name] for name in names)) for names in seed_quantities(signals))
    signals_first = [signal.first(own) for signal, own in zip(signals, seeds, strict=True)]
    s_first = stack(x, controller.initial, ca.SX.zeros(sensor.n_states + actuator.n_states), drawn, *signals_first, 0)
    return LoopGraphs(
        initial=function("initial", [x, drawn], [s_first]),
        observe=function("observe", [s, noise, delta], [controller.observe(c, y, r), y, r]),
        advance=function("advance", [s, noise, delta, action], [next_state(sent), model.full_cost(x, u, r, du), u]),
        n_moving=moving.numel(),
        _make_pushed=lambda: function("pushed", [s, noise, delta, action, push], [next_state(sent + push), sent]),
    )


@lru_cache(maxsize=32)
def with_last_cost(graphs: LoopGraphs, distance: ca.Function, measured: bool, n_steps: int) -> LoopGraphs:
    """See `ClosedLoop.judged_by`."""
    s, noise, delta, action = graphs.advance.sx_in()
    (after, _, u), (_, y, r) = graphs.advance(s, noise, delta, action), graphs.observe(s, noise, delta)
    cost = ca.if_else(s[-1] == n_steps - 1, distance(y if measured else s[: distance.nnz_in(0)], r), 0)
    return replace(graphs, advance=function("advance", [s, noise, delta, action], [after, cost, u]))

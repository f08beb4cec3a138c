"""Joins a plant, its signals, its channels and its controller into the graphs that all else is derived from."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca

from youla_envs.loop.circuit import ControllerGraphs
from youla_envs.loop.draws import gain_quantity, noise_parts, seed_quantities
from youla_envs.loop.imperfections import Channel
from youla_envs.loop.meter import Meter, Moment
from youla_envs.loop.parts import Parts
from youla_envs.loop.spread import HOLDS, NOISE, parameter_quantity
from youla_envs.modelling.model import Model
from youla_envs.modelling.signals import Signal
from youla_envs.tracing.graph import Graph, flatten, function, pieces, stack
from youla_envs.tracing.products import with_products


@dataclass(frozen=True, eq=False)
class LoopGraphs:
    """The whole loop except Q.

    `noise` is in standard deviations: the measurements', the states', the signals', and any of the measured
    disturbances' sensors. `delta` is added to the measurement, in its units.

    :ivar state: The layout of its state s. The "plant", the "controller", the "sensor", the "actuator" and any
        "meter" move. No action changes the episode's "quantities", the states of the "signals" or the number of the
        "step".
    """

    initial: ca.Function  # (x0, quantities) -> s
    observe: ca.Function  # (s, noise, delta) -> observation, and each of the controller's inputs
    advance: ca.Function  # (s, noise, delta, action) -> s⁺, cost, u
    setpoint: ca.Function  # (s) -> the one in force
    state: Parts
    _make_opened: Callable[[], ca.Function]
    _make_driven: Callable[[], ca.Function]

    @property
    def n_states(self) -> int:
        return self.state.size

    @property
    def n_moving(self) -> int:
        """The number of entries at the front of s that an action can change."""
        return self.state["quantities"].start

    @cached_property
    def flat(self) -> tuple[Graph, Graph]:
        """The graphs `observe` and `advance`, as lists of operations."""
        return with_products(flatten(self.observe)), with_products(flatten(self.advance))

    @cached_property
    def fingerprint(self) -> str:
        """A hash that is equal for loops that compute the same."""
        sizes = self.n_moving, *map(self.advance.nnz_in, range(4))
        return hashlib.sha256(repr([sizes, *self.flat]).encode()).hexdigest()

    @cached_property
    def opened(self) -> ca.Function:
        """One step, with a way in and a way out on each side of the plant:

            (s, noise, delta, action, push, shift, cut) -> s⁺, observation, sent, applied, u

        The actuator gets `sent` + `push`, and gives the plant `applied`. The sensor gets the plant's output + `shift`.
        The controller's output `u` is `sent` after its delay. It is less by `cut`, as at a limit.
        """
        return self._make_opened()

    @cached_property
    def pushed(self) -> ca.Function:
        """The loop, opened at the plant's input alone: (s, noise, delta, action, push) -> s⁺, sent."""
        *arguments, _, _ = self.opened.sx_in()
        after, _, sent, *_ = self.opened(*arguments, 0, 0)
        return function("pushed", arguments, [after, sent])

    @cached_property
    def driven(self) -> ca.Function:
        """One step under a given setpoint and disturbance: (s, noise, delta, action, r, d) -> s⁺, y, u."""
        return self._make_driven()


class _Step(NamedTuple):
    after: ca.SX
    observation: ca.SX
    given: list[ca.SX]
    cost: ca.SX
    u: ca.SX
    sent: ca.SX
    applied: ca.SX
    r: ca.SX


@lru_cache(maxsize=32)
def join(
    model: Model,
    controller: ControllerGraphs,
    channels: tuple[Channel, Channel],
    signals: tuple[Signal, Signal],
    quantities: tuple[str, ...],
    gains: tuple[tuple[str, float], ...],
    meter: Meter | None = None,
) -> LoopGraphs:
    """Build a loop's graphs, once for all loops of one structure.

    A parameter or a gain that is not among `quantities` is a constant.
    """
    sensor, actuator = channels
    setpoint, disturbance = signals
    state = Parts(
        plant=model.n_states,
        controller=controller.memory.size,
        sensor=sensor.n_states,
        actuator=actuator.n_states,
        meter=0 if meter is None else meter.memory.size,
        quantities=len(quantities),
        signals=len(setpoint.rest) + len(disturbance.rest),
        step=1,
    )
    s, now = state.symbols()
    x = now["plant"]
    k = now["step"]
    values = dict(zip(quantities, ca.vertsplit(now["quantities"]), strict=True))
    r_state, d_state = ca.vertsplit(now["signals"], [0, len(setpoint.rest), state.sizes["signals"]])
    noise, draws = noise_parts(model, signals).symbols()
    delta = ca.SX.sym("delta", model.n_measurements)
    action = ca.SX.sym("action", model.n_inputs)

    p = ca.SX(ca.DM(model.nominal))
    for i, name in enumerate(map(parameter_quantity, model.parameters)):
        if name in values:
            p[i] = values[name]
    g = stack(*(values.get(gain_quantity(name), value) for name, value in gains))
    noise_size = values.get(NOISE, 1.0)
    measurement_noise = draws["measurement"] * model.noise_std[: model.n_measurements] * noise_size
    process_noise = draws["plant"] * model.noise_std[model.n_measurements :] * noise_size
    own_d = disturbance.value(d_state, k * disturbance.dt, p)
    own_r = setpoint.value(r_state, (k + model.preview) * setpoint.dt, p)

    r_next = _next_state(setpoint, r_state, draws["r"], values.get(HOLDS))
    d_next = _next_state(disturbance, d_state, draws["d"], values.get(HOLDS))

    def step(
        push: ca.SX | int = 0,
        shift: ca.SX | int = 0,
        announced: ca.SX = own_r,
        d: ca.SX = own_d,
        act: Callable[..., list[ca.SX]] = controller.act_with,
    ) -> _Step:
        others = {"r": announced, "d": model.measured_part(d)}
        if any(model.measured_noise):
            others["d"] += draws["measured"] * model.measured_noise * noise_size
        r, _ = controller.known(now["controller"], 0, *(others[each.symbol] for each in controller.inputs[1:]))
        sensed, sensor_next = sensor(model.measure(x, p) + shift, now["sensor"], values, k == 0)
        sources = {"y": sensed + measurement_noise + delta, **others}
        given = [sources[each.symbol] for each in controller.inputs]
        u, controller_next, sent, du = act(now["controller"], *given, action, g)
        applied, actuator_next = actuator(model.with_reference(sent + push, r), now["actuator"], values, k == 0)
        cost = model.full_cost(x, u, r, du)
        meter_next = now["meter"]
        if meter is not None:
            memory = meter.memory.split(now["meter"])
            changed, cost = meter(memory, Moment(k, x, sensed, r, u))
            meter_next = meter.memory.join(**memory | changed)
        after = state.join(
            plant=model.constraint(model.disturbed_step(x, applied, p, d) + process_noise, p),
            controller=controller_next,
            sensor=sensor_next,
            actuator=actuator_next,
            meter=meter_next,
            quantities=now["quantities"],
            signals=stack(r_next, d_next),
            step=k + 1,
        )
        observation = controller.observe(now["controller"], *given)
        return _Step(after, observation, given, cost, u, sent, applied, r)

    def make_opened() -> ca.Function:
        push = ca.SX.sym("push", model.n_inputs)
        shift = ca.SX.sym("shift", model.n_measurements)
        cut = ca.SX.sym("cut", model.n_inputs)
        found = step(push, shift, act=lambda *arguments: controller.act_with_cut(*arguments, cut))
        results = [found.after, found.observation, found.sent, found.applied, found.u]
        return function("opened", [s, noise, delta, action, push, shift, cut], results)

    def make_driven() -> ca.Function:
        _, (r, d) = pieces("signals", [setpoint.size, disturbance.size])
        found = step(announced=r, d=d)
        return function("driven", [s, noise, delta, action, r, d], [found.after, found.given[0], found.u])

    r_seeds, d_seeds = (stack(*(values[name] for name in names)) for names in seed_quantities(signals))
    first = state.join(
        plant=x,
        controller=controller.initial,
        quantities=now["quantities"],
        signals=stack(setpoint.first(r_seeds), disturbance.first(d_seeds)),
    )
    closed = step()
    return LoopGraphs(
        initial=function("initial", [x, now["quantities"]], [first]),
        observe=function("observe", [s, noise, delta], [closed.observation, *closed.given]),
        advance=function("advance", [s, noise, delta, action], [closed.after, closed.cost, closed.u]),
        setpoint=function("setpoint", [s], [closed.r]),
        state=state,
        _make_opened=make_opened,
        _make_driven=make_driven,
    )


def _next_state(signal: Signal, state: ca.SX, noise: ca.SX, longer: ca.SX | None) -> ca.SX:
    """Advance a signal. Its timers run more slowly if its holds are `longer` by some share."""
    after = signal.next(state, noise)
    if longer is not None:
        for i in signal.timers:
            after[i] = ca.if_else(state[i] <= 1, after[i], state[i] - 1 / (1 + longer))
    return after


@lru_cache(maxsize=32)
def with_idle_states(graphs: LoopGraphs, entries: range) -> LoopGraphs:
    """Return graphs in which these entries of the state stand still, unless more than the observation reads them."""
    s, *others = graphs.advance.sx_in()
    after, cost, u = graphs.advance(s, *others)
    idle = slice(entries.start, entries.stop)
    after[idle] = ca.SX.zeros(len(entries))
    if ca.depends_on(stack(after, cost, u), s[idle]):
        return graphs
    after[idle] = s[idle]
    return replace(graphs, advance=function("advance", [s, *others], [after, cost, u]))


class LastCost(NamedTuple):
    """A cost that is paid only at an episode's last step: `distance` of (x, r), or of (y, r) if it is `measured`."""

    distance: ca.Function
    measured: bool


@lru_cache(maxsize=32)
def with_last_cost(graphs: LoopGraphs, last_cost: LastCost, n_steps: int) -> LoopGraphs:
    """Return the same graphs with `last_cost` in place of the task's cost."""
    s, noise, delta, action = graphs.advance.sx_in()
    after, _, u = graphs.advance(s, noise, delta, action)
    _, y, *_ = graphs.observe(s, noise, delta)
    judged = y if last_cost.measured else s[graphs.state["plant"]]
    is_last = s[graphs.state["step"]] == n_steps - 1
    cost = ca.if_else(is_last, last_cost.distance(judged, graphs.setpoint(s)), 0)
    return replace(graphs, advance=function("advance", [s, noise, delta, action], [after, cost, u]))

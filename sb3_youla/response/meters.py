"""The figures of an episode, summed up as it runs. Each has a smooth stand-in, which the episode pays a price for."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from youla_envs.loop.meter import Meter, Moment
from youla_envs.loop.parts import Parts
from youla_envs.modelling.angles import shortest
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import stack

#: The corner of an absolute value is rounded over this share of the signal's size.
_ROUNDED = 0.01


def tracked_outputs(model: Model) -> tuple[int, ...]:
    """List the measurements that follow a setpoint. A batch never settles on one."""
    return model.law.tracked if model.has_setpoint and not model.is_batch else ()


def _smooth_size(share: ca.SX, rounded: float = _ROUNDED) -> ca.SX:
    return ca.sqrt(share**2 + rounded**2) - rounded


@dataclass(frozen=True)
class StepMeter(Meter):
    """A meter of the response to one step, or of a rest. It reads from step number `first` on.

    Whoever runs it sets, for each tracked output: the `size` of its step and the `band` that it should settle in; the
    `direction` of its setpoint's step, or 0; and the overshoot that is `free`. The tail is paid for from step `late`
    on. `usual_move` is that of each input at rest.
    """

    model: Model

    @cached_property
    def memory(self) -> Parts:
        n = len(tracked_outputs(self.model))
        m = self.model.n_inputs
        settings = {"first": 1, "late": 1, "size": n, "band": n, "direction": n, "free": n, "usual_move": m}
        prices = {"settling_price": 1, "error_price": n, "overshoot_price": n, "travel_price": m}
        readings = {"last_outside": 1, "error": n, "overshoot": n, "left": n, "travel": m, "reach": m}
        return Parts(**settings, **prices, **readings, last_input=m, input_before=m)

    def __call__(self, memory: dict[str, ca.SX], now: Moment) -> tuple[dict[str, ca.SX], ca.SX]:
        is_on = now.k >= memory["first"]
        of_outputs, outputs_cost = self._outputs(memory, now)
        of_inputs, inputs_cost = self._inputs(memory, now)
        changed = {name: ca.if_else(is_on, value, memory[name]) for name, value in (of_outputs | of_inputs).items()}
        changed["last_input"] = now.u
        changed["input_before"] = ca.if_else(is_on, memory["input_before"], now.u)
        return changed, ca.if_else(is_on, outputs_cost + inputs_cost, 0)

    def _outputs(self, memory: dict[str, ca.SX], now: Moment) -> tuple[dict[str, ca.SX], ca.SX]:
        tracked = tracked_outputs(self.model)
        if not tracked:
            return {}, ca.SX(0)
        offsets = stack(*(now.y[entry] - now.r[i] for i, entry in enumerate(tracked)))
        error = shortest(offsets, self.model.setpoint_angles)
        distance = ca.fabs(error)
        # With a preview, the output may leave before the setpoint does. That is no overshoot.
        has_stepped = now.k >= memory["first"] + self.model.preview
        past_the_goal = ca.if_else(has_stepped, memory["direction"] * error, 0)
        beyond = past_the_goal + (1 - ca.fabs(memory["direction"])) * distance
        is_outside = ca.sum1(distance > memory["band"]) > 0
        readings = {
            "last_outside": ca.if_else(is_outside, now.k, memory["last_outside"]),
            "error": memory["error"] + distance,
            "overshoot": ca.fmax(memory["overshoot"], beyond),
            "left": distance,
        }
        shares = _smooth_size(error / memory["size"])
        excess = _smooth_size(ca.fmax(beyond - memory["free"], 0) / memory["size"])
        tail = ca.if_else(now.k >= memory["late"], ca.sum1(shares), 0)
        cost = ca.dot(memory["error_price"], shares) + ca.dot(memory["overshoot_price"], excess)
        return readings, cost + memory["settling_price"] * tail

    def _inputs(self, memory: dict[str, ca.SX], now: Moment) -> tuple[dict[str, ca.SX], ca.SX]:
        move = now.u - memory["last_input"]
        readings = {
            "travel": memory["travel"] + ca.fabs(move),
            "reach": ca.fmax(memory["reach"], ca.fabs(now.u - memory["input_before"])),
        }
        return readings, ca.dot(memory["travel_price"], _smooth_size(move / memory["usual_move"], rounded=1.0))


@dataclass(frozen=True)
class LimitMeter(Meter):
    """A meter of the states that have limits: their `lowest` and `highest`, and the number of steps `beyond` a limit.

    The `price` sets in a little before a limit, so that the optimum is not just beyond it. `size` is each state's.
    """

    model: Model

    @cached_property
    def memory(self) -> Parts:
        n = len(self.model.limited_states)
        return Parts(size=n, price=n, lowest=n, highest=n, beyond=n)

    def __call__(self, memory: dict[str, ca.SX], now: Moment) -> tuple[dict[str, ca.SX], ca.SX]:
        limited = self.model.limited_states
        x = stack(*(now.x[i] for i in limited))
        excess = stack(*(self._excess(now.x[i], i) for i in limited))
        readings = {
            "lowest": ca.fmin(memory["lowest"], x),
            "highest": ca.fmax(memory["highest"], x),
            "beyond": memory["beyond"] + (excess > 0),
        }
        near = ca.fmax(excess / memory["size"] + _ROUNDED, 0)
        return readings, ca.dot(memory["price"], _smooth_size(near))

    def _excess(self, state: ca.SX, i: int) -> ca.SX:
        """Return how far the state is beyond the nearer of its limits. Within them that is negative."""
        low = float(self.model.state_low[i])
        high = float(self.model.state_high[i])
        if low == -ca.inf:
            return state - high
        if high == ca.inf:
            return low - state
        return ca.fmax(low - state, state - high)

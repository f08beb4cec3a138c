"""The constant setpoints, loads and parameters at which a loop's margins are checked."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sb3_youla.linear.linearisation import whole_states
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.draws import seed_quantities
from youla_envs.loop.imperfections import bounds
from youla_envs.loop.spread import parameter_quantity
from youla_envs.modelling.signals import Signal

NOMINAL = "the nominal point"
#: With more ranges than this, only one at a time is at its end.
_MOST_FOR_CORNERS = 3
#: Within the range of a parameter, neighbouring points are at most this factor apart, up to so many points.
_SPACING = 1.2
_MOST_WITHIN = 7


class _End(NamedTuple):
    """One end of a range, or a point within it, as a change of the loop's nominal state."""

    name: str
    change: Array
    is_held: bool = True


def operating_points(loop: ClosedLoop) -> dict[str, Array]:
    """Return a whole state of the loop for each point, by its name. The nominal one is first.

    The others have a range at one of its ends, or each of a few ranges that are held. The last have a parameter or an
    imperfection between its ends.
    """
    (nominal,) = whole_states(loop, np.zeros((1, loop.graphs.n_moving)))
    quantities = _quantity_ranges(loop, nominal)
    ranges = [*_signal_ranges(loop, nominal), *([low, high] for low, *_, high in quantities)]
    choices: list[tuple[_End, ...]] = [(end,) for ends in ranges for end in ends]
    held = [ends for ends in ranges if ends[0].is_held]
    if 1 < len(held) <= _MOST_FOR_CORNERS:
        choices += itertools.product(*held)
    choices += [(value,) for values in quantities for value in values[1:-1]]
    points = {NOMINAL: nominal}
    for ends in choices:
        points[" and ".join(end.name for end in ends)] = nominal + sum(end.change for end in ends)
    return points


def _quantity_ranges(loop: ClosedLoop, nominal: Array) -> list[list[_End]]:
    """List values across each random parameter and imperfection. A `Normal` ends at three standard deviations."""
    draws = loop.draws
    seeds = {name for names in seed_quantities(draws.signals) for name in names}
    ranges = []
    for column, (name, quantity) in zip(loop.graphs.state.entries("quantities"), draws.quantities.items(), strict=True):
        low, high = bounds(quantity, 3)
        if name in seeds or low == high:
            continue
        label = name.removeprefix(parameter_quantity(""))
        unit = np.eye(1, len(nominal), column)[0]
        values = _across(low, high)
        changes = [(value - nominal[column]) * unit for value in values]
        ranges.append(list(map(_End, _names(label, values), changes)))
    return ranges


def _names(label: str, values: Sequence[float] | Array) -> list[str]:
    """Name values in as many digits as tell them apart, since a point is known by its name."""
    for digits in range(4, 18):
        names = [f"{label} = {value:.{digits}g}" for value in values]
        if len(set(names)) == len(set(values)):
            break
    return names


def _across(low: float, high: float) -> Array:
    """Return the ends of a range, and the values between them at which to check."""
    if low * high <= 0:
        return np.linspace(low, high, _MOST_WITHIN + 2)
    n_steps = math.ceil(abs(math.log(high / low)) / math.log(_SPACING))
    return np.geomspace(low, high, min(n_steps, _MOST_WITHIN + 1) + 1)


def _signal_ranges(loop: ClosedLoop, nominal: Array) -> list[list[_End]]:
    """List the ends of each part of the setpoint and the disturbance. Time is one more range, for functions of it."""
    state = loop.graphs.state
    first = state["signals"].start
    ranges = []
    moments: set[int] = set()
    for role, signal in zip(("setpoint", "disturbance"), loop.draws.signals, strict=True):
        own = slice(first, first + len(signal.rest))
        first = own.stop
        for states, is_held in signal.ranges:
            values = [signal.value(end, signal.dt, loop.model.nominal).full().ravel() for end in states]
            entry = int(np.abs(values[1] - values[0]).argmax())
            label = role if signal.size == 1 else f"{role}[{entry}]"
            ends = []
            for end, name in zip(states, _names(label, [value[entry] for value in values]), strict=True):
                change = np.zeros(len(nominal))
                change[own] = end - signal.rest
                ends.append(_End(name, change, is_held))
            ranges.append(ends)
        early = loop.model.preview if role == "setpoint" else 0  # which is given so many steps before it holds
        moments |= {max(k - early, 1) for k in _extreme_steps(loop, signal)}
    if moments:
        unit = np.eye(1, len(nominal), state["step"].start)[0]
        ranges.append([_End(f"the signals of {k * loop.task.dt:.9g} s", (k - 1) * unit) for k in sorted(moments)])
    return ranges


def _extreme_steps(loop: ClosedLoop, signal: Signal) -> set[int]:
    """Find the steps at which an entry of `signal` that is a function of time is least, and largest."""
    if not signal.size:
        return set()
    values = signal.sample(np.random.default_rng(0), loop.model.nominal[None], loop.n_steps + 1, at_rest=True)[1:, 0]
    changing = values[:, np.ptp(values, axis=0) > 0]
    return {1 + int(k) for k in (*changing.argmin(axis=0), *changing.argmax(axis=0))}

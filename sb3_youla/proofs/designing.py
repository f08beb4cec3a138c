"""Designs the filter with which every REN of gain 1 keeps the margins that were asked for."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Space

from sb3_youla.engine.threads import engine_threads
from sb3_youla.linear.rest import NotLinearisable
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.design import Design, design_key, over_window
from sb3_youla.proofs.error_bounds import ErrorBound, Share
from sb3_youla.proofs.filter_target import (
    AgainstALoad,
    AtPoint,
    Condition,
    Grid,
    ThroughSaturation,
    UnderShortError,
    fitted,
    target_of,
)
from sb3_youla.proofs.ports import ERROR, Q
from sb3_youla.proofs.saturation import Saturated
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.progress import waiting
from youla_envs.spaces import SignalBox

_N_SECTIONS = 2
#: In typical actions for a typical input: the most that an innovation is amplified where the margins would allow
#: more, since a steeper filter is harder to learn behind; and feedforward's gain, which is as good as no bound.
_LARGEST_GAIN = 3.0
_FREE_GAIN = 1000.0
_NO_ROOM = "It leaves next to no room for feedback beside the base controller. Ask for less."


class NoDesign(ValueError):
    """The error for a loop whose margins no filter can keep. `cause` says why."""

    def __init__(self, bound: ErrorBound, cause: str) -> None:
        option = "through_saturation" if bound.through_saturation else bound.name
        super().__init__(f"No design exists for this {bound.name}. {cause} Or leave out {option}.")
        self.cause = cause


def design_for(observations: Space[Any], actions: Space[Any], bound: ErrorBound) -> Design:
    """Return the design that the observation space holds, or else make it and leave it there."""
    link = getattr(observations, "link", None)
    no_model = "It is worked out from the plant's model, and this env has none. Describe it as a youla_envs.Task."
    if link is None or not isinstance(observations, SignalBox) or not isinstance(actions, SignalBox):
        raise NoDesign(bound, no_model)
    key = design_key(bound, observations.window)
    if key not in link.designs:
        if link.loop is None:
            raise NoDesign(bound, "These spaces came from a file, without their loop. Make the policy on the env.")
        sizes = np.array(observations.sizes), np.array(actions.sizes, np.float32).astype(float)
        link.designs[key] = make_design(link.loop, bound, *sizes, observations.window).to_dict()
    return Design.from_dict(bound, link.designs[key])


@waiting("Designing the filter that keeps the margins")
def make_design(loop: ClosedLoop, bound: ErrorBound, seen: Array, applied: Array, window: int | None) -> Design:
    """Design the filter. `seen` and `applied` are the typical sizes of the observation and the action."""
    if loop.circuit.wiring == "direct":
        raise NoDesign(bound, "The direct wiring has no base controller whose margins to keep. Use the youla wiring.")
    n_y = loop.model.n_measurements
    # A filter that starts anew in every window would not have its frequency response. So that gets a gain alone.
    sections = np.zeros((n_y, 0 if window else _N_SECTIONS, 2, 3))
    silent = Filter(sections, np.append(np.zeros(n_y), _FREE_GAIN / seen[n_y:]), applied)
    with engine_threads():
        try:
            design = Design.on(loop, bound, _in_float32(silent))
        except NotLinearisable as error:
            raise NoDesign(bound, str(error)) from error
        _require_room(design)
        if bound.through_saturation:
            _require_room_through_saturation(design)
        if isinstance(bound, Share) and bound.share == 1:
            if loop.n_observations == n_y:
                cause = "A share of 1 is feedforward alone, and this task has no setpoint or measured disturbance."
                raise NoDesign(bound, f"{cause} Ask for less.")
            return design
        return _shrunk_until_proved(_on_grid(design, _LARGEST_GAIN / seen[:n_y]), window)


def _require_room(design: Design) -> None:
    """Refuse a bound that the loop fails even without Q."""
    for point in design.points.distinct:
        found = design.multiple_at(point)
        if found.bound >= 1:
            continue
        where = f"at {found.angle / design.dt:.3g} rad/s and {point.name}"
        if isinstance(design.bound, Share):
            share = found.bound * design.bound.share
            cause = f"The retuned gains alone keep only {share:.2g} of your own gains' margins, {where}. Ask for less."
        else:
            cause = f"The base controller itself is sure of only {found.bound:.2g} of it, {where}. Lower it there."
        raise NoDesign(design.bound, cause)
    for error in design.failed_short_errors():
        raise NoDesign(design.bound, f"Even without Q, the loop is not stable under {error.name}. Ask for less.")


def _require_room_through_saturation(design: Design) -> None:
    if design.obstacle:
        raise NoDesign(design.bound, f"The proof through saturation does not apply, since {design.obstacle}.")
    multiple = design.saturated_multiple(design.bound)
    if multiple == 0:
        cause = "Not even the base controller alone is proved through saturation. No loop of an unstable plant can be."
        raise NoDesign(design.bound, cause)
    if multiple < 1:
        cause = f"Through saturation, the base controller itself is proved for only {multiple:.2g} of it. Ask for less."
        raise NoDesign(design.bound, cause)


def _on_grid(design: Design, largest: Array) -> Design:
    """Give the design a filter that holds on a grid, and that is at most `largest` for each innovation."""
    points = design.points.distinct
    grid = Grid.of(points, design.n_steps)
    at_points = [AtPoint.of(point, design.bound, design.dt, grid.angles) for point in points]
    conditions: list[Condition] = [*at_points]
    if not design.obstacle:
        conditions += [AgainstALoad(each.between[Q, ERROR]) for each in at_points]
    conditions += [UnderShortError.of(error, grid.angles) for error in design.short_errors or ()]
    multipliers = {}
    if design.bound.through_saturation:
        wanted = target_of(conditions, grid.angles, largest)
        for point in points:
            loop = Saturated.of(point, design.n_steps)
            condition = ThroughSaturation.of(loop, design.bound, design.dt, grid.angles, wanted)
            if not np.isfinite(condition.loop_gain(wanted)).all():
                raise NoDesign(design.bound, _NO_ROOM)
            conditions.append(condition)
            multipliers[point.name] = condition.coefficients
    return replace(design, filter=fitted(conditions, grid, largest, design.filter), multipliers=multipliers)


def _shrunk_until_proved(design: Design, window: int | None) -> Design:
    """Lower a filter that holds on a grid, until it holds at every frequency and with the numbers that run."""
    around = design.filter.scaled(1 / math.sqrt(window or 1))
    for factor in (1.0, 0.95, 0.85, 0.7, 0.5, 0.2, 0.05):
        candidate = _in_float32(around.scaled(factor))
        if replace(design, filter=over_window(candidate, window)).holds():
            return replace(design, filter=candidate)
    raise NoDesign(design.bound, _NO_ROOM)


def _in_float32(around: Filter) -> Filter:
    return Filter(*(values.astype(np.float32).astype(float) for values in vars(around).values()))

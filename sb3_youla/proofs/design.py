"""Designs the filter with which every REN of gain 1 keeps the margins that were asked for."""

import json
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium.spaces import Space

from sb3_youla.engine.threads import engine_threads
from sb3_youla.linear.responses import Least, gain, response, telling_angles
from sb3_youla.linear.rest import NotLinearisable
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.error_bounds import ErrorBound, Share
from sb3_youla.proofs.filter_fit import fit_sections
from sb3_youla.proofs.points import Points, base_points
from sb3_youla.proofs.ports import ERROR, Port, Q, blocks_of, seen_by
from sb3_youla.proofs.small_gain import Point
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.systems import Matrices
from youla_envs.progress import waiting
from youla_envs.spaces import SignalBox

_N_SECTIONS = 2
#: In typical actions for a typical input: the most that an innovation is amplified where the margins would allow
#: more, since a steeper filter is harder to learn behind; and feedforward's gain, which is as good as no bound.
_LARGEST_GAIN = 3.0
_FREE_GAIN = 1000.0
#: The design is for this much more error than was asked for, since Q's constant part can move the point of rest.
_SLACK = 1.03


class NoDesign(ValueError):
    """The error for a loop whose margins no filter can keep. `cause` says why."""

    def __init__(self, bound: ErrorBound, cause: str) -> None:
        super().__init__(f"No design exists for this {bound.name}. {cause} Or leave out {bound.name}.")
        self.cause = cause


@dataclass(frozen=True, eq=False)
class Design:
    """A filter, with the error that it is for and the linearised loops on which that can be checked.

    :ivar n_steps: The length of the task's episodes.
    """

    bound: ErrorBound
    filter: Filter
    points: Points
    dt: float
    n_steps: int

    def to_dict(self) -> dict[str, Any]:
        """Return all but the bound, as plain data."""

        def plain(system: Matrices | None) -> list[Any] | None:
            return None if system is None else [_plain(matrix) for matrix in system]

        return {
            "filter": {name: _plain(values) for name, values in vars(self.filter).items()},
            "points": [[point.name, plain(point.opened), plain(point.T_own)] for point in self.points.distinct],
            "checked": self.points.checked,
            "left_out": self.points.left_out,
            "dt": self.dt,
            "n_steps": self.n_steps,
        }

    @classmethod
    def from_dict(cls, bound: ErrorBound, data: dict[str, Any]) -> Self:
        around = Filter(**{name: _array(values) for name, values in data["filter"].items()})
        distinct = []
        for name, opened, own in data["points"]:
            T_own = None if own is None else Matrices(*map(_array, own))
            distinct.append(Point(name, Matrices(*map(_array, opened)), T_own))
        points = Points(distinct, data["checked"], data["left_out"])
        return cls(bound, around, points, data["dt"], data["n_steps"])


def _plain(array: Array) -> dict[str, Any]:
    return {"shape": list(array.shape), "entries": array.ravel().tolist()}


def _array(plain: dict[str, Any]) -> Array:
    return np.array(plain["entries"], dtype=float).reshape(plain["shape"])


def design_key(bound: ErrorBound, window: int | None) -> str:
    """Return the name under which a space holds a design. Stored files rely on it."""
    return json.dumps([bound.as_option(), window], sort_keys=True)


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


def proved_multiple(point: Point, around: Filter, bound: ErrorBound, dt: float) -> Least:
    """Find the multiple of `bound` that is proved at `point`. From 1 on, it is not made more precise."""
    if not isinstance(bound, Share):
        return point.proved_multiple(around, bound, dt, enough=1.0)
    value, angle, lowest = point.proved_share(around, enough=bound.share)
    return Least(value / bound.share, angle, lowest / bound.share)


def over_window(around: Filter, window: int | None) -> Filter:
    """Return the filter to check for a Q that runs over a window of K steps, which multiplies its gain by √K."""
    return around.scaled(math.sqrt(window or 1))


@waiting("Designing the filter that keeps the margins")
def make_design(loop: ClosedLoop, bound: ErrorBound, seen: Array, applied: Array, window: int | None) -> Design:
    """Design the filter. `seen` and `applied` are the typical sizes of the observation and the action."""
    if loop.circuit.wiring == "direct":
        raise NoDesign(bound, "The direct wiring has no base controller whose margins to keep. Use the youla wiring.")
    with engine_threads():
        try:
            points = base_points(loop, applied)
        except NotLinearisable as error:
            raise NoDesign(bound, str(error)) from error
        n_y = loop.model.n_measurements
        # A filter that starts anew in every window would not have its frequency response. So that gets a gain alone.
        sections = np.zeros((n_y, 0 if window else _N_SECTIONS, 2, 3))
        silent = Filter(sections, np.append(np.zeros(n_y), _FREE_GAIN / seen[n_y:]), applied)
        design = Design(bound, _in_float32(silent), points, loop.task.dt, loop.n_steps)
        _require_room(design)
        if bound == Share(1.0):
            if loop.n_observations == n_y:
                cause = "A share of 1 is feedforward alone, and this task has no setpoint or measured disturbance."
                raise NoDesign(bound, f"{cause} Ask for less.")
            return design
        return _shrunk_until_proved(design, _fitted(design, _LARGEST_GAIN / seen[:n_y]), window)


def _require_room(design: Design) -> None:
    """Refuse a bound that the loop fails even without Q."""
    for point in design.points.distinct:
        found = proved_multiple(point, design.filter, design.bound, design.dt)
        if found.bound >= 1:
            continue
        where = f"at {found.angle / design.dt:.3g} rad/s and {point.name}"
        if isinstance(design.bound, Share):
            share = found.bound * design.bound.share
            cause = f"The retuned gains alone keep only {share:.2g} of your own gains' margins, {where}. Ask for less."
        else:
            cause = f"The base controller itself is sure of only {found.bound:.2g} of it, {where}. Lower it there."
        raise NoDesign(design.bound, cause)


class _Responses(NamedTuple):
    """The responses between the ports at one point, and the bound W on the error that the design is for."""

    between: dict[tuple[Port, Port], Array]
    W: Array

    @classmethod
    def of(cls, point: Point, design: Design, angles: Array) -> Self:
        whole = response(point.opened, angles)
        between = {ports: whole[:, rows, columns] for ports, (rows, columns) in blocks_of(point.opened).items()}
        T = between[ERROR, ERROR]
        T_own = T if point.T_own is None else response(point.T_own, angles)
        W = design.bound.sizes(angles, design.dt, gain(T_own))
        used = W * gain(T)  # of the base's own margin, and below 1
        return cls(between, W * np.minimum(_SLACK, (1 + used) / (2 * used + 1e-300)))

    def loop_gain(self, magnitudes: Array) -> Array:
        """Return the gain around Q, for a filter of these magnitudes, (angles, innovations)."""
        F = magnitudes[..., None]
        gains = {(i, j): gain(F * block if i == Q else block) for (i, j), block in self.between.items()}
        return seen_by(Q, gains, {ERROR: self.W})

    def each_alone(self) -> Array:
        """Return the gain around Q through each innovation, without a filter."""
        n_innovations = self.between[Q, Q].shape[1]
        return np.transpose([self.loop_gain(alone) for alone in np.eye(n_innovations)])


def _fitted(design: Design, largest: Array) -> Filter:
    """Fit a filter to the most that the points allow on a grid, which is at most `largest` for each innovation."""
    lowest = min(1 / design.n_steps, 0.03)  # what is slower than an episode matters little to the cost
    angles = telling_angles([point.opened for point in design.points.distinct], lowest / 100, 240)
    responses = [_Responses.of(point, design, angles) for point in design.points.distinct]

    def loop_gain(magnitudes: Array) -> Array:
        return np.max([each.loop_gain(magnitudes) for each in responses], axis=0)

    # Every innovation gets the same part of the gain around Q, unless that would be more than `largest`.
    alone = np.max([each.each_alone() for each in responses], axis=0)
    part = np.ones((len(angles), 1))
    for _ in range(12):
        target = 1 / np.hypot(alone / part, 1 / largest)
        part = np.minimum(part / np.maximum(loop_gain(target), 1e-9)[:, None], 1.0)
    n_sections = design.filter.sections.shape[1]
    sections, gains = zip(*(fit_sections(angles, column, lowest, n_sections) for column in target.T), strict=True)
    n_y = len(gains)
    around = Filter(np.array(sections), np.append(gains, design.filter.input_gains[n_y:]), design.filter.output_gains)
    excess = max(float(loop_gain(around.magnitudes(angles)[:, :n_y]).max()), 1.0)
    return around.scaled(1 / excess)


def _shrunk_until_proved(design: Design, around: Filter, window: int | None) -> Design:
    """Lower a filter that holds on a grid, until it holds at every frequency and with the numbers that run."""
    around = around.scaled(1 / math.sqrt(window or 1))
    for factor in (1.0, 0.95, 0.85, 0.7, 0.5, 0.2, 0.05):
        candidate = _in_float32(around.scaled(factor))
        checked = over_window(candidate, window)
        found = (proved_multiple(point, checked, design.bound, design.dt) for point in design.points.distinct)
        if all(each.bound >= 1 for each in found):
            return replace(design, filter=candidate)
    raise NoDesign(design.bound, "It leaves next to no room for feedback beside the base controller. Ask for less.")


def _in_float32(around: Filter) -> Filter:
    return Filter(*(values.astype(np.float32).astype(float) for values in vars(around).values()))

"""Linearises a loop at all its points of rest."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sb3_youla.linear.linearisation import Linearisation, connected_part
from sb3_youla.linear.rest import NoRest, NotLinearisable, Rest
from sb3_youla.nets.network import Network
from sb3_youla.proofs.operating_points import NOMINAL, operating_points
from sb3_youla.proofs.ports import ERROR, PORTS, between_ports, blocks_of, opened_at
from sb3_youla.proofs.saturation import limited_at, obstacle_in
from sb3_youla.proofs.small_gain import Point, are_alike, complementary_sensitivity
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.gains import spectral_radius
from youla_envs.modelling.systems import Matrices

_AT_A_LIMIT = "an input rests at its limit"
NO_REST = "the loop does not come to rest"
_KINK = "it rests on a kink"


class Points(NamedTuple):
    """The linearisations of a loop that differ from each other.

    :ivar checked: The names of all the operating points that they stand for.
    :ivar left_out: For each of the others, why it has none.
    """

    distinct: list[Point]
    checked: list[str]
    left_out: dict[str, str]

    def joined(self, other: "Points") -> "Points":
        """Add the linearisations of the same operating points in another loop. What either leaves out is left out."""
        left_out = self.left_out | other.left_out
        checked = [name for name in self.checked if name not in left_out]
        new = [point for point in other.distinct if not any(map(point.is_like, self.distinct))]
        return Points([*self.distinct, *new], checked, left_out)


class _Rests(NamedTuple):
    found: dict[str, Rest]
    left_out: dict[str, str]


def _rests(nominal: Rest, states: dict[str, Array]) -> _Rests:
    """Follow a loop from its nominal point of rest to each of the `states`, and keep those with a linearisation."""
    rests = _Rests({}, {})
    for name, state in states.items():
        try:
            rest = nominal if name == NOMINAL else nominal.moved(state)
            if rest.is_at_a_limit:
                rests.left_out[name] = _AT_A_LIMIT
            else:
                rests.found[name] = rest
        except NoRest:
            rests.left_out[name] = NO_REST
    return rests


@lru_cache(maxsize=8)
def _base_rests(loop: ClosedLoop) -> _Rests:
    """Find where the base controller rests. Raises `NotLinearisable` unless it does so at the nominal point."""
    nominal = Rest.of(loop)
    if nominal.is_at_a_limit:
        raise NotLinearisable("An input rests at its limit, where no feedback passes. Centre the setpoint's range.")
    nominal.require_smooth()
    if not _is_stable_when_opened(nominal.open_loop):
        raise NoRest("At its point of rest the base loop is not stable. Examine it with check_task.")
    rests = _rests(nominal, operating_points(loop))
    for name, rest in list(rests.found.items()):
        try:
            rest.require_smooth()
        except NotLinearisable:
            rests.left_out[name] = _KINK
        if not _is_stable_when_opened(rest.open_loop):
            rests.left_out[name] = NO_REST
    return _Rests({name: rest for name, rest in rests.found.items() if name not in rests.left_out}, rests.left_out)


@lru_cache(maxsize=1)  # all the points of a linear loop share one linearisation
def _is_stable_when_opened(loop: Linearisation) -> bool:
    opened = between_ports(loop, np.ones(loop.inputs.sizes["action"]), PORTS, PORTS)
    return spectral_radius(connected_part(opened).A) < 1


@lru_cache(maxsize=8)
def _plain_loops(loop: ClosedLoop) -> tuple[ClosedLoop, ClosedLoop]:
    """Return the loop without a spread, and the same under the user's own gains."""
    if loop.draws.spread is not None:
        loop = loop.changed(spread=None)
    return loop, loop.own


def base_points(loop: ClosedLoop, input_sizes: Array) -> Points:
    """Linearise the loop where it rests while Q is silent. It must rest wherever the user's own controller does."""
    plain, own = _plain_loops(loop)
    rests = _base_rests(plain)
    own_rests = _base_rests(own)
    for name in own_rests.found:
        if rests.left_out.get(name) == NO_REST:
            raise NoRest(
                f"With the retuned gains the loop does not come to rest at {name}, though with your own it does."
            )
    return _points(rests, own_rests, input_sizes, with_limit=obstacle_in(plain) is None)


def nominal_rest(loop: ClosedLoop) -> Rest:
    return _base_rests(_plain_loops(loop)[0]).found[NOMINAL]


def trained_points(loop: ClosedLoop, network: Network, window: int | None, input_sizes: Array) -> Points:
    """Linearise the loop where it rests with its Q, whose constant part can move it."""
    plain, own = _plain_loops(loop)
    own_rests = _base_rests(own)
    states = {name: state for name, state in operating_points(plain).items() if name in own_rests.found}
    return _points(_rests(Rest.of(plain, network, window), states), own_rests, input_sizes)


def _points(rests: _Rests, own_rests: _Rests, input_sizes: Array, with_limit: bool = False) -> Points:
    points = Points([], [], rests.left_out | own_rests.left_out)
    seen: list[tuple[Matrices, Matrices]] = []
    for name, rest in rests.found.items():
        if name not in own_rests.found:
            continue
        points.checked.append(name)
        opened = opened_at(rest, input_sizes)
        own = opened_at(own_rests.found[name], input_sizes)
        if any(are_alike(opened, first) and are_alike(own, second) for first, second in seen):
            continue
        seen.append((opened, own))
        T_own = None
        if not are_alike(_without_action(opened), _without_action(own)):
            T_own = complementary_sensitivity(own_rests.found[name], input_sizes)
        limited = limited_at(rest, input_sizes) if with_limit else None
        points.distinct.append(Point(name, connected_part(opened), T_own, limited))
    return points


def _without_action(opened: Matrices) -> Matrices:
    """Return −T alone."""
    rows, columns = blocks_of(opened)[ERROR, ERROR]
    return Matrices(opened.A, opened.B[:, columns], opened.C[rows], opened.D[rows, columns])

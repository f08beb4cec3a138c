"""Lags and delays that are shorter than a sample, ahead of a plant that runs in continuous time.

Such an error is small at the plant's input. But it moves the zeros that sampling gives the plant, so in the sampled
plant it can be far more than any bound allows. So the loop is closed around each of a few such plants, and checked.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from sb3_youla.linear.linearisation import connected_part
from sb3_youla.linear.responses import gain, has_gain_below_one, response, telling_angles
from sb3_youla.linear.rest import Rest
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.error_bounds import ErrorBound
from sb3_youla.proofs.linear_loop import plant_near
from sb3_youla.proofs.ports import ERROR, Q, between_ports, blocks_of
from sb3_youla.proofs.small_gain import Point, filtered
from youla_envs.checks import Array
from youla_envs.modelling.systems import Matrices

#: In samples.
_LAGS = 0.2, 0.5, 1.0
_DELAYS = 0.25, 0.5
#: A pole that is nearer to 0 is a delay's, or has died out within a sample. Then the plant's motion there is unknown.
_LEAST_POLE = 1e-6


class ShortError(NamedTuple):
    """One such error, which is `multiple` times the bound in continuous time, and the loop from ũ to ỹ under it."""

    name: str
    multiple: float
    seen_by_q: Matrices

    def is_tolerated(self, around: Filter) -> bool:
        """Tell whether the loop is stable under it with every Q of gain below 1, inside this filter."""
        return has_gain_below_one(filtered(self.seen_by_q, around))


def short_errors(rest: Rest, point: Point, bound: ErrorBound, input_sizes: Array) -> list[ShortError] | None:
    """List those that are within `bound` at this rest, but that the theorem on the sampled plant does not cover.

    It returns None for a plant that is not the samples of any that runs in continuous time.
    """
    plant = _plant_at(rest, input_sizes)
    poles = np.linalg.eigvals(plant.A)
    if ((np.abs(poles.imag) < _LEAST_POLE) & (poles.real < _LEAST_POLE)).any():
        return None
    angles = telling_angles([point.opened], 1e-3, 120)
    if point.T_own is None:
        rows, columns = blocks_of(point.opened)[ERROR, ERROR]
        T_own = response(point.opened, angles)[:, rows, columns]
    else:
        T_own = response(point.T_own, angles)
    W = bound.sizes(angles, rest.loop.task.dt, gain(T_own))
    found = []
    for name, factor, wrong in _wrong_plants(plant, angles):
        multiple = float((np.abs(factor - 1) / W).max())
        if multiple >= 1 or _is_within(plant, wrong, angles, W):
            continue
        loop = rest.open_loop.with_plant(wrong._replace(B=wrong.B / input_sizes))
        found.append(ShortError(name, multiple, connected_part(between_ports(loop, input_sizes, [Q], [Q]))))
    return found


def _plant_at(rest: Rest, input_sizes: Array) -> Matrices:
    """Linearise the plant, with its states and its inputs in units of their sizes."""
    n = rest.open_loop.n_plant_states
    A, B, C, D = plant_near(rest.loop, {}, rest.z[:n], rest.u)
    sizes = rest.sizes[:n]
    return connected_part(Matrices(A * sizes / sizes[:, None], B * input_sizes / sizes[:, None], C * sizes, D))


def _wrong_plants(plant: Matrices, angles: Array) -> Iterator[tuple[str, Array, Matrices]]:
    """Yield each error's name, its response in continuous time, and the exact samples of the plant behind it."""
    A, B, C, D = plant
    n, m = B.shape
    with_input = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])
    rates = scipy.linalg.logm(with_input).real

    def behind(by_memory: Array, kept: float) -> Matrices:
        """Add a memory of the input, which takes the part `by_memory` of the input's effect."""
        joined = np.block([[A, by_memory], [np.zeros((m, n)), kept * np.eye(m)]])
        return Matrices(joined, np.vstack([B - by_memory, (1 - kept) * np.eye(m)]), np.pad(C, ((0, 0), (0, m))), D)

    for lag in _LAGS:
        fading = scipy.linalg.expm(rates - np.diag(np.append(np.zeros(n), np.full(m, 1 / lag))))
        yield f"a lag of {lag:g} samples", 1 / (1 + 1j * lag * angles), behind(fading[:n, n:], np.exp(-1 / lag))
    for delay in _DELAYS:
        in_time = scipy.linalg.expm((1 - delay) * rates)[:n, n:]
        yield f"a delay of {delay:g} samples", np.exp(-1j * delay * angles), behind(B - in_time, 0.0)


def _is_within(plant: Matrices, wrong: Matrices, angles: Array, W: Array) -> bool:
    """Tell whether the `wrong` plant is the model behind an error below W. With more sensors than inputs it is not."""
    n_measurements, n_inputs = plant.D.shape
    if n_measurements > n_inputs:
        return False
    P = response(plant, angles)
    units = np.abs(P).max(axis=(0, 2))[:, None] + 1e-300
    error = np.linalg.pinv(P / units) @ ((response(wrong, angles) - P) / units)
    return bool((gain(error) <= W).all())

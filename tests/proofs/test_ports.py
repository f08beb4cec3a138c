"""The one formula for the gain that a port sees, against closing the other ports by hand."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sb3_youla.proofs.ports import ERROR, Port, Q, seen_by

THIRD = Port("sensor", reads="observation", drives="shift")
ALL = ERROR, THIRD, Q


def as_gains(G):
    return {(a, b): np.abs(G[i, j]) for (i, a), (j, b) in itertools.product(enumerate(ALL), repeat=2)}


def closed(G, deltas):
    """What the first port sees, once the others are closed through `deltas`."""
    D = np.diag(deltas)
    return G[0, 0] + G[0, 1:] @ D @ np.linalg.solve(np.eye(2) - G[1:, 1:] @ D, G[1:, 0])


@given(st.integers(0, 10**6))
def test_no_closing_within_the_bounds_shows_more_and_the_worst_shows_as_much(seed):
    rng = np.random.default_rng(seed)
    G = rng.uniform(0, 0.45, (3, 3)) * np.exp(2j * np.pi * rng.random((3, 3)))
    bounds = rng.uniform(0, 1, 2)
    most = seen_by(ERROR, as_gains(G), {THIRD: bounds[0], Q: bounds[1]})
    assert most == pytest.approx(closed(np.abs(G), bounds))
    for _ in range(20):
        assert abs(closed(G, bounds * np.exp(2j * np.pi * rng.random(2)))) <= most * (1 + 1e-12)


def test_two_ports_that_upset_the_loop_only_together_leave_no_bound():
    G = np.array([[0.1, 0.1, 0.1], [0.1, 0.0, 1.1], [0.1, 1.1, 0.0]])
    assert seen_by(ERROR, as_gains(G), {THIRD: 1.0, Q: 0.5}) < np.inf
    assert seen_by(ERROR, as_gains(G), {THIRD: 1.0, Q: 1.0}) == np.inf

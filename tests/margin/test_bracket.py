"""The steered search for a margin ends where one on all the episodes does, with fewer of them."""

import math

from hypothesis import given
from hypothesis import strategies as st

from sb3_youla.margin.bracket import Answer, Bracket

LADDER = [0.075, 0.15, 0.225, 0.3, 0.6, 1.2, 2.4]


def search(whole, rough, is_steered, restless=(math.inf, math.inf)):
    """The margin under a limit of 2, and the number of times that all the episodes ran."""
    bracket = Bracket(LADDER, lambda size: size / 50, 2.0, Answer(whole(0), rough(0), False), is_steered)
    n_whole = 0
    while (question := bracket.question()) is not None:
        size = question.size
        is_restless = question.asks_rest and restless[0] <= size <= restless[1]
        bracket.record(question, Answer((whole if question.is_whole else rough)(size), rough(size), is_restless))
        n_whole += question.is_whole
    return bracket.held, n_whole


@given(st.floats(0.01, 4), st.floats(0.5, 2), st.floats(0.8, 1.2), st.floats(0.01, 4), st.floats(0.01, 4))
def test_it_ends_where_the_whole_search_does_however_the_few_mislead(edge, level, slope, rare_cliff, cycle):
    def rough(size):
        return level * (1 + slope * (size / edge) ** 2)

    def whole(size):
        return math.inf if size > rare_cliff else 1 + (size / edge) ** 2

    held, _ = search(whole, rough, True, (cycle, math.inf))
    assert held == search(whole, rough, False, (cycle, math.inf))[0]
    assert 0.97 * min(edge, rare_cliff, cycle, 2.4) <= held <= min(edge, rare_cliff, cycle)


def test_it_saves_runs_and_still_sees_a_failure_below_sizes_that_hold():
    def cost(size):
        return 1 + size**2

    assert [search(cost, cost, is_steered)[1] for is_steered in (True, False)] == [2, 11]
    assert search(cost, cost, True, restless=(0.14, 0.16))[0] < 0.14

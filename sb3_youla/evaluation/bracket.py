"""The search for the margin on one axis, with as few runs of all the episodes as it can."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

#: The first rung that fails is halved at most so many times.
_HALVINGS = 10
#: If so many whole answers have not settled an axis, its few episodes mislead, and are no longer asked.
_PATIENCE = 4


class Question(NamedTuple):
    """A size of error to try: on all the episodes if it `is_whole`, and otherwise on a few."""

    size: float
    is_whole: bool


class Answer(NamedTuple):
    """The mean cost of all the episodes, or NaN if they did not run; that of the few; and whether the loop rests."""

    cost: float
    rough_cost: float
    rests: bool


class _Open(Exception):
    """The search cannot go on without the answer to the `Question` that is its argument."""


class Bracket:
    """A search that climbs a `ladder` of sizes, and then halves the first step that fails.

    A few episodes steer it. The two sizes between which it ends are then tried on all the episodes, and the search is
    steered anew if one of them turns out otherwise.

    :param precision: Returns how narrow a step below a size must get.
    :param limit: The mean cost up to which a controller holds.
    :param nominal: The whole answer without an error, which holds.
    :param is_steered: If false, every size is tried on all the episodes.
    :ivar held: Once there is no question left, the largest size that holds, below the smallest that was found to fail.
    """

    def __init__(
        self,
        ladder: Sequence[float],
        precision: Callable[[float], float],
        limit: float,
        nominal: Answer,
        is_steered: bool,
    ) -> None:
        self._ladder = ladder
        self._precision = precision
        self._limit = limit
        self._is_steered = is_steered
        self._rough: dict[float, Answer] = {}
        self._whole = {0.0: nominal}
        self.held = 0.0

    def record(self, question: Question, answer: Answer) -> None:
        answers = self._whole if question.is_whole else self._rough
        answers[question.size] = answer

    def question(self) -> Question | None:
        """Return what to try next, or None if the search is done."""
        try:
            ends = self._ends()
        except _Open as needed:
            return needed.args[0]
        self.held = ends[0]
        unsure = [size for size in ends if size not in self._whole]
        return Question(unsure[0], is_whole=True) if unsure else None

    def _ends(self) -> list[float]:
        """Search from the start, with the answers so far. Return the size that holds, and any that fails."""
        held = 0.0
        for failed in self._ladder:
            if not self._holds(failed):
                break
            held = failed
        else:
            return [held]
        for _ in range(_HALVINGS):
            if failed - held <= self._precision(failed):
                break
            middle = (held + failed) / 2
            if self._holds(middle):
                held = middle
            else:
                failed = middle
        return [held, failed]

    def _holds(self, size: float) -> bool:
        if size in self._whole:
            return self._is_within(self._whole[size])
        if not self._is_steered:
            raise _Open(Question(size, is_whole=True))
        failed = min((each for each, answer in self._whole.items() if not self._is_within(answer)), default=math.inf)
        if size > failed:
            return False
        held = max(each for each in self._whole if each < failed)
        if size > held and len(self._whole) > _PATIENCE:
            raise _Open(Question(size, is_whole=True))
        if size not in self._rough:
            raise _Open(Question(size, is_whole=False))
        rough = self._rough[size]
        # The few episodes are taken to differ from the whole as they do at the nearest size that holds.
        known = self._whole[min((each for each in self._whole if each <= held), key=lambda each: abs(each - size))]
        ratio = known.cost / known.rough_cost if known.cost * known.rough_cost > 0 else 1.0
        if rough.rests and ratio * rough.rough_cost <= self._limit:
            return True
        if size < held:  # a failure below a size that holds is too odd to take on trust
            raise _Open(Question(size, is_whole=True))
        return False

    def _is_within(self, answer: Answer) -> bool:
        return answer.rests and answer.cost <= self._limit

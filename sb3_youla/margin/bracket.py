"""The search for the margin on one axis, with as few runs of all the episodes as it can."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

#: The first rung that fails is halved at most so many times.
_HALVINGS = 10
#: If so many whole answers have not settled an axis, its few episodes mislead, and are no longer asked.
_PATIENCE = 4


class Question(NamedTuple):
    """A size of error to try: on all the episodes if it `is_whole`, and otherwise on a few.

    :ivar asks_rest: Whether to see if the loop comes to rest, too.
    """

    size: float
    is_whole: bool
    asks_rest: bool = True


class Answer(NamedTuple):
    """The mean cost of the episodes that ran, that of the few, and whether the loop was seen not to come to rest."""

    cost: float
    rough_cost: float
    is_restless: bool


class _Open(Exception):
    """The search cannot go on without the answer to the `Question` that is its argument."""


class Bracket:
    """A search that climbs a `ladder` of sizes, and then halves the first step that fails.

    A few episodes steer it. The size at which it ends is then tried on all the episodes. That also shows how the few
    differ from the whole there, and with this the search is steered anew, until it ends on a size that has held on all.
    The next size must then fail on all too, unless the few leave no doubt.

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
            self.held, failed = self._search()
        except _Open as needed:
            return needed.args[0]
        if self.held not in self._whole:
            return self._whole_question(self.held)
        if failed is None or failed in self._whole:
            return None
        rough = self._rough.get(failed)
        if rough is None or rough.is_restless or self._estimate(failed, self.held) > self._limit + abs(self._limit) / 2:
            return None
        return self._whole_question(failed)

    def _estimate(self, size: float, near: float) -> float:
        """Estimate the whole cost at `size`, if the few episodes differ from the whole as they do at `near`."""
        known = self._whole[near]
        ratio = known.cost / known.rough_cost if known.cost * known.rough_cost > 0 else 1.0
        return ratio * self._rough[size].cost

    def _whole_question(self, size: float) -> Question:
        return Question(size, is_whole=True, asks_rest=not (size in self._rough and size in self._ladder))

    def _search(self) -> tuple[float, float | None]:
        """Search from the start, with the answers so far. Return the size that holds, and the next, if that fails."""
        held = 0.0
        for failed in self._ladder:
            if not self._holds(failed):
                break
            held = failed
        else:
            return held, None
        for _ in range(_HALVINGS):
            if failed - held <= self._precision(failed):
                break
            middle = (held + failed) / 2
            if self._holds(middle):
                held = middle
            else:
                failed = middle
        return held, failed

    def _holds(self, size: float) -> bool:
        rough = self._rough.get(size)
        if rough is not None and rough.is_restless:
            return False
        if size in self._whole:
            return self._is_within(self._whole[size])
        if not self._is_steered:
            raise _Open(self._whole_question(size))
        failed = min((each for each, answer in self._whole.items() if not self._is_within(answer)), default=math.inf)
        if size > failed:
            return False
        holding = [each for each in self._whole if each < failed]
        if size > max(holding) and len(self._whole) > _PATIENCE:
            raise _Open(self._whole_question(size))
        if rough is None:
            answers = [*self._rough.values(), *self._whole.values()]
            asks_rest = size in self._ladder or any(answer.is_restless for answer in answers)
            raise _Open(Question(size, is_whole=False, asks_rest=asks_rest))
        if self._estimate(size, min(holding, key=lambda each: abs(each - size))) <= self._limit:
            return True
        if size < max(holding):  # a failure below a size that holds is too odd to take on trust
            raise _Open(self._whole_question(size))
        return False

    def _is_within(self, answer: Answer) -> bool:
        return not answer.is_restless and answer.cost <= self._limit

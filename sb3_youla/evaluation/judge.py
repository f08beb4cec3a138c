"""The one rule by which new weights or gains are accepted: they cost less on fixed episodes, and pass every check."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from youla_envs.checks import Array

#: The parts of a change that are tried in turn, if a judge refuses the whole.
PARTS = 1.0, 0.85, 0.7, 0.5, 0.25
T = TypeVar("T")


def is_no_worse(costs: Array, reference: Array) -> bool:
    """Compare costs of the same episodes, with a standard error to spare, so that luck is not taken for progress.

    An episode whose reference is infinite says nothing. If most are, nothing is approved.
    """
    counts = np.isfinite(reference)
    if counts.mean() <= 0.5 or not np.isfinite(costs[counts]).all():
        return False
    gaps = costs[counts].astype(float) - reference[counts]
    return bool(gaps.mean() + gaps.std() / np.sqrt(gaps.size) <= 0)


class Judge(ABC, Generic[T]):
    """A set of fixed episodes on which candidates are compared.

    :ivar checks: Each test that a candidate must pass, under the objection to one that fails it. The quick come first.
    """

    checks: dict[str, Callable[[T], bool]]

    @abstractmethod
    def cost(self, candidate: T) -> float: ...

    def objection(self, candidate: T) -> str | None:
        """Say why a candidate may not be handed back, however little it costs; or None if it may."""
        return next((objection for objection, passes in self.checks.items() if not passes(candidate)), None)

    def accepts(self, candidate: T) -> bool:
        return self.objection(candidate) is None

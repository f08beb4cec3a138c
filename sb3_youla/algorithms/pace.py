"""How large a trainer's steps are: as the user gave them, or sized to the plant."""

import math
from dataclasses import dataclass

from sb3_youla.algorithms.descent import Step, StepRule
from sb3_youla.algorithms.sizing import Probes, size_steps
from sb3_youla.evaluation.judge import Judge
from youla_envs.checks import Array

#: The learning rate of a trainer that is given none. Where it sizes its steps, those make up the difference.
RATE = 0.01
#: A cost that has risen by this share of the base controller's shows that a step was too large.
SETBACK = 0.25
#: After a setback the rate is halved, but never below this share. It grows back by a factor with each new low.
_LEAST_RATE = 1 / 64
_REGROWTH = 1.1


class Pace(StepRule):
    """The first link of every chain. This one keeps to the rate that the user gave."""

    if_set_back = "the steps are too large. Lower the learning rate, or leave it to be sized to the plant."

    def begin(self, weights: Array, judge: Judge[Array]) -> None:
        """Get ready to train on from `weights`, under this judge."""

    def scale(self, step: Step) -> Step:
        """Take a gradient to the size of each weight."""
        return step

    def review(self, weights: Array, cost: float, base_cost: float) -> Array | None:
        """Take note of a validation. Return any earlier weights from which training should go on."""
        return None


@dataclass(eq=False)
class SelfSizing(Pace):
    """A pace that probes the plant once. After a setback it returns to the `safe_weights`, and halves the rate.

    :ivar sizes: Of a step in each weight, and `cost_size` of the cost.
    :ivar safe_weights: Those that have cost least in validation, whether or not the judge accepts them.
    :ivar is_behind: Whether the last validation had lost half of what those weights gain.
    """

    sizes: Array | None = None
    cost_size: float = 1.0
    safe_weights: Array | None = None
    rate_left: float = 1.0
    is_behind: bool = False
    safe_cost: float = math.inf
    if_set_back = (
        "the network easily upsets the loop. Give policy_kwargs a margin_share, or a larger one, or narrow the wrong "
        "models that it trains on with the env's spread=."
    )

    def begin(self, weights: Array, judge: Judge[Array]) -> None:
        if self.safe_weights is None:
            self.safe_weights = weights
        self.safe_cost = judge.cost(self.safe_weights)

    def prepare(self, weights: Array, probes: Probes) -> Array:
        if self.sizes is None:
            weights, self.sizes, self.cost_size = size_steps(probes, weights)
            self.safe_weights = weights
        return weights

    def __call__(self, step: Step) -> Step:
        return step._replace(rate=step.rate * self.rate_left)

    def scale(self, step: Step) -> Step:
        if self.sizes is None:
            return step
        # Adam would take the gradient of a cost in very small units for rounding.
        gradient = step.vector * self.sizes / min(self.cost_size or 1.0, 1.0)
        return step._replace(vector=gradient, units=self.sizes)

    def review(self, weights: Array, cost: float, base_cost: float) -> Array | None:
        self.is_behind = cost > (self.safe_cost + base_cost) / 2
        if cost < self.safe_cost:
            self.safe_weights = weights
            self.safe_cost = cost
            self.rate_left = min(self.rate_left * _REGROWTH, 1.0)
        elif cost > self.safe_cost + SETBACK * abs(base_cost):
            self.rate_left = max(self.rate_left / 2, _LEAST_RATE)
            return self.safe_weights
        return None

"""The costs of a policy, of the base controller and of its retuned gains, on the same episodes."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.episodes.runner import Runner
from sb3_youla.evaluation.cost import Evaluation, evaluate_traced
from sb3_youla.evaluation.judge import is_no_worse
from sb3_youla.margin.margin_search import NoYardstick
from sb3_youla.retuning.tuning import tunable_gains, tuned_gains
from youla_envs.loop.closed_loop import ClosedLoop


@dataclass(frozen=True)
class Costs:
    """Mean costs. `base_cost` is with the user's own gains, also for a policy that learned on top of retuned ones.

    :ivar interval: The 95% interval of the relative cost, if there is one.
    :ivar is_lower: Whether the policy's cost is below the base's by more than luck.
    """

    n_episodes: int
    cost: float
    base_cost: float
    interval: tuple[float, float] | None
    is_lower: bool
    retuned_cost: float | None = None
    retuned_gains: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, result: Evaluation, retuned_cost: float | None = None, gains: dict[str, float] | None = None) -> Self:
        interval = result.interval if 0 < result.base_cost < math.inf else None
        is_lower = is_no_worse(result.costs, result.base_costs) and result.mean_cost < result.base_cost
        if interval is not None:
            is_lower = interval[1] < 1
        means = result.mean_cost, result.base_cost
        return cls(result.costs.size, *means, interval, is_lower, retuned_cost, gains or {})

    def relative(self, cost: float | None) -> float | None:
        return cost / self.base_cost if cost is not None and 0 < self.base_cost < math.inf else None


def gains_text(gains: dict[str, float]) -> str:
    return ", ".join(f"{name} = {gain:.4g}" for name, gain in gains.items())


def rival_gains(policy: PolicyLike, loop: ClosedLoop, ceilings: Mapping[str, float]) -> dict[str, float]:
    """Retune the law under the policy's own `margin_share`. Return nothing if that cannot be done."""
    share = getattr(getattr(policy, "net", None), "options", {}).get("margin_share", 0.0)
    if tunable_gains(loop):
        with suppress(NoYardstick):  # which the verdict tells of
            return tuned_gains(loop, margin_share=share, ceilings=ceilings)
    return {}


def measure_costs(policy: PolicyLike, loop: ClosedLoop, gains: dict[str, float], n_episodes: int, seed: int) -> Costs:
    """Run them on `loop`. For any `gains`, that must have a spread, so that the draws do not depend on them."""
    result = evaluate_traced(Runner.of(policy, loop), loop, None, n_episodes, seed)
    if not gains:
        return Costs.of(result)
    own, retuned = (loop.changed(gains=each) for each in ({}, gains))
    own_costs = evaluate_traced(Runner.of(None, own), own, None, n_episodes, seed).costs
    retuned_cost = evaluate_traced(Runner.of(None, retuned), retuned, None, n_episodes, seed).mean_cost
    return Costs.of(Evaluation(result.costs, own_costs), retuned_cost, gains)

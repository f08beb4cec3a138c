"""The costs that train and evaluate set side by side."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from sb3_youla.algorithms.tuning import tunable_gains, tuned_gains
from sb3_youla.common.env_access import EnvLike, NotTraced, traced_loop
from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.evaluation.cost import evaluate
from sb3_youla.margin.margin_search import NoYardstick
from youla_envs.progress import waiting


@dataclass(frozen=True)
class Comparison:
    """The mean costs of a policy, the base controller and its retuned gains.

    `base_cost` is with the user's own gains, also for a policy that learned on top of retuned ones.
    """

    cost: float
    base_cost: float
    retuned_cost: float | None = None
    retuned_gains: dict[str, float] = field(default_factory=dict)

    def relative(self, cost: float | None) -> float | None:
        return cost / self.base_cost if cost is not None and 0 < self.base_cost < math.inf else None


def gains_text(gains: dict[str, float]) -> str:
    return ", ".join(f"{name} = {gain:.4g}" for name, gain in gains.items())


def _share_of(model: PolicyLike) -> float:
    network = getattr(getattr(model, "policy", model), "net", None)
    return getattr(network, "options", {}).get("margin_share", 0.0)


@waiting("Comparing costs")
def compare(model: PolicyLike, env: EnvLike, n_episodes: int, seed: int = 0, retune: bool = True) -> Comparison:
    """Measure the costs, all on the same episodes of the nominal plant. Retuning keeps the policy's `margin_share`."""
    try:
        loop = traced_loop(env)
    except NotTraced:
        loop = None
    gains: dict[str, float] = {}
    if loop is not None and loop.circuit.is_retuned:
        gains = {name: loop.circuit.gain_values[name] for name in tunable_gains(loop)}
    elif loop is not None and retune and tunable_gains(loop):
        with suppress(NoYardstick):  # which the verdict has told of
            gains = tuned_gains(loop, margin_share=_share_of(model))
    # Under a spread, even an empty one, one kernel serves all gains.
    nominal: dict[str, Any] = {"spread": {}} if loop is not None and (gains or loop.draws.spread) else {}
    result = evaluate(model, env, n_episodes, seed=seed, **nominal)
    if not gains:
        return Comparison(result.mean_cost, result.base_cost)
    own, retuned = (evaluate(None, env, n_episodes, seed=seed, gains=g, **nominal).mean_cost for g in ({}, gains))
    return Comparison(result.mean_cost, own, retuned, gains)

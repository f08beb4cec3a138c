"""The ceilings on a loop's response, and the tests in which training and retuning must meet them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.episodes.runner import Runner, Trial
from sb3_youla.response.bench import Bench
from sb3_youla.response.meters import tracked_outputs
from sb3_youla.response.steps import StepList
from sb3_youla.response.violations import Excursions, excursions
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop

_N_EPISODES = 1024


@dataclass(frozen=True, eq=False)
class Specification:
    """Ceilings by the names of `CEILINGS`. The states' limits are judged in `work`, the task's own episodes."""

    ceilings: Mapping[str, float]
    loop: ClosedLoop
    bench: Bench
    work: Trial | None

    @classmethod
    def of(cls, loop: ClosedLoop, ceilings: Mapping[str, float], rng: np.random.Generator) -> Self | None:
        """Draw the tests. Return None for a loop that tracks nothing, or that has no base controller in it."""
        if not ceilings or not tracked_outputs(loop.model) or loop.circuit.wiring == "direct":
            return None
        bench = Bench.of(loop, StepList.drawn(loop, rng), rng)
        if "limits" in ceilings and loop.model.limited_states:
            return cls(ceilings, loop, bench, Trial.draw(loop, rng, _N_EPISODES, loop.n_steps))
        return cls({name: ceiling for name, ceiling in ceilings.items() if name != "limits"}, loop, bench, None)

    @cached_property
    def base_excursions(self) -> Excursions:
        assert self.work is not None
        return excursions(Runner.own(self.loop), self.work)

    def use(self, policy: PolicyLike, gains: Mapping[str, float] | None = None) -> dict[str, Array]:
        """Return for each ceiling how much of it is used, in each test or by each state. Above 1 it is missed."""
        figures = self.bench.figures(Runner.of(policy, self.bench.loop), gains)
        ratios = self.bench.ratios(figures)._asdict()
        if self.work is not None:
            ours = excursions(Runner.of(policy, self.loop), replace(self.work, gains=gains))
            over_base = ours.over(self.base_excursions)
            ratios["limits"] = np.maximum(over_base.share, over_base.furthest)
        return {name: ratios[name] / ceiling for name, ceiling in self.ceilings.items()}


def missed(use: Mapping[str, Array]) -> list[str]:
    return [name for name, shares in use.items() if shares.max(initial=0) > 1]

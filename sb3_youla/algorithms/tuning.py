"""Retunes the base law's own gains: what an engineer would try first, and the rival of every learned result."""

import warnings
from dataclasses import replace

import numpy as np
import scipy.optimize

from sb3_youla.algorithms.validation import is_no_worse
from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.evaluation.margin_search import MarginSearch, Yardstick, cost_ceiling, with_spread
from sb3_youla.evaluation.runner import Runner, Trial
from youla_envs.checks import Array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.task import Task, with_retuned
from youla_envs.progress import waiting

#: A gain keeps its sign, and changes by at most this factor.
_REACH = 100.0
_STREAM = 5  # of random numbers, apart from those of the trainers and of `evaluate`


def tunable_gains(loop: ClosedLoop) -> dict[str, float]:
    """Return the user's own gains that retuning may change. A gain of 0 is a term that the user left out."""
    return {name: gain for name, gain in loop.model.law.gains.items() if gain}


class _Problem:
    """The search for better gains. Its variables, the `steps`, are the logarithms of each gain over the user's own.

    :ivar binding: The axes on which earlier tries lost a margin.
    """

    def __init__(self, loop: ClosedLoop, n_episodes: int, rng: np.random.Generator) -> None:
        self.own = tunable_gains(loop)
        self.search = MarginSearch.of(loop, Yardstick(), 128, rng)
        self.own_margins = self.search.margins(self.search.own)
        self.binding: set[str] = set()
        spread = with_spread(loop)
        self.runner = Runner.own(spread)
        starts, values = spread.draws.draw(rng, n_episodes)
        self.trial = Trial(starts, values, Rollouts.draw_noise(spread, rng, n_episodes), loop.n_steps)
        self.nominal = Trial.draw(spread, rng, n_episodes, loop.n_steps)
        self.own_costs = self.runner.costs(self.nominal)
        self.ceiling = cost_ceiling(self.own_costs)

    def gains(self, steps: Array) -> dict[str, float]:
        return {
            name: float(f"{gain * np.exp(step):.4g}")
            for (name, gain), step in zip(self.own.items(), steps, strict=True)
        }

    def cost(self, steps: Array) -> float:
        """Return the mean cost on the spread, plus a penalty for nearing the yardstick's limit on a binding axis."""
        gains = self.gains(steps)
        search = self.search
        total = np.minimum(self.runner.costs(self.trial.with_gains(gains)), self.ceiling).mean()
        if self.binding:
            edges = [{name: min(1.15 * self.own_margins[name], search.caps[name])} for name in sorted(self.binding)]
            costs = search.own.costs(search.trial.with_gains(gains), edges).mean(axis=1)
            excess = (costs - search.limit) / abs(search.limit)
            total += self.ceiling / 10 * np.log1p(np.clip(excess + 0.1, 0, 1e30)).sum()
        return float(total)

    def minimise(self, start: Array) -> Array:
        simplex = start + np.vstack([0 * start, 0.5 * np.eye(len(start))])
        reach = np.log(_REACH)
        options = {
            "initial_simplex": simplex,
            "adaptive": len(start) > 2,
            "xatol": 0.01,
            "fatol": np.inf,
            "maxfev": 150 * len(start),
        }
        bounds = [(-reach, reach)] * len(start)
        return scipy.optimize.minimize(self.cost, start, method="Nelder-Mead", bounds=bounds, options=options).x

    def lost(self, steps: Array) -> set[str]:
        trial = self.search.trial.with_gains(self.gains(steps))
        found = replace(self.search, trial=trial).margins(self.search.own)
        return {name for name, size in found.items() if size < self.own_margins[name]}

    def is_sound(self, steps: Array) -> bool:
        costs = self.runner.costs(self.nominal.with_gains(self.gains(steps)))
        return is_no_worse(costs, self.own_costs) and not self.lost(steps)


@waiting("Retuning the gains")
def tuned_gains(loop: ClosedLoop, n_episodes: int = 512, seed: int = 0) -> dict[str, float]:
    """Find the gains of `tune`, or return the user's own if none are better."""
    if not tunable_gains(loop):
        raise ValueError(
            "The base law has no named gains to tune. Write it as a youla_envs.PID, a python-control system or a "
            "DynamicLaw with gains=."
        )
    rng = np.random.default_rng(np.random.SeedSequence(as_count("seed", seed, 0), spawn_key=(_STREAM,)))
    problem = _Problem(Runner.own(loop).loop, as_count("n_episodes", n_episodes, most=10**6), rng)
    steps = problem.minimise(np.zeros(len(problem.own)))
    for _ in range(3):
        lost = problem.lost(steps) - problem.binding
        if not lost:
            break
        problem.binding |= lost
        steps = problem.minimise(steps / 2)
    for share in (1.0, 0.85, 0.7, 0.5, 0.25):
        if problem.is_sound(share * steps):
            return problem.gains(share * steps)
    return problem.own


def tune(env: EnvLike, *, n_episodes: int = 512, seed: int = 0) -> Task:
    """Retune the base law's named gains, as an engineer would before trying to learn.

    Nelder–Mead lowers the mean cost on the spread that `keep_margins` trains on, without losing a margin of the
    gains that you gave. It is a local search. The env's options count in it, but are not part of the task.

    ```python
    task = sy.tune("CruiseControl-v0")
    print(task.retuned)
    ```

    :param env: A `Task`, its env or its id.
    :param n_episodes: The number of episodes on which each set of gains is tried.
    :param seed: Fixes those episodes.
    :return: The env's task, whose `retuned` holds the gains. Train on it like on any task.
    """
    loop = traced_loop(env, "tune")
    gains = tuned_gains(loop, n_episodes, seed)
    if gains == tunable_gains(loop):
        warnings.warn("Retuning found no better gains that keep the margins, so yours stay.", stacklevel=2)
    return with_retuned(loop.task, gains)

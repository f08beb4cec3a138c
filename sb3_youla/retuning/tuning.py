"""The search for better gains of the base law."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy

from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.episodes.runner import Runner, Trial
from sb3_youla.evaluation.judge import PARTS, Judge, is_no_worse
from sb3_youla.linear.linearisation import whole_states
from sb3_youla.linear.responses import gain, response, telling_angles
from sb3_youla.linear.rest import NotLinearisable, Rest
from sb3_youla.margin.at_rest import LEAST_SHARE
from sb3_youla.margin.margin_search import MarginSearch, Yardstick, cost_ceiling
from sb3_youla.proofs.error_bounds import FLOOR, read_bound
from sb3_youla.proofs.small_gain import complementary_sensitivity, measured_share
from sb3_youla.response.ceilings import CEILINGS, KeepResponse, read_ceilings
from sb3_youla.response.specification import Specification
from youla_envs.checks import Array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import signal_sizes
from youla_envs.loop.imperfections import SAMPLES
from youla_envs.loop.precision import precision_of
from youla_envs.loop.spread import OVERREACH, SHARE, SMALL
from youla_envs.modelling.systems import Matrices
from youla_envs.modelling.task import Task, with_retuned
from youla_envs.progress import waiting

#: A gain keeps its sign, and changes by at most this factor.
_REACH = 100.0
#: Nelder–Mead sees across switches, but needs too many tries for more gains than this. Those follow a gradient, from
#: differences over so large a step in a gain's logarithm that it sees across the small ones.
_FEW_GAINS = 6
_DIFFERENCE = 0.02
#: Among many gains, one is changed only if that lowers the cost by this share.
_LEAST_GAIN = 1e-3
#: The weight of the cost on wrong models. It is small, since their margins are kept by other means.
_OF_SPREAD = 0.1
_STREAM = 5  # of random numbers, apart from those of the trainers and of `evaluate`


def tunable_gains(loop: ClosedLoop) -> dict[str, float]:
    """Return the user's own gains that retuning may change. A gain of 0 is a term that the user left out."""
    return {name: value for name, value in loop.model.law.gains.items() if value}


def _common_errors(search: MarginSearch) -> dict[str, float]:
    """Return a spread of small errors, without a resonance or the delay of one signal.

    With those on top of a common delay the base itself often diverges, and the search would serve those episodes alone.
    """
    axes = search.loop.draws.axes
    return {name: OVERREACH * size for name, size in search.own_margins.items() if not axes[name].is_optional}


class _Shares:
    """The share of the user's own margins that other gains have. A loop without a linearisation loses none."""

    def __init__(self, loop: ClosedLoop) -> None:
        self._loop = loop.changed(spread={})  # in which the gains are quantities
        self._sizes = signal_sizes(loop)[1]
        self._rest: Rest | None = None
        with suppress(NotLinearisable):
            rest = Rest.of(self._loop)
            rest.require_smooth()
            self._rest = None if rest.is_at_a_limit else rest
            self._T_own = complementary_sensitivity(rest, self._sizes)
            self._angles = telling_angles([self._T_own], 1e-4, 150)
            self._tolerated = np.maximum(gain(response(self._T_own, self._angles)), FLOOR)

    def _sensitivity(self, rest: Rest, gains: dict[str, float]) -> Matrices | None:
        """Return T under these gains, or None if the loop has no stable point of rest near the user's own."""
        loop = self._loop
        still = whole_states(loop, np.zeros((1, loop.graphs.n_moving)))
        quantities = loop.graphs.state["quantities"]
        still[:, quantities] = loop.draws.with_gains(still[:, quantities], gains)
        moved = rest.nearby(still[0])
        if moved is None or moved.is_at_a_limit:  # where no feedback passes, T is 0 and says nothing
            return None
        return complementary_sensitivity(moved, self._sizes)

    def rough(self, gains: dict[str, float]) -> float:
        """Measure it on a grid, which is quick."""
        if self._rest is None:
            return 1.0
        T = self._sensitivity(self._rest, gains)
        return 0.0 if T is None else 1 / float((gain(response(T, self._angles)) / self._tolerated).max())

    def sure(self, gains: dict[str, float]) -> float:
        if self._rest is None:
            return 1.0
        T = self._sensitivity(self._rest, gains)
        return 0.0 if T is None else measured_share(T, self._T_own).bound


class _Problem(Judge[Array]):
    """The search for better gains. Its variables, the `steps`, are the logarithms of each gain over the user's own.

    :ivar binding: The axes on which earlier tries lost a margin, and "share" or "response" if they lost that.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        n_episodes: int,
        least_share: float,
        ceilings: Mapping[str, float],
        rng: np.random.Generator,
    ) -> None:
        self.own = tunable_gains(loop)
        keeps_all = least_share >= LEAST_SHARE
        yardstick = Yardstick() if keeps_all else Yardstick(max_error=SMALL[SHARE], max_delay=SMALL[SAMPLES])
        self.search = MarginSearch.of(loop, yardstick, 128, rng)
        self._loop = loop
        self.least_share = least_share
        self.binding: set[str] = set()
        self._lost: dict[tuple[float, ...], set[str]] = {}
        spread = loop
        if loop.draws.spread is None:
            spread = loop.changed(spread=self.search.spread if keeps_all else _common_errors(self.search))
        self.runner = Runner.own(spread).unobserved()
        starts, values = spread.draws.draw(rng, n_episodes)
        dtype = precision_of(loop)
        self.trial = Trial(starts, values, Rollouts.draw_noise(spread, rng, n_episodes), loop.n_steps).in_type(dtype)
        self.nominal = Trial.draw(spread, rng, n_episodes, loop.n_steps, dtype)
        self.own_costs = self.runner.costs(self.nominal)
        self.ceiling = cost_ceiling(self.own_costs)
        self.checks = {
            "nominal": self._costs_no_more,
            "binding": self.keeps_binding,
            "margins": lambda steps: not self.lost(steps),
        }
        self._specification = Specification.of(loop.changed(spread={}), ceilings, rng)

    @property
    def _binding_axes(self) -> list[str]:
        return sorted(self.binding - {"share", "response"})

    def _beyond_ceilings(self, gains: dict[str, float]) -> float:
        """Add up by what share these gains miss each ceiling on the response."""
        if self._specification is None:
            return 0.0
        use = self._specification.use(None, gains)
        return sum(float(np.clip(shares.max(initial=0) - 1, 0, 1e30)) for shares in use.values())

    @cached_property
    def _limit_of_few(self) -> float:
        """The search's limit on the mean cost, for its first few episodes alone."""
        search = self.search
        return Yardstick().limit(float(search.costs(search.own, search.trial.first_block()).mean()))

    @cached_property
    def shares(self) -> _Shares:
        return _Shares(self._loop)

    def gains(self, steps: Array) -> dict[str, float]:
        return {
            name: float(f"{own * np.exp(step):.4g}") for (name, own), step in zip(self.own.items(), steps, strict=True)
        }

    def mean_cost(self, steps: Array) -> float:
        """Mix the nominal cost with that on the spread, which is scaled to be as large under the user's own gains.

        Unscaled, the few wrong models on which the base diverges could outweigh all else.
        """
        nominal, on_spread = self._means(self.gains(steps))
        return (1 - _OF_SPREAD) * nominal + _OF_SPREAD * self._scale * on_spread

    def _means(self, gains: dict[str, float]) -> list[float]:
        costs = (self.runner.costs(trial.with_gains(gains)) for trial in (self.nominal, self.trial))
        return [float(np.minimum(each, self.ceiling).mean()) for each in costs]

    @cached_property
    def _scale(self) -> float:
        nominal, on_spread = self._means(self.own)
        return abs(nominal) / max(abs(on_spread), abs(nominal), 1e-300)

    def cost(self, steps: Array) -> float:
        """Return the `mean_cost`, plus penalties for missing a ceiling or nearing a margin."""
        gains = self.gains(steps)
        search = self.search
        total = self.mean_cost(steps)
        if "share" in self.binding:
            lacking = 1.03 - self.shares.rough(gains) / self.least_share
            total += self.ceiling / 10 * max(lacking, 0.0)
        total += self.ceiling / 10 * np.log1p(self._beyond_ceilings(gains))
        axes = self._binding_axes
        if axes:
            edges = [{name: min(OVERREACH * search.needed(name), search.caps[name])} for name in axes]
            # A few episodes steer the search. Whether a margin is kept is then decided on all of them.
            costs = search.costs(search.own, search.trial.first_block().with_gains(gains), edges).mean(axis=1)
            excess = (costs - self._limit_of_few) / abs(self._limit_of_few)
            total += self.ceiling / 10 * np.log1p(np.clip(excess + 0.1, 0, 1e30)).sum()
        return float(total)

    def minimise(self, start: Array) -> Array:
        reach = np.log(_REACH)
        bounds = [(-reach, reach)] * len(start)
        simplex = start + np.vstack([0 * start, 0.5 * np.eye(len(start))])
        options = {
            "initial_simplex": simplex,
            "adaptive": len(start) > 2,
            "xatol": 0.01,
            "fatol": np.inf,
            "maxfev": 150 * len(start),
        }
        return scipy.optimize.minimize(self.cost, start, method="Nelder-Mead", bounds=bounds, options=options).x

    def descend(self) -> Array:
        """Lower the mean cost along its gradient, whatever that does to the margins."""
        start = np.zeros(len(self.own))
        unit = abs(self.mean_cost(start)) or 1.0
        bounds = [(-np.log(_REACH), np.log(_REACH))] * len(start)
        options = {"eps": _DIFFERENCE, "ftol": _LEAST_GAIN / 10, "maxls": 6, "maxfun": 30 * len(start)}
        return scipy.optimize.minimize(
            lambda steps: self.mean_cost(steps) / unit, start, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    def lost(self, steps: Array) -> set[str]:
        """Return the axes on which these gains lose a margin, and "share" or "response" if they lose that."""
        gains = self.gains(steps)
        key = tuple(gains.values())
        if key not in self._lost:
            self._lost[key] = self._measure_losses(gains)
        return self._lost[key]

    def _measure_losses(self, gains: dict[str, float]) -> set[str]:
        found = self.search.margins(self.search.own, gains)
        lost = {name for name, size in found.items() if size < self.search.needed(name)}
        if self.least_share and self.shares.sure(gains) < self.least_share:
            lost.add("share")
        if self._beyond_ceilings(gains):
            lost.add("response")
        return lost

    def keeps_binding(self, steps: Array) -> bool:
        """Try only what earlier gains have lost. That is the likeliest to be lost again, and quick."""
        gains = self.gains(steps)
        if "share" in self.binding and self.shares.rough(gains) < self.least_share:
            return False
        if self._beyond_ceilings(gains):
            return False
        if not self._binding_axes:
            return True
        search = self.search
        edges = [{name: search.needed(name)} for name in self._binding_axes]
        costs = search.costs(search.own, search.trial.with_gains(gains), edges).mean(axis=1)
        return bool((costs <= search.limit).all())

    def _costs_no_more(self, steps: Array) -> bool:
        return is_no_worse(self.runner.costs(self.nominal.with_gains(self.gains(steps))), self.own_costs)

    def one_by_one(self, wanted: Array) -> Array:
        """Move each gain towards `wanted`, the most useful first, as far as that helps and `keeps_binding`."""
        alone = np.diag(wanted)
        steps = np.zeros(len(wanted))
        lowest = self.mean_cost(steps)
        for move in sorted(alone, key=self.mean_cost):
            for part in (1.0, 0.5, 0.25):
                cost = self.mean_cost(steps + part * move)
                if cost >= lowest - _LEAST_GAIN * abs(lowest):
                    break
                if self.keeps_binding(steps + part * move):
                    steps = steps + part * move
                    lowest = cost
                    break
        return steps

    def solve(self) -> dict[str, float] | None:
        """Lower the `cost`, anew each time that a further margin is lost.

        Any of those tries may be acceptable part of the way back to the user's gains. Return the best that is.
        """
        has_many = len(self.own) > _FEW_GAINS
        wanted = self.descend() if has_many else self.minimise(np.zeros(len(self.own)))
        tries = [wanted]
        for _ in range(3):
            lost = self.lost(tries[-1]) - self.binding
            if not lost:
                break
            self.binding |= lost
            tries.append(self.one_by_one(wanted) if has_many else self.minimise(tries[-1] / 2))
        candidates = [part * steps for steps in tries if steps.any() for part in PARTS]
        for steps in sorted(candidates, key=self.mean_cost):
            if self.accepts(steps):
                return self.gains(steps)
        return None


@waiting("Retuning the gains")
def tuned_gains(
    loop: ClosedLoop,
    n_episodes: int = 512,
    seed: int = 0,
    margin_share: float = 0.0,
    ceilings: Mapping[str, float] = CEILINGS,
) -> dict[str, float]:
    """Find the gains of `tune`, or return the user's own if none are better."""
    if not tunable_gains(loop):
        raise ValueError(
            "The base law has no named gains to tune. Write it as a youla_envs.PID, a python-control system or a "
            "DynamicLaw with gains=."
        )
    rng = np.random.default_rng(np.random.SeedSequence(as_count("seed", seed, 0), spawn_key=(_STREAM,)))
    read_bound(margin_share, None)
    problem = _Problem(loop.own, as_count("n_episodes", n_episodes, most=10**6), margin_share, ceilings, rng)
    return problem.solve() or problem.own


def tune(
    env: EnvLike, *, n_episodes: int = 512, seed: int = 0, margin_share: float = 0.0, keep_response: KeepResponse = True
) -> Task:
    """Retune the base law's named gains, as an engineer would before trying to learn.

    It lowers the mean cost, on the model and on wrong ones, without losing a margin of the gains that you gave against
    errors of up to 30% and two samples. **Against larger ones the new gains may have far less room**, unless you
    pass `margin_share`: check them with `margins(None, task)`. It is a local search. The env's options count in it,
    but are not part of the task.

    ```python
    task = sy.tune("CruiseControl-v0")
    print(task.retuned)
    ```

    :param env: A `Task`, its env or its id.
    :param n_episodes: The number of episodes on which each set of gains is tried.
    :param seed: Fixes those episodes.
    :param margin_share: The least share of your own gains' margins that the new ones must have; see `margins`.
        From 0.5 on, they also keep the margins against large errors, as its verdict asks.
    :param keep_response: Keep to the ceilings on settling, error, overshoot, limits and travel, as `Trainer` does.
    :return: The env's task, whose `retuned` holds the gains. Train on it like on any task.
    """
    loop = traced_loop(env, "tune")
    gains = tuned_gains(loop, n_episodes, seed, margin_share, read_ceilings(keep_response))
    if gains == tunable_gains(loop):
        warnings.warn(
            "Retuning found no better gains that keep the margins and the response, so yours stay.", stacklevel=2
        )
    return with_retuned(loop.task, gains)

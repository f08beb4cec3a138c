"""Steers training under the ceilings of `keep_response`.

Each ceiling has a price in each test of steps. It rises while the test is near its ceiling or above, and falls
otherwise: that is dual ascent, on the logarithms of the multipliers. Each update runs the tests once more, shorter and
partly on wrong models, and also lowers their figures at those prices.
"""

import copy
from dataclasses import dataclass, field

import numpy as np
from stable_baselines3.common.policies import BasePolicy

from sb3_youla.algorithms.descent import Part
from sb3_youla.algorithms.objective import clipped_sum
from sb3_youla.algorithms.sizing import typical_cost
from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Gradients
from sb3_youla.episodes.runner import Runner, Trial
from sb3_youla.response.bench import BAND
from sb3_youla.response.meters import LimitMeter
from sb3_youla.response.specification import Specification, missed
from sb3_youla.response.violations import for_limit_meter
from youla_envs.checks import Array
from youla_envs.loop.spread import draw_errors

#: Updates between two reviews of the prices.
_INTERVAL = 5
#: The share of the newest weights in their running mean. It is larger at first, while they still travel.
_NEWEST = 0.05
#: The first price of one unit of each figure, as a share of the base's own cost. `Pricing` says what a unit is.
_FIRST_PRICES = {"settling": 0.1, "error": 0.5, "overshoot": 0.1, "travel": 0.05, "limits": 0.1}
#: A price stays between these multiples of its first.
_RANGE = 0.1, 30.0
#: A price stands still at this share of its ceiling. For each 1% more, a review adds 3%, within these factors.
_AIM = 0.95
_GAIN = 3.0
_CHANGE = 0.93, 1.5
#: The tail and the overshoot are paid for from this share of their ceilings on.
_ONSET = 0.7
#: The share of the tests that an update runs on a wrong model, so that the response survives one.
_ON_WRONG_MODELS = 0.25
_N_LIMIT_EPISODES = 32


@dataclass(eq=False)
class Prices(Part):
    """The `factors` on the first prices, by ceiling.

    :ivar mean: The running mean of the weights, which is what a review tests. Each step adds noise, and that averages
        out. `within` is the latest such mean that has met all ceilings.
    """

    factors: dict[str, Array] = field(default_factory=dict)
    mean: Array | None = None
    within: Array | None = None

    def forget(self) -> None:
        self.mean = None


class Pricing:
    """The tests of a `Specification`, at the `prices` of a training run."""

    def __init__(
        self, specification: Specification, prices: Prices, policy: BasePolicy, rng: np.random.Generator
    ) -> None:
        self.specification = specification
        self.prices = prices
        self._policy = copy.deepcopy(policy)
        self._last_use: dict[bytes, dict[str, Array]] = {}
        loop = specification.loop
        self._base_cost = typical_cost(Runner.own(loop).costs(Trial.draw(loop, rng, 256, loop.n_steps)))
        for name, shares in self.use(np.zeros_like(policy.parameters_to_vector())).items():
            if name not in prices.factors or prices.factors[name].shape != shares.shape:  # as on another env
                prices.factors[name] = np.ones(shares.shape)

    def use(self, weights: Array) -> dict[str, Array]:
        """Return what `Specification.use` does, for these weights."""
        key = weights.tobytes()
        if key not in self._last_use:
            self._policy.load_from_vector(weights)
            self._last_use = {key: self.specification.use(self._policy)}
        return self._last_use[key]

    def meets(self, ceiling: str, weights: Array) -> bool:
        return ceiling not in missed(self.use(weights))

    def follow(self, weights: Array, update: int) -> None:
        """Take note of the weights after this update, and at times review the prices."""
        mean = weights if self.prices.mean is None else self.prices.mean
        share = max(_NEWEST, 1 / (1 + update / 10))
        self.prices.mean = mean + share * (weights - mean)
        if update % _INTERVAL == 0:
            self._review(self.prices.mean)

    def _review(self, weights: Array) -> None:
        use = self.use(weights)
        for name, shares in use.items():
            change = np.exp(np.clip(_GAIN * (shares - _AIM), *np.log(_CHANGE)))
            self.prices.factors[name] = np.clip(self.prices.factors[name] * change, *_RANGE)
        if not missed(use):
            self.prices.within = weights

    def gradient(self, net: PackedNet, rng: np.random.Generator) -> Array:
        """Differentiate the priced figures by the packed weights."""
        total = self._of_steps(net, rng)
        if self.specification.work is not None:
            total += self._of_limits(net, rng)
        return total

    def _price(self, name: str) -> Array | float:
        if name not in self.specification.ceilings:
            return 0.0
        return self._base_cost * _FIRST_PRICES[name] * self.prices.factors[name]

    def _test_prices(self, name: str) -> Array:
        """Share a figure's price out among the tests in which it is judged."""
        judged = getattr(self.specification.bench.judged, name)
        return self._price(name) * judged / max(judged.sum(), 1)

    def _of_steps(self, net: PackedNet, rng: np.random.Generator) -> Array:
        """A unit of error or travel is the base's. One of tail or overshoot is the band, for the base's usual time."""
        bench = self.specification.bench
        ceilings = self.specification.ceilings
        loop = bench.loop
        base = bench.base
        hold = max(loop.n_steps, round(2 * bench.usual_time))
        prices = {name: self._test_prices(name) for name in ("settling", "error", "overshoot", "travel")}
        in_the_band = BAND * bench.usual_time
        trial = bench.redrawn(
            rng,
            hold,
            late=hold + _ONSET * ceilings.get("settling", 0) * np.minimum(base.settling, hold),
            free=_ONSET * ceilings.get("overshoot", 0) * np.where(bench.judged.overshoot, base.overshoot, 0),
            usual_move=np.where(bench.judged.travel, base.travel + bench.slack.travel, 1e9),
            settling_price=prices["settling"] / in_the_band,
            error_price=prices["error"] / np.maximum(base.error / bench.sizes, in_the_band),
            overshoot_price=prices["overshoot"] / in_the_band,
            travel_price=prices["travel"] / hold,
        )
        is_wrong = rng.random(trial.n_episodes) < _ON_WRONG_MODELS
        errors = draw_errors(rng, trial.n_episodes, loop.draws.spread or {}, loop.draws.axes)
        errors = {name: error * is_wrong for name, error in errors.items()}
        found = Runner.of(self._policy, loop).metered(bench.meter).rollouts(trial, errors).gradients(net)
        # A test whose gradient is large because its price is high must not be clipped for that.
        totals = np.hstack(list(prices.values())).sum(axis=1)
        return _summed(found._replace(norms=found.norms / np.where(totals > 0, totals, 1)), clip=5.0)

    def _of_limits(self, net: PackedNet, rng: np.random.Generator) -> Array:
        """A unit is an excess of 1% of the state's range, in 5% of the steps."""
        loop = self.specification.loop
        base = self.specification.base_excursions
        ranges = base.highest - base.lowest
        sizes = np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0)
        unit = 0.01 * 0.05 * loop.n_steps * _N_LIMIT_EPISODES
        meter = LimitMeter(loop.model)
        episodes = Trial.draw(loop, rng, _N_LIMIT_EPISODES, loop.n_steps)
        trial = for_limit_meter(episodes, meter, sizes, self._price("limits") / unit)
        return _summed(Runner.of(self._policy, loop).metered(meter).rollouts(trial).gradients(net), clip=20.0)


def _summed(found: Gradients, clip: float) -> Array:
    total = clipped_sum(found.by_weights, found.costs, clip, found.norms)
    return np.zeros(found.by_weights.shape[1], np.float32) if total is None else total

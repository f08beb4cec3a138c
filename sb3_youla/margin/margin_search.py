"""How far a controller holds on each axis of model error, and the spread that follows for training."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.engine.arrays import block_count
from sb3_youla.episodes.runner import LONG, Errors, Runner, Trial
from sb3_youla.evaluation.transfer import transfer_at
from sb3_youla.linear.classical import delay_margins
from sb3_youla.linear.rest import NotLinearisable
from sb3_youla.margin.bracket import Answer, Bracket
from sb3_youla.margin.resting import Settling
from sb3_youla.response.meters import tracked_outputs
from youla_envs.checks import Array, as_count, as_positive
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.imperfections import SAMPLES
from youla_envs.loop.precision import precision_of
from youla_envs.loop.soundness import require_sound
from youla_envs.loop.spread import HOLDS, OVERREACH, SHARE, SMALL, ordinary_part
from youla_envs.modelling.operating import NotHeld
from youla_envs.modelling.settling import diverges
from youla_envs.progress import waiting

#: Under a spread, gains for the base law in place of a controller's own.
Gains = Mapping[str, float] | None
#: The search takes this many even steps through the small errors, and then grows by a factor. A resonance gets a
#: smaller one, since it does harm in a narrow band.
_STEPS = 4
_GROWTH = 2.0
_RESONANCE_GROWTH = 2**0.5
#: It ends at this factor on a parameter or a gain, up or down. Each sample of delay is a state, and costs time.
_LARGEST_FACTOR = 20.0
_LONGEST_DELAY = 200
_DELAY_WITHOUT_REST = 6
#: With more states for delay than this, a second loop without them saves more time than it takes to compile.
_MUCH_ROOM = 24
#: Where delays are tried up to many samples, that loop keeps room for a short one, as most drawn plants have.
_SHORT_DELAY = 3.0
_MANY_SAMPLES = 12
#: For a stock algorithm, `Steps` hold for longer by up to this share. Our trainers make long steps of their own.
_LONGER_HOLDS = 2.0
#: Apart from the seeds of `margins`, which thus judges a policy on draws that had no part in its training.
_SPREAD_SEED = np.random.SeedSequence(0, spawn_key=(3,))
_spreads: dict[Hashable, dict[str, float]] = {}


class NoYardstick(ValueError):
    """The error for a base controller whose own cost gives nothing to measure margins by."""


@dataclass(frozen=True)
class Yardstick:
    """The rule that a controller holds while its mean cost is at most `cost_factor` times the base's nominal one.

    :ivar max_error: Where the search ends for a parameter or a gain, as a share; `max_delay` likewise, in samples.
        With None it goes on to the base controller's own limit.
    """

    cost_factor: float = 2.0
    max_error: float | None = None
    max_delay: float | None = None

    def __post_init__(self) -> None:
        if as_positive("cost_factor", self.cost_factor) <= 1:
            raise ValueError(f"cost_factor must be above 1, or not even the base would hold. Got {self.cost_factor}.")
        if self.max_error is not None:
            as_positive("max_error", self.max_error)
        if self.max_delay is not None:
            as_count("max_delay, in samples,", math.ceil(as_positive("max_delay", self.max_delay)), most=9_999)

    def limit(self, base_cost: Any) -> Any:
        """Return the cost up to which a controller holds, for one base cost or an array of them, also if negative."""
        return base_cost + (self.cost_factor - 1) * abs(base_cost)

    def caps(self, loop: ClosedLoop) -> dict[str, float]:
        """Return for each axis the error at which the search ends, even if the base controller still holds."""
        longest_delay = self.max_delay or _longest_delay(loop)
        caps = {}
        for name, axis in loop.draws.axes.items():
            if axis.unit == SHARE:
                largest = _LARGEST_FACTOR - 1 if axis.direction > 0 else 1 - 1 / _LARGEST_FACTOR
                caps[name] = min(self.max_error or largest, 0.99 * axis.limit)
            elif _is_delay(loop, name):
                caps[name] = longest_delay
            else:
                caps[name] = self.max_delay or min(max(float(loop.n_steps), longest_delay), 0.99 * axis.limit)
        return caps


def _is_delay(loop: ClosedLoop, name: str) -> bool:
    axis = loop.draws.axes[name]
    return axis.unit == SAMPLES and "delay" in axis.quantity


def _longest_delay(loop: ClosedLoop) -> float:
    """Return a delay a little beyond the base controller's linear delay margins, in whole threes of samples."""
    try:
        L = transfer_at(Runner.own(loop.changed(spread=None)).rest(), loop.task.dt)
    except NotLinearisable:
        return float(_DELAY_WITHOUT_REST)
    finite = [delay for delay in delay_margins(L) if delay < math.inf]
    wanted = 1.1 * max(finite, default=_DELAY_WITHOUT_REST)
    return 3.0 * max(math.ceil(min(wanted, loop.n_steps / 2, _LONGEST_DELAY) / 3), 1)


def needed(base_margin: float, small: float) -> float:
    """Return the margin that counts as keeping the base's: all of it up to a `small` error, and beyond that half."""
    return max(min(base_margin, small), base_margin / 2)


def cost_ceiling(nominal_costs: Array) -> float:
    """Return the most that an episode of a spread counts as. One that explodes would otherwise be the whole mean."""
    finite = nominal_costs[np.isfinite(nominal_costs)]
    return 100 * float(np.abs(finite).mean()) if finite.size else math.inf


@dataclass(frozen=True, eq=False)
class MarginSearch:
    """A search that judges every controller on the same long episodes.

    It holds while their mean cost is within `limit`, and while it comes to rest; see `Settling`.

    :ivar loop: The loop, with room for errors up to the `caps`. A controller that is judged must run in this one.
    :ivar own: The user's own controller in it, and `own_margins` its margins.
    :ivar undelayed: The same search in a quicker loop, for errors with no delay or a short one; or None.
    :ivar caps: Where the search ends on each axis: at the first step on which the user's own fails.
    """

    loop: ClosedLoop
    own: Runner
    trial: Trial
    caps: dict[str, float]
    limit: float
    settling: Settling
    undelayed: "MarginSearch | None"
    own_margins: dict[str, float]

    @classmethod
    def of(cls, loop: ClosedLoop, yardstick: Yardstick, n_episodes: int, rng: np.random.Generator) -> Self:
        n_steps = loop.lasting(loop.steps_in(LONG)).n_steps  # first, since it refuses an absurd length
        try:
            require_sound(loop.own)
        except NotHeld as error:
            raise NoYardstick(f"{error} So there are no margins to compare with.") from error
        caps = yardstick.caps(loop)
        loop = loop.changed(spread=caps)
        observed = Runner.own(loop)
        own = observed.unobserved()
        trial = Trial.draw(loop, rng, as_count("n_episodes", n_episodes, most=10**6), n_steps, precision_of(loop))
        long = float(own.costs(trial).mean())
        short = float(own.costs(Trial.draw(loop, rng, n_episodes, loop.n_steps, trial.dtype)).mean())
        if diverges(abs(short), abs(long)):
            raise NoYardstick(
                f"The base controller does not hold the nominal plant: its cost is {short:.4g} in one episode, and "
                f"{long:.4g} in one {LONG} times as long. So it has no margins. Examine it with check_task."
            )
        if long == 0:
            raise NoYardstick(
                "The base controller's cost is 0, so nothing can be measured against it. Give the task noise, or "
                "starts away from its goal."
            )
        search = cls(loop, own, trial, caps, yardstick.limit(long), Settling.of(observed, trial), None, {})
        search = replace(search, undelayed=search._without_delays())
        held = search.margins(own)
        ends = {}
        for name, axis in loop.draws.axes.items():
            asked = yardstick.max_error if axis.unit == SHARE else yardstick.max_delay
            beyond = [size for size in search._ladder(name) if size > held[name] and size >= SMALL[axis.unit]]
            ends[name] = beyond[0] if beyond and asked is None else caps[name]
        return replace(search, caps=ends, own_margins=held)

    @property
    def _quick_room(self) -> float:
        """The samples of delay that the quicker loop holds."""
        reaches = [reach for name, reach in (self.loop.draws.spread or {}).items() if _is_delay(self.loop, name)]
        return _SHORT_DELAY if max(reaches) > _MANY_SAMPLES else 0.0

    def _is_late(self, errors: Errors) -> Any:
        """Tell whether their delays are more than the quicker loop holds: for all episodes, or for each."""
        return sum(size * _is_delay(self.loop, name) for name, size in errors.items()) > self._quick_room

    def _without_delays(self) -> Self | None:
        delays = [name for name in self.caps if _is_delay(self.loop, name)]
        n_signals = self.loop.model.n_inputs + self.loop.model.n_measurements
        if n_signals * self.caps[delays[0]] <= _MUCH_ROOM:
            return None
        loop = self.loop.changed(spread=self.caps | dict.fromkeys(delays, self._quick_room))
        own = Runner.own(loop)
        settling = replace(Settling.of(own, self.trial), counts=self.settling.counts)
        return replace(self, loop=loop, own=own.unobserved(), settling=settling)

    def _ladder(self, name: str) -> list[float]:
        """List the errors that are tried in turn on an axis. The last is its cap."""
        axis = self.loop.draws.axes[name]
        cap = self.caps[name]
        sizes = [min(SMALL[axis.unit], cap) * k / _STEPS for k in range(1, _STEPS + 1)]
        while sizes[-1] < cap:
            sizes.append(min(sizes[-1] * (_RESONANCE_GROWTH if axis.one_cycle else _GROWTH), cap))
        return sizes

    def _precision(self, name: str, size: float) -> float:
        small = min(SMALL[self.loop.draws.axes[name].unit], self.caps[name])
        return min(max(small / 127, size / 50), size / 7.5)

    @property
    def spread(self) -> dict[str, float]:
        """The errors to train on: up to the user's own margins, and a little beyond the small ones."""
        axes = self.loop.draws.axes
        return {name: max(size, min(OVERREACH * size, axes[name].ordinary)) for name, size in self.own_margins.items()}

    def needed(self, name: str) -> float:
        return needed(self.own_margins[name], SMALL[self.loop.draws.axes[name].unit])

    def _places(self, runner: Runner, variants: Sequence[Errors]) -> list[tuple["MarginSearch", Runner, list[int]]]:
        """Sort the numbers of the variants by the quickest search that has room for them, with `runner` in its loop."""
        numbers = list(range(len(variants)))
        quick = self.undelayed
        if quick is None or runner.net is None:
            places = [(self, runner, numbers)]
        else:
            delayed = [i for i in numbers if np.any(self._is_late(variants[i]))]
            moved = quick.own if runner is self.own else Runner.of(runner.policy, quick.loop)
            places = [(self, runner, delayed), (quick, moved, [i for i in numbers if i not in delayed])]
        return [(search, there, chosen) for search, there, chosen in places if chosen]

    def costs(self, runner: Runner, trial: Trial, variants: Sequence[Errors] = ({},)) -> Array:
        """Do as `runner.costs` does, in the quicker loop where that serves."""
        costs = np.zeros((len(variants), trial.n_episodes))
        for _, there, chosen in self._places(runner, variants):
            costs[chosen] = there.costs(trial, [variants[i] for i in chosen])
        return costs

    def drawn_costs(self, runner: Runner, trial: Trial, errors: Mapping[str, Array]) -> Array:
        """Return the cost of each episode, where each has `errors` of its own. Pass them through `late_first`."""
        is_late = np.broadcast_to(self._is_late(errors), trial.n_episodes)
        n_late = block_count(int(np.flatnonzero(is_late).max(initial=-1)) + 1, trial.dtype)
        costs: list[float] = []
        for blocks in (slice(0, n_late), slice(n_late, trial.n_episodes)):
            part = trial.in_blocks(blocks)
            rows = slice(len(costs), len(costs) + part.n_episodes)
            if part.n_episodes:
                costs += self.costs(runner, part, [{name: sizes[rows] for name, sizes in errors.items()}])[0].tolist()
        return np.array(costs)

    def late_first(self, errors: Mapping[str, Array]) -> Mapping[str, Array]:
        """Reorder drawn errors, so that as many episodes as can be run in the quicker loop."""
        if self.undelayed is None or not errors:
            return errors
        order = np.argsort(np.logical_not(self._is_late(errors)), kind="stable")
        return {name: sizes[order] for name, sizes in errors.items()}

    def _answers(
        self, runner: Runner, variants: Sequence[Errors], gains: Gains, is_whole: bool, asks_rest: Sequence[bool]
    ) -> list[Answer]:
        trial = self.trial if gains is None else self.trial.with_gains(gains)
        few = trial.first_block()
        costs = self.costs(runner, trial if is_whole else few, variants)
        means = costs.mean(axis=1)
        # What costs too much on all the episodes has failed anyway.
        asked = np.flatnonzero(np.array(asks_rest, dtype=bool) & (means <= self.limit if is_whole else True))
        is_restless = np.zeros(len(variants), dtype=bool)
        for search, there, chosen in self._places(runner, [variants[i] for i in asked.tolist()]):
            numbers = asked[chosen]
            is_restless[numbers] = ~search.settling.rests(there, [variants[i] for i in numbers.tolist()], gains)
        rough_means = costs[:, : few.n_episodes].mean(axis=1)
        return list(map(Answer, means.tolist(), rough_means.tolist(), is_restless.tolist()))

    def margins(self, runner: Runner, gains: Gains = None) -> dict[str, float]:
        """Find for each axis the largest error that holds, below the smallest that was found to fail."""
        (nominal,) = self._answers(runner, [{}], gains, is_whole=True, asks_rest=[True])
        if nominal.is_restless or not nominal.cost <= self.limit:
            return dict.fromkeys(self.caps, 0.0)
        saves_time = runner.net is not None and self.trial.n_episodes > 2 * self.trial.first_block().n_episodes
        brackets = {}
        for name, axis in self.loop.draws.axes.items():
            # A resonance can do harm at one period, and none at the next.
            is_steered = saves_time and not axis.one_cycle
            precision = partial(self._precision, name)
            brackets[name] = Bracket(self._ladder(name), precision, self.limit, nominal, is_steered)
        while True:
            asked = {name: bracket.question() for name, bracket in brackets.items()}
            questions = {name: question for name, question in asked.items() if question is not None}
            if not questions:
                return {name: bracket.held for name, bracket in brackets.items()}
            for is_whole in (False, True):
                names = [name for name, question in questions.items() if question.is_whole == is_whole]
                variants = [{name: questions[name].size} for name in names]
                asks_rest = [questions[name].asks_rest for name in names]
                answers = self._answers(runner, variants, gains, is_whole, asks_rest)
                for name, answer in zip(names, answers, strict=True):
                    brackets[name].record(questions[name], answer)


@waiting("Measuring the base controller's margins")
def _spread_of(loop: ClosedLoop) -> dict[str, float]:
    """Measure `margin_spread`, once in a process."""
    loop = loop.own
    key = loop.changed(spread=dict.fromkeys(loop.draws.axes, 0.1)).identity  # whose graphs know what each axis changes
    spread = _spreads.get(key)
    if spread is None:
        search = MarginSearch.of(loop, Yardstick(), 128, np.random.default_rng(_SPREAD_SEED))
        spread = search.spread
        if len(_spreads) >= 64:
            _spreads.clear()
        _spreads[key] = spread
    return dict(spread)


def with_spread(loop: ClosedLoop, ordinary: bool = False) -> ClosedLoop:
    """Return `loop` under its `margin_spread`, or the `ordinary` part of that, unless it has a spread of its own."""
    if loop.draws.spread is not None:
        return loop
    spread = _spread_of(loop)
    return loop.changed(spread=ordinary_part(spread, loop.draws.axes) if ordinary else spread)


def stock_spread(loop: ClosedLoop) -> dict[str, float]:
    """Return the `margin_spread` of a loop that has no spread."""
    has_steps = any(signal.timers for signal in loop.draws.signals)
    if has_steps and tracked_outputs(loop.model):
        return _spread_of(loop) | {HOLDS: _LONGER_HOLDS}
    return _spread_of(loop)


def margin_spread(env: EnvLike) -> dict[str, float]:
    """Measure the model errors that `keep_margins` trains on: on each axis, up to the base controller's margin.

    A small margin, of up to 30% or two samples, is passed by 15%. On a loop that follows `Steps`, the entry
    "longer_holds" also makes each episode's holds up to three times as long, so that a slow tail costs something.
    This gives any algorithm both:

    ```python
    env = gym.make("CruiseControl-v0", spread=sy.margin_spread("CruiseControl-v0"))
    ```

    :param env: A `Task`, its env or its id.
    :return: The largest error on each axis, as a share of a parameter or a gain, or in samples.
    """
    return stock_spread(traced_loop(env, "margin_spread").changed(spread=None))

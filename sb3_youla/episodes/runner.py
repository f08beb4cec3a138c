"""The one way to run a controller on drawn episodes, whichever kind it is.

A `Trial` is the episodes, and a `Runner` is the controller. To compare controllers, give each the same trial.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.engine.arrays import aligned, from_blocks, lane_count, to_blocks
from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.episodes.stepping import Driver, policy_driver, steps, total_costs
from sb3_youla.linear.rest import NotLinearisable, Rest
from sb3_youla.nets.network import Network
from sb3_youla.policies.access import compiled_network, silent_network
from sb3_youla.policies.base import NetworkPolicy
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes
from youla_envs.loop.meter import Meter

#: Sizes of errors by axis: one number, or one for each episode.
Errors = Mapping[str, Array | float]
#: A long run is so many episodes on end, since a slow instability needs time.
LONG = 10
#: With more operations in a step than this, a lighter loop is worth compiling.
_MANY_OPERATIONS = 1000


class Planner(ABC):
    """A controller that works on the observer's estimate, which `evaluate` takes in place of a policy."""

    #: Counted since the last `prepare`.
    failed_solves = 0

    def wire(self, loop: ClosedLoop) -> ClosedLoop:
        """Return the loop that it acts in. In this one, its actions are added to the base law."""
        return loop.base

    @abstractmethod
    def prepare(self, loop: ClosedLoop) -> None:
        """Get ready for a new batch of episodes of `loop`."""

    @abstractmethod
    def __call__(self, episodes: Episodes) -> Array:
        """Return the actions for this step."""


@dataclass(frozen=True, eq=False)
class Trial:
    """One draw of starts, quantities and noise, for episodes of `n_steps`.

    :ivar noise: As in `Rollouts`, and in the precision `dtype`. None for no noise.
    :ivar gains: Under a spread, gains for the base law in place of the runner's. They need no new graph.
    :ivar holds_steps: Whether a setpoint or a disturbance of `Steps` stays at its first level.
    :ivar presets: The first values of some parts of the loop's state, by their names, with a row for each episode.
    """

    starts: Array
    values: Array
    noise: Array | None
    n_steps: int
    dtype: DTypeLike = np.float32
    gains: Mapping[str, float] | None = None
    holds_steps: bool = False
    presets: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def draw(
        cls, loop: ClosedLoop, rng: np.random.Generator, n_episodes: int, n_steps: int, dtype: DTypeLike = np.float32
    ) -> Self:
        """Draw quickly, and without the spread's errors. The spread says how large those of `Runner.costs` may be."""
        starts, values = loop.draws.draw_without_errors(rng, n_episodes)
        return cls(starts, values, Rollouts.draw_noise(loop.lasting(n_steps), rng, n_episodes), n_steps).in_type(dtype)

    @classmethod
    def like_an_env(cls, loop: ClosedLoop, rng: np.random.Generator, n_episodes: int, x0: Array | None) -> Self:
        """Draw in float64 and in the order of `Episodes`, which thus sees the same from the same seed."""
        starts, values = loop.draws.draw(rng, n_episodes, x0)
        noise = rng.normal(0.0, loop.draws.noise_scale, (loop.n_steps, n_episodes, loop.draws.n_noises))
        blocks = to_blocks(noise.swapaxes(0, 1), np.float64)[None]
        return cls(starts, values, blocks, loop.n_steps, np.float64)

    @property
    def n_episodes(self) -> int:
        return len(self.starts)

    def in_type(self, dtype: DTypeLike) -> Self:
        """Return the same episodes, to be run in this precision."""
        if self.noise is None or np.dtype(dtype) == self.noise.dtype:
            return replace(self, dtype=dtype)
        (noise,) = from_blocks(self.noise, self.n_episodes)
        return replace(self, noise=to_blocks(noise, dtype)[None], dtype=dtype)

    def with_gains(self, gains: Mapping[str, float]) -> Self:
        return replace(self, gains=gains)

    def without_noise(self) -> Self:
        return replace(self, noise=None)

    def first_block(self) -> Self:
        """Return as many of the first episodes as the engine runs at once."""
        return self.in_blocks(slice(0, 1))

    def in_blocks(self, blocks: slice) -> Self:
        """Return the episodes of these blocks of the engine. It must have no `presets`."""
        width = lane_count(self.dtype)
        rows = slice(blocks.start * width, blocks.stop * width)
        noise = None if self.noise is None else self.noise[:, blocks]
        return replace(self, starts=self.starts[rows], values=self.values[rows], noise=noise)

    def undisturbed(self, n_episodes: int) -> Self:
        """Return the first episodes, with no noise and no further steps of a signal, so that a loop can rest."""
        first = slice(n_episodes)
        return replace(self, starts=self.starts[first], values=self.values[first], noise=None, holds_steps=True)


class Run(NamedTuple):
    """What came of a trial. `costs` is (variants, episodes). `driver` stepped them, unless the engine ran them."""

    costs: Array
    driver: Driver | None


@dataclass(frozen=True, eq=False)
class Runner:
    """A controller in the loop that it acts in.

    :ivar policy: What the user passed, for whoever needs more of it than its actions.
    :ivar net: The network that the engine runs in its place. Without one, its episodes are stepped in numpy.
    :ivar new_driver: Makes what chooses the actions of so many stepped episodes.
    """

    loop: ClosedLoop
    policy: PolicyLike | Planner
    net: Network | None
    new_driver: Callable[[int], Driver]

    @classmethod
    def of(cls, policy: PolicyLike | Planner, loop: ClosedLoop) -> Self:
        """Put a policy that fits `loop` into it, or a planner. None is the base controller, with the loop's gains."""
        if isinstance(policy, Planner):
            wired = policy.wire(loop)
            return cls(wired, policy, None, lambda _: _prepared(policy, wired))
        if policy is None:
            return cls(loop.base, None, silent_network(loop), lambda _: policy_driver(None, loop))
        return cls(loop, policy, compiled_network(policy), lambda _: policy_driver(policy, loop))

    @classmethod
    def own(cls, loop: ClosedLoop) -> Self:
        """Put the user's own controller into `loop`: the base controller, before any retuning."""
        return cls.of(None, loop.own)

    @property
    def network(self) -> Network | None:
        """Its network, also if that runs over a window."""
        return self.policy.net if isinstance(self.policy, NetworkPolicy) else self.net

    @property
    def window(self) -> int | None:
        return self.policy.window if isinstance(self.policy, NetworkPolicy) else None

    def rest(self) -> Rest:
        """Find where its loop comes to rest. Raises `NotLinearisable` if it does not, or if it is not ours."""
        if self.policy is None:
            return Rest.of(self.loop)
        if self.network is None:
            kind = type(self.policy).__name__
            raise NotLinearisable(f"Only a YoulaRENPolicy or an LSTMPolicy is linearised, not a {kind}.")
        return Rest.of(self.loop, self.network, self.window)

    def unobserved(self) -> Self:
        """Return the base controller without the observer that only Q would read, where that saves much time."""
        is_large = len(self.loop.graphs.flat[1].operations) > _MANY_OPERATIONS
        return replace(self, loop=replace(self.loop, is_observed=False)) if is_large else self

    def lasting(self, n_steps: int) -> Self:
        return replace(self, loop=self.loop.lasting(n_steps))

    def metered(self, meter: Meter) -> Self:
        return replace(self, loop=replace(self.loop, meter=meter))

    def costs(self, trial: Trial, variants: Sequence[Errors] = ({},)) -> Array:
        """Return the cost of each episode of `trial` on each variant of the plant, (variants, episodes)."""
        return self.run(trial, variants).costs

    def run(self, trial: Trial, variants: Sequence[Errors] = ({},)) -> Run:
        if self.net is not None:
            costs = self._side_by_side(trial, variants).run(self.net.packed()).costs
            return Run(costs.reshape(len(variants), -1)[:, : trial.n_episodes], None)
        episodes = _Replayed(self.loop.lasting(trial.n_steps), len(variants), trial)
        unused = np.random.default_rng(0)
        episodes.start(unused, np.vstack([self.first_states(trial, errors) for errors in variants]))
        driver = self.new_driver(episodes.size)
        return Run(total_costs(driver, episodes, unused).reshape(len(variants), -1), driver)

    def rollouts(self, trial: Trial, errors: Errors | None = None) -> Rollouts:
        """Lay `trial` out for the engine, on which any network can then run in this one's place."""
        states = to_blocks(self.first_states(trial, errors), trial.dtype)
        return Rollouts(self.loop.lasting(trial.n_steps), trial.n_episodes, states, trial.noise)

    def _side_by_side(self, trial: Trial, variants: Sequence[Errors]) -> Rollouts:
        """Lay `trial` out once for each variant, in whole blocks, so that few episodes keep all threads busy."""
        each = [self.rollouts(trial, errors) for errors in variants]
        if len(each) == 1:
            return each[0]
        states = aligned(np.concatenate([rollouts.states for rollouts in each]))
        return replace(each[0], n_episodes=len(states) * lane_count(trial.dtype), states=states)

    def first_states(self, trial: Trial, errors: Errors | None = None) -> Array:
        draws = self.loop.draws
        values = draws.with_errors(trial.values, errors or {})
        if draws.spread is not None:
            values = draws.with_gains(values, {**draws.gains, **(trial.gains or {})})
        states = self.loop.first_states(trial.starts, values)
        if trial.holds_steps:
            hold_steps(self.loop, states, trial.n_steps)
        for name, rows in trial.presets.items():
            states[:, self.loop.graphs.state[name]] = rows
        return states

    def last_states(self, trial: Trial) -> Array:
        """Return the loop's moving state at the last step, before its move, (episodes, states)."""
        return self.states_at(trial, [{}], [trial.n_steps - 1])[0, 0]

    def signals(self, trial: Trial) -> dict[str, Array]:
        """Step through `trial`, and return its "y", "r" and "u", each (episodes, steps, entries)."""
        episodes = _Replayed(self.loop.lasting(trial.n_steps), 1, trial)
        unused = np.random.default_rng(0)
        episodes.start(unused, self.first_states(trial))
        drive = self.new_driver(episodes.size)
        found: dict[str, list[Array]] = {"y": [], "r": [], "u": []}
        with np.errstate(all="ignore"):
            while not episodes.finished:
                found["y"].append(episodes.measurement)
                found["r"].append(episodes.reference)
                found["u"].append(episodes.step(unused, drive(episodes))[1])
        return {symbol: np.stack(steps, axis=1) for symbol, steps in found.items()}

    def states_at(self, trial: Trial, variants: Sequence[Errors], moments: Sequence[int]) -> Array:
        """Return the loop's moving state after each number of steps, (moments, variants, episodes, states).

        The `moments` of a trial with noise must be within it.
        """
        if self.net is None:
            found = self._stepped_states(trial, variants, moments)
        else:
            found = self._compiled_states(self.net.packed(), trial, variants, moments)
        n_moving = self.loop.graphs.n_moving
        states = np.array([found[k][:, :n_moving] for k in moments], dtype=float)
        return states.reshape(len(moments), len(variants), -1, n_moving)[:, :, : trial.n_episodes]

    def _compiled_states(
        self, net: PackedNet, trial: Trial, variants: Sequence[Errors], moments: Sequence[int]
    ) -> dict[int, Array]:
        rollouts = self._side_by_side(trial, variants)
        found = {}
        done = 0
        for k in sorted(moments):
            if trial.noise is not None:
                rollouts = replace(rollouts, noise=aligned(trial.noise[:, :, done : k + 1].copy()))
            rollouts = replace(rollouts, states=rollouts.states_after(net, k - done))
            found[k] = from_blocks(rollouts.states[None], rollouts.n_episodes)[0]
            done = k
        return found

    def _stepped_states(self, trial: Trial, variants: Sequence[Errors], moments: Sequence[int]) -> dict[int, Array]:
        episodes = _Replayed(self.loop.lasting(max(moments)), len(variants), trial)
        unused = np.random.default_rng(0)
        episodes.start(unused, np.vstack([self.first_states(trial, errors) for errors in variants]))
        found = {}
        with np.errstate(all="ignore"):
            for _ in steps(self.new_driver(episodes.size), episodes, unused):
                if episodes.n_steps in moments:
                    found[episodes.n_steps] = episodes.loop_state.copy()
        return found


def hold_steps(loop: ClosedLoop, states: Array, n_steps: int) -> None:
    """Change the loop's first `states`, so that each signal of `Steps` stays at its first level for `n_steps`."""
    setpoint, disturbance = loop.draws.signals
    timers = [*setpoint.timers, *(len(setpoint.rest) + i for i in disturbance.timers)]
    states[:, loop.graphs.state["signals"]][:, timers] = 2 * n_steps


def _prepared(planner: Planner, loop: ClosedLoop) -> Planner:
    planner.prepare(loop)
    return planner


class _Replayed(Episodes):
    """A batch of copies of a trial's episodes, with its noise, for a controller that the engine cannot run."""

    def __init__(self, loop: ClosedLoop, n_copies: int, trial: Trial) -> None:
        super().__init__(loop, n_copies * trial.n_episodes)
        self._recorded = None if trial.noise is None else from_blocks(trial.noise, trial.n_episodes)[0]
        self._n_copies = n_copies

    def _draw_noise(self, rng: np.random.Generator) -> Array:
        if self._recorded is None or self.finished:
            return np.zeros(self._noise_shape)
        return np.tile(self._recorded[:, self.n_steps], (self._n_copies, 1))

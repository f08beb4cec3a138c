"""Runs networks in a closed loop, on a batch of episodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sb3_youla.engine import loop_kernels
from sb3_youla.engine.arrays import aligned, allocate, block_count, from_blocks, lane_count, to_blocks
from sb3_youla.engine.cells import backward_routine, forward_routine
from sb3_youla.engine.compiler import get_kernel, table_of
from sb3_youla.engine.layout import SPAN, Cell, PackedNet
from sb3_youla.engine.loop_kernels import Plan
from sb3_youla.engine.loop_routines import loop_routine
from sb3_youla.engine.noise import normal_lanes
from sb3_youla.engine.threads import Jobs, run_jobs
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.graphs import LoopGraphs

#: What a kernel differentiates: the whole loop, the network alone, or nothing.
_Backward = Literal["loop", "network"] | None


class Outcome(NamedTuple):
    """The results of episodes, by candidate and then by episode. The cost of an episode that diverged is infinite."""

    costs: Array
    last_states: Array  # (..., loop states), at the last step, before its move
    perturbations: Array  # (..., steps, measurements); from `run`, with no steps


class Gradients(NamedTuple):
    """The costs of one network's episodes, and their derivatives.

    `by_weights` is (blocks, weights, lanes), with zeros in the spare lanes.
    """

    costs: Array
    by_weights: Array
    slopes: Array  # (blocks, steps, measurements, lanes)
    norms: Array  # of each episode's `by_weights`
    ends: Array  # the loop's and the network's states after the last step, as `Rollouts.states`

    @property
    def by_perturbations(self) -> Array:
        """The derivatives by the perturbations, (episodes, steps, measurements)."""
        return from_blocks(self.slopes[None], len(self.costs))[0]


@dataclass(frozen=True, eq=False)
class Rollouts:
    """A batch of starts and noise, laid out for the kernels.

    With several streams of noise, candidates share them in order. With fewer blocks of noise than of starts, the
    starts take turns at them.

    The network starts from rest, unless `states` has its state after the loop's.
    """

    loop: ClosedLoop
    n_episodes: int
    states: Array  # (blocks, loop states, lanes), or streams times as many blocks
    noise: Array | None  # (streams, blocks, steps, noises, lanes)
    n_streams: int = 1

    @classmethod
    def given(cls, loop: ClosedLoop, states: Array, noise: Array | None = None, dtype: DTypeLike = np.float64) -> Self:
        """Lay out loop states (episodes, loop states) and noise (episodes, steps, noises)."""
        blocks = None if noise is None else to_blocks(noise, dtype)[None]
        return cls(loop, len(states), to_blocks(states, dtype), blocks)

    @classmethod
    def drawn(
        cls,
        loop: ClosedLoop,
        rng: np.random.Generator,
        n_episodes: int,
        n_streams: int = 1,
        shared_starts: bool = True,
    ) -> Self:
        """Draw episodes in float32, for training."""
        n_blocks = block_count(n_episodes, np.float32)
        n_starts = n_episodes if shared_starts else n_streams * n_blocks * lane_count(np.float32)
        states = to_blocks(loop.draw_states(rng, n_starts), np.float32)
        return cls(loop, n_episodes, states, cls.draw_noise(loop, rng, n_episodes, n_streams), n_streams)

    def split(self, n_parts: int, n_episodes: int) -> list[Self]:
        """Split it into equal batches of whole blocks, of which `n_episodes` count. Starts may get other noise."""
        starts = self.states.reshape(n_parts, -1, *self.states.shape[1:])
        noise: Any = [None] * n_parts
        if self.noise is not None:
            noise = self.noise.reshape(n_parts, self.n_streams, -1, *self.noise.shape[2:])
        return [replace(self, n_episodes=n_episodes, states=s, noise=w) for s, w in zip(starts, noise, strict=True)]

    @staticmethod
    def draw_noise(loop: ClosedLoop, rng: np.random.Generator, n_episodes: int, n_streams: int = 1) -> Array | None:
        """Draw the noise in float32, or return None for a loop without noise."""
        if not loop.draws.has_noise:
            return None
        shape = n_streams, block_count(n_episodes, np.float32), loop.n_steps, loop.draws.n_noises
        return normal_lanes(rng, math.prod(shape), loop.draws.noise_scale).reshape(*shape, -1)

    def run(self, net: PackedNet, perturbations: Array | None = None, nudges: Array | None = None) -> Outcome:
        """Run each candidate of `net` on the episodes.

        `perturbations` (episodes, steps, measurements) are added to the measurements, and `nudges` (candidates, blocks,
        steps, inputs, lanes) to the actions.
        """
        dtype = self.states.dtype
        n_candidates = len(net.weights)
        plan = self._plan(net, self.loop.graphs.n_states, perturbations)._replace(**self._nudging(net, nudges))
        is_plain = perturbations is None and nudges is None
        n_left_over = self.n_episodes % lane_count(dtype)
        n_groups = block_count(n_candidates, dtype)
        # With a candidate in each lane the weights no longer fit the first cache, and a step costs about triple.
        if not 0 < 3 * n_left_over * n_groups < n_candidates or plan.n_weights >= 10_000 or not is_plain:
            run_jobs(_jobs(loop_kernels.rollout_kernel, plan, 1))
        else:  # first, as these jobs are the longest
            plan = plan._replace(n_left_over=n_left_over)
            across = plan._replace(forward=forward_routine(net.cell, dtype, weights_in_lanes=True).address)
            extra = plan.n_given + plan.n_weights + plan.n_steps * plan.n_noises
            run_jobs(
                _jobs(loop_kernels.left_over_kernel, across, 1, extra)._replace(n_jobs=n_left_over * n_groups),
                _jobs(loop_kernels.rollout_kernel, plan, 1)._replace(n_jobs=n_candidates * (plan.n_blocks - 1)),
            )
        costs = self._costs(plan)
        return Outcome(costs, from_blocks(plan.results, self.n_episodes), np.zeros((*costs.shape, 0, 0)))

    def states_after(self, net: PackedNet, n_steps: int) -> Array:
        """Return the loop's and one network's states after so many steps, as `states` from which to go on."""
        lasting = replace(self, loop=self.loop.lasting(n_steps + 1))  # the kernel keeps the states before its last step
        plan = lasting._plan(net, self.loop.graphs.n_states + net.layout.n_states, None)
        run_jobs(_jobs(loop_kernels.rollout_kernel, plan, 1))
        return plan.results[0]

    def attack(
        self, net: PackedNet, epsilon: ArrayLike, horizon: int, iterations: int, nudges: Array | None = None
    ) -> Outcome:
        """Run each candidate of `net` under the stepwise attack.

        `epsilon` is one size, or one for each episode. The attacker does not foresee the `nudges`.
        """
        n_loop = self.loop.graphs.n_states
        n_y = self.loop.model.n_measurements
        inside = 1 - 8 * np.finfo(self.states.dtype).eps  # so that rounding never takes δ out of the ball
        sizes = to_blocks(np.broadcast_to(epsilon, self.n_episodes) * inside, self.states.dtype)
        plan = self._plan(net, n_loop + self.loop.n_steps * n_y, None, backward="loop")
        plan = plan._replace(epsilon=sizes, horizon=horizon, iterations=iterations, **self._nudging(net, nudges))
        run_jobs(_jobs(loop_kernels.attack_kernel, plan, horizon + 3, 3 * plan.n_noises))
        costs = self._costs(plan)
        results = from_blocks(plan.results, self.n_episodes)
        return Outcome(costs, results[..., :n_loop], results[..., n_loop:].reshape(*costs.shape, -1, n_y))

    def gradients(self, net: PackedNet, perturbations: Array | None = None, by_weights: bool = True) -> Gradients:
        """Compute each episode's cost and its derivatives. Those that are not asked for are zero."""
        return self._gradients(net, perturbations, learns=int(by_weights))

    def pulled_back(self, net: PackedNet, by_actions: Array, perturbations: Array | None = None) -> Gradients:
        """Compute `gradients` by the weights from those by the actions, (blocks, steps, inputs, lanes).

        It has no `slopes`.
        """
        return self._gradients(net, perturbations, pulls_back=1, **self._nudging(net, by_actions[None]))

    def _nudging(self, net: PackedNet, nudges: Array | None) -> dict[str, Any]:
        if nudges is None:
            return {}
        dtype = self.states.dtype
        m = self.loop.model.n_inputs
        shape = len(net.weights), block_count(self.n_episodes, dtype), self.loop.n_steps, m, lane_count(dtype)
        if nudges.shape != shape:
            raise ValueError(f"nudges must have shape {shape}.")
        return {"nudges": aligned(nudges.astype(dtype, copy=False)), "nudge_rows": m}

    def _gradients(self, net: PackedNet, perturbations: Array | None, **changes: Any) -> Gradients:
        n = self.n_episodes
        n_steps = self.loop.n_steps
        n_weights = net.weights.size
        first_end = n_weights + 1 + n_steps * self.loop.model.n_measurements
        n_results = first_end + self.loop.graphs.n_states + net.layout.n_states
        plan = self._plan(net, n_results, perturbations, "network" if "pulls_back" in changes else "loop")
        run_jobs(_jobs(loop_kernels.gradient_kernel, plan._replace(**changes), n_steps + 2 + 2 * SPAN))
        results = plan.results[0]
        results[-1, :n_weights, (n - 1) % results.shape[-1] + 1 :] = 0
        slopes = results[:, n_weights + 1 : first_end].reshape(len(results), n_steps, -1, results.shape[-1])
        norms = results[:, n_weights].ravel()[:n]
        return Gradients(self._costs(plan)[0], results[:, :n_weights], slopes, norms, results[:, first_end:])

    def _plan(self, net: PackedNet, n_results: int, perturbations: Array | None, backward: _Backward = None) -> Plan:
        loop = self.loop
        dtype = self.states.dtype
        n_blocks = block_count(self.n_episodes, self.states.dtype)
        n_y = loop.model.n_measurements
        n_noises = loop.draws.n_noises
        n_given = self.states.shape[1]
        shape = (net.layout.n_inputs, net.layout.n_outputs)
        n_loop = loop.graphs.n_states
        if shape != (loop.n_observations, loop.model.n_inputs) or n_given - n_loop not in (0, net.layout.n_states):
            raise ValueError(f"The network's inputs and outputs, {shape}, or its states do not fit this env.")
        if perturbations is not None and perturbations.shape != (self.n_episodes, loop.n_steps, n_y):
            raise ValueError(f"perturbations must have shape {(self.n_episodes, loop.n_steps, n_y)}.")
        weights = np.ascontiguousarray(net.weights, dtype)
        nothing = allocate(dtype, n_noises)
        return Plan(
            layout=np.array(net.layout, np.int64),
            weights=weights,
            states=self.states,
            noise=nothing if self.noise is None else self.noise,
            deltas=nothing if perturbations is None else to_blocks(perturbations, dtype),
            costs=allocate(dtype, len(weights), n_blocks),
            results=allocate(dtype, len(weights), n_blocks, n_results, zeroed=False),
            n_candidates=len(weights),
            n_blocks=n_blocks,
            n_steps=loop.n_steps,
            n_weights=weights.shape[1],
            n_loop=n_loop,
            n_y=n_y,
            n_noises=n_noises,
            n_results=n_results,
            n_given=n_given,
            per_stream=-(-len(weights) // self.n_streams),
            state_blocks=len(self.states),
            noise_blocks=1 if self.noise is None else math.prod(self.noise.shape[:2]),
            noise_rows=0 if self.noise is None else n_noises,
            delta_rows=0 if perturbations is None else n_y,
            **_routines(loop.graphs, net.cell, dtype, backward),
        )

    def _costs(self, plan: Plan) -> Array:
        totals = plan.costs.reshape(plan.n_candidates, -1)[:, : self.n_episodes].astype(np.float64)
        return np.where(np.isfinite(totals), totals, np.inf)


@lru_cache(maxsize=32)
def _routines(graphs: LoopGraphs, cell: Cell, dtype: np.dtype[Any], backward: _Backward) -> dict[str, int]:
    """Compile the routines of a loop and a cell, and return their fields of the plan."""
    found = {name: loop_routine(name, graphs, dtype) for name in ("observe", "advance")}
    found["forward"] = forward_routine(cell, dtype)
    if backward == "loop":
        found |= {name: loop_routine(name, graphs, dtype) for name in ("observe_back", "advance_back")}
    if backward is not None:
        found["backward"] = backward_routine(cell, dtype)
    addresses = {name: routine.address for name, routine in found.items()}
    return addresses | {"n_work": max(routine.n_work for routine in found.values())}


def _jobs(function: Callable[..., None], plan: Plan, n_records: int, extra: int = 0) -> Jobs:
    """Make one job for each candidate and block. The scratch holds so many records, and `extra` lanes."""
    kernel = get_kernel(function.__name__, plan.costs.dtype, loop_kernels.SIGNATURE, lambda: function)
    n_scratch = plan.n_work + n_records * (plan.n_loop + int(plan.layout[-1])) + extra + 1
    return Jobs(kernel, (table_of(plan),), plan.costs.dtype, n_scratch, plan.n_candidates * plan.n_blocks)

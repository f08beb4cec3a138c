"""Runs networks in a closed loop, on a batch of episodes."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from sb3_youla.engine import loop_kernels
from sb3_youla.engine.arrays import allocate, block_count, from_blocks, lane_count, to_blocks
from sb3_youla.engine.compiler import get_kernel
from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.noise import normal_lanes
from sb3_youla.engine.threads import Jobs, run_jobs
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop


class Outcome(NamedTuple):
    """Candidates first, then episodes. The cost of an episode that diverged is infinite."""

    costs: Array
    last_states: Array  # (..., loop states), at the last step, before its move
    perturbations: Array  # (..., steps, measurements); from `run`, with no steps


class Gradients(NamedTuple):
    """Of one network. `by_weights` is (blocks, weights, lanes), with zeros in the spare lanes."""

    costs: Array
    by_weights: Array
    by_perturbations: Array


@dataclass(frozen=True, eq=False)
class Rollouts:
    """Starts and noise, laid out for the kernels. With several streams of noise, candidates share them in order."""

    loop: ClosedLoop
    n_episodes: int
    states: Array  # (blocks, loop states, lanes), or streams times as many blocks
    noise: Array | None  # (streams, blocks, steps, noises, lanes)
    n_streams: int = 1

    @classmethod
    def given(cls, loop: ClosedLoop, states: Array, noise: Array | None = None, dtype: DTypeLike = np.float64) -> Self:
        """From loop states (episodes, loop states) and noise (episodes, steps, noises)."""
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
        """In float32, for training."""
        n_blocks = block_count(n_episodes, np.float32)
        n_starts = n_episodes if shared_starts else n_streams * n_blocks * lane_count(np.float32)
        states = to_blocks(loop.draw_states(rng, n_starts), np.float32)
        return cls(loop, n_episodes, states, cls.draw_noise(loop, rng, n_episodes, n_streams), n_streams)

    @staticmethod
    def draw_noise(loop: ClosedLoop, rng: np.random.Generator, n_episodes: int, n_streams: int = 1) -> Array | None:
        """In float32; None for a loop without noise."""
        if not loop.has_noise:
            return None
        shape = n_streams, block_count(n_episodes, np.float32), loop.n_steps, loop.n_noises
        return normal_lanes(rng, math.prod(shape), loop.noise_scale).reshape(*shape, -1)

    def run(self, net: PackedNet, perturbations: Array | None = None) -> Outcome:
        """`perturbations` (episodes, steps, measurements) are added to the measurements."""
        costs, results = self._launch(loop_kernels.rollout_kernel, net, self.states.shape[1], 1, perturbations)
        return Outcome(costs, from_blocks(results, self.n_episodes), np.zeros((*costs.shape, 0, 0)))

    def attack(self, net: PackedNet, epsilon: ArrayLike, horizon: int, iterations: int) -> Outcome:
        """`epsilon` is one size, or one for each episode."""
        n_loop, n_y = self.states.shape[1], self.loop.model.n_measurements
        inside = 1 - 8 * np.finfo(self.states.dtype).eps  # so that rounding never takes δ out of the ball
        sizes = to_blocks(np.broadcast_to(epsilon, self.n_episodes) * inside, self.states.dtype)
        n_results = n_loop + self.loop.n_steps * n_y
        costs, blocks = self._launch(
            loop_kernels.attack_kernel, net, n_results, horizon + 3, None, sizes, horizon, iterations
        )
        results = from_blocks(blocks, self.n_episodes)
        return Outcome(costs, results[..., :n_loop], results[..., n_loop:].reshape(*costs.shape, -1, n_y))

    def gradients(self, net: PackedNet, perturbations: Array | None = None) -> Gradients:
        """Each episode's cost and its derivatives."""
        n_weights, n_steps, width = net.weights.size, self.loop.n_steps, self.states.shape[-1]
        n_results = n_weights + n_steps * self.loop.model.n_measurements
        costs, results = self._launch(loop_kernels.gradient_kernel, net, n_results, n_steps + 2, perturbations)
        results[0, -1, :, (self.n_episodes - 1) % width + 1 :] = 0
        by_perturbations = from_blocks(results[:, :, n_weights:], self.n_episodes)[0]
        return Gradients(costs[0], results[0, :, :n_weights], by_perturbations.reshape(self.n_episodes, n_steps, -1))

    def _launch(
        self,
        build: Callable[..., Any],
        net: PackedNet,
        n_results: int,
        n_records: int,
        perturbations: Array | None,
        epsilon: Array | None = None,
        horizon: int = 0,
        iterations: int = 0,
    ) -> tuple[Array, Array]:
        loop, dtype, n_loop = self.loop, self.states.dtype, self.states.shape[1]
        n_blocks = block_count(self.n_episodes, dtype)
        n_y, shape = loop.model.n_measurements, (net.layout.n_inputs, net.layout.n_outputs)
        if shape != (loop.n_observations, loop.model.n_inputs):
            raise ValueError(f"The network's inputs and outputs, {shape}, do not fit this env.")
        if perturbations is not None and perturbations.shape != (self.n_episodes, loop.n_steps, n_y):
            raise ValueError(f"perturbations must have shape {(self.n_episodes, loop.n_steps, n_y)}.")
        key = build.__name__, loop.graphs.fingerprint, net.cell
        kernel = get_kernel(key, dtype, loop_kernels.SIGNATURE, lambda: build(loop.graphs, net.cell))
        weights, nothing = np.ascontiguousarray(net.weights, dtype), allocate(dtype, loop.n_noises)
        width = lane_count(dtype)
        n_left_over = self.n_episodes % width
        # With a candidate in each lane the weights no longer fit the first cache, and a step costs about triple.
        worth_it = 3 * n_left_over * block_count(len(weights), dtype) < len(weights) and weights.shape[1] < 10_000
        n_left_over *= worth_it and build is loop_kernels.rollout_kernel and perturbations is None
        plan = loop_kernels.Plan(
            n_blocks=n_blocks,
            n_steps=loop.n_steps,
            n_weights=weights.shape[1],
            per_stream=-(-len(weights) // self.n_streams),
            state_blocks=len(self.states),
            noise_rows=0 if self.noise is None else loop.n_noises,
            delta_rows=0 if perturbations is None else n_y,
            horizon=horizon,
            iterations=iterations,
            n_candidates=len(weights),
            n_left_over=n_left_over,
        )
        costs = allocate(dtype, len(weights), n_blocks)
        results = allocate(dtype, len(weights), n_blocks, n_results, zeroed=False)
        arguments = (
            *(weights, np.array(net.layout, np.int64), np.array(plan, np.int64), self.states),
            nothing if self.noise is None else self.noise,
            nothing if perturbations is None else to_blocks(perturbations, dtype),
            *(epsilon, costs, results),
        )
        n_scratch = n_records * (n_loop + net.layout.size) + 3 * loop.n_noises
        jobs = [Jobs(kernel, arguments, dtype, n_scratch, len(weights) * (n_blocks - bool(n_left_over)))]
        if n_left_over:  # first, as these jobs are the longest
            across = partial(loop_kernels.left_over_kernel, loop.graphs, net.cell, width)
            kernel = get_kernel(("left over", *key), dtype, loop_kernels.SIGNATURE, across)
            n_scratch += n_loop + plan.n_weights + loop.n_steps * loop.n_noises
            jobs.insert(0, Jobs(kernel, arguments, dtype, n_scratch, n_left_over * block_count(len(weights), dtype)))
        run_jobs(*jobs)
        totals = from_blocks(costs, self.n_episodes).astype(np.float64)
        return np.where(np.isfinite(totals), totals, np.inf), results

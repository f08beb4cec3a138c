"""Kernels of the whole closed loop: rollout, gradient and attack.

A record on the tape is the loop's state followed by the network's frame. A job is one candidate on
one block of episodes. All the kernels take the same arguments, laid out by `rollouts.Rollouts`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from sb3_youla.engine.cells import cell_functions, read_layout
from sb3_youla.engine.layout import Cell, Layout
from sb3_youla.engine.simd import choose, clear, copy, device, from_graph, full, scalars, sqrt, take
from youla_envs.loop.closed_loop import LoopGraphs
from youla_envs.tracing.derivatives import pull_back
from youla_envs.tracing.graph import flatten, function

SIGNATURE = "fiiLLLLLLLi"


class Plan(NamedTuple):
    n_blocks: int
    n_steps: int
    n_weights: int
    per_stream: int  # this many candidates in a row share their noise
    state_blocks: int  # if more than n_blocks, each stream has its own starts too
    noise_rows: int  # per step; 0 to use one row of zeros throughout
    delta_rows: int  # likewise
    horizon: int
    iterations: int
    n_candidates: int
    n_left_over: int  # episodes of the last block that `left_over_kernel` runs in its place


@device
def _read_plan(n: Any) -> Plan:
    return Plan(n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8], n[9], n[10])


def _adjoint_graphs(graphs: LoopGraphs) -> tuple[ca.Function, ca.Function]:
    """Reverse-mode derivatives of `advance` (with the cost added in) and of `observe`."""
    s, noise, delta, action = graphs.advance.sx_in()
    d_s, d_delta, d_observation = (ca.SX.sym("d", n) for n in (s.numel(), delta.numel(), graphs.observe.nnz_out(0)))
    advanced = pull_back(graphs.advance, [s, noise, delta, action], [d_s, 1, 0])
    observed = pull_back(graphs.observe, [s, noise, delta], [d_observation, 0, 0])
    del advanced[1], observed[1]  # by the noise
    for by_state in (advanced[0], observed[0]):
        by_state[graphs.n_moving :] = 0  # nobody asks how the cost depends on an episode's quantities
    return (
        function("advance_back", [s, noise, delta, action, d_s], advanced),
        function(
            "observe_back",
            [s, noise, delta, d_observation, d_s, d_delta],
            [d_s + observed[0], d_delta + observed[1]],
        ),
    )


def _forward_functions(graphs: LoopGraphs, cell: Cell) -> tuple[Any, Any, Any]:
    s, noise, delta, action = graphs.advance.sx_in()
    observe = from_graph(flatten(function("observe", [s, noise, delta], [graphs.observe(s, noise, delta)[0]])))
    advance = from_graph(
        flatten(function("advance", [s, noise, delta, action], graphs.advance(s, noise, delta, action)[:2]))
    )
    forward, n_loop = cell_functions(cell)[0], s.numel()

    @device
    def begin(layout: Layout, record: Any, state: Any) -> None:
        copy(record, state, n_loop)
        clear(record + n_loop + 1 + layout.n_inputs, layout.n_states)

    @device
    def step(weights: Any, layout: Layout, now: Any, after: Any, noise: Any, delta: Any) -> Any:
        """The stage cost. `after` may be `now`."""
        frame = now + n_loop
        action = frame + layout.output
        frame[0] = full(frame, 1.0)
        observe((now, noise, delta), (frame + 1,))
        forward(weights, layout, frame)
        advance((now, noise, delta, action), (after, frame))
        cost = frame[0]
        frame[0] = full(frame, 1.0)
        copy(after + n_loop + 1 + layout.n_inputs, action + layout.n_outputs, layout.n_states)
        for i in range(layout.n_outputs):
            cost += 0.0 * action[i]  # saturation would hide an action that is not finite
        return cost

    @device
    def finish(total: Any, record: Any) -> Any:
        for i in range(n_loop):
            total += 0.0 * record[i]  # and the cost may not depend on every state
        return total

    return begin, step, finish


def _backward_function(graphs: LoopGraphs, cell: Cell, learn: bool) -> Any:
    advance_back, observe_back = (from_graph(flatten(traced)) for traced in _adjoint_graphs(graphs))
    backward, n_loop = cell_functions(cell, learn)[1], graphs.advance.nnz_in(0)

    @device
    def step_back(
        weights: Any, layout: Layout, now: Any, noise: Any, delta: Any, adjoint: Any, d_delta: Any, gradient: Any
    ) -> None:
        """Turns `adjoint` from the record after `now` into that of `now`."""
        frame, d_frame = now + n_loop, adjoint + n_loop
        d_action, end = d_frame + layout.output, layout.output + layout.n_outputs + layout.n_states
        copy(d_action + layout.n_outputs, d_frame + 1 + layout.n_inputs, layout.n_states)
        clear(d_frame, layout.output)
        clear(d_frame + end, layout.size - end)
        advance_back((now, noise, delta, frame + layout.output, adjoint), (adjoint, d_delta, d_action))
        backward(weights, layout, frame, d_frame, gradient)
        observe_back((now, noise, delta, d_frame + 1, adjoint, d_delta), (adjoint, d_delta))

    return step_back


@device
def _job_inputs(plan: Plan, job: int, weights: Any, noise: Any) -> tuple[int, int, Any, Any]:
    """The job's block of episodes, block of starts, weights and noise."""
    candidate, block = job // plan.n_blocks, job % plan.n_blocks
    stream = candidate // plan.per_stream * plan.n_blocks + block
    draws = noise + stream * plan.n_steps * plan.noise_rows
    return block, stream % plan.state_blocks, weights + candidate * plan.n_weights, draws


def rollout_kernel(graphs: LoopGraphs, cell: Cell) -> Callable[..., None]:
    """Writes `costs`, and to `results` the loop state at the last step."""
    (begin, step, finish), n_loop = _forward_functions(graphs, cell), graphs.advance.nnz_in(0)

    def kernel(
        weights: Any, sizes: Any, numbers: Any, states: Any, noise: Any, deltas: Any, epsilon: Any, costs: Any,
        results: Any, scratch: Any, queue: Any,
    ) -> None:  # fmt: skip
        layout, plan = read_layout(sizes), _read_plan(numbers)
        for _ in range(queue[1]):
            job = take(queue)
            if job < 0:
                break
            if plan.n_left_over:
                job += job // (plan.n_blocks - 1)  # skip the last block of each candidate
            block, start, w, draws = _job_inputs(plan, job, weights, noise)
            begin(layout, scratch, states + start * n_loop)
            total = full(costs, 0.0)
            for t in range(plan.n_steps):
                if t == plan.n_steps - 1:
                    copy(results + job * n_loop, scratch, n_loop)
                delta = deltas + (block * plan.n_steps + t) * plan.delta_rows
                total += step(w, layout, scratch, scratch, draws + t * plan.noise_rows, delta)
            costs[job] = finish(total, scratch)

    return kernel


def left_over_kernel(graphs: LoopGraphs, cell: Cell, width: int) -> Callable[..., None]:
    """`rollout_kernel` for a last block that is nearly empty, with one candidate in each lane.

    The paper's 50 episodes would otherwise cost as much as 64. A job is one episode of `width` candidates.
    """
    (begin, step, finish), n_loop = _forward_functions(graphs, cell), graphs.advance.nnz_in(0)

    @device
    def move(target: Any, to_lane: int, source: Any, from_lane: int, count: int) -> None:
        for i in range(count):
            scalars(target + i)[to_lane] = scalars(source + i)[from_lane]

    def kernel(
        weights: Any, sizes: Any, numbers: Any, states: Any, noise: Any, deltas: Any, epsilon: Any, costs: Any,
        results: Any, scratch: Any, queue: Any,
    ) -> None:  # fmt: skip
        layout, plan = read_layout(sizes), _read_plan(numbers)
        total, last, record = scratch, scratch + 1, scratch + 1 + n_loop
        own_weights = record + n_loop + layout.size
        own_noise = own_weights + plan.n_weights
        for _ in range(queue[1]):
            job = take(queue)
            if job < 0:
                break
            episode, first = job % plan.n_left_over, job // plan.n_left_over * width
            n_lanes = min(width, plan.n_candidates - first)
            for i in range(plan.n_weights):
                for lane in range(n_lanes):
                    scalars(own_weights + i)[lane] = weights[(first + lane) * plan.n_weights + i]
            for lane in range(n_lanes):
                _block, start, _w, draws = _job_inputs(plan, (first + lane + 1) * plan.n_blocks - 1, weights, noise)
                move(last, lane, states + start * n_loop, episode, n_loop)
                move(own_noise, lane, draws, episode, plan.n_steps * plan.noise_rows)
            begin(layout, record, last)
            clear(total, 1)
            for t in range(plan.n_steps):
                copy(last, record, n_loop)
                total[0] += step(own_weights, layout, record, record, own_noise + t * plan.noise_rows, deltas)
            total[0] = finish(total[0], record)
            for lane in range(n_lanes):
                skipped = (first + lane + 1) * plan.n_blocks - 1
                move(costs + skipped, episode, total, lane, 1)
                move(results + skipped * n_loop, episode, last, lane, n_loop)

    return kernel


def gradient_kernel(graphs: LoopGraphs, cell: Cell) -> Callable[..., None]:
    """Writes `costs`, and to `results` each episode's derivatives by the weights, then by its perturbations."""
    begin, step, finish = _forward_functions(graphs, cell)
    step_back = _backward_function(graphs, cell, learn=True)
    n_loop, n_y = graphs.advance.nnz_in(0), graphs.advance.nnz_in(2)

    def kernel(
        weights: Any, sizes: Any, numbers: Any, states: Any, noise: Any, deltas: Any, epsilon: Any, costs: Any,
        results: Any, scratch: Any, queue: Any,
    ) -> None:  # fmt: skip
        layout, plan = read_layout(sizes), _read_plan(numbers)
        size = n_loop + layout.size
        adjoint, tape = scratch, scratch + size
        for _ in range(queue[1]):
            job = take(queue)
            if job < 0:
                break
            block, start, w, draws = _job_inputs(plan, job, weights, noise)
            given = deltas + block * plan.n_steps * plan.delta_rows
            begin(layout, tape, states + start * n_loop)
            total = full(costs, 0.0)
            for t in range(plan.n_steps):
                now = tape + t * size
                total += step(w, layout, now, now + size, draws + t * plan.noise_rows, given + t * plan.delta_rows)
            costs[job] = finish(total, tape + plan.n_steps * size)
            gradient = results + job * (plan.n_weights + plan.n_steps * n_y)
            clear(gradient, plan.n_weights)
            clear(adjoint, size)
            for t in range(plan.n_steps - 1, -1, -1):
                draw, delta = draws + t * plan.noise_rows, given + t * plan.delta_rows
                step_back(
                    w, layout, tape + t * size, draw, delta, adjoint, gradient + plan.n_weights + t * n_y, gradient
                )

    return kernel


def attack_kernel(graphs: LoopGraphs, cell: Cell) -> Callable[..., None]:
    """Writes `costs`, and to `results` the loop state at the last step, then the perturbations.

    At each step it looks `horizon` steps ahead, without noise, and climbs that cost from δ = 0.
    """
    begin, step, finish = _forward_functions(graphs, cell)
    step_back = _backward_function(graphs, cell, learn=False)
    n_loop, n_noises, n_y = (graphs.advance.nnz_in(i) for i in range(3))

    @device
    def norm(vector: Any) -> Any:
        total = full(vector, 0.0)
        for i in range(n_y):
            total += vector[i] * vector[i]
        return sqrt(total)

    @device
    def climb(delta: Any, slope: Any, radius: Any, iteration: int) -> None:
        steepness = norm(slope)
        length = radius * (1.0 / (1.0 + iteration) ** 0.5) / (steepness + 1e-12)
        for i in range(n_y):
            delta[i] += choose(steepness < 1e30, slope[i] * length, 0.0)
        reach = norm(delta)
        for i in range(n_y):
            delta[i] = delta[i] * choose(radius < reach, radius / reach, 1.0)

    def kernel(
        weights: Any, sizes: Any, numbers: Any, states: Any, noise: Any, deltas: Any, epsilon: Any, costs: Any,
        results: Any, scratch: Any, queue: Any,
    ) -> None:  # fmt: skip
        layout, plan = read_layout(sizes), _read_plan(numbers)
        size = n_loop + layout.size
        delta, slope, nothing = scratch, scratch + n_y, scratch + 2 * n_y
        adjoint = nothing + n_noises
        tape = adjoint + size
        # A pass tries δ and then climbs. The last pass takes the real step; one iteration needs no trial.
        n_passes = 2 if plan.iterations == 1 else plan.iterations + 2
        for _ in range(queue[1]):
            job = take(queue)
            if job < 0:
                break
            block, start, w, draws = _job_inputs(plan, job, weights, noise)
            result = results + job * (n_loop + plan.n_steps * n_y)
            begin(layout, tape, states + start * n_loop)
            total = full(costs, 0.0)
            for t in range(plan.n_steps):
                best, record = result + n_loop + t * n_y, full(costs, 0.0)
                copy(result, tape, n_loop)
                clear(delta, n_y)
                for k in range(n_passes):
                    real = k == n_passes - 1
                    if k == 1:
                        copy(best, delta, n_y)
                    ahead = full(costs, 0.0)
                    for h in range(1 if real else plan.horizon):
                        draw = draws + t * plan.noise_rows if real else nothing
                        change = best if real else delta if h == 0 else nothing
                        ahead += step(w, layout, tape + h * size, tape + (h + 1) * size, draw, change)
                    if real:
                        total += ahead
                    elif k >= 1:
                        better = record < ahead if k > 1 else full(costs, 1.0)
                        record = choose(better, ahead, record)
                        for i in range(n_y):
                            best[i] = choose(better, delta[i], best[i])
                    if k < plan.iterations:
                        clear(adjoint, size)
                        for h in range(plan.horizon - 1, -1, -1):
                            change = delta if h == 0 else nothing
                            step_back(w, layout, tape + h * size, nothing, change, adjoint, slope, adjoint)
                        climb(delta, slope, epsilon[block], k)
                copy(tape, tape + size, n_loop + 1 + layout.n_inputs + layout.n_states)
            costs[job] = finish(total, tape)

    return kernel

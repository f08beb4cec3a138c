"""Kernels of the whole closed loop: rollout, gradient and attack. They serve every task and every network.

A record on the tape is the loop's state followed by the network's frame. A job is one candidate on one block of
episodes. Each kernel takes its `Plan`, its thread's scratch, which begins with the graphs' work, and the queue.
"""

from typing import NamedTuple

from sb3_youla.engine.calls import Floats, Integers, Signals, Value, call, reader
from sb3_youla.engine.cells import read_layout
from sb3_youla.engine.layout import SPAN, Layout
from sb3_youla.engine.simd import choose, clear, copy, device, full, lanes_of, move, scalars, sqrt, take

SIGNATURE = "iLi"
_Triple = tuple[Signals, Signals, Signals]


class Plan(NamedTuple):
    """The list of all that a kernel reads and writes. `rollouts.Rollouts` lays it out."""

    layout: Integers
    weights: Floats  # (candidates, n_weights)
    states: Signals  # (state_blocks, n_given)
    noise: Signals  # (streams, blocks, steps, noise_rows)
    deltas: Signals  # (blocks, steps, delta_rows)
    costs: Signals  # (candidates, blocks)
    results: Signals  # (candidates, blocks, n_results)
    n_candidates: int
    n_blocks: int
    n_steps: int
    n_weights: int
    n_loop: int
    n_y: int
    n_noises: int
    n_results: int
    n_work: int
    n_given: int  # of each start: the loop's state, and perhaps the network's after it
    per_stream: int  # this many candidates in a row share their noise
    state_blocks: int  # if more than n_blocks, each stream has its own starts too
    noise_blocks: int  # if fewer than n_blocks, the blocks take turns at them
    noise_rows: int  # per step; 0 to use one row of zeros throughout
    delta_rows: int  # likewise
    # The addresses of routines.
    observe: int
    advance: int
    forward: int
    observe_back: int = 0
    advance_back: int = 0
    backward: int = 0
    n_left_over: int = 0  # episodes of the last block that `left_over_kernel` runs in its place
    learns: int = 1  # 0 if `gradient_kernel` is to leave out the derivatives by the weights
    nudges: Signals = 0  # (candidates, blocks, steps, nudge_rows), which a rollout or an attack adds to the actions
    nudge_rows: int = 0
    pulls_back: int = 0  # 1 if `gradient_kernel` is to take them for the derivatives by the actions, and skip the plant
    # Of an attack.
    epsilon: Signals = 0  # (blocks,)
    horizon: int = 0
    iterations: int = 0


_read_plan = reader(Plan)


@device
def _network_state(plan: Plan, layout: Layout, record: Signals) -> Signals:
    return record + plan.n_loop + 1 + layout.n_inputs


@device
def _begin(plan: Plan, layout: Layout, record: Signals, start: Signals) -> None:
    clear(record, plan.n_loop + layout.size)
    copy(record, start, plan.n_loop)
    copy(_network_state(plan, layout, record), start + plan.n_loop, plan.n_given - plan.n_loop)


@device
def _step(
    plan: Plan,
    layout: Layout,
    weights: Floats,
    now: Signals,
    after: Signals,
    noise: Signals,
    delta: Signals,
    work: Signals,
) -> Value:
    """Take one step, and return its cost. `after` may be `now`."""
    _choose_action(plan, weights, now, noise, delta, work)
    return _apply_action(plan, layout, now, after, noise, delta, work)


@device
def _choose_action(plan: Plan, weights: Floats, now: Signals, noise: Signals, delta: Signals, work: Signals) -> None:
    frame = now + plan.n_loop
    frame[0] = full(frame, 1.0)
    call(plan.observe, (now, noise, delta, frame + 1, work))
    call(plan.forward, (weights, plan.layout, frame))


@device
def _nudge(plan: Plan, layout: Layout, now: Signals, job: int, t: int) -> None:
    for i in range(plan.nudge_rows):
        now[plan.n_loop + layout.output + i] += plan.nudges[(job * plan.n_steps + t) * plan.nudge_rows + i]


@device
def _apply_action(
    plan: Plan, layout: Layout, now: Signals, after: Signals, noise: Signals, delta: Signals, work: Signals
) -> Value:
    frame = now + plan.n_loop
    action = frame + layout.output
    call(plan.advance, (now, noise, delta, action, after, frame, work))
    cost = frame[0]
    frame[0] = full(frame, 1.0)
    copy(_network_state(plan, layout, after), action + layout.n_outputs, layout.n_states)
    for i in range(layout.n_outputs):
        cost += 0.0 * action[i]  # saturation would hide an action that is not finite
    return cost


@device
def _finish(plan: Plan, total: Value, record: Signals) -> Value:
    for i in range(plan.n_loop):
        total += 0.0 * record[i]  # and the cost may not depend on every state
    return total


@device
def _step_back(
    plan: Plan,
    layout: Layout,
    weights: Floats,
    step: _Triple,
    adjoints: _Triple,
    learning: tuple[Signals, Signals, int],
    work: Signals,
) -> None:
    """Turn the adjoint from that of the next record into that of `now`. See `cells.backward_routine`."""
    now, noise, delta = step
    adjoint, d_delta, given = adjoints
    gradient, spans, t = learning
    frame = now + plan.n_loop
    d_frame = adjoint + plan.n_loop
    d_action = d_frame + layout.output
    end = layout.output + layout.n_outputs + layout.n_states
    copy(d_action + layout.n_outputs, d_frame + 1 + layout.n_inputs, layout.n_states)
    clear(d_frame, layout.output)
    clear(d_frame + end, layout.size - end)
    if plan.pulls_back:
        copy(d_action, given, plan.nudge_rows)
    else:
        call(plan.advance_back, (now, noise, delta, frame + layout.output, adjoint, adjoint, d_delta, d_action, work))
    call(plan.backward, (weights, plan.layout, frame, d_frame, gradient, spans, t))
    if not plan.pulls_back:
        call(plan.observe_back, (now, noise, delta, d_frame + 1, adjoint, d_delta, adjoint, d_delta, work))


@device
def _job_inputs(plan: Plan, job: int) -> tuple[Floats, Signals, Signals, Signals]:
    """Return the job's weights, starts, noise and perturbations."""
    candidate = job // plan.n_blocks
    block = job % plan.n_blocks
    stream = candidate // plan.per_stream * plan.n_blocks + block
    return (
        plan.weights + candidate * plan.n_weights,
        plan.states + stream % plan.state_blocks * plan.n_given,
        plan.noise + stream % plan.noise_blocks * plan.n_steps * plan.noise_rows,
        plan.deltas + block * plan.n_steps * plan.delta_rows,
    )


def rollout_kernel(table: Integers, work: Signals, queue: Integers) -> None:
    """Run episodes for their costs. Its results are the states at the last step: the loop's, and perhaps Q's."""
    plan = _read_plan(table, work)
    layout = read_layout(plan.layout)
    record = work + plan.n_work
    for _ in range(queue[1]):
        job = take(queue)
        if job < 0:
            break
        if plan.n_left_over:
            job += job // (plan.n_blocks - 1)  # skip the last block of each candidate
        weights, start, noise, deltas = _job_inputs(plan, job)
        _begin(plan, layout, record, start)
        total = full(work, 0.0)
        for t in range(plan.n_steps):
            if t == plan.n_steps - 1:
                last = plan.results + job * plan.n_results
                copy(last, record, plan.n_loop)
                copy(last + plan.n_loop, _network_state(plan, layout, record), plan.n_results - plan.n_loop)
            draw = noise + t * plan.noise_rows
            delta = deltas + t * plan.delta_rows
            _choose_action(plan, weights, record, draw, delta, work)
            _nudge(plan, layout, record, job, t)
            total += _apply_action(plan, layout, record, record, draw, delta, work)
        plan.costs[job] = _finish(plan, total, record)


@device
def _move(target: Signals, to_lane: int, source: Signals, from_lane: int, count: int) -> None:
    move(scalars(target) + to_lane, lanes_of(target), scalars(source) + from_lane, lanes_of(source), count)


def left_over_kernel(table: Integers, work: Signals, queue: Integers) -> None:
    """Do as `rollout_kernel` does for a last block that is nearly empty, with one candidate in each lane.

    The paper's 50 episodes would otherwise cost as much as 64. A job is one episode of a lane-full of candidates.
    """
    plan = _read_plan(table, work)
    layout = read_layout(plan.layout)
    total = work + plan.n_work
    width = lanes_of(work)
    last = total + 1
    record = total + 1 + plan.n_given
    weights = record + plan.n_loop + layout.size
    noise = weights + plan.n_weights
    for _ in range(queue[1]):
        job = take(queue)
        if job < 0:
            break
        episode = job % plan.n_left_over
        first = job // plan.n_left_over * width
        n_lanes = min(width, plan.n_candidates - first)
        for lane in range(n_lanes):
            own, start, draws, _d = _job_inputs(plan, (first + lane + 1) * plan.n_blocks - 1)
            move(scalars(weights) + lane, width, own, 1, plan.n_weights)
            _move(last, lane, start, episode, plan.n_given)
            _move(noise, lane, draws, episode, plan.n_steps * plan.noise_rows)
        _begin(plan, layout, record, last)
        total[0] = full(work, 0.0)
        for t in range(plan.n_steps):
            if t == plan.n_steps - 1:
                copy(last, record, plan.n_loop)
            total[0] += _step(plan, layout, weights, record, record, noise + t * plan.noise_rows, plan.deltas, work)
        total[0] = _finish(plan, total[0], record)
        for lane in range(n_lanes):
            skipped = (first + lane + 1) * plan.n_blocks - 1
            _move(plan.costs + skipped, episode, total, lane, 1)
            _move(plan.results + skipped * plan.n_results, episode, last, lane, plan.n_loop)


def gradient_kernel(table: Integers, work: Signals, queue: Integers) -> None:
    """Run episodes forward and then back.

    Its results are each episode's derivatives by the weights, their norm, and those by its perturbations; then the
    loop's and the network's state after the last step.
    """
    plan = _read_plan(table, work)
    layout = read_layout(plan.layout)
    size = plan.n_loop + layout.size
    spans = work + plan.n_work
    adjoint = spans + 2 * SPAN * layout.size
    tape = adjoint + size
    end = adjoint + size * (1 + plan.n_steps)
    for _ in range(queue[1]):
        job = take(queue)
        if job < 0:
            break
        weights, start, noise, deltas = _job_inputs(plan, job)
        _begin(plan, layout, tape, start)
        total = full(work, 0.0)
        for t in range(plan.n_steps):
            now = tape + t * size
            draw = noise + t * plan.noise_rows
            delta = deltas + t * plan.delta_rows
            total += _step(plan, layout, weights, now, now + size, draw, delta, work)
        plan.costs[job] = _finish(plan, total, end)
        gradient = plan.results + job * plan.n_results
        d_deltas = gradient + plan.n_weights + 1
        copy(d_deltas + plan.n_steps * plan.n_y, end, plan.n_loop)
        copy(d_deltas + plan.n_steps * plan.n_y + plan.n_loop, _network_state(plan, layout, end), layout.n_states)
        clear(gradient, plan.n_weights)
        clear(spans, 2 * SPAN * layout.size + size)  # and the adjoint
        for t in range(plan.n_steps - 1, -1, -1):
            step = tape + t * size, noise + t * plan.noise_rows, deltas + t * plan.delta_rows
            learning = gradient, spans, t if plan.learns else -1
            adjoints = adjoint, d_deltas + t * plan.n_y, plan.nudges + (job * plan.n_steps + t) * plan.nudge_rows
            _step_back(plan, layout, weights, step, adjoints, learning, work)
        gradient[plan.n_weights] = _norm(gradient, plan.n_weights)


@device
def _norm(vector: Signals, size: int) -> Value:
    total = full(vector, 0.0)
    for i in range(size):
        total += vector[i] * vector[i]
    return sqrt(total)


@device
def _climb(delta: Signals, slope: Signals, size: int, radius: Value, iteration: int) -> None:
    steepness = _norm(slope, size)
    length = radius * (1.0 / (1.0 + iteration) ** 0.5) / (steepness + 1e-12)
    for i in range(size):
        delta[i] += choose(steepness < 1e30, slope[i] * length, 0.0)
    reach = _norm(delta, size)
    for i in range(size):
        delta[i] = delta[i] * choose(radius < reach, radius / reach, 1.0)


def attack_kernel(table: Integers, work: Signals, queue: Integers) -> None:
    """Run episodes under the stepwise attack. Its results are the loop state at the last step, then the perturbations.

    At each step it looks `horizon` steps ahead, without noise, and climbs that cost from δ = 0.
    """
    plan = _read_plan(table, work)
    layout = read_layout(plan.layout)
    n_y = plan.n_y
    delta = work + plan.n_work
    size = plan.n_loop + layout.size
    slope = delta + n_y
    nothing = delta + 2 * n_y
    adjoint = nothing + plan.n_noises
    tape = adjoint + size
    clear(nothing, plan.n_noises)
    # A pass tries δ and then climbs. The last pass takes the real step; one iteration needs no trial.
    n_passes = 2 if plan.iterations == 1 else plan.iterations + 2
    for _ in range(queue[1]):
        job = take(queue)
        if job < 0:
            break
        weights, start, noise, _d = _job_inputs(plan, job)
        result = plan.results + job * plan.n_results
        _begin(plan, layout, tape, start)
        total = full(work, 0.0)
        for t in range(plan.n_steps):
            best = result + plan.n_loop + t * n_y
            record = full(work, 0.0)
            copy(result, tape, plan.n_loop)
            clear(delta, n_y)
            for k in range(n_passes):
                real = k == n_passes - 1
                if k == 1:
                    copy(best, delta, n_y)
                ahead = full(work, 0.0)
                for h in range(1 if real else plan.horizon):
                    if real:
                        draw = noise + t * plan.noise_rows
                        change = best
                    else:
                        draw = nothing
                        change = delta if h == 0 else nothing
                    now = tape + h * size
                    _choose_action(plan, weights, now, draw, change, work)
                    if real:
                        _nudge(plan, layout, now, job, t)
                    ahead += _apply_action(plan, layout, now, now + size, draw, change, work)
                if real:
                    total += ahead
                elif k >= 1:
                    better = record < ahead if k > 1 else full(work, 1.0)
                    record = choose(better, ahead, record)
                    for i in range(n_y):
                        best[i] = choose(better, delta[i], best[i])
                if k < plan.iterations:
                    clear(adjoint, size)
                    for h in range(plan.horizon - 1, -1, -1):
                        step = tape + h * size, nothing, delta if h == 0 else nothing
                        _step_back(plan, layout, weights, step, (adjoint, slope, slope), (adjoint, adjoint, -1), work)
                    _climb(delta, slope, n_y, plan.epsilon[job % plan.n_blocks], k)
            copy(tape, tape + size, plan.n_loop + 1 + layout.n_inputs + layout.n_states)
        plan.costs[job] = _finish(plan, total, tape)

"""Measures a guard's limits, by simulating a policy on what it was trained on."""

import math
from dataclasses import dataclass

import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.engine.batches import CompiledBatched
from sb3_youla.episodes.runner import LONG, hold_steps
from sb3_youla.episodes.runtime_driver import RuntimeDriver, plant_alone
from sb3_youla.episodes.stepping import policy_driver, steps, total_costs
from sb3_youla.guard.limits import Bounds, Envelope, Limits, row_in_force
from sb3_youla.runtime.program import Program
from youla_envs.checks import Array
from youla_envs.loop.circuit import unwrapped
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes, innovation_sizes, signal_sizes
from youla_envs.loop.soundness import require_sound
from youla_envs.progress import waiting
from youla_envs.tracing.graph import Batched

_SEED = np.random.SeedSequence(0, spawn_key=(4,))
#: A limit that nothing reaches.
_FAR = 1e30
#: Of the base controller's mean cost: what never counts as excess in a step, so that a loop at rest may be noisier
#: than under the base; and the least bound on the excess, in episodes.
_ALLOWANCE = 0.05
_LEAST_EXCESS = 0.25
#: A spread reaches the base's own limits, where a policy may fail in the long run. Those runs must not set the bounds.
#: So they are taken from this share of the long runs, and the lasting range from this share of their steps.
_ORDINARY = 0.95
#: A steady state is reached within this many episodes.
_STEADY = 4
#: From so many steps of all episodes together, compiling saves more time than it takes.
_WORTH_COMPILING = 300_000


@dataclass(frozen=True, eq=False)
class _Record:
    """What a batch of episodes has shown, with a row for each that did not diverge.

    :ivar innovation: Its peak while each row of the limits is in force, (episodes, rows, measurements).
    :ivar peak: Of the oscillation of each input, and then of the excess cost.
    :ivar lasting: The most of those that lasted through half an episode.
    :ivar low: With `high`, the range of the signals. `samples` holds their running means at even gaps.
    """

    innovation: Array
    peak: Array
    lasting: Array
    low: Array
    high: Array
    samples: Array


@waiting("Calibrating the guard")
def measure_limits(policy: PolicyLike, loop: ClosedLoop, factor: float, n_episodes: int) -> Limits:
    """Run `n_episodes` of `loop` and a tenth as many long ones, and set each limit at least `factor` times as far."""
    require_sound(loop)
    rng = np.random.default_rng(_SEED)
    nominal = loop.changed(spread=None)
    base_cost = _base_cost(nominal, rng)
    allowance = _ALLOWANCE * base_cost / loop.n_steps
    # Two rows an octave, up to the episode's end.
    first_steps = np.unique(np.append(0, 2 ** np.arange(0, np.log2(loop.n_steps), 0.5)).astype(int))
    program = Program(loop.circuit, _wide_open(loop, allowance), has_network=policy is not None)
    short = _record(program, policy, loop, n_episodes, first_steps, rng)
    n_long = math.ceil(n_episodes / LONG)
    long = _record(program, policy, loop.lasting(loop.steps_in(LONG)), n_long, first_steps, rng, n_long // 2)
    steady = _record(program, policy, nominal.lasting(loop.steps_in(_STEADY)), n_long, first_steps, rng, n_long)

    # Only a spread has rare errors. Without one, a wider limit would just let an unstable plant go further.
    highest = _beyond(short.innovation, factor) if loop.draws.spread else factor * short.innovation.max(axis=0)
    peaks = np.maximum(highest, factor * _ordinary(long.innovation))
    falling = np.maximum.accumulate(peaks[::-1])[::-1]
    # Without noise, an exact model's innovation dies out, and rounding alone would pass its limit.
    limits = np.maximum(falling, factor * innovation_sizes(loop.task) / 1000)

    _, u_size = signal_sizes(loop)
    least = factor * np.append(u_size / 1000, max(_LEAST_EXCESS * base_cost, 1 / _FAR))
    brief = np.maximum.reduce([_beyond(short.peak, factor), factor * _ordinary(long.peak), least])
    lasting = np.maximum(factor * _ordinary(long.lasting), least)
    more = max(factor - 1, 0)
    seen = _seen_range(short, long, more)
    dwelt = seen.copy()
    inputs = slice(loop.n_given, None)
    dwelt[:, inputs] = np.where(np.isinf(seen), seen, _dwelling_range(short, long, steady, more))[:, inputs]
    bounds = Bounds(brief[:-1], brief[-1], *seen), Bounds(lasting[:-1], lasting[-1], *dwelt)
    return Limits(first_steps, limits, Envelope(*bounds, allowance))


def _ordinary(peaks: Array) -> Array:
    return np.quantile(peaks, _ORDINARY, axis=0)


def _tail(peaks: Array) -> Array:
    """Measure how far the largest of the episodes' peaks lies beyond the ordinary. So far beyond may lie the next."""
    return peaks.max(axis=0) - _ordinary(peaks)


def _beyond(peaks: Array, factor: float) -> Array:
    return factor * peaks.max(axis=0) + 2 * max(factor - 1, 0) * _tail(peaks)


def _widened(low: Array, high: Array, room: Array) -> Array:
    room = room + 1e-4 * np.maximum(np.abs(low), np.abs(high))  # for a constant, which is rounded
    return np.array([low - room, high + room])


def _seen_range(short: _Record, long: _Record, more: float) -> Array:
    """Return the range of the signals, as (low, high). A signal that drifts without end has none."""
    low = np.minimum(short.low.min(axis=0), -_ordinary(-long.low))
    high = np.maximum(short.high.max(axis=0), _ordinary(long.high))
    drifts = high - low > 3 * (short.high.max(axis=0) - short.low.min(axis=0))
    tails = 2 * more * _tail(-short.low), 2 * more * _tail(short.high)
    return np.where(drifts, [[-np.inf], [np.inf]], _widened(low - tails[0], high + tails[1], more / 5 * (high - low)))


def _dwelling_range(short: _Record, long: _Record, steady: _Record, more: float) -> Array:
    """Return the range of the signals' running means. It holds each steady state of the nominal plant."""
    tail = (1 - _ORDINARY) / 2
    low, high = np.quantile(long.samples, [tail, 1 - tail], axis=(0, 1))
    levels = steady.samples[:, steady.samples.shape[1] // 2 :].mean(axis=1)
    low = np.minimum(low, levels.min(axis=0))
    high = np.maximum(high, levels.max(axis=0))
    # Where training soon comes to rest, the loop dwells in a range as narrow as its noise. It has seen more than that.
    width = np.maximum(high - low, np.median(short.high - short.low, axis=0))
    return _widened(low, high, more / 5 * width)


def _wide_open(loop: ClosedLoop, allowance: float) -> Limits:
    """Return limits under which the guard measures everything, and holds nothing back."""
    model = loop.model
    far = np.full(loop.n_given + model.n_inputs, _FAR)
    bounds = Bounds(far[: model.n_inputs], _FAR, -far, far)
    return Limits(np.array([0]), far[None, : model.n_measurements], Envelope(bounds, bounds, allowance))


def _base_cost(loop: ClosedLoop, rng: np.random.Generator) -> float:
    """Measure the size of the base controller's mean cost in an episode that it holds."""
    episodes = Episodes(loop, 64)
    episodes.reset(rng)
    costs = total_costs(policy_driver(None, loop), episodes, rng)
    return float(np.abs(costs[np.isfinite(costs)]).sum() / len(costs))


def _record(
    program: Program,
    policy: PolicyLike,
    loop: ClosedLoop,
    n: int,
    first_steps: Array,
    rng: np.random.Generator,
    n_held: int = 0,
) -> _Record:
    """Run `n` episodes. In `n_held` of them no signal steps, since on a machine a setpoint may stay for days."""
    model = loop.model
    parts = program.supervision
    half = max(loop.task.episode_length // 2, 1)
    gap = max(loop.n_steps // 100, 1)
    batcher = CompiledBatched if n * loop.n_steps > _WORTH_COMPILING else Batched
    driver = RuntimeDriver(program, policy, n, batcher)
    innovation = np.zeros((n, len(first_steps), model.n_measurements))
    peak = np.zeros((n, model.n_inputs + 1))
    lasting = peak.copy()
    trough = peak.copy()
    low = np.full((n, loop.n_given + model.n_inputs), np.inf)
    high = -low
    samples = []

    def drive(episodes: Episodes) -> Array:
        k = episodes.n_steps
        signals = np.hstack([*unwrapped(program.graphs.inputs, list(episodes.given.values())), driver.runtime.state.u])
        np.minimum(low, signals, out=low)
        np.maximum(high, signals, out=high)
        u = driver(episodes)
        state = driver.runtime.state
        if k % gap == 0:
            samples.append(state.s[:, parts["usual"]].copy())
        row = innovation[:, row_in_force(first_steps, k)]
        np.maximum(row, np.abs(state.innovation), out=row)
        now = np.hstack([np.sqrt(state.s[:, parts["swing"]]), state.s[:, parts["excess"]]])
        np.maximum(peak, now, out=peak)
        np.minimum(trough, now, out=trough)
        if k % half == half - 1:
            np.maximum(lasting, trough, out=lasting)
            trough[...] = np.inf
        return u

    episodes = Episodes(plant_alone(loop), n, batcher)
    episodes.reset(rng)
    hold_steps(episodes.loop, episodes.loop_state[:n_held], loop.n_steps)
    with np.errstate(all="ignore"):
        for _ in steps(drive, episodes, rng):
            pass
    held = np.isfinite(episodes.loop_state).all(axis=1) & ~driver.runtime.state.fell_back
    if held.mean() < 0.5:
        raise ValueError(
            "The guard cannot be calibrated, since this policy diverges in most episodes of its own model. "
            "Do not deploy it: see evaluate and check_task."
        )
    return _Record(*(part[held] for part in (innovation, peak, lasting, low, high, np.stack(samples, axis=1))))

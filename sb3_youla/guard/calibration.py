"""Measures a guard's limits, by simulating a policy on what it was trained on."""

import math
from functools import partial

import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.engine.batches import CompiledBatched
from sb3_youla.episodes.runner import LONG, hold_steps
from sb3_youla.episodes.runtime_driver import RuntimeDriver, plant_alone
from sb3_youla.episodes.stepping import policy_driver, steps, total_costs
from sb3_youla.guard.evidence import Evidence, Record, Recorder
from sb3_youla.guard.limits import Bounds, Envelope, Limits
from sb3_youla.guard.watches import program_of, watches_of
from sb3_youla.runtime.program import Program
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes
from youla_envs.loop.soundness import require_sound
from youla_envs.progress import waiting
from youla_envs.tracing.graph import Batched

_SEED = np.random.SeedSequence(0, spawn_key=(4,))
#: A limit that nothing reaches.
_FAR = 1e30
#: This share of the base controller's mean cost never counts as excess, so that a loop at rest may be noisier than
#: under the base.
_ALLOWANCE = 0.05
#: A steady state is reached within this many episodes.
_STEADY = 4
#: From so many steps of all episodes together, compiling saves more time than it takes.
_WORTH_COMPILING = 300_000


@waiting("Calibrating the guard")
def measure_limits(policy: PolicyLike, loop: ClosedLoop, factor: float, n_episodes: int) -> Limits:
    """Run `n_episodes` of `loop` and a tenth as many long ones, and set each limit at least `factor` times as far."""
    require_sound(loop)
    rng = np.random.default_rng(_SEED)
    nominal = loop.changed(spread=None)
    base_cost = _base_cost(nominal, rng)
    limits = _wide_open(loop, _ALLOWANCE * base_cost / loop.n_steps)
    program = program_of(loop.circuit, limits, policy)
    watches = watches_of(program.base, limits)
    names = {name for watch in watches for name in watch.recorded}
    # Two rows an octave, up to the episode's end.
    first_steps = np.unique(np.append(0, 2 ** np.arange(0, np.log2(loop.n_steps), 0.5)).astype(int))
    record = partial(_record, program, policy, names, first_steps, rng)
    n_long = math.ceil(n_episodes / LONG)
    short = record(loop, n_episodes, n_held=0)
    long = record(loop.lasting(loop.steps_in(LONG)), n_long, n_held=n_long // 2)
    steady = record(nominal.lasting(loop.steps_in(_STEADY)), n_long, n_held=n_long)
    evidence = Evidence(short, long, steady, first_steps, factor, base_cost, bool(loop.draws.spread))
    for watch in watches:
        limits = watch.calibrated(limits, evidence)
    return limits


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
    names: set[str],
    first_steps: Array,
    rng: np.random.Generator,
    loop: ClosedLoop,
    n: int,
    n_held: int,
) -> dict[str, Record]:
    """Run `n` episodes. In `n_held` of them no signal steps, since on a machine a setpoint may stay for days."""
    batcher = CompiledBatched if n * loop.n_steps > _WORTH_COMPILING else Batched
    driver = RuntimeDriver(program, policy, n, batcher)
    parts = program.supervisor.parts
    recorders: dict[str, Recorder] = {}

    def drive(episodes: Episodes) -> Array:
        u = driver(episodes)
        ports = driver.runtime.ports
        for name in names:
            signal = ports[name] if name in ports else ports["supervision"][:, parts[name]]
            if name not in recorders:
                recorders[name] = Recorder(signal.shape, first_steps, loop.n_steps, loop.task.episode_length)
            recorders[name].add(episodes.n_steps, signal)
        return u

    episodes = Episodes(plant_alone(loop), n, batcher)
    episodes.reset(rng)
    hold_steps(episodes.loop, episodes.loop_state[:n_held], loop.n_steps)
    with np.errstate(all="ignore"):
        for _ in steps(drive, episodes, rng):
            pass
    held = np.isfinite(episodes.loop_state).all(axis=1) & ~driver.runtime.fell_back
    if held.mean() < 0.5:
        raise ValueError(
            "The guard cannot be calibrated, since this policy diverges in most episodes of its own model. "
            "Do not deploy it: see evaluate and check_task."
        )
    return {name: recorder.record(held) for name, recorder in recorders.items()}

"""The steps that an export's self-test replays, recorded in Python.

A controller may be unstable by itself, or near a switch, and then rounding grows in a replay. So runs are short, each
step's tolerance comes from shaking the measurements, and a run ends where that would say too little.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.episodes.runner import Runner
from sb3_youla.evaluation.simulation import simulate_loop
from sb3_youla.guard.limits import Limits, row_in_force
from sb3_youla.runtime.batch import Runtime
from sb3_youla.runtime.program import Program
from sb3_youla.runtime.setpoint_program import SetpointProgram
from sb3_youla.runtime.stages import Call, Start, Status
from youla_envs.checks import Array
from youla_envs.loop.circuit import input_parts
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import given_sizes, signal_sizes

_N_RUNS = 4
_LONGEST = 24
_N_SHAKEN = 8
_MOST_NUMBERS = 1500
#: As shares of a signal's size: the shaking, which is some twenty roundings of a float, and the tolerance's range.
_SHAKE = 2e-6
_LEAST = 1e-4
_MOST = 2e-2


class Recording(NamedTuple):
    """The tables of selftest.c.in, with a row for each step."""

    flags: Array
    signals: Array


def record(program: Program, guard: Limits | None, policy: PolicyLike, loop: ClosedLoop) -> Recording:
    """Record what `program` makes of the measurements from a few episodes of `policy` in `loop`.

    In the first half of the last run it tracks the episode's own inputs. A `SetpointProgram` gets each of those one
    sample late, as one more argument.
    """
    runtime = Runtime(program, policy, 1 + _N_SHAKEN)
    rng = np.random.default_rng(0)
    _, sizes = signal_sizes(loop)
    seen = given_sizes(loop)
    runs, inputs = _runs(Runner.of(policy, loop), guard)
    n_tracked = runs.shape[1] // 2
    if isinstance(program, SetpointProgram):
        runs = np.concatenate([runs, np.concatenate([inputs[:, :1], inputs[:, :-1]], axis=1)], axis=2)
        setpoints = input_parts(loop.controller.inputs)["r"]
        seen = np.append(seen, sizes)
        sizes = seen[setpoints]
        n_tracked = 0
    flags = []
    signals = []
    for i, run in enumerate(runs):
        tracked = inputs[i, : n_tracked if i == _N_RUNS - 1 else 0]
        shake = _SHAKE * (seen + np.abs(np.nan_to_num(run, posinf=0, neginf=0)))
        shaken = run + shake * rng.standard_normal((_N_SHAKEN, *run.shape))
        (u, *others), (marks, *other_marks) = _replayed(runtime, np.array([run, *shaken]), tracked)
        scale = sizes + np.abs(u)
        tolerance = np.maximum(_LEAST * scale, 4 * np.maximum.accumulate(np.abs(others - u).max(axis=0)))
        is_steady = (marks[:, 0] == Status.OK) | ~np.isfinite(run).all(axis=1)
        is_steady &= (other_marks == marks).all(axis=(0, 2))
        kept = np.logical_and.accumulate(is_steady & (tolerance <= _MOST * scale).all(axis=1))
        k = np.arange(len(run))
        flags.append(np.column_stack([k == 0, k < len(tracked), marks])[kept])
        signals.append(np.hstack([np.where(np.isnan(run), np.inf, run), u, tolerance])[kept])
    return Recording(np.vstack(flags), np.vstack(signals))


@np.errstate(all="ignore")
def _runs(runner: Runner, guard: Limits | None) -> tuple[Array, Array]:
    """Simulate the controller's arguments and the plant's inputs, each (runs, steps, entries), as floats.

    The second run meets a NaN, and the third a jump that fires any guard.
    """
    loop = runner.loop
    numbers_in_a_step = loop.n_given + 2 * loop.model.n_inputs
    length = int(np.clip(_MOST_NUMBERS / _N_RUNS / numbers_in_a_step, 4, _LONGEST))
    if loop.model.is_batch:
        length = min(length, loop.n_steps)
    if loop.draws.spread:
        runner = replace(runner, loop=loop.changed(spread=None))
    episodes = simulate_loop(runner.lasting(length), _N_RUNS)
    given = np.concatenate([episodes.y, episodes.r_ahead, episodes.d], axis=2)
    middle = length // 2
    given[1, middle, 0] = np.nan
    if guard is not None:
        given[2, middle:, : loop.model.n_measurements] += 4 * guard.limits[row_in_force(guard.first_steps, middle)]
    return given.astype(np.float32).astype(float), episodes.u.astype(np.float32).astype(float)


def _replayed(runtime: Runtime, runs: Array, tracked: Array) -> tuple[Array, Array]:
    """Return the output, and the status, the fallback and the reason as the C has them; each (runs, steps, entries)."""
    runtime.reset(start=Start.EPISODE)
    u = []
    marks = []
    for k, given in enumerate(runs.swapaxes(0, 1)):
        if isinstance(runtime.program, SetpointProgram):
            arguments, applied = np.hsplit(given, [runtime.program.base.n_given])
            runtime.step(arguments, applied=applied)
            status = runtime.ports["is_rejected"][:, 0]
            u.append(runtime.ports["setpoint"])
        else:
            status = runtime.step(given, Call.TRACK, tracked[k]) if k < len(tracked) else runtime.step(given)
            u.append(runtime.ports["u"])
        marks.append(np.column_stack([status, runtime.fell_back, runtime.reasons]).astype(int))
    return np.stack(u, axis=1), np.stack(marks, axis=1)

"""The steps that an export's self-test replays, recorded from `Controller`.

A controller may be unstable by itself, or near a switch, and then rounding grows in a replay. So runs are short, each
step's tolerance comes from shaking the measurements, and a run ends where that would say too little.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_youla.deploy.controller import Controller, RejectedMeasurement
from sb3_youla.evaluation.guard import row_in_force
from sb3_youla.evaluation.simulation import simulate_loop
from sb3_youla.policies.access import PolicyLike
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import signal_sizes

_N_RUNS, _LONGEST, _MOST_NUMBERS = 4, 24, 1500
#: As shares of a signal's size: the shaking, which is some twenty roundings of a float, and the tolerance's range.
_SHAKE, _LEAST, _MOST = 2e-6, 1e-4, 2e-2


class Recording(NamedTuple):
    """A row for each step, as in selftest.c.in."""

    flags: Array
    signals: Array


def record(controller: Controller, policy: PolicyLike, loop: ClosedLoop) -> Recording:
    """From episodes of the task. The second meets a NaN, and the third a jump that fires any guard."""
    model, rng, n_y = loop.model, np.random.default_rng(0), loop.model.n_measurements
    length = int(np.clip(_MOST_NUMBERS / _N_RUNS / (loop.n_observations + 2 * model.n_inputs), 4, _LONGEST))
    with np.errstate(all="ignore"):
        episodes = simulate_loop(policy, (replace(loop, spread=None) if loop.spread else loop).lasting(length), _N_RUNS)
        given = np.concatenate([episodes.y, episodes.r], axis=2)
        given[1, length // 2, 0] = np.nan
        if (guard := controller.guard) is not None:
            given[2, length // 2 :, :n_y] += 4 * guard.limits[row_in_force(guard.first_steps, length // 2)]
        given = given.astype(np.float32).astype(float)
    (seen, sizes), flags, signals = signal_sizes(loop), [], []
    for run in given:
        u, marks = _replayed(controller, run, n_y)
        tolerance, is_steady = _LEAST * (sizes + np.abs(u)), marks[:, 0] != 2
        for _ in range(8):
            shaken = run + _SHAKE * (seen + np.abs(np.nan_to_num(run, posinf=0, neginf=0))) * rng.standard_normal(
                run.shape
            )
            other, other_marks = _replayed(controller, shaken, n_y)
            tolerance = np.maximum(tolerance, 4 * np.maximum.accumulate(np.abs(other - u)))
            is_steady &= (other_marks == marks).all(axis=1)
        kept = np.logical_and.accumulate(is_steady & (tolerance <= _MOST * (sizes + np.abs(u))).all(axis=1))
        flags.append(np.column_stack([np.arange(length) == 0, marks])[kept])
        signals.append(np.hstack([run, u, tolerance])[kept])
    return Recording(np.vstack(flags), np.vstack(signals))


def _replayed(controller: Controller, run: Array, n_y: int) -> tuple[Array, Array]:
    """The inputs, and the status and the fallback as the C has them."""
    controller.reset()
    inputs, marks = [], []
    for given in run:
        try:
            controller.step(given[:n_y], given[n_y:] if len(given) > n_y else None)
            status = 0
        except RejectedMeasurement:
            status = 2 if np.isfinite(given).all() else 1
        inputs.append(controller.last_input)
        marks.append((status, int(controller.fell_back)))
    return np.array(inputs), np.array(marks)

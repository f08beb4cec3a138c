"""The steps that an export's self-test replays, recorded from `Controller`.

A controller may be unstable by itself, or near a switch, and then rounding grows in a replay. So runs are short, each
step's tolerance comes from shaking the measurements, and a run ends where that would say too little.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sb3_youla.deploy.controller import Controller, RejectedMeasurement
from sb3_youla.evaluation.guard import Guard, row_in_force
from sb3_youla.evaluation.runner import Runner
from sb3_youla.evaluation.simulation import simulate_loop
from youla_envs.checks import Array
from youla_envs.loop.controller import ControllerInput, input_parts
from youla_envs.loop.episodes import signal_sizes

_N_RUNS = 4
_LONGEST = 24
_MOST_NUMBERS = 1500
#: As shares of a signal's size: the shaking, which is some twenty roundings of a float, and the tolerance's range.
_SHAKE = 2e-6
_LEAST = 1e-4
_MOST = 2e-2
#: The statuses of the C.
_OK = 0
_BAD_MEASUREMENT = 1
_OVERFLOW = 2


class Recording(NamedTuple):
    """The tables of selftest.c.in, with a row for each step."""

    flags: Array
    signals: Array


def record(controller: Controller, runner: Runner) -> Recording:
    """Record what `controller` makes of the measurements from a few episodes of `runner`."""
    inputs = runner.loop.controller.inputs
    rng = np.random.default_rng(0)
    seen, sizes = signal_sizes(runner.loop)
    flags = []
    signals = []
    for run in _runs(runner, controller.guard):
        u, marks = _replayed(controller, run, inputs)
        scale = sizes + np.abs(u)
        tolerance = _LEAST * scale
        is_steady = marks[:, 0] != _OVERFLOW
        shake = _SHAKE * (seen + np.abs(np.nan_to_num(run, posinf=0, neginf=0)))
        for _ in range(8):
            other, other_marks = _replayed(controller, run + shake * rng.standard_normal(run.shape), inputs)
            tolerance = np.maximum(tolerance, 4 * np.maximum.accumulate(np.abs(other - u)))
            is_steady &= (other_marks == marks).all(axis=1)
        kept = np.logical_and.accumulate(is_steady & (tolerance <= _MOST * scale).all(axis=1))
        is_first = np.arange(len(run)) == 0
        flags.append(np.column_stack([is_first, marks])[kept])
        signals.append(np.hstack([run, u, tolerance])[kept])
    return Recording(np.vstack(flags), np.vstack(signals))


@np.errstate(all="ignore")
def _runs(runner: Runner, guard: Guard | None) -> Array:
    """Simulate the controller's inputs, (runs, steps, entries), as floats.

    The second run meets a NaN, and the third a jump that fires any guard.
    """
    loop = runner.loop
    numbers_in_a_step = loop.n_observations + 2 * loop.model.n_inputs
    length = int(np.clip(_MOST_NUMBERS / _N_RUNS / numbers_in_a_step, 4, _LONGEST))
    if loop.draws.spread:
        runner = replace(runner, loop=loop.changed(spread=None))
    episodes = simulate_loop(runner.lasting(length), _N_RUNS)
    given = np.concatenate([getattr(episodes, each.symbol) for each in loop.controller.inputs], axis=2)
    middle = length // 2
    given[1, middle, 0] = np.nan
    if guard is not None:
        given[2, middle:, : loop.model.n_measurements] += 4 * guard.limits[row_in_force(guard.first_steps, middle)]
    return given.astype(np.float32).astype(float)


def _replayed(controller: Controller, run: Array, inputs: Sequence[ControllerInput]) -> tuple[Array, Array]:
    """Return the controller's u at each step of `run`, and the status and the fallback as the C has them."""
    parts = input_parts(inputs)
    controller.reset()
    u = []
    marks = []
    for given in run:
        try:
            controller.step(**{each.symbol: given[parts[each.symbol]] for each in inputs if each.size})
            status = _OK
        except RejectedMeasurement:
            status = _OVERFLOW if np.isfinite(given).all() else _BAD_MEASUREMENT
        u.append(controller.last_input)
        marks.append((status, int(controller.fell_back)))
    return np.array(u), np.array(marks)

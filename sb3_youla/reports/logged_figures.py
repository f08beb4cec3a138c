"""The figures of a log, piece by piece, and those that the model expects of the base controller in each piece."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from sb3_youla.logs.log import Stretch
from sb3_youla.response.meters import tracked_outputs
from sb3_youla.response.steps import is_held
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.angles import shortest
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import Batched

#: A log is cut at its steps if it has so many. Otherwise it is cut into twice as many equal pieces, or into episodes.
FEWEST_STEPS = 4
#: Noise hides a band of 2%, so a logged step has settled within this share of it.
LOGGED_BAND = 0.05
#: The model runs so often with the task's unknown loads, and as often without them.
_N_RUNS = 12


class Piece(NamedTuple):
    """Some `rows` of a stretch, and the `step` of each setpoint at the first of them."""

    rows: slice
    step: Array


class Sums(NamedTuple):
    """One figure of each piece, (pieces, columns): as `logged`, and as expected `with_loads` and `without_loads`."""

    logged: Array
    with_loads: Array
    without_loads: Array


def _steps_in(stretch: Stretch, model: Model) -> list[Piece]:
    r = np.asarray(stretch.r)[:, : len(tracked_outputs(model))]
    if not is_held(r[:, None]).all():
        return []
    changes = shortest(np.diff(r, axis=0), model.setpoint_angles)
    firsts = 1 + np.flatnonzero(changes.any(axis=1))
    return [Piece(slice(first, end), changes[first - 1]) for first, end in itertools.pairwise([*firsts, len(r)])]


def has_steps(stretches: Sequence[Stretch], model: Model) -> bool:
    return sum(len(_steps_in(stretch, model)) for stretch in stretches) >= FEWEST_STEPS


def _equal_pieces(stretch: Stretch, model: Model, length: int) -> list[Piece]:
    edges = np.linspace(0, len(stretch.t), max(len(stretch.t) // length, 1) + 1).astype(int)
    no_step = np.zeros(len(tracked_outputs(model)))
    return [Piece(slice(first, end), no_step) for first, end in itertools.pairwise(edges)]


def piece_figures(stretches: Sequence[Stretch], loop: ClosedLoop, rng: np.random.Generator) -> dict[str, Sums]:
    """Cut a log, and return each figure by its name. Only a log that `has_steps` has "overshoot" and "settling"."""
    model = loop.model
    is_stepped = has_steps(stretches, model)
    n_rows = sum(len(stretch.t) for stretch in stretches)
    length = max(min(loop.n_steps, n_rows // (2 * FEWEST_STEPS)), 2)
    found: dict[str, list[Array]] = {}
    for stretch in stretches:
        pieces = _steps_in(stretch, model) if is_stepped else _equal_pieces(stretch, model, length)
        errors, inputs = _beside_the_model(stretch, loop, rng)
        for piece in pieces:
            figures = _figures(errors[piece.rows], inputs[max(piece.rows.start - 1, 0) : piece.rows.stop])
            if is_stepped:
                figures |= _step_figures(errors[piece.rows], piece.step, model)
            for name, values in figures.items():
                found.setdefault(name, []).append(values)
    return {name: _sums(np.array(pieces)) for name, pieces in found.items()}


def _sums(figures: Array) -> Sums:
    logged, with_loads, without_loads = np.split(figures, [1, 1 + _N_RUNS], axis=1)
    return Sums(logged[:, 0], with_loads.mean(axis=1), without_loads.mean(axis=1))


def _figures(errors: Array, inputs: Array) -> dict[str, Array]:
    """Sum up signals (rows, runs, entries) over their rows."""
    return {
        "squared error": np.square(errors).sum(axis=0),
        "absolute error": np.abs(errors).sum(axis=0),
        "travel": np.abs(np.diff(inputs, axis=0)).sum(axis=0),
    }


def _step_figures(errors: Array, step: Array, model: Model) -> dict[str, Array]:
    """Measure the outputs that step. An overshoot counts as at least the band, so that two without one are equal."""
    tracked = list(tracked_outputs(model))
    width = max(len(errors) // 50, 1)
    smooth = scipy.ndimage.uniform_filter1d(errors, width, axis=0, mode="nearest")
    blur = 4 * model.noise_std[tracked] / np.sqrt(width) + model.rounding_steps[tracked]
    band = np.maximum(LOGGED_BAND * np.abs(step), blur)
    is_outside = np.abs(smooth) > band
    settling = (is_outside * np.arange(1, len(errors) + 1)[:, None, None]).max(axis=0)
    overshoot = np.maximum((np.sign(step) * smooth).max(axis=0), band)
    return {"overshoot": overshoot * (step != 0), "settling time": settling * (step != 0)}


def _beside_the_model(stretch: Stretch, loop: ClosedLoop, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the errors and the inputs, (rows, runs, entries): first the log's, and then the model's."""
    model = loop.model
    tracked = list(tracked_outputs(model))
    y, u = _run_base(stretch, loop, rng)
    y = np.concatenate([stretch.y[:, None], y], axis=1)[..., tracked]
    errors = shortest(y - np.asarray(stretch.r)[:, None, : len(tracked)], model.setpoint_angles)
    was_missed = np.isnan(stretch.y[:, None, tracked])
    return np.where(was_missed, 0.0, errors), np.concatenate([stretch.u[:, None], u], axis=1)


@np.errstate(all="ignore")
def _run_base(stretch: Stretch, loop: ClosedLoop, rng: np.random.Generator) -> tuple[Array, Array]:
    """Run the user's own controller on the logged setpoints and measured loads, from rest. Return its y and u."""
    model = loop.model
    n_runs = 2 * _N_RUNS
    n_before = 4 * loop.n_steps
    rows = np.arange(-n_before, len(stretch.t))
    announced = np.asarray(stretch.r)[np.clip(rows + model.preview, 0, len(stretch.t) - 1)]
    _, disturbance = loop.draws.signals
    d = np.tile(model.disturbance_center, (len(rows), n_runs, 1))
    if disturbance.size:
        d[:, :_N_RUNS] = disturbance.sample(rng, np.tile(model.nominal, (_N_RUNS, 1)), len(rows))
    if stretch.d is not None:
        logged = stretch.d[rows.clip(0), None]
        d = np.where(np.isnan(logged), d, logged)
    step = Batched(loop.graphs.driven, n_runs)
    states = loop.first_states(np.tile(loop.task.start.center, (n_runs, 1)), loop.draws.centers)
    outputs = []
    inputs = []
    for r, loads in zip(announced, d, strict=True):
        noise = rng.normal(0.0, loop.draws.noise_scale, (n_runs, loop.draws.n_noises))
        states, y, u = step(states, noise, 0.0, 0.0, r, loads)
        outputs.append(y)
        inputs.append(u)
    return np.array(outputs[n_before:]), np.array(inputs[n_before:])

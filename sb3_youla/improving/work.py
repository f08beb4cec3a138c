"""What the logged episodes show of the work that the loop has to do: its starts, setpoints, loads and noise."""

from typing import Any

import numpy as np
import scipy

from sb3_youla.identification import scenario
from sb3_youla.improving.estimator import residuals
from sb3_youla.improving.runs import Runs
from youla_envs.checks import Array
from youla_envs.modelling.angles import shortest
from youla_envs.probed.equations import Equations

#: Loads are taken as constant over each of so many parts of an episode.
_N_PARTS = 6
#: Even an env without noise is trained with this share of each measurement's motion, so that Q does not rely on none.
_LEAST_NOISE = 1e-3


def describe_work(runs: Runs, plant: Equations, dt: float) -> dict[str, Any]:
    """Return those entries of a description."""
    rest = _rest(runs)
    starts = rest[: runs.q.shape[2]] + shortest(runs.q[:, 0] - rest[: runs.q.shape[2]], runs.coordinates.angles)
    noise, pushes = _noises(runs, plant)
    load, load_hold = _loads(runs, plant, pushes)
    motions = runs.y[:, 1:][runs.is_logged].std(axis=0)
    noise = np.maximum(noise[runs.coordinates.owners], _LEAST_NOISE * motions)
    setpoints = [_setpoint(r, runs.is_logged, dt) for r in np.moveaxis(runs.r[:, :-1], 2, 0)]
    return {
        "episode_length": runs.n_steps,
        "rest": rest.tolist(),
        "start": _range_of(starts).tolist(),
        "setpoint": setpoints,
        "hold": [dt * each for each in _holds(runs)],
        "load": load.tolist(),
        "load_hold": [dt * load_hold / 1.5, dt * load_hold * 1.5],
        "pushes": pushes.tolist(),
        "measurement_noise": np.where(_is_exact(runs), 0.0, noise).tolist(),
    }


def _is_exact(runs: Runs) -> Array:
    """Tell which readings are not rounded, and yet stay the same in the first step of most episodes.

    Those have no noise at all. If the task had any, its guard would take them for stuck.
    """
    readings = runs.y[:, 1:][runs.is_logged]
    is_fine = [2 * len(np.unique(each)) > len(each) for each in readings.T]
    return is_fine & (np.mean(runs.y[:, 0] == runs.y[:, 1], axis=0) > 0.5)


def _range_of(draws: Array) -> Array:
    """Return ends that cover each column's distribution. A few draws fall short of them by about one gap."""
    margin = 2 * np.ptp(draws, axis=0) / max(len(draws) - 1, 1)
    return np.transpose([draws.min(axis=0) - margin, draws.max(axis=0) + margin])


def _rest(runs: Runs) -> Array:
    """Return the usual coordinates and inputs in the last quarter of an episode."""
    is_late = runs.is_logged & (np.arange(runs.n_steps) >= 0.75 * runs.is_logged.sum(axis=1, keepdims=True))
    return np.append(runs.coordinates.middle(runs.q[:, :-1][is_late]), np.median(runs.u[is_late], axis=0))


def _setpoint(r: Array, is_logged: Array, dt: float) -> dict[str, Any]:
    """Describe one, (episodes, steps): as steps or waves, as `identify` does, or as noise if it wanders."""
    values = r[is_logged]
    ends = {"range": [float(values.min()), float(values.max())]}
    liveliest = max(range(len(r)), key=lambda i: r[i, is_logged[i]].var() * is_logged[i].sum())
    found = scenario.setpoint_of(r[liveliest, is_logged[liveliest]], dt)
    speed, bend = (np.mean(np.diff(r, n)[is_logged[:, n:]] ** 2) for n in (1, 2))
    if "waves" not in found or bend < speed:
        return found | ends
    time_constant = 2 * dt * values.var() / speed
    return ends | {"noise": {"std": float(values.std()), "mean": float(values.mean()), "time_constant": time_constant}}


def _holds(runs: Runs) -> tuple[float, float]:
    """Return the shortest and the longest usual hold of a setpoint, in steps. One that never steps holds an episode."""
    logged = [r for each, rows in zip(runs.r[:, :-1], runs.is_logged, strict=True) for r in each[rows].T]
    shortest_hold, longest_hold = scenario.holds_of(logged)
    return min(shortest_hold, runs.n_steps), min(longest_hold, 2 * runs.n_steps)


def _loads(runs: Runs, plant: Equations, pushes: Array) -> tuple[Array, float]:
    """Return the range of the loads that would explain what the plant leaves, and for how many steps one holds.

    The mean of the `pushes` over a part looks like a load too. That much is taken off, and three of its deviations.
    """
    w, is_logged = residuals(runs, plant)
    length = max(w.shape[1] // _N_PARTS, 1)
    parts = [slice(first, first + length) for first in range(0, w.shape[1] - length + 1, length)]
    loads = np.stack([w[:, part].mean(axis=1) for part in parts], axis=1) @ plant.as_load.T
    is_whole = np.stack([is_logged[:, part].all(axis=1) for part in parts], axis=1)
    sizes = loads[is_whole].std(axis=0) + 1e-300
    # Of two neighbouring parts, the share that have other loads is about this.
    renewed = np.mean(np.square(np.diff(loads, axis=1)[is_whole[:, 1:]] / sizes)) / 2
    by_pushes = np.square(plant.as_load) @ np.square(pushes) / length * (1 + 3 * np.sqrt(2 / is_whole.sum()))
    least = scenario.LEAST_LOAD * _held_inputs(runs, length).std(axis=0)
    return np.sqrt(3 * np.maximum(sizes**2 - by_pushes, least**2)), length / max(float(renewed), 0.5 / _N_PARTS)


def _held_inputs(runs: Runs, length: int) -> Array:
    """Return the inputs' running means over `length` steps."""
    return scipy.ndimage.uniform_filter1d(runs.u, length, axis=1)[runs.is_logged]


def _noises(runs: Runs, plant: Equations) -> tuple[Array, Array]:
    """Split what the plant leaves into noise on each measured coordinate and pushes on it, by its autocovariances."""
    w, is_logged = residuals(runs, plant)
    changes = np.diff(w, axis=1) * is_logged[:, 1:, None]
    n = changes.shape[2]
    lags = range(plant.form.order + 2)
    seen = np.array([(changes[:, lag:] * changes[:, : changes.shape[1] - lag]).sum(axis=(0, 1)) for lag in lags])
    seen /= is_logged[:, 1:].sum()

    of_pushes = np.zeros((len(lags), n, n))
    of_pushes[0] = np.eye(n)
    answers = np.diff(np.dstack([_answers_to_noise(plant), of_pushes]), axis=0, prepend=0)
    expected = np.array([(answers[lag:] * answers[: len(lags) - lag]).sum(axis=0) for lag in lags])
    units = seen[0] + 1e-300
    columns = (expected / units[:, None]).reshape(-1, 2 * n)
    sizes = np.linalg.norm(columns, axis=0)
    variances = scipy.optimize.nnls(columns / sizes, (seen / units).ravel())[0] / sizes
    noise, pushes = np.split(np.sqrt(variances), 2)
    return noise, pushes


def _answers_to_noise(plant: Equations) -> Array:
    """Return how w answers one wrong reading, by the linear terms: (lags, equations, coordinates)."""
    form = plant.form
    n = form.coordinates.size
    on_changes = plant.weights[:, form.parts["changes"]].reshape(n, form.order - 1, n)
    of_changes = np.concatenate([np.eye(n)[None], -np.swapaxes(on_changes, 0, 1), np.zeros((2, n, n))])
    answers = np.diff(of_changes, axis=0, prepend=0)
    answers[1][:, form.coordinates.plain] -= plant.weights[:, form.parts["levels"]]
    return answers

"""Tests of whether a fitted model has the plant's form. Each that fails gives a note with the likely cause."""

import numpy as np

from sb3_youla.estimation.comparison import Comparison, root_mean_square
from sb3_youla.estimation.rules import excess, remembered, unexplained_by
from sb3_youla.logs.log import Stretch
from youla_envs.checks import Array
from youla_envs.modelling.freeing import OFFSET
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import Batched

#: Finer substeps may change a step by this share of itself.
_INTEGRATION_ERROR = 0.003
#: A cause is named if it explains this share of the errors one step ahead, and this many times what chance would.
_EXPLAINED = 0.03
_BEYOND_CHANCE = 6.0
_MEMORIES = 2, 6, 20, 60


def coarse_integration(model: Model, finer: Model, p: Array, states: Array, stretch: Stretch) -> list[str]:
    """Compare the model's steps along a log with those of the same model under `finer` substeps."""
    rows = np.linspace(0, len(states) - 1, 200).astype(int)
    x = states[rows]
    coarse, fine = (Batched(each.step, len(x))(x, stretch.applied[rows], p)[0] for each in (model, finer))
    with np.errstate(all="ignore"):
        if not (root_mean_square(coarse - fine) > _INTEGRATION_ERROR * root_mean_square(fine - x) + 1e-12).any():
            return []
    return [
        "At these values the plant is too fast for its integration, and they may be bent to make up for that. "
        "Raise the task's substeps, and fit again."
    ]


def unexplained(comparison: Comparison, has_unlogged_load: bool, frees_offset: bool) -> list[str]:
    """Compare each free run with the best constant, and look for what the errors one step ahead still depend on."""
    notes = []
    for i, name in enumerate(comparison.measurement_names):
        y = comparison.y[:, i]
        hint = ""
        if abs(np.nanmean(y)) > 2 * np.nanstd(y) and not frees_offset:
            hint = f" Its level is far from 0: if the sensor has an offset, add {OFFSET!r} to free."
        if comparison.simulated is not None and not has_unlogged_load:
            errors = y - comparison.simulated[:, i]
            errors = errors[np.isfinite(errors)]
            if len(errors) and comparison.rmse[i] > np.nanstd(y) and not _drifts(errors):
                notes.append(
                    f"Running free, the model explains {name} worse than a constant does. Check the equations and the "
                    f"units, or look for a load that was not logged.{hint}"
                )
                continue
        cause = _cause(y - comparison.predicted[:, i], comparison.u, y)
        if cause:
            notes.append(
                f"The model's form is wrong, so the values are less sure than their intervals: its errors in {name} "
                f"{cause}{hint}"
            )
    return notes


def _drifts(errors: Array) -> bool:
    """Tell whether errors wander off without end, as under noise those of an integrating plant must."""
    return bool(np.abs(errors[: len(errors) // 50 + 1]).mean() < 0.2 * np.abs(errors).mean())


def _cause(errors: Array, u: Array, y: Array) -> str | None:
    """Name the simplest thing of the past that foretells the errors. Under a model of the right form nothing does."""
    known = np.isfinite(errors)
    if known.sum() < 100:
        return None
    errors = errors[known]
    errors = errors / excess(errors / (root_mean_square(errors) + 1e-300))
    y = np.interp(np.arange(len(y)), np.flatnonzero(np.isfinite(y)), y[np.isfinite(y)])
    changes = np.diff(u, axis=0, prepend=u[:1])
    level = np.ones((len(y), 1))
    linear = [np.roll(changes, lag, axis=0) for lag in (1, 2, 3)]
    linear += [remembered(changes, memory) for memory in _MEMORIES]
    around = np.column_stack([u - u.mean(axis=0), y - y.mean()])
    directions = np.sign(np.diff(y, prepend=y[0]))[:, None]
    causes = {
        "have a constant part. Look for a load or an offset that the task lacks.": [level],
        "follow the input's past. Look for a lag or a dead time that the task lacks.": linear,
        "depend on the level or the direction. Look for a nonlinearity, such as friction or a valve's curve.": [
            np.roll(part, 1, axis=0) for part in (around**2, around**3, directions)
        ],
    }
    shares = {cause: _explained(errors, np.hstack(parts)[known]) for cause, parts in causes.items()}
    best = max(shares, key=shares.__getitem__)
    return best if shares[best] > _EXPLAINED else None


def _explained(errors: Array, regressors: Array) -> float:
    """Return the share of the errors' squares that these explain, less what chance could."""
    fitted = errors - unexplained_by(regressors, errors)
    return float(fitted @ fitted / (errors @ errors + 1e-300) - _BEYOND_CHANCE * regressors.shape[1] / len(errors))

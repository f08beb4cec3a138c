"""How far the fitted loop is from the env's, as a share of what the base law is sure to tolerate.

Let the env be the model with an error Δ at its input, and let T be the model's complementary sensitivity there. Under
the same setpoints and dither, the env's input then differs from the model's by about −T·Δ times the model's. The base
law is sure to tolerate Δ while T·Δ is below 1. So that difference is regressed on the model's input, band by band.
"""

import itertools

import numpy as np
import scipy

from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.runs import Runs
from youla_envs.checks import Array
from youla_envs.probed.equations import Equations

_N_BANDS = 5
_LONGEST_WINDOW = 256


def error_share(runs: Runs, plant: Equations, law: BaseLaw) -> float:
    """Return the largest T·Δ of any band, with two of its standard deviations. It is an estimate from one log."""
    _, modelled = runs.closed(plant, law)
    if not np.isfinite(modelled).all():
        return np.inf
    sizes = runs.u[runs.is_logged].std(axis=0)
    causes, effects = (_spectra(signal / sizes, runs.is_logged) for signal in (modelled, runs.u - modelled))
    edges = np.unique(np.geomspace(1, len(causes), _N_BANDS + 1).round().astype(int))
    bands = [slice(first, last) for first, last in itertools.pairwise(edges)]
    return max(_bound(np.concatenate(causes[band]), np.concatenate(effects[band])) for band in bands)


def _spectra(signal: Array, is_logged: Array) -> Array:
    """Return those of all windows, (frequencies, windows, entries). Changes are used, since they leak less."""
    lengths = is_logged.sum(axis=1) - 1
    window = int(min(np.median(lengths), _LONGEST_WINDOW))
    pieces = [
        np.diff(episode, axis=0)[first : first + window]
        for episode, length in zip(signal, lengths, strict=True)
        for first in range(0, length - window + 1, window)
    ]
    taper = scipy.signal.windows.tukey(window, 0.25)[:, None]
    return np.swapaxes(np.fft.rfft(np.array(pieces) * taper, axis=1), 0, 1)


def _bound(causes: Array, effects: Array) -> float:
    gain, *_ = np.linalg.lstsq(causes, effects)
    scatter = np.linalg.norm(effects - causes @ gain, 2) / np.sqrt(len(causes))
    deviation = scatter / np.linalg.svd(causes, compute_uv=False)[-1]
    return float(np.linalg.norm(gain, 2) + 2 * deviation)

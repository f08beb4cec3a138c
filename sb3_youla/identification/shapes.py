"""The paths from which a search starts, and the form in which one is handed back. Times are in samples."""

import numpy as np

from sb3_youla.identification.search import SHORTEST_LAG
from youla_envs.modelling.paths import Path


def on_a_grid(n_rows: int, n_lags: int, integrates: bool) -> list[Path]:
    """List paths of gain 1, from quick ones to the slowest that so many rows can show."""
    times = np.geomspace(0.7, n_rows / 4, 16).tolist()
    if n_lags == 2:
        return [Path(1.0, mode=time, damping=damping) for time in times for damping in (0.2, 1.0)]
    return [Path(1.0, (time,), integrates=integrates) for time in times] if n_lags else [Path(1.0, integrates=True)]


def tidy(path: Path) -> Path:
    """Write a mode that does not swing as two lags, and put the longest lag first."""
    if path.has_mode and path.damping >= 1:
        apart = path.damping + (path.damping**2 - 1) ** 0.5
        lags = *path.lags, path.mode * apart, max(path.mode / apart, SHORTEST_LAG / 2)
        path = path._replace(lags=lags, mode=0.0, damping=0.0)
    return path._replace(lags=tuple(sorted(path.lags, reverse=True)))


def with_another_lag(path: Path, share: float) -> Path:
    """Turn a `share` of the dead time into a further lag. The first two lags are one mode, which may swing."""
    lag = max(share * path.delay, 0.5 + share)
    path = path._replace(delay=max(path.delay - lag, 0.0))
    if len(path.lags) != 1 or path.has_mode:
        return path._replace(lags=(*path.lags, lag))
    mode = (lag * path.lags[0]) ** 0.5
    return path._replace(lags=(), mode=mode, damping=(lag + path.lags[0]) / (2 * mode))


def with_slow_tail(path: Path, n_rows: int) -> Path:
    """Add as much gain again, which comes slowly, as when a heater also warms its housing."""
    return path._replace(gain=2 * path.gain, lags=(*path.lags, n_rows / 4), lead=n_rows / 8)


def as_plain_lags(path: Path) -> Path:
    """Return a like path that has only lags, since only such a one can have a lag that varies."""
    return tidy(path._replace(lead=0.0, damping=max(path.damping, 1.1) if path.has_mode else 0.0))

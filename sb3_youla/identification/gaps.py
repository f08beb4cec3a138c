"""Bridges the short gaps of a log. A logger on a PC makes many, and between them a slow plant shows nothing."""

from collections.abc import Sequence

import numpy as np

from sb3_youla.logs.log import Stretch

LONGEST_GAP = 100


def bridged(stretches: Sequence[Stretch], dt: float) -> list[Stretch]:
    """Join the stretches of one log across gaps of up to `LONGEST_GAP` rows. There, all holds and nothing is read."""
    groups: list[list[Stretch]] = []
    for stretch in stretches:
        gap = stretch.t[0] - groups[-1][-1].t[-1] if groups else np.inf
        if 0 <= gap <= (LONGEST_GAP + 1) * dt:
            groups[-1] += [_held(groups[-1][-1], max(round(gap / dt) - 1, 0), dt), stretch]
        else:
            groups.append([stretch])
    return list(map(_end_to_end, groups))


def _held(stretch: Stretch, n_rows: int, dt: float) -> Stretch:
    u, r, d = (None if each is None else each[[-1] * n_rows] for each in (stretch.u, stretch.r, stretch.d))
    t = stretch.t[-1] + dt * np.arange(1, n_rows + 1)
    y = np.full((n_rows, stretch.y.shape[1]), np.nan)
    return Stretch(t, np.asarray(u), y, r, d, np.asarray(u), stretch.before)


def _end_to_end(parts: Sequence[Stretch]) -> Stretch:
    return Stretch._make(
        None if signals[0] is None else np.concatenate(signals) for signals in zip(*parts, strict=True)
    )

"""The dither: a signal that is added to the base law's output, so that a log shows what the input does."""

from collections.abc import Sequence

import numpy as np

from sb3_youla.estimation.rules import unexplained_by
from sb3_youla.improving.base_law import BaseLaw
from sb3_youla.improving.probe import Driver, Episode, Layout
from youla_envs.checks import Array

#: It begins at this share of the standard deviation of the base law's output. It grows up to so many times that, and
#: up to this share of the input's range, for as long as it explains less than `_HEARD` of what comes next.
_FIRST_SHARE = 0.4
_MOST_GROWTH = 10.0
_SHARE_OF_RANGE = 0.1
_HEARD = 0.05
_GROWTH = 1.4
#: That is judged on so many of the last steps, by the dither's sums between these lags.
_N_JUDGED = 400
_LAGS = 0, 1, 2, 4, 8, 16, 32, 64
_N_PAST = 4
#: It keeps its sign for at most this share of an episode.
_LONGEST_HOLD = 0.1


def dither_size(episodes: Sequence[Episode], law: BaseLaw, layout: Layout) -> Array:
    """Return that of the next episode. The first has none."""
    if not episodes:
        return np.zeros(len(law.low))
    first = _FIRST_SHARE * np.vstack([each.u - each.dither for each in episodes]).std(axis=0)
    last = np.abs(episodes[-1].dither).max(axis=0)
    if sum(len(each.u) for each in episodes[1:]) >= _N_JUDGED:
        last = np.where(_heard(episodes[1:], layout) < _HEARD, _GROWTH * last, last)
    largest = np.minimum(_MOST_GROWTH * first, _SHARE_OF_RANGE * (law.high - law.low))
    return np.minimum(np.maximum(first, last), largest)


def _heard(episodes: Sequence[Episode], layout: Layout) -> Array:
    """Return for each input the largest share that its dither explains of what surprises in any next measurement."""
    parts = zip(*(_regressors(each, layout) for each in episodes), strict=True)
    readings, pasts, sums = (np.concatenate(part)[-_N_JUDGED:] for part in parts)
    surprises = unexplained_by(pasts, readings)
    shares = []
    for own in np.moveaxis(sums, 2, 0):
        left = unexplained_by(np.hstack([pasts, own]), readings)
        by_chance = own.shape[1] / _N_JUDGED
        shares.append(np.max(1 - left.var(axis=0) / (surprises.var(axis=0) + 1e-300)) - by_chance)
    return np.array(shares)


def _regressors(episode: Episode, layout: Layout) -> tuple[Array, Array, Array]:
    """Return each step's next reading, the observations before it, and the dither's sums, (steps, sums, inputs)."""
    steps = np.arange(len(episode.u))
    known = np.hstack([layout.y(episode.observations), layout.r(episode.observations)])
    pasts = np.hstack([np.ones((len(steps), 1)), *(known[np.maximum(steps - lag, 0)] for lag in range(_N_PAST))])
    totals = np.pad(np.cumsum(episode.dither, axis=0), ((1, 0), (0, 0)))
    sums = -np.diff(totals[np.maximum(steps[:, None] + 1 - _LAGS, 0)], axis=1)
    return layout.y(episode.observations[1:]), pasts, sums


def dithered(law: BaseLaw, size: Array, n_steps: int, rng: np.random.Generator) -> Driver:
    """Drive an episode by the law, plus or minus `size`. Short and long holds mix, so that all frequencies are in."""
    runner = law.runner(1)
    signs = np.zeros(len(size))
    until = np.zeros(len(size))

    def driver(y: Array, r: Array, step: int) -> tuple[Array, Array]:
        for i in np.flatnonzero(until <= step):
            signs[i] = rng.choice([-1.0, 1.0])
            until[i] = step + int(max(_LONGEST_HOLD * n_steps, 3) ** rng.random())
        dither = size * signs
        return runner(y, r, dither, step == 0)[0], dither

    return driver

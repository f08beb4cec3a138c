"""Whether a controller comes to rest. A small limit cycle costs next to nothing, so the cost does not show it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sb3_youla.episodes.runner import Errors, Runner, Trial
from youla_envs.checks import Array
from youla_envs.modelling.settling import NEGLIGIBLE, settles, swing, swing_gap

_N_EPISODES = 16
#: A swing is seen at single moments, and so at any phase. To be dying out, it must clearly have fallen.
_DYING = 0.5
#: In steps of rounding at a state's level. That is a hundredth of it in float32.
_LEAST_SIZE = 84_000


@dataclass(frozen=True, eq=False)
class Settling:
    """Long episodes with no noise and constant signals, in which a controller must come to rest.

    :ivar sizes: The typical size of each moving state of the loop.
    :ivar counts: Marks the episodes that count: those in which the user's own controller is clearly at rest on the
        nominal plant, so that rounding does not decide a verdict.
    """

    trial: Trial
    sizes: Array
    counts: Array

    @classmethod
    def of(cls, own: Runner, trial: Trial) -> Self:
        """Take them from the long `trial`. A batch need not come to rest, so none of its episodes counts."""
        if own.loop.model.is_batch:
            return cls(trial, np.zeros(0), np.zeros(0, dtype=bool))
        moments = sorted({2, max(own.loop.n_steps // 2, 2), trial.n_steps - 1})
        states = own.states_at(trial, [{}], moments)[:, 0]
        # A state that hardly varies is judged by its level, since rounding hides what is less.
        least = _LEAST_SIZE * float(np.spacing(np.ones((), trial.dtype)))
        sizes = np.maximum(states.std(axis=1), least * np.abs(states.mean(axis=1))).max(axis=0)
        quiet = trial.undisturbed(_N_EPISODES)
        found = cls(quiet, np.where(sizes > 0, sizes, np.inf), np.ones(quiet.n_episodes, dtype=bool))
        return replace(found, counts=found._swings(own, quiet, [{}], quiet.n_steps)[0] < NEGLIGIBLE / 10)

    def rests(self, runner: Runner, variants: Sequence[Errors], gains: Mapping[str, float] | None = None) -> Array:
        """Decide for each variant of the plant whether `runner` comes to rest on it."""
        rests = np.ones(len(variants), dtype=bool)
        if not variants or not self.counts.any():
            return rests
        trial = self.trial if gains is None else self.trial.with_gains(gains)
        ends = self._swings(runner, trial, variants, trial.n_steps)
        for i, end in enumerate(ends):
            moving = (end > NEGLIGIBLE) & self.counts
            if moving.sum() > 1:  # one may chatter in its integration, as a tank does that is all but empty
                (halfway,) = self._swings(runner, trial, [variants[i]], trial.n_steps // 2)
                rests[i] = settles(np.median(halfway[moving]), np.median(end[moving]), dying=_DYING)
        return rests

    def _swings(self, runner: Runner, trial: Trial, variants: Sequence[Errors], last: int) -> Array:
        """Measure the most that a state swings at the step `last`, (variants, episodes)."""
        gap = swing_gap(runner.loop.n_steps)
        states = runner.states_at(trial, variants, [last - 2 * gap, last - gap, last])
        return swing(*states / self.sizes).max(axis=-1)

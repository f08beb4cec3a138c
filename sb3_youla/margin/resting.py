"""Whether a controller comes to rest. A small limit cycle costs next to nothing, so the cost does not show it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sb3_youla.episodes.runner import Errors, Runner, Trial
from youla_envs.checks import Array

_N_EPISODES = 16
#: A large error can take a model to where its integration chatters, as in a tank that is all but empty.
_EXCUSED = 1
#: Relative to a signal's typical size. A loop rests if nothing swings by more than the first at a long episode's end,
#: and it may be restless from the second on. The gap keeps rounding out of the verdict.
_RESTING = 2e-4
_RESTLESS = 2e-3
#: A swing that falls to this share in the second half of the episodes is only slow to die out.
_DYING = 0.5


@dataclass(frozen=True, eq=False)
class Settling:
    """Long episodes with no noise and constant signals, in which a controller must come to rest.

    :ivar sizes: The typical size of each moving state of the loop.
    :ivar counts: Marks the episodes that count: those in which the user's own controller rests on the nominal plant.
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
        # A state that hardly varies is judged by its level, since float32 cannot show less.
        sizes = np.maximum(states.std(axis=1), 0.01 * np.abs(states.mean(axis=1))).max(axis=0)
        quiet = trial.undisturbed(_N_EPISODES)
        found = cls(quiet, np.where(sizes > 0, sizes, np.inf), np.ones(quiet.n_episodes, dtype=bool))
        return replace(found, counts=found._swings(own, quiet, [{}], quiet.n_steps)[0] < _RESTING)

    def rests(self, runner: Runner, variants: Sequence[Errors], gains: Mapping[str, float] | None = None) -> Array:
        """Decide for each variant of the plant whether `runner` comes to rest on it."""
        rests = np.ones(len(variants), dtype=bool)
        if not variants or not self.counts.any():
            return rests
        trial = self.trial if gains is None else self.trial.with_gains(gains)
        late = self._swings(runner, trial, variants, trial.n_steps)
        is_restless = (late > _RESTLESS) & self.counts
        for i in np.flatnonzero(is_restless.sum(axis=1) > _EXCUSED).tolist():
            (early,) = self._swings(runner, trial, [variants[i]], trial.n_steps // 2)
            episodes = is_restless[i]
            rests[i] = np.median(late[i, episodes]) < _DYING * np.median(early[episodes])
        return rests

    def _swings(self, runner: Runner, trial: Trial, variants: Sequence[Errors], last: int) -> Array:
        """Measure the most that a state swings up to the step `last`, (variants, episodes).

        That is a second difference. A steady creep is left out, since a slow state of Q can creep for a long time.
        """
        gap = 2 * (runner.loop.n_steps // 20) + 1  # odd, so that it sees the fastest cycle too
        first, second, third = runner.states_at(trial, variants, [last - 2 * gap, last - gap, last])
        with np.errstate(invalid="ignore"):
            swings = (np.abs(first - 2 * second + third) / self.sizes).max(axis=-1) / 2
        return np.where(np.isnan(swings), np.inf, swings)

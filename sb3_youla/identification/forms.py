"""Chooses the form and the dead time of each path, and any curves, on rows that were held out of their fit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sb3_youla.estimation.rules import longest_delay
from sb3_youla.identification import shapes
from sb3_youla.identification.predictions import FreeRun, Prediction, Whitening, misses_ahead
from sb3_youla.identification.record import LARGE, Record
from sb3_youla.identification.search import Guess, fitted
from youla_envs.checks import Array
from youla_envs.modelling.curves import Curves
from youla_envs.modelling.paths import Path

#: Forms are compared on at most so many rows. These are cut into blocks, of which every third is held out in turn.
_MOST_ROWS = 15_000
_N_BLOCKS = 24
_N_FOLDS = 3
#: A slope or a lag that varies by less than this factor is left to the model's error.
_LEAST_VARIATION = 1.2
#: Predictions are judged at so many horizons, of which the longest fits so many times into the record.
_N_HORIZONS = 5
_FEWEST_HORIZONS = 12
#: Over those, a form is as good as another if it errs by at most this factor more. Loads alone make such differences.
_AS_GOOD = 1.1
#: A curve gains two coefficients at a time, up to so many.
_HIGHEST_DEGREE = 4


class _Candidate(NamedTuple):
    """A model, with the loss of its form in each row while that was held out."""

    guess: Guess
    losses: Array

    def beats(self, other: "_Candidate", blocks: Array | None = None) -> bool:
        """Tell whether it is better by over a standard error: that between rows, or else between `blocks`."""
        gaps = other.losses - self.losses
        if blocks is not None:
            gaps = np.bincount(blocks, gaps)
        return bool(gaps.mean() > gaps.std() / np.sqrt(len(gaps)))


def find_model(record: Record, is_linear: bool = False, whole: Callable[[float], float] = round) -> Guess:
    """Find a model. The path from the loop's own input is always there; any other must earn its place.

    The prediction-error method comes first. The other takes over if a plain fit of two lags by it predicts better.

    :param whole: Gives the nearest dead time that the task can have.
    """
    lively = _liveliest(record)
    chooser = _Chooser(Whitening, lively, longest_delay(len(lively.u)))
    guess = chooser.best_forms(chooser.first_guess())
    rival = replace(chooser, method=FreeRun)
    plain = rival.with_two_lags(guess)
    if _miss_at_all_horizons(lively, plain) < _miss_at_all_horizons(lively, guess):
        chooser = rival
        guess = rival.best_forms(plain)
    guess = _tidied(guess)
    if record.levels.show_curves and not is_linear:
        guess = chooser.with_curves(guess)
    return chooser.finished(guess, record, whole)


def rough_dead_time(record: Record) -> float:
    """Return that of the loop's own path, if it is two lags, by whichever method predicts better."""
    chooser = _Chooser(Whitening, record, longest_delay(len(record.u)))
    first = chooser.first_guess()
    guesses = [each.with_two_lags(first) for each in (chooser, replace(chooser, method=FreeRun))]
    return min(guesses, key=lambda guess: _miss_at_all_horizons(record, guess)).paths[record.own].delay


def _miss_at_all_horizons(record: Record, guess: Guess) -> float:
    """Return the geometric mean of a model's errors, from one row ahead to as far as the record tells them."""
    horizons = np.geomspace(1, len(record.y) / _FEWEST_HORIZONS, _N_HORIZONS).round().astype(int)
    spreads = [record.spread_of(misses_ahead(*guess.on(record), horizon)) for horizon in horizons]
    return float(np.exp(np.log(spreads).mean()))


def _liveliest(record: Record) -> Record:
    """Return the part of a long record in which the inputs move most."""
    firsts = range(0, max(len(record.u) - _MOST_ROWS, 0) + 1, _MOST_ROWS // 4)
    scale = record.u.std(axis=0) + 1e-300
    best = max(firsts, key=lambda first: (record.u[first : first + _MOST_ROWS].std(axis=0) / scale).min())
    return record.part(slice(best, best + _MOST_ROWS))


def _blocks(sizes: Array) -> Array:
    """Give each row the number of its block, such that the `sizes` of each block's rows add up to the same."""
    return (_N_BLOCKS * (np.cumsum(sizes) - sizes) / sizes.sum()).astype(int)


def _tidied(guess: Guess) -> Guess:
    if "lag" in guess.bends:  # the one that varies stays the first
        return guess
    return guess._replace(paths={j: shapes.tidy(path) for j, path in guess.paths.items()})


@dataclass(frozen=True, eq=False)
class _Chooser:
    method: type[Prediction]
    record: Record
    longest_delay: float

    @property
    def inputs(self) -> list[int]:
        """The loop's own comes first."""
        return sorted(range(self.record.u.shape[1]), key=lambda j: j != self.record.own)

    def _predicted(self, guess: Guess) -> Prediction:
        return self.method(*guess.on(self.record))

    def _fitted(self, guess: Guess, n_steps: int = 25) -> Guess:
        return fitted(self.method, self.record, guess, self.longest_delay, n_steps)

    def _wary_of(self, guess: Guess) -> tuple[Self, float]:
        """Give less say to the rows that `guess` misses by far. Also return how far that is."""
        misses = self._predicted(guess).misses
        return replace(self, record=self.record.wary_of(misses)), LARGE * self.record.spread_of(misses)

    def first_guess(self) -> Guess:
        """Give each input a single lag, starting from how a long ARX model predicts the measurement."""
        record = self.record
        n_lags = int(self.longest_delay) + 1
        steps = np.pad(np.diff(record.u, axis=0, prepend=record.u[:1]), ((n_lags, 0), (0, 0)))
        past_steps = np.lib.stride_tricks.sliding_window_view(steps[:-1], n_lags, axis=0)
        prediction: Prediction = Whitening(record, {}, past_steps.reshape(len(record.u), -1))
        guess = Guess({}, {})
        for _ in range(2):
            for j in self.inputs:
                path = prediction.best_of(
                    guess.paths, j, shapes.on_a_grid(len(self.record.u), 1, False), self.longest_delay
                )
                guess = Guess(guess.paths | {j: path}, {})
            guess = self._fitted(guess)
            prediction = self._predicted(guess)
        return guess

    def with_two_lags(self, guess: Guess) -> Guess:
        """Put the best two lags and a dead time in place of the loop's own path."""
        own = self.record.own
        path = self._predicted(guess).best_of(
            guess.paths, own, shapes.on_a_grid(len(self.record.u), 2, False), self.longest_delay
        )
        return self._fitted(Guess(guess.paths | {own: path}, {}))

    def best_forms(self, guess: Guess) -> Guess:
        for j in list(guess.paths):
            guess = self._best_form(guess, j)
        return guess

    def _best_form(self, guess: Guess, j: int) -> Guess:
        """Return the simplest form of path `j` that is about as good as the best: on held-out rows, and far ahead."""
        wary, scale = self._wary_of(guess)
        motion = np.abs(self.record.answer(guess.paths[j], j))
        blocks = _blocks(motion + motion.mean() + 1e-300)  # so that one step is not all in one block
        candidates = [wary._held_out(each, blocks, scale) for each in wary._forms(guess, j)]
        best = min(candidates, key=lambda each: each.losses.mean())
        good = [each for each in candidates if not best.beats(each)]
        misses = [_miss_at_all_horizons(self.record, each.guess) for each in good]
        good = [each for each, miss in zip(good, misses, strict=True) if miss <= _AS_GOOD * min(misses)]
        return min(good, key=lambda each: (each.guess.size, each.losses.mean())).guess

    def _forms(self, guess: Guess, j: int) -> list[Guess]:
        prediction = self._predicted(guess)

        def best_of(*starts: Path) -> Guess:
            found = [self._fitted(Guess(guess.paths | {j: start}, {})) for start in starts]
            return min(found, key=lambda each: np.linalg.norm(self._predicted(each).weighted))

        def on_grid(n_lags: int, integrates: bool) -> Path:
            return prediction.best_of(
                guess.paths, j, shapes.on_a_grid(len(self.record.u), n_lags, integrates), self.longest_delay
            )

        one = best_of(on_grid(1, False))
        two = best_of(shapes.with_another_lag(one.paths[j], 0.3), on_grid(2, False))
        pure = best_of(on_grid(0, True))
        lagging = best_of(shapes.with_another_lag(pure.paths[j], 0.3), on_grid(1, True))
        found = [one, two, pure, lagging]
        if j != self.record.own:
            return [*found, self._fitted(Guess({k: path for k, path in guess.paths.items() if k != j}, {}))]
        for each in (two, lagging):
            found.append(best_of(*(shapes.with_another_lag(each.paths[j], share) for share in (0.2, 0.6))))
        if self.method is FreeRun:  # which would take any drift for a slow lag with a lead
            return found
        mode = two.paths[j]
        inverse = mode._replace(lead=-0.8 * mode.delay - 0.5, delay=0.2 * mode.delay)
        found.append(best_of(inverse, mode._replace(lead=mode.mode / 3)))
        tails = [best_of(shapes.with_slow_tail(each.paths[j], len(self.record.u))) for each in (one, two)]
        return found + [each for each in tails if 0 < each.paths[j].lead < max(each.paths[j].lags)]

    def with_curves(self, guess: Guess) -> Guess:
        """Add the curve that helps most, or bend one further, for as long as that is clearly better."""
        wary, scale = self._wary_of(guess)
        blocks = _blocks(np.ones(len(self.record.u)))
        present = wary._held_out(guess, blocks, scale)
        while True:
            bent = filter(self._is_worth_trying, map(wary._fitted, self._more_bent(present.guess)))
            candidates = [wary._held_out(each, blocks, scale) for each in bent]
            better = [each for each in candidates if each.beats(present, blocks)]
            if not better:
                return present.guess
            present = min(better, key=lambda each: each.losses.mean())

    def _is_worth_trying(self, guess: Guess) -> bool:
        """Each curve must be notable. A lag that is too long to be told from an integrator cannot vary.

        It would vary with the model's own level, which drifts away from the plant's under any load.
        """
        record, paths = guess.on(self.record)
        if "lag" in guess.bends and paths[record.own].lags[0] > len(record.y) / _FEWEST_HORIZONS:
            return False
        return min(record.curves.variations.values()) > _LEAST_VARIATION

    def _more_bent(self, guess: Guess) -> Iterator[Guess]:
        own = self.record.own
        for name in Curves._fields:
            coefficients = guess.bends.get(name, ())
            paths = guess.paths
            if name == "lag" and not coefficients:
                if paths[own].integrates:
                    continue
                paths = paths | {own: shapes.as_plain_lags(paths[own])}
            if len(coefficients) < _HIGHEST_DEGREE:
                yield Guess(paths, {**guess.bends, name: (*coefficients, 0.0, 0.0)})

    def _held_out(self, guess: Guess, blocks: Array, scale: float) -> _Candidate:
        misses = np.empty(len(blocks))
        for fold in range(_N_FOLDS):
            is_held_out = blocks % _N_FOLDS == fold
            refitted = replace(self, record=self.record.only(~is_held_out))._fitted(guess, n_steps=6)
            misses[is_held_out] = self._predicted(refitted).misses[is_held_out]
        return _Candidate(guess, np.log1p((misses / scale) ** 2) * (self.record.weights > 0))

    def finished(self, guess: Guess, record: Record, whole: Callable[[float], float]) -> Guess:
        """Fit it to all of the `record`, with `whole` dead times."""
        for _ in range(2):
            record = record.wary_of(self.method(*guess.on(record)).misses)
            guess = fitted(self.method, record, guess, self.longest_delay)
        paths = {j: path._replace(delay=whole(path.delay)) for j, path in guess.paths.items()}
        return _tidied(fitted(self.method, record, guess._replace(paths=paths), None))

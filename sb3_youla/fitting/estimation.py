"""The order of searches that leads from a first guess to the best parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sb3_youla.estimation.comparison import is_unstable
from sb3_youla.estimation.predictor import Predictor, measurement_sizes
from sb3_youla.fitting.likelihood import Found, Likelihood, search
from sb3_youla.fitting.unknowns import Unknowns
from sb3_youla.logs.log import Stretch
from youla_envs.checks import Array
from youla_envs.modelling.angles import shortest
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.model import Model

#: A long log is first fitted on so many rows, then on ten times as many, and so on.
_FIRST_ROWS = 4000
#: Each has unknowns of its own in a simulation.
MOST_SIMULATED = 40


@dataclass(frozen=True, eq=False)
class Estimation:
    """The unknowns of `filtered` are the free parameters, the two noises, and a first state that stays at 0."""

    filtered: Likelihood
    parameters: Unknowns
    noise: Unknowns
    free: Sequence[int]
    start: Distribution

    @classmethod
    def of(
        cls, model: Model, start: Distribution, stretches: Sequence[Stretch], free: Sequence[int], parameters: Unknowns
    ) -> Self:
        """Set up the estimation.

        The first guess of the process noise is large, so that the filter follows the log under wrong parameters.
        """
        predictor = Predictor(model, start, stretches, free, filters=True)
        sizes = measurement_sizes(stretches)
        roughness = measurement_sizes(
            [s._replace(y=shortest(np.diff(s.y, 2, axis=0), model.angles)) for s in stretches]
        ) / np.sqrt(6)
        guess = np.append(np.minimum(roughness, sizes), predictor.state_sizes / 30)
        noise = Unknowns.positive(guess, 1e-6 * np.append(sizes, predictor.state_sizes))
        unknowns = Unknowns.joined(parameters, noise, Unknowns.about_zero(predictor.state_sizes))
        return cls(Likelihood(predictor, unknowns, sum(len(s.t) for s in stretches)), parameters, noise, free, start)

    def along(self, stretches: Sequence[Stretch]) -> Self:
        """Return it for the same stretches with other inputs."""
        return replace(self, filtered=replace(self.filtered, predictor=self.filtered.predictor.along(stretches)))

    def refined(self, earlier: Found) -> Found:
        """Fit the first rows again from an `earlier` result. That is quick, and enough to compare two dead times."""
        return search(self.on_first_rows(), earlier.c, self._moving(earlier.c, 0))

    def on_first_rows(self) -> Likelihood:
        return replace(self.filtered, n_rows=min(self.filtered.n_rows, _FIRST_ROWS))

    def _filter_from(self, c: Array, first_moving: int) -> Found:
        return _finite(_in_stages(self.filtered, c, self._moving(c, first_moving)))

    def _moving(self, c: Array, first: int) -> Array:
        moving = np.zeros(len(c), bool)
        moving[first : len(self.free) + len(self.noise.guess)] = True
        return moving

    def all_parameters(self, c: Array) -> Array:
        p = self.filtered.predictor.model.nominal.copy()
        p[list(self.free)] = self.parameters.values(c[: len(self.free)])
        return p

    def by(self, method: str, predicted: Found) -> tuple[Likelihood, Found, Found]:
        """Return the likelihood of `method`, its optimum, and the filter's best noise for those parameters."""
        if method == "prediction":
            return self.filtered, predicted, predicted
        likelihood, found = self.by_simulation(predicted)
        return likelihood, found, self.noise_for(found.c, predicted)

    def by_prediction(self, earlier: Found | None = None) -> Found:
        c = np.zeros(len(self.filtered.unknowns.guess)) if earlier is None else earlier.c
        return self._filter_from(c, first_moving=0)

    def noise_for(self, c: Array, earlier: Found) -> Found:
        """Fit the noise, with the parameters held at the first coordinates of `c`."""
        c = np.append(c[: len(self.free)], np.maximum(earlier.c[len(self.free) :], -2))
        return self._filter_from(c, first_moving=len(self.free))

    def by_simulation(self, predicted: Found) -> tuple[Likelihood, Found]:
        """Fit a free run, from the first guess and from the best prediction, since its error has many minima."""
        filtering = self.filtered.predictor
        n_free = len(self.free)
        model = filtering.model
        theta = self.filtered.unknowns.values(predicted.c)
        states = [filtering.run(i, theta)[2] for i in range(len(filtering.stretches))]
        if is_unstable(filtering, self.all_parameters(predicted.c), states):
            raise ValueError("This plant is unstable, so no simulation follows its log. Use the method 'prediction'.")
        stretches = sorted(filtering.stretches, key=lambda stretch: -len(stretch.t))[:MOST_SIMULATED]
        shifts = Unknowns.about_zero(np.tile(filtering.state_sizes, len(stretches)))
        n_y = model.n_measurements
        sizes = measurement_sizes(stretches)
        noise = replace(self.noise, guess=np.append(sizes, self.noise.guess[n_y:]))
        simulated = Likelihood(
            Predictor(model, self.start, stretches, self.free, filters=False),
            Unknowns.joined(self.parameters, noise, shifts),
            sum(len(stretch.t) for stretch in stretches),
        )
        c = np.zeros(len(simulated.unknowns.guess))
        starts = c, np.append(predicted.c[:n_free], c[n_free:])
        found = [_in_stages(simulated, start, np.ones(len(c), bool)) for start in starts]
        return simulated, _finite(min(found, key=lambda one: one.score.value))


def _in_stages(likelihood: Likelihood, c: Array, moving: Array) -> Found:
    n_rows = _FIRST_ROWS
    while 2 * n_rows < likelihood.n_rows:
        c = search(replace(likelihood, n_rows=n_rows), c, moving).c
        n_rows = 10 * n_rows
    return search(likelihood, c, moving)


def _finite(found: Found) -> Found:
    if not np.isfinite(found.score.value):
        raise ValueError(
            "The model gives NaN or infinity along this log. Check the columns and their units, start from values "
            "nearer the truth, and guard any root or logarithm, as in np.sqrt(np.maximum(x, 0))."
        )
    return found

"""What a fit hands back."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sb3_youla.estimation.comparison import Comparison, Fitted
from youla_envs.checks import Array
from youla_envs.modelling.fitted import with_fit
from youla_envs.modelling.task import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Fitted):
    """The result of `fit`, which prints as a report.

    :ivar parameters: The values of the free ones.
    :ivar intervals: (low, high) of each, at 95%. They hold only as far as the model has the plant's form.
    :ivar tied: Groups of parameters that the log cannot tell apart.
    :ivar measurement_noise: The standard deviation that is left; likewise `process_noise`, per step of the task.
    :ivar notes: All that was unusual about the logs and the fit.
    """

    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    tied: tuple[tuple[str, ...], ...]
    measurement_noise: Array
    process_noise: Array
    notes: tuple[str, ...]
    _comparison: Comparison
    _unfitted: Task
    #: The content of a fit file; see `youla_envs.modelling.fitted`.
    _record: dict[str, Any]

    @cached_property
    def task(self) -> Task:
        """The task with the values as nominal, the intervals as their spread, and this noise.

        The base controller stays.
        """
        return with_fit(self._unfitted, self._record)

    def figure(self) -> Figure:
        """Draw the measurements against the model."""
        return self._comparison.figure()[0]

    @property
    def _file(self) -> dict[str, Any]:
        return self._record

    def __str__(self) -> str:
        width = max(len("Parameter"), *map(len, self.parameters))
        rows = [
            f"{name:{width}}  {value:11.5g}  {self.intervals[name][0]:.5g} to {self.intervals[name][1]:.5g}"
            for name, value in self.parameters.items()
        ]
        noises = (", ".join(f"{size:.3g}" for size in noise) for noise in (self.measurement_noise, self.process_noise))
        noise = "Noise on the measurements: {}. On the states, per step: {}.".format(*noises)
        header = f"{'Parameter':{width}}  {'Value':>11}  95% interval"
        return self._report([header, *rows, noise, *self._comparison.lines()])

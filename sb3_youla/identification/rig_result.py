"""What `identify` hands back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from sb3_youla.common.pictures import Picture
from sb3_youla.estimation.comparison import Comparison, Fitted
from sb3_youla.evaluation.figures import BASE_COLOR, LEARNED_COLOR
from sb3_youla.identification.logged_law import Gains
from youla_envs.checks import Array
from youla_envs.identified import fit_file, read_paths
from youla_envs.modelling.paths import Path
from youla_envs.modelling.pid import PID
from youla_envs.modelling.task import Task

if TYPE_CHECKING:  # it takes a second to import
    import control


class ModelError(NamedTuple):
    """A bound on the model's relative error at the plant's input, and the error that the PID is sure to tolerate.

    Each has an entry for each of the `frequencies`, in rad/s.
    """

    frequencies: Array
    size: Array
    tolerated: Array

    @property
    def share(self) -> float:
        """The most of what is tolerated that the error may use up. A proved `margin_share` of this covers it."""
        return float((self.size / self.tolerated).max())

    @property
    def worst_frequency(self) -> float:
        return float(self.frequencies[(self.size / self.tolerated).argmax()])


@dataclass(frozen=True, eq=False, repr=False)
class Identified(Fitted):
    """The result of `identify`, which prints as a report.

    :ivar task: It is ready to train. `dataclasses.replace` gives one with another cost, or any other field.
    :ivar gains: Those of each loop's PID, as you gave them or as the log shows them.
    :ivar error: How wrong the model may be, over frequency. That is an estimate from this log, and no proof.
    :ivar notes: All that was unusual about the logs, the gains and the model.
    """

    task: Task
    gains: tuple[Gains, ...]
    error: ModelError
    notes: tuple[str, ...]
    _comparison: Comparison
    _description: Mapping[str, Any]

    @property
    def base_law(self) -> PID:
        return PID(**self._description["pid"])

    @property
    def _paths(self) -> dict[tuple[int, int], Path]:
        return read_paths(self._description)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.gains), len(self._description["inputs_at_rest"])

    @property
    def system(self) -> "control.TransferFunction":
        """The model in continuous time, without its dead times, from the inputs and then any measured disturbances."""
        import control

        numerators: Any = [[[0.0] for _ in range(self._shape[1])] for _ in self.gains]
        denominators: Any = [[[1.0] for _ in range(self._shape[1])] for _ in self.gains]
        for (i, j), path in self._paths.items():
            numerators[i][j] = [path.gain * path.lead, path.gain]
            denominators[i][j] = path.denominator()[::-1]
        return control.tf(numerators, denominators)

    @property
    def delay(self) -> int | Array:
        """The dead time in samples. For a `system` with several entries, that of each."""
        delays = np.zeros(self._shape, dtype=int)
        for place, path in self._paths.items():
            delays[place] = path.delay
        return int(delays.item()) if delays.size == 1 else delays

    def figure(self) -> Figure:
        """Draw the measurements against the model, and its error beside what the PID tolerates."""
        n_panels = self._comparison.n_panels
        figure = Picture(9, 4 + 1.9 * n_panels)
        above, below = figure.subfigures(2, squeeze=False, height_ratios=(n_panels, 1.6))[:, 0]
        self._comparison.draw(above)
        axes = below.subplots()
        frequencies, size, tolerated = self.error
        axes.loglog(frequencies, tolerated, color=BASE_COLOR, label="your PID is sure to tolerate")
        axes.loglog(frequencies, tolerated / 2, color=BASE_COLOR, linestyle="--", label="a share of 0.5 of that")
        axes.loglog(frequencies, size, color=LEARNED_COLOR, label="the model's error, as estimated")
        axes.set(xlabel="frequency [rad/s]", ylabel="error over the model", ylim=(min(size.min(), 0.05) / 2, 100))
        axes.legend(frameon=False)
        return figure

    @property
    def _file(self) -> dict[str, Any]:
        return fit_file(self._description)

    def __str__(self) -> str:
        about = self._description
        sources = [*about["input_names"], *about["disturbance_names"]]
        lines = []
        for (i, j), path in self._paths.items():
            lines.append(f"From {sources[j]} to {about['measurement_names'][i]}: {_in_words(path, about['dt'])}.")
        lines += [f"PID of {name}: {gains}." for name, gains in zip(sources, self.gains, strict=False)]
        lines += self._comparison.lines()
        error = self.error
        lines.append(
            f"The model's estimated error uses up to {error.share:.2g} of what the PID is sure to tolerate, at "
            f"{error.worst_frequency:.2g} rad/s."
        )
        setpoints = ", ".join("{:.4g} to {:.4g}".format(*each["range"]) for each in about["setpoint"])
        loads = ", ".join(f"±{load:.2g}" for load in about["load"])
        lines.append(f"Training has setpoints of {setpoints}, and unknown loads of {loads} on the input.")
        return self._report(lines)


def _in_words(path: Path, dt: float) -> str:
    parts = [f"an integrator of gain {path.gain:.3g} per second" if path.integrates else f"gain {path.gain:.3g}"]
    if path.lags:
        times = " and ".join(f"{lag:.3g} s" for lag in path.lags)
        parts.append(f"time constants {times}" if len(path.lags) > 1 else f"time constant {times}")
    if path.has_mode:
        parts.append(f"a mode at {1 / path.mode:.3g} rad/s with damping {path.damping:.2g}")
    if path.lead:
        parts.append(f"a lead of {path.lead:.3g} s" if path.lead > 0 else f"an inverse response of {-path.lead:.3g} s")
    parts.append(f"dead time {path.delay * dt:.3g} s ({path.delay} samples)" if path.delay else "no dead time")
    return ", ".join(parts)

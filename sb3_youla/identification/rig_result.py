"""What `identify` hands back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from sb3_youla.common.deferred import pictures
from sb3_youla.estimation.comparison import Comparison, Fitted
from sb3_youla.evaluation.figures import BASE_COLOR, LEARNED_COLOR, plain
from sb3_youla.identification.logged_law import Gains
from youla_envs.checks import Array
from youla_envs.identified import fit_file, read_curves, read_paths
from youla_envs.modelling.curves import Curves
from youla_envs.modelling.paths import Path
from youla_envs.modelling.pid import PID
from youla_envs.modelling.task import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
    def curves(self) -> list[Curves]:
        """For each loop, the tables of its `input`, `output` and `lag`. Each is None where the plant is linear."""
        return read_curves(self._description)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.gains), len(self._description["inputs_at_rest"])

    @property
    def system(self) -> control.TransferFunction:
        """The model in continuous time, without its dead times, from the inputs and then any measured disturbances.

        Of a model with `curves`, it is what lies between those: the plant on average over the log.
        """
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
        """Draw the measurements against the model, any curves, and the model's error beside what the PID tolerates."""
        tables = [(i, name) for i, curves in enumerate(self.curves) for name in curves.variations]
        heights = [self._comparison.n_panels, *[1.2] * bool(tables), 1.6]
        figure = pictures.Picture(9, 1 + 1.9 * sum(heights))
        above, *between, below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        self._comparison.draw(above)
        for part in between:
            for axes, (i, name) in zip(part.subplots(1, len(tables), squeeze=False)[0], tables, strict=True):
                signal, what, levels, factors = self._varying(i, name)
                axes.plot(levels, factors, color=LEARNED_COLOR)
                axes.set(xlabel=plain(signal), ylabel=f"factor on the {what}", ylim=(0, 1.1 * factors.max()))
        axes = below.subplots()
        frequencies, size, tolerated = self.error
        axes.loglog(frequencies, tolerated, color=BASE_COLOR, label="your PID is sure to tolerate")
        axes.loglog(frequencies, tolerated / 2, color=BASE_COLOR, linestyle="--", label="a share of 0.5 of that")
        axes.loglog(frequencies, size, color=LEARNED_COLOR, label="the model's error, as estimated")
        axes.set(xlabel="frequency [rad/s]", ylabel="error over the model", ylim=(min(size.min(), 0.05) / 2, 100))
        axes.legend(frameon=False)
        return figure

    def _varying(self, i: int, name: str) -> tuple[str, str, Array, Array]:
        """Return the signal with which a curve of loop `i` varies, what it changes, and that factor at some levels."""
        table = getattr(self.curves[i], name)
        signal = self._description["input_names" if name == "input" else "measurement_names"][i]
        if name == "lag":
            return signal, "first time constant", table.x, table.y
        levels = table.x if name == "input" else table.y
        return signal, "gain", (levels[1:] + levels[:-1]) / 2, table.slopes

    def _curve_in_words(self, i: int, name: str) -> str:
        signal, what, levels, factors = self._varying(i, name)
        places = sorted({0, int(factors.argmin()), int(factors.argmax()), len(levels) - 1})
        listed = ", ".join(f"{factors[k]:.2g} at {levels[k]:.3g}" for k in places)
        return f"The plant is not linear. The {what} varies with the level of {signal}, by a factor of {listed}."

    @property
    def _file(self) -> dict[str, Any]:
        return fit_file(self._description)

    def __str__(self) -> str:
        about = self._description
        sources = [*about["input_names"], *about["disturbance_names"]]
        lines = []
        for (i, j), path in self._paths.items():
            lines.append(f"From {sources[j]} to {about['measurement_names'][i]}: {_in_words(path, about['dt'])}.")
        lines += [self._curve_in_words(i, name) for i, curves in enumerate(self.curves) for name in curves.variations]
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

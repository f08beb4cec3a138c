"""A model beside a log: one step ahead, and running free."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import casadi as ca
import numpy as np

from sb3_youla.common.deferred import pictures
from sb3_youla.common.files import PathLike, strict_json, write_atomically
from sb3_youla.estimation.predictor import Predictor, Scan
from sb3_youla.estimation.rules import OUTLIER
from sb3_youla.evaluation.figures import BASE_COLOR, LEARNED_COLOR, plain
from sb3_youla.logs.log import Stretch, joined, settling_rows
from youla_envs.checks import Array
from youla_envs.modelling.angles import shortest
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import Batched, function, stack

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

_MOST_DRAWN = 20_000


@dataclass(frozen=True, eq=False)
class Comparison:
    """The stretches end to end: `t` is (rows,), and the others (rows, entries). The model is NaN while it settles.

    :ivar simulated: The model on the logged inputs alone. None for an unstable plant, which would leave any log.
    :ivar predicted: The model one step ahead, through a Kalman filter.
    :ivar spikes: The share of measurements that are far from that, for the noise.
    :ivar closed: The model under its base controller, on the logged setpoints; if that was run.
    """

    t: Array
    u: Array
    y: Array
    simulated: Array | None
    predicted: Array
    spikes: float
    input_names: Sequence[str]
    measurement_names: Sequence[str]
    closed: Array | None = None
    why_not_free: str = "is unstable"

    @classmethod
    def of(cls, predictor: Predictor, theta: Array, p: Array, input_names: Sequence[str]) -> Self:
        """Run the model along the log. `p` is all of the parameters, with those of θ in their places."""
        model = predictor.model
        stretches = predictor.stretches
        n_first = settling_rows(predictor.model)
        predicted, log_variances, states = zip(*(predictor.run(i, theta) for i in range(len(stretches))), strict=True)
        stable = not is_unstable(predictor, p, states)
        free = [predictor.run(i, theta, n_first)[0] for i in range(len(stretches))] if stable else []
        for run in (*predicted, *free):
            run[~np.isfinite(run)] = np.inf
            run[:n_first] = np.nan
        y = joined(stretches, "y")
        ahead = np.vstack(predicted)
        with np.errstate(all="ignore"):
            spikes = np.mean(np.abs(y - ahead) > OUTLIER * np.exp(np.vstack(log_variances) / 2))
        u = joined(stretches, "u")
        names = (input_names, model.measurement_names)
        return cls(end_to_end(stretches), u, y, np.vstack(free) if stable else None, ahead, float(spikes), *names)

    @classmethod
    def by_observer(cls, model: Model, stretches: Sequence[Stretch]) -> Self:
        """Do so for a plant with too many states for a filter. Its own observer predicts, and it is not run free."""
        x_hat, driving, y = model.observers[-1].sx_in()
        expected = model.measure(x_hat, model.nominal)
        is_seen = ca.SX.sym("is_seen", y.numel())
        after = model.observers[-1](x_hat, driving, ca.if_else(is_seen, y, expected))
        step = function("predict", [x_hat, stack(driving, y, is_seen), ca.SX.sym("unused")], [after, expected])
        scan = Scan(step, len(stretches[0].t))
        predicted = []
        for stretch in stretches:
            d = None if stretch.d is None else stretch.d[:, list(model.measured)]
            rows = np.hstack([model.driving(stretch.applied, d), np.nan_to_num(stretch.y), np.isfinite(stretch.y)])
            run = np.vstack([part for _, part in scan(model.initial_estimate, rows, np.zeros(1))])
            run[: min(settling_rows(model), len(run) // 2)] = np.nan
            predicted.append(run)
        u, measured = (joined(stretches, key) for key in "uy")
        ahead = measured - shortest(np.nan_to_num(measured) - np.vstack(predicted), model.angles)
        names = model.input_names, model.measurement_names
        return cls(end_to_end(stretches), u, measured, None, ahead, 0.0, *names, why_not_free="has many states")

    @property
    def rmse(self) -> Array:
        return self.step_rmse if self.simulated is None else root_mean_square(self.y - self.simulated)

    @property
    def step_rmse(self) -> Array:
        return root_mean_square(self.y - self.predicted)

    @property
    def spreads(self) -> Array:
        return root_mean_square(self.y - np.ma.masked_invalid(self.y).mean(axis=0).filled(0))

    @property
    def unpredicted(self) -> list[str]:
        """The measurements that the model misses by half their spread, and by far more than their last reading does."""
        by_last_reading = root_mean_square(np.diff(self.y, axis=0))
        is_missed = (self.step_rmse > self.spreads / 2) & (self.step_rmse > 3 * by_last_reading) & (self.spreads > 0)
        return [name for name, missed in zip(self.measurement_names, is_missed, strict=True) if missed]

    def lines(self) -> list[str]:
        """State the errors in words."""
        spreads = self.spreads
        lines = []
        for i, name in enumerate(self.measurement_names):
            errors = f"{self.step_rmse[i]:.3g} one step ahead"
            if self.simulated is not None:
                errors = f"{self.rmse[i]:.3g} running free, {errors}"
            if self.closed is not None:
                errors = f"{root_mean_square(self.y - self.closed)[i]:.3g} under the PID, {errors}"
            lines.append(f"Error (RMS) of {name}: {errors}. The signal varies by {spreads[i]:.3g}.")
        if self.simulated is None and self.closed is None:
            lines.append(f"The plant {self.why_not_free}, so it cannot be run free.")
        return lines

    def figure(self, n_more: int = 0) -> tuple[Figure, Sequence[Axes]]:
        """Draw the measurements against the model, and the inputs. It also returns `n_more` empty panels below."""
        figure = pictures.Picture(9, 1 + 1.9 * (self.n_panels + n_more))
        return figure, self.draw(figure, n_more)

    @property
    def n_panels(self) -> int:
        return len(self.measurement_names[:4]) + len(self.input_names[:3])

    def draw(self, figure: FigureBase, n_more: int = 0) -> Sequence[Axes]:
        outputs = self.measurement_names[:4]
        inputs = self.input_names[:3]
        n_panels = self.n_panels + n_more
        panels = figure.subplots(n_panels, sharex=True)
        rows = drawn_rows(len(self.t))
        model, label = (self.predicted, "one step ahead") if self.simulated is None else (self.simulated, "simulated")
        if self.closed is not None:
            model = self.closed
            label = "the model under the PID, without loads"
        for i, (panel, name) in enumerate(zip(panels, outputs, strict=False)):
            panel.plot(self.t[rows], self.y[rows, i], color=BASE_COLOR, linewidth=1.6, label="measured")
            low, high = panel.get_ylim()
            panel.plot(self.t[rows], model[rows, i].clip(-1e30, 1e30), color=LEARNED_COLOR, linewidth=1, label=label)
            panel.set(ylabel=plain(name), ylim=np.clip(panel.get_ylim(), 1.5 * low - high / 2, 1.5 * high - low / 2))
        for i, (panel, name) in enumerate(zip(panels[len(outputs) :], inputs, strict=False)):
            panel.plot(self.t[rows], self.u[rows, i], color=BASE_COLOR, linewidth=1)
            panel.set_ylabel(plain(name))
        panels[-1].set_xlabel("time [s]")
        panels[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        return panels[n_panels - n_more :]


class Compared:
    """The errors that a fit and a replay both report."""

    notes: tuple[str, ...]
    _comparison: Comparison

    def _report(self, lines: Sequence[str]) -> str:
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])

    def __repr__(self) -> str:
        return self.__str__()

    @property
    def rmse(self) -> Array:
        """The RMS error of each measurement, when the model runs free on the logged inputs.

        Unless `runs_free`, one step ahead.
        """
        return self._comparison.rmse

    @property
    def runs_free(self) -> bool:
        """Whether the model was run free. An unstable plant is not, since its simulation would leave any log."""
        return self._comparison.simulated is not None

    @property
    def step_rmse(self) -> Array:
        """The RMS error of each measurement, predicted one step ahead."""
        return self._comparison.step_rmse


class Fitted(Compared, ABC):
    """The result of any estimator: a `task` that follows the logs, which it can save as a fit file."""

    @property
    @abstractmethod
    def _file(self) -> dict[str, Any]: ...

    def save(self, path: PathLike) -> Path:
        """Write the fit file, whose name ends in .json.

        That of `identify` serves in place of an env, also for the commands. That of `fit` is for
        `gym.make(env_id, fitted=path)` and `sb3-youla train --fit`.
        """
        return write_atomically(path, self.to_json())

    def to_json(self) -> str:
        return strict_json(self._file | {"report": str(self).splitlines()})


def drawn_rows(n_rows: int) -> slice:
    return slice(None, None, -(-n_rows // _MOST_DRAWN))


@np.errstate(all="ignore")
def root_mean_square(errors: Array) -> Array:
    """Return the root mean square of each column, over the rows that are not NaN. Infinite if there is none."""
    return np.nan_to_num(
        np.sqrt(np.nansum(errors**2, axis=0) / (~np.isnan(errors)).sum(axis=0)), nan=np.inf, posinf=np.inf
    )


def end_to_end(stretches: Sequence[Stretch]) -> Array:
    """Join the stretches' times. A stretch keeps its time, unless that is earlier than the last one's end."""
    times = [stretches[0].t]
    shift = 0.0
    for stretch in stretches[1:]:
        shift = max(shift, times[-1][-1] - stretch.t[0])
        times.append(stretch.t + shift)
    return np.concatenate(times)


def is_unstable(predictor: Predictor, p: Array, states: Sequence[Array]) -> bool:
    """Tell whether the plant would magnify an error a thousandfold along the `states` of the longest stretch."""
    model = predictor.model
    longest = max(range(len(states)), key=lambda i: len(states[i]))
    x, u, held = model.step.sx_in()
    rows = np.linspace(0, len(states[longest]) - 1, 200).astype(int)
    slope = Batched(function("slope", [x, u, held], [ca.jacobian(model.step(x, u, held), x)]), len(rows))
    (A,) = slope(states[longest][rows], predictor.stretches[longest].applied[rows], p)
    A = np.nan_to_num(A, posinf=0, neginf=0).reshape(-1, model.n_states, model.n_states)
    radii = np.abs(np.linalg.eigvals(A)).max(axis=1)
    return bool(np.log(radii.clip(1e-3)).mean() * len(states[longest]) > np.log(1000))

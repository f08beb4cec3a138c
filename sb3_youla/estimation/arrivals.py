"""Dead times in a fit. They are taken out of the plant and into the log, so that no filter has to carry them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import casadi as ca
import numpy as np

from sb3_youla.logs.log import Stretch
from youla_envs.checks import Array
from youla_envs.modelling.dead_times import NAME
from youla_envs.modelling.distributions import Distribution, Uniform
from youla_envs.modelling.model import Model
from youla_envs.modelling.parameters import entry_names
from youla_envs.modelling.task import Task, given_plant
from youla_envs.tracing.graph import function, stack


@dataclass(frozen=True, eq=False)
class UndelayedPlant:
    """A plant whose inputs are a log's signals as they arrive, each after its own dead time.

    :ivar delays: In samples, by their names.
    :ivar sources: For each, its column among the log's inputs and then its disturbances.
    """

    model: Model
    start: Distribution
    delays: dict[str, float]
    sources: Sequence[int]
    is_matrix: bool

    @classmethod
    def of(cls, task: Task, model: Model) -> Self:
        """`model` is that of `task`, perhaps at another sample time."""
        system = given_plant(task).delayed_system()
        if system is None:
            names = entry_names(NAME, () if model.n_inputs == 1 else (model.n_inputs,))
            return cls(model, task.start, dict(zip(names, model.delays, strict=True)), range(model.n_inputs), False)
        n = len(system.A)
        sources = [j for _, j in np.ndindex(system.delays.shape)]
        x = ca.SX.sym("x", n)
        arriving = ca.SX.sym("arriving", len(sources))
        *_, p, d = model.disturbed_step.sx_in()
        unlogged = stack(np.zeros(model.n_inputs), d)[sources]  # whose dead time then does not matter
        after = ca.DM(system.A) @ x + ca.DM(system.B) @ (arriving + unlogged)
        inner = replace(
            model,
            disturbed_step=function("step", [x, arriving, p, d], [after]),
            constraint=function("constraint", [x, p], [x]),
            measure=function("measure", [x, p], [ca.DM(system.C) @ x]),
            state_names=model.state_names[:n],
            input_names=tuple(entry_names(NAME, system.delays.shape)),
            noise_std=model.noise_std[: model.n_measurements + n],
        )
        delays = dict(zip(inner.input_names, model.nominal.tolist(), strict=False))
        return cls(inner, Uniform(np.zeros(n), np.zeros(n)), delays, sources, True)

    def arrived(self, stretches: Sequence[Stretch], delays: dict[str, float] | None = None) -> list[Stretch]:
        """Return the stretches as this plant gets them, under its own dead times or under other `delays`."""
        return [self._arrived(stretch, list((self.delays | (delays or {})).values())) for stretch in stretches]

    def surely_arrived(self, stretches: Sequence[Stretch], delays: dict[str, float]) -> list[Stretch]:
        """Do as `arrived` does, but leave out the first rows, whose inputs were sent before the log began."""
        found = []
        for stretch in self.arrived(stretches, delays):
            first = int(np.clip(np.ceil(max(delays.values())) - len(stretch.before), 0, len(stretch.t) // 2))
            signals = {key: getattr(stretch, key) for key in ("t", "u", "y", "r", "d", "applied")}
            found.append(stretch._replace(**{key: rows[first:] for key, rows in signals.items() if rows is not None}))
        return found

    def _arrived(self, stretch: Stretch, delays: Sequence[float]) -> Stretch:
        sent = np.vstack([stretch.before, stretch.u])
        if not self.is_matrix:
            return stretch._replace(applied=self.model.with_reference(self._late(sent, delays, stretch), stretch.r))
        d = np.full((len(sent), self.model.disturbance.size), np.nan) if stretch.d is None else stretch.d
        applied = self._late(np.hstack([sent, np.nan_to_num(d)]), delays, stretch)
        return stretch._replace(applied=applied, d=0 * d)

    def _late(self, sent: Array, delays: Sequence[float], stretch: Stretch) -> Array:
        """Delay the columns of `sent`. Before a stretch, and after it, they are taken to stand still."""
        rows = np.arange(len(sent))
        now = rows[len(stretch.before) :]
        pairs = zip(delays, self.sources, strict=True)
        return np.column_stack([np.interp(now - delay, rows, sent[:, source]) for delay, source in pairs])

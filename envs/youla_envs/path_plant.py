"""A plant that is made of paths and curves, as `identify` finds them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from youla_envs.checks import Array, as_count
from youla_envs.loop.parts import Parts
from youla_envs.modelling.curves import Curves
from youla_envs.modelling.distributions import Uniform
from youla_envs.modelling.doubts import Doubt, DoubtedPlant
from youla_envs.modelling.integrators import rk4
from youla_envs.modelling.paths import Path

#: From a path's states to their change in a sample's time.
_Field = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class PathPlant(DoubtedPlant):
    """The sum of the paths, about an operating point.

    A path's states are its output, before any lead, and that one's changes over a sample's time, its square and so on.
    If its first lag varies, the second state is instead how far what enters that lag is ahead of the output.
    Then come the past inputs for those dead times that are longer than the input's shortest.

    :ivar at_rest: The inputs and the measured disturbances at which the measurements are `levels`.
    """

    dt: float
    paths: dict[tuple[int, int], Path]
    curves: list[Curves]
    at_rest: Array
    levels: Array
    input_delays: list[int]
    layout: Parts
    doubts: tuple[Doubt, ...]

    @classmethod
    def of(
        cls,
        dt: float,
        paths: dict[tuple[int, int], Path],
        curves: list[Curves],
        at_rest: Array,
        levels: Array,
        doubts: tuple[Doubt, ...],
    ) -> Self:
        for i, each in enumerate(curves):
            own = paths[i, i]
            if each.lag is not None and (own.integrates or own.lead or not own.lags):
                raise ValueError("A lag curve needs a path that has a lag, and neither an integrator nor a lead.")
        sizes = {f"path {i} {j}": path.order for (i, j), path in paths.items()}
        shortest = []
        for column in range(len(at_rest)):
            delays = [int(path.delay) for (_, j), path in paths.items() if j == column] or [0]
            shortest.append(min(delays) if column < len(levels) else 0)
            sizes[f"past {column}"] = max(delays) - shortest[-1]
        return cls(dt, paths, curves, at_rest, levels, shortest[: len(levels)], Parts(**sizes), doubts)

    @property
    def n_inputs(self) -> int:
        return len(self.levels)

    @property
    def parameters(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for place, path in self.paths.items():
            found |= {self._name(name, place): value for name, value in path.numbers().items()}
        return found

    def _name(self, name: str, place: tuple[int, int]) -> str:
        return name if len(self.paths) == 1 else f"{name}_{place[0] + 1}_{place[1] + 1}"

    def start(self, ranges: Array) -> Uniform:
        """Start each measurement at rest, anywhere in its range."""
        ends = np.zeros((2, self.layout.size))
        for i, (level, span) in enumerate(zip(self.levels, ranges, strict=True)):
            ends[:, self.layout[f"path {i} {i}"].start] = self.curves[i].total_at(span) - level
        return Uniform(*ends)

    def _under(self, place: tuple[int, int], p: SimpleNamespace) -> Path:
        path = self.paths[place]
        return path.with_numbers({name: getattr(p, self._name(name, place)) for name in path.numbers()})

    def step(self, x: Array, u: Array, p: SimpleNamespace, d: Array) -> list[Any]:
        n_measured = len(self.at_rest) - self.n_inputs
        inputs = np.append(u, d[:n_measured]) - self.at_rest
        lines = [np.append(now, x[self.layout[f"past {j}"]]) for j, now in enumerate(inputs)]
        after = []
        for (i, j), nominal in self.paths.items():
            arriving = lines[j][int(nominal.delay) - (self.input_delays[j] if j < self.n_inputs else 0)]
            curves = self.curves[i] if i == j else Curves()
            if i == j:
                arriving = arriving + d[n_measured + i]
            if curves.input is not None:
                arriving = curves.input(arriving + self.at_rest[i]) - self.at_rest[i]
            times = [*nominal.lags, nominal.mode or np.inf, 2 * self.dt]
            if curves.lag is not None:
                times[0] = max(times[0] * curves.lag.y.min(), self.dt / 8)
            n_substeps = math.ceil(2 * self.dt / min(times))
            if curves.lag is None:
                field = self._field(self._under((i, j), p), arriving, self.dt / n_substeps)
            else:
                field = self._varying_field(i, self._under((i, j), p), arriving, self.dt / n_substeps)
            states = x[self.layout[f"path {i} {j}"]]
            for _ in range(as_count("The substeps that a path's shortest lag needs", n_substeps, most=50)):
                states = rk4(field, states, 1 / n_substeps)
            after.append(states)
        return [*after, *(line[:-1] for line in lines)]

    def _field(self, path: Path, arriving: Any, substep: float) -> _Field:
        """Return the states' change in a sample's time. No error of a parameter makes it too fast for a `substep`."""
        path = path._replace(lags=tuple(np.maximum(lag, substep / 2) for lag in path.lags))
        if path.has_mode:
            path = path._replace(mode=np.maximum(path.mode, substep), damping=np.minimum(path.damping, 1.2))
        *lower, highest = (coefficient / self.dt**k for k, coefficient in enumerate(path.denominator()))

        def field(states: Array) -> Array:
            pull = path.gain * arriving - sum(a * state for a, state in zip(lower, states, strict=True))
            return np.append(states[1:], pull / highest)

        return field

    def _varying_field(self, i: int, path: Path, arriving: Any, substep: float) -> _Field:
        """Do as `_field` does, for the own path of loop `i`, whose first lag varies and acts last."""
        curves = self.curves[i]
        others = path._replace(lags=path.lags[1:])

        def field(states: Array) -> Array:
            lag = path.lags[0] * curves.slowing(curves.reading(self.levels[i] + states[0]))
            rate = self.dt / np.maximum(lag, substep / 2)
            if not others.order:
                return np.array([rate * (path.gain * arriving - states[0])])
            change = rate * states[1]
            of_others = self._field(others, arriving, substep)(np.append(states[0] + states[1], states[2:]))
            return np.array([change, of_others[0] - change, *of_others[1:]])

        return field

    def measure(self, x: Array, p: SimpleNamespace) -> list[Any]:
        outputs = list(self.levels)
        for (i, j), nominal in self.paths.items():
            states = x[self.layout[f"path {i} {j}"]]
            outputs[i] = outputs[i] + states[0]
            if nominal.lead:
                outputs[i] = outputs[i] + self._under((i, j), p).lead / self.dt * states[1]
        return [curves.reading(total) for curves, total in zip(self.curves, outputs, strict=True)]

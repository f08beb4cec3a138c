"""A task with the options of an env."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_count, check_choice
from youla_envs.loop.circuit import Circuit, ControllerGraphs
from youla_envs.loop.draws import Draws
from youla_envs.loop.graphs import LastCost, LoopGraphs, join, with_idle_states, with_last_cost
from youla_envs.loop.imperfections import DEFAULTS, Setting
from youla_envs.loop.meter import Meter
from youla_envs.loop.released import as_released
from youla_envs.loop.spread import Spread
from youla_envs.modelling.model import Model
from youla_envs.modelling.signals import Signal, SignalLike
from youla_envs.modelling.systems import LinearSystem
from youla_envs.modelling.task import LONGEST_EPISODE, Task, names_a_weight, with_tunable_weight
from youla_envs.tracing.graph import Batched

__all__ = ["ClosedLoop", "ControllerGraphs", "LoopGraphs"]


@as_released
@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A plant under its controller, with the place of Q left open. Make one with `of`, and vary it with `changed`.

    :ivar circuit: The controller, and how Q is wired into it.
    :ivar draws: What its episodes are drawn from.
    :ivar episode_length: In steps; None for the task's own.
    :ivar last_cost: In place of the task's cost, for an attack that aims at the last step.
    :ivar is_observed: If false, an observer that only Q reads stands still. That is for the base controller alone.
    :ivar meter: What sums up each episode, with a cost of its own.
    """

    circuit: Circuit
    draws: Draws
    episode_length: int | None = None
    last_cost: LastCost | None = None
    is_observed: bool = True
    meter: Meter | None = None

    @classmethod
    def of(
        cls,
        task: Task,
        *,
        wiring: str = "youla",
        correction: str = "input",
        innovation_filter: "LinearSystem | None" = None,
        watched: bool = False,
        gains: Mapping[str, ArrayLike] | None = None,
        noise_scale: float = 1.0,
        plant_parameters: Mapping[str, Setting] | None = None,
        spread: Spread | None = None,
        setpoint: SignalLike | Signal | None = None,
        disturbance: SignalLike | Signal | None = None,
        episode_length: int | None = None,
        last_cost: LastCost | None = None,
        **imperfections: Setting,
    ) -> "ClosedLoop":
        """Make the loop that has these options, which `YoulaEnv` explains. Later edits of them do not reach it."""
        for name in imperfections:
            check_choice("imperfection", name, DEFAULTS)
        if episode_length is not None:
            _check_length(task, episode_length)
        if names_a_weight(gains):
            task = with_tunable_weight(task)
        circuit = Circuit(task, wiring, copy.deepcopy(innovation_filter), watched, copy.deepcopy(gains), correction)
        draws = Draws(
            task=task,
            noise_scale=noise_scale,
            plant_parameters=copy.deepcopy(plant_parameters or {}),
            settings=copy.deepcopy(imperfections),
            spread=copy.deepcopy(spread),
            signals=(_signal(task, "setpoint", setpoint), _signal(task, "disturbance", disturbance)),
            gains=circuit.gain_values,
        )
        draws.check()
        return cls(circuit, draws, episode_length, last_cost)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `of` that make this loop from its task."""
        setpoint, disturbance = self.draws.signals
        return {
            "wiring": self.circuit.wiring,
            "correction": self.circuit.correction,
            "innovation_filter": self.circuit.innovation_filter,
            "watched": self.circuit.watched,
            "gains": self.circuit.gains,
            "noise_scale": self.draws.noise_scale,
            "plant_parameters": self.draws.plant_parameters,
            "spread": self.draws.spread,
            "setpoint": None if setpoint is self.model.setpoint else setpoint,
            "disturbance": None if disturbance is self.model.disturbance else disturbance,
            "episode_length": self.episode_length,
            "last_cost": self.last_cost,
            **DEFAULTS,
            **self.draws.settings,
        }

    def changed(self, **options: Any) -> "ClosedLoop":
        """Return the loop that has these options in place of its own."""
        return ClosedLoop.of(self.task, **self.options | options) if options else self

    def lasting(self, n_steps: int) -> "ClosedLoop":
        """Return the same loop with episodes of another length."""
        if n_steps > 20 * LONGEST_EPISODE:
            raise ValueError(
                f"This would simulate {n_steps:,} steps in a row. Use an episode_length of at most {LONGEST_EPISODE:,}."
            )
        return replace(self, episode_length=_check_length(self.task, n_steps))

    def steps_in(self, n_episodes: int) -> int:
        """Return the length of a run of so many episodes on end. A batch has only one."""
        return self.n_steps if self.model.is_batch else n_episodes * self.n_steps

    def judged_by(self, distance: ca.Function, measured: bool) -> "ClosedLoop":
        """Return the same loop, with a `LastCost` as its only cost."""
        return replace(self, last_cost=LastCost(distance, measured))

    @cached_property
    def base(self) -> "ClosedLoop":
        """The loop in which the zero action is the base controller."""
        if self.circuit.wiring != "direct":
            return self
        return replace(self, circuit=replace(self.circuit, wiring="feedback"))

    @cached_property
    def own(self) -> "ClosedLoop":
        """The `base` with the user's own gains, before any retuning."""
        return self.base.changed(gains={}) if self.circuit.is_retuned else self.base

    @cached_property
    def smoothed(self) -> "ClosedLoop":
        """The loop without the rounding of its measurement, through which no small signal would pass."""
        if self.model.rounding is None:
            return self
        return ClosedLoop.of(replace(self.task, _model=self.model.smoothed), **self.options)

    @property
    def task(self) -> Task:
        return self.circuit.task

    @property
    def model(self) -> Model:
        return self.task.model

    @property
    def n_steps(self) -> int:
        return self.task.episode_length if self.episode_length is None else self.episode_length

    @property
    def controller(self) -> ControllerGraphs:
        return self.circuit.graphs

    @property
    def n_observations(self) -> int:
        return self.controller.observe.nnz_out(0)

    @property
    def n_given(self) -> int:
        """The number of entries of all the controller's inputs."""
        return sum(each.size for each in self.controller.inputs)

    @cached_property
    def graphs(self) -> LoopGraphs:
        draws = self.draws
        quantities = tuple(draws.quantities)
        gains = tuple(draws.gains.items())
        graphs = join(self.model, self.controller, draws.channels, draws.signals, quantities, gains, self.meter)
        if not self.is_observed:
            end = graphs.state["controller"].start + self.controller.memory["estimates"].stop
            graphs = with_idle_states(graphs, range(end - self.model.n_states, end))
        if self.last_cost is None:
            return graphs
        return with_last_cost(graphs, self.last_cost, self.n_steps)

    def first_states(self, starts: Array, values: Array) -> Array:
        """Return the loop's states at the first step, (episodes, loop states), for what `Draws.draw` returns."""
        return Batched(self.graphs.initial, len(starts))(starts, values)[0]

    def draw_states(self, rng: np.random.Generator, n: int, x0: ArrayLike | None = None) -> Array:
        return self.first_states(*self.draws.draw(rng, n, x0))

    @cached_property
    def identity(self) -> tuple[Any, ...]:
        """A key that is equal for loops that give the same episodes from the same seed."""
        starts = self.draw_states(np.random.default_rng(0), 2).tobytes()
        spread = sorted((self.draws.spread or {}).items())
        return self.graphs.fingerprint, self.draws.noise_scale, self.n_steps, starts, *spread

    def same_as(self, other: "ClosedLoop") -> bool:
        return other is self or self.identity == other.identity

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(ClosedLoop.of, **self.options), (self.task,)  # without the graphs, which are made again

    def __deepcopy__(self, memo: dict[int, Any]) -> "ClosedLoop":
        return self


@lru_cache(maxsize=32)
def plain_loop(task: Task, wiring: str = "youla") -> ClosedLoop:
    """Return the task's loop without any other option. It is shared, and so is all that is measured of it."""
    return ClosedLoop.of(task, wiring=wiring)


def _check_length(task: Task, n_steps: int) -> int:
    if as_count("episode_length", n_steps) > task.episode_length and task.model.is_batch:
        raise ValueError(
            f"This batch ends after {task.episode_length:,} steps, so it cannot run for {n_steps:,}. For a longer one, "
            "change the Task's own episode_length."
        )
    return int(n_steps)


def _signal(task: Task, role: str, given: SignalLike | Signal | None) -> Signal:
    """Trace what was given in place of the task's setpoint or disturbance."""
    own = getattr(task.model, role)
    if given is None:
        return own
    signal = given if isinstance(given, Signal) else Signal(role, given, task.dt, task.model.parameter_shapes)
    if signal.size != own.size:
        raise ValueError(f"This task's {role} has {own.size} entries, but the one given has {signal.size}.")
    return signal

"""Wires a task's plant, observers and base law into the graphs that everything else is derived from."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_count, as_positive, check_choice
from youla_envs.modelling.distributions import Distribution, Uniform
from youla_envs.modelling.model import Model, nominal_value, saturate
from youla_envs.modelling.systems import read_filter
from youla_envs.modelling.task import Task
from youla_envs.spaces import WIRINGS, action_bound
from youla_envs.tracing.graph import Batched, flatten, function


@dataclass(frozen=True, eq=False)
class ControllerGraphs:
    """Everything between measurement and input except Q. Its memory c holds the estimates, then the filter."""

    initial: Array
    observe: ca.Function  # (c, y, r) -> observation
    act: ca.Function  # (c, y, r, action) -> u, c⁺


@dataclass(frozen=True, eq=False)
class LoopGraphs:
    """The whole loop except Q.

    Its state s is (x, c, delayed measurements, drawn parameters, step number). `noise` is in standard
    deviations, the measurements' first. `delta` is added to the measurement, in its units.
    """

    initial: ca.Function  # (x0, drawn parameters) -> s
    observe: ca.Function  # (s, noise, delta) -> observation, y, r
    advance: ca.Function  # (s, noise, delta, action) -> s⁺, cost, u

    @cached_property
    def fingerprint(self) -> str:
        """Equal for loops that compute the same."""
        return hashlib.sha256(repr([flatten(self.observe), flatten(self.advance)]).encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A task with the options of an env; see `YoulaEnv`."""

    task: Task
    wiring: str = "youla"
    noise_scale: float = 1.0
    episode_length: int | None = None
    sensor_delay: int = 0
    plant_parameters: Mapping[str, float | Distribution] = field(default_factory=dict)
    innovation_filter: Any = None

    def __post_init__(self) -> None:
        check_choice("wiring", self.wiring, WIRINGS)
        as_positive("noise_scale", self.noise_scale, or_zero=True)
        as_count("episode_length", self.n_steps)
        as_count("sensor_delay", self.sensor_delay, 0)
        for name, value in self.plant_parameters.items():
            check_choice("plant parameter", name, self.task.parameters)
            nominal_value(name, value)
        if self.innovation_filter is not None and self.wiring != "youla":
            raise ValueError(f"The {self.wiring} wiring has no innovation to filter. Use the youla wiring.")

    def __reduce__(self) -> tuple[Any, ...]:
        return ClosedLoop, tuple(getattr(self, f.name) for f in fields(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> "ClosedLoop":
        return self

    @property
    def model(self) -> Model:
        return self.task.model

    @property
    def n_steps(self) -> int:
        return self.task.episode_length if self.episode_length is None else self.episode_length

    @property
    def n_noises(self) -> int:
        return len(self.model.noise_std)

    @property
    def n_observations(self) -> int:
        return self.model.n_measurements + self.model.n_references

    def same_as(self, other: "ClosedLoop") -> bool:
        """Whether both give the same episodes from the same seed."""

        def summary(loop: ClosedLoop) -> tuple[Any, ...]:
            starts = loop.draw_states(np.random.default_rng(0), 2).tolist()
            return loop.graphs.fingerprint, loop.noise_scale, loop.n_steps, starts

        return other is self or summary(self) == summary(other)

    @cached_property
    def base(self) -> "ClosedLoop":
        """The loop in which the zero action is the base controller."""
        return replace(self, wiring="feedback") if self.wiring == "direct" else self

    @cached_property
    def drawn(self) -> dict[str, Distribution]:
        """The parameters that are state, not constants. Changed ones count, so that one kernel serves all values."""
        random = {name: p for name, p in self.task.parameters.items() if isinstance(p, Distribution)}
        changed = self.plant_parameters.items()
        return random | {name: p if isinstance(p, Distribution) else Uniform(p, p) for name, p in changed}

    def draw_starts(self, rng: np.random.Generator, n: int, x0: ArrayLike | None = None) -> tuple[Array, Array]:
        """The arguments of `graphs.initial` for `n` episodes."""
        starts = self.task.start.sample(rng, n) if x0 is None else as_array("x0", x0, (n, self.model.n_states))
        return starts, np.hstack([np.zeros((n, 0)), *(p.sample(rng, n) for p in self.drawn.values())])

    def draw_states(self, rng: np.random.Generator, n: int, x0: ArrayLike | None = None) -> Array:
        """First loop states, (n, loop states)."""
        return Batched(self.graphs.initial, n)(*self.draw_starts(rng, n, x0))[0]

    @cached_property
    def controller(self) -> ControllerGraphs:
        model, n = self.model, self.model.n_states
        F = read_filter(self.innovation_filter, self.task.dt, model.n_measurements)
        estimates = [ca.SX.sym("x_hat", n) for _ in model.observers]
        z, y = ca.SX.sym("z", len(F.A)), ca.SX.sym("y", model.n_measurements)
        r, action = ca.SX.sym("r", model.n_references), ca.SX.sym("action", model.n_inputs)
        A, B, C, D = (ca.sparsify(ca.DM(matrix).reshape(matrix.shape)) for matrix in F[:4])

        innovation = y - model.measure(estimates[-1], model.nominal)
        seen = C @ z + D @ innovation if self.wiring == "youla" else y
        # SB3 clips actions to their bounds. That matters only where the input itself has no limit.
        bound = action_bound(model.input_low, model.input_high, self.wiring)
        bound[np.isfinite(model.input_high - model.input_low)] = np.inf
        u = saturate(action, -bound, bound)
        if self.wiring != "direct":
            u += model.saturate(model.base_law(estimates[0], y, r))
        u = model.saturate(u)
        updated = [
            observer(x, _with_reference(u, r), y) for observer, x in zip(model.observers, estimates, strict=True)
        ]
        if self.wiring != "youla":  # observers that nothing reads stand still
            n_read = int(self.wiring == "feedback")
            updated[n_read:] = estimates[n_read:]
        c = ca.vertcat(*estimates, z)
        return ControllerGraphs(
            initial=np.concatenate([*[model.initial_estimate] * len(estimates), np.zeros(len(F.A))]),
            observe=function("observe", [c, y, r], [ca.vertcat(seen, r)]),
            act=function("act", [c, y, r, action], [u, ca.vertcat(*updated, A @ z + B @ innovation)]),
        )

    @cached_property
    def graphs(self) -> LoopGraphs:
        model, controller, n_y = self.model, self.controller, self.model.n_measurements
        x, c = ca.SX.sym("x", model.n_states), ca.SX.sym("c", len(controller.initial))
        queue, k = ca.SX.sym("queue", n_y * self.sensor_delay), ca.SX.sym("k")
        drawn = {name: ca.SX.sym("p") for name in self.drawn}
        noise, delta = ca.SX.sym("noise", self.n_noises), ca.SX.sym("delta", n_y)
        action = ca.SX.sym("action", model.n_inputs)
        p = _stack(*(drawn.get(name, value) for name, value in zip(self.task.parameters, model.nominal, strict=True)))
        s = _stack(x, c, queue, *drawn.values(), k)

        measurement_noise, process_noise = _split(noise * model.noise_std, n_y)
        sensed, queue_next = _split(_stack(queue, model.measure(x, p)), n_y)
        y = sensed + measurement_noise + delta
        r = model.reference(k * self.task.dt, p)
        u, c_next = controller.act(c, y, r, action)
        x_next = model.constraint(model.step(x, _with_reference(u, r), p) + process_noise, p)
        s_next = _stack(x_next, c_next, queue_next, *drawn.values(), k + 1)
        s_first = _stack(x, controller.initial, *[model.measure(x, p)] * self.sensor_delay, *drawn.values(), 0)
        return LoopGraphs(
            initial=function("initial", [x, _stack(*drawn.values())], [s_first]),
            observe=function("observe", [s, noise, delta], [controller.observe(c, y, r), y, r]),
            advance=function("advance", [s, noise, delta, action], [s_next, model.cost(x, u, r), u]),
        )


def _with_reference(u: ca.SX, r: ca.SX) -> ca.SX:
    return u + r if r.numel() else u


def _stack(*parts: Any) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *parts)


def _split(vector: ca.SX, at: int) -> list[ca.SX]:
    return ca.vertsplit(vector, [0, at, vector.numel()])

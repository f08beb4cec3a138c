"""Steps a batch of closed loops in numpy. Single envs, vector envs and slow evaluation all use this."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_sizes
from youla_envs.loop.closed_loop import ClosedLoop, plain_loop
from youla_envs.loop.setpoints import SEEN_OF_AN_ANGLE
from youla_envs.modelling.task import Task
from youla_envs.tracing.graph import Batched, Batcher


class Episodes:
    """A batch of `size` episodes in lockstep.

    :ivar observation: What Q sees in the current step.
    :ivar given: The controller's inputs in the current step, by their symbols.
    """

    def __init__(self, loop: ClosedLoop, size: int, batcher: Batcher = Batched) -> None:
        self.loop = loop
        self.size = size
        self._initial = Batched(loop.graphs.initial, size)
        self._observe = batcher(loop.graphs.observe, size)
        self._advance = batcher(loop.graphs.advance, size)
        self._setpoint = Batched(loop.graphs.setpoint, size)
        self._symbols = [each.symbol for each in loop.controller.inputs]
        self._noise_shape = size, loop.draws.n_noises
        self.loop_state = np.zeros((size, 0))
        self.n_steps = 0

    @property
    def state(self) -> Array:
        """The plants' states, (size, states)."""
        return self.loop_state[:, self.loop.graphs.state["plant"]].copy()

    @property
    def controller_memory(self) -> Array:
        """The c of `ControllerGraphs`, (size, entries)."""
        return self.loop_state[:, self.loop.graphs.state["controller"]]

    @property
    def measurement(self) -> Array:
        return self.given["y"]

    @property
    def reference(self) -> Array:
        """The setpoint in force. With a preview, the controller is `given` a later one."""
        return self._setpoint(self.loop_state)[0] if self.loop.model.preview else self.given["r"]

    @property
    def signals(self) -> dict[str, Array]:
        """What an env's `info` shows of this step."""
        model = self.loop.model
        found = {"state": self.state, "measurement": self.measurement}
        if model.has_setpoint:
            found["setpoint"] = self.reference
        if model.preview:
            found["setpoint_ahead"] = self.given["r"]
        if model.measured:
            found["disturbance"] = self.given["d"]
        return found

    @property
    def finished(self) -> bool:
        return self.n_steps >= self.loop.n_steps

    def reset(self, rng: np.random.Generator, x0: ArrayLike | None = None) -> None:
        self.start(rng, self._initial(*self.loop.draws.draw(rng, self.size, x0))[0])

    def start(self, rng: np.random.Generator, loop_state: Array) -> None:
        self.loop_state = loop_state
        self.n_steps = 0
        self._sense(rng)

    def step(self, rng: np.random.Generator, action: ArrayLike) -> tuple[Array, Array]:
        """Advance every episode. Returns the stage costs (size,) and the applied inputs (size, inputs)."""
        if not self.loop_state.size:
            raise RuntimeError("Call reset() before step().")
        action = as_array("The action", action, (self.size, self.loop.model.n_inputs))
        self.loop_state, cost, control = self._advance(self.loop_state, self._noise, 0.0, action)
        self.n_steps += 1
        self._sense(rng)
        return cost[:, 0], control

    def _draw_noise(self, rng: np.random.Generator) -> Array:
        return rng.normal(0.0, self.loop.draws.noise_scale, self._noise_shape)

    def _sense(self, rng: np.random.Generator) -> None:
        self._noise = self._draw_noise(rng)
        self.observation, *given = self._observe(self.loop_state, self._noise, 0.0)
        self.given = dict(zip(self._symbols, given, strict=True))

    def checked_observation(self, cost: Array | float = 0.0) -> Array:
        """Return the observation in float32. Raises `FloatingPointError` if an episode has diverged."""
        if not (np.abs(self.observation).max() < 1e38 and np.isfinite(self.loop_state.sum() + np.add.reduce(cost))):
            raise FloatingPointError(
                f"The closed loop diverged at step {self.n_steps}: its state or cost is not finite. "
                "Check the base controller with sb3_youla.check_task, or give the policy a smaller gamma."
            )
        return self.observation.astype(np.float32)


@lru_cache(maxsize=32)
def signal_sizes(loop: ClosedLoop) -> tuple[Array, Array]:
    """Return the typical sizes of the observation and the action: as the task states them, or else as measured."""
    task = loop.task
    model = loop.model
    circuit = loop.circuit
    name = "innovation_size" if circuit.wiring == "youla" else "measurement_size"
    stated = getattr(task, name) if circuit.innovation_filter is None else None
    seen = np.ones(loop.n_observations)
    applied = np.ones(model.n_inputs)
    if stated is None or task.action_size is None or loop.n_observations > model.n_measurements:
        # From the nominal env, so that options for evaluation leave the spaces as they are.
        nominal = plain_loop(task, circuit.wiring)
        if circuit.innovation_filter is not None:
            nominal = nominal.changed(innovation_filter=circuit.innovation_filter)
        seen, applied = map(np.copy, _measure_sizes(nominal.base, whole_input=circuit.wiring == "direct"))
    if stated is not None:
        seen[: model.n_measurements] = as_sizes(name, stated, model.n_measurements)
    if task.action_size is not None:
        applied = as_sizes("action_size", task.action_size, model.n_inputs)
    return seen, applied


def given_sizes(loop: ClosedLoop) -> Array:
    """Return a typical size for each entry of the controller's inputs: that of what Q sees of it."""
    model = loop.model
    seen, _ = signal_sizes(loop)
    sizes = seen[: model.n_measurements].tolist()
    periods = dict(model.setpoint_angles)
    column = model.n_measurements
    for i in range(model.n_references):
        sizes.append(periods[i] / 4 if i in periods else seen[column])
        column += SEEN_OF_AN_ANGLE if i in periods else 1
    return np.append(sizes, seen[len(seen) - len(model.measured) :])


def innovation_sizes(task: Task) -> Array:
    """Return the typical size of each innovation, before any filter."""
    seen, _ = signal_sizes(plain_loop(task))
    return seen[: task.model.n_measurements]


@lru_cache(maxsize=32)
def _measure_sizes(loop: ClosedLoop, whole_input: bool) -> tuple[Array, Array]:
    """Measure the observation's root mean square under the base controller, and the input's spread about its mean.

    Where the action is the `whole_input`, that too is a root mean square. A signal that is zero or unbounded gets 1.
    """
    rng = np.random.default_rng(0)
    episodes = Episodes(loop, 32)
    episodes.reset(rng)
    no_action = np.zeros((episodes.size, loop.model.n_inputs))
    seen = []
    applied = []
    levels = np.zeros(loop.n_given)
    for _ in range(min(loop.n_steps, 20_000)):
        seen.append(episodes.observation)
        levels = np.fmax(levels, np.abs(np.hstack(list(episodes.given.values()))).max(axis=0))
        _, u = episodes.step(rng, no_action)
        applied.append(u)
    with np.errstate(over="ignore", invalid="ignore"):
        observation = np.sqrt(np.mean(np.square(seen), axis=(0, 1)))
        level = np.sqrt(np.mean(np.square(applied), axis=(0, 1)))
        spread = np.std(applied, axis=(0, 1))
    action = level if whole_input else np.where(spread > 1e-8 * level, spread, level)
    of_y, of_others = np.split(levels, [loop.model.n_measurements])
    taken_from = np.append(of_y, np.full(len(observation) - len(of_y), of_others.max(initial=0.0)))
    if len(levels) == len(observation):  # without a preview or an angle, Q sees each of those once
        taken_from = levels
    span = loop.model.input_high - loop.model.input_low
    return _or_one(observation, taken_from), _or_one(action, np.minimum(span, 1.0))


def _or_one(sizes: Array, levels: Array) -> Array:
    """Put 1 in place of a size that is only the rounding of its level, or whose square float32 cannot hold."""
    return np.where((sizes > 1e-12 * levels) & (sizes > 1e-18) & (sizes < 1e18), sizes, 1.0)

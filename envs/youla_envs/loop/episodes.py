"""Steps a batch of closed loops in numpy. Single envs, vector envs and slow evaluation all use this."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_sizes
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.tracing.graph import Batched


class Episodes:
    """`size` episodes in lockstep. `observation`, `measurement` and `reference` belong to the current step."""

    def __init__(self, loop: ClosedLoop, size: int) -> None:
        self.loop, self.size = loop, size
        self._initial = Batched(loop.graphs.initial, size)
        self._observe = Batched(loop.graphs.observe, size)
        self._advance = Batched(loop.graphs.advance, size)
        self.loop_state = np.zeros((size, 0))
        self.n_steps = 0

    @property
    def state(self) -> Array:
        """The plants' states, (size, states)."""
        return self.loop_state[:, : self.loop.model.n_states].copy()

    @property
    def controller_memory(self) -> Array:
        """The c of `ControllerGraphs`, (size, entries)."""
        return self.loop_state[:, self.loop.model.n_states :][:, : len(self.loop.controller.initial)]

    @property
    def signals(self) -> dict[str, Array]:
        """What an env's `info` shows of this step."""
        setpoint = {"setpoint": self.reference} if self.loop.model.has_setpoint else {}
        return {"state": self.state, "measurement": self.measurement, **setpoint}

    @property
    def finished(self) -> bool:
        return self.n_steps >= self.loop.n_steps

    def reset(self, rng: np.random.Generator, x0: ArrayLike | None = None) -> None:
        self.start(rng, self._initial(*self.loop.draw_starts(rng, self.size, x0))[0])

    def start(self, rng: np.random.Generator, loop_state: Array) -> None:
        self.loop_state, self.n_steps = loop_state, 0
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
        return rng.normal(0.0, self.loop.noise_scale, (self.size, self.loop.n_noises))

    def _sense(self, rng: np.random.Generator) -> None:
        self._noise = self._draw_noise(rng)
        self.observation, self.measurement, self.reference = self._observe(self.loop_state, self._noise, 0.0)

    def checked_observation(self, cost: Array | float = 0.0) -> Array:
        """The observation in float32. Raises `FloatingPointError` if an episode has diverged."""
        if not (np.abs(self.observation).max() < 1e38 and np.isfinite(self.loop_state.sum() + np.add.reduce(cost))):
            raise FloatingPointError(
                f"The closed loop diverged at step {self.n_steps}: its state or cost is not finite. "
                "Check the base controller with sb3_youla.check_task, or give the policy a smaller gamma."
            )
        return self.observation.astype(np.float32)


@lru_cache(maxsize=32)
def signal_sizes(loop: ClosedLoop) -> tuple[Array, Array]:
    """Typical sizes of the observation and the action: as the task states them, or else as measured."""
    task, model = loop.task, loop.model
    name = "innovation_size" if loop.wiring == "youla" else "measurement_size"
    stated = getattr(task, name) if loop.innovation_filter is None else None
    seen, applied = np.ones(loop.n_observations), np.ones(model.n_inputs)
    if stated is None or task.action_size is None or model.n_references:
        # From the nominal env, so that options for evaluation leave the spaces as they are.
        nominal = ClosedLoop(task, loop.base.wiring, innovation_filter=loop.innovation_filter)
        seen, applied = _measure_sizes(nominal, loop.wiring == "direct")
    if stated is not None:
        seen[: model.n_measurements] = as_sizes(name, stated, model.n_measurements)
    return seen, applied if task.action_size is None else as_sizes("action_size", task.action_size, model.n_inputs)


def _measure_sizes(loop: ClosedLoop, whole_input: bool) -> tuple[Array, Array]:
    """Under the base controller: the observation's root mean square, and the input's spread about its mean.

    Where the action is the `whole_input`, that too is a root mean square. A signal that is zero or unbounded gets 1.
    """
    rng, episodes = np.random.default_rng(0), Episodes(loop, 32)
    episodes.reset(rng)
    seen, applied = [], []
    for _ in range(min(loop.n_steps, 20_000)):
        seen.append(episodes.observation)
        applied.append(episodes.step(rng, np.zeros((episodes.size, loop.model.n_inputs)))[1])
    with np.errstate(over="ignore", invalid="ignore"):
        observation, level = (np.sqrt(np.mean(np.square(signal), axis=(0, 1))) for signal in (seen, applied))
        spread = np.std(applied, axis=(0, 1))
    action = level if whole_input else np.where(spread > 1e-6 * level, spread, level)
    observation, action = (np.where((size > 1e-12) & (size < 1e12), size, 1.0) for size in (observation, action))
    return observation, action

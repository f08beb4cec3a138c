"""The Gymnasium env of a task."""

import inspect
import json
import pkgutil
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import gymnasium as gym
import numpy as np

from youla_envs.checks import Array, as_array, check_choice
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.conditions import CONDITIONS, conditions_of
from youla_envs.loop.episodes import Episodes, signal_sizes
from youla_envs.loop.signature import signature_of
from youla_envs.modelling.fitted import read_fit, with_fit
from youla_envs.modelling.task import Task
from youla_envs.rendering import RENDER_MODES, Renderer
from youla_envs.spaces import SignalBox, action_bound

TaskSource = Task | Callable[..., Task] | str
_LOOP_OPTIONS = ("wiring", "innovation_filter", "setpoint", "disturbance", "gains", "fitted", *CONDITIONS)
#: A task's function may have an argument of one of these names, which then wins.
_YIELDING = (
    "actuator_gain",
    "sensor_gain",
    "actuator_delay",
    "actuator_lag",
    "spread",
    "setpoint",
    "disturbance",
    "gains",
    "fitted",
)


def _resolve(task: TaskSource) -> tuple[Task | Callable[..., Task], Mapping[str, inspect.Parameter]]:
    """The task or its function, and that function's arguments."""
    source = pkgutil.resolve_name(task) if isinstance(task, str) else task
    return source, {} if isinstance(source, Task) else inspect.signature(source).parameters


def make_loop(task: TaskSource, options: Mapping[str, Any]) -> ClosedLoop:
    """Share `options` between the loop and the function that makes the task."""
    source, accepted = _resolve(task)
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        for name in options:
            check_choice("env argument", name, [*_LOOP_OPTIONS, *accepted])
    ours = [name for name in _LOOP_OPTIONS if not (name in _YIELDING and name in accepted)]
    for_loop = {name: value for name, value in options.items() if name in ours and value is not None}
    for_task = {name: value for name, value in options.items() if name not in ours}
    made = source if isinstance(source, Task) else source(**for_task)
    if not isinstance(made, Task):
        raise ValueError(f"{source!r} must return a youla_envs.Task, got {made!r}.")
    if "fitted" in for_loop:
        made = with_fit(made, for_loop.pop("fitted"))
    return ClosedLoop(made, **for_loop)


@lru_cache(maxsize=32, typed=True)
def _shared_loop(task: Task | str, **options: Any) -> ClosedLoop:
    """Only for a `Task`, or for one of our functions. A user's may read what has changed since its last call."""
    return make_loop(task, options)


def _origin(env_id: str | None, options: Mapping[str, Any]) -> dict[str, Any] | None:
    try:
        return None if env_id is None else json.loads(json.dumps({"id": env_id, "kwargs": options}))
    except TypeError:  # an argument that is not plain data
        return None


class YoulaEnv(gym.Env[Array, Array]):
    """A plant with its base controller and observers: everything but the network Q.

    | wiring   | observation              | applied input        |
    |----------|--------------------------|----------------------|
    | youla    | innovation y − ŷ, then r | base law plus action |
    | feedback | measurement y, then r    | base law plus action |
    | direct   | measurement y, then r    | action               |

    Units are the task's own. The reward is minus the stage cost, and episodes end by truncation.
    `reset(options={"x0": x0})` chooses the start. `info` holds "state", "measurement" and any
    "setpoint", and after a step "control", the saturated input. A setpoint is observed less its centre.

    :param task: A `Task`, a function that makes one, or the "module:name" of either.
    :param env_id: Set by `register_task`, so that a saved policy can name its env.
    :param options: Arguments of the task's function, and these:

        - `wiring`: see the table.
        - `noise_scale`: multiplies all noise; 0 turns it off.
        - `episode_length`: in steps.
        - `plant_parameters`: new values for some of the task's parameters, unknown to the controller.
        - `sensor_delay`, `actuator_delay`: in samples, fractions included; `actuator_lag`: a time constant in
          samples; `sensor_gain`, `actuator_gain`: a factor, or one for each signal. Each is a number or a
          distribution that is drawn from in each episode, and is unknown to the controller.
        - `setpoint`, `disturbance`: other signals of the same size, such as one step for a test.
        - `gains`: new values for some of the base law's gains.
        - `fitted`: the path of a fit file, whose parameters and noise replace the task's; see `sb3_youla.fit`.
        - `spread`: model errors to draw in each episode, from `sb3_youla.margin_spread`.
        - `innovation_filter`: a stable linear system between the innovation and Q, as discrete-time
          (A, B, C, D) or from python-control.
    """

    metadata: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 50}  # noqa: RUF012
    observation_space: SignalBox
    action_space: SignalBox

    def __init__(
        self, task: TaskSource, render_mode: str | None = None, env_id: str | None = None, **options: Any
    ) -> None:
        if options.get("fitted") is not None and "fitted" not in _resolve(task)[1]:
            options["fitted"] = read_fit(options["fitted"])  # so that a saved policy does not need the file
        is_fixed = isinstance(task, Task) or (isinstance(task, str) and task.startswith("youla_envs.tasks."))
        if is_fixed and all(isinstance(v, str | int | float) for v in options.values()):
            loop = _shared_loop(task, **options)
        else:
            loop = make_loop(task, options)
        self.closed_loop = loop
        observation_sizes, action_sizes = signal_sizes(loop)
        bound = action_bound(loop.model.input_low, loop.model.input_high, loop.wiring)
        # The spread is a way to train on this env, so what remakes it for a report leaves that out.
        origin = _origin(env_id, {k: v for k, v in options.items() if k != "spread" or loop.spread is None})
        about = origin, conditions_of(loop), signature_of(loop)
        self.observation_space = SignalBox(np.inf, observation_sizes, loop.wiring, None, *about)
        self.action_space = SignalBox(bound, action_sizes, loop.wiring)
        self.render_mode = render_mode
        self._renderer = Renderer(loop, render_mode)
        self.metadata = self.metadata | {"render_fps": self._renderer.fps}
        self._episodes = Episodes(loop, 1)
        self._control = np.zeros(loop.model.n_inputs)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        x0 = read_start(options, (self.closed_loop.model.n_states,))
        self._episodes.reset(self.np_random, None if x0 is None else x0[None])
        self._control = np.zeros_like(self._control)
        return self._episodes.checked_observation()[0], self._report()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if np.shape(action) != self._control.shape:
            raise ValueError(f"The action must have shape {self._control.shape}, got {np.shape(action)}.")
        cost, control = self._episodes.step(self.np_random, [action])
        observation = self._episodes.checked_observation(cost)[0]
        self._control = control[0]
        info = self._report() | {"control": self._control.copy()}
        return observation, -float(cost[0]), False, self._episodes.finished, info

    def _report(self) -> dict[str, Any]:
        if self.render_mode == "human":
            self.render()
        return {name: rows[0] for name, rows in self._episodes.signals.items()}

    def render(self) -> Any:
        return self._renderer.render(self._episodes.state[0], self._control)

    def close(self) -> None:
        self._renderer.close()


def read_start(options: Mapping[str, Any] | None, shape: tuple[int, ...]) -> Array | None:
    """The "x0" among the options of `reset`."""
    for name in options or ():
        if name != "x0":
            gym.logger.warn(f"reset() ignores the option {name!r}. The start state is options={{'x0': x0}}.")
    x0 = (options or {}).get("x0")
    return None if x0 is None else as_array("x0", x0, shape)

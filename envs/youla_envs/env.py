"""The Gymnasium env of a task."""

import inspect
import json
import pkgutil
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import gymnasium as gym
import numpy as np

from youla_envs.checks import Array, as_array, check_choice
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.conditions import CONDITIONS, conditions_of
from youla_envs.loop.episodes import Episodes, signal_sizes
from youla_envs.loop.signature import signature_of
from youla_envs.modelling.doubts import doubts_of, plain_doubts
from youla_envs.modelling.fitted import read_fit, with_fit
from youla_envs.modelling.task import Task
from youla_envs.rendering import RENDER_MODES, Renderer
from youla_envs.spaces import LoopLink, SignalBox, action_bound

TaskSource = Task | Callable[..., Task] | str
_LOOP_OPTIONS = ("wiring", "correction", "innovation_filter", "setpoint", "disturbance", "gains", "fitted", *CONDITIONS)
#: These are always the loop's. A task's function may have an argument of any other of their names, which then wins.
_RESERVED = "wiring", "innovation_filter", "noise_scale", "episode_length", "plant_parameters", "sensor_delay"
#: A function that takes any keyword does not get these either. It has always been given all other names.
_NEVER_PASSED = (
    *("setpoint", "disturbance", "gains", "fitted", "spread"),
    *("actuator_gain", "sensor_gain", "actuator_delay", "actuator_lag"),
)


def _resolve(task: TaskSource) -> tuple[Task | Callable[..., Task], Mapping[str, inspect.Parameter]]:
    """Return the task or its function, and that function's arguments."""
    source = pkgutil.resolve_name(task) if isinstance(task, str) else task
    if isinstance(source, Task):
        return source, {}
    return source, inspect.signature(source).parameters


def _is_built_in(task: TaskSource) -> bool:
    return isinstance(task, str) and task.startswith("youla_envs.tasks.")


@cache
def _with_defaults(function: Callable[[], Task]) -> Task:
    return function()


def make_loop(task: TaskSource, options: Mapping[str, Any]) -> ClosedLoop:
    """Share `options` between the loop and the function that makes the task."""
    source, accepted = _resolve(task)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    for_loop = {}
    for_task = {}
    for name, value in options.items():
        if not takes_any:
            check_choice("env argument", name, [*_LOOP_OPTIONS, *accepted])
        if name in _RESERVED or (name in _LOOP_OPTIONS and name not in accepted):
            for_loop[name] = value
        else:
            for_task[name] = value

    if _is_built_in(task) and not for_task:
        source = _with_defaults(source)
    made = None
    contested = [name for name in for_loop if takes_any and name not in (*_RESERVED, *_NEVER_PASSED)]
    if contested:
        made = _if_it_takes(source, for_task, {name: for_loop[name] for name in contested})
    if made is None:
        made = source if isinstance(source, Task) else source(**for_task)
    else:
        for_loop = {name: value for name, value in for_loop.items() if name not in contested}
    if not isinstance(made, Task):
        raise ValueError(f"{source!r} must return a youla_envs.Task, got {made!r}.")

    for_loop = {name: value for name, value in for_loop.items() if value is not None}
    if "fitted" in for_loop:
        made = with_fit(made, for_loop.pop("fitted"))
    if for_loop.get("wiring") == "direct" and for_loop.get("correction") == "setpoint":
        raise ValueError('The direct wiring has no base law whose setpoint to move. Leave out correction="setpoint".')
    return ClosedLoop.of(made, **for_loop)


def _if_it_takes(function: Any, own: Mapping[str, Any], contested: Mapping[str, Any]) -> Task | None:
    """Make the task from options that an imperfection could also claim. Return None if its function refuses them."""
    try:
        task = function(**own, **contested)
    except TypeError:
        return None
    warnings.warn(
        f"The task's function takes any keyword, so it got {' and '.join(contested)}, and the env has no such "
        "imperfection. To have that, name the function's arguments, or pass the Task that it returns.",
        stacklevel=1,
    )
    return task


@lru_cache(maxsize=32, typed=True)
def _shared_loop(task: Task | str, **options: Any) -> ClosedLoop:
    """Make a loop once for all envs with the same options.

    That is only for a `Task`, or for one of our functions: a user's may read what has changed since its last call.
    """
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
    After it come its changes along any `preview`, and then any measured disturbances, less their centres. `info`
    has those as "setpoint_ahead" and "disturbance".

    ```python
    env = gym.make("MagSusp-v0", sensor_delay=1)  # or ye.YoulaEnv(task, sensor_delay=1)
    observation, info = env.reset(seed=0)
    ```

    :param task: A `Task`, a function that makes one, or the "module:name" of either.
    :param render_mode: "rgb_array", or "human" for a window.
    :param env_id: Set by `register_task`, so that a saved policy can name its env.
    :param options: Arguments of the task's function, and these:

        - `wiring`: see the table.
        - `correction`: "input" adds the action to the base law's output. "setpoint" turns it into an offset of the
          law's setpoint, so that the law's own limits hold. The action is in the input's units either way.
        - `noise_scale`: multiplies all noise; 0 turns it off.
        - `episode_length`: in steps.
        - `plant_parameters`: new values for some of the task's parameters, unknown to the controller.
        - the imperfections, which are unknown to the controller: `sensor_delay`, `actuator_backlash` and the others
          that docs/tasks.md lists. Each is a number, or a distribution that is drawn from in each episode; for all
          signals, or for each.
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
        is_fixed = isinstance(task, Task) or _is_built_in(task)
        if is_fixed and all(isinstance(v, str | int | float) for v in options.values()):
            loop = _shared_loop(task, **options)
        else:
            loop = make_loop(task, options)
        self.closed_loop = loop
        observation_sizes, action_sizes = signal_sizes(loop)
        wiring = loop.circuit.wiring
        if loop.draws.spread is not None:  # a way to train on this env, so what remakes it for a report leaves it out
            options = {name: value for name, value in options.items() if name != "spread"}
        self.observation_space = SignalBox(
            np.inf,
            observation_sizes,
            wiring,
            origin=_origin(env_id, options),
            conditions=conditions_of(loop),
            controller=signature_of(loop),
            link=LoopLink(loop) if type(self).step is YoulaEnv.step else None,
            doubts=plain_doubts(doubts_of(loop.task)),
        )
        bound = action_bound(loop.model.input_low, loop.model.input_high, wiring, loop.model.widest_action)
        self.action_space = SignalBox(bound, action_sizes, wiring)
        self.render_mode = render_mode
        self._renderer = Renderer(loop, render_mode)
        self.metadata = self.metadata | {"render_fps": self._renderer.fps}
        self._episodes = Episodes(loop, 1)
        self._control = np.zeros(loop.model.n_inputs)

    @property
    def exact_loop(self) -> ClosedLoop | None:
        """The loop that computes exactly what `step` does. A subclass has none, since it may step in its own way."""
        return self.closed_loop if type(self) is YoulaEnv else None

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
    """Return the "x0" among the options of `reset`."""
    for name in options or ():
        if name != "x0":
            gym.logger.warn(f"reset() ignores the option {name!r}. The start state is options={{'x0': x0}}.")
    x0 = (options or {}).get("x0")
    return None if x0 is None else as_array("x0", x0, shape)


@dataclass(frozen=True)
class AnyWrapperBut:
    """A stand-in, in `isinstance`, for every class of wrapper except these. It can be sent to an env's own process."""

    classes: tuple[type, ...]

    def __instancecheck__(self, wrapper: object) -> bool:
        return type(wrapper) not in self.classes

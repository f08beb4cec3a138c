"""The whole controller as one object, from measurement to input."""

import copy
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.common.env_access import EnvLike, NotTraced, as_vec_env, traced_loop
from sb3_youla.evaluation.guard import Guard, choose_guard, guarded
from sb3_youla.evaluation.runner import Runner
from sb3_youla.policies.access import Actor, PolicyLike, policy_for
from sb3_youla.policies.provenance import require_same_loop
from youla_envs.checks import Array, as_array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.controller import measurement_input
from youla_envs.tracing.graph import Batched


class RejectedMeasurement(ValueError):
    """The error for a step that would have put NaN or infinity into the controller, whose state stays as it was.

    ```python
    try:
        u = sy.Controller(None, "MagSusp-v0").step([np.nan, 6.2])
    except sy.RejectedMeasurement as error:
        u = error.last_input
    ```

    :param cause: What was not finite, as a sentence.
    :ivar last_input: The input of the last good step, to hold if you choose.
    """

    def __init__(self, cause: str, last_input: Array) -> None:
        super().__init__(f"{cause} The controller's state is unchanged: hold its last_input, or stop the machine.")
        self.last_input = last_input


class Controller:
    """The whole controller, from measurement to input: observer, base law, Q, guard and saturation.

    Call `step` once every sample time.

    ```python
    controller = sy.Controller(sy.load_pretrained("MagSusp-v0"), "MagSusp-v0")
    u = controller.step([0.048, 6.2])
    ```

    :param policy: A model or policy, which is copied; or None for the base controller alone.
    :param env: The env that the policy was made for: a traced one, or a `YoulaWrapper`.
    :param guard: Watch the innovation, and fall back to the base controller if it grows past what training saw.
        By default, on for a policy that was trained with `keep_margins`. Calibrating it takes a few seconds, and a
        traced env. A `Guard` is used as it is.
    :param insist: Accept a policy that learned with another sample time, base law, observer, filter or limit.
    """

    def __init__(
        self, policy: PolicyLike, env: EnvLike, guard: bool | Guard | None = None, *, insist: bool = False
    ) -> None:
        env = as_vec_env(env)
        self._policy = copy.deepcopy(policy_for(policy, env))
        self.guard: Guard | None = None
        require_same_loop(self._policy, env, insist)
        try:
            loop = traced_loop(env, "The guard" if guard else "Without a YoulaWrapper, Controller")
        except NotTraced:
            if guard or not env.has_attr("base_controller"):
                raise
            self._take_wrapped(env)
        else:
            self.guard = choose_guard(guard, self._policy, loop)
            self._take_traced(guarded(Runner.of(self._policy, loop), self.guard).loop)
        self.reset()

    def _take_traced(self, loop: ClosedLoop) -> None:
        graphs = loop.controller
        observe = Batched(graphs.observe, 1)
        act = Batched(graphs.act, 1)
        self._inputs = graphs.inputs
        self._initial = graphs.initial
        self._first_input = loop.model.initial_input
        self._innovation = Batched(graphs.innovation, 1)
        self._observe = lambda c, given: observe(c, *given)[0][0]
        self._act = lambda c, given, action: [result[0] for result in act(c, *given, action)]

    def _take_wrapped(self, env: VecEnv) -> None:
        base = env.get_attr("base_controller")[0]
        n_measurements = len(env.observation_space.sizes)  # type: ignore[attr-defined]
        self._inputs = (measurement_input(np.zeros(n_measurements)),)
        self._initial = base.initial
        self._first_input = np.clip(0.0, base.low, base.high)
        self._observe = lambda c, given: base.observe(c, *given)
        self._act = lambda c, given, action: base.act(c, *given, action)

    def reset(self) -> None:
        """Go back to the state at the start of an episode. `last_input` becomes the task's `initial_input`."""
        self._memory = self._initial
        self._actor = Actor(self._policy, len(self._first_input))
        self.last_input: Array = self._first_input.copy()
        self._watch = None if self.guard is None else self.guard.start(1)

    @property
    def fell_back(self) -> bool:
        """Whether the guard has fired. Until `reset` or `rearm`, the input is then the base controller's alone."""
        return self._watch is not None and bool(self._watch.fell_back[0])

    def rearm(self) -> None:
        """Let Q act again after a fallback, without a reset: the observers and Q have kept running."""
        if self.guard and self._watch:
            self._watch = self.guard.start(1)._replace(n_steps=self._watch.n_steps)

    def step(self, y: ArrayLike, r: ArrayLike | None = None) -> Array:
        """Take one sample, and return the input u. Only with the paper's `reference` do you apply u + r.

        :param y: The measurement.
        :param r: The setpoint, if the task has one.
        :raises RejectedMeasurement: If an argument is not finite, or if a result would not be.
        """
        given = self._read({"y": y, "r": r})
        y = given[0]
        actor = copy.copy(self._actor)
        watch = self._watch
        try:
            observation = self._observe(self._memory, given)
            self._require_finite(y, observation)
            action = actor(observation[None])[0]
            if self.guard and watch:
                watch = self.guard.step(watch, self._innovation(self._memory, y)[0])
            if watch and watch.fell_back[0]:  # whatever becomes of Q, the base controller goes on
                action = np.zeros_like(action)
                if not _finite(*(actor.state or ())):
                    actor = Actor(self._policy, len(action))
            self._require_finite(y, action, *(actor.state or ()))
            u, memory = self._act(self._memory, given, action)
        except FloatingPointError as error:
            raise RejectedMeasurement(str(error), self.last_input.copy()) from error
        self._require_finite(y, u, memory)
        self._memory = memory
        self._actor = actor
        self._watch = watch
        self.last_input = u
        return u.copy()

    def _read(self, arguments: Mapping[str, ArrayLike | None]) -> list[Array]:
        """Check the arguments of `step`, and return an array for each of the controller's inputs."""
        needed = {each.symbol: each for each in self._inputs if each.size}
        for symbol, value in arguments.items():
            if value is None and symbol in needed:
                raise ValueError(f"This task has a {needed[symbol].word}: call step({', '.join(needed)}).")
            if value is not None and symbol not in needed:
                raise ValueError(f"This task has no {symbol}.")
        given = []
        for each in self._inputs:
            value = arguments[each.symbol]
            entries = () if value is None else np.atleast_1d(value)
            given.append(as_array(f"The {each.word} {each.symbol}", entries, (each.size,), finite=False))
        for each, array in zip(self._inputs, given, strict=True):
            if not _finite(array):
                cause = f"The {each.word} is not finite: {each.symbol} = {array}."
                raise RejectedMeasurement(cause, self.last_input.copy())
        return given

    def _require_finite(self, y: Array, *arrays: Array) -> None:
        if not _finite(*arrays):
            cause = f"The controller overflows, or its base law gives NaN, at the measurement {y}."
            raise RejectedMeasurement(cause, self.last_input.copy())


def _finite(*arrays: Array) -> bool:
    """Tell whether all arrays are finite in float32, in which Q runs."""
    return all((np.abs(array) < 3e38).all() for array in arrays)

"""The whole controller as one object, from measurement to input."""

import copy

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike, NotTraced, as_vec_env, traced_loop
from sb3_youla.evaluation.guard import Guard, choose_guard, watched
from sb3_youla.policies.access import Actor, PolicyLike, policy_for
from sb3_youla.policies.provenance import require_same_loop
from youla_envs.checks import Array, as_array
from youla_envs.tracing.graph import Batched


class RejectedMeasurement(ValueError):
    """A step would have put NaN or infinity into the controller. Its state is as it was before.

    :ivar last_input: The input of the last good step, to hold if you choose.
    """

    def __init__(self, cause: str, last_input: Array) -> None:
        super().__init__(f"{cause} The controller's state is unchanged: hold its last_input, or stop the machine.")
        self.last_input = last_input


class Controller:
    """Observer, base law, Q and saturation. Call `step` once every sample time.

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
        self._policy, self.guard = copy.deepcopy(policy_for(policy, env)), None
        require_same_loop(self._policy, env, insist)
        try:
            loop = traced_loop(env, "The guard" if guard else "Without a YoulaWrapper, Controller")
        except NotTraced:
            if guard or not env.has_attr("base_controller"):
                raise
            base = env.get_attr("base_controller")[0]
            self._initial, self._first_input = base.initial, np.clip(0.0, base.low, base.high)
            self._n_measurements, self._n_references = len(env.observation_space.sizes), 0  # type: ignore[attr-defined]
            self._observe = lambda c, y, r: base.observe(c, y)
            self._act = lambda c, y, r, action: base.act(c, y, action)
        else:
            self.guard = choose_guard(guard, self._policy, loop)
            loop = watched(loop) if self.guard else loop
            graphs, model = (loop.base if policy is None else loop).controller, loop.model
            self._initial, self._first_input = graphs.initial, model.initial_input
            self._n_measurements, self._n_references = model.n_measurements, model.n_references
            observe, act = Batched(graphs.observe, 1), Batched(graphs.act, 1)
            self._innovation = Batched(graphs.innovation, 1)
            self._observe = lambda c, y, r: observe(c, y, r)[0][0]
            self._act = lambda c, y, r, action: [result[0] for result in act(c, y, r, action)]
        self.reset()

    def reset(self) -> None:
        """Back to the state at the start of an episode. `last_input` becomes the task's `initial_input`."""
        self._memory, self._actor = self._initial, Actor(self._policy, len(self._first_input))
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
        """The input u for the measurement `y` and the setpoint `r`. Only with the paper's `reference` apply u + r.

        Raises `RejectedMeasurement` if `y` or `r` is not finite, or if a result would not be.
        """
        if (r is None) != (self._n_references == 0):
            raise ValueError(
                "This task has a setpoint or a reference: call step(y, r)." if r is None else "This task has no r."
            )
        y = as_array("The measurement y", np.atleast_1d(y), (self._n_measurements,), finite=False)
        r = as_array("The reference r", () if r is None else np.atleast_1d(r), (self._n_references,), finite=False)
        if not _finite(y, r):
            cause = f"The measurement or the reference is not finite: y = {y}, r = {r}."
            raise RejectedMeasurement(cause, self.last_input.copy())
        actor = copy.copy(self._actor)
        try:
            observation = self._observe(self._memory, y, r)
            self._require_finite(y, observation)
            action, watch = actor(observation[None])[0], self._watch
            if self.guard and watch:
                watch = self.guard.step(watch, self._innovation(self._memory, y)[0])
            if watch and watch.fell_back[0]:  # whatever becomes of Q, the base controller goes on
                action = np.zeros_like(action)
                actor = actor if _finite(*(actor.state or ())) else Actor(self._policy, len(action))
            self._require_finite(y, action, *(actor.state or ()))
            u, memory = self._act(self._memory, y, r, action)
        except FloatingPointError as error:
            raise RejectedMeasurement(str(error), self.last_input.copy()) from error
        self._require_finite(y, u, memory)
        self._memory, self._actor, self._watch, self.last_input = memory, actor, watch, u
        return u.copy()

    def _require_finite(self, y: Array, *arrays: Array) -> None:
        if not _finite(*arrays):
            cause = f"The controller overflows, or its base law gives NaN, at the measurement {y}."
            raise RejectedMeasurement(cause, self.last_input.copy())


def _finite(*arrays: Array) -> bool:
    """In float32, in which Q runs."""
    return all((np.abs(array) < 3e38).all() for array in arrays)

"""The whole controller as one object, from measurement to input."""

import copy
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike, NotTraced, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.deploy.deployed import Deployed
from sb3_youla.episodes.runner import Runner
from sb3_youla.guard.guard import Guard, choose_guard
from sb3_youla.guard.watches import program_of
from sb3_youla.policies.belonging import require_same_loop
from sb3_youla.policies.doubts import warn_of_grave_doubts
from sb3_youla.runtime.batch import Runtime
from sb3_youla.runtime.program import Program
from sb3_youla.runtime.stages import Call, Status
from sb3_youla.runtime.wrapped_program import WrappedProgram
from youla_envs.checks import Array, as_array, as_vector
from youla_envs.loop.circuit import ControllerInput, input_parts, measurement_input


class RejectedMeasurement(ValueError):
    """The error for a step that would have put NaN or infinity into the base controller. Nothing has changed.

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


class Controller(Deployed):
    """The whole controller, from measurement to input: observer, base law, Q, guard and saturation.

    Call `step` once every sample time.

    ```python
    controller = sy.Controller(sy.load_pretrained("MagSusp-v0"), "MagSusp-v0")
    u = controller.step([0.048, 6.2])
    ```

    :param policy: A model or policy, which is copied; or None for the base controller alone.
    :param env: The env that the policy was made for: a traced one, or a `YoulaWrapper`.
    :param guard: Fall back to the base controller when Q does harm; see `Guard`. By default, on for a policy that
        was trained with `keep_margins`. Calibrating it takes some seconds, and a traced env. A `Guard` is used as
        it is.
    :param insist: Accept a policy or a guard that is for another sample time, base law, observer, filter or limit.
    """

    def __init__(
        self, policy: PolicyLike, env: EnvLike, guard: bool | Guard | None = None, *, insist: bool = False
    ) -> None:
        env = as_vec_env(env)
        policy = copy.deepcopy(policy_for(policy, env))
        program: Program | WrappedProgram
        require_same_loop(policy, env, insist, guard)
        if policy is not None:
            warn_of_grave_doubts(policy, env)
        try:
            loop = traced_loop(env, "The guard" if guard else "Without a YoulaWrapper, Controller")
        except NotTraced:
            if guard or not env.has_attr("base_controller"):
                raise
            base = env.get_attr("base_controller")[0]
            self._n_needed = len(env.observation_space.sizes)  # type: ignore[attr-defined]
            setpoint = ControllerInput("r", "setpoint", "REFERENCES", np.array(base.setpoint_center))
            self._inputs = [measurement_input(np.zeros(self._n_needed - setpoint.size)), setpoint]
            program = WrappedProgram(base, self._n_needed)
        else:
            self.guard = choose_guard(guard, policy, loop)
            program = program_of(Runner.of(policy, loop).loop.circuit, self.guard, policy)
            self._inputs = list(program.base.graphs.inputs)
            self._n_needed = program.base.n_needed
        self._runtime = Runtime(program, policy, 1)

    def reset(self, u: ArrayLike | None = None) -> None:
        """Forget everything but the `authority`.

        :param u: The input at which the plant runs now. The next step returns it, and the controller goes on from
            there without a bump; Q comes in after the length of an episode. Without it, the base law starts at the
            task's `initial_input` and Q waits likewise; or, if the task states none, all starts as in training.
        """
        self._runtime.reset(None if u is None else as_vector("The input u", u, len(self.last_input)))

    @property
    def last_input(self) -> Array:
        """The input of the last good step. Before the first, the one at which the plant is taken to run."""
        return self._runtime.ports["u"][0].copy()

    @last_input.setter
    def last_input(self, u: ArrayLike) -> None:
        self._runtime.ports["u"] = as_vector("last_input", u, len(self.last_input))[None]

    def step(self, y: ArrayLike, r: ArrayLike | None = None, d: ArrayLike | None = None) -> Array:
        """Take one sample, and return the input u. Only with the paper's `reference` do you apply u + r.

        :param y: The measurement.
        :param r: The setpoint, if the task has one. With a `preview`, the one that will hold so many samples from now.
        :param d: The measured disturbances, if it has any. While one is not finite, the base controller goes on alone,
            unless it reads them itself.
        :raises RejectedMeasurement: If another argument is not finite, or the base controller's result would not be.
        """
        given = self._usable({"y": y, "r": r, "d": d})
        self._require(self._runtime.step(np.concatenate(given)[None]), given[0])
        return self.last_input

    def track(
        self, y: ArrayLike, r: ArrayLike | None = None, u: ArrayLike | None = None, d: ArrayLike | None = None
    ) -> None:
        """Take one sample while something else drives the plant, so that the next `step` has no bump.

        The observer, the base law, Q and the guard all keep in step. So it also tries the controller in the shadow of
        another: watch `reason`.

        :param y: As for `step`, and so are `r` and `d`.
        :param u: The input that is being applied. In a task without a setpoint, write `track(y, u=u)`.
        :raises RejectedMeasurement: As for `step`.
        """
        if u is None:
            raise ValueError("track needs the input that is being applied: track(y, r, u), or track(y, u=u).")
        given = self._usable({"y": y, "r": r, "d": d})
        applied = as_array("The input u", np.atleast_1d(u), self.last_input.shape, finite=False)
        if not np.isfinite(applied).all():
            raise RejectedMeasurement(f"The input is not finite: u = {applied}.", self.last_input)
        self._require(self._runtime.step(np.concatenate(given)[None], Call.TRACK, applied[None]), given[0])

    def _usable(self, arguments: Mapping[str, ArrayLike | None]) -> list[Array]:
        given = self._read(arguments)
        parts = input_parts(self._inputs)
        for each, array in zip(self._inputs, given, strict=True):
            if parts[each.symbol].start < self._n_needed and not np.isfinite(array).all():
                raise RejectedMeasurement(f"The {each.word} is not finite: {each.symbol} = {array}.", self.last_input)
        return given

    def _require(self, status: Array, y: Array) -> None:
        if status[0] != Status.OK:
            cause = f"The base controller overflows, or gives NaN, at the measurement {y}."
            raise RejectedMeasurement(cause, self.last_input)

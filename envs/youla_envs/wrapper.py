"""The Youla wiring around an env that cannot be traced, such as a simulator or a rig."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_count, as_positive, as_sizes, as_subset, is_finite
from youla_envs.loop.signature import settings_of
from youla_envs.loop.wrapped import NumpyController, StatefulLaw, fit_predictor
from youla_envs.loop.wrapped_probes import signed_answers, with_own_memory
from youla_envs.modelling.laws import DynamicLaw, Sizes
from youla_envs.modelling.pid import PID
from youla_envs.modelling.systems import is_system
from youla_envs.modelling.task import trace_law
from youla_envs.spaces import SignalBox, action_bound, stated_ends, vector_space

__all__ = ["NumpyController", "YoulaWrapper"]


class YoulaWrapper(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """A wrapper that gives the youla wiring to any `env` whose observation is the measurement y:

        observation = y − measure(x̂)
        u = sat(sat(base_law(x̂, y)) + action)
        x̂⁺ = observer(x̂, u, y)

    The functions are plain numpy, and may branch freely. Rewards and episode ends are those of `env`.
    Every algorithm that needs no gradient of the plant trains on the result, by stepping it. If your base law can be
    traced, `sb3_youla.improve` needs far fewer steps.

    ```python
    env = ye.YoulaWrapper(gym.make("Pendulum-v1"), base_law=lambda y: -0.5 * y[2:])
    ```

    :param env: Any Gymnasium env with vectors for its observation and its action.
    :param base_law: Also a `PID`, a `DynamicLaw` or a python-control system. These need `dt`, in seconds, and
        act on the `setpoints`, or on a constant `setpoint`. An object with a memory of its own needs a method `reset`.
        It is copied, and reset for each episode.
    :param setpoints: The entries of the observation that are setpoints r; y is then the others. A plain base law gets
        r as its third argument. Q sees r after the innovation.
    :param observer: Leave it out, with `measure` and `initial_estimate`, to have a linear predictor fitted. That
        **steps `env` right here**, `fitting_steps` times, under the base law with some dither. The law then gets y
        in place of x̂.
    :param initial_estimate: x̂ at each reset.
    :param innovation_size: Typical size of each innovation; likewise `action_size`. By default 1, or with a fitted
        predictor as measured.
    """

    def __init__(
        self,
        env: gym.Env[Array, Array],
        *,
        base_law: Callable[..., ArrayLike] | PID | DynamicLaw,
        observer: Callable[..., ArrayLike] | None = None,
        measure: Callable[..., ArrayLike] | None = None,
        initial_estimate: ArrayLike | None = None,
        innovation_size: ArrayLike | None = None,
        action_size: ArrayLike | None = None,
        dt: float | None = None,
        setpoint: ArrayLike | None = None,
        fitting_steps: int = 4000,
        setpoints: Sequence[int] = (),
    ) -> None:
        gym.utils.RecordConstructorArgs.__init__(
            self,
            base_law=base_law,
            observer=observer,
            measure=measure,
            initial_estimate=initial_estimate,
            innovation_size=innovation_size,
            action_size=action_size,
            dt=dt,
            setpoint=setpoint,
            fitting_steps=fitting_steps,
            setpoints=setpoints,
        )
        super().__init__(env)
        outputs = vector_space("observation", env.observation_space)
        inputs = vector_space("action", env.action_space)
        low = inputs.low.astype(float)
        high = inputs.high.astype(float)
        self._input_type = inputs.dtype
        of_r = as_subset("setpoints", setpoints, outputs.shape[0], "entries of the observation")
        of_y = [i for i in range(outputs.shape[0]) if i not in of_r]
        n_y = as_count("The number of the observation's entries that are no setpoints", len(of_y))
        self._entries = [*of_y, *of_r]
        self._n_measurements = n_y
        if len({part is None for part in (observer, measure, initial_estimate)}) > 1:
            raise ValueError(
                "Give observer, measure and initial_estimate together, or none of them to have one fitted."
            )
        if of_r and setpoint is not None:
            raise ValueError("Give setpoints=, their entries in the observation, or a constant setpoint=; not both.")
        estimate = np.zeros(0) if initial_estimate is None else as_array("initial_estimate", initial_estimate, (None,))
        sizes = Sizes(0.0, n_y if observer is None else len(estimate), len(low), n_y, len(of_r))
        law = _read_law(base_law, dt, setpoint, sizes)
        unstarted = np.zeros(getattr(law, "size", 0))
        self._estimate = np.append(estimate, unstarted)
        # A fitted observer follows the plant, which may change. So the signature leaves it out.
        stated = NumpyController(
            law,
            observer or (lambda past: past),
            measure or (lambda: np.zeros(n_y)),
            self._estimate,
            low,
            high,
            observer is not None,
            (0.0,) * len(of_r),
        )
        controller = with_own_memory(stated, len(self._entries))
        settings = settings_of(dt, low, high, law.settings if isinstance(law, StatefulLaw) else {})
        signature = {"settings": settings} | signed_answers(controller, len(self._entries))

        defaults: list[Any] = [1.0, 1.0]
        ends = stated_ends(outputs)[:, of_r]
        if observer is None:
            n_steps = as_count("fitting_steps", fitting_steps, 100, most=10**7)
            fitted = fit_predictor(env, controller, n_steps, self._entries)
            self._estimate = np.append(fitted.initial, unstarted)
            controller = replace(controller, observer=fitted.observer, measure=fitted.measure, initial=self._estimate)
            defaults = [fitted.innovation_size, fitted.action_size]
            ends = fitted.setpoint_range
        centers, spreads = _centers_and_spreads(ends)
        self.base_controller = replace(controller, setpoint_center=tuple(centers.tolist()))
        self._given = np.zeros(len(self._entries))
        seen = as_sizes("innovation_size", defaults[0] if innovation_size is None else innovation_size, n_y)
        applied = as_sizes("action_size", defaults[1] if action_size is None else action_size, len(low))
        self.observation_space = SignalBox(np.inf, np.append(seen, spreads), "youla", controller=signature)
        self.action_space = SignalBox(action_bound(low, high, "youla"), applied, "youla")

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        y, info = self.env.reset(seed=seed, options=options)
        self.base_controller.restart()
        self._estimate = self.base_controller.initial
        return self._observe(y), info | {"measurement": self._given[: self._n_measurements].copy()}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        shape = self.base_controller.low.shape
        if not (type(action) is np.ndarray and action.shape == shape and is_finite(action)):
            action = as_array("The action", action, shape)
        u, self._estimate = self.base_controller.act(self._estimate, self._given, action)
        y, reward, terminated, truncated, info = self.env.step(u.astype(self._input_type))
        observation = self._observe(y)
        info = info | {"measurement": self._given[: self._n_measurements].copy(), "control": u}
        return observation, float(reward), bool(terminated), bool(truncated), info

    def _observe(self, y: Array) -> Array:
        given = np.array(y, float)
        if not is_finite(given):
            raise FloatingPointError(f"The wrapped env returned the measurement {y}. It must be finite.")
        self._given = given[self._entries] if self.base_controller.setpoint_center else given
        return self.base_controller.observe(self._estimate, self._given, np.float32)


def _centers_and_spreads(ends: Array) -> tuple[Array, Array]:
    """Return those of signals that are uniform between their `ends`; or 0 and 1 where those are not known."""
    low, high = np.where(np.isfinite(ends).all(axis=0), ends, 0.0)
    return (low + high) / 2, np.where(high > low, (high - low) / 12**0.5, 1.0)


def _read_law(given: Any, dt: float | None, setpoint: ArrayLike | None, sizes: Sizes) -> Any:
    if not (isinstance(given, PID | DynamicLaw) or is_system(given)):
        if setpoint is not None:
            raise ValueError("A plain base law is not given the setpoint. Write it into the function, or use a PID.")
        return given
    r = as_array("setpoint", () if setpoint is None else np.atleast_1d(setpoint), (None,))
    dt = as_positive("dt, which a base law with state needs,", dt)
    sizes = sizes._replace(dt=dt, n_setpoints=sizes.n_setpoints or len(r))
    return StatefulLaw(trace_law(given, sizes, sizes.n_setpoints), r)

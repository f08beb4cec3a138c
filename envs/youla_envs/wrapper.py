"""The Youla wiring around an env that cannot be traced, such as a simulator or a rig."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_count, as_positive, as_sizes, is_finite
from youla_envs.loop.signature import settings_of
from youla_envs.loop.wrapped import NumpyController, StatefulLaw, fit_predictor
from youla_envs.modelling.laws import DynamicLaw, Sizes
from youla_envs.modelling.pid import PID
from youla_envs.modelling.systems import is_system
from youla_envs.modelling.task import trace_law
from youla_envs.spaces import SignalBox, action_bound, vector_space

__all__ = ["NumpyController", "YoulaWrapper"]


class YoulaWrapper(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """A wrapper that gives the youla wiring to any `env` whose observation is the measurement y:

        observation = y − measure(x̂)
        u = sat(sat(base_law(x̂, y)) + action)
        x̂⁺ = observer(x̂, u, y)

    The functions are plain numpy, and may branch freely. Rewards and episode ends are those of `env`.
    Every algorithm that needs no gradient of the plant trains on the result, by stepping it.

    ```python
    env = ye.YoulaWrapper(gym.make("Pendulum-v1"), base_law=lambda y: -0.5 * y[2:])
    ```

    :param env: Any Gymnasium env with vectors for its observation and its action.
    :param base_law: Also a `PID`, a `DynamicLaw` or a python-control system. These need `dt`, in seconds, and
        act on the constant `setpoint`.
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
        )
        super().__init__(env)
        outputs = vector_space("observation", env.observation_space)
        inputs = vector_space("action", env.action_space)
        low = inputs.low.astype(float)
        high = inputs.high.astype(float)
        self._input_type = inputs.dtype
        n_y = outputs.shape[0]
        sizes = [innovation_size, action_size]
        if len({part is None for part in (observer, measure, initial_estimate)}) > 1:
            raise ValueError(
                "Give observer, measure and initial_estimate together, or none of them to have one fitted."
            )
        estimate = np.zeros(0) if initial_estimate is None else as_array("initial_estimate", initial_estimate, (None,))
        law = _read_law(base_law, dt, setpoint, n_y if observer is None else len(estimate), len(low), n_y)
        unstarted = np.zeros(getattr(law, "size", 0))
        defaults: list[Any] = [1.0, 1.0]
        if observer is None or measure is None:
            blind = NumpyController(law, lambda past: past, lambda: np.zeros(n_y), unstarted, low, high, False)
            fitted = fit_predictor(env, blind, as_count("fitting_steps", fitting_steps, 100, most=10**7))
            observer = fitted.observer
            measure = fitted.measure
            estimate = fitted.initial
            defaults = [fitted.innovation_size, fitted.action_size]
        seen, applied = (default if given is None else given for given, default in zip(sizes, defaults, strict=True))
        self._estimate = np.append(estimate, unstarted)
        self._measurement = np.zeros(n_y)
        self.base_controller = NumpyController(
            law, observer, measure, self._estimate, low, high, initial_estimate is not None
        )
        signature = {"settings": settings_of(dt, low, high, law.settings if isinstance(law, StatefulLaw) else {})}
        self.observation_space = SignalBox(
            np.inf, as_sizes("innovation_size", seen, n_y), "youla", controller=signature
        )
        self.action_space = SignalBox(
            action_bound(low, high, "youla"), as_sizes("action_size", applied, len(low)), "youla"
        )

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        y, info = self.env.reset(seed=seed, options=options)
        self._estimate = self.base_controller.initial
        return self._observe(y), info | {"measurement": self._measurement.copy()}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        shape = self.base_controller.low.shape
        if not (type(action) is np.ndarray and action.shape == shape and is_finite(action)):
            action = as_array("The action", action, shape)
        u, self._estimate = self.base_controller.act(self._estimate, self._measurement, action)
        y, reward, terminated, truncated, info = self.env.step(u.astype(self._input_type))
        observation = self._observe(y)
        info = info | {"measurement": self._measurement.copy(), "control": u}
        return observation, float(reward), bool(terminated), bool(truncated), info

    def _observe(self, y: Array) -> Array:
        measurement = np.array(y, float)
        if not is_finite(measurement):
            raise FloatingPointError(f"The wrapped env returned the measurement {y}. It must be finite.")
        self._measurement = measurement
        return self.base_controller.observe(self._estimate, measurement, np.float32)


def _read_law(given: Any, dt: float | None, setpoint: ArrayLike | None, n_states: int, n_inputs: int, n_y: int) -> Any:
    if not (isinstance(given, PID | DynamicLaw) or is_system(given)):
        if setpoint is not None:
            raise ValueError("A plain base law is not given the setpoint. Write it into the function, or use a PID.")
        return given
    r = as_array("setpoint", () if setpoint is None else np.atleast_1d(setpoint), (None,))
    sizes = Sizes(as_positive("dt, which a base law with state needs,", dt), n_states, n_inputs, n_y, len(r))
    return StatefulLaw(trace_law(given, sizes, len(r)), r)

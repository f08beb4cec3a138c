"""The Gymnasium env of a co-simulation FMU, as Simulink, Dymola and OpenModelica export one."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from youla_envs.checks import Array, as_array, as_count, as_positive, as_vector
from youla_envs.fmu_plant import FMUPlant
from youla_envs.modelling.signals import Signal, SignalLike
from youla_envs.modelling.task import input_limits as read_limits
from youla_envs.tracing.arguments import call

#: The default cost prices a change of an input by its whole range as this many errors of a setpoint's whole range.
_CHANGE_PRICE = 2.0


def is_fmu(name: object) -> bool:
    return isinstance(name, str | os.PathLike) and os.fspath(name).lower().endswith(".fmu")


def refuse_fmu(name: object) -> None:
    """For a place that takes the name of something else."""
    if is_fmu(name):
        raise ValueError(f"{name} is an FMU. Give it to sb3-youla improve, or in Python to youla_envs.FMUEnv.")


class FMUEnv(gym.Env[Array, Array]):
    """The env of a plant that is an FMU for co-simulation, of FMI 2 or 3. It needs the extra `fmu`.

    The action is the `inputs`, and the observation is the `outputs` and then any setpoints. Each episode starts the FMU
    anew. **An FMU is a program**, so open only those that you trust.

    ```python
    def make_env():
        return ye.FMUEnv("plant.fmu", inputs=["u"], outputs=["y"], dt=0.1, setpoint=ye.Steps(0.0, 1.0, hold=(8, 15)))
    ```

    :param path: The FMU.
    :param inputs: The names of the variables that the controller sets; `outputs` are those that it measures.
    :param dt: The sample time in seconds.
    :param setpoint: As for a `Task`. The first outputs follow it. Without one, the outputs are to stay at 0.
    :param disturbances: A signal for each further input of the FMU, by its name. The controller does not see them.
    :param input_limits: (low, high). By default, the `min` and `max` that the FMU states.
    :param measurement_noise: Its standard deviation on each output. Give your sensor's, or what learns here may
        answer to it more than you like.
    :param cost: `(y, u, r, du) -> ` minus the reward, from the outputs before the step. By default it is the sum of
        the squared errors, each over its setpoint's range, and twice the squared changes of the limited inputs, each
        over its range.
    :param parameters: Values for the FMU's parameters, by their names.
    :param episode_length: In steps.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        inputs: Sequence[str],
        outputs: Sequence[str],
        dt: float,
        *,
        setpoint: SignalLike | None = None,
        disturbances: Mapping[str, SignalLike] | None = None,
        input_limits: tuple[ArrayLike, ArrayLike] | None = None,
        measurement_noise: ArrayLike = 0.0,
        cost: Callable[..., Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        episode_length: int = 300,
    ) -> None:
        self.dt = as_positive("dt", dt)
        self.inputs = _names("inputs", inputs)
        self.outputs = _names("outputs", outputs)
        self.episode_length = as_count("episode_length", episode_length)
        self._noise = as_vector("measurement_noise", measurement_noise, len(self.outputs))
        if (self._noise < 0).any():
            raise ValueError(f"measurement_noise is a standard deviation, and cannot be {measurement_noise!r}.")
        self._disturbed = list(disturbances or ())
        self._setpoint = Signal("setpoint", setpoint, self.dt, {})
        self._disturbance = Signal("disturbances", list((disturbances or {}).values()), self.dt, {})
        if self._setpoint.size > len(self.outputs):
            raise ValueError(f"There are {self._setpoint.size} setpoints for {len(self.outputs)} outputs. Give fewer.")
        if self._disturbance.size != len(self._disturbed):
            raise ValueError("Each of the disturbances must be a single signal, for the input that it is named after.")
        self._plant = FMUPlant(path, [*self.inputs, *self._disturbed], self.outputs, parameters or {})
        limits = self._plant.limits(self.inputs) if input_limits is None else input_limits
        self._low, self._high = read_limits(limits, len(self.inputs))
        self._cost = cost or self._default_cost()
        self.action_space = gym.spaces.Box(self._low, self._high, dtype=np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(self.observation_names),), np.float64)

    @property
    def setpoint_entries(self) -> list[int]:
        """The entries of the observation that are setpoints."""
        return [len(self.outputs) + i for i in range(self._setpoint.size)]

    @property
    def observation_names(self) -> list[str]:
        return [*self.outputs, *(f"setpoint of {name}" for name in self.outputs[: self._setpoint.size])]

    def _default_cost(self) -> Callable[..., float]:
        n_r = self._setpoint.size
        drawn = self._setpoint.sample(np.random.default_rng(0), np.zeros((64, 0)), self.episode_length)
        spans = np.ptp(drawn, axis=(0, 1))
        spans = np.where(spans > 0, spans, 1.0)

        def cost(y: Array, u: Array, r: Array, du: Array) -> float:
            errors = (y[:n_r] - r) / spans if n_r else y
            changes = du / (self._high - self._low)
            return float(errors @ errors + _CHANGE_PRICE * changes @ changes)

        return cost

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._r, self._d = (
            signal.sample(self.np_random, np.zeros((1, 0)), self.episode_length + 1)[:, 0]
            for signal in (self._setpoint, self._disturbance)
        )
        self._n_steps = 0
        self._last_input: Array | None = None
        self._y = self._plant.start(dict(zip(self._disturbed, self._d[0].tolist(), strict=True)))
        return self._observe(), {}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        k = self._n_steps
        if k >= self.episode_length:
            raise gym.error.ResetNeeded("The episode is over. Call reset.")
        u = np.clip(as_array("The action", action, self._low.shape), self._low, self._high)
        du = 0 * u if self._last_input is None else u - self._last_input
        cost = call(self._cost, {"y": self._y.copy(), "u": u.copy(), "r": self._r[k].copy(), "du": du})
        self._y = self._plant.step(np.append(u, self._d[k]), k * self.dt, self.dt)
        self._last_input = u
        self._n_steps += 1
        return self._observe(), -np.asarray(cost, float).item(), False, self._n_steps == self.episode_length, {}

    def _observe(self) -> Array:
        return np.append(self.np_random.normal(self._y, self._noise), self._r[self._n_steps])

    def close(self) -> None:
        self._plant.close()


def _names(role: str, given: Sequence[str]) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    if not names or len(set(names)) < len(names):
        raise ValueError(f"{role} must name one or more different variables of the FMU, got {given!r}.")
    return names

"""Gymnasium envs that share no code with the package, each with the controller that holds it."""

import runpy
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import scipy.linalg
import scipy.signal

import youla_envs as ye

EXAMPLES = Path(__file__).parent.parent / "examples"


@dataclass(eq=False)
class LinearEnv(gym.Env):
    """x⁺ = A·x + B·(u + load) + noise. The observation is C·x with noise, and then the setpoints of its first entries.

    The reward is `bonus` − |y − r|² − `price`·|u|² − `change_price`·|du|². An episode is terminated once an output
    is beyond `bound`.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    n_setpoints: int = 0
    start: float = 1.0
    limit: float = 20.0
    delay: int = 0
    load: float = 0.0
    process_noise: float = 0.0
    noise: float = 0.0
    price: float = 0.0
    change_price: float = 0.0
    bonus: float = 0.0
    bound: float = np.inf
    length: int = 100
    dt: float = 0.1
    n_steps: int = field(default=0, init=False)

    def __post_init__(self) -> None:
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (len(self.C) + self.n_setpoints,), float)
        self.action_space = gym.spaces.Box(-self.limit, self.limit, (self.B.shape[1],), float)

    def _observe(self) -> np.ndarray:
        rng = self.np_random
        if self.k % (self.length // 2) == 0:
            self.r = rng.uniform(-1, 1, self.n_setpoints)
        if self.k % (self.length // 3) == 0:
            self.d = self.load * rng.uniform(-1, 1, self.B.shape[1])
        return np.append(self.C @ self.x + self.noise * rng.standard_normal(len(self.C)), self.r)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.x = self.start * self.np_random.uniform(-1, 1, len(self.A))
        self.k = 0
        self.inputs = [np.zeros(self.B.shape[1])] * (self.delay + 1)
        return self._observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        u = np.clip(action, -self.limit, self.limit)
        errors = self.C @ self.x - np.pad(self.r, (0, len(self.C) - self.n_setpoints))
        change = u - self.inputs[-1]
        reward = self.bonus - errors @ errors - self.price * u @ u - self.change_price * change @ change
        self.inputs = [*self.inputs[1:], u]
        kicks = self.process_noise * self.np_random.standard_normal(len(self.A))
        self.x = self.A @ self.x + self.B @ (self.inputs[0] + self.d) + kicks
        self.k += 1
        self.n_steps += 1
        is_lost = bool(np.abs(self.C @ self.x).max() > self.bound)
        return self._observe(), float(reward), is_lost, self.k >= self.length, {}


def sampled(numerator: list[float], denominator: list[float], dt: float = 0.1) -> list[np.ndarray]:
    """Return A, B and C of a transfer function under a held input."""
    return list(scipy.signal.cont2discrete(scipy.signal.tf2ss(numerator, denominator), dt)[:3])


def optimal_gain(A: np.ndarray, B: np.ndarray, price: float) -> np.ndarray:
    R = price * np.eye(B.shape[1])
    P = scipy.linalg.solve_discrete_are(A, B, np.eye(len(A)), R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


class Case(NamedTuple):
    """An env, its base law, and the other arguments of `improve`."""

    make_env: Callable[[], gym.Env]
    law: Any
    options: dict[str, Any]


def random_case(number: int) -> Case:
    """An even number has the optimal state feedback, and so nothing to gain. An odd one has a timid controller."""
    rng = np.random.default_rng([7, number])
    if number % 4 == 1:
        lags = np.exp(rng.uniform(np.log(0.1), np.log(1.5), rng.integers(1, 4)))
        gain = np.exp(rng.uniform(-1, 1))
        delay = int(rng.integers(0, 6))
        plant = sampled([gain / lags.prod()], np.poly(-1 / lags))
        kp = lags.max() / gain / (lags.sum() - lags.max() + 0.1 * delay + 0.3) / rng.uniform(2, 5)
        settings = {"start": 0.0, "load": 0.2 / gain, "noise": 0.01, "change_price": 0.05 * gain**2, "length": 200}
        law = ye.PID(kp, kp / lags.max())
        return Case(lambda: LinearEnv(*plant, 1, delay=delay, **settings), law, {"setpoints": [1]})
    n = int(rng.integers(2, 5))
    A = rng.standard_normal((n, n))
    A = scipy.linalg.expm(0.1 * (A + (rng.uniform(-1, 1) - np.linalg.eigvals(A).real.max()) * np.eye(n)))
    B = 0.1 * rng.standard_normal((n, rng.integers(1, 3)))
    price = float(np.exp(rng.uniform(-4, 0)))
    K = optimal_gain(A, B, price * (1 if number % 2 == 0 else 30))
    return Case(lambda: LinearEnv(A, B, np.eye(n), limit=np.inf, process_noise=0.02, price=price), K, {})


def pump_and_balance(y: np.ndarray) -> Any:
    """The base law of examples/wrapped_env.py, written so that it can be traced."""
    cos, sin, rate = y
    angle = np.arctan2(sin, cos)
    energy = rate**2 / 2 + 15 * (cos - 1)
    return ye.where(abs(angle) < 0.5, -10 * angle - 2 * rate, -0.05 * energy * rate)


def _reacher() -> gym.Env:
    joint_errors = runpy.run_path(str(EXAMPLES / "mujoco_arm.py"))["joint_errors"]
    errors = gym.spaces.Box(-np.inf, np.inf, (2,), float)
    return gym.wrappers.TransformObservation(gym.make("Reacher-v5"), joint_errors, errors)


def _motor() -> gym.Env:
    """The current loop of a DC motor. Entry 2 of its observation is the current, and entry 5 the setpoint."""
    import gym_electric_motor

    env = gym_electric_motor.make("Cont-CC-PermExDc-v0", visualization=())
    return gym.wrappers.TimeLimit(gym.wrappers.FlattenObservation(env), 500)


PUBLIC = {
    "Pendulum-v1": Case(lambda: gym.make("Pendulum-v1"), pump_and_balance, {}),
    "Reacher-v5": Case(_reacher, ye.PID(kp=0.125, kd=0.045), {}),
    # The PI's zero cancels the winding's lag, and its bias the back EMF. The loop's time constant is six samples.
    "gym-electric-motor": Case(
        _motor, ye.PID(kp=0.1, ki=100, bias=0.275), {"dt": 1e-4, "measurements": [2], "setpoints": [5]}
    ),
}


def returns(controller: Any, env: gym.Env, n_episodes: int) -> np.ndarray:
    """Run anything with SB3's `predict` on the seeds from 0 on, which `improve` all but never draws."""
    found = np.zeros(n_episodes)
    for seed in range(n_episodes):
        observation, _ = env.reset(seed=seed)
        state = None
        is_over = False
        while not is_over:
            action, state = controller.predict(observation, state, np.array([state is None]), deterministic=True)
            observation, reward, is_terminated, is_truncated, _ = env.step(action)
            found[seed] += reward
            is_over = is_terminated or is_truncated
    return found

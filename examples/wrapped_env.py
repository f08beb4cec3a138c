"""An env that cannot be traced: Gymnasium's Pendulum-v1, with a base controller in plain numpy."""

import gymnasium as gym
import numpy as np

import sb3_youla as sy
import youla_envs as ye


def measure(x_hat):
    return [np.cos(x_hat[0]), np.sin(x_hat[0]), x_hat[1]]


def observer(x_hat, u, y):
    """Half-way to the measurement, then one step of the model."""
    angle = x_hat[0] + 0.5 * np.angle(complex(y[0], y[1]) * np.exp(-1j * x_hat[0]))
    rate = np.clip((x_hat[1] + y[2]) / 2 + 0.05 * (15 * np.sin(angle) + 3 * u[0]), -8, 8)
    return [angle + 0.05 * rate, rate]


def base_law(x_hat):
    angle, rate = np.angle(np.exp(1j * x_hat[0])), x_hat[1]
    if abs(angle) < 0.5:
        return -10 * angle - 2 * rate
    energy = rate**2 / 2 + 15 * (np.cos(angle) - 1)
    return -0.05 * energy * rate


def make_env():
    return ye.YoulaWrapper(
        gym.make("Pendulum-v1"),
        base_law=base_law,
        observer=observer,
        measure=measure,
        initial_estimate=[0.0, 0.0],
        action_size=0.3,
    )


if __name__ == "__main__":
    small = {"n_states": 4, "n_neurons": 8, "rank": 4}
    model = sy.ARS(sy.YoulaRENPolicy, make_env(), n_delta=4, n_eval_episodes=2, policy_kwargs=small, seed=0)
    model.learn(100_000)
    print(f"relative cost: {sy.evaluate(model, make_env(), 50).relative_cost:.3f}")

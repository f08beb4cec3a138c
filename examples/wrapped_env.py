"""An env that cannot be traced: Gymnasium's Pendulum-v1, with a base controller in plain Python.

These functions run at every step, and on single numbers `math` takes a fraction of numpy's time.
"""

import math

import gymnasium as gym

import sb3_youla as sy
import youla_envs as ye


def measure(x_hat):
    angle, rate = x_hat.tolist()
    return [math.cos(angle), math.sin(angle), rate]


def observer(x_hat, u, y):
    """Half-way to the measurement, then one step of the model."""
    (angle, rate), (cos, sin, measured_rate) = x_hat.tolist(), y.tolist()
    angle += 0.5 * math.remainder(math.atan2(sin, cos) - angle, math.tau)
    rate = min(max((rate + measured_rate) / 2 + 0.05 * (15 * math.sin(angle) + 3 * u.item()), -8), 8)
    return [angle + 0.05 * rate, rate]


def base_law(x_hat):
    """Pumps energy until the pendulum is near the top, and then balances it."""
    angle, rate = math.remainder(x_hat[0], math.tau), x_hat.item(1)
    if abs(angle) < 0.5:
        return -10 * angle - 2 * rate
    energy = rate**2 / 2 + 15 * (math.cos(angle) - 1)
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

"""An env that cannot be traced: Gymnasium's Pendulum-v1, with a base controller in plain Python.

Q sees only what the observer fails to predict. This one knows the pendulum near the top, so Q is quiet there, and
learns to help with the swing-up. It takes under a minute.
"""

import math

import gymnasium as gym

import sb3_youla as sy
import youla_envs as ye

# These three run at every step. On single numbers, `math` takes a fraction of numpy's time.


def measure(x_hat):
    """y is the cosine and sine of the angle from upright, and its rate."""
    return [1.0, *x_hat.tolist()]


def observer(x_hat, u, y):
    """Half-way to the measurement, then one step of the linear model."""
    angle, rate = (x_hat.item(0) + y.item(1)) / 2, (x_hat.item(1) + y.item(2)) / 2
    rate += 0.05 * (15 * angle + 3 * u.item())
    return [angle + 0.05 * rate, rate]


def base_law(x_hat, y):
    """Pumps energy until the pendulum is near the top, and then balances it."""
    cos, sin, rate = y.tolist()
    if abs(angle := math.atan2(sin, cos)) < 0.5:
        return -10 * angle - 2 * rate
    energy = rate**2 / 2 + 15 * (cos - 1)
    return -0.05 * energy * rate


def make_env():
    return ye.YoulaWrapper(
        gym.make("Pendulum-v1"), base_law=base_law, observer=observer, measure=measure, initial_estimate=[0.0, 0.0]
    )


if __name__ == "__main__":
    small = {"n_states": 4, "n_neurons": 8, "rank": 4}
    settings = {"n_delta": 8, "n_eval_episodes": 4, "learning_rate": 0.03, "delta_std": 0.1, "lr_decay": "cosine"}
    model = sy.ARS(sy.YoulaRENPolicy, make_env(), policy_kwargs=small, seed=0, **settings)
    model.learn(2_000_000, progress_bar=True)
    print(f"relative cost: {sy.evaluate(model, make_env(), 200).relative_cost:.3f}")

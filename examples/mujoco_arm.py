"""MuJoCo's two-link Reacher, under a PD controller on each joint.

It needs `pip install "gymnasium[mujoco]"`, and a minute.
"""

import math

import gymnasium as gym
import numpy as np

import sb3_youla as sy
import youla_envs as ye

DT, UPPER_ARM, FOREARM = 0.02, 0.1, 0.11  # s, m, m


def joint_errors(observation):
    """How far each joint is from a pose that reaches the target, in radians."""
    cos_1, cos_2, sin_1, sin_2, x, y = observation[:6].tolist()
    bend = (x * x + y * y - UPPER_ARM**2 - FOREARM**2) / (2 * UPPER_ARM * FOREARM)
    elbow = math.copysign(math.acos(min(max(bend, -1), 1)), y)  # of the two poses, that with the nearer shoulder
    shoulder = math.atan2(y, x) - math.atan2(FOREARM * math.sin(elbow), UPPER_ARM + FOREARM * math.cos(elbow))
    return np.array([math.atan2(sin_1, cos_1) - shoulder, math.atan2(sin_2, cos_2) - elbow])


def observer(x_hat, u, y):
    """The estimate is both errors, then their rates. Each joint obeys about q̈ = 200·u − q̇."""
    miss = y - x_hat[:2]
    rates = (1 - DT) * x_hat[2:] + 0.3 * miss + 200 * DT * u
    return np.concatenate([x_hat[:2] + 0.3 * miss + DT * rates, rates])


def make_env(kp=0.125, kd=0.045):
    """By default critically damped, at 5 rad/s."""
    errors = gym.spaces.Box(-np.inf, np.inf, (2,), float)
    return ye.YoulaWrapper(
        gym.wrappers.TransformObservation(gym.make("Reacher-v5"), joint_errors, errors),
        base_law=ye.PID(kp=kp, kd=kd),
        dt=DT,
        observer=observer,
        measure=lambda x_hat: x_hat[:2],
        initial_estimate=np.zeros(4),
        action_size=0.1,
    )


if __name__ == "__main__":
    small = {"n_states": 4, "n_neurons": 8, "rank": 4}
    settings = {"n_delta": 4, "n_eval_episodes": 4, "delta_std": 0.03, "lr_decay": "cosine"}
    model = sy.ARS(sy.YoulaRENPolicy, make_env(), policy_kwargs=small, seed=0, **settings)
    model.learn(800_000, progress_bar=True)
    print(f"relative cost: {sy.evaluate(model, make_env(), 200).relative_cost:.3f}")

"""A linear plant from python-control, under an LQG controller that is too timid."""

import control
import numpy as np

import sb3_youla as sy
import youla_envs as ye

# A mass on a spring. Force in, position out.
plant = control.ss([[0, 1], [-2, -0.3]], [[0], [1]], [[1, 0]], 0)
sampled = control.c2d(plant, 0.1)
timid_gain = ye.lqr_gain(sampled.A, sampled.B, Q=np.eye(2), R=20.0)

task = ye.linear_task(sampled, Q=[1.0, 1.0], R=0.1, K=timid_gain, process_noise=0.05, measurement_noise=0.05)
ye.register_task("Spring-v0", task)

if __name__ == "__main__":
    print(sy.check_task("Spring-v0"))  # decided exactly, since the task is linear
    model = sy.APG(sy.YoulaRENPolicy, "Spring-v0", lr_decay="cosine", seed=0).learn(10_000_000)
    print(f"relative cost: {sy.evaluate(model, 'Spring-v0', 1000).relative_cost:.3f}")
    print(sy.certify(model))

"""A stiff plant: the five-stage extraction column of PC-Gym (Bloor and others, 2024), whose rates are per hour.

A PI on the liquid's flow holds what is left in the liquid. The gas's flow stays at 20, unless the network moves it.
"""

import numpy as np

import sb3_youla as sy
import youla_envs as ye

HOUR = 3600.0


def stages(x, u, p):
    liquid, gas = np.split(x, 2)
    passed = p.transfer * (liquid - gas**2 / p.equilibrium)
    from_above = np.append(0.6, liquid[:-1])
    from_below = np.append(gas[1:], 0.05)
    per_hour = [u[0] / p.volume * (from_above - liquid) - passed, u[1] / p.volume * (from_below - gas) + passed]
    return np.concatenate(per_hour) / HOUR


first = np.array([0.55, 0.45, 0.4, 0.35, 0.25, 0.3, 0.25, 0.2, 0.15, 0.1])
task = ye.Task(
    dt=HOUR,
    dynamics=stages,
    integrator="implicit",
    parameters={"transfer": 5.0, "equilibrium": 1.0, "volume": 5.0},
    n_inputs=2,
    input_limits=([5, 10], [500, 1000]),
    measure=lambda x: x[4],
    measurement_noise=0.003,
    base_law=ye.PID(kp=10.0, ki=15.0 / HOUR, inputs=0, bias=[10.0, 20.0]),
    setpoint=ye.Steps(0.3, 0.4, hold=(15 * HOUR, 30 * HOUR)),
    start=ye.Uniform(0.99 * first, 1.01 * first),
    cost=lambda x, u, r, du: (x[4] - r) ** 2 + 0.1 * np.sum((du / [495, 990]) ** 2),
    episode_length=60,
)

if __name__ == "__main__":
    model = sy.APG(sy.YoulaRENPolicy, task, policy_kwargs={"margin_share": 0.5}, lr_decay="cosine", seed=0)
    model.learn(2_000_000)
    print(f"relative cost: {sy.evaluate(model, task, 1000).relative_cost:.3f}")

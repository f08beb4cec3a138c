"""A batch: PC-Gym's crystallisation of potassium sulphate (Bloor and others, 2024), whose rates are per minute.

The state is four moments of the crystals' sizes, and the concentration. A PI cools to hold the sizes' variation at 1.
"""

import numpy as np

import sb3_youla as sy
import youla_envs as ye

MINUTE = 60.0


def moments(x, u, p):
    kelvin = u[0] + 273.15
    supersaturation = np.maximum(1000 * x[4] - (3.579165 - 0.00292874 * kelvin) * kelvin + 686.2686, 1e-6)
    born = p.birth * np.exp(-6754.878558 / kelvin) * supersaturation**0.92229966 * x[3] ** 1.34120595
    rate = p.growth * np.exp(-4921.261419 / kelvin) * supersaturation**1.8712814
    grown = rate * (5052.3693 * x[:3] + 7.2712414 * x[1:4])
    return np.array([born, *(grown * [1, 2, 3]), -9.982e-12 * grown[2]]) / MINUTE


first = np.array([1478.01, 22995.8, 1800863.0, 248516168.0, 0.158615])
task = ye.Task(
    dt=MINUTE,
    dynamics=moments,
    substeps=2,
    batch=True,
    episode_length=30,
    parameters={"birth": 0.923715, "growth": 48.07514},
    measure=lambda x: [np.sqrt(x[0] * x[2] / x[1] ** 2 - 1), x[1] / x[0]],  # the sizes' variation, and their mean
    measurement_noise=[0.002, 0.02],
    base_law=ye.PID(kp=1.0, ki=0.1 / MINUTE, bias=39.0),
    input_limits=(10.0, 40.0),
    input_rate=1.0 / MINUTE,
    setpoint=1.0,
    start=ye.Uniform(0.995 * first, 1.005 * first),
    cost=lambda x, u, r, du, y: (y[0] - r) ** 2 + 0.01 * (y[1] - 15) ** 2,
)

if __name__ == "__main__":
    model = sy.APG(sy.YoulaRENPolicy, task, lr_decay="cosine", seed=0).learn(2_000_000)
    print(f"relative cost: {sy.evaluate(model, task, 1000).relative_cost:.3f}")
    print(sy.margins(model, task).verdict)

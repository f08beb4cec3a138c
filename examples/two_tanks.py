"""A nonlinear plant with two inputs: two coupled water tanks, each with a pump and a leaky outlet."""

import numpy as np

import sb3_youla as sy
import youla_envs as ye

TARGET = np.array([1.0, 0.6])  # m


def dynamics(x, u, p):
    outflow = p.outlet * np.sqrt(np.maximum(x, 0.01))
    between = 0.3 * np.tanh(3 * (x[0] - x[1]))
    return [u[0] - outflow[0] - between, u[1] - outflow[1] + between]


def base_law(x_hat):
    return np.array([0.65, 0.06]) + 0.3 * (TARGET - x_hat)


task = ye.Task(
    dt=0.1,
    dynamics=dynamics,
    parameters={"outlet": ye.Uniform(0.35, 0.45)},  # drawn in each episode; the observer assumes 0.4
    measure=lambda x: x,
    observer=ye.Kalman(x=TARGET),
    base_law=base_law,
    n_inputs=2,
    input_limits=(0.0, 2.0),
    cost=lambda x, u: 10 * np.sum((x - TARGET) ** 2) + 0.01 * u @ u,
    start=ye.Uniform([0.1, 0.1], [1.5, 1.5]),
    process_noise=0.002,
    measurement_noise=0.01,
    deviation=lambda x: np.sum(abs(x - TARGET)),
    critical_deviation=0.3,
    measurement_names=["level 1 [m]", "level 2 [m]"],
    input_names=["pump 1 [m/s]", "pump 2 [m/s]"],
)
ye.register_task("TwoTanks-v0", task)

if __name__ == "__main__":
    print(sy.check_task("TwoTanks-v0"))
    model = sy.APG(sy.YoulaRENPolicy, "TwoTanks-v0", policy_kwargs={"gamma": 20.0}, seed=0).learn(10_000_000)
    print(f"relative cost: {sy.evaluate(model, 'TwoTanks-v0', 1000).relative_cost:.3f}")
    worn = sy.evaluate(model, "TwoTanks-v0", 1000, plant_parameters={"outlet": 0.55}, sensor_delay=2)
    print(f"with a worn outlet and late sensors: {worn.relative_cost:.3f}")
    print(f"critical attack: {sy.critical_attack_size(model, 'TwoTanks-v0'):.3f} m")

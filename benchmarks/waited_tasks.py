"""Tasks on which users have waited long. They use only what every release has, so they run under earlier commits."""

import numpy as np

import youla_envs as ye


def late_lag(delay: int) -> ye.Task:
    """A lag of a third of its dead time, under a PI."""
    return ye.Task(
        dt=1.0,
        dynamics=lambda x, u: 3 * (u - x) / delay,
        delay=delay,
        base_law=ye.PID(kp=0.2, ki=0.4 / delay),
        input_limits=(-4.0, 4.0),
        measurement_noise=0.01,
        setpoint=ye.Steps(-1.0, 1.0, hold=(4.0 * delay, 6.0 * delay)),
        start=ye.Uniform(-0.1, 0.1),
        cost=lambda x, u, r, du: (x - r) ** 2 + du**2,
        episode_length=8 * delay,
    )


def late_column(longest: int) -> ye.Task:
    """Wood and Berry's distillation column (1973), sampled so fast that its longest dead time has so many samples."""
    import control

    dt = 7 / longest
    lags = [[[16.7, 1], [21.0, 1]], [[10.9, 1], [14.4, 1]]]
    return ye.Task(
        dt=dt,
        dynamics=control.tf([[[12.8], [-18.9]], [[6.6], [-19.4]]], lags),
        delay=np.round(np.array([[1, 3], [7, 3]]) / dt).tolist(),
        n_inputs=2,
        base_law=ye.PID(kp=[0.375, -0.075], ki=[0.375 / 8.29, -0.075 / 23.6]),
        measurement_noise=0.01,
        setpoint=ye.Steps([-1.0, -1.0], [1.0, 1.0], hold=(30.0, 50.0)),
        cost=lambda x, u, r, du, y: np.sum((y - r) ** 2 + du**2),
        episode_length=2000,
    )


def quadrotor() -> ye.Task:
    """A rigid body of 12 states on four rotors, under PDs on its position and on its angles, at 200 Hz."""
    mass, inertia, arm, drag = 0.5, 3e-3, 0.12, 0.02
    torques = np.array([[-arm, -arm, arm, arm], [-arm, arm, arm, -arm], [-drag, drag, -drag, drag]])
    mixer = np.linalg.inv(np.vstack([np.ones(4), torques]))

    def dynamics(x: np.ndarray, u: np.ndarray, p: object) -> np.ndarray:
        roll, pitch, yaw = x[6:9]
        tilt = np.cos(roll) * np.sin(pitch)
        up = [
            tilt * np.cos(yaw) + np.sin(roll) * np.sin(yaw),
            tilt * np.sin(yaw) - np.sin(roll) * np.cos(yaw),
            np.cos(roll) * np.cos(pitch),
        ]
        thrusts = p.lift * u**2
        pushed = [each * thrusts.sum() / p.mass for each in up]
        turned = (torques @ thrusts) / (p.inertia * np.array([1, 1, 2]))
        return [*x[3:6], pushed[0], pushed[1], pushed[2] - 9.81, *x[9:], *turned]

    def output(z: np.ndarray, x_hat: np.ndarray, y: np.ndarray, r: np.ndarray, g: object) -> np.ndarray:
        wanted = g.kp * (r - y[:3]) - g.kd * y[3:6]
        tilts = ye.clip(wanted[:2] / 9.81, -0.5, 0.5)
        misses = [-tilts[1] - y[6], tilts[0] - y[7], -y[8]]
        moments = [inertia * (g.ka * miss - g.kw * rate) for miss, rate in zip(misses, y[9:], strict=True)]
        loads = [mass * (9.81 + wanted[2]), *moments]
        return [np.sqrt(np.maximum(sum(a * b for a, b in zip(row, loads, strict=True)), 0.01)) for row in mixer]

    return ye.Task(
        dt=0.005,
        dynamics=dynamics,
        n_inputs=4,
        parameters={"mass": mass, "inertia": inertia, "lift": 1.0},
        base_law=ye.DynamicLaw(output=output, gains={"kp": 6.0, "kd": 4.0, "ka": 200.0, "kw": 22.0}),
        input_limits=(0.0, 2.0),
        measurement_noise=0.002,
        setpoint=ye.Steps([-0.3] * 3, [0.3] * 3, hold=(2.0, 3.0)),
        start=ye.Uniform([-0.05] * 12, [0.05] * 12),
        cost=lambda x, u, r, du: np.sum((x[:3] - r) ** 2) + 0.1 * np.sum(du**2),
        episode_length=600,
    )

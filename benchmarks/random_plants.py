"""Random linear plants, each under a PI that is slower than it need be."""

import numpy as np

import youla_envs as ye


def random_plant(seed: int) -> ye.Task:
    """Draw a square plant with one to three inputs, in which each input reaches each measurement through two lags.

    The time constants are from 2 to 200 samples, and the gains from 0.001 to 1000. Each loop has the PI of Skogestad's
    rules (2003), for a closed loop two to four times as slow as he advises.
    """
    rng = np.random.default_rng(seed)

    def log_uniform(low: float, high: float, *shape: int) -> np.ndarray:
        return np.exp(rng.uniform(np.log(low), np.log(high), shape))

    m = int(rng.integers(1, 4))
    slow = log_uniform(5, 200, m)
    fast = np.maximum(slow * log_uniform(0.05, 0.4, m), 2.0)
    input_sizes = log_uniform(10**-1.5, 10**1.5, m)
    output_sizes = log_uniform(10**-1.5, 10**1.5, m)
    coupling = np.where(np.eye(m) == 1, 1.0, rng.uniform(-0.4, 0.4, (m, m)))
    gain = output_sizes[:, None] * coupling / input_sizes

    def dynamics(x: np.ndarray, u: np.ndarray) -> np.ndarray:
        return np.concatenate([(gain @ x[m:] - x[:m]) / slow, (u - x[m:]) / fast])

    def cost(x: np.ndarray, u: np.ndarray, r: np.ndarray, du: np.ndarray) -> np.ndarray:
        error = (x[:m] - r) / output_sizes
        move = du / input_sizes
        return error @ error + 0.01 * move @ move

    lag = slow + fast / 2  # by the half rule
    dead_time = fast / 2 + 0.5
    span = (1 + rng.uniform(2, 4)) * dead_time
    kp = lag / (np.diag(gain) * span)
    hold = float(np.clip(4 * span.max(), 40, 300))
    rest = np.zeros(2 * m)
    return ye.Task(
        dt=1.0,
        dynamics=dynamics,
        n_inputs=m,
        measure=lambda x: x[:m],
        measurement_noise=0.01 * output_sizes,
        base_law=ye.PID(kp=kp, ki=kp / np.minimum(lag, 4 * span)),
        input_limits=(-10 * input_sizes, 10 * input_sizes),
        setpoint=ye.Steps(-output_sizes, output_sizes, hold=(hold, 2 * hold)),
        start=ye.Uniform(rest, rest),
        cost=cost,
        episode_length=int(3 * hold),
    )

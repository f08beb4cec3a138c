"""The best linear Q, by two Riccati equations."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg
from stable_baselines3.common.callbacks import BaseCallback

from sb3_youla.algorithms.callbacks import plant_env
from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.evaluation.classical import Transfer
from sb3_youla.evaluation.transfer import NotLinearisable, rest_state
from sb3_youla.policies.ren import YoulaRENPolicy
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import signal_sizes
from youla_envs.modelling.gains import jacobians, spectral_radius
from youla_envs.modelling.systems import balanced
from youla_envs.progress import waiting
from youla_envs.tracing.graph import function, stack

#: Added to the weights and the covariances, relative to their size, since a task may leave them singular.
_FLOOR = 1e-10
#: Against a base law's integrator the optimal Q has one too. It gets a leak, so that it contracts in float32.
_SLOWEST = 0.9999


class _Problem(NamedTuple):
    """ξ⁺ = A·ξ + B·a + noise of covariance W. Q sees C·ξ, and the stage cost is (ξ, a)ᵀ·H·(ξ, a).

    ξ is the base loop's state, then this step's noise. All signals are in units of their typical sizes.
    """

    A: Array
    B: Array
    C: Array
    H: Array
    W: Array


def _rest(loop: ClosedLoop) -> tuple[Array, Array]:
    with suppress(NotLinearisable):
        return rest_state(loop.lasting(min(loop.n_steps, 200)))  # quicker, and enough for most loops
    return rest_state(loop)


def _linearised(loop: ClosedLoop, seen: Array, applied: Array) -> _Problem:
    graphs, (rest, moving_sizes), n_noises = loop.graphs, _rest(loop), loop.n_noises
    n_signals = sum(len(signal.rest) for signal in loop.signals)
    free = [*range(graphs.n_moving), *range(len(rest) - 1 - n_signals, len(rest) - 1)]
    sizes, n = np.append(moving_sizes, np.ones(n_signals)), len(free) + n_noises
    point, s = ca.SX.sym("point", n + len(applied)), ca.SX(ca.DM(rest))
    s[free] += point[: len(free)] * sizes
    noise, action, silent = point[len(free) : n, 0], point[n:] * applied, np.zeros(loop.model.n_measurements)
    after, cost, _ = graphs.advance(s, noise, silent, action)
    results = stack(after[free] / sizes, graphs.observe(s, noise, silent)[0] / seen, ca.gradient(cost, point))
    (J,) = jacobians(function("linearised", [point], [results]), np.zeros(point.numel()))
    step, C, H = np.split(J, [len(free), len(free) + len(seen)])
    # An episode's start weighs as much as one step's noise.
    starts = (loop.draw_states(np.random.default_rng(0), 4096) - rest)[:, free] / sizes
    W = scipy.linalg.block_diag(
        starts.T @ starts / (len(starts) * loop.n_steps), loop.has_noise * loop.noise_scale**2 * np.eye(n_noises)
    )
    step = np.pad(step, ((0, n_noises), (0, 0)))
    return _Problem(step[:, :n], step[:, n:], C[:, :n], (H + H.T) / 4, W)


def _rescaled(problem: _Problem) -> _Problem:
    """Each state in units of its standard deviation under the base controller, so that the floors are small for all."""
    A, B, C, H, W = problem
    covariance, power = W, A
    for _ in range(16):
        covariance, power = covariance + power @ covariance @ power.T, power @ power
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    both, rows = np.append(sizes, np.ones(B.shape[1])), sizes[:, None]
    return _Problem(A * sizes / rows, B / rows, C * sizes, H * both * both[:, None], W / sizes / rows)


def _floored(M: Array) -> Array:
    return M / np.abs(M).max() + _FLOOR * np.eye(len(M))


def _controller(problem: _Problem) -> tuple[Array, Array, Array, Array]:
    """The estimate takes in this step's observation before it is used."""
    A, B, C, H, W = _rescaled(problem)
    n, V = len(A), _FLOOR * np.eye(len(C))
    if not np.isfinite(H).all() or not H.any() or np.linalg.eigvalsh(H)[0] < -1e-6 * np.abs(H).max():
        raise ValueError(
            "lqg_q needs a cost that curves upward where the base loop comes to rest, as a quadratic one does. "
            "This one is flat there, or curves downward. Train from the base controller."
        )
    if not W.any():
        raise ValueError("lqg_q has nothing to lower: the task has no noise, and starts at rest. Give it noise.")
    H = _floored(H)
    try:
        S = scipy.linalg.solve_discrete_are(A, B, H[:n, :n], H[n:, n:], s=H[:n, n:])
        P = scipy.linalg.solve_discrete_are(A.T, C.T, _floored(W), V)
        K = np.linalg.solve(H[n:, n:] + B.T @ S @ B, B.T @ S @ A + H[n:, :n])
        M = np.linalg.solve(C @ P @ C.T + V, C @ P).T
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            "lqg_q's Riccati equations have no solution. Examine the base loop with check_task."
        ) from error
    F, unexplained = A - B @ K, np.eye(n) - M @ C
    return F @ unexplained, F @ M, -K @ unexplained, -K @ M


@waiting("Designing the best linear Q")
def lqg_q(env: EnvLike) -> Transfer:
    """The Q with which the base controller becomes the optimal LQG controller, as a python-control `StateSpace`.

    Pass it to `policy.start_from`. It is designed for the nominal plant, linearised where the base loop comes to
    rest, and for the task's noise and starts. `Steps` count as noise of the same size and memory; a signal that
    is a function of time is not followed.

    **An LQG controller has no guaranteed margins**, and on a nonlinear plant it may be worse than the base
    controller. Check with `evaluate` and `margins`.
    """
    import control  # takes a second

    loop = traced_loop(env, "lqg_q")
    if loop.wiring != "youla":
        raise ValueError(f"lqg_q designs a Youla parameter, but this env has the {loop.wiring} wiring. Use youla.")
    setpoint, disturbance = (signal.gaussian or None for signal in loop.signals)
    seen, applied = signal_sizes(loop)
    A, B, C, D = _controller(
        _linearised(replace(loop, spread=None, setpoint=setpoint, disturbance=disturbance), seen, applied)
    )
    if (radius := spectral_radius(A)) >= 1:
        raise ValueError(
            f"The optimal Q is unstable (a pole of size {radius:.4g}), so no REN can be it. That happens where the "
            "observer does not copy the plant: see A2 in check_task."
        )
    A, B, C = balanced(A * (_SLOWEST / max(radius, _SLOWEST)), B, C, 1e-4)
    return control.ss(A, B / seen, applied[:, None] * C, applied[:, None] * D / seen, float(loop.task.dt))


class LQGStart(BaseCallback):
    """Starts an untrained `YoulaRENPolicy` from `lqg_q`, so that a zoo file can. It leaves any other network alone."""

    def _on_training_start(self) -> None:
        if not isinstance(policy := self.model.policy, YoulaRENPolicy):
            raise ValueError(f"LQGStart needs a YoulaRENPolicy, not a {type(policy).__name__}.")
        matrices = policy.net.matrices()
        if not self.model.num_timesteps and not any(matrices[name].any() for name in ("C2", "D21", "D22", "by")):
            policy.start_from(lqg_q(plant_env(self.training_env)))

    def _on_step(self) -> bool:
        return True

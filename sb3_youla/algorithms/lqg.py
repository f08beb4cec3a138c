"""The best linear Q, by two Riccati equations."""

from contextlib import suppress
from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy
from stable_baselines3.common.callbacks import BaseCallback

from sb3_youla.algorithms.callbacks import plant_env
from sb3_youla.common.env_access import EnvLike, traced_loop
from sb3_youla.episodes.runner import Runner
from sb3_youla.linear.classical import Transfer
from sb3_youla.linear.linearisation import whole_states
from sb3_youla.linear.rest import NotLinearisable, Rest
from sb3_youla.policies.ren import YoulaRENPolicy
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import signal_sizes
from youla_envs.loop.parts import Parts
from youla_envs.modelling.gains import jacobians, spectral_radius
from youla_envs.modelling.systems import Matrices, balanced
from youla_envs.progress import waiting
from youla_envs.tracing.graph import function, stack

#: Added to the weights and the covariances, relative to their size, since a task may leave them singular.
_FLOOR = 1e-10
#: Against a base law's integrator the optimal Q has one too. It gets a leak, so that it contracts in float32.
_SLOWEST = 0.9999


class _Problem(NamedTuple):
    """An LQG problem. ξ⁺ = A·ξ + B·a + noise of covariance W. Q sees C·ξ, and the stage cost is (ξ, a)ᵀ·H·(ξ, a).

    ξ is the base loop's state, then this step's noise. All signals are in units of their typical sizes.
    """

    A: Array
    B: Array
    C: Array
    H: Array
    W: Array


def _rest(loop: ClosedLoop) -> Rest:
    base = Runner.of(None, loop)
    with suppress(NotLinearisable):
        return base.lasting(min(loop.n_steps, 200)).rest()  # quicker, and enough for most loops
    return base.rest()


def _problem(loop: ClosedLoop, seen: Array, applied: Array) -> _Problem:
    """State the problem at the base loop's rest. `seen` and `applied` are the sizes of the observation and action."""
    rest = _rest(loop)
    draws = loop.draws
    state = loop.graphs.state
    xi = Parts(moving=loop.graphs.n_moving, signals=state.sizes["signals"], noise=draws.n_noises)
    sizes = np.ones(xi.size)
    sizes[xi["moving"]] = rest.sizes
    rows = sizes[:, None]

    # The signals' states and this step's noise become states too.
    hold_signals = _held(xi.sizes["signals"], np.eye(xi.sizes["signals"]))
    hold_noise = _held(xi.sizes["noise"], np.zeros((xi.sizes["noise"], xi.sizes["signals"])))
    system = rest.open_loop.closed("next_signals", hold_signals, "signals").closed("next_signals", hold_noise, "noise")
    A, B, C, _ = system.between("action", "observation")

    # An episode's start weighs as much as one step's noise.
    (at_rest,) = whole_states(loop, rest.z[None])
    away = loop.draw_states(np.random.default_rng(0), 4096) - at_rest
    starts = np.hstack([away[:, : loop.graphs.n_moving] / rest.sizes, away[:, state["signals"]]])
    variance = draws.noise_scale**2 if draws.has_noise else 0.0
    W = scipy.linalg.block_diag(starts.T @ starts / (len(starts) * loop.n_steps), variance * np.eye(draws.n_noises))
    H = _curvature(loop, at_rest, xi, np.append(sizes, applied))
    return _Problem(A * sizes / rows, B * applied / rows, C * sizes / seen[:, None], H, W)


def _held(size: int, B: Array) -> Matrices:
    """Return the system that puts out, one step later, B times its input."""
    return Matrices(np.zeros((size, size)), B, np.eye(size), np.zeros(B.shape))


def _curvature(loop: ClosedLoop, at_rest: Array, xi: Parts, sizes: Array) -> Array:
    """Return half the stage cost's second derivative by (ξ, a), each in units of its entry of `sizes`."""
    point, moves = Parts(**xi.sizes, action=loop.model.n_inputs).symbols()
    s = at_rest + stack(moves["moving"], loop.graphs.state.join(signals=moves["signals"])[loop.graphs.n_moving :])
    _, cost, _ = loop.graphs.advance(s, moves["noise"], 0, moves["action"])
    (hessian,) = jacobians(function("slope", [point], [ca.gradient(cost, point)]), np.zeros(point.numel()))
    return (hessian + hessian.T) / 4 * sizes * sizes[:, None]


def _rescaled(problem: _Problem) -> _Problem:
    """Put each state in units of its standard deviation under the base controller.

    The floors are then small for all.
    """
    A, B, C, H, W = problem
    covariance = W
    power = A
    for _ in range(16):
        covariance = covariance + power @ covariance @ power.T
        power = power @ power
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    both = np.append(sizes, np.ones(B.shape[1]))
    rows = sizes[:, None]
    return _Problem(A * sizes / rows, B / rows, C * sizes, H * both * both[:, None], W / sizes / rows)


def _floored(M: Array) -> Array:
    return M / np.abs(M).max() + _FLOOR * np.eye(len(M))


def _controller(problem: _Problem) -> tuple[Array, Array, Array, Array]:
    """Solve both Riccati equations for the controller's (A, B, C, D).

    The estimate takes in this step's observation before it is used.
    """
    A, B, C, H, W = _rescaled(problem)
    n = len(A)
    V = _FLOOR * np.eye(len(C))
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
    F = A - B @ K
    unexplained = np.eye(n) - M @ C
    return F @ unexplained, F @ M, -K @ unexplained, -K @ M


@waiting("Designing the best linear Q")
def lqg_q(env: EnvLike) -> Transfer:
    """Design the Q with which the base controller becomes the optimal LQG controller.

    It is designed for the nominal plant, linearised where the base loop comes to rest, and for the task's noise and
    starts. `Steps` count as noise of the same size and memory; a signal that is a function of time is not followed.

    **An LQG controller has no guaranteed margins**, and on a nonlinear plant it may be worse than the base
    controller. Check with `evaluate` and `margins`.

    ```python
    model = sy.APG(sy.YoulaRENPolicy, "DoyleLQG-v0")
    model.policy.start_from(sy.lqg_q("DoyleLQG-v0"))
    ```

    :param env: A `Task`, its env or its id, in the youla wiring.
    :return: Q, as a python-control `StateSpace`.
    """
    import control  # takes a second

    loop = traced_loop(env, "lqg_q")
    wiring = loop.circuit.wiring
    if wiring != "youla":
        raise ValueError(f"lqg_q designs a Youla parameter, but this env has the {wiring} wiring. Use youla.")
    setpoint, disturbance = (signal.gaussian or None for signal in loop.draws.signals)
    gaussian = loop.changed(spread=None, setpoint=setpoint, disturbance=disturbance)
    seen, applied = signal_sizes(loop)
    A, B, C, D = _controller(_problem(gaussian, seen, applied))
    radius = spectral_radius(A)
    if radius >= 1:
        raise ValueError(
            f"The optimal Q is unstable (a pole of size {radius:.4g}), so no REN can be it. That happens where the "
            "observer does not copy the plant: see A2 in check_task."
        )
    A, B, C = balanced(A * (_SLOWEST / max(radius, _SLOWEST)), B, C, 1e-4)
    return control.ss(A, B / seen, applied[:, None] * C, applied[:, None] * D / seen, float(loop.task.dt))


class LQGStart(BaseCallback):
    """A callback that starts an untrained `YoulaRENPolicy` from `lqg_q`, so that a zoo file can.

    It leaves any other network alone.

    ```python
    sy.APG(sy.YoulaRENPolicy, "DoyleLQG-v0").learn(1_000_000, sy.LQGStart())
    ```
    """

    def _on_training_start(self) -> None:
        policy = self.model.policy
        if not isinstance(policy, YoulaRENPolicy):
            raise ValueError(f"LQGStart needs a YoulaRENPolicy, not a {type(policy).__name__}.")
        matrices = policy.net.matrices()
        if not self.model.num_timesteps and not any(matrices[name].any() for name in ("C2", "D21", "D22", "by")):
            policy.start_from(lqg_q(plant_env(self.training_env)))

    def _on_step(self) -> bool:
        return True

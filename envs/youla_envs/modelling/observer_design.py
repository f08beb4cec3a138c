"""Designs the observer of a task that states none, and tries it on the motion that the task has."""

import warnings
from dataclasses import dataclass
from typing import Self

import casadi as ca
import numpy as np

from youla_envs.checks import Array
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.gains import jacobians
from youla_envs.modelling.model import Model
from youla_envs.modelling.observers import Kalman, Luenberger, sensor_at, trace_observer
from youla_envs.modelling.operating import LONGEST_RUN, OperatingPoint, ideal_episodes, is_held
from youla_envs.tracing.graph import Batched, function

#: An observer is tried on episodes this many times as long as the task's, since it may diverge slowly.
_LONG = 5
_N_EPISODES = 8
_N_POINTS = 12


def design_observer(
    model: Model, point: OperatingPoint, start: Distribution, n_steps: int, measured_by: str
) -> Kalman | Luenberger:
    """Design a Kalman observer at the operating point, or, if that one diverges, at a point of the loop's motion.

    At rest, friction or a limit can damp a mode that is free as soon as the plant moves. Stored policies rely on the
    design at rest, so it stays wherever it holds.
    """
    if model.is_batch:
        return _for_batch(model, point, start, n_steps)
    at_rest = _kalman_at(model, point, point.x, model.with_reference(point.u, model.setpoint_center))
    if _is_linear(model):
        return at_rest
    motion = _Motion.of(model, start, _LONG * min(n_steps, LONGEST_RUN))
    if motion is None or motion.error_of(trace_observer(model, at_rest, measured_by), point.x) < np.inf:
        return at_rest
    errors = _along(motion, point, point.x)
    least = min(errors, default=np.inf)
    cause = "The observer that is designed at rest diverges once the plant moves"
    if least == np.inf:
        raise ValueError(
            f"{cause}, and so does each one that is designed along the motion. Raise substeps, or give your own: "
            "observer=youla_envs.Kalman(...) with a larger process_covariance, or a function."
        )
    state = ", ".join(f"{value:.3g}" for value in np.asarray(errors[least].x))
    warnings.warn(f"{cause}. So it is designed at the state [{state}] instead, where it holds.", stacklevel=7)
    return errors[least]


def _along(motion: "_Motion", point: OperatingPoint, first_estimate: Array) -> dict[float, Kalman]:
    """Design an observer at each of a few points of the motion, and return them by their errors."""
    errors = {}
    for x, u in motion.points():
        candidate = _kalman_at(motion.model, point, x, u)
        try:
            errors[motion.error_of(trace_observer(motion.model, candidate, ""), first_estimate)] = candidate
        except ValueError:  # there is no Kalman gain at this point
            continue
    return errors


def _for_batch(model: Model, point: OperatingPoint, start: Distribution, n_steps: int) -> Kalman | Luenberger:
    """Choose the best of those observers and a plain copy of the plant, which has little time to go wrong."""
    plain = Luenberger(np.zeros((model.n_states, model.n_measurements)))
    motion = _Motion.of(model, start, n_steps - 1)
    if motion is None:
        return plain
    first_estimate = motion.x[0].mean(axis=0)
    errors: dict[float, Kalman | Luenberger] = {**_along(motion, point, first_estimate)}
    errors[motion.error_of(trace_observer(model, plain, ""), first_estimate)] = plain
    return errors[min(errors)]


def _kalman_at(model: Model, point: OperatingPoint, x: Array, u: Array) -> Kalman:
    """Choose the covariances for the plant as it is at the state `x` and the input `u`.

    A disturbance counts as process noise, or only its sensor's noise if it is measured. So does a tenth of the input's
    spread.

    Small floors keep both covariances definite in a task without noise.
    """
    n_y = model.n_measurements
    B, E = jacobians(model.disturbed_step, x, u, model.nominal, model.disturbance_center, by=[1, 3])
    C, rounded = sensor_at(model, x, u)
    unknown = point.d_spread.copy()
    unknown[list(model.measured)] = model.measured_noise
    spread = np.where(point.x_spread > 0, point.x_spread, 1e-3 * np.abs(point.x) + 1e-6)
    pushes = np.hstack([E * unknown, B * point.u_spread / 10, np.diag(model.noise_std[n_y:] + spread / 300)])
    variances = model.noise_std[:n_y] ** 2 + rounded + (np.abs(C) @ spread / 300) ** 2
    return Kalman(pushes @ pushes.T, np.where(variances > 0, variances, 1e-24), x, u)


def _is_linear(model: Model) -> bool:
    x, u, _, d = model.plant.sx_in()
    return bool(ca.is_linear(model.plant(x, u, model.nominal, d), ca.vertcat(x, u, d)))


def has_diverged(innovation: Array, y: Array) -> Array:
    """Tell for each episode whether an observer has lost its plant. Both signals are (steps, episodes, measurements).

    It has if its error grows, until it is further off than the measurement ever moves.
    """
    n_steps = len(innovation)
    early = np.abs(innovation[: max(n_steps // 10, 1)]).max(axis=0)
    late = np.abs(innovation[n_steps // 2 :]).max(axis=0)
    reach = np.ptp(y, axis=(0, 1)) + 1e-6 * np.abs(y).max(axis=(0, 1))
    return ~(np.isfinite(late) & (late <= np.maximum(reach, 3 * early))).all(axis=1)


@dataclass(frozen=True, eq=False)
class _Motion:
    """Long episodes of the base loop: the state, its noisy measurement and `Model.driving`, (steps, episodes, ...)."""

    model: Model
    x: Array
    y: Array
    u: Array

    @classmethod
    def of(cls, model: Model, start: Distribution, n_steps: int) -> Self | None:
        """Run them. Return None if the base law holds none for so long, which is not the observer's fault."""
        after, _, u, _, r, d = ideal_episodes(model, start, n_steps + 1, _N_EPISODES)
        held = is_held(after)
        x = after[:-1, held]
        if not x.size:
            return None
        measure = Batched(model.measure, x.shape[1])
        y = np.array([measure(row, model.nominal)[0] for row in x])
        y += np.random.default_rng(0).normal(size=y.shape) * model.noise_std[: model.n_measurements]
        driving = model.driving(model.with_reference(u, r), d[..., list(model.measured)])
        return cls(model, x, y, driving[1:, held]) if np.isfinite(y).all() else None

    def error_of(self, observer: ca.Function, first_estimate: Array) -> float:
        """Return the size of an observer's late innovations, relative to the motion. It is infinite if it diverges."""
        x_hat, u, y = observer.sx_in()
        results = [observer(x_hat, u, y), self.model.innovation(x_hat, y)]
        step = Batched(function("observe", [x_hat, u, y], results), self.x.shape[1])
        estimate = first_estimate
        innovations = np.empty_like(self.y)
        for k in range(len(self.y)):
            estimate, innovations[k] = step(estimate, self.u[k], self.y[k])
        if has_diverged(innovations, self.y).mean() > 1 / _N_EPISODES:
            return np.inf
        late = innovations[len(innovations) // 2 :] / (self.y.std(axis=(0, 1)) + 1e-300)
        return float(np.median(np.square(late).mean(axis=(0, 2))))

    def points(self) -> list[tuple[Array, Array]]:
        """Choose states, with their inputs, that are far from each other."""
        x = self.x.reshape(-1, self.x.shape[2])
        u = self.u.reshape(len(x), -1)[:, : self.model.n_inputs]
        scaled = (x - x.mean(axis=0)) / (x.std(axis=0) + 1e-300)
        distances = np.linalg.norm(scaled, axis=1)
        chosen = []
        for _ in range(_N_POINTS):
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
        return [(x[i], u[i]) for i in chosen]

"""What a plant's model says of each next measurement: by an extended Kalman filter, or by plain simulation.

Both depend on the unknowns θ = (free parameters, measurement noise, process noise, shift of the first state).
"""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from sb3_youla.estimation.rules import OUTLIER
from sb3_youla.logs.log import MOST_FILTERED, Stretch, joined
from youla_envs.checks import Array
from youla_envs.modelling.angles import shortest
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.gains import jacobians
from youla_envs.modelling.model import Model
from youla_envs.modelling.signals import Signal
from youla_envs.tracing.graph import Batched, function, pieces, stack


class Errors(NamedTuple):
    """The errors of a stretch from row `first` on, (rows, measurements). The slopes are by θ, on one more axis."""

    first: int
    errors: Array
    log_variances: Array
    error_slopes: Array
    log_variance_slopes: Array


class Scan:
    """A recurrence whose `step` maps (state, row, constants) to (next state, result).

    Memory does not grow with the number of rows.
    """

    def __init__(self, step: ca.Function, usual_length: int) -> None:
        self._length = length = min(1024, max(16, usual_length // 4))
        self._scan = step.mapaccum(length)
        self._buffer, self._run = self._scan.buffer()
        self._state = np.zeros(step.nnz_in(0))
        self._rows, self._constants = (np.zeros((length, step.nnz_in(i))) for i in (1, 2))
        self._states, self._results = (np.zeros((length, step.nnz_out(i))) for i in (0, 1))
        for i, array in enumerate((self._state, self._rows, self._constants)):
            self._buffer.set_arg(i, array.data)
        for i, array in enumerate((self._states, self._results)):
            self._buffer.set_res(i, array.data)

    def __call__(self, state: Array, rows: Array, constants: Array) -> Iterator[tuple[int, Array]]:
        """Yield the results, a piece at a time, each with the number of its first row."""
        self._state[:] = state
        self._constants[:] = constants
        for first in range(0, len(rows), self._length):
            piece = rows[first : first + self._length]
            self._rows[: len(piece)] = piece
            self._run()
            self._state[:] = self._states[-1]
            yield first, self._results[: len(piece)].copy()


def _finite(matrix: ca.SX) -> ca.SX:
    """Count a slope that is not finite as 0, such as that of √x at an empty tank."""
    return ca.if_else(ca.fabs(matrix) < 1e150, matrix, 0)


def state_sizes(model: Model, start: Distribution, stretches: Sequence[Stretch]) -> Array:
    """Estimate how far each state may be from a first guess: the spread of the task's starts, or what the log shows."""
    C = np.nan_to_num(jacobians(model.measure, start.center, model.nominal, by=[0])[0], posinf=0, neginf=0)
    spread = start.sample(np.random.default_rng(0), 200).std(axis=0)
    sizes = np.maximum(spread, np.abs(np.linalg.pinv(C)) @ measurement_sizes(stretches))
    return np.where(sizes > 1e-9 * np.abs(start.center), sizes, np.abs(start.center) / 10 + (start.center == 0))


def measurement_sizes(stretches: Sequence[Stretch]) -> Array:
    y = np.ma.masked_invalid(joined(stretches, "y"))
    return np.maximum(y.std(axis=0).filled(1.0), 1e-6 * np.abs(y).max(axis=0).filled(0.0) + 1e-12)


class Predictor:
    """The filter also estimates a disturbance that was not logged, as noise with the mean and memory of the task's.

    :param free: The numbers of the parameters that θ begins with.
    :param filters: If false it only simulates, and every error has the variance of the measurement noise.
    """

    def __init__(
        self, model: Model, start: Distribution, stretches: Sequence[Stretch], free: Sequence[int], filters: bool
    ) -> None:
        if filters and model.n_states > MOST_FILTERED:
            raise ValueError(
                f"A log can be compared with up to {MOST_FILTERED} states, but this task has {model.n_states}. "
                "Use a reduced model."
            )
        self.model = model.smoothed
        self.stretches = stretches
        self.filters = filters
        self._free = list(free)
        self.state_sizes = state_sizes(model, start, stretches)
        self._center = start.center
        self._length = int(np.median([len(stretch.t) for stretch in stretches]))
        self._hidden = Signal("disturbance", model.disturbance.gaussian, model.disturbance.dt, model.parameter_shapes)
        self._step = self._wire()

    def along(self, stretches: Sequence[Stretch]) -> "Predictor":
        """Return it for the same stretches with other inputs. It shares the graphs that have been built."""
        _ = self._plain, self._with_slopes
        other = copy.copy(self)
        other.stretches = stretches
        return other

    def _wire(self) -> ca.Function:
        """Build the graph (state, row, θ) -> next state, (errors, log variances, x).

        The state is z = (x, load), then any P.
        """
        model = self.model
        hidden = self._hidden
        n = self.model.n_states
        n_y = self.model.n_measurements
        theta, (free, v, w, _) = pieces("theta", [len(self._free), n_y, n, n])
        row, (u, measured, seen, t, logged, is_logged) = pieces(
            "row", [model.n_inputs, n_y, n_y, 1, hidden.size, hidden.size]
        )
        z, (x, load) = pieces("z", [n, len(hidden.rest)])
        p = ca.SX(model.nominal)
        kicks = ca.SX.sym("kicks", hidden.n_noises)
        for i, number in enumerate(self._free):
            p[number] = free[i]
        d = ca.if_else(is_logged, logged, hidden.value(load, t, p)) if hidden.size else logged
        after = stack(model.constraint(model.disturbed_step(x, u, p, d), p), hidden.next(load, kicks))
        move = function(
            "move", [z, kicks, row, theta], [after, _finite(ca.jacobian(after, z)), ca.jacobian(after, kicks)]
        )
        y = model.measure(x, p)
        misses = shortest(measured - y, model.angles)
        if not self.filters:
            errors = stack(misses, 2 * ca.log(v), x)
            return function("simulate", [z, row, theta], [move(z, 0 * kicks, row, theta)[0], errors])

        triangle = ca.SX.sym("P", ca.Sparsity.lower(z.numel()))
        P = ca.tril2symm(triangle)
        C = _finite(ca.jacobian(y, z))
        shift = ca.SX.zeros(z.numel())
        errors = []
        variances = []
        for i in range(n_y):  # one at a time, so that any may be missing
            error = misses[i] - C[i, :] @ shift
            errors.append(error)
            PC = P @ C[i, :].T
            variance = ca.fmax(C[i, :] @ PC, 0) + v[i] ** 2
            variances.append(variance)
            gain = PC / (variance * ca.fmax(1, ca.fabs(error) / (OUTLIER * ca.sqrt(variance))))
            shift = shift + ca.if_else(seen[i], gain * error, 0)
            P = P - ca.if_else(seen[i], gain @ PC.T, 0)
        z_next, A, G = move(z + shift, 0 * kicks, row, theta)
        P = A @ P @ A.T + G @ G.T + ca.diag(stack(w**2, 0 * load))
        state = stack(z, *triangle.nonzeros())
        lower = ca.tril(ca.densify(P)).nonzeros()
        return function(
            "filter", [state, row, theta], [stack(z_next, *lower), stack(*errors, ca.log(stack(*variances)), x)]
        )

    @cached_property
    def _plain(self) -> Scan:
        return Scan(self._step, self._length)

    @cached_property
    def _with_slopes(self) -> Scan:
        """The scan that carries the state's slopes by θ along with the state."""
        state, row, theta = self._step.sx_in()
        after, result = self._step(state, row, theta)
        result = result[: 2 * self.model.n_measurements]
        slopes = ca.SX.sym("slopes", state.numel(), theta.numel())
        moving = ca.SX(slopes)
        if self.filters:  # which forgets its first state
            moving[:, theta.numel() - self.model.n_states :] = 0
        both = _finite(
            ca.jtimes(stack(after, result), stack(state, theta), ca.vertcat(moving, ca.SX.eye(theta.numel())))
        )
        carried = ca.vec(both[: state.numel(), :].T)
        shown = ca.vec(both[state.numel() :, :].T)
        step = function(
            "slopes", [stack(state, ca.vec(slopes.T)), row, theta], [stack(after, carried), stack(result, shown)]
        )
        return Scan(step, self._length)

    @cached_property
    def first_states(self) -> Array:
        """A guess of each stretch's state: the centre of the task's starts, moved onto its first measurement."""
        model = self.model
        x, p = self.model.measure.sx_in()
        y = np.array([[column[np.isfinite(column).argmax()] for column in stretch.y.T] for stretch in self.stretches])
        look = function("look", [x, p], [model.measure(x, p), _finite(ca.jacobian(model.measure(x, p), x)).T])
        measure = Batched(look, len(y))
        states = np.tile(self._center, (len(y), 1))
        for _ in range(3):
            expected, C = measure(states, model.nominal)
            inverse = np.linalg.pinv(C.reshape(*y.shape, -1) * self.state_sizes)
            states += self.state_sizes * np.einsum(
                "sxy,sy->sx", inverse, shortest(np.nan_to_num(y - expected), model.angles)
            )
        return Batched(model.constraint, len(y))(states, model.nominal)[0]

    def _arguments(self, number: int, theta: Array, n_seen: int | None, n_rows: int | None) -> tuple[Array, Array]:
        stretch = self.stretches[number]
        hidden = self._hidden
        u, y, t = (signal[:n_rows] for signal in (stretch.applied, stretch.y, stretch.t))
        seen = np.isfinite(y)
        d = np.full((len(t), hidden.size), np.nan) if stretch.d is None else stretch.d[:n_rows]
        seen[len(t) if n_seen is None else n_seen :] = False
        state = np.append(self.first_states[number] + theta[len(theta) - self.model.n_states :], hidden.rest)
        if self.filters:
            P = np.diag(np.append(self.state_sizes, np.ones(len(hidden.rest))) ** 2)
            state = np.append(state, P[np.triu_indices(len(P))])
        return state, np.column_stack([u, np.nan_to_num(y), seen, t, np.nan_to_num(d), np.isfinite(d)])

    def errors(self, number: int, theta: Array, n_rows: int | None = None) -> Iterator[Errors]:
        """Yield the errors of one stretch, a piece at a time."""
        state, rows = self._arguments(number, theta, None, n_rows)
        n = self.model.n_states
        n_y = self.model.n_measurements
        slopes = np.zeros((len(state), len(theta)))
        slopes[:n, len(theta) - n :] = np.eye(n)
        for first, results in self._with_slopes(np.append(state, slopes), rows, theta):
            errors, log_variances, rest = np.split(results, [n_y, 2 * n_y], axis=1)
            by_theta = rest.reshape(len(results), 2, n_y, -1)
            yield Errors(first, errors, log_variances, by_theta[:, 0], by_theta[:, 1])

    def run(
        self, number: int, theta: Array, n_seen: int | None = None, n_rows: int | None = None
    ) -> tuple[Array, Array, Array]:
        """Return the predicted measurements, their log variances and the states.

        After `n_seen` rows the model runs free.
        """
        state, rows = self._arguments(number, theta, n_seen, n_rows)
        results = np.vstack([part for _, part in self._plain(state, rows, theta)])
        n_y = self.model.n_measurements
        errors, log_variances, states = np.split(results, [n_y, 2 * n_y], axis=1)
        return np.nan_to_num(self.stretches[number].y[:n_rows]) - errors, log_variances, states

"""Tests the assumptions of the theorems on a task."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from sb3_youla.common.env_access import traced_loop
from sb3_youla.guarantees.linear_loop import (
    close_loop,
    is_linear,
    parameter_grid,
    parameter_vector,
    plant_matrices,
)
from youla_envs.checks import Array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import signal_sizes
from youla_envs.modelling.gains import jacobians
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import Batched, function

TITLES = {
    "A1": "the base loop contracts",
    "A2": "the observer copies the plant",
    "A3": "the observer contracts",
    "A4": "all maps are Lipschitz, and the plant is smooth",
    "A5": "the base loop contracts under disturbances",
}


@dataclass(frozen=True, eq=False)
class Finding:
    """The worst case found for one assumption.

    :ivar exact: Decided from the matrices of a linear task, not by sampling.
    :ivar state: The plant's state (for a pair of runs, one a row; for a pole, its mode) that shows `worst`.
    :ivar culprit: Where runs do not converge, the name of the state that stays furthest apart.
    """

    violated: bool
    worst: float
    state: Array
    detail: str
    exact: bool = False
    culprit: str | None = None

    @property
    def verdict(self) -> str:
        return "violated" if self.violated else "holds" if self.exact else "no violation found"


class TaskReport(dict[str, Finding]):
    """A `Finding` under each of "A1" to "A5"."""

    @property
    def violations(self) -> list[str]:
        return [name for name, finding in self.items() if finding.violated]

    def __str__(self) -> str:
        return "\n".join(
            f"{name} ({TITLES[name]}): {finding.verdict}\n    {finding.detail}\n"
            + f"    the state responsible: {finding.culprit}\n" * bool(finding.culprit)
            + f"    at {np.round(finding.state, 4).tolist()}"
            for name, finding in self.items()
        )


def check_task(env: Any, *, n_samples: int = 200, n_steps: int = 2000, seed: int = 0) -> TaskReport:
    """Look for violations of A1 to A5. Sampling can refute an assumption but never prove it.

    A linear task without input limits or random parameters is decided exactly.

    :param n_steps: How long pairs of runs get to converge. Raise it for a loop that settles slowly.
    """
    loop = traced_loop(env, "check_task").base
    with np.errstate(all="ignore"):
        sampler = _Sampler(loop, as_count("n_samples", n_samples), as_count("n_steps", n_steps, 10), seed)
        if is_linear(loop) and loop.has_fixed_channels:
            return _check_linear(loop, sampler.observer_error())
        findings = sampler.base_loop(False), sampler.observer_error(), sampler.observers(), sampler.smoothness()
        return TaskReport(zip(TITLES, (*findings, sampler.base_loop(True)), strict=True))


def _estimates(model: Model) -> dict[int, str]:
    return {i: f"the estimate of {name}" for i, name in enumerate(model.state_names)}


def _loop_states(loop: ClosedLoop) -> dict[int, str]:
    """The base loop's entries of the loop state, by name: the plant, the estimate that the law reads, and the law."""
    model, n = loop.model, loop.model.n_states
    names = dict(enumerate([*model.state_names, *_estimates(model).values()]))
    law = zip(loop.controller.law_entries, model.law.state_names, strict=True)
    return names | {n + i: f"the base law's {name}" for i, name in law}


def _check_linear(loop: ClosedLoop, observer_error: Finding) -> TaskReport:
    grid, model = parameter_grid(loop), loop.model

    def slowest(matrices: list[Array], exact: bool, names: dict[int, str]) -> Finding:
        modes = [
            pair for values, vectors in map(np.linalg.eig, matrices) for pair in zip(values, vectors.T, strict=True)
        ]
        pole, mode = max(modes, key=lambda pair: abs(pair[0]))
        detail = f"the largest pole has size {abs(pole):.6g}" + f", over {len(matrices)} plants" * (not exact)
        violated, culprit = bool(abs(pole) >= 1 - 1e-12), names[max(names, key=lambda i: abs(mode[i]) * (1 - 1e-6 * i))]
        return Finding(
            violated, float(abs(pole)), mode[: model.n_states].real, detail, exact, culprit if violated else None
        )

    youla = replace(loop, wiring="youla", innovation_filter=None)
    n, skipped = model.n_states, sum(channel.n_states for channel in loop.channels)  # `close_loop` has these second
    names = {i + skipped * (i >= n): name for i, name in _loop_states(youla).items()}
    closed = slowest([close_loop(youla, plant_matrices(loop, values))[0] for values in grid], len(grid) == 1, names)
    origin = [np.zeros(size) for size in (model.n_states, model.n_inputs, model.n_measurements)]
    # An affine error that vanishes at more points in general position than it has unknowns is zero.
    copies = replace(observer_error, exact=len(grid) == 1)
    observers = slowest([jacobians(observer, *origin)[0] for observer in model.observers], True, _estimates(model))
    smooth = Finding(False, 0.0, origin[0], "every map is affine", True)
    return TaskReport(A1=closed, A2=copies, A3=observers, A4=smooth, A5=closed)


class _Sampler:
    """Draws states from the starts and from the base controller's runs."""

    def __init__(self, loop: ClosedLoop, n: int, n_steps: int, seed: int) -> None:
        model = loop.model
        n = max(n, 2 * (model.n_states + model.n_inputs + 1))
        self.loop, self.model, self.n, self.n_steps = loop, model, n, n_steps
        self.rng = rng = np.random.default_rng(seed)
        self.action_size = signal_sizes(loop)[1]
        self.advance, self.observe = Batched(loop.graphs.advance, n), Batched(loop.graphs.observe, n)
        s = loop.draw_states(rng, n)
        self.x = s[:, : model.n_states].copy()
        self.spread = np.where(self.x.std(axis=0) > 0, self.x.std(axis=0), 1.0)
        visited = np.where(rng.random(n) < 0.5, -1, rng.integers(loop.n_steps, size=n))
        for t in range(loop.n_steps):
            s = self.advance(s, 0.0, 0.0, 0.0)[0]
            taken = (visited == t) & (np.abs(s[:, : model.n_states]) < 1e3 * self.spread).all(axis=1)
            self.x[taken] = s[taken, : model.n_states]
        self.x += 0.1 * self.spread * rng.standard_normal(self.x.shape)
        self.u = np.clip(self.action_size * rng.standard_normal((n, model.n_inputs)), model.input_low, model.input_high)
        grid = parameter_grid(loop)
        self.p = np.array([parameter_vector(loop, grid[i]) for i in rng.integers(len(grid), size=n)])
        self.x = Batched(model.constraint, n)(self.x, self.p)[0]

    def _converges(
        self, what: str, first: Array, second: Array, step: Callable[[Array, Array], Any], names: dict[int, str]
    ) -> Finding:
        """Whether the gap between two runs, in the named entries, is still shrinking or gone at the end."""
        starts, gaps = np.stack([first, second], axis=1)[..., : self.model.n_states], []
        for _ in range(self.n_steps):
            gaps.append(np.linalg.norm((first - second)[:, list(names)], axis=1))
            first, second = step(first, second)
        quarters = [np.nan_to_num(part, nan=np.inf, posinf=np.inf).max(axis=0) for part in np.array_split(gaps, 4)]
        left = quarters[3] / np.maximum(gaps[0], 1e-12)
        stuck = (left > 1e-6) & ~(quarters[3] < 0.7 * quarters[1])
        i = int(np.argmax(np.where(stuck, left, -1) if stuck.any() else left))
        detail = f"two runs of {what} end {left[i]:.3g} times as far apart as they began, after {self.n_steps} steps"
        apart = np.nan_to_num(np.abs(first[i] - second[i]), nan=np.inf, posinf=np.inf)
        culprit = names[max(names, key=lambda j: apart[j] * (1 - 1e-3 * j))] if stuck.any() else None
        return Finding(bool(stuck.any()), float(left[i]), starts[i], detail, culprit=culprit)

    def base_loop(self, disturbed: bool) -> Finding:
        loop, model, rng, n_x = self.loop, self.model, self.rng, self.model.n_states
        x0, drawn = loop.draw_starts(rng, self.n)
        first, second = (Batched(loop.graphs.initial, self.n)(x, drawn)[0] for x in (x0, self.x))
        measured = signal_sizes(ClosedLoop(loop.task))[0][: model.n_measurements]
        sizes = disturbed * np.maximum(model.noise_std, 0.01 * np.concatenate([measured, self.spread]))

        def step(*pair: Array) -> list[Array]:
            action = 0.1 * self.action_size * rng.uniform(-1, 1, self.u.shape)
            d_y, d_x = np.split(sizes * rng.uniform(-1, 1, (self.n, len(sizes))), [model.n_measurements], axis=1)
            after = [self.advance(s, 0.0, d_y, action)[0] for s in pair]
            for s in after:
                s[:, :n_x] += d_x
            return after

        return self._converges("the base loop", first, second, step, _loop_states(loop))

    def observers(self) -> Finding:
        findings = []
        for observer in (Batched(traced, self.n) for traced in self.model.observers):
            s = self.loop.draw_states(self.rng, self.n)

            def step(*pair: Array, observer: Batched = observer, s: Array = s) -> list[Array]:
                y, (after, _, u) = self.observe(s, 0.0, 0.0)[1], self.advance(s, 0.0, 0.0, 0.0)
                bounded = (np.abs(after[:, : len(self.spread)]) < 1e3 * self.spread).all(axis=1)
                s[bounded] = after[bounded]  # an unstable base law is not the observer's fault
                return [observer(x_hat, u, y)[0] for x_hat in pair]

            initial = np.tile(self.model.initial_estimate, (self.n, 1))
            findings.append(self._converges("the observer", self.x, initial, step, _estimates(self.model)))
        return max(findings, key=lambda finding: (finding.violated, finding.worst))

    def observer_error(self) -> Finding:
        model, n = self.model, self.n
        if unknown := [*self.loop.imperfections, *["spread"] * any((self.loop.spread or {}).values())]:
            return Finding(True, np.inf, self.x[0], f"the observer does not know of the env's {', '.join(unknown)}")
        truth = Batched(model.constraint, n)(Batched(model.step, n)(self.x, self.u, self.p)[0], self.p)[0]
        y, expected = (Batched(model.measure, n)(self.x, p)[0] for p in (self.p, model.nominal))
        misses = [Batched(observer, n)(self.x, self.u, y)[0] - truth for observer in model.observers]
        errors = np.nan_to_num(np.abs(np.hstack([*misses, y - expected])), nan=np.inf).max(axis=1)
        i = int(np.argmax(errors))
        detail = f"from the true state, with u = {np.round(self.u[i], 4).tolist()}, one step is off by {errors[i]:.3g}"
        return Finding(bool(errors[i] > 1e-10 * (1 + np.abs(truth[i]).max())), float(errors[i]), self.x[i], detail)

    def smoothness(self) -> Finding:
        model = self.model
        x, u = ca.SX.sym("x", model.n_states), ca.SX.sym("u", model.n_inputs)
        f, y = model.nominal_step(x, u), model.measure(x, model.nominal)
        maps = {
            "the plant": f,
            "the plant's derivative": ca.vec(ca.jacobian(f, x)),
            "the measurement": y,
            "the base law": model.saturate(model.base_law(x, y, np.zeros(model.n_references))),
            "the observer": ca.vertcat(*(observer(x, u, y) for observer in model.observers)),
        }
        findings = [
            self._steepest(name, Batched(function("map", [x, u], [value]), self.n)) for name, value in maps.items()
        ]
        return next((f for f in findings if f.violated), max(findings, key=lambda finding: finding.worst))

    def _steepest(self, name: str, f: Batched) -> Finding:
        """Halves segments toward their greater change: a jump keeps its height. Then looks far from the origin."""

        def change(a: Array, b: Array) -> Array:
            return np.nan_to_num(np.linalg.norm(f(a, self.u)[0] - f(b, self.u)[0], axis=1), nan=np.inf, posinf=np.inf)

        a, b = self.x, self.x + 3 * self.spread * self.rng.standard_normal(self.x.shape)
        length = np.linalg.norm(b - a, axis=1)
        whole, near, far = change(a, b), change(a, a + 1e-6 * (b - a)), change(1e3 * a, 1e3 * a + 1e-6 * (b - a))
        for _ in range(40):
            middle = (a + b) / 2
            left = (change(a, middle) > change(middle, b))[:, None]
            a, b = np.where(left, a, middle), np.where(left, middle, b)
        jump = change(a, b)
        i, j = int(np.argmax(jump)), int(np.argmax(far))
        if not jump[i] <= 1e-6 * np.median(whole) + 1e-9 * np.abs(f(a, self.u)[0][i]).max():
            return Finding(True, float(jump[i]), a[i], f"{name} jumps by {jump[i]:.3g}")
        growth = float(far[j] / (near.max() + 1e-12))
        if growth > 100 and "derivative" not in name:
            return Finding(True, growth, 1e3 * self.x[j], f"{name} is {growth:.3g} times as steep far from the starts")
        slopes = near / (1e-6 * length)
        return Finding(
            False, float(slopes.max()), self.x[slopes.argmax()], f"{name} has slopes up to {slopes.max():.3g}"
        )

"""Looks for violations of the assumptions by simulation. Each signal is judged in its own units.

- A1, A3 and A5: pairs of runs with the same inputs and disturbances. A gap that has stopped shrinking at the end counts
  as a violation. Gains are not sampled separately.
- A2: one step of each observer from the true state, against one step of the plant.
- A4: bisection for jumps in each map and in ∂f/∂x, and slopes far from the starts.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sb3_youla.proofs.linear_loop import parameter_grid, parameter_vector
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import innovation_sizes, signal_sizes
from youla_envs.modelling.model import Model
from youla_envs.modelling.settling import settles
from youla_envs.tracing.graph import Batched, function, stack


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
        if self.violated:
            return "violated"
        return "holds" if self.exact else "no violation found"


def estimate_names(model: Model) -> dict[int, str]:
    return {i: f"the estimate of {name}" for i, name in enumerate(model.state_names)}


def loop_state_names(loop: ClosedLoop) -> dict[int, str]:
    """Name the base loop's entries of the loop state: the plant, the estimate that the law reads, and the law."""
    model = loop.model
    state = loop.graphs.state
    memory = loop.controller.memory
    in_controller = state.entries("controller")
    names = dict(zip(state.entries("plant"), model.state_names, strict=True))
    names |= zip(in_controller[memory["estimates"]], estimate_names(model).values(), strict=False)
    for entry, name in zip(in_controller[memory["law"]], model.law.state_names, strict=True):
        names[entry] = f"the base law's {name}"
    return names


class Sampler:
    """A tester of the assumptions, on states that it draws from the starts and from the base controller's runs."""

    def __init__(self, loop: ClosedLoop, n: int, n_steps: int, seed: int) -> None:
        model = loop.model
        n = max(n, 2 * (model.n_states + model.n_inputs + 1))
        self.loop = loop
        self.model = model
        self.n = n
        self.n_steps = n_steps
        self.rng = rng = np.random.default_rng(seed)
        self.action_size = signal_sizes(loop)[1]
        self.advance = Batched(loop.graphs.advance, n)
        self.observe = Batched(loop.graphs.observe, n)
        s = loop.draw_states(rng, n)
        self.x = s[:, : model.n_states].copy()
        self.spread = np.where(self.x.std(axis=0) > 0, self.x.std(axis=0), 1.0)
        length = min(loop.n_steps, 20_000)
        visited = np.where(rng.random(n) < 0.5, -1, rng.integers(length, size=n))
        for t in range(length):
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
        """Tell whether the gap between two runs, in the named entries, is still shrinking or gone at the end."""
        starts = np.stack([first, second], axis=1)[..., : self.model.n_states]
        columns = list(names)
        early = []
        quarters = np.zeros((4, len(first), len(columns)))
        for t in range(self.n_steps):
            gap = np.nan_to_num(np.abs(first - second)[:, columns], nan=np.inf, posinf=np.inf)
            gap[gap < 1e-12 * np.abs(first[:, columns])] = 0  # rounding
            if t < 10:
                early.append(gap)
            np.maximum(quarters[4 * t // self.n_steps], gap, out=quarters[4 * t // self.n_steps])
            first, second = step(first, second)
        units = np.where(early[0].any(axis=0), early[0].max(axis=0), np.max(early, axis=(0, 1)))
        units = np.where((units > 0) & (units < np.inf), units, 1.0)
        apart = quarters[3] / units
        quarters = (quarters / units).max(axis=2)
        _, halfway, _, left = quarters / np.maximum((early[0] / units).max(axis=1), 1e-12)
        stuck = ~settles(halfway, left, negligible=1e-6)  # these runs are in float64
        i = int(np.argmax(np.where(stuck, left, -1) if stuck.any() else left))
        detail = f"two runs of {what} end {left[i]:.3g} times as far apart as they began, after {self.n_steps} steps"
        culprit = names[columns[np.argmax(apart[i] * 0.999 ** np.arange(len(columns)))]] if stuck.any() else None
        return Finding(bool(stuck.any()), float(left[i]), starts[i], detail, culprit=culprit)

    def base_loop(self, disturbed: bool) -> Finding:
        loop = self.loop
        model = self.model
        rng = self.rng
        n_x = self.model.n_states
        x0, drawn = loop.draws.draw(rng, self.n)
        first, second = (Batched(loop.graphs.initial, self.n)(x, drawn)[0] for x in (x0, self.x))
        measured = innovation_sizes(loop.task)
        sizes = np.zeros(len(model.noise_std))
        if disturbed:
            sizes = np.maximum(model.noise_std, 0.01 * np.concatenate([measured, self.spread]))

        def step(*pair: Array) -> list[Array]:
            action = 0.1 * self.action_size * rng.uniform(-1, 1, self.u.shape)
            d_y, d_x = np.split(sizes * rng.uniform(-1, 1, (self.n, len(sizes))), [model.n_measurements], axis=1)
            after = [self.advance(s, 0.0, d_y, action)[0] for s in pair]
            for s in after:
                s[:, :n_x] += d_x
            return after

        return self._converges("the base loop", first, second, step, loop_state_names(loop))

    def observers(self) -> Finding:
        findings = []
        for observer in (Batched(traced, self.n) for traced in self.model.observers):
            s = self.loop.draw_states(self.rng, self.n)

            def step(*pair: Array, observer: Batched = observer, s: Array = s) -> list[Array]:
                _, y, _, *measured = self.observe(s, 0.0, 0.0)
                after, _, u = self.advance(s, 0.0, 0.0, 0.0)
                bounded = (np.abs(after[:, : len(self.spread)]) < 1e3 * self.spread).all(axis=1)
                s[bounded] = after[bounded]  # an unstable base law is not the observer's fault
                return [observer(x_hat, self.model.driving(u, *measured), y)[0] for x_hat in pair]

            initial = np.tile(self.model.initial_estimate, (self.n, 1))
            findings.append(self._converges("the observer", self.x, initial, step, estimate_names(self.model)))
        return max(findings, key=lambda finding: (finding.violated, finding.worst))

    def observer_error(self) -> Finding:
        model = self.model
        n = self.n
        draws = self.loop.draws
        unknown = list(draws.imperfections)
        if draws.spread and any(draws.spread.values()):
            unknown.append("spread")
        if unknown:
            return Finding(True, np.inf, self.x[0], f"the observer does not know of the env's {', '.join(unknown)}")
        truth = Batched(model.constraint, n)(Batched(model.step, n)(self.x, self.u, self.p)[0], self.p)[0]
        y, expected = (Batched(model.measure, n)(self.x, p)[0] for p in (self.p, model.nominal))
        misses = [Batched(observer, n)(self.x, model.driving(self.u), y)[0] - truth for observer in model.observers]
        errors = np.nan_to_num(np.abs(np.hstack([*misses, y - expected])), nan=np.inf, posinf=np.inf)
        sizes = np.hstack([*[np.abs(truth) + np.abs(self.x)] * len(misses), np.abs(y)])
        shares = errors / (np.nan_to_num(sizes + sizes.mean(axis=0), posinf=0.0) + 1e-300)
        i, j = np.unravel_index(np.argmax(shares), shares.shape)
        where = [*model.state_names * len(misses), *model.measurement_names][j]
        detail = (
            f"from the true state, with u = {np.round(self.u[i], 4).tolist()}, one step is off by {errors[i, j]:.3g}"
        )
        violated = bool(shares[i, j] > 1e-10)
        if violated:
            detail += f" in {where}"
        return Finding(violated, float(errors[i, j]), self.x[i], detail)

    def smoothness(self) -> Finding:
        model = self.model
        x = ca.SX.sym("x", model.n_states)
        u = ca.SX.sym("u", model.n_inputs)
        f = model.nominal_step(x, u)
        y = model.measure(x, model.nominal)
        maps = {
            "the plant": f,
            "the plant's derivative": ca.vec(ca.jacobian(f, x)),
            "the measurement": y,
            "the base law": model.saturate(model.base_law(x, y, np.zeros(model.n_references))),
            "the observer": ca.vertcat(
                *(observer(x, stack(u, model.measured_center), y) for observer in model.observers)
            ),
        }
        findings = [
            self._steepest(name, Batched(function("map", [x, u], [value]), self.n)) for name, value in maps.items()
        ]
        return next((f for f in findings if f.violated), max(findings, key=lambda finding: finding.worst))

    def _steepest(self, name: str, f: Batched) -> Finding:
        """Look for a jump in `f`, and then for a slope that grows far from the origin.

        It halves segments toward their greater change, under which a jump keeps its height.
        """

        a = self.x
        b = self.x + 3 * self.spread * self.rng.standard_normal(self.x.shape)

        def change(a: Array, b: Array, units: Array | float = 1.0) -> Array:
            gaps = (f(a, self.u)[0] - f(b, self.u)[0]) / units
            return np.nan_to_num(np.linalg.norm(gaps, axis=1), nan=np.inf, posinf=np.inf)

        ends = np.nan_to_num([f(a, self.u)[0], f(b, self.u)[0]], posinf=0.0, neginf=0.0)
        units = np.median(abs(ends[0] - ends[1]), axis=0) + 1e-3 * np.median(abs(ends), axis=(0, 1))
        units = np.where(units > 0, units, np.abs(ends).max(axis=(0, 1)) + 1e-300)
        nudge = 1e-6 * (b - a)
        slopes = change(a, a + nudge) / np.linalg.norm(nudge, axis=1)
        near = change(a, a + nudge, units)
        far = change(1e3 * a, 1e3 * a + nudge, units)
        for _ in range(40):
            middle = (a + b) / 2
            left = (change(a, middle, units) > change(middle, b, units))[:, None]
            a = np.where(left, a, middle)
            b = np.where(left, middle, b)
        jumps = change(a, b, units)
        i = int(np.argmax(jumps))
        j = int(np.argmax(far))
        if not jumps[i] <= 1e-6 + 1e-9 * np.abs(f(a, self.u)[0][i] / units).max():
            jump = float(change(a, b)[i])
            return Finding(True, jump, a[i], f"{name} jumps by {jump:.3g}")
        growth = float(far[j] / (near.max() + 1e-12))
        if growth > 100 and "derivative" not in name:
            return Finding(True, growth, 1e3 * self.x[j], f"{name} is {growth:.3g} times as steep far from the starts")
        return Finding(
            False, float(slopes.max()), self.x[slopes.argmax()], f"{name} has slopes up to {slopes.max():.3g}"
        )

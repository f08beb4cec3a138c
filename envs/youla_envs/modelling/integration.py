"""Integrates a continuous plant over one sample, and tells whether its steps are too coarse."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import casadi as ca
import numpy as np

from youla_envs.checks import Array, check_choice
from youla_envs.modelling.distributions import Distribution
from youla_envs.modelling.implicit import linearly_implicit_euler, rosenbrock
from youla_envs.modelling.integrators import INTEGRATORS
from youla_envs.modelling.model import Model
from youla_envs.modelling.operating import first_step, ideal_episodes
from youla_envs.tracing.graph import Batched, function

IMPLICIT = "implicit"
#: The implicit method takes at least so many steps. They grow, since a new input excites the fast modes at first.
_LEAST_IMPLICIT = 6
_GRADING = 1.5
#: Before those come short steps of Euler's, as shares of the first. They take a fast mode that is not linear near its
#: new balance, from which a step of higher order would throw it far.
_LEAD_IN = 0.02, 0.05, 0.1, 0.15
#: Twice as many steps may move a state by this share of its spread: under the base's inputs, and at their limits.
_TOLERANCE = 0.02
_TOLERANCE_AT_LIMITS = 0.2
#: With more explicit steps than this, the implicit method is quicker.
_MOST_EXPLICIT = 32
_MOST_TRIED = 1024
_N_POINTS = 16


@dataclass(frozen=True, eq=False)
class Integration:
    """A `method` with `n_steps` in each sample of `dt` seconds."""

    method: str
    n_steps: int
    dt: float
    one_step: ca.Function  # (x, u, p, d, its length) -> x
    lead_in: ca.Function | None  # likewise

    @classmethod
    def of(cls, dynamics: ca.Function, method: str, substeps: int, dt: float) -> Self:
        check_choice("integrator", method, [*INTEGRATORS, IMPLICIT])
        x, *held = dynamics.sx_in()
        length = ca.SX.sym("length")

        def graph(rule: Callable[..., ca.SX]) -> ca.Function:
            return function("substep", [x, *held, length], [rule(lambda z: dynamics(z, *held), x, length)])

        if method != IMPLICIT:
            return cls(method, substeps, dt, graph(INTEGRATORS[method]), None)
        return cls(method, max(substeps, _LEAST_IMPLICIT), dt, graph(rosenbrock), graph(linearly_implicit_euler))

    def _steps(self, n_steps: int) -> list[tuple[ca.Function, float]]:
        """List the steps of a sample, each with its length."""
        if self.lead_in is None:
            return [(self.one_step, self.dt / n_steps)] * n_steps
        lengths = self.dt * np.diff(np.linspace(0, 1, n_steps + 1) ** _GRADING)
        short = [(self.lead_in, share * lengths[0]) for share in _LEAD_IN]
        lengths[0] *= 1 - sum(_LEAD_IN)
        return short + [(self.one_step, length) for length in lengths]

    def step(self) -> ca.Function:
        """Build the graph of a whole sample, (x, u, p, d) -> x⁺."""
        x, *held, _ = self.one_step.sx_in()
        after = x
        for graph, length in self._steps(self.n_steps):
            after = graph(after, *held, length)
        return function("step", [x, *held], [after])

    @np.errstate(all="ignore")
    def fault(self, model: Model, start: Distribution, episode_length: int) -> str | None:
        """Say so, with the fix, if twice as many steps give another result where the base loop goes."""
        x, u, d, spread = _visited(model, start, episode_length)
        inputs = [(u, _TOLERANCE, "")]
        for limit in (model.input_low, model.input_high):
            if np.isfinite(limit).any():
                inputs.append((np.where(np.isfinite(limit), limit, u), _TOLERANCE_AT_LIMITS, " at the input's limits"))
        one_step = Batched(self.one_step, len(x))
        lead_in = Batched(self.lead_in or self.one_step, len(x))

        def after(u: Array, n_steps: int) -> Array:
            state = x
            for graph, length in self._steps(n_steps):
                batched = one_step if graph is self.one_step else lead_in
                (state,) = batched(state, u, model.nominal, d, length)
            return state

        def places_too_coarse(n_steps: int) -> list[str]:
            places = []
            for u, tolerance, place in inputs:
                coarse = after(u, n_steps)
                fine = after(u, 2 * n_steps)
                is_fine = np.abs(coarse - fine) <= tolerance * (spread + np.minimum(abs(coarse - x), abs(fine - x)))
                is_defined = np.isfinite(one_step(x, u, model.nominal, d, 1e-12 * self.dt)[0])
                if (is_defined.all(axis=1) & ~is_fine.all(axis=1)).mean() > 0.5:
                    places.append(place)
            return places

        places = places_too_coarse(self.n_steps)
        if not places:
            return None
        enough = 2 * self.n_steps
        while enough <= _MOST_TRIED and places_too_coarse(enough):
            enough *= 2
        fix = f"Pass substeps={enough}." if enough <= _MOST_TRIED else "Shorten dt, or take the fastest modes out."
        if self.method != IMPLICIT and enough > _MOST_EXPLICIT:
            fix = 'The plant is stiff: pass integrator="implicit", and leave out substeps.'
        return f"The integration is too coarse{places[0]}: twice as many substeps give another plant. {fix}"


def _visited(model: Model, start: Distribution, episode_length: int) -> tuple[Array, Array, Array, Array]:
    """Return a few states of the base loop with their inputs and disturbances, and the spread of each state.

    If the loop does not hold, which a coarse step may cause, they are the starts.
    """
    x, _, u, _, r, d = ideal_episodes(model, start, min(episode_length, 300), 8)
    held = (np.abs(x) < 1e6 * (1 + np.abs(start.center))).all(axis=(0, 2))
    rng = np.random.default_rng(0)
    if held.mean() > 0.5:
        x, u, d = (np.concatenate(signal[:, held]) for signal in (x, model.with_reference(u, r), d))
        rows = rng.integers(len(x), size=_N_POINTS)
        return x[rows], u[rows], d[rows], x.std(axis=0) + 1e-6 * np.abs(x).max(axis=0) + 1e-12
    x = start.sample(rng, _N_POINTS)
    x += 1e-3 * rng.standard_normal(x.shape) * (x == 0)  # at rest, even a mode that explodes stands still
    u = np.tile(first_step(model, start.center).u, (_N_POINTS, 1))
    return x, u, np.tile(model.disturbance_center, (_N_POINTS, 1)), np.abs(x).max(axis=0)

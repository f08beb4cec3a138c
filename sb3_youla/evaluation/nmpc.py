"""Nonlinear model predictive control, from a task's traced model."""

from typing import Any

import casadi as ca
import numpy as np

from sb3_youla.evaluation.cost import Planner
from youla_envs.checks import Array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes
from youla_envs.modelling.gains import jacobians
from youla_envs.tracing.graph import Batched, function


class NMPC(Planner):
    """At each step, minimises the cost over `horizon` steps from the observer's estimate, with IPOPT.

    It plans on the nominal plant without noise or contacts, holds the reference at its present value,
    and starts each solve from the last plan. After a failed solve it applies the base law, and counts
    that in `failed_solves`. Pass it to `evaluate` in place of a policy. It has no guarantee.

    It sees each measurement before it acts, the first included: the observer starts from it, and each plan
    starts from the estimate moved onto it. A lagging estimate alone cannot balance the pendulum.

    :param horizon: The paper has 30 for the magnet and 22 for the pendulum.
    """

    _estimates: Array

    def __init__(self, horizon: int = 30, *, max_iterations: int = 200) -> None:
        self.horizon, self.max_iterations = (
            as_count("horizon", horizon),
            as_count("max_iterations", max_iterations, 0),
        )

    def prepare(self, loop: ClosedLoop) -> None:
        model, n, m = loop.model, loop.model.n_states, loop.model.n_inputs
        x, u, r = ca.SX.sym("x", n), ca.SX.sym("u", m), ca.SX.sym("r", model.n_references)
        total = u + r if model.n_references else u
        step = function("step", [x, u, r], [model.step(x, total, model.nominal)])
        y = ca.SX.sym("y", model.n_measurements)
        C = jacobians(model.measure, model.initial_estimate, model.nominal)[0]
        self._onto = function("onto", [x, y], [x + ca.DM(np.linalg.pinv(C)) @ (y - model.measure(x, model.nominal))])
        self._observer = function("observer", [x, u, y, r], [model.observers[0](x, total, y)])

        # Column k of a plan is the input at step k, then the state that it leads to.
        plan, state, guess, cost, defects, columns = ca.SX.sym("plan", m + n, self.horizon), x, x, 0, [], []
        for k in range(self.horizon):
            cost += model.cost(state, plan[:m, k], r)
            defects.append(plan[m:, k] - step(state, plan[:m, k], r))
            state = plan[m:, k]
            base = model.saturate(model.base_law(guess, model.measure(guess, model.nominal), r))
            guess = model.constraint(step(guess, base, r), model.nominal)
            columns += [base, guess]
        problem = {"x": ca.vec(plan), "p": ca.vertcat(x, r), "f": cost, "g": ca.vertcat(*defects)}
        ipopt = {"print_level": 0, "sb": "yes", "max_iter": self.max_iterations, "tol": 1e-5, "mu_init": 1e-2}
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._solver = ca.nlpsol("nmpc", "ipopt", problem, {"ipopt": ipopt, **quiet})
        self._base_plan = function("base_plan", [x, r], [ca.vertcat(*columns)])
        limits = np.append(model.input_low, [-np.inf] * n), np.append(model.input_high, [np.inf] * n)
        self._bounds = {
            "lbx": np.tile(limits[0], self.horizon),
            "ubx": np.tile(limits[1], self.horizon),
            "lbg": 0,
            "ubg": 0,
        }
        self.failed_solves = 0

    def __call__(self, episodes: Episodes) -> Array:
        model, size = episodes.loop.model, episodes.size
        y, r = episodes.measurement, episodes.reference
        if episodes.n_steps == 0:
            self._begin(episodes)
        base = np.nan_to_num(self._act(episodes.controller_memory, y, r, 0.0)[0])
        u, (starts,) = base.copy(), self._correct(self._estimates, y)
        for i in range(size):
            self._plans[i] = plan = self._solve(starts[i], r[i], self._plans[i])
            if plan is None:
                self.failed_solves += 1
            else:
                u[i] = np.clip(plan[0, : model.n_inputs], model.input_low, model.input_high)
        (self._estimates,) = self._observe(self._estimates, u, y, r)
        return u - base

    def _begin(self, episodes: Episodes) -> None:
        model, size = episodes.loop.model, episodes.size
        self._act, self._observe = Batched(episodes.loop.controller.act, size), Batched(self._observer, size)
        self._plans: list[Array | None] = [None] * size
        self._correct = Batched(self._onto, size)
        (self._estimates,) = self._correct(model.initial_estimate, episodes.measurement)

    def _solve(self, estimate: Array, r: Array, last: Array | None) -> Array | None:
        if not np.isfinite(estimate).all():
            return None
        guess: Any = self._base_plan(estimate, r) if last is None else np.vstack([last[1:], last[-1:]]).ravel()
        solution = self._solver(x0=guess, p=np.concatenate([estimate, r]), **self._bounds)
        return solution["x"].full().reshape(self.horizon, -1) if self._solver.stats()["success"] else None

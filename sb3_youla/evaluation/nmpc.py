"""Nonlinear model predictive control, from a task's traced model."""

from typing import Any

import casadi as ca
import numpy as np

from sb3_youla.episodes.runner import Planner
from youla_envs.checks import Array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes
from youla_envs.loop.setpoints import SetpointLine
from youla_envs.modelling.gains import jacobians
from youla_envs.tracing.graph import Batched, function, pieces, stack


class NMPC(Planner):
    """A nonlinear model predictive controller, to compare a policy with.

    At each step, minimises the cost over `horizon` steps from the observer's estimate, with IPOPT.

    It plans on the nominal plant without noise or contacts, with the task's delay and limits. It follows the
    setpoint through any preview and holds it from there. It holds a measured disturbance at its present value, and
    any other at its centre. It starts each solve from the last plan.
    After a failed solve it applies the base law, and counts that in `failed_solves`. Pass it to `evaluate` in
    place of a policy. It has no guarantee.

    It sees each measurement before it acts, the first included: the observer starts from it, and each plan
    starts from the estimate moved onto it. A lagging estimate alone cannot balance the pendulum.

    ```python
    print(sy.evaluate(sy.NMPC(horizon=10), "CruiseControl-v0", 2).relative_cost)
    ```

    :param horizon: The paper has 30 for the magnet and 22 for the pendulum.
    :param max_iterations: Of IPOPT, in each solve.
    """

    _estimates: Array

    def __init__(self, horizon: int = 30, *, max_iterations: int = 200) -> None:
        self.horizon = as_count("horizon", horizon, most=10_000)
        self.max_iterations = as_count("max_iterations", max_iterations, 0)

    def wire(self, loop: ClosedLoop) -> ClosedLoop:
        """Return the loop in which it gives the whole input, while the base law runs along."""
        return loop.changed(wiring="direct", watched=True, innovation_filter=None)

    def prepare(self, loop: ClosedLoop) -> None:
        model = loop.model
        n = loop.model.n_states
        m = loop.model.n_inputs
        x = ca.SX.sym("x", n)
        u = ca.SX.sym("u", m)
        r = ca.SX.sym("r", model.n_references)
        d = ca.SX.sym("d", len(model.measured))
        driving = stack(model.with_reference(u, r), d)
        step = function("step", [x, u, r, d], [model.known_step(x, driving, model.nominal)])
        y = ca.SX.sym("y", model.n_measurements)
        C = jacobians(model.measure, model.initial_estimate, model.nominal, by=[0])[0]
        self._onto = function("onto", [x, y], [x + ca.DM(np.linalg.pinv(C)) @ model.innovation(x, y)])
        self._observer = function("observer", [x, u, y, r, d], [model.observers[0](x, driving, y)])

        # A plan begins where the inputs that are under way will have taken the plant.
        past, inputs = pieces("past", [m] * model.n_past_inputs)
        earlier = ca.SX.sym("earlier", loop.controller.memory.sizes["setpoints"])
        line = SetpointLine.of(model, r, earlier, ca.SX(1))
        soonest = min(model.delays)
        if self.horizon <= model.delay - soonest:
            raise ValueError(f"The inputs' delays differ by {model.delay - soonest} samples. Use a longer horizon.")
        state = x
        for k in range(soonest):
            state = step(state, model.arriving([u] * (k + 1) + inputs), r, d)  # no u has arrived yet
        # Column k of a plan is the input at step k, then the state that it leads to.
        plan = ca.SX.sym("plan", m + n, self.horizon)
        guess = state
        cost = 0
        constraints = []
        columns = []
        limited = np.flatnonzero(np.isfinite(model.input_step)).tolist()
        last = inputs[0] if inputs else plan[:m, 0]
        for k in range(self.horizon):
            change = plan[:m, k] - last
            last = plan[:m, k]
            inputs = [last, *inputs]
            setpoint = line.ahead(soonest + k)
            cost += model.full_cost(state, last, setpoint, change)
            after = step(state, model.arriving([u] * soonest + inputs), r, d)
            constraints += [plan[m:, k] - after, *(change[i] for i in limited)]
            state = plan[m:, k]
            base = model.saturate(model.base_law(guess, model.measure(guess, model.nominal), setpoint, d))
            guess = model.constraint(step(guess, base, r, d), model.nominal)
            columns += [base, guess]
        given = stack(x, r, d, earlier, past)
        problem = {"x": ca.vec(plan), "p": given, "f": cost, "g": stack(*constraints)}
        ipopt = {"print_level": 0, "sb": "yes", "max_iter": self.max_iterations, "tol": 1e-5, "mu_init": 1e-2}
        quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
        self._solver = ca.nlpsol("nmpc", "ipopt", problem, {"ipopt": ipopt, **quiet})
        self._base_plan = function("base_plan", [given], [stack(*columns)])
        limits = np.append(model.input_low, [-np.inf] * n), np.append(model.input_high, [np.inf] * n)
        slack = np.tile(np.append(np.zeros(n), model.input_step[limited]), self.horizon)
        low, high = (np.tile(limit, self.horizon) for limit in limits)
        self._bounds = {"lbx": low, "ubx": high, "lbg": -slack, "ubg": slack}
        self.failed_solves = 0

    def __call__(self, episodes: Episodes) -> Array:
        if episodes.n_steps == 0:
            self._begin(episodes)
        memory = episodes.controller_memory
        given = episodes.given.values()
        y = episodes.measurement
        r = episodes.given["r"]
        d = episodes.given.get("d", r[:, :0])
        layout = episodes.loop.controller.memory
        past = memory[:, layout["past_inputs"]]
        earlier = memory[:, layout["setpoints"]]
        if episodes.n_steps == 0:
            earlier = np.tile(r, SetpointLine.length(episodes.loop.model))
        u = np.nan_to_num(self._base(memory, *given)[0])
        (starts,) = self._correct(self._estimates, y)
        for i in range(episodes.size):
            plan = self._solve(np.concatenate([starts[i], r[i], d[i], earlier[i], past[i]]), self._plans[i])
            self._plans[i] = plan
            if plan is None:
                self.failed_solves += 1
            else:
                u[i] = plan[0, : u.shape[1]]
        _, _, sent, _ = self._act(memory, *given, u, self._gains)
        (self._estimates,) = self._observe(self._estimates, sent, y, r, d)
        return u

    def _begin(self, episodes: Episodes) -> None:
        loop = episodes.loop
        size = episodes.size
        self._base = Batched(loop.controller.base, size)
        self._act = Batched(loop.controller.act_with, size)
        self._observe = Batched(self._observer, size)
        self._correct = Batched(self._onto, size)
        self._gains = np.array(list(loop.circuit.gain_values.values()))
        self._plans: list[Array | None] = [None] * size
        (self._estimates,) = self._correct(loop.model.initial_estimate, episodes.measurement)

    def _solve(self, given: Array, last: Array | None) -> Array | None:
        if not np.isfinite(given).all():
            return None
        guess: Any = self._base_plan(given) if last is None else np.vstack([last[1:], last[-1:]]).ravel()
        solution = self._solver(x0=guess, p=given, **self._bounds)
        return solution["x"].full().reshape(self.horizon, -1) if self._solver.stats()["success"] else None

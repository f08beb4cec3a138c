"""Runs the stepwise and the strongest attack on one policy."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.evaluation.ascent import CompiledHarm, Harm, ascend
from sb3_youla.evaluation.autograd import AutogradHarm, attack_with_autograd
from sb3_youla.evaluation.cost import Evaluation, read_starts
from sb3_youla.evaluation.runner import Runner, Trial
from sb3_youla.policies.access import PolicyLike, policy_for
from youla_envs.checks import Array, as_count, as_positive
from youla_envs.tracing.graph import Batched

ROUNDS = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Attack(Evaluation):
    """`base_costs` are those of the base controller without attack or noise."""

    #: (episodes, steps, measurements)
    perturbations: Array
    #: At the last step, of the true state and of the attacked measurement; None if the task defines none.
    deviations: Array | None
    measured_deviations: Array | None


class Attacker:
    """Attacks one policy, on one set of starts, at any size. The strongest attack also starts from its last result."""

    def __init__(
        self,
        policy: PolicyLike,
        env: EnvLike,
        x0: ArrayLike | None,
        horizon: int,
        iterations: int | None,
        n_episodes: int,
        seed: int,
        rounds: int = ROUNDS,
    ) -> None:
        env = as_vec_env(env)
        loop = traced_loop(env, "An attack differentiates the plant, so it")
        self.policy = policy_for(policy, env)
        self.horizon = as_count("horizon", horizon, most=10_000)
        self.iterations = None if iterations is None else as_count("iterations", iterations, most=10_000)
        self.rounds = as_count("rounds", rounds, 0, most=10_000)
        starts, n_episodes = read_starts(x0, n_episodes, loop.model.n_states)
        self._rng = np.random.default_rng(as_count("seed", seed, 0))
        starts, values = loop.draws.draw(self._rng, n_episodes, starts)
        trial = Trial(starts, values, None, loop.n_steps, np.float64)
        runner = Runner.of(self.policy, loop)
        self.loop = runner.loop
        self.net = runner.net
        self.states = runner.first_states(trial)
        self.rollouts = Rollouts.given(self.loop, self.states)
        (self.base_costs,) = Runner.of(None, loop).costs(trial)
        #: Perturbations of size 1 from which the next search also starts.
        self.shapes: list[Array] = []

    def __call__(self, epsilon: float, aim: str = "cost", enough: float = np.inf, quickly: bool = False) -> Attack:
        """`aim` is "cost", or the name of a deviation. The search may stop at a mean harm above `enough`."""
        stepwise = self._stepwise(as_positive("epsilon", epsilon, or_zero=True), self.iterations or 1)
        if self.iterations is not None or not epsilon:
            return self._result(*stepwise)
        harm = self._harm(aim)
        radius = epsilon * (1 - 1e-14)
        rounds = 0 if quickly else self.rounds
        starts = [stepwise[2], *(radius * shape for shape in self.shapes)]
        if aim != "cost":  # whose gradient sees only the end of an episode
            starts.append(ascend(self._harm("cost"), radius, starts[:1], self._rng, rounds // 5).delta)
        delta = ascend(harm, radius, starts, self._rng, rounds, enough).delta
        self.shapes = [delta / epsilon]
        return self._result(*self._replay(delta), delta)

    def _stepwise(self, epsilon: float, iterations: int) -> tuple[Array, Array, Array]:
        if self.net is None:
            return attack_with_autograd(self.policy, self.loop, self.states, epsilon, self.horizon, iterations)
        costs, last, perturbations = self.rollouts.attack(self.net.packed(), epsilon, self.horizon, iterations)
        return costs[0], last[0], perturbations[0]

    def _harm(self, aim: str) -> Harm:
        loop = self.loop
        if aim != "cost":
            distance = getattr(loop.model, aim)
            if distance is None:
                raise ValueError(f"The task has no {aim} to aim at. Give it {aim}=.")
            loop = loop.judged_by(distance, measured=aim == "measured_deviation")
        if self.net is None:
            return AutogradHarm(self.policy, loop, self.states)
        return CompiledHarm(replace(self.rollouts, loop=loop), self.net.packed())

    def _replay(self, delta: Array) -> tuple[Array, Array]:
        """The costs and the last loop states."""
        if self.net is None:
            harm = AutogradHarm(self.policy, self.loop, self.states)
            return harm(delta), harm.last_states(delta)
        costs, last, _ = self.rollouts.run(self.net.packed(), delta)
        return costs[0], last[0]

    def _result(self, costs: Array, last: Array, perturbations: Array) -> Attack:
        model = self.loop.model
        _, y, r, *_ = Batched(self.loop.graphs.observe, len(last))(last, 0.0, perturbations[:, -1])

        def distances(distance: ca.Function | None, points: Array) -> Array | None:
            if distance is None:
                return None
            return np.where(costs < np.inf, Batched(distance, len(y))(points, r)[0][:, 0], np.inf)

        return Attack(
            costs,
            self.base_costs,
            perturbations=perturbations,
            deviations=distances(model.deviation, last[:, self.loop.graphs.state["plant"]]),
            measured_deviations=distances(model.measured_deviation, y),
        )

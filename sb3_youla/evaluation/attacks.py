"""Adversarial attacks on the measurement."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import as_vec_env, traced_loop
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.evaluation.autograd import attack_with_autograd
from sb3_youla.evaluation.cost import Evaluation, read_starts
from sb3_youla.policies.access import compiled_network, policy_for, silent_network
from youla_envs.checks import Array, as_array, as_count, as_positive, check_choice
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import signal_sizes
from youla_envs.progress import waiting
from youla_envs.tracing.graph import Batched


@dataclass(frozen=True, eq=False, kw_only=True)
class Attack(Evaluation):
    """`base_costs` are those of the base controller without attack or noise."""

    #: (episodes, steps, measurements)
    perturbations: Array
    #: At the last step, of the true state and of the attacked measurement; None if the task defines none.
    deviations: Array | None
    measured_deviations: Array | None


@dataclass(frozen=True, eq=False)
class AttackCurve:
    """The mean cost at each attack size."""

    sizes: Array
    costs: Array
    base_cost: float

    @property
    def relative_costs(self) -> Array:
        return np.array([Evaluation(cost, np.array(self.base_cost)).relative_cost for cost in self.costs])


class Attacker:
    """Attacks one policy, on one set of starts, at any size."""

    def __init__(
        self,
        policy: Any,
        env: Any,
        x0: ArrayLike | None,
        horizon: int,
        iterations: int,
        n_episodes: int,
        seed: int,
    ) -> None:
        env = as_vec_env(env)
        loop = traced_loop(env, "An attack differentiates the plant, so it")
        self.policy = policy_for(policy, env)
        self.loop = loop.base if policy is None else loop
        self.horizon = as_count("horizon", horizon, most=10_000)
        self.iterations = as_count("iterations", iterations, most=10_000)
        starts, n_episodes = read_starts(x0, n_episodes, loop.model.n_states)
        self.states = loop.draw_states(np.random.default_rng(as_count("seed", seed, 0)), n_episodes, starts)
        self.rollouts = Rollouts.given(self.loop, self.states)
        self.net = silent_network(loop) if policy is None else compiled_network(self.policy)
        self.base_costs = replace(self.rollouts, loop=loop.base).run(silent_network(loop).packed()).costs[0]

    def __call__(self, epsilon: float) -> Attack:
        loop, settings = self.loop, (as_positive("epsilon", epsilon, or_zero=True), self.horizon, self.iterations)
        if self.net is None:
            costs, last, perturbations = attack_with_autograd(self.policy, loop, self.states, *settings)
        else:
            costs, last, perturbations = (part[0] for part in self.rollouts.attack(self.net.packed(), *settings))
        _, y, r = Batched(loop.graphs.observe, len(last))(last, 0.0, perturbations[:, -1])

        def distances(distance: Any, points: Array) -> Array | None:
            return (
                None
                if distance is None
                else np.where(costs < np.inf, Batched(distance, len(y))(points, r)[0][:, 0], np.inf)
            )

        return Attack(
            costs,
            self.base_costs,
            perturbations=perturbations,
            deviations=distances(loop.model.deviation, last[:, : loop.model.n_states]),
            measured_deviations=distances(loop.model.measured_deviation, y),
        )


@waiting("Attacking")
def attack(
    policy: Any,
    env: Any,
    epsilon: float,
    x0: ArrayLike | None = None,
    horizon: int = 10,
    iterations: int = 10,
    *,
    n_episodes: int = 100,
    seed: int = 0,
) -> Attack:
    """Run without noise while an attacker adds δ, with ‖δ‖₂ ≤ `epsilon`, to every measurement.

    At each step it picks δ to raise the cost of the next `horizon` steps. One iteration is the
    paper's attack, δ = ε·g/‖g‖. More are projected gradient ascent, of which the best iterate is kept.
    An attack that finds little proves nothing: a stronger one may exist.
    """
    return Attacker(policy, env, x0, horizon, iterations, n_episodes, seed)(epsilon)


def typical_attack_size(loop: ClosedLoop) -> float:
    """The typical size of the smallest innovation."""
    return float(signal_sizes(ClosedLoop(loop.task))[0][: loop.model.n_measurements].min())


@waiting("Measuring the attack curve")
def attack_curve(
    policy: Any,
    env: Any,
    sizes: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    horizon: int = 10,
    iterations: int = 10,
    *,
    n_episodes: int = 100,
    seed: int = 0,
) -> AttackCurve:
    """`attack` at each of `sizes`: by default, eleven up to half the typical size of the smallest innovation."""
    attacker = Attacker(policy, env, x0, horizon, iterations, n_episodes, seed)
    sizes = np.linspace(0, typical_attack_size(attacker.loop) / 2, 11) if sizes is None else sizes
    sizes = as_array("sizes", sizes, (None,))
    return AttackCurve(sizes, np.array([attacker(size).mean_cost for size in sizes]), float(attacker.base_costs.mean()))


def has_critical_size(loop: ClosedLoop) -> bool:
    return loop.model.deviation is not None and loop.task.critical_deviation is not None


@waiting("Searching for the critical attack size")
def critical_attack_size(
    policy: Any,
    env: Any,
    x0: ArrayLike | None = None,
    horizon: int = 10,
    iterations: int = 10,
    *,
    on: str = "state",
    limit: float | None = None,
    n_episodes: int = 100,
    seed: int = 0,
) -> float:
    """The smallest attack size found at which the mean deviation at the last step passes the task's limit.

    The deviation is not monotone in the size. So sizes rise in steps of 15% to the first crossing,
    which is then bisected to 0.25%. The result is 0 if the limit is passed without an attack, and
    infinite if no size up to 100 times the typical innovation passes it.

    :param on: "state", or "measurement" for the attacked measurement. The paper's definition is
        `on="measurement", iterations=1`.
    :param limit: In place of the task's `critical_deviation`.
    """
    check_choice("value of `on`", on, ("state", "measurement"))
    attacker = Attacker(policy, env, x0, horizon, iterations, n_episodes, seed)
    task, name = attacker.loop.task, "deviation" if on == "state" else "measured_deviation"
    limit = task.critical_deviation if limit is None else as_positive("limit", limit)
    if getattr(task.model, name) is None or limit is None:
        raise ValueError(f"The task does not say what is critical. Give it {name}= and critical_deviation=.")

    def critical(size: float) -> bool:
        return not getattr(attacker(size), f"{name}s").mean() <= limit

    if critical(0.0):
        return 0.0
    typical = typical_attack_size(attacker.loop)
    low, high = 0.0, typical / 30
    while not critical(high):
        low, high = high, 1.15 * high
        if high > 100 * typical:
            return np.inf
    while high - low > 0.0025 * high and high > 1e-9 * typical:
        middle = (low + high) / 2
        low, high = (low, middle) if critical(middle) else (middle, high)
    return high

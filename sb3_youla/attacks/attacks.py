"""Adversarial attacks on the measurement, and what is measured with them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.attacks.ascent import CompiledHarm, Harm, ascend
from sb3_youla.attacks.autograd import AutogradHarm, attack_with_autograd
from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.episodes.runner import Runner, Trial
from sb3_youla.evaluation.cost import Evaluation, read_starts
from youla_envs.checks import Array, as_array, as_count, as_positive, check_choice
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import innovation_sizes
from youla_envs.progress import waiting
from youla_envs.tracing.graph import Batched

#: Whether an attack of this size passes the limit. The flag allows a quick search.
_Critical = Callable[[float, bool], bool]


ROUNDS = 10
#: Along a curve, a search ends after a round that raises the cost by less than this share. The next goes on from it.
_LEAST_GAIN = 5e-4


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Attack(Evaluation):
    """The result of an attack. `base_costs` are those of the base controller without attack or noise."""

    #: (episodes, steps, measurements)
    perturbations: Array
    #: At the last step, of the true state and of the attacked measurement; None if the task defines none.
    deviations: Array | None
    measured_deviations: Array | None


class Attacker:
    """An attacker of one policy, on one set of starts, at any size.

    The strongest attack also starts from its last result.
    """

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
        #: As for `ascend`.
        self.least_gain = -np.inf

    def __call__(self, epsilon: float, aim: str = "cost", enough: float = np.inf, quickly: bool = False) -> Attack:
        """Attack with the size `epsilon`.

        `aim` is "cost", or the name of a deviation. The search may stop at a mean harm above `enough`.
        """
        stepwise = self._stepwise(as_positive("epsilon", epsilon, or_zero=True), self.iterations or 1)
        if self.iterations is not None or not epsilon:
            return self._result(*stepwise)
        harm = self._harm(aim)
        radius = epsilon * (1 - 1e-14)
        rounds = 0 if quickly else self.rounds
        starts = [stepwise[2], *(radius * shape for shape in self.shapes)]
        if aim != "cost":  # whose gradient sees only the end of an episode
            starts.append(ascend(self._harm("cost"), radius, starts[:1], self._rng, rounds // 5).delta)
        delta = ascend(harm, radius, starts, self._rng, rounds, enough, self.least_gain).delta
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
        """Return the costs and the last loop states."""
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


@dataclass(frozen=True, eq=False)
class AttackCurve:
    """The mean cost at each attack size."""

    sizes: Array
    costs: Array
    base_cost: float

    @property
    def relative_costs(self) -> Array:
        return np.array([Evaluation(cost, np.array(self.base_cost)).relative_cost for cost in self.costs])


@waiting("Attacking")
def attack(
    policy: PolicyLike,
    env: EnvLike,
    epsilon: float,
    x0: ArrayLike | None = None,
    horizon: int = 10,
    iterations: int | None = None,
    *,
    n_episodes: int = 100,
    seed: int = 0,
    aim: str = "cost",
    rounds: int = ROUNDS,
) -> Attack:
    """Run without noise while an attacker adds δ, with ‖δ‖₂ ≤ `epsilon`, to every measurement.

    By default it is the strongest attack that we have, which chooses each episode's δ all at once.
    An attack that finds little proves nothing: a stronger one may exist.

    ```python
    print(sy.attack(sy.load_pretrained("MagSusp-v0"), "MagSusp-v0", 0.002, iterations=1).relative_cost)
    ```

    :param policy: A model or a policy, or None for the base controller.
    :param env: A `Task`, its env or its id.
    :param epsilon: The attack's size, in the measurements' units.
    :param x0: Start states, one episode for each row; otherwise `n_episodes` random ones, which `seed` fixes.
    :param iterations: Give it for the stepwise attack, which picks each δ to raise the cost of the next `horizon`
        steps. One iteration is the paper's, δ = ε·g/‖g‖. More are projected gradient ascent.
    :param aim: What the strongest attack raises: the "cost", or the "deviation" at the last step.
    :param rounds: The length of its search. A round replays each episode about 100 times.
    :return: The costs under attack, the perturbations and the last deviations.
    """
    check_choice("aim", aim, ("cost", "deviation"))
    if aim != "cost" and iterations is not None:
        raise ValueError("The stepwise attack aims only at the cost. Leave out iterations, or aim.")
    return Attacker(policy, env, x0, horizon, iterations, n_episodes, seed, rounds)(epsilon, aim)


def typical_attack_size(loop: ClosedLoop) -> float:
    """Return the typical size of the smallest innovation."""
    return float(innovation_sizes(loop.task).min())


@waiting("Measuring the attack curve")
def attack_curve(
    policy: PolicyLike,
    env: EnvLike,
    sizes: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    horizon: int = 10,
    iterations: int | None = None,
    *,
    n_episodes: int = 100,
    seed: int = 0,
    rounds: int = ROUNDS,
) -> AttackCurve:
    """Measure the mean cost under `attack` at each of several sizes.

    Each search goes on from the last, and ends early once a round adds less than 0.05%.

    ```python
    print(sy.attack_curve(None, "MagSusp-v0", [0.0, 0.001, 0.002], iterations=1).costs)
    ```

    :param policy: As for `attack`, and so are `env`, `x0`, `horizon`, `iterations`, `n_episodes`, `seed` and `rounds`.
    :param sizes: By default, eleven up to half the typical size of the smallest innovation.
    :return: The sizes, the mean cost at each, and the base controller's cost without attack.
    """
    attacker = Attacker(policy, env, x0, horizon, iterations, n_episodes, seed, rounds)
    attacker.least_gain = _LEAST_GAIN
    sizes = np.linspace(0, typical_attack_size(attacker.loop) / 2, 11) if sizes is None else sizes
    sizes = as_array("sizes", sizes, (None,))
    rising, places = np.unique(sizes, return_inverse=True)  # each search goes on from the last
    costs = np.array([attacker(size).mean_cost for size in rising])
    return AttackCurve(sizes, costs[places], float(attacker.base_costs.mean()))


def has_critical_size(loop: ClosedLoop) -> bool:
    return loop.model.deviation is not None and loop.task.critical_deviation is not None


@waiting("Searching for the critical attack size")
def critical_attack_size(
    policy: PolicyLike,
    env: EnvLike,
    x0: ArrayLike | None = None,
    horizon: int = 10,
    iterations: int | None = None,
    *,
    on: str = "state",
    limit: float | None = None,
    n_episodes: int = 100,
    seed: int = 0,
    rounds: int = ROUNDS,
) -> float:
    """Find the smallest attack size found at which the mean deviation at the last step passes the task's limit.

    The strongest attack aims at that deviation, and the size is bisected to 1%. Under the stepwise attack the
    deviation is not monotone in the size, so sizes rise in steps of 15% to the first crossing, which is bisected to
    0.25%. The result is 0 if the limit is passed without an attack, and infinite if no size up to 100 times the
    typical innovation passes it.

    ```python
    print(sy.critical_attack_size(None, "MagSusp-v0", iterations=1))
    ```

    :param policy: As for `attack`, and so are `env`, `x0`, `horizon`, `iterations`, `n_episodes`, `seed` and `rounds`.
    :param on: "state", or "measurement" for the attacked measurement. The paper's definition is
        `on="measurement", iterations=1`.
    :param limit: In place of the task's `critical_deviation`.
    :return: The size, in the measurements' units.
    """
    check_choice("value of `on`", on, ("state", "measurement"))
    attacker = Attacker(policy, env, x0, horizon, iterations, n_episodes, seed, rounds)
    task = attacker.loop.task
    name = "deviation" if on == "state" else "measured_deviation"
    limit = task.critical_deviation if limit is None else as_positive("limit", limit)
    if getattr(task.model, name) is None or limit is None:
        raise ValueError(f"The task does not say what is critical. Give it {name}= and critical_deviation=.")

    def critical(size: float, quickly: bool = False) -> bool:
        return not getattr(attacker(size, name, limit, quickly), f"{name}s").mean() <= limit

    if critical(0.0):
        return 0.0
    search = _from_above if iterations is None else _first_crossing
    return search(critical, typical_attack_size(attacker.loop))


def _bracket(critical: _Critical, typical: float, growth: float) -> tuple[float, float]:
    """Find a size that is not critical, and the next, which is. That one is infinite if there is none."""
    low = 0.0
    high = typical / 30
    while not critical(high, high * growth <= 100 * typical):
        low = high
        high = growth * high
        if high > 100 * typical:
            return low, np.inf
    return low, high


def _first_crossing(critical: _Critical, typical: float) -> float:
    low, high = _bracket(critical, typical, 1.15)
    return high if high == np.inf else _bisect(critical, low, high, 0.0025, 1e-9 * typical)


def _from_above(critical: _Critical, typical: float) -> float:
    """Find the critical size by coming down from a larger one.

    Each search of the strongest attack goes on from the last, and does best from one that was critical.
    """
    high = _bracket(critical, typical, 2.0)[1]
    if high == np.inf:
        return high
    while high > 1e-9 * typical and critical(0.85 * high, False):
        high *= 0.85
    return _bisect(critical, 0.85 * high, high, 0.0101, 1e-9 * typical)


def _bisect(critical: _Critical, low: float, high: float, share: float, smallest: float) -> float:
    while high - low > share * high and high > smallest:
        middle = (low + high) / 2
        low, high = (low, middle) if critical(middle, False) else (middle, high)
    return high

"""Adversarial attacks on the measurement, and what is measured with them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike
from sb3_youla.evaluation.attacker import ROUNDS, Attack, Attacker
from sb3_youla.evaluation.cost import Evaluation
from sb3_youla.policies.access import PolicyLike
from youla_envs.checks import Array, as_array, as_positive, check_choice
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import innovation_sizes
from youla_envs.progress import waiting

#: Whether an attack of this size passes the limit. The flag allows a quick search.
_Critical = Callable[[float, bool], bool]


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

    :param iterations: Give it for the stepwise attack, which picks each δ to raise the cost of the next `horizon`
        steps. One iteration is the paper's, δ = ε·g/‖g‖. More are projected gradient ascent.
    :param aim: What the strongest attack raises: the "cost", or the "deviation" at the last step.
    :param rounds: The length of its search. A round replays each episode about 100 times.
    """
    check_choice("aim", aim, ("cost", "deviation"))
    if aim != "cost" and iterations is not None:
        raise ValueError("The stepwise attack aims only at the cost. Leave out iterations, or aim.")
    return Attacker(policy, env, x0, horizon, iterations, n_episodes, seed, rounds)(epsilon, aim)


def typical_attack_size(loop: ClosedLoop) -> float:
    """The typical size of the smallest innovation."""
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
    """`attack` at each of `sizes`: by default, eleven up to half the typical size of the smallest innovation."""
    attacker = Attacker(policy, env, x0, horizon, iterations, n_episodes, seed, rounds)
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
    """The smallest attack size found at which the mean deviation at the last step passes the task's limit.

    The strongest attack aims at that deviation, and the size is bisected to 1%. Under the stepwise attack the
    deviation is not monotone in the size, so sizes rise in steps of 15% to the first crossing, which is bisected to
    0.25%. The result is 0 if the limit is passed without an attack, and infinite if no size up to 100 times the
    typical innovation passes it. The other arguments are those of `attack`.

    :param on: "state", or "measurement" for the attacked measurement. The paper's definition is
        `on="measurement", iterations=1`.
    :param limit: In place of the task's `critical_deviation`.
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
    """A size that is not critical, and the next, which is. That one is infinite if there is none."""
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
    """Each search of the strongest attack goes on from the last, and does best from one that was critical."""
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

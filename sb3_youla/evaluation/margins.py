"""Measures what a learned controller survives, beside the base controller."""

from dataclasses import replace

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.evaluation.classical import classical_margins
from sb3_youla.evaluation.limits import Violation, violations
from sb3_youla.evaluation.margin_report import AxisMargin, Failures, Linearised, Margins, Pair
from sb3_youla.evaluation.margin_search import LONG, MarginSearch, Yardstick
from sb3_youla.evaluation.simulation import simulate_loop
from sb3_youla.evaluation.transfer import NotLinearisable, linearise
from sb3_youla.evaluation.trials import OWN, Contender, Trial
from sb3_youla.policies.access import PolicyLike, compiled_network, policy_for
from youla_envs.checks import Array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.spread import draw_errors
from youla_envs.progress import waiting


@waiting("Measuring the margins")
def margins(
    policy: PolicyLike,
    env: EnvLike,
    *,
    n_episodes: int | None = None,
    n_draws: int | None = None,
    seed: int = 0,
    cost_factor: float = 2.0,
    max_error: float = 0.3,
    max_delay: float = 2.0,
) -> Margins:
    """How wrong the model may be before `policy` fails, and before the base controller does. Print the result.

    On each axis (a parameter or a gain up or down, a delay, a lag) the margin is the error at which the mean
    cost, on episodes ten times as long as the task's, passes `cost_factor` times the base controller's nominal
    cost. This is simulation, with one error at a time and without the guard. It is evidence, not proof.
    On a retuned task, the base controller is still the one with your own gains.

    :param n_episodes: For each size of error: 128, or 32 for a policy that the engine cannot run.
    :param n_draws: Episodes behind each failure rate: 4,603, or 459 for such a policy. If none fails, that
        bounds the rate by 0.1% or by 1%.
    :param max_error: The search ends at this share of a parameter or a gain, and at `max_delay` samples.
    """
    env = as_vec_env(env)
    loop, policy = replace(traced_loop(env, "margins"), spread=None), policy_for(policy, env)
    compiled = policy is None or compiled_network(policy) is not None
    n_episodes = (128 if compiled else 32) if n_episodes is None else n_episodes
    n_draws = (4603 if compiled else 459) if n_draws is None else as_count("n_draws", n_draws, most=10**7)
    yardstick, rng = Yardstick(cost_factor, max_error, max_delay), np.random.default_rng(as_count("seed", seed, 0))
    search = MarginSearch.of(loop, yardstick, n_episodes, rng)
    learned, base = search.margins(policy), search.margins(OWN)
    axes = {
        name: AxisMargin(learned[name], base[name], cap, loop.axes[name].in_samples)
        for name, cap in search.caps.items()
    }
    trials = {
        "nominal": search.trial,
        "long run": Trial.draw(search.trial.loop, rng, n_episodes, 2 * LONG * loop.n_steps),
        "quiet sensor": search.trial.without_noise(),
    }
    costs = {
        name: Pair(*(float(trial.costs(who).mean()) / trial.n_steps for who in (policy, OWN)))
        for name, trial in trials.items()
    }
    # The base may be worse without noise than with it; the learned one is not blamed for that.
    limits = {name: yardstick.limit(max(pair.base, costs["nominal"].base)) for name, pair in costs.items()}
    limits["long run"] = yardstick.limit(costs["long run"].base)
    too_costly = yardstick.limit(float(search.trial.costs(OWN).max()))
    spreads = {"nominal": {}, "within the base's margins": base}
    return Margins(
        axes=axes,
        costs_per_step=costs,
        cost_limits=limits,
        activity=list(map(Pair, *(_activity(who, loop, seed).tolist() for who in (policy, OWN)))),
        failures={
            name: _failures(policy, search.trial, spread, too_costly, n_draws, rng) for name, spread in spreads.items()
        },
        limits=_limits(policy, loop, seed),
        linearised=Pair(*(_linearised(who, loop) for who in (policy, OWN))),
        input_names=loop.model.input_names,
        cost_factor=cost_factor,
    )


def _wired(policy: Contender, loop: ClosedLoop) -> tuple[PolicyLike, ClosedLoop]:
    return (None, loop.own) if policy is OWN else (policy, loop.base if policy is None else loop)


def _activity(policy: Contender, loop: ClosedLoop, seed: int) -> Array:
    """Each input's root mean square change in a step, over the episode that follows the first."""
    policy, loop = _wired(policy, loop)
    loop = loop.lasting(2 * loop.n_steps + 1)
    inputs = simulate_loop(policy, loop, 32, seed=seed).u[:, loop.n_steps // 2 :]
    with np.errstate(over="ignore", invalid="ignore"):
        return np.nan_to_num(np.sqrt(np.mean(np.diff(inputs, axis=1) ** 2, axis=(0, 1))), nan=np.inf, posinf=np.inf)


def _limits(policy: PolicyLike, loop: ClosedLoop, seed: int) -> dict[str, Pair[Violation]]:
    pairs = map(Pair, *(violations(*_wired(who, loop), seed) for who in (policy, OWN)))
    return {loop.model.state_names[i]: pair for i, pair in zip(loop.model.limited_states, pairs, strict=True)}


def _failures(
    policy: PolicyLike, like: Trial, spread: dict[str, float], too_costly: float, n_draws: int, rng: np.random.Generator
) -> Pair[Failures]:
    loop, counts = like.loop, np.zeros(2, dtype=int)
    at_once = max(32, 30_000_000 // (like.n_steps * loop.n_noises))  # 120 MB of noise
    for first in range(0, n_draws, at_once):
        trial = Trial.draw(loop, rng, n := min(at_once, n_draws - first), like.n_steps)
        errors = [draw_errors(rng, n, spread, loop.axes)]
        counts += [np.count_nonzero(trial.costs(who, errors) > too_costly) for who in (policy, OWN)]
    return Pair(*(Failures(int(count), n_draws) for count in counts))


def _linearised(policy: Contender, loop: ClosedLoop) -> Linearised:
    try:
        L = linearise(*_wired(policy, loop))
    except NotLinearisable as error:
        return Linearised(None, [], str(error))
    return Linearised(L, classical_margins(L), "")

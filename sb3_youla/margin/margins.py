"""Measures what a learned controller survives, beside the base controller."""

import math

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.episodes.runner import LONG, Runner, Trial
from sb3_youla.evaluation.simulation import simulate_loop
from sb3_youla.margin.at_rest import AtRest, Pair, share_of
from sb3_youla.margin.margin_report import AxisMargin, Failures, Margins
from sb3_youla.margin.margin_search import MarginSearch, NoYardstick, Yardstick
from sb3_youla.policies.belonging import subject_of
from sb3_youla.policies.doubts import open_doubts
from sb3_youla.proofs.proof import loop_proof
from sb3_youla.response.violations import Violation, violations
from youla_envs.checks import as_count
from youla_envs.loop.imperfections import SAMPLES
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
    max_error: float | None = None,
    max_delay: float | None = None,
) -> Margins:
    """Measure how wrong the model may be before `policy` fails, and before the base controller does.

    The report leads with the loop linearised at rest: its classical margins, and its share, which is how much it
    tolerates of any error at the plant's input that the base controller is sure to tolerate.

    Then it simulates one error at a time, without the guard. On each axis (a parameter or a gain up or down, a delay,
    a lag, a resonance) the margin is the error at which the mean cost, on episodes ten times as long as the task's,
    passes `cost_factor` times the base controller's nominal cost, or at which it no longer comes to rest.
    A batch is judged on its own length alone, and has no figures at rest.
    On a retuned task, the base controller is still the one with your own gains.

    ```python
    print(sy.margins(sy.load_pretrained("MagSusp-v0"), "MagSusp-v0"))
    ```

    :param policy: A model or a policy, or None for the base controller.
    :param env: A `Task`, its env or its id.
    :param n_episodes: For each size of error: 128, or 32 for a policy that the engine cannot run.
    :param n_draws: Episodes behind each failure rate: 4,603, or 459 for such a policy. If none fails, that
        bounds the rate by 0.1% or by 1%.
    :param seed: Fixes the episodes.
    :param cost_factor: A controller fails at this many times the base controller's cost.
    :param max_error: The search ends at this share of a parameter or a gain. By default, where the base fails.
    :param max_delay: It ends at so many samples of delay, of lag, or of a resonance's period.
    :return: The report. Print it, or read its `verdict`, `kept`, `lost`, `share`, `proved_share` and
        `saturated_share`.
    """
    env = as_vec_env(env)
    loop = traced_loop(env, "margins").changed(spread=None)
    policy = policy_for(policy, env)
    nominal = Pair(Runner.of(policy, loop), Runner.own(loop))
    is_compiled = nominal.learned.net is not None
    if n_episodes is None:
        n_episodes = 128 if is_compiled else 32
    if n_draws is None:
        n_draws = 4603 if is_compiled else 459
    as_count("n_draws", n_draws, most=10**7)
    yardstick = Yardstick(cost_factor, max_error, max_delay)
    rng = np.random.default_rng(as_count("seed", seed, 0))

    search = MarginSearch.of(loop, yardstick, n_episodes, rng)
    runners = Pair(Runner.of(policy, search.loop), search.own)
    learned = search.margins(runners.learned)
    base = search.own_margins
    axes = {
        name: AxisMargin(learned[name], base[name], cap, in_samples=loop.draws.axes[name].unit == SAMPLES)
        for name, cap in search.caps.items()
    }
    trials = {"nominal": search.trial}
    if not loop.model.is_batch:
        trials["long run"] = Trial.draw(search.loop, rng, n_episodes, 2 * LONG * loop.n_steps, search.trial.dtype)
    trials["quiet sensor"] = search.trial.without_noise()
    costs = {name: _costs_per_step(search, runners, trial) for name, trial in trials.items()}
    if not all(math.isfinite(pair.base) for pair in costs.values()):
        raise NoYardstick(
            "The base controller diverges in some long episodes of the nominal plant. So it has no margins. Examine it "
            "with check_task."
        )
    # The base may be worse without noise than with it; the learned one is not blamed for that.
    cost_limits = {name: yardstick.limit(max(pair.base, costs["nominal"].base)) for name, pair in costs.items()}
    if "long run" in costs:
        cost_limits["long run"] = yardstick.limit(costs["long run"].base)
    too_costly = yardstick.limit(float(search.costs(search.own, search.trial).max()))
    spreads = {"nominal": {}, "within the base's margins": base}
    failures = {name: _failures(search, runners, spread, too_costly, n_draws, rng) for name, spread in spreads.items()}
    at_rest = Pair(*(AtRest.of(runner, nominal.base) for runner in nominal))
    # A cycle may be too small for the simulation to call it so, and yet leave no point to measure the share at.
    has_lost_rest = at_rest.learned.is_restless and at_rest.base.T is not None
    return Margins(
        axes=axes,
        costs_per_step=costs,
        cost_limits=cost_limits,
        activity=list(map(Pair, _activity(nominal.learned, seed), _activity(nominal.base, seed))),
        failures=failures,
        limits=_limits(nominal, seed),
        linearised=Pair(*(part.linearised for part in at_rest)),
        input_names=loop.model.input_names,
        cost_factor=cost_factor,
        at_rest=at_rest,
        measured=share_of(at_rest, loop.task.dt),
        comes_to_rest=not has_lost_rest and bool(search.settling.rests(runners.learned, [{}])[0]),
        proof=loop_proof(policy, loop),
        doubts=open_doubts(policy, env),
        subject=subject_of(policy, env),
    )


def _costs_per_step(search: MarginSearch, runners: Pair[Runner], trial: Trial) -> Pair[float]:
    return Pair(*(float(search.costs(runner, trial).mean()) / trial.n_steps for runner in runners))


def _activity(runner: Runner, seed: int) -> list[float]:
    """Measure each input's root mean square change in a step, over the episode after the first, or over a batch."""
    n_steps = runner.loop.n_steps
    if not runner.loop.model.is_batch:
        runner = runner.lasting(2 * n_steps + 1)
    inputs = simulate_loop(runner, 32, seed=seed).u[:, -n_steps - 1 :]
    with np.errstate(over="ignore", invalid="ignore"):
        change = np.sqrt(np.mean(np.diff(inputs, axis=1) ** 2, axis=(0, 1)))
    return np.nan_to_num(change, nan=np.inf, posinf=np.inf).tolist()


def _limits(runners: Pair[Runner], seed: int) -> dict[str, Pair[Violation]]:
    model = runners.base.loop.model
    pairs = map(Pair, violations(runners.learned, seed), violations(runners.base, seed))
    return {model.state_names[i]: pair for i, pair in zip(model.limited_states, pairs, strict=True)}


def _failures(
    search: MarginSearch,
    runners: Pair[Runner],
    spread: dict[str, float],
    too_costly: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Pair[Failures]:
    """Count the long episodes that cost too much, on plants from `spread`."""
    loop = runners.learned.loop
    n_steps = loop.steps_in(LONG)
    at_once = max(32, 30_000_000 // (n_steps * loop.draws.n_noises))  # 120 MB of noise
    counts = np.zeros(2, dtype=int)
    for first in range(0, n_draws, at_once):
        trial = Trial.draw(loop, rng, min(at_once, n_draws - first), n_steps, search.trial.dtype)
        errors = search.late_first(draw_errors(rng, trial.n_episodes, spread, loop.draws.axes))
        counts += [np.count_nonzero(search.drawn_costs(runner, trial, errors) > too_costly) for runner in runners]
    return Pair(*(Failures(int(count), n_draws) for count in counts))

"""Makes an engineer's tests on a controller, on the base controller and on its retuned gains."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from sb3_youla.common.env_access import EnvLike, NotTraced, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.episodes.runner import Runner, Trial
from sb3_youla.evaluation.cost import evaluate
from sb3_youla.margin.margin_report import Margins
from sb3_youla.margin.margin_search import NoYardstick
from sb3_youla.margin.margins import margins as measure_margins
from sb3_youla.policies.belonging import is_about, subject_of
from sb3_youla.policies.doubts import open_doubts
from sb3_youla.reports.costs import Costs, measure_costs, rival_gains
from sb3_youla.reports.measures import Measure, limit_measures, step_measures
from sb3_youla.reports.report import Report
from sb3_youla.reports.step_figure import step_figure
from sb3_youla.reports.verdict import Findings
from sb3_youla.response.bench import Bench
from sb3_youla.response.ceilings import KeepResponse, read_ceilings
from sb3_youla.response.meters import tracked_outputs
from sb3_youla.response.steps import StepList
from sb3_youla.response.violations import excursions
from sb3_youla.retuning.tuning import tunable_gains
from youla_envs.checks import as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.steering import limits_inside
from youla_envs.modelling.task import with_tunable_weight
from youla_envs.progress import waiting

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@waiting("Comparing with the base controller")
def compare(
    policy: PolicyLike,
    env: EnvLike,
    *,
    n_episodes: int | None = None,
    seed: int = 0,
    ceilings: KeepResponse | None = None,
    retune: bool = True,
    margins: bool | Margins = True,
) -> Report:
    """Test `policy` as an engineer would, beside the base controller and beside that controller retuned.

    It makes small and large steps of each setpoint, up and down and across its range, and steps of each load. Each is
    made from rest and held for eight episodes. It also lets the loop rest, with noise. The report has the settling
    time, the overshoot, the absolute error, the input's peak and travel, and the states' extremes. Its verdict covers
    those, the cost and the margins. On a retuned task, the base controller is still the one with your own gains.

    ```python
    print(sy.compare(None, "CruiseControl-v0", margins=False))
    ```

    :param policy: A model or a policy, or None for the base controller.
    :param env: A `Task`, its env or its id. On an env without a model, only the cost is compared.
    :param n_episodes: For the cost: 2,000, or 20 on an env without a model.
    :param seed: Fixes the episodes.
    :param ceilings: What to judge the response by, as `keep_response` takes them. By default those of the model.
    :param retune: Also retune the base law as `tune` does, and a PID's setpoint weight with it.
    :param margins: Also measure the margins. Or pass this policy's report of them.
    :return: The report. Print it, draw its `figure()`, or read its `verdict`, `worse`, `missed` and `measures`.
    """
    if ceilings is None:
        ceilings = getattr(policy, "keep_response", True) or True
    in_force = read_ceilings(ceilings, "ceilings")
    env = as_vec_env(env)
    seed = as_count("seed", seed, 0)
    try:
        loop = traced_loop(env).changed(spread=None)
    except NotTraced as error:
        costs = Costs.of(evaluate(policy, env, 20 if n_episodes is None else n_episodes, seed=seed))
        cause = f"That needs the plant's model, but {error.reason}."
        doubts = open_doubts(getattr(policy, "policy", policy), env)
        return Report(costs, [], in_force, None, Findings(costs, [], in_force, None, cause, cause, doubts=doubts), None)
    n_episodes = as_count("n_episodes", 2000 if n_episodes is None else n_episodes, most=10**8)
    policy = policy_for(policy, env)
    subject = subject_of(policy, env)
    if isinstance(margins, Margins) and not is_about(margins, subject):
        margins = True
    found, no_margins = _margins(policy, env, seed, margins)

    gains: dict[str, float] = {}
    if loop.circuit.is_retuned:
        gains = {name: loop.circuit.gain_values[name] for name in tunable_gains(loop)}
    elif retune:
        loop = ClosedLoop.of(with_tunable_weight(loop.task), **loop.options)
        gains = rival_gains(policy, loop, in_force)
    if gains:  # under a spread, even an empty one, one kernel serves all gains
        loop = loop.changed(spread={})
    costs = measure_costs(policy, loop, gains, n_episodes, seed)
    rng = np.random.default_rng(seed)
    measures, draw = _make_steps(policy, loop, gains, rng)
    measures += _try_limits(policy, loop, gains, rng)
    is_stepped = any(each.figure == "error" for each in measures)
    no_steps = "" if is_stepped else "No steps were made, since the task has none that the base controller follows."
    can_be_kept = bool(tracked_outputs(loop.model))
    bypasses = policy is not None and loop.circuit.steering is None and limits_inside(loop.model)
    doubts = open_doubts(policy, env)
    findings = Findings(costs, measures, in_force, found, no_steps, no_margins, can_be_kept, bypasses, doubts)
    return Report(costs, measures, in_force, found, findings, draw, subject)


def _margins(policy: PolicyLike, env: EnvLike, seed: int, given: bool | Margins) -> tuple[Margins | None, str]:
    """Return the margins, or else why there are none."""
    if isinstance(given, Margins):
        return given, ""
    if not given:
        return None, ""
    try:
        return measure_margins(policy, env, seed=seed), ""
    except NoYardstick as error:
        return None, str(error)


def _runners(policy: PolicyLike, loop: ClosedLoop, gains: dict[str, float]) -> dict[str, Runner]:
    """Return the controllers that stand beside the base."""
    retuned = {"retuned": Runner.of(None, loop.changed(gains=gains))} if gains else {}
    return retuned | {"learned": Runner.of(policy, loop)}


def _make_steps(
    policy: PolicyLike, loop: ClosedLoop, gains: dict[str, float], rng: np.random.Generator
) -> tuple[list[Measure], Callable[[], Figure] | None]:
    """Return the rows of the steps and the rest, and what draws them. A batch has neither."""
    if loop.model.is_batch:
        return [], None
    bench = Bench.of(loop, StepList.usual(loop), rng, np.float64)
    runners = _runners(policy, bench.loop, gains)
    figures = {who: bench.figures(runner) for who, runner in runners.items()}
    return step_measures(bench, figures), partial(
        step_figure, bench, {"base": Runner.own(bench.loop)} | runners, figures
    )


def _try_limits(
    policy: PolicyLike, loop: ClosedLoop, gains: dict[str, float], rng: np.random.Generator
) -> list[Measure]:
    if not loop.model.limited_states:
        return []
    trial = Trial.like_an_env(loop, rng, 1000, None)
    others = {who: excursions(runner, trial) for who, runner in _runners(policy, loop, gains).items()}
    return limit_measures(loop.model, excursions(Runner.own(loop), trial), others)

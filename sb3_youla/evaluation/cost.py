"""The cost of a policy, beside the base controller's on the same draws."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.common.env_access import EnvLike, NotTraced, as_vec_env, traced_loop
from sb3_youla.common.intervals import half_width, ratios_without_each
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.engine.arrays import require_memory
from sb3_youla.episodes.playing import play, unnormalised_rewards
from sb3_youla.episodes.runner import Planner, Runner, Trial
from sb3_youla.episodes.runtime_driver import RuntimeDriver
from sb3_youla.guard.guard import Guard, choose_guard, guarded
from youla_envs.checks import Array, as_array, as_count, check_choice
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.conditions import CONDITIONS
from youla_envs.progress import waiting

#: The options of an env that `evaluate` and `simulate` can override.
_OVERRIDES = (*CONDITIONS, "setpoint", "disturbance", "gains")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """The costs of a policy and of the base controller, with one entry for each episode.

    An episode that diverged costs infinity.
    """

    costs: Array
    base_costs: Array
    #: Of a planner such as NMPC: the steps at which it fell back on the base law.
    failed_solves: int = 0
    #: With a guard: whether it fell back to the base controller in each episode.
    fell_back: Array | None = None
    #: With a guard: why it held Q back in each episode, as `Controller.reason` says it, or "" if it never did.
    reasons: Array | None = None

    @property
    def mean_cost(self) -> float:
        return float(self.costs.mean())

    @property
    def base_cost(self) -> float:
        return float(self.base_costs.mean())

    @property
    def relative_cost(self) -> float:
        if not 0 < self.base_cost < np.inf:
            raise ValueError(
                f"The base controller's cost is {self.base_cost:.4g}, so a cost relative to it means nothing. "
                "Compare mean_cost with base_cost."
            )
        return self.mean_cost / self.base_cost

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of `relative_cost`. It knows nothing of failures too rare to be among these episodes."""
        ratio = self.relative_cost
        if not np.isfinite(ratio):
            return ratio, ratio
        half = half_width([ratios_without_each(self.costs, self.base_costs)])
        least = 0.0 if (self.costs >= 0).all() else -np.inf
        return max(ratio - half, least), ratio + half

    def __repr__(self) -> str:
        text = f"Mean cost of {self.costs.size:,} episodes: {self.mean_cost:.4g}, base: {self.base_cost:.4g}."
        if 0 < self.base_cost < np.inf:
            text += f" Relative cost: {self.relative_cost:.3f}."
            if self.costs.size > 1 and np.isfinite(self.costs).all():
                text += " Its 95% interval: {:.3f} to {:.3f}.".format(*self.interval)
        n_diverged = np.count_nonzero(~np.isfinite(self.costs))
        if n_diverged:
            text += f" {n_diverged:,} diverged."
        if self.fell_back is not None:
            text += f" The guard fell back in {np.count_nonzero(self.fell_back):,}."
        if self.failed_solves:
            text += f" {self.failed_solves:,} solves failed."
        return text


def read_starts(x0: ArrayLike | None, n_episodes: int, n_states: int | None) -> tuple[Array | None, int]:
    """Return the rows of `x0`, and the number of episodes."""
    if x0 is None:
        return None, as_count("n_episodes", n_episodes, most=10**8)
    starts = as_array("x0", np.atleast_2d(x0), (None, n_states))
    return starts, as_count("The number of rows of x0", len(starts))


def read_overrides(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the names of the options that `evaluate` and `simulate` take, and leave out those that are None."""
    for name in options:
        check_choice("argument", name, _OVERRIDES)
    return {name: value for name, value in options.items() if value is not None}


def overridden(loop: ClosedLoop, overrides: Mapping[str, Any]) -> ClosedLoop:
    """Return `loop` with these options in place of its own. New values of parameters come on top of its own."""
    changes = dict(overrides)
    if "plant_parameters" in changes:
        changes["plant_parameters"] = {**loop.draws.plant_parameters, **changes["plant_parameters"]}
    return loop.changed(**changes)


def runner_for(policy: PolicyLike | Planner, env: VecEnv, loop: ClosedLoop, guard: Guard | bool | None) -> Runner:
    """Put what a user gave as `policy` and `guard` into `loop`, which is that of `env` or a variant of it."""
    if not isinstance(policy, Planner):
        policy = policy_for(policy, env)
    return guarded(Runner.of(policy, loop), choose_guard(guard, policy, traced_loop(env)))


def evaluate(
    policy: PolicyLike | Planner,
    env: EnvLike,
    n_episodes: int = 100,
    x0: ArrayLike | None = None,
    seed: int = 0,
    *,
    guard: bool | Guard = False,
    **options: Any,
) -> Evaluation:
    """Measure the cost of `policy` without exploration noise, and the base controller's on the same starts and noise.

    ```python
    result = sy.evaluate(sy.load_pretrained("MagSusp-v0"), "MagSusp-v0", sensor_delay=1)
    print(result.relative_cost)
    ```

    :param policy: An SB3 model, a policy, an `NMPC`, or None for the base controller.
    :param env: A `Task`, an id, a Gymnasium env or an SB3 `VecEnv`. One without a traced model is stepped, and
        its base controller is the zero action.
    :param n_episodes: The number of random starts.
    :param x0: Start states in place of those, one episode for each row.
    :param seed: Fixes the starts and the noise.
    :param guard: Run the policy under its guard, as `Controller` would. It is calibrated on what the policy
        was trained on, so it knows nothing of the errors that are set here.
    :param options: In place of the env's options of the same names: any imperfection, such as `sensor_delay`, and
        `plant_parameters`, `noise_scale`, `episode_length`, `spread`, `setpoint`, `disturbance` and `gains`.
    :return: The cost of each episode under both controllers, their means, and the `interval` of their ratio.
    """
    env = as_vec_env(env)
    seed = as_count("seed", seed, 0)
    overrides = read_overrides(options)
    needs_model = list(overrides)
    if guard:
        needs_model.append("guard")
    if isinstance(policy, Planner):
        needs_model = ["A planner"]
    try:
        loop = traced_loop(env, " and ".join(needs_model))
    except NotTraced:
        if needs_model:
            raise
        actor: Any = getattr(policy, "policy", policy)
        result = _evaluate_by_stepping(actor, env, *read_starts(x0, n_episodes, None), seed)
    else:
        starts, n_episodes = read_starts(x0, n_episodes, loop.model.n_states)
        loop = overridden(loop, overrides)
        result = evaluate_traced(runner_for(policy, env, loop, guard), loop, starts, n_episodes, seed)
    n_diverged = int(np.isinf(result.costs).sum())
    if n_diverged:
        warnings.warn(f"{n_diverged} of {len(result.costs)} episodes diverged; they cost infinity.", stacklevel=2)
    return result


@waiting("Running episodes")
def evaluate_traced(runner: Runner, loop: ClosedLoop, x0: Array | None, n_episodes: int, seed: int) -> Evaluation:
    require_memory(24 * n_episodes * loop.n_steps * loop.draws.n_noises, "This evaluation", "Use fewer episodes.")
    trial = Trial.like_an_env(loop, np.random.default_rng(seed), n_episodes, x0)
    (base_costs,) = Runner.of(None, loop).costs(trial)
    if runner.policy is None:  # which would only give the same again
        return Evaluation(base_costs, base_costs)
    (costs,), driver = runner.run(trial)
    failed_solves = driver.failed_solves if isinstance(driver, Planner) else 0
    if isinstance(driver, RuntimeDriver):
        return Evaluation(costs, base_costs, fell_back=driver.runtime.fell_back, reasons=driver.reasons)
    return Evaluation(costs, base_costs, failed_solves)


@waiting("Running episodes")
def _evaluate_by_stepping(policy: PolicyLike, env: VecEnv, x0: Array | None, n_episodes: int, seed: int) -> Evaluation:
    if getattr(env.observation_space, "wiring", None) == "direct":
        raise ValueError("A wrapped env in the direct wiring has no base controller to compare with. Unwrap it.")
    if x0 is not None and not env.has_attr("closed_loop"):
        raise ValueError("x0 needs the env of a youla_envs.Task: other envs choose their own starts. Pass seed.")
    with unnormalised_rewards(env):
        base_costs, _ = play(None, env, n_episodes, seed, x0)
        if policy is None:
            return Evaluation(base_costs, base_costs)
        costs, _ = play(policy, env, n_episodes, seed, x0)
    return Evaluation(costs, base_costs)

"""The cost of a policy, beside the base controller's on the same draws."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.vec_env import VecEnv

from sb3_youla.common.env_access import EnvLike, NotTraced, as_vec_env, traced_loop
from sb3_youla.engine.arrays import require_memory
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.evaluation.guard import Guard, GuardedDriver, choose_guard, watched
from sb3_youla.evaluation.playing import play, unnormalised_rewards
from sb3_youla.evaluation.stepping import Driver, policy_driver, simulate
from sb3_youla.policies.access import PolicyLike, compiled_network, policy_for, silent_network
from youla_envs.checks import Array, as_array, as_count
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes
from youla_envs.loop.imperfections import Setting
from youla_envs.loop.spread import Spread
from youla_envs.modelling.signals import SignalLike
from youla_envs.progress import waiting


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One entry for each episode. An episode that diverged costs infinity."""

    costs: Array
    base_costs: Array
    #: Of a planner such as NMPC: the steps at which it fell back on the base law.
    failed_solves: int = 0
    #: With a guard: whether it fell back to the base controller in each episode.
    fell_back: Array | None = None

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


class Planner(ABC):
    """A controller that works on the observer's estimate, which `evaluate` takes in place of a policy."""

    #: Counted since the last `prepare`.
    failed_solves = 0

    def wire(self, loop: ClosedLoop) -> ClosedLoop:
        """The loop that it acts in. In this one, its actions are added to the base law."""
        return loop.base

    @abstractmethod
    def prepare(self, loop: ClosedLoop) -> None:
        """Get ready for a new batch of episodes of `loop`."""

    @abstractmethod
    def __call__(self, episodes: Episodes) -> Array:
        """The actions for this step."""


def driver_for(
    policy: PolicyLike | Planner, loop: ClosedLoop, guard: Guard | None, n_episodes: int
) -> tuple[Driver, ClosedLoop]:
    """What steps a planner, a policy or the base controller, and the loop that it must run in."""
    if isinstance(policy, Planner):
        policy.prepare(loop := policy.wire(loop))
        return policy, loop
    if guard is not None:
        return GuardedDriver(policy, loop := watched(loop), guard, n_episodes), loop
    return policy_driver(policy, loop), loop.base if policy is None else loop


def read_starts(x0: ArrayLike | None, n_episodes: int, n_states: int | None) -> tuple[Array | None, int]:
    """The rows of `x0`, and the number of episodes."""
    if x0 is None:
        return None, as_count("n_episodes", n_episodes, most=10**8)
    starts = as_array("x0", np.atleast_2d(x0), (None, n_states))
    return starts, as_count("The number of rows of x0", len(starts))


def evaluate(
    policy: PolicyLike | Planner,
    env: EnvLike,
    n_episodes: int = 100,
    x0: ArrayLike | None = None,
    seed: int = 0,
    *,
    plant_parameters: Mapping[str, Any] | None = None,
    sensor_delay: Setting | None = None,
    actuator_delay: Setting | None = None,
    actuator_lag: Setting | None = None,
    sensor_gain: Setting | None = None,
    actuator_gain: Setting | None = None,
    noise_scale: float | None = None,
    episode_length: int | None = None,
    spread: Spread | None = None,
    setpoint: SignalLike | None = None,
    disturbance: SignalLike | None = None,
    gains: Mapping[str, ArrayLike] | None = None,
    guard: bool | Guard = False,
) -> Evaluation:
    """Run `policy` without exploration noise, and the base controller on the same starts and noise.

    :param policy: An SB3 model, a policy, an `NMPC`, or None for the base controller.
    :param env: An id, a Gymnasium env or an SB3 `VecEnv`. One without a traced model is stepped, and
        its base controller is the zero action.
    :param x0: Start states, one episode for each row; otherwise `n_episodes` random ones.
    :param plant_parameters: Changes the plant but not the controller. This and all that follow up to `gains`
        override the env's options of the same names.
    :param guard: Run the policy under its guard, as `Controller` would. It is calibrated on what the policy
        was trained on, so it knows nothing of the errors that are set here.
    """
    env, seed = as_vec_env(env), as_count("seed", seed, 0)
    options = {
        **{"plant_parameters": plant_parameters, "noise_scale": noise_scale, "episode_length": episode_length},
        **{"sensor_delay": sensor_delay, "actuator_delay": actuator_delay, "actuator_lag": actuator_lag},
        **{"sensor_gain": sensor_gain, "actuator_gain": actuator_gain, "spread": spread},
        **{"setpoint": setpoint, "disturbance": disturbance, "gains": gains},
    }
    changes: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    needs_model = ["A planner"] if isinstance(policy, Planner) else [*changes, *["guard"] * bool(guard)]
    try:
        loop = traced_loop(env, " and ".join(needs_model))
    except NotTraced:
        if needs_model:
            raise
        actor: Any = getattr(policy, "policy", policy)
        result = _evaluate_by_stepping(actor, env, *read_starts(x0, n_episodes, None), seed)
    else:
        if plant_parameters is not None:
            changes["plant_parameters"] = {**loop.plant_parameters, **plant_parameters}
        starts, n_episodes = read_starts(x0, n_episodes, loop.model.n_states)
        policy = policy if isinstance(policy, Planner) else policy_for(policy, env)
        changed = replace(loop, **changes) if changes else loop
        result = _evaluate_traced(policy, changed, starts, n_episodes, seed, choose_guard(guard, policy, loop))
    if n_diverged := int(np.isinf(result.costs).sum()):
        warnings.warn(f"{n_diverged} of {len(result.costs)} episodes diverged; they cost infinity.", stacklevel=2)
    return result


@waiting("Running episodes")
def _evaluate_traced(
    policy: PolicyLike | Planner, loop: ClosedLoop, x0: Array | None, n_episodes: int, seed: int, guard: Guard | None
) -> Evaluation:
    require_memory(24 * n_episodes * loop.n_steps * loop.n_noises, "This evaluation", "Use fewer episodes.")
    rng = np.random.default_rng(seed)  # drawn in the order of `Episodes`, so that `simulate` sees the same
    states = loop.draw_states(rng, n_episodes, x0)
    noise = rng.normal(0.0, loop.noise_scale, (loop.n_steps, n_episodes, loop.n_noises)).swapaxes(0, 1)
    rollouts = Rollouts.given(loop, states, noise)
    base_costs = replace(rollouts, loop=loop.base).run(silent_network(loop).packed()).costs[0]
    if policy is None:
        return Evaluation(base_costs, base_costs)
    if guard is None and (net := compiled_network(policy)) is not None:
        return Evaluation(rollouts.run(net.packed()).costs[0], base_costs)
    drive, loop = driver_for(policy, loop, guard, n_episodes)
    costs = simulate(drive, loop, n_episodes, x0, seed).costs
    fell_back = drive.watch.fell_back if isinstance(drive, GuardedDriver) else None
    return Evaluation(costs, base_costs, getattr(drive, "failed_solves", 0), fell_back)


@waiting("Running episodes")
def _evaluate_by_stepping(policy: PolicyLike, env: VecEnv, x0: Array | None, n_episodes: int, seed: int) -> Evaluation:
    if getattr(env.observation_space, "wiring", None) == "direct":
        raise ValueError("A wrapped env in the direct wiring has no base controller to compare with. Unwrap it.")
    if x0 is not None and not env.has_attr("closed_loop"):
        raise ValueError("x0 needs the env of a youla_envs.Task: other envs choose their own starts. Pass seed.")
    with unnormalised_rewards(env):
        base_costs = play(None, env, n_episodes, seed, x0)[0]
        return Evaluation(base_costs if policy is None else play(policy, env, n_episodes, seed, x0)[0], base_costs)

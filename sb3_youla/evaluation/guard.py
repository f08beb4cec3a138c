"""The guard: it watches the innovation, and falls back to the base controller when the model is too wrong."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.evaluation.margin_search import LONG
from sb3_youla.evaluation.runner import Runner
from sb3_youla.evaluation.stepping import steps
from sb3_youla.policies.access import PolicyLike, policy_for
from youla_envs.checks import Array, as_array, as_count, as_positive, set_fields
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.conditions import under_conditions
from youla_envs.loop.episodes import Episodes, innovation_sizes
from youla_envs.loop.spread import ordinary_part
from youla_envs.progress import waiting
from youla_envs.tracing.graph import Batched

#: The weight of the newest squared innovation in its running mean.
WEIGHT = 0.3
_FACTOR = 1.5
_CALIBRATION_SEED = np.random.SeedSequence(0, spawn_key=(4,))


class Watch(NamedTuple):
    """The state of a guard, for a batch of episodes."""

    energy: Array  # (episodes, measurements)
    n_steps: int
    fell_back: Array  # (episodes,)


@dataclass(frozen=True, eq=False)
class Guard:
    """A watch on the innovation, which falls back to the base controller when the plant is far from its model.

    Follows each innovation ỹ against its limit, e ← 0.7·e + 0.3·(ỹ/limit)². Once an e passes 1, Q is ignored.

    So it fires on an innovation that stays above its limit, or on a single one of 1.83 times that. The first
    innovations are large, so the limits fall with the time since the reset. They divide before the mean is
    taken, which would otherwise remember those first ones and hide a fault during the start.

    ```python
    policy = sy.load_pretrained("MagSusp-v0")
    guard = sy.Guard.calibrate(policy, gym.make("MagSusp-v0", noise_scale=2.0), factor=2)
    controller = sy.Controller(policy, "MagSusp-v0", guard=guard)
    ```

    :ivar first_steps: The step at which each row of `limits` takes over. The last holds for ever.
    :ivar limits: (rows, measurements), in the measurements' units.
    """

    first_steps: Array
    limits: Array

    def __post_init__(self) -> None:
        first = as_array("first_steps", self.first_steps, (None,)).astype(int)
        limits = as_array("limits", self.limits, (len(first), None))
        if first[:1].tolist() != [0] or (np.diff(first) <= 0).any() or (limits <= 0).any():
            raise ValueError("A guard needs positive limits, and first_steps that rise from 0. Use Guard.calibrate.")
        set_fields(self, first_steps=first, limits=limits)

    @classmethod
    def calibrate(cls, policy: PolicyLike, env: EnvLike, *, factor: float = _FACTOR, n_episodes: int = 2000) -> Self:
        """Make a guard whose limits are `factor` times the largest innovation of `policy` on exactly this env.

        It runs `n_episodes` episodes, and a tenth as many of ten times the length.
        """
        env = as_vec_env(env)
        loop = traced_loop(env, "The guard is calibrated by simulation, so it")
        factor = as_positive("factor", factor)
        n_episodes = as_count("n_episodes", n_episodes, most=10**7)
        return cls._measure(policy_for(policy, env), loop, factor, n_episodes)

    @classmethod
    @waiting("Calibrating the guard")
    def _measure(cls, policy: PolicyLike, loop: ClosedLoop, factor: float = _FACTOR, n_episodes: int = 2000) -> Self:
        runner = Runner.of(policy, watched(loop))
        rng = np.random.default_rng(_CALIBRATION_SEED)
        # Two rows an octave, up to the episode's end.
        first_steps = np.unique(np.append(0, 2 ** np.arange(0, np.log2(loop.n_steps), 0.5)).astype(int))
        short = _peaks(runner, n_episodes, first_steps, rng)
        long = _peaks(runner.lasting(LONG * loop.n_steps), math.ceil(n_episodes / LONG), first_steps, rng)
        peaks = np.vstack([short, long])
        finite = (peaks < 1e30).all(axis=(1, 2))
        if finite.mean() < 0.5:
            raise ValueError(
                "The guard cannot be calibrated, since this policy diverges in most episodes of its own model. "
                "Do not deploy it: see evaluate and check_task."
            )
        envelope = np.maximum.accumulate(peaks[finite].max(axis=0)[::-1])[::-1]
        # Without noise, an exact model's innovation dies out, and rounding alone would pass its limit.
        least = innovation_sizes(loop.task) / 1000
        return cls(first_steps, factor * np.maximum(envelope, least))

    def start(self, n_episodes: int) -> Watch:
        return Watch(np.zeros((n_episodes, self.limits.shape[1])), 0, np.zeros(n_episodes, dtype=bool))

    def step(self, watch: Watch, innovation: Array) -> Watch:
        """Take in one step's innovation. This comes before the action of the same step."""
        with np.errstate(over="ignore", invalid="ignore"):
            share = innovation / self.limits[row_in_force(self.first_steps, watch.n_steps)]
            energy = (1 - WEIGHT) * watch.energy + WEIGHT * share**2
        return Watch(energy, watch.n_steps + 1, watch.fell_back | ~(energy <= 1).all(axis=1))


def row_in_force(first_steps: Array, step: int) -> int:
    return int(np.searchsorted(first_steps, step, side="right")) - 1


def _peaks(runner: Runner, n: int, first_steps: Array, rng: np.random.Generator) -> Array:
    """Find the largest |ỹ| while each row is in force, (episodes, rows, measurements)."""
    loop = runner.loop
    innovation = Batched(loop.controller.innovation, n)
    peaks = np.zeros((n, len(first_steps), loop.model.n_measurements))
    act = runner.new_driver(n)

    def drive(episodes: Episodes) -> Array:
        row = peaks[:, row_in_force(first_steps, episodes.n_steps)]
        np.maximum(row, np.abs(innovation(episodes.controller_memory, episodes.measurement)[0]), out=row)
        return act(episodes)

    episodes = Episodes(loop, n)
    episodes.reset(rng)
    for _ in steps(drive, episodes, rng):
        pass
    return peaks


def watched(loop: ClosedLoop) -> ClosedLoop:
    """Return the loop in which all of the base controller runs, so that there is an innovation to watch."""
    if loop.circuit.wiring == "direct":
        raise ValueError("In the direct wiring no base controller runs, so a guard has nothing to fall back to.")
    return loop if loop.circuit.wiring == "youla" else loop.changed(watched=True)


def _training_conditions(policy: object) -> dict[str, Any]:
    """Return the conditions under which a policy learned.

    A file from before spaces held them still has the arguments of its env.
    """
    space = getattr(policy, "observation_space", None)
    conditions = getattr(space, "conditions", None)
    if conditions is not None:
        return conditions
    arguments = (getattr(space, "origin", None) or {}).get("kwargs", {})
    return {name: arguments[name] for name in ("noise_scale", "sensor_delay", "plant_parameters") if name in arguments}


def choose_guard(choice: bool | Guard | None, policy: object, loop: ClosedLoop) -> Guard | None:
    """Return the guard that a `guard=` argument asks for.

    True calibrates one on what the policy was trained on, whatever errors `loop` has. None does so for a
    policy that was trained on a spread.
    """
    if not (choice is None or isinstance(choice, bool | Guard)):
        raise ValueError(f"guard must be True, False, None or a Guard, got {choice!r}.")
    conditions = _training_conditions(policy)
    if choice is None:
        choice = bool(conditions.get("spread")) and loop.circuit.wiring != "direct"
    if choice is False or policy is None:
        return None
    if not hasattr(policy, "predict"):
        raise ValueError("The guard switches off a policy's correction, and a planner has none. Leave out guard.")
    if choice is True:
        trained_on = under_conditions(loop, conditions)
        if trained_on.draws.spread:  # its large errors would make the limits so wide that they catch nothing
            trained_on = trained_on.changed(spread=ordinary_part(trained_on.draws.spread, trained_on.draws.axes))
        return Guard._measure(policy, trained_on)
    as_array("The guard's limits", choice.limits, (None, loop.model.n_measurements))
    return choice


def guarded(runner: Runner, guard: Guard | None) -> Runner:
    """Return `runner` under `guard`, if there is one. The engine has no guard, so its episodes are then stepped."""
    if guard is None:
        return runner
    inner = replace(runner, loop=watched(runner.loop))
    return replace(inner, net=None, new_driver=partial(GuardedDriver, inner, guard))


class GuardedDriver:
    """A driver of a batch of episodes of a `watched` loop, which acts as `Controller` would in each."""

    def __init__(self, runner: Runner, guard: Guard, n_episodes: int) -> None:
        self._act = runner.new_driver(n_episodes)
        self._innovation = Batched(runner.loop.controller.innovation, n_episodes)
        self._guard = guard
        self.watch = guard.start(n_episodes)

    def __call__(self, episodes: Episodes) -> Array:
        (innovation,) = self._innovation(episodes.controller_memory, episodes.measurement)
        self.watch = self._guard.step(self.watch, innovation)
        return np.where(self.watch.fell_back[:, None], 0.0, self._act(episodes))

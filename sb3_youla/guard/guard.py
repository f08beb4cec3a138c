"""The guard: it falls back to the base controller when Q does harm, and fades Q out where it never learned."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.episodes.runner import Planner, Runner
from sb3_youla.episodes.runtime_driver import RuntimeDriver, plant_alone
from sb3_youla.guard.calibration import measure_limits
from sb3_youla.guard.limits import Limits
from sb3_youla.guard.watches import program_of
from youla_envs.checks import as_array, as_count, as_positive
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.conditions import under_conditions
from youla_envs.loop.signature import signature_of

_FACTOR = 1.5
_N_EPISODES = 2000


@dataclass(frozen=True, eq=False)
class Guard(Limits):
    """The limits past which a controller ignores Q, and is your base controller again.

    It falls back for three reasons, until it is re-armed: the innovation is too large, Q's correction oscillates, or
    the loop costs more than the base controller would have. Outside its range, Q only fades out. `calibrate` measures
    all the limits. One that you make from `first_steps` and `limits` alone watches only the innovation.

    ```python
    policy = sy.load_pretrained("MagSusp-v0")
    guard = sy.Guard.calibrate(policy, gym.make("MagSusp-v0", noise_scale=2.0), factor=2)
    controller = sy.Controller(policy, "MagSusp-v0", guard=guard)
    ```

    :ivar first_steps: The step at which each row of `limits` takes over. The last holds for ever.
    :ivar limits: Of the innovation ỹ: (rows, measurements), in the measurements' units. The guard fires once
        e ← 0.7·e + 0.3·(ỹ/limit)² passes 1, so on one that stays above its limit, or on a single one of 1.83 times
        that. The first innovations are large, so the limits fall with the time since the reset.
    :ivar envelope: The other limits, as `calibrate` measured them.
    :ivar controller: The signature of the controller that they were measured with.
    """

    controller: dict[str, Any] | None = field(default=None, repr=False)

    @classmethod
    def calibrate(
        cls, policy: PolicyLike, env: EnvLike, *, factor: float = _FACTOR, n_episodes: int = _N_EPISODES
    ) -> Self:
        """Make a guard whose limits are at least `factor` times what `policy` shows on exactly this env.

        It runs `n_episodes` episodes, and a tenth as many of ten times the length.
        """
        env = as_vec_env(env)
        loop = traced_loop(env, "The guard is calibrated by simulation, so it")
        factor = as_positive("factor", factor)
        n_episodes = as_count("n_episodes", n_episodes, most=10**7)
        _require_base(loop)
        return cls(
            **vars(measure_limits(policy_for(policy, env), loop, factor, n_episodes)), controller=signature_of(loop)
        )


def _require_base(loop: ClosedLoop) -> None:
    if loop.circuit.wiring == "direct":
        raise ValueError("In the direct wiring no base controller runs, so a guard has nothing to fall back to.")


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


def choose_guard(choice: bool | Guard | None, policy: Any, loop: ClosedLoop) -> Guard | None:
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
    _require_base(loop)
    if choice is True:
        limits = measure_limits(policy, under_conditions(loop, conditions), _FACTOR, _N_EPISODES)
        return Guard(**vars(limits), controller=signature_of(loop))
    model = loop.model
    as_array("The guard's limits", choice.limits, (None, model.n_measurements))
    if choice.envelope is not None:
        as_array("The guard's range", choice.envelope.brief.low, (loop.n_given + model.n_inputs,), finite=False)
    return choice


def guarded(runner: Runner, guard: Guard | None) -> Runner:
    """Return `runner` under `guard`, if there is one. The engine has no guard, so its episodes are then stepped."""
    if guard is None:
        return runner
    assert not isinstance(runner.policy, Planner)  # `choose_guard` has refused that
    program = program_of(runner.loop.circuit, guard, runner.policy)
    return Runner(plant_alone(runner.loop), runner.policy, None, partial(RuntimeDriver, program, runner.policy))

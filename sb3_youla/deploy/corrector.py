"""The block that stands in front of the user's own controller, and the range of what it does."""

import copy
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.deploy.deployed import Deployed
from sb3_youla.episodes.stepping import policy_driver
from sb3_youla.guard.guard import Guard, choose_guard
from sb3_youla.guard.watches import setpoint_program_of
from sb3_youla.policies.belonging import require_same_loop
from sb3_youla.policies.doubts import warn_of_grave_doubts
from sb3_youla.runtime.batch import Runtime
from sb3_youla.runtime.stages import Start
from youla_envs.checks import Array, as_array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes

_N_EPISODES = 200


class SetpointCorrector(Deployed):
    """A block that hands your own controller a corrected setpoint. That controller, with its limits, stays in charge.

    It holds the observer, Q and the guard. Call `step` once every sample time, just before your controller runs.
    Whenever Q is held back, it returns exactly your setpoint. It has `authority`, `reason`, `fell_back` and `rearm`,
    as a `Controller` does.

    ```python
    env = gym.make("CruiseControl-v0", correction="setpoint")
    corrector = sy.SetpointCorrector(sy.APG(sy.YoulaRENPolicy, env), env, largest_correction=2.0)
    for_your_pid = corrector.step(y=[19.9], r=[20.0], u=[0.3])
    ```

    :param policy: A model or policy, which is copied. One that learned at the input serves too, if its base law is a
        PID or another linear law with a stable inverse.
    :param env: The `Task`, env or id that the policy was made for.
    :param guard: As for `Controller`; likewise `insist`.
    :param largest_correction: The most that a setpoint is moved, in its units. By default, as much as would take the
        input across its whole range. See `usual_range`.
    :param setpoint_limits: (low, high). No setpoint is moved beyond these, nor further out if yours is beyond them.
    """

    def __init__(
        self,
        policy: PolicyLike,
        env: EnvLike,
        guard: bool | Guard | None = None,
        *,
        largest_correction: ArrayLike | None = None,
        setpoint_limits: tuple[ArrayLike, ArrayLike] | None = None,
        insist: bool = False,
    ) -> None:
        env = as_vec_env(env)
        self._loop = traced_loop(env, "SetpointCorrector")
        self._policy = copy.deepcopy(policy_for(policy, env))
        require_same_loop(self._policy, env, insist, guard)
        if policy is not None:
            warn_of_grave_doubts(self._policy, env)
        circuit = self._loop.circuit
        setpoint_program_of(circuit, None, None, largest_correction, setpoint_limits)  # refuses before the long wait
        self.guard = choose_guard(guard, self._policy, self._loop)
        program = setpoint_program_of(circuit, self.guard, self._policy, largest_correction, setpoint_limits)
        self._inputs = program.base.graphs.inputs
        self._runtime = Runtime(program, self._policy, 1)

    def reset(self, running: bool = False) -> None:
        """Forget everything but the `authority`.

        :param running: Take the plant as it runs, and let Q come in only after the length of an episode. Otherwise Q
            acts at once, as in training, unless the first measurement is far from the task's starts.
        """
        self._runtime.reset(start=Start.RUNNING if running else None)

    def step(self, y: ArrayLike, r: ArrayLike, u: ArrayLike, d: ArrayLike | None = None) -> Array:
        """Take one sample, and return the setpoint to hand to your controller. If anything is not finite, that is r.

        :param y: The measurement.
        :param r: Your setpoint. With a `preview`, the one that will hold so many samples from now; what comes back is
            always for now.
        :param u: The input that your controller applied in the last sample, after its limits.
        :param d: The measured disturbances, if the task has any.
        """
        given = self._read({"y": y, "r": r, "d": d})
        applied = as_array("The input u", np.atleast_1d(u), (self._loop.model.n_inputs,), finite=False)
        self._runtime.step(np.concatenate(given)[None], applied=applied[None])
        return self._runtime.ports["setpoint"][0].copy()

    @cached_property
    def usual_range(self) -> tuple[Array, Array]:
        """The lowest and the highest correction of each setpoint in 200 of the task's episodes, without your limits."""
        return offset_range(self._policy, self._loop)


def offset_range(policy: PolicyLike, loop: ClosedLoop) -> tuple[Array, Array]:
    """Run the block, without a guard or a user's limits, beside episodes in which the policy acts."""
    loop = loop.changed(spread=None)
    block = Runtime(setpoint_program_of(loop.circuit, None, policy, None, None), policy, _N_EPISODES)
    block.reset(start=Start.EPISODE)
    act = policy_driver(policy, loop)
    rng = np.random.default_rng(0)
    episodes = Episodes(loop, _N_EPISODES)
    episodes.reset(rng)
    seen = []
    u: Array | float = 0.0
    with np.errstate(all="ignore"):
        while not episodes.finished:
            block.step(np.hstack(list(episodes.given.values())), applied=u)
            seen.append(block.ports["setpoint"] - episodes.reference)
            _, u = episodes.step(rng, act(episodes))
    return np.nanmin(seen, axis=(0, 1)), np.nanmax(seen, axis=(0, 1))


def range_text(policy: PolicyLike, loop: ClosedLoop) -> str:
    ends = zip(*offset_range(policy, loop), strict=True)
    listed = "; ".join(f"r[{i}] by {low:+.3g} to {high:+.3g}" for i, (low, high) in enumerate(ends))
    return f"In {_N_EPISODES} simulated episodes, the correction moves {listed}. Mind any alarms on the setpoint."

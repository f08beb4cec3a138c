"""Closes a batch of simulated plants with the controller that would run on the machine."""

import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.runtime.batch import Runtime
from sb3_youla.runtime.program import Program
from sb3_youla.runtime.stages import Start, Status
from sb3_youla.runtime.watch import Reason
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.episodes import Episodes
from youla_envs.tracing.graph import Batched, Batcher


def plant_alone(loop: ClosedLoop) -> ClosedLoop:
    """Return the loop whose action is the whole input. It has the same episodes from the same seed."""
    return loop.changed(wiring="direct", innovation_filter=None, watched=False)


class RuntimeDriver:
    """A driver of episodes of `plant_alone`. Each controller starts as in training."""

    def __init__(self, program: Program, policy: PolicyLike, n_episodes: int, batcher: Batcher = Batched) -> None:
        self.runtime = Runtime(program, policy, n_episodes, batcher)
        self.runtime.reset(start=Start.EPISODE)
        self._reasons = np.full(n_episodes, Reason.NONE)

    @property
    def reasons(self) -> Array:
        """For each episode, the word for why Q was last held back, or "" if it never was."""
        return np.array([reason.word or "" for reason in Reason])[self._reasons]

    def __call__(self, episodes: Episodes) -> Array:
        runtime = self.runtime
        status = runtime.step(np.hstack(list(episodes.given.values())))
        episodes.loop_state[status != Status.OK] = np.nan  # so that it costs infinity, as it does without a guard
        self._reasons = np.where(runtime.reasons == Reason.NONE, self._reasons, runtime.reasons)
        return runtime.ports["u"]

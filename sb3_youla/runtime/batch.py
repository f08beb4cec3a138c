"""Runs the stages of a batch of deployed controllers in numpy."""

import copy
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.policies.access import Actor
from sb3_youla.runtime.program import Program
from sb3_youla.runtime.stages import LARGEST, Call, Stage, Start
from sb3_youla.runtime.wrapped_program import WrappedProgram
from youla_envs.checks import Array
from youla_envs.tracing.graph import Batched, Batcher

Ports = dict[str, Array]


class Runtime:
    """A batch of `size` controllers in lockstep.

    :ivar authority: From 0 to 1. It scales Q's correction.
    :ivar ports: Their memory, and all else that the last step wrote, with a row for each controller.
    """

    def __init__(
        self, program: Program | WrappedProgram, policy: PolicyLike, size: int, batcher: Batcher = Batched
    ) -> None:
        self.program = program
        self.authority = 1.0
        self._policy = policy
        self._size = size
        self._batcher = batcher
        self._batched: dict[str, Callable[..., list[Array]]] = {}
        self.reset()

    @property
    def fell_back(self) -> Array:
        return self.ports["fell_back"][:, 0] != 0

    @property
    def reasons(self) -> Array:
        return self.ports["reason"][:, 0].astype(int)

    def reset(self, u: Array | None = None, start: Start | None = None) -> None:
        """Forget everything. `u` is the input at which the plant runs, or else `start` replaces the task's own."""
        ports = {name: np.tile(first, (self._size, 1)) for name, first in self.program.first_memory.items()}
        if start is not None:
            ports["start"][:] = start
        if u is not None:
            ports = self._run(self.program.run_at, ports | {"applied": u})
            if ports["status"].any():
                raise ValueError(f"The input u is too large for a float: {u}.")
        self.ports = ports
        self._actor = Actor(self._policy, ports["u"].shape[1])

    def rearm(self) -> None:
        self.ports = self._run(self.program.rearm, self.ports)

    @np.errstate(all="ignore")
    def step(self, given: Array, call: Array | Call = Call.STEP, applied: Array | float = 0.0) -> Array:
        """Take one sample, (size, entries). Return each controller's `Status`."""
        arguments = {"given": given, "call": call, "applied": applied, "authority": self.authority}
        before: Ports = {name: self.ports[name] for name in self.program.first_memory}
        before |= arguments  # type: ignore[arg-type]  # a number stands for itself in every row
        actor = copy.copy(self._actor)
        after = self._run(self.program.step, before, actor)
        if after["may_retry"].any():
            is_to_blame = after["may_retry"] * self._run(self.program.probe, before)["status"]
            renewed = before | {"start": np.where(is_to_blame, Start.EVERYTHING, before["start"])}
            actor = copy.copy(self._actor)
            after = self._run(self.program.step, renewed, actor)
        status = after["status"]
        if status.any():
            after |= {name: np.where(status, before[name], after[name]) for name in self.program.first_memory}
        if not status.all():  # in a batch, only a plant that has diverged is rejected, so its Q no longer matters
            self._actor = actor
        self.ports = after
        return status[:, 0]

    def _run(self, stages: Sequence[Stage], ports: Ports, actor: Actor | None = None) -> Ports:
        ports = dict(ports)
        for stage in stages:
            rows = None if stage.when is None else ports[stage.when]
            if rows is not None and not rows.any():
                continue
            for _ in range(stage.repeats):
                results = self._call(stage, [ports[name] for name in stage.reads], actor)
                for name, result in zip(stage.writes, results, strict=True):
                    ports[name] = result if rows is None else np.where(rows, result, ports.get(name, 0.0))
        return ports

    def _call(self, stage: Stage, arguments: list[Array], actor: Actor | None) -> list[Array]:
        if stage.work is None:
            assert actor is not None
            return _step_network(actor, *arguments)
        if not isinstance(stage.work, ca.Function):
            return stage.work(*arguments)
        if stage.name not in self._batched:
            is_in_each_step = stage.when is None and stage in self.program.step
            self._batched[stage.name] = (self._batcher if is_in_each_step else Batched)(stage.work, self._size)
        return self._batched[stage.name](*arguments)


def _step_network(actor: Actor, observation: Array, beginning: Array) -> list[Array]:
    if beginning.any():
        actor.forget(beginning[:, 0] != 0)
    is_sane = np.asarray((np.abs(observation) < LARGEST).all(axis=1))
    action = actor(np.where(is_sane[:, None], observation, 0.0))
    has_failed = ~(is_sane & (np.abs(action) < LARGEST).all(axis=1) & actor.is_finite())
    if has_failed.any():
        actor.forget(has_failed)
    return [action, has_failed[:, None]]

"""Keeps the correction from pushing the user's controller beyond an input's limit.

At a limit each maker's PID does something else, and Q has learned only with the task's. So the setpoint is taken back
to one at which the law just reaches the limit: Hanus's realisable reference. The task's law would have given the same
input, but its state would have gone another way. That "gap" is kept, and is made up for later.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca

from sb3_youla.runtime.deployed_base import DeployedBase
from sb3_youla.runtime.estimates import times
from youla_envs.checks import Array
from youla_envs.loop.steering import NoInverse, inverse


@dataclass(frozen=True, eq=False)
class Conditioning:
    """c is the memory with the copy of the user's law, and `each` a step's arguments."""

    base: DeployedBase

    @cached_property
    def by_input(self) -> Array | None:
        """The offset of the setpoints that moves each input by 1. None for a law that cannot be inverted."""
        circuit = self.base.circuit
        try:
            return inverse(circuit.task, tuple(circuit.gain_values.values())).D
        except NoInverse:
            return None

    def _as_trained(self, c: ca.SX, gap: ca.SX) -> ca.SX:
        memory = self.base.graphs.memory
        stored = memory.split(c)
        return memory.join(**stored | {"law": stored["law"] - gap})

    def change(self, c: ca.SX, each: list[ca.SX], offset: ca.SX, gap: ca.SX) -> ca.SX:
        """Return what to add to `offset`. Where the law is beyond a limit by itself, it stays as far beyond."""
        if self.by_input is None:
            return 0 * offset
        graphs = self.base.graphs
        as_trained = self._as_trained(c, gap)
        wanted = graphs.steered(as_trained, *each, offset)
        u, _ = graphs.act_or_follow(as_trained, *each, 0, offset, False, 0)
        by_itself = graphs.steered(c, *each, 0)
        target = ca.fmin(ca.fmax(by_itself, ca.fmin(u, wanted)), ca.fmax(u, wanted))
        return times(self.by_input, target - graphs.steered(c, *each, offset))

    def next_gap(self, c: ca.SX, c_next: ca.SX, each: list[ca.SX], offset: ca.SX, gap: ca.SX, u: ca.SX) -> ca.SX:
        """Return the gap after a step with the input `u`, in which Q asked for `offset`."""
        if self.by_input is None:
            return gap
        graphs = self.base.graphs
        _, as_trained = graphs.act_or_follow(self._as_trained(c, gap), *each, 0, offset, True, u)
        return (c_next - as_trained)[graphs.memory["law"], :]

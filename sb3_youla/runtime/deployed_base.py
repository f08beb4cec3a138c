"""The base controller on the machine: what it needs to start, to take over, and to run for ever."""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from sb3_youla.runtime.alignment import Alignment, Depth, alignment_of
from sb3_youla.runtime.anchor import Anchor, anchor_of, input_at_rest
from sb3_youla.runtime.estimates import RestingEstimate, Turns
from youla_envs.checks import Array
from youla_envs.loop.circuit import Circuit, ControllerGraphs, input_parts
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import entries_read, evaluate_once, reads, stack


@dataclass(frozen=True, eq=False)
class DeployedBase:
    """Its memory is c, that of `ControllerGraphs`. `given` is a step's arguments side by side."""

    circuit: Circuit

    @property
    def model(self) -> Model:
        return self.circuit.task.model

    @property
    def graphs(self) -> ControllerGraphs:
        return self.circuit.watched_graphs

    @property
    def anchor(self) -> Anchor:
        return anchor_of(self.circuit.task)

    @property
    def n_steps(self) -> int:
        """The length of the task's episode, which sets every time constant."""
        return self.circuit.task.episode_length

    def rate(self, share: float) -> float:
        """Return 1 over the number of steps in this share of an episode."""
        return 1 / max(share * self.n_steps, 1)

    @cached_property
    def alignment(self) -> Alignment:
        return alignment_of(self.circuit, self.anchor)

    @cached_property
    def resting(self) -> list[RestingEstimate]:
        return [RestingEstimate.of(self.model, observer, self.anchor) for observer in self.model.observers]

    @cached_property
    def law_reads_estimate(self) -> bool:
        law = self.model.law
        return reads(law.output, 1) or reads(law.update, 1)

    @property
    def n_given(self) -> int:
        return input_parts(self.graphs.inputs).size

    @cached_property
    def n_needed(self) -> int:
        """How many of the first entries of `given` must be finite for a step.

        A measured disturbance need not be, unless the user's own controller reads it. Only Q then goes without.
        """
        model = self.model
        law = model.law
        n_measured = len(model.measured)
        read = entries_read(law.output, 3) | entries_read(law.update, 3) | entries_read(law.initial, 1)
        if self.law_reads_estimate or read & set(range(model.n_references, model.n_references + n_measured)):
            return self.n_given
        return self.n_given - n_measured

    @property
    def first_input(self) -> Array:
        """What is held if the very first sample is rejected. Under a limit on its rate, the law goes on from there."""
        task = self.circuit.task
        if task.initial_input is not None or np.isfinite(self.model.input_step).any():
            return self.model.initial_input
        return self.anchor.u if self.model.is_batch else input_at_rest(task)

    @property
    def usual_arguments(self) -> Array:
        """A harmless `given`. A memory that overflows on it is itself to blame."""
        return np.concatenate([self.anchor.y, *(each.center for each in self.graphs.inputs[1:])])

    def stated_shift(self) -> Array:
        """Return what to add to the law's first state, so that at rest it puts out the task's initial input."""
        anchor = self.anchor
        gains = np.array(list(self.circuit.gain_values.values()))
        first = evaluate_once(self.model.law.initial, anchor.y, anchor.known, gains)[0][0]
        z = first
        for _ in range(self.alignment.n_steps):
            arguments = anchor.x, anchor.y, anchor.known, self.model.initial_input, 0 * first, Depth.OUTPUT
            z = evaluate_once(self.alignment.step, z, *arguments)[0][0]
        return np.nan_to_num(z - first, posinf=0, neginf=0)

    def each(self, given: ca.SX) -> list[ca.SX]:
        """Split `given` into the controller's inputs."""
        return list(input_parts(self.graphs.inputs).split(given).values())

    def started(self, c: ca.SX) -> ca.SX:
        """Return c with the law marked as started, which a deployed controller sees to by itself."""
        memory = self.graphs.memory
        return memory.join(**memory.split(c) | {"started": ca.SX.ones(memory.sizes["started"])})

    def own_part(self, c: ca.SX) -> ca.SX:
        """Return the entries of c that the user's own controller reads."""
        n_read = self.model.n_states if self.law_reads_estimate else 0
        return stack(c[:n_read, :], c[self.graphs.memory["law"], :])

    def turned_back(self, c: ca.SX) -> ca.SX:
        estimates = self.graphs.memory["estimates"]
        turned = map(self._turns, ca.vertsplit(c[estimates], self.model.n_states))
        return stack(*turned, c[estimates.stop :, :])

    @cached_property
    def _turns(self) -> Turns:
        return Turns.of(self.model, self.anchor)

"""Runs a batch of deployed controllers in numpy. controller.c.in is the same for one controller, line by line."""

import copy
from dataclasses import dataclass, fields, replace

import numpy as np

from sb3_youla.common.policy_access import PolicyLike
from sb3_youla.guard.limits import Reason, Watch
from sb3_youla.policies.access import Actor
from sb3_youla.runtime.alignment import Depth
from sb3_youla.runtime.program import Program, Start
from youla_envs.checks import Array
from youla_envs.tracing.graph import Batched, Batcher

_LARGEST = float(np.finfo(np.float32).max)


@dataclass
class State:
    """The memory of each controller, except Q's. Every field has a row for each.

    :ivar action: Q's last output, whatever its weight. `innovation` and `levels` are of the last step too.
    """

    c: Array
    s: Array
    u: Array
    energy: Array
    start: Array
    fell_back: Array
    reason: Array
    action: Array
    innovation: Array
    levels: Array

    def where(self, rows: Array, other: "State") -> "State":
        """Return this state in the marked `rows`, and the `other` in the rest."""
        names = [each.name for each in fields(self)]
        return State(*(_where(rows, getattr(self, name), getattr(other, name)) for name in names))


class Runtime:
    """A batch of `size` controllers in lockstep.

    :ivar authority: From 0 to 1. It scales Q's correction.
    """

    def __init__(self, program: Program, policy: PolicyLike, size: int, batcher: Batcher = Batched) -> None:
        self.program = program
        self.authority = 1.0
        self._policy = policy
        self._size = size
        self._begin = Batched(program.begin, size)
        self._observe = batcher(program.observe, size)
        self._decide = batcher(program.decide, size)
        self._aim = Batched(program.aim, size)
        self._align = Batched(program.align, size)
        self._act = batcher(program.act, size)
        self.reset()

    def reset(self, u: Array | None = None, start: Start | None = None) -> None:
        """Forget everything. `u` is the input at which the plant runs, and `start` replaces what follows from that."""
        program = self.program
        model = program.model
        size = self._size
        if start is None:
            start = program.first_start if u is None else Start.RUNNING
        first = program.first_input if u is None else np.clip(u, model.input_low, model.input_high)
        self.state = State(
            c=np.tile(program.graphs.initial, (size, 1)),
            s=np.zeros((size, program.supervision.size)),
            u=np.tile(first, (size, 1)),
            energy=np.zeros((size, model.n_measurements)),
            start=np.full(size, start),
            fell_back=np.zeros(size, dtype=bool),
            reason=np.full(size, Reason.NONE),
            action=np.zeros((size, model.n_inputs)),
            innovation=np.zeros((size, model.n_measurements)),
            levels=np.zeros((size, 3)),
        )
        self._actor = Actor(self._policy, model.n_inputs)
        self._n_steps = 0

    def rearm(self) -> None:
        """Release the latch. An observer that is still far off begins anew."""
        state = self.state
        is_far_off = (state.start == Start.NOTHING) & ~(state.energy <= 1).all(axis=1)
        state.start = np.where(is_far_off, Start.OBSERVER, state.start)
        state.reason = np.where(state.fell_back, Reason.NONE, state.reason)
        state.fell_back = np.zeros_like(state.fell_back)
        state.energy = np.zeros_like(state.energy)
        state.s[:, : self.program.supervision["lasted"].stop] = 0

    def step(self, given: Array) -> Array:
        """Take one sample, (size, entries). Return which controllers accepted it; the others stay as they were."""
        is_running = self.state.start == Start.RUNNING  # then the first input is the one that `reset` was given
        return self._take(self.state, given, self.state.u, is_running, is_running)

    def track(self, given: Array, applied: Array) -> Array:
        """Do as `step` does, while something else applies its own input."""
        model = self.program.model
        is_first = (self.state.start == Start.EPISODE) | (self.state.start == Start.STATED)
        state = replace(self.state, start=np.where(is_first, Start.RUNNING, self.state.start))
        everywhere = np.ones(self._size, dtype=bool)
        return self._take(state, given, np.clip(applied, model.input_low, model.input_high), everywhere, everywhere)

    def follow(self, given: Array, applied: Array, is_anothers: Array) -> Array:
        """Do as `step` does along a log. `is_anothers` marks the controllers that did not choose its inputs."""
        return self._take(self.state, given, applied, np.ones(self._size, dtype=bool), is_anothers)

    @np.errstate(all="ignore")
    def _take(self, state: State, given: Array, applied: Array, is_given: Array, is_tracking: Array) -> Array:
        is_finite = finite_rows(given[:, : self.program.n_needed]) & finite_rows(applied)
        mode = np.column_stack([is_given, is_tracking])
        after, actor, is_sound = self._advance(state, given, applied, mode)
        is_suspect = is_finite & ~is_sound & (state.start != Start.RUNNING)
        if is_suspect.any():
            *_, survives = self._act(state.c, state.s, self.program.usual_arguments, 0.0, 0.0, 0.0)
            is_to_blame = is_suspect & (survives[:, 0] == 0)
            if is_to_blame.any():
                renewed = replace(state, start=np.where(is_to_blame, Start.EVERYTHING, state.start))
                after, actor, is_sound = self._advance(renewed, given, applied, mode)
        accepted = is_finite & is_sound
        if accepted.any():  # in a batch, only a plant that has diverged is rejected, so its Q no longer matters
            self.state = after if accepted.all() else after.where(accepted, self.state)
            self._actor = actor
            self._n_steps += 1
        return accepted

    def _advance(self, now: State, given: Array, applied: Array, mode: Array) -> tuple[State, Actor, Array]:
        """Work out the next state and the next Q, and tell where they are sound."""
        guard = self.program.guard
        is_tracking = mode[:, 1]
        actor = copy.copy(self._actor)
        c = now.c
        s = now.s
        energy = now.energy
        begins = now.start != Start.NOTHING
        if begins.any():
            u = _where(now.start == Start.RUNNING, applied, now.u)
            first_c, first_s = self._begin(c, s, given, u, now.start[:, None])
            c = _where(begins, first_c, c)
            s = _where(begins, first_s, s)
            energy = _where(begins, 0.0, energy)
            actor.forget(begins)

        observation, innovation = self._observe(c, given)
        action, has_failed = run_network(actor, observation)
        if guard is not None:
            energy = guard.step(Watch(energy, self._n_steps, now.fell_back), innovation).energy
        flags = np.column_stack([has_failed, np.full(self._size, self.authority), now.fell_back, now.reason])
        s, correction, handed_over, verdict, levels = self._decide(s, given, now.u, innovation, energy, action, flags)

        aligns = is_tracking | (handed_over != 0).any(axis=1)
        if aligns.any():
            target, arguments = self._aim(c, given, correction, handed_over, applied, mode)
            depth = np.select([now.start == Start.RUNNING, is_tracking], [Depth.ALL, Depth.INTEGRATORS], Depth.OUTPUT)
            c = c.copy()
            law = self.program.graphs.memory["law"]
            for _ in range(self.program.alignment.n_steps):
                c[aligns, law] = self._align(c, arguments, target, depth[:, None])[0][aligns]
        u, c, s, is_sound = self._act(c, s, given, correction, applied, mode)

        is_broken, fell_back, reason = verdict.T
        start = np.where(is_broken, Start.OBSERVER, Start.NOTHING)
        after = State(c, s, u, energy, start, fell_back != 0, reason.astype(int), action, innovation, levels)
        return after, actor, is_sound[:, 0] != 0


def run_network(actor: Actor, observation: Array) -> tuple[Array, Array]:
    """Step Q. Return its output, and where it has failed. There its memory is cleared."""
    is_sane = finite_rows(observation)
    action = actor(_where(is_sane, observation, 0.0))
    has_failed = ~(is_sane & finite_rows(action) & actor.is_finite())
    if has_failed.any():
        actor.forget(has_failed)
    return action, has_failed


def finite_rows(rows: Array) -> Array:
    """Tell which rows are finite in float32, in which Q runs."""
    return np.asarray((np.abs(rows) < _LARGEST).all(axis=1))


def _where(rows: Array, chosen: Array | float, other: Array | float) -> Array:
    n_axes = max(np.ndim(chosen), np.ndim(other))
    return np.where(rows if n_axes == 1 else rows[:, None], chosen, other)

"""What a model, a policy and its guard make of a measured log."""

import warnings
from dataclasses import dataclass
from typing import Unpack

import numpy as np
from matplotlib.figure import Figure

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.evaluation.figures import LEARNED_COLOR, plain
from sb3_youla.evaluation.guard import Guard, choose_guard
from sb3_youla.identification.columns import OPTIONS
from sb3_youla.identification.comparison import Compared, Comparison, drawn_rows, root_mean_square
from sb3_youla.identification.log import Log, Stretch, stretches_of
from sb3_youla.identification.predictor import Predictor, measurement_sizes
from sb3_youla.identification.reading import Logs, Reading, as_logs
from sb3_youla.policies.access import Actor, PolicyLike, policy_for
from sb3_youla.policies.provenance import require_same_loop
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.model import Model
from youla_envs.progress import waiting
from youla_envs.tracing.graph import Batched


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Compared):
    """The result of `replay`, which prints as a report. Signals have a row for each row of the log that was used.

    :ivar correction: What Q would have added to the input, guard or no guard. None without a policy.
    :ivar guard_level: The guard fires above 1. None without a guard.
    :ivar notes: All that was unusual about the logs.
    """

    correction: Array | None
    guard_level: Array | None
    notes: tuple[str, ...]
    _comparison: Comparison

    @property
    def t(self) -> Array:
        """The time of each row, in seconds from the log's first."""
        return self._comparison.t

    @property
    def fired_at(self) -> float | None:
        """The time at which the guard would first have fired."""
        fired = self.t[:0] if self.guard_level is None else self.t[self.guard_level > 1]
        return float(fired[0]) if len(fired) else None

    def figure(self) -> Figure:
        """Draw the measurements against the model, the correction, and the guard's level."""
        figure, panels = self._comparison.figure(sum(part is not None for part in (self.correction, self.guard_level)))
        rows = drawn_rows(len(self.t))
        if self.correction is not None:
            panels[0].plot(self.t[rows], self.correction[rows], linewidth=1)
            panels[0].set_ylabel(plain("correction of\n" + ", ".join(self._comparison.input_names[:2])))
        if self.guard_level is not None:
            peaks = np.maximum.reduceat(self.guard_level, np.arange(len(self.t))[rows])
            panels[1].plot(self.t[rows], peaks.clip(max=1e3), color=LEARNED_COLOR, linewidth=1)
            panels[1].axhline(1, color="black", linestyle=":", linewidth=1)
            panels[1].set_ylabel("guard's level")
        return figure

    def __str__(self) -> str:
        lines = self._comparison.lines()
        for i, added in enumerate(() if self.correction is None else self.correction.T):
            name = self._comparison.input_names[i]
            u = self._comparison.u[:, i]
            sizes = f"{root_mean_square(added):.3g} (RMS), at most {np.abs(added).max():.3g}"
            lines.append(f"Correction of {name}: {sizes}. The logged input varies by {u.std():.3g}.")
        if self.guard_level is None:
            verdict = [] if self.correction is None else ["There is no guard."]
        elif self.fired_at is None:
            verdict = [f"The guard would have stayed quiet, at up to {self.guard_level.max():.0%} of its limit."]
        else:
            verdict = [
                f"WARNING: The guard would have fired at {self.fired_at:.6g} s, and is past its limit in "
                f"{100 * np.mean(self.guard_level > 1):.2g}% of the rows. Fit the model, or widen the task's noise, "
                "disturbance and starts, and train again."
            ]
        return "\n".join([*verdict, *lines, *(f"Note: {note}" for note in self.notes)])

    __repr__ = __str__


@waiting("Replaying")
def replay(
    policy: PolicyLike,
    env: EnvLike,
    logs: Logs,
    *,
    guard: bool | Guard | None = None,
    insist: bool = False,
    **columns: Unpack[Reading],
) -> Replay:
    """Feed a log's measurements and inputs to the observer, Q and the guard, as if switched on at its first row.

    The logged plant never felt the correction. So a replay can show that the model does not fit, but not that the loop
    with Q is stable. Each note is also a warning.

    ```python
    run = sy.simulate(None, "CruiseControl-v0", 1, disturbance=0.0, episode_length=1000)
    log = sy.Log(run.u[0], run.y[0], run.t, r=run.r[0], d=np.zeros(1000))
    print(sy.replay(None, "CruiseControl-v0", log))
    ```

    :param policy: A model or policy; or None, to judge the task's model alone.
    :param env: A `Task`, its env or its id.
    :param logs: As for `fit`, and so are `columns`. They must have the task's sample time.
    :param guard: As for `Controller`; likewise `insist`.
    :return: The model's errors, Q's correction and the guard's level. Print it for a report.
    """
    env = as_vec_env(env)
    loop = traced_loop(env, "replay")
    policy = policy_for(policy, env)
    model = loop.model
    other_loop = require_same_loop(policy, env, insist)
    read = as_logs(logs, env, columns)
    for log in read:
        _check(log, loop, policy)
    stretches, remarks = stretches_of(read, model, loop.task.dt, with_setpoint=policy is not None)
    notes = [other_loop, *remarks] if other_loop else remarks
    for note in notes:
        warnings.warn(note, stacklevel=3)
    predictor = Predictor(model, loop.task.start, stretches, [], filters=True)
    noise = np.maximum(model.noise_std, 1e-3 * np.append(measurement_sizes(stretches), predictor.state_sizes))
    comparison = Comparison.of(predictor, np.append(noise, np.zeros(model.n_states)), model.nominal)
    if policy is None:
        return Replay(None, None, tuple(notes), comparison)
    chosen = choose_guard(guard, policy, loop)
    corrections, levels = zip(*(_follow(policy, loop, chosen, stretch) for stretch in stretches), strict=True)
    return Replay(np.vstack(corrections), np.concatenate(levels) if chosen else None, tuple(notes), comparison)


def _check(log: Log, loop: ClosedLoop, policy: PolicyLike) -> None:
    if not log.is_sampled_at(loop.task.dt):
        raise ValueError(
            f"{log.name} has a sample time of {log.dt:.5g} s, but the controller runs at {loop.task.dt:g} s. "
            "Check the unit of its time, or resample it."
        )
    if policy is None:
        return
    for each in loop.controller.inputs:
        if each.size and getattr(log, each.symbol) is None:
            option = OPTIONS[each.symbol]
            raise ValueError(
                f"Q sees the {each.word}, which {log.name} lacks. Name its column with {option}= (--{option})."
            )


def _follow(policy: PolicyLike, loop: ClosedLoop, guard: Guard | None, stretch: Stretch) -> tuple[Array, Array]:
    """Return Q's output and the guard's level along a stretch, on which the observers get the logged input."""
    n_rows = len(stretch.t)
    driven = loop.circuit.driven
    observe = Batched(loop.controller.observe, 1)
    innovation = Batched(driven.innovation, 1)
    act = Batched(driven.act, 1)
    logged = [getattr(stretch, each.symbol) if each.size else np.zeros((n_rows, 0)) for each in driven.inputs]
    memory = driven.initial.copy()
    memory[driven.memory["past_inputs"]] = _past_inputs(loop.model, stretch).ravel()
    actor = Actor(policy, loop.model.n_inputs)
    watch = guard and guard.start(1)
    corrections = np.zeros((n_rows, loop.model.n_inputs))
    levels = np.zeros(n_rows)
    for k, (y, *others) in enumerate(zip(*logged, strict=True)):
        missed = np.isnan(y)
        if missed.any():
            expected = -innovation(memory, 0.0)[0][0]
            y = np.where(missed, expected, y)
        (seen,) = observe(memory, y, *others)
        if not (np.abs(seen) < 1e30).all():
            raise ValueError(f"The observer diverges at {stretch.t[k]:.6g} s of the log. Check its columns and units.")
        corrections[k] = actor(seen)[0]
        if guard and watch:
            watch = guard.step(watch, innovation(memory, y)[0])
            levels[k] = watch.energy.max()
        _, memory = act(memory, y, *others, stretch.u[k])
    return corrections, np.sqrt(levels)


def _past_inputs(model: Model, stretch: Stretch) -> Array:
    """Return the inputs from before a stretch that the controller remembers, newest first."""
    if not model.delay:
        return stretch.u[: model.n_past_inputs]  # the first stands in for the one before it
    under_way = stretch.applied[: model.delay]
    if model.adds_reference and stretch.r is not None:
        under_way = under_way - stretch.r[: model.delay]
    return under_way[::-1]

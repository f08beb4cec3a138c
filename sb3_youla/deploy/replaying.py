"""What a model, a policy and its guard make of a measured log."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Unpack

import numpy as np

from sb3_youla.common.env_access import EnvLike, as_vec_env, traced_loop
from sb3_youla.common.policy_access import PolicyLike, policy_for
from sb3_youla.deploy.following import follow
from sb3_youla.estimation.arrivals import UndelayedPlant
from sb3_youla.estimation.comparison import Compared, Comparison, drawn_rows, root_mean_square
from sb3_youla.estimation.predictor import Predictor, measurement_sizes
from sb3_youla.evaluation.figures import LEARNED_COLOR, plain
from sb3_youla.guard.guard import Guard, choose_guard
from sb3_youla.guard.watches import program_of
from sb3_youla.logs.columns import OPTIONS
from sb3_youla.logs.log import MOST_FILTERED, Log, Stretch, gathered
from sb3_youla.logs.notes import announced
from sb3_youla.logs.reading import Logs, Reading, as_logs
from sb3_youla.policies.belonging import require_same_loop
from sb3_youla.runtime.watch import MEANINGS, Reason
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.modelling.task import Task
from youla_envs.progress import waiting

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Replay(Compared):
    """The result of `replay`, which prints as a report. Signals have a row for each row of the log that was used.

    :ivar correction: What Q would have added to the input, or with `correction="setpoint"` to the setpoint, guard or no
        guard. None without a policy.
    :ivar guard_level: The guard's highest level, which is 1 at a limit. None without a guard.
    :ivar notes: All that was unusual about the logs.
    """

    correction: Array | None
    guard_level: Array | None
    notes: tuple[str, ...]
    _comparison: Comparison
    #: For each row, the controller's `fell_back` and its `Reason`.
    _fell_back: Array | None = None
    _reasons: Array | None = None
    #: For a correction at the setpoint, the names of the setpoints.
    _setpoint_names: Sequence[str] = ()

    @property
    def t(self) -> Array:
        """The time of each row, in seconds from the log's first."""
        return self._comparison.t

    @property
    def fired_at(self) -> float | None:
        """The time at which the guard would first have fired."""
        if self._fell_back is None or not self._fell_back.any():
            return None
        return float(self.t[self._fell_back.argmax()])

    @property
    def passed(self) -> bool:
        """Whether the guard would not have fired, and the model predicts the log at all."""
        return self.fired_at is None and not self._comparison.unpredicted

    @property
    def reason(self) -> str | None:
        """Why it would have fired, or else the commonest reason for which Q was held back; see `Controller.reason`."""
        return self._reason.word

    @property
    def _reason(self) -> Reason:
        if self._reasons is None or self._fell_back is None or not self._reasons.any():
            return Reason.NONE
        if self._fell_back.any():
            return Reason(self._reasons[self._fell_back.argmax()])
        return Reason(int(np.bincount(self._reasons[self._reasons != Reason.NONE]).argmax()))

    def figure(self) -> Figure:
        """Draw the measurements against the model, the correction, and the guard's level."""
        figure, panels = self._comparison.figure(sum(part is not None for part in (self.correction, self.guard_level)))
        rows = drawn_rows(len(self.t))
        if self.correction is not None:
            panels[0].plot(self.t[rows], self.correction[rows], linewidth=1)
            panels[0].set_ylabel(
                plain("correction of\n" + ", ".join((self._setpoint_names or self._comparison.input_names)[:2]))
            )
        if self.guard_level is not None:
            peaks = np.maximum.reduceat(self.guard_level, np.arange(len(self.t))[rows])
            panels[1].plot(self.t[rows], peaks.clip(max=1e3), color=LEARNED_COLOR, linewidth=1)
            panels[1].axhline(1, color="black", linestyle=":", linewidth=1)
            panels[1].set_ylabel("guard's level")
        return figure

    def __str__(self) -> str:
        lines = self._comparison.lines()
        for i, added in enumerate(() if self.correction is None else self.correction.T):
            sizes = f"{root_mean_square(added):.3g} (RMS), at most {np.abs(added).max():.3g}"
            if self._setpoint_names:
                lines.append(f"Correction of {self._setpoint_names[i]}: {sizes}.")
                continue
            varies = f"The logged input varies by {self._comparison.u[:, i].std():.3g}."
            lines.append(f"Correction of {self._comparison.input_names[i]}: {sizes}. {varies}")
        # The guard lets pass all that training showed. Where the base has wide margins, that is a great deal.
        misses = [
            f"WARNING: The model does not predict {name}, even one step ahead. Check that sensor, and the model."
            for name in self._comparison.unpredicted
        ]
        return self._report([*misses, *self._verdict(), *lines])

    def _verdict(self) -> list[str]:
        if self._reasons is None:
            return []
        advice = "Fit the model, or widen the task's noise, disturbance, setpoints and starts, and train again."
        cause = MEANINGS[self._reason]
        if self.guard_level is not None and self.fired_at is not None:
            past = f"is past its limit in {100 * np.mean(self.guard_level > 1):.2g}% of the rows"
            return [f"WARNING: The guard would have fired at {self.fired_at:.6g} s, and {past}: {cause}. {advice}"]
        lines = ["There is no guard."] if self.guard_level is None else []
        if self._reason:
            share = f"{100 * np.mean(self._reasons != Reason.NONE):.3g}%"
            lines.append(f"WARNING: Q would have been held back in {share} of the rows: {cause}. {advice}")
        elif self.guard_level is not None:
            lines.append(f"The guard would have stayed quiet, at up to {self.guard_level.max():.0%} of its limit.")
        return lines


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

    In general the logged plant never felt the correction. So a replay can show that the model does not fit, but not
    that the loop with Q is stable. If this very controller made the log, the guard also judges its cost. Each note
    is also a warning.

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
    other_loop = require_same_loop(policy, env, insist, guard)
    read = as_logs(logs, env, columns)
    for log in read:
        _check(log, loop, policy)
    stretches, remarks = gathered([log.stretches(model, loop.task.dt, policy is not None) for log in read])
    drifts = [log.drift_from(loop.task.dt) for log in read if not log.is_sampled_at(loop.task.dt)]
    notes = announced([other_loop, *drifts, *remarks])
    comparison = _compared(loop.task, stretches)
    if policy is None:
        return Replay(None, None, notes, comparison)
    chosen = choose_guard(guard, policy, loop)
    program = program_of(loop.circuit, chosen, policy)
    followed = [follow(program, policy, stretch) for stretch in stretches]
    corrections, levels, fell_back, reasons = map(np.concatenate, zip(*followed, strict=True))
    names = [f"the setpoint r[{i}]" for i in range(loop.controller.n_offsets)]
    return Replay(corrections, levels if chosen else None, notes, comparison, fell_back, reasons, names)


def _compared(task: Task, stretches: Sequence[Stretch]) -> Comparison:
    plant = UndelayedPlant.of(task, task.model)
    model = plant.model
    if model.n_states > MOST_FILTERED:
        return Comparison.by_observer(task.model, stretches)
    predictor = Predictor(model, plant.start, plant.arrived(stretches), [], filters=True)
    noise = np.maximum(model.noise_std, 1e-3 * np.append(measurement_sizes(stretches), predictor.state_sizes))
    return Comparison.of(predictor, np.append(noise, np.zeros(model.n_states)), model.nominal, task.model.input_names)


def _check(log: Log, loop: ClosedLoop, policy: PolicyLike) -> None:
    log.require_sample_time(loop.task.dt)
    if policy is None:
        return
    for each in loop.controller.inputs:
        if each.size and getattr(log, each.symbol) is None:
            option = OPTIONS[each.symbol]
            raise ValueError(
                f"Q sees the {each.word}, which {log.name} lacks. Name its column with {option}= (--{option})."
            )

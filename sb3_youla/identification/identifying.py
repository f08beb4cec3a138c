"""From a log and a PID's gains to a task that is ready to train."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from sb3_youla.episodes.runner import Runner
from sb3_youla.estimation.rules import longest_delay
from sb3_youla.evaluation.simulation import simulate_loop
from sb3_youla.identification.forms import rough_dead_time
from sb3_youla.identification.rig_law import RigLaw
from sb3_youla.identification.rig_log import RigLog
from sb3_youla.identification.rig_model import EPISODE, RigModel
from sb3_youla.identification.rig_result import Identified
from sb3_youla.identification.rig_runs import compared
from sb3_youla.identification.scenario import OUT_OF_REACH
from sb3_youla.logs.columns import OPTIONS, as_list
from sb3_youla.logs.notes import Kind, Note, about, announced, doubts_among
from sb3_youla.logs.reading import Logs, Reading, asked_columns, read_each, read_signals
from youla_envs.checks import as_array, as_count, as_positive, as_vector
from youla_envs.identified import identified_task, travel
from youla_envs.loop.closed_loop import ClosedLoop, plain_loop
from youla_envs.loop.soundness import require_sound
from youla_envs.modelling.doubts import Doubt, plain_doubts
from youla_envs.modelling.operating import NotHeld
from youla_envs.modelling.pid import PID
from youla_envs.modelling.task import Task
from youla_envs.progress import waiting

#: Under the user's PID, the input's squared changes and its travel cost these shares of what the error does. The
#: first holds back the kick at a step, and the second the answer to noise.
_SQUARE_PRICE = 0.014
_TRAVEL_PRICE = 0.065
#: A rough model is of so many rows. A log that is too fast is resampled to about so many samples of dead time.
_ROUGH_ROWS = 1500
_DEAD_SAMPLES = 100
_SLOW_LOOP = (
    "The PID needs {:,} samples or more to settle, and an episode of training is cut to {:,}. Give a longer "
    "episode_length= (--episode-length), or if the controller may run more slowly, a longer period= (--period)."
)


@waiting("Identifying")
def identify(
    logs: Logs,
    base_law: PID | None = None,
    input_limits: tuple[ArrayLike, ArrayLike] | None = None,
    *,
    period: float | None = None,
    check_gains: bool = True,
    linear: bool = False,
    effort: float = 1.0,
    setpoint_range: tuple[ArrayLike, ArrayLike] | None = None,
    hold: tuple[float, float] | None = None,
    load: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    episode_length: int | None = None,
    **columns: Unpack[Reading],
) -> Identified:
    """Make a task from a log alone: a model of low order with any curves, your PID, and the work that the log shows.

    The plant must be stable or integrate. Input i is that of the PID on measurement i. Each note is also a warning.

    ```python
    run = sy.simulate(None, "HeatExchanger-v0", 1, episode_length=2000, disturbance=0.0)
    log = sy.Log(run.u[0], run.y[0], run.t, r=run.r[0])
    print(sy.identify(log, base_law=ye.PID(kp=0.9, ki=0.0366), input_limits=(-5, 5)))
    ```

    :param logs: A `Log`, a path or a DataFrame, or a list of them.
    :param base_law: The PID that you run. It is checked against the log. Without it, it is estimated from the log.
    :param input_limits: (low, high), each one number or one for each input.
    :param period: The controller's, in seconds, if it is not the time between two rows of the log.
    :param check_gains: Make it false for a log in which more than the PID has acted, such as a learned controller.
    :param linear: Leave out any curves. The proof through saturation needs a linear model.
    :param effort: Scales the price on the input's changes. More gives a calmer controller.
    :param setpoint_range: In place of what the log shows, and so are the next four: (low, high) of steps.
    :param hold: The shortest and the longest time between two steps, in seconds.
    :param load: The largest unknown load, in units of each input.
    :param measurement_noise: Its standard deviation.
    :param episode_length: In samples.
    :param columns: `inputs`, `measurements`, `setpoints`, `time` and the other options of `read_log`. Columns that are
        named as `disturbances` get paths of their own, and become measured disturbances.
    :return: The model with its error, and the `task`. Print it for a report.
    :raises ValueError: If the log says too little. The message has the experiment to run.
    """
    if not isinstance(base_law, PID | None):
        raise ValueError(f"base_law must be a youla_envs.PID, got {base_law!r}. For another, write a Task and fit it.")
    as_positive("effort", effort)
    if period is not None:
        as_positive("period", period)
    asked = asked_columns(columns)
    n_loops = max(len(as_list(asked[key])) for key in "uyr") or 1
    labels = {key: [f"{key}{i + 1}" for i in range(n_loops)] for key in "uyr"}
    labels["d"] = [f"d{i + 1}" for i in range(len(as_list(asked["d"])))]
    log = RigLog.of(read_each(logs, columns, lambda source: read_signals(source, dict(labels), columns)), input_limits)
    log.require_motion()
    with threadpool_limits(1):  # on these many small products, threads only wait for each other
        law = RigLaw.of(log, base_law, period, check_gains)
        log, on_period = _coarse_enough(law.log) if period is None else (law.log, [])
        model = RigModel.of(log, linear)
    notes = [*log.notes, *law.notes, *on_period]
    if model.clipped_dead_time:
        notes.append(Note.of(Doubt(model.clipped_dead_time, is_grave=True), Kind.VALUES))
    else:
        model.require_sure()
    if setpoint_range is None:
        notes += _on_setpoints(log)

    description = model.description(law.arguments)
    description["columns"] = {name: columns.get(name) for name in (*OPTIONS.values(), "time", "dt", "scales", "sheet")}
    if setpoint_range is not None:
        lows, highs = (as_vector("setpoint_range", end, log.n_loops).tolist() for end in setpoint_range)
        description["setpoint"] = [{"range": list(ends)} for ends in zip(lows, highs, strict=True)]
    settling = _settling(_held_task(description, notes), round(len(log.t) * log.samples_per_row))
    description |= model.work(settling)
    if hold is not None:
        description["hold"] = as_array("hold", hold, (2,)).tolist()
    if episode_length is not None:
        description["episode_length"] = as_count("episode_length", episode_length)
    elif settling > EPISODE[1]:
        notes.append(Note(_SLOW_LOOP.format(settling, EPISODE[1]), Kind.TIME))
    for name, given in (("load", load), ("measurement_noise", measurement_noise)):
        if given is not None:
            description[name] = as_vector(name, given, log.n_loops).tolist()
    description |= _weights(_held_task(description, notes), effort)
    task = identified_task(description)

    error = model.error(task)
    notes += [Note.of(doubt, Kind.FORM) for doubt in model.doubts(error, settling)]
    doubts = doubts_among(notes)
    if doubts:
        description["doubts"] = plain_doubts(doubts)
        task = identified_task(description)
    comparison = compared(log, model.parts, task, description)
    return Identified(task, tuple(law.gains), error, announced(notes), comparison, description)


def _coarse_enough(log: RigLog) -> tuple[RigLog, list[Note]]:
    """Resample a log whose dead time has more rows than a task can hold. A rough model of few rows tells that."""
    period = log.dt * (len(log.t) // _ROUGH_ROWS)
    if period <= log.dt or not log.is_long_enough_for(period):
        return log, []
    dead_time = period * max(map(rough_dead_time, log.at_period(period).records))
    if dead_time <= log.dt * longest_delay(len(log.t)):
        return log, []
    period = float(f"{dead_time / _DEAD_SAMPLES:.1g}")
    text = (
        f"The log is far faster than the plant, and is resampled. The learned controller must run every {period:g} s. "
        "If yours has another period, give it as period= (--period)."
    )
    return log.at_period(period), [Note(text, Kind.TIME)]


def _on_setpoints(log: RigLog) -> list[Note]:
    notes = []
    for i, name in enumerate([] if log.r is None else log.names["y"]):
        left_out = np.asarray(log.r)[log.is_out_of_reach(i), i]
        if len(left_out):
            notes.append(Note(f"Training leaves out setpoints that {name} never reached, such as {left_out[0]:.4g}."))
    return notes


def _held_task(description: dict[str, Any], notes: Sequence[Note]) -> Task:
    try:
        task = identified_task(description)
        require_sound(plain_loop(task))
    except NotHeld as error:
        on_model = about(Kind.VALUES, notes)
        if on_model:
            raise ValueError(on_model) from error
        doubts = about(Kind.GAINS, notes)
        raise ValueError(
            f"These gains do not hold the model that the log gives. {doubts or 'Check their signs and units.'} If they "
            "hold your plant, it is unstable or far from linear: write its equations as a Task, and use fit."
        ) from error
    return task


def _settling(task: Task, n_rows: int) -> int:
    """Return the samples that the PID needs to bring the model within 5% after a step of all setpoints."""
    model = task.model
    n_steps = min(n_rows, 4 * EPISODE[1])
    step = model.setpoint_center + 10 * model.noise_std[: model.n_measurements]
    options = {"setpoint": step.tolist(), "disturbance": model.disturbance_center.tolist(), "noise_scale": 0.0}
    loop = ClosedLoop.of(task, episode_length=n_steps, **options)  # type: ignore[arg-type]
    y = simulate_loop(Runner.of(None, loop), 1, model.initial_estimate[None]).y[0]
    distance = np.abs(y - y[-1])
    return int(np.flatnonzero((distance >= 0.05 * distance.max(axis=0)).any(axis=1))[-1]) + 2


def _weights(task: Task, effort: float) -> dict[str, Any]:
    """Weigh the errors such that each costs 1 under the PID, and each input's changes a share of that."""
    run = simulate_loop(Runner.of(None, plain_loop(task)), 64)
    errors = np.sqrt(np.mean((run.y - run.r) ** 2, axis=(0, 1)))
    changes = np.diff(run.u, axis=1)
    usual = np.abs(changes).mean(axis=(0, 1))
    if not usual.all():
        raise ValueError(OUT_OF_REACH)
    return {
        "usual_errors": errors.tolist(),
        "usual_changes": usual.tolist(),
        "square_price": (effort * _SQUARE_PRICE / np.mean((changes / usual) ** 2, axis=(0, 1))).tolist(),
        "travel_price": (effort * _TRAVEL_PRICE / travel(changes / usual).mean(axis=(0, 1))).tolist(),
    }

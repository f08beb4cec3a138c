"""From a log and a PID's gains to a task that is ready to train."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from sb3_youla.episodes.runner import Runner
from sb3_youla.evaluation.simulation import simulate_loop
from sb3_youla.identification.forms import find_paths
from sb3_youla.identification.logged_law import Gains, LoggedLoop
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


@waiting("Identifying")
def identify(
    logs: Logs,
    base_law: PID | None = None,
    input_limits: tuple[ArrayLike, ArrayLike] | None = None,
    *,
    effort: float = 1.0,
    setpoint_range: tuple[ArrayLike, ArrayLike] | None = None,
    hold: tuple[float, float] | None = None,
    load: ArrayLike | None = None,
    measurement_noise: ArrayLike | None = None,
    episode_length: int | None = None,
    **columns: Unpack[Reading],
) -> Identified:
    """Make a task from a log alone: a linear model of low order, your PID, and the work that the log shows.

    The plant must be stable or integrate. Input i is that of the PID on measurement i. Each note is also a warning.

    ```python
    run = sy.simulate(None, "HeatExchanger-v0", 1, episode_length=2000, disturbance=0.0)
    log = sy.Log(run.u[0], run.y[0], run.t, r=run.r[0])
    print(sy.identify(log, base_law=ye.PID(kp=0.9, ki=0.0366), input_limits=(-5, 5)))
    ```

    :param logs: A `Log`, a path or a DataFrame, or a list of them.
    :param base_law: The PID that you run. It is checked against the log. Without it, it is estimated from the log.
    :param input_limits: (low, high), each one number or one for each input.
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
    asked = asked_columns(columns)
    n_loops = max(len(as_list(asked[key])) for key in "uyr") or 1
    labels = {key: [f"{key}{i + 1}" for i in range(n_loops)] for key in "uyr"}
    labels["d"] = [f"d{i + 1}" for i in range(len(as_list(asked["d"])))]
    log = RigLog.of(read_each(logs, columns, lambda source: read_signals(source, dict(labels), columns)), input_limits)
    notes = list(log.notes)
    log.require_excitation()
    with threadpool_limits(1):  # on these many small products, threads only wait for each other
        gains, on_gains = _gains(log, base_law)
        notes += [Note.of(doubt, Kind.GAINS) for doubt in on_gains if doubt]
        model = RigModel(log, [find_paths(record, i) for i, record in enumerate(log.records)])
    if model.clipped_dead_time:
        notes.append(Note.of(Doubt(model.clipped_dead_time, is_grave=True), Kind.VALUES))
    if setpoint_range is None:
        notes += _on_setpoints(log)

    description = model.description(_pid(log, gains, base_law))
    description["columns"] = {name: columns.get(name) for name in (*OPTIONS.values(), "time", "dt", "scales", "sheet")}
    if setpoint_range is not None:
        lows, highs = (as_vector("setpoint_range", end, log.n_loops).tolist() for end in setpoint_range)
        description["setpoint"] = [{"range": list(ends)} for ends in zip(lows, highs, strict=True)]
    settling = _settling(_held_task(description, notes), len(log.t))
    description |= model.work(settling)
    if hold is not None:
        description["hold"] = as_array("hold", hold, (2,)).tolist()
    if episode_length is not None:
        description["episode_length"] = as_count("episode_length", episode_length)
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
    comparison = compared(log, model.paths, task, description)
    return Identified(task, tuple(gains), error, announced(notes), comparison, description)


def _gains(log: RigLog, stated: PID | None) -> tuple[list[Gains], list[Doubt | None]]:
    """Return each loop's gains: those that were `stated`, with a doubt if the log has others; or else the log's."""
    loops = []
    for i in range(log.n_loops if log.r is not None else 0):
        signals = [np.column_stack([part.u[:, i], part.y[:, i], np.asarray(part.r)[:, i]]) for part in log.stretches]
        loops.append(LoggedLoop.of(log.dt, signals, log.low[i], log.high[i]))
    if stated is None:
        found = [loop.estimate() for loop in loops]
        if not found or None in found:
            cause = "no PID on the setpoint explains its input" if found else "it has no setpoint column"
            raise ValueError(f"The gains cannot be found from this log, since {cause}. Give base_law= (--pid).")
        note = "The gains are estimated from the log. Check them: they are what the export falls back to."
        return [gains for gains in found if gains], [Doubt(note)]
    if stated.measurements is not None or stated.inputs is not None:
        raise ValueError("Name the columns so that input i acts on measurement i, and leave those out of the PID.")
    lag = stated.derivative_filter
    parts = (
        stated.kp,
        stated.ki,
        stated.kd,
        0.0 if lag is None else lag,
        stated.setpoint_weight,
        stated.derivative_weight,
    )
    rows = np.transpose(
        [as_vector(f"PID's {key}", part, log.n_loops) for key, part in zip(Gains._fields, parts, strict=True)]
    )
    gains = [Gains(*row) for row in rows.tolist()]
    if lag is None:
        gains = [each._replace(derivative_filter=abs(each.kd / each.kp) / 10 if each.kp else log.dt) for each in gains]
    if not loops:
        return gains, [Doubt("The log has no setpoint, so the gains are not checked against it.")]
    return gains, list(map(LoggedLoop.mismatch, loops, gains, log.names["u"]))


def _on_setpoints(log: RigLog) -> list[Note]:
    notes = []
    for i, name in enumerate([] if log.r is None else log.names["y"]):
        left_out = np.asarray(log.r)[log.is_out_of_reach(i), i]
        if len(left_out):
            notes.append(Note(f"Training leaves out setpoints that {name} never reached, such as {left_out[0]:.4g}."))
    return notes


def _pid(log: RigLog, gains: Sequence[Gains], stated: PID | None) -> dict[str, Any]:
    """Return the arguments of the task's PID. An integrator starts from the log's mean input, unless it has a bias."""
    arguments: dict[str, Any] = {key: [getattr(each, key) for each in gains] for key in Gains._fields}
    if stated is None:
        errors = np.nanmean(np.asarray(log.r) - log.y, axis=0)
        bias = log.u.mean(axis=0) - np.where(arguments["ki"], 0, arguments["kp"] * errors)
    else:
        bias = as_vector("PID's bias", stated.bias, log.n_loops)
        bias = np.where((bias == 0) & np.not_equal(arguments["ki"], 0), log.u.mean(axis=0), bias)
        if stated.anti_windup is not None:
            arguments["anti_windup"] = as_vector("PID's anti_windup", stated.anti_windup, log.n_loops).tolist()
    return arguments | {"bias": bias.tolist()}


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

"""From a log and a PID's gains to a task that is ready to train."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.evaluation.runner import Runner
from sb3_youla.evaluation.simulation import simulate_loop
from sb3_youla.evaluation.transfer import loop_transfer
from sb3_youla.identification import scenario
from sb3_youla.identification.black_box import Paths, Record, Whitening, frequency_response, response
from sb3_youla.identification.columns import OPTIONS, as_list
from sb3_youla.identification.comparison import Comparison, end_to_end
from sb3_youla.identification.forms import find_paths
from sb3_youla.identification.identified import Identified, ModelError
from sb3_youla.identification.log import Stretch
from sb3_youla.identification.logged_law import Gains, LoggedLoop
from sb3_youla.identification.model_error import Misfit, misfit_of
from sb3_youla.identification.predictor import Scan
from sb3_youla.identification.reading import Logs, Reading, asked_columns, read_each, read_signals
from sb3_youla.identification.rig_log import RigLog
from sb3_youla.robust.rest import NotLinearisable
from youla_envs.checks import Array, as_array, as_count, as_positive, as_vector
from youla_envs.identified import Description, identified_task, resting_state, rise_time, travel
from youla_envs.loop.closed_loop import ClosedLoop
from youla_envs.loop.soundness import require_sound
from youla_envs.modelling.operating import NotHeld
from youla_envs.modelling.pid import PID
from youla_envs.modelling.task import Task
from youla_envs.progress import waiting
from youla_envs.tracing.graph import function, pieces, stack

#: Under the user's PID, the input's changes cost this share of what the error does.
_PRICE = 0.15
#: A setpoint holds for at most so many settling times. Longer holds would only spend training on rest.
_LONGEST_HOLD = 3.0
_EPISODE = 100, 2000
#: A nonlinearity is named from this size on: a change of the gain, or friction as a share of the input's spread.
_NOTABLE = 0.1
#: The model's error is judged from this share of the loop's bandwidth on. Below that a log cannot tell it from a load,
#: and the PID takes it for one.
_LOWEST = 0.2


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
    gains = _gains(log, base_law, notes)
    model = _Model(log, [find_paths(record, i) for i, record in enumerate(log.records)])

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
    notes += model.notes(error, settling)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return Identified(task, tuple(gains), error, tuple(notes), model.comparison(task, description), description)


def _gains(log: RigLog, stated: PID | None, notes: list[str]) -> list[Gains]:
    """Return each loop's gains: those that were `stated`, with a note if the log has others; or else the log's."""
    loops = []
    for i in range(log.n_loops if log.r is not None else 0):
        signals = [np.column_stack([part.u[:, i], part.y[:, i], np.asarray(part.r)[:, i]]) for part in log.stretches]
        loops.append(LoggedLoop.of(log.dt, signals, log.low[i], log.high[i]))
    if stated is None:
        found = [loop.estimate() for loop in loops]
        if not found or None in found:
            cause = "no PID on the setpoint explains its input" if found else "it has no setpoint column"
            raise ValueError(f"The gains cannot be found from this log, since {cause}. Give base_law= (--pid).")
        notes.append("The gains are estimated from the log. Check them: they are what the export falls back to.")
        return [gains for gains in found if gains]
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
        notes.append("The log has no setpoint, so the gains are not checked against it.")
    notes += filter(None, map(LoggedLoop.mismatch, loops, gains, log.names["u"]))
    return gains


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


def _held_task(description: dict[str, Any], notes: Sequence[str]) -> Task:
    try:
        task = identified_task(description)
        require_sound(ClosedLoop.of(task))
    except NotHeld as error:
        doubts = " ".join(note for note in notes if "gains" in note)
        raise ValueError(
            f"These gains do not hold the model that the log gives. {doubts or 'Check their signs and units.'} If they "
            "hold your plant, it is unstable or far from linear: write its equations as a Task, and use fit."
        ) from error
    return task


def _settling(task: Task, n_rows: int) -> int:
    """Return the samples that the PID needs to bring the model within 5% after a step of all setpoints."""
    model = task.model
    n_steps = min(n_rows, 4 * _EPISODE[1])
    step = model.setpoint_center + 10 * model.noise_std[: model.n_measurements]
    options = {"setpoint": step.tolist(), "disturbance": model.disturbance_center.tolist(), "noise_scale": 0.0}
    loop = ClosedLoop.of(task, episode_length=n_steps, **options)  # type: ignore[arg-type]
    y = simulate_loop(Runner.of(None, loop), 1, model.initial_estimate[None]).y[0]
    distance = np.abs(y - y[-1])
    return int(np.flatnonzero((distance >= 0.05 * distance.max(axis=0)).any(axis=1))[-1]) + 2


def _weights(task: Task, effort: float) -> dict[str, Any]:
    """Weigh the errors such that each costs 1 under the PID, and each input's changes a share of that."""
    run = simulate_loop(Runner.of(None, ClosedLoop.of(task)), 64)
    errors = np.sqrt(np.mean((run.y - run.r) ** 2, axis=(0, 1)))
    changes = np.diff(run.u, axis=1)
    usual = np.abs(changes).mean(axis=(0, 1)) + 1e-300
    price = effort * _PRICE / float(travel(changes / usual).mean())
    return {"usual_errors": errors.tolist(), "usual_changes": usual.tolist(), "price": price}


@dataclass(frozen=True, eq=False)
class _Model:
    """The paths to each of a log's measurements, with times in samples."""

    log: RigLog
    paths: list[Paths]

    def description(self, pid: dict[str, Any]) -> dict[str, Any]:
        """Describe the task, with a first guess of all that depends on how quickly its loop settles."""
        log = self.log
        entries = []
        for i, paths in enumerate(self.paths):
            entries += [{"to": i, "from": j} | path.in_seconds(log.dt)._asdict() for j, path in sorted(paths.items())]
        setpoints = self._setpoints
        limits = np.transpose([log.low, log.high]).tolist()
        noises = map(scenario.noise_of, log.records, self.paths, log.y.T)
        return {
            "dt": log.dt,
            "input_names": log.names["u"],
            "measurement_names": log.names["y"],
            "disturbance_names": log.names["d"],
            "paths": entries,
            "inputs_at_rest": self._inputs_at_rest(),
            "levels": np.nanmean(log.y, axis=0).tolist(),
            "pid": pid,
            "input_limits": [[end if np.isfinite(end) else None for end in ends] for ends in limits],
            "setpoint": setpoints,
            "start": [[sum(each["range"]) / 2] * 2 if "waves" in each else each["range"] for each in setpoints],
            "disturbance_ranges": np.quantile(log.d, [0.02, 0.98], axis=0).T.tolist(),
            "measurement_noise": list(noises),
            "usual_errors": [1.0] * log.n_loops,
            "usual_changes": [1.0] * log.n_loops,
            "price": 0.0,
            **self.work(len(log.t) // 20),
        }

    @cached_property
    def _setpoints(self) -> list[dict[str, Any]]:
        """Each as it was logged; or, if that was constant or not at all, as steps over the measurement's range."""
        log = self.log
        setpoints = [{"range": ends} for ends in np.nanquantile(log.y, [0.02, 0.98], axis=0).T.tolist()]
        for i in range(log.n_loops):
            if log.r is not None and np.ptp(log.r[:, i]) > 0:
                setpoints[i] = scenario.setpoint_of(log.r[:, i], log.dt)
        return setpoints

    def _inputs_at_rest(self) -> list[float]:
        """Return the mean inputs; but for a path that integrates, the input at which the measurement stands still."""
        log = self.log
        inputs = np.append(log.u.mean(axis=0), log.d.mean(axis=0))
        for i, (record, paths) in enumerate(zip(log.records, self.paths, strict=True)):
            if paths[i].integrates:
                inputs[i] -= record.unexplained(paths).mean() / paths[i].gain
        return inputs.tolist()

    def work(self, settling: int) -> dict[str, Any]:
        """Describe the holds, the loads and the episodes of a loop that settles in so many samples."""
        log = self.log
        shortest, longest = scenario.holds_of([] if log.r is None else list(log.r.T))
        longest = min(longest, _LONGEST_HOLD * settling, _EPISODE[1])
        shortest = min(shortest, longest / 2)
        loads = [
            scenario.load_of(*pair, i, settling) for i, pair in enumerate(zip(log.records, self.paths, strict=True))
        ]
        rises = [4 * rise_time(each["waves"]) / log.dt for each in self._setpoints if "waves" in each]
        return {
            "hold": [shortest * log.dt, longest * log.dt],
            "load": loads,
            "episode_length": int(np.clip(max(1.5 * longest, 2 * settling, *rises), *_EPISODE)),
        }

    @cached_property
    def _angles(self) -> Array:
        return np.geomspace(2 * np.pi / len(self.log.t), np.pi, 200)

    @cached_property
    def _misfits(self) -> list[Misfit]:
        pairs = zip(self.log.records, self.paths, strict=True)
        return [misfit_of(record, paths, i, self._angles) for i, (record, paths) in enumerate(pairs)]

    def error(self, task: Task) -> ModelError:
        """Take the paths' errors to the plant's input, and set them beside what the PID is sure to tolerate there."""
        m = self.log.n_loops
        G = np.zeros((len(self._angles), m, m), dtype=complex)
        absolute = np.zeros(G.shape)
        for i, j in np.ndindex(m, m):
            if j in self.paths[i]:
                G[:, i, j] = frequency_response(self.paths[i][j], self._angles)
                absolute[:, i, j] = np.abs(G[:, i, j]) * self._misfits[i].relative[j]
        try:
            L = np.moveaxis(loop_transfer(None, task)(np.exp(1j * self._angles), squeeze=False), -1, 0)
        except NotLinearisable as error:
            raise ValueError(f"These gains do not bring the model that the log gives to rest. {error}") from error
        sizes = self.log.u.std(axis=0)

        def largest(matrices: Array) -> Array:
            return np.linalg.norm(matrices * sizes / sizes[:, None], 2, axis=(1, 2))

        tolerated = 1 / largest(np.linalg.solve(np.eye(m) + L, L))
        size = largest(np.abs(np.linalg.pinv(G)) @ absolute)
        bandwidth = self._angles[tolerated < 2**0.5 * tolerated.min()].max()
        judged = self._angles >= _LOWEST * bandwidth
        return ModelError(self._angles[judged] / self.log.dt, size[judged], tolerated[judged])

    def notes(self, error: ModelError, settling: int) -> list[str]:
        """Say what the linear model misses, and whether its error is more than a learned controller is sure to take."""
        notes = []
        for i, (name, misfit) in enumerate(zip(self.log.names["u"], self._misfits, strict=True)):
            friction = scenario.friction_of(self.log.records[i], self.paths[i], i, settling)
            if abs(misfit.gain_change) > _NOTABLE:
                side = "high" if misfit.gain_change > 0 else "low"
                notes.append(
                    f"The linear model misses a nonlinearity: the gain of {name} is about "
                    f"{abs(misfit.gain_change):.0%} above the model's at its {side} levels, and below it at the others."
                )
            if friction > _NOTABLE * self.log.u[:, i].std():
                notes.append(
                    f"The linear model misses a friction: about {friction:.2g} of {name} works against the "
                    "direction of motion. Training takes it for a load. To model it, write a Task and use fit."
                )
        if error.share > 0.5:
            advice = "Do not deploy one before the model is surer."
            if error.share < 0.95:
                advice = f"Train with a margin share of {error.share + 0.05:.1f}, or make the model surer."
            notes.append(
                f"The model's error may be {error.share:.2g} of what your PID is sure to tolerate, and by default a "
                f"learned controller is proved for 0.5. {advice} {scenario.EXPERIMENT}"
            )
        return notes

    def comparison(self, task: Task, description: Description) -> Comparison:
        """Run the model along the log: one step ahead, free unless it integrates, and under the PID."""
        log = self.log
        free = np.empty_like(log.y)
        predicted = np.empty_like(log.y)
        for i, (record, paths) in enumerate(zip(log.records, self.paths, strict=True)):
            predicted[:, i] = np.where(record.weights > 0, log.y[:, i] - Whitening.of(record, paths).errors, np.nan)
            free[:, i] = _free_run(record, paths, log.y[:, i])
        integrates = any(path.integrates for paths in self.paths for path in paths.values())
        closed = (
            None if log.r is None else np.vstack([_closed_run(task, description, stretch) for stretch in log.stretches])
        )
        signals = log.u, log.y, None if integrates else free, predicted
        return Comparison(end_to_end(log.stretches), *signals, 0.0, log.names["u"], log.names["y"], closed)


def _free_run(record: Record, paths: Paths, y: Array) -> Array:
    """Run the paths on the logged inputs, at the offset that fits each stretch best."""
    run = np.cumsum(sum(response(path, record.u[:, j]) for j, path in paths.items()))
    for rows in np.split(np.arange(len(y)), np.flatnonzero(record.first)[1:]):
        run[rows] += np.ma.masked_invalid(y[rows] - run[rows]).mean()
    return run


def _closed_run(task: Task, description: Description, stretch: Stretch) -> Array:
    """Run the task's own loop on the logged setpoints and disturbances, from the first measurement."""
    model = task.model
    controller = ClosedLoop.of(task).controller
    state, (x, c) = pieces("state", [model.n_states, controller.memory.size])
    row, (r, d) = pieces("row", [model.n_references, len(model.measured)])
    y = model.measure(x, model.nominal)
    _, c_next, sent, _ = controller.act_with(c, y, r, *[d] * bool(model.measured), 0, list(model.law.gains.values()))
    after = stack(model.known_step(x, stack(sent, d), model.nominal), c_next)
    scan = Scan(function("closed", [state, row, ca.SX.sym("unused")], [after, y]), len(stretch.t))
    first = np.append(
        resting_state(description, np.where(np.isfinite(stretch.y[0]), stretch.y[0], model.measurement_center)),
        controller.initial,
    )
    rows = np.hstack([np.asarray(stretch.r), np.asarray(stretch.d)])
    return np.vstack([part for _, part in scan(first, rows, np.zeros(1))])

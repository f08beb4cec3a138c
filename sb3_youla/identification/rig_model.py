"""The paths that were found for a rig: the task that follows from them, and how far to trust them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from sb3_youla.estimation.rules import longest_delay
from sb3_youla.evaluation.transfer import loop_transfer
from sb3_youla.identification import scenario
from sb3_youla.identification.black_box import Paths, frequency_response
from sb3_youla.identification.forms import find_model
from sb3_youla.identification.model_error import Misfit, misfit_of
from sb3_youla.identification.record import Record
from sb3_youla.identification.rig_log import RigLog
from sb3_youla.identification.rig_result import ModelError
from sb3_youla.identification.search import Guess
from sb3_youla.linear.responses import telling_angles
from sb3_youla.linear.rest import NotLinearisable
from youla_envs.checks import Array
from youla_envs.env import YoulaEnv
from youla_envs.modelling.described import plain_limits, rise_time
from youla_envs.modelling.doubts import Doubt
from youla_envs.modelling.paths import Path
from youla_envs.modelling.task import Task

#: A setpoint holds for at most so many settling times. Longer holds would only spend training on rest.
_LONGEST_HOLD = 3.0
EPISODE = 100, 2000
#: A nonlinearity is named from this size on: a change of the gain, or friction as a share of the input's spread.
_NOTABLE = 0.1
#: The model's error is judged from this share of the loop's bandwidth on. Below that a log cannot tell it from a load,
#: and the PID takes it for one.
_LOWEST = 0.2
#: The best of very many forms and dead times stands out of mere noise by a few standard deviations. A path needs 8.
_UNSURE = 1 / 8
#: Where in the setpoints' range a model with curves is judged, besides its middle.
_LEVELS = 0.05, 0.3, 0.7, 0.95


@dataclass(frozen=True, eq=False)
class RigModel:
    """A model of each of a log's measurements, with times in rows."""

    log: RigLog
    guesses: list[Guess]

    @classmethod
    def of(cls, log: RigLog, is_linear: bool) -> Self:
        return cls(log, [find_model(record, is_linear, log.nearest_dead_time) for record in log.records])

    @cached_property
    def parts(self) -> list[tuple[Record, Paths]]:
        """For each measurement, the record between its curves, and the paths."""
        return [guess.on(record) for guess, record in zip(self.guesses, self.log.records, strict=True)]

    @property
    def paths(self) -> list[Paths]:
        return [guess.paths for guess in self.guesses]

    @property
    def _is_curved(self) -> bool:
        return any(guess.bends for guess in self.guesses)

    def require_sure(self) -> None:
        """Refuse a model whose own path is not known at any frequency."""
        for i, misfit in enumerate(self._misfits):
            if not misfit.least_noise < _UNSURE:
                raise self.log.too_little_on(i)

    def _in_seconds(self, path: Path) -> Path:
        return path.in_seconds(self.log.dt)._replace(delay=self.log.dead_samples(path.delay))

    def description(self, pid: dict[str, Any]) -> dict[str, Any]:
        """Describe the task, with a first guess of all that depends on how quickly its loop settles."""
        log = self.log
        entries = []
        for i, paths in enumerate(self.paths):
            entries += [{"to": i, "from": j} | self._in_seconds(path)._asdict() for j, path in sorted(paths.items())]
        setpoints = self._setpoints
        noises = [scenario.noise_of(*part, y) for part, y in zip(self.parts, log.y.T, strict=True)]
        curves = {"curves": [record.curves.plain() for record, _ in self.parts]} if self._is_curved else {}
        return {
            "dt": log.period,
            "input_names": log.names["u"],
            "measurement_names": log.names["y"],
            "disturbance_names": log.names["d"],
            "paths": entries,
            **curves,
            "inputs_at_rest": self._inputs_at_rest(),
            "levels": [record.level for record in log.records],
            "pid": pid,
            "input_limits": plain_limits(log.low, log.high),
            "setpoint": setpoints,
            "start": [[sum(each["range"]) / 2] * 2 if "waves" in each else each["range"] for each in setpoints],
            "disturbance_ranges": np.quantile(log.d, [0.02, 0.98], axis=0).T.tolist(),
            "measurement_noise": list(noises),
            "usual_errors": [1.0] * log.n_loops,
            "usual_changes": [1.0] * log.n_loops,
            "square_price": 0.0,
            "travel_price": 0.0,
            **self.work(len(log.t) // 20),
        }

    @cached_property
    def _setpoints(self) -> list[dict[str, Any]]:
        """Each as it was logged, where it was within reach. Failing that, steps over the measurement's range."""
        log = self.log
        setpoints = [{"range": ends} for ends in np.nanquantile(log.y, [0.02, 0.98], axis=0).T.tolist()]
        for i, followed in enumerate(map(log.followed, range(log.n_loops))):
            if followed is not None:
                setpoints[i] = scenario.setpoint_of(followed, log.dt)
        return setpoints

    @property
    def clipped_dead_time(self) -> str | None:
        """Say so if a loop's dead time is at the end of where it was looked for, and so is probably longer."""
        log = self.log
        longest = longest_delay(len(log.t))
        for i, name in enumerate(log.names["u"]):
            if self.paths[i][i].delay >= 0.99 * longest:
                return (
                    f"The dead time of {name} seems to be over {longest * log.dt:.3g} s. That is {longest} samples, "
                    "the most that is looked for in this log. Log for longer, or resample it to a longer period= "
                    "(--period)."
                )
        return None

    def _inputs_at_rest(self) -> list[float]:
        """Return the mean inputs; but for a path that integrates, the input at which the measurement stands still."""
        log = self.log
        inputs = np.append(log.u.mean(axis=0), log.d.mean(axis=0))
        for i, (record, paths) in enumerate(self.parts):
            if paths[i].integrates:
                inputs[i] -= record.unexplained(paths).mean() / paths[i].gain
        return inputs.tolist()

    def work(self, settling: int) -> dict[str, Any]:
        """Describe the holds, the loads and the episodes of a loop that settles in so many samples."""
        log = self.log
        holds = scenario.holds_of([r for r in map(log.followed, range(log.n_loops)) if r is not None])
        shortest, longest = np.multiply(holds, log.samples_per_row).tolist()
        longest = min(longest, _LONGEST_HOLD * settling, EPISODE[1])
        shortest = min(shortest, longest / 2)
        loads = [scenario.load_of(*part, self._in_rows(settling)) for part in self.parts]
        rises = [4 * rise_time(each["waves"]) / log.period for each in self._setpoints if "waves" in each]
        return {
            "hold": [shortest * log.period, longest * log.period],
            "load": loads,
            "episode_length": int(np.clip(max(1.5 * longest, 2 * settling, *rises), *EPISODE)),
        }

    def _in_rows(self, n_samples: int) -> int:
        return round(n_samples / self.log.samples_per_row)

    @cached_property
    def _angles(self) -> Array:
        return telling_angles([], 2 * np.pi / len(self.log.t), 200)

    @cached_property
    def _misfits(self) -> list[Misfit]:
        return [misfit_of(*part, self._angles) for part in self.parts]

    def _loops(self, task: Task) -> list[Array]:
        """Return the loop's transfer in the middle of the setpoints' range; with curves, also near its ends."""
        points = np.exp(1j * self._angles / self.log.samples_per_row)
        envs: list[Task | YoulaEnv] = [task]
        if self._is_curved:
            low, high = np.transpose([each["range"] for each in self._setpoints])
            envs += [YoulaEnv(task, setpoint=(low + share * (high - low)).tolist()) for share in _LEVELS]
        try:
            return [np.moveaxis(loop_transfer(None, env)(points, squeeze=False), -1, 0) for env in envs]
        except NotLinearisable as error:
            cause = (
                f"These gains do not bring the model that the log gives to rest. {error} If they hold your plant, the "
                f"model is wrong at the loop's own frequencies. {scenario.EXPERIMENT}"
            )
            raise ValueError(self.clipped_dead_time or cause) from error

    def error(self, task: Task) -> ModelError:
        """Take the paths' errors to the plant's input, and set them beside what the PID is sure to tolerate there."""
        m = self.log.n_loops
        G = np.zeros((len(self._angles), m, m), dtype=complex)
        absolute = np.zeros(G.shape)
        for i, j in np.ndindex(m, m):
            if j in self.paths[i]:
                G[:, i, j] = frequency_response(self.paths[i][j], self._angles)
                absolute[:, i, j] = np.abs(G[:, i, j]) * self._misfits[i].relative[j]
        loops = self._loops(task)
        if not loops[0].any():
            raise ValueError(scenario.OUT_OF_REACH)
        sizes = self.log.u.std(axis=0)

        def largest(matrices: Array) -> Array:
            return np.linalg.norm(matrices * sizes / sizes[:, None], 2, axis=(1, 2))

        tolerated = 1 / np.max([largest(np.linalg.solve(np.eye(m) + L, L)) for L in loops], axis=0)
        size = largest(np.abs(np.linalg.pinv(G)) @ absolute)
        bandwidth = self._angles[tolerated < 2**0.5 * tolerated.min()].max()
        judged = self._angles >= _LOWEST * bandwidth
        return ModelError(self._angles[judged] / self.log.dt, size[judged], tolerated[judged])

    def doubts(self, error: ModelError, settling: int) -> list[Doubt]:
        """Say what the model misses, and whether its error is more than a learned controller is sure to take."""
        notes = []
        model = "model" if self._is_curved else "linear model"
        for i, (name, misfit) in enumerate(zip(self.log.names["u"], self._misfits, strict=True)):
            friction = scenario.friction_of(*self.parts[i], self._in_rows(settling))
            if abs(misfit.gain_change) > _NOTABLE:
                side = "high" if misfit.gain_change > 0 else "low"
                notes.append(
                    f"The {model} misses a nonlinearity: the gain of {name} is about "
                    f"{abs(misfit.gain_change):.0%} above the model's at its {side} levels, and below it at the others."
                )
            if friction > _NOTABLE * self.log.u[:, i].std():
                notes.append(
                    f"The {model} misses a friction: about {friction:.2g} of {name} works against the "
                    "direction of motion. Training takes it for a load. To model it, write a Task and use fit."
                )
        doubts = list(map(Doubt, notes))
        if error.share <= 0.5:
            return doubts
        size = (
            f"The model's error may be {error.share:.2g} of what your PID is sure to tolerate, and by default a "
            "learned controller is proved for 0.5."
        )
        if error.share < 0.95:
            advice = f"Train with a margin share of {error.share + 0.05:.1f}, or make the model surer."
            return [*doubts, Doubt(f"{size} {advice} {scenario.EXPERIMENT}", settled_by=error.share)]
        advice = "Do not deploy one before the model is surer."
        return [*doubts, Doubt(f"{size} {advice} {scenario.EXPERIMENT}", is_grave=True)]

"""The guard as a list of watches, and those of them that look at the innovation, the readings and Q's output."""

from dataclasses import replace

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.guard.calibrated import CalibratedWatch, with_bounds
from sb3_youla.guard.cost_watch import CostWatch
from sb3_youla.guard.evidence import Evidence, ordinary
from sb3_youla.guard.limits import Limits, next_energy
from sb3_youla.guard.range_watch import RangeWatch
from sb3_youla.runtime.deployed_base import DeployedBase
from sb3_youla.runtime.program import Program
from sb3_youla.runtime.setpoint_program import SetpointLimits, SetpointProgram, steered_circuit
from sb3_youla.runtime.watch import Effect, Memory, Reason, Sight, Signs
from youla_envs.loop.circuit import Circuit
from youla_envs.loop.episodes import innovation_sizes

#: The span of the running mean of Q's swing, as a share of an episode.
_SWING = 0.5
#: A reading is stuck if it stays exactly the same while its innovation moves by this many times the sensor's noise.
_STUCK = 10.0
#: No limit is below this share of its signal's typical size. Without noise, rounding alone would pass it.
_LEAST = 1e-3


class InnovationWatch(CalibratedWatch):
    """Its "energy" is that of `Guard.limits`. "n_steps" counts from the reset, for as long as those change."""

    reason = Reason.INNOVATION
    effect = Effect.LATCH
    cleared = ("energy",)
    recorded = ("innovation",)

    def sizes(self) -> dict[str, int]:
        return {"energy": self.base.model.n_measurements, "n_steps": 1}

    def first(self, s: Memory, signals: ca.SX, c: ca.SX) -> Memory:
        return {"n_steps": s["n_steps"]}

    def look(self, s: Memory, signs: Signs) -> Sight:
        first_steps = self.limits.first_steps.tolist()
        limit = ca.SX(self.limits.limits[0])
        for step, row in zip(first_steps[1:], self.limits.limits[1:], strict=True):
            limit = ca.if_else(s["n_steps"] >= step, row, limit)
        energy = next_energy(s["energy"], signs.innovation / limit)
        level = ca.sqrt(ca.mmax(energy))
        memory = {"energy": energy, "n_steps": ca.fmin(s["n_steps"] + 1, first_steps[-1])}
        return Sight(ca.logic_not(level <= 1), memory, level, faulty=ca.logic_not(energy <= 1))

    def calibrated(self, limits: Limits, evidence: Evidence) -> Limits:
        records = evidence.short["innovation"], evidence.long["innovation"]
        short, long = (np.maximum(record.highs, -record.lows).clip(0) for record in records)
        # Only a spread has rare errors. Without one, a wider limit would just let an unstable plant go further.
        highest = evidence.beyond(short) if evidence.has_spread else evidence.factor * short.max(axis=0)
        peaks = np.maximum(highest, evidence.factor * ordinary(long))
        falling = np.maximum.accumulate(peaks[::-1])[::-1]
        least = evidence.factor * _LEAST * innovation_sizes(self.base.circuit.task)
        return replace(limits, first_steps=evidence.first_steps, limits=np.maximum(falling, least))


class OscillationWatch(CalibratedWatch):
    """Its "swing" is the running mean of the squared change of Q's output in a step."""

    reason = Reason.OSCILLATION
    effect = Effect.LATCH
    cleared = "swing", "swinging"
    recorded = ("swing",)

    def sizes(self) -> dict[str, int]:
        return {"swing": self.base.model.n_inputs, "swinging": 1}

    def look(self, s: Memory, signs: Signs) -> Sight:
        swing = s["swing"] + self.base.rate(_SWING) * ((signs.action - s["action"]) ** 2 - s["swing"])
        size = ca.sqrt(swing)
        lasted = self.counted(s["swinging"], ca.mmax(size / self.envelope.lasting.oscillation) > 1)
        level = ca.fmax(ca.mmax(size / self.envelope.brief.oscillation), lasted / self.base.n_steps)
        return Sight(level > 1, {"swing": swing, "swinging": lasted}, level)

    def calibrated(self, limits: Limits, evidence: Evidence) -> Limits:
        long = evidence.long["swing"]
        sizes = np.sqrt(evidence.short["swing"].high), np.sqrt(long.high), np.sqrt(long.lasting)
        return with_bounds(limits, "oscillation", *evidence.bounds(*sizes, _LEAST * self.base.anchor.u_size))


class StuckWatch(CalibratedWatch):
    """It keeps the last "reading", and as "expected" the innovation of the step in which that last changed.

    A reading that is only rounded is not stuck, and nor is one without noise.
    """

    reason = Reason.STUCK
    effect = Effect.DROP

    def sizes(self) -> dict[str, int]:
        return dict.fromkeys(("reading", "expected"), self.base.model.n_measurements)

    def first(self, s: Memory, signals: ca.SX, c: ca.SX) -> Memory:
        y = signals[: self.base.model.n_measurements]
        return {"reading": 2 * ca.fabs(y) + 1}  # anything but y

    def look(self, s: Memory, signs: Signs) -> Sight:
        model = self.base.model
        y = signs.signals[: model.n_measurements]
        noise = model.noise_std[: model.n_measurements]
        expected = ca.if_else(y == s["reading"], s["expected"], signs.innovation)
        most = np.where(noise > 0, _STUCK * noise + 3 * model.rounding_steps, np.inf) + 1e-6 * ca.fabs(y)
        is_stuck = ca.fabs(signs.innovation - expected) > most
        return Sight(ca.mmax(is_stuck), {"reading": y, "expected": expected}, faulty=is_stuck)


#: A guard without an envelope has only the first.
WATCHES: list[type[CalibratedWatch]] = [InnovationWatch, OscillationWatch, CostWatch, StuckWatch, RangeWatch]


def watches_of(base: DeployedBase, limits: Limits) -> list[CalibratedWatch]:
    return [kind(base, limits) for kind in (WATCHES[:1] if limits.envelope is None else WATCHES)]


def program_of(circuit: Circuit, limits: Limits | None, policy: object) -> Program:
    """Return the deployed controller around `policy`, under a guard with any `limits`."""
    base = DeployedBase(circuit)
    if limits is None:
        return Program(base, policy is not None)
    return Program(base, policy is not None, watches_of(base, limits), limits.limits[0])


def setpoint_program_of(
    circuit: Circuit,
    limits: Limits | None,
    policy: object,
    largest_correction: ArrayLike | None,
    setpoint_limits: tuple[ArrayLike, ArrayLike] | None,
) -> SetpointProgram:
    """Do as `program_of` does, for the block that `SetpointCorrector` explains."""
    base = DeployedBase(steered_circuit(circuit))
    allowed = SetpointLimits.read(base, largest_correction, setpoint_limits)
    if limits is None:
        return SetpointProgram(base, policy is not None, [], None, allowed)
    return SetpointProgram(base, policy is not None, watches_of(base, limits), limits.limits[0], allowed)

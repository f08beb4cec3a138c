"""What the guard's watches share: limits, which they measure for themselves."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import casadi as ca

from sb3_youla.guard.evidence import Evidence
from sb3_youla.guard.limits import Envelope, Limits
from sb3_youla.runtime.deployed_base import DeployedBase
from sb3_youla.runtime.watch import Watch


@dataclass(frozen=True, eq=False)
class CalibratedWatch(Watch):
    """`recorded` names the ports, or the parts of the memory, of which `calibrated` gets the records."""

    base: DeployedBase
    limits: Limits
    recorded: ClassVar[tuple[str, ...]] = ()

    @property
    def envelope(self) -> Envelope:
        return cast(Envelope, self.limits.envelope)

    def calibrated(self, limits: Limits, evidence: Evidence) -> Limits:
        """Return `limits` with this watch's own numbers."""
        return limits

    def counted(self, count: ca.SX, is_past: ca.SX) -> ca.SX:
        """Count up while past a lasting bound and down while not, up to one and a half episodes."""
        return ca.fmin(ca.fmax(count + 2 * is_past - 1, 0), 1.5 * self.base.n_steps)


def with_bounds(limits: Limits, field: str, brief: Any, lasting: Any) -> Limits:
    """Return `limits` with these two values of one field of the envelope's `Bounds`."""
    envelope = cast(Envelope, limits.envelope)
    envelope = replace(envelope, brief=replace(envelope.brief, **{field: brief}))
    envelope = replace(envelope, lasting=replace(envelope.lasting, **{field: lasting}))
    return replace(limits, envelope=envelope)

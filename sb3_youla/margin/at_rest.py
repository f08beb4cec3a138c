"""The part of a margins report that comes from the two loops linearised at rest."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, Self, TypeVar

from sb3_youla.episodes.runner import Runner
from sb3_youla.evaluation.transfer import transfer_at
from sb3_youla.linear.classical import ClassicalMargins, JointMargins, Transfer, classical_margins, joint_margins
from sb3_youla.linear.rest import NoRest, NotLinearisable
from sb3_youla.proofs.small_gain import complementary_sensitivity, measured_share
from youla_envs.loop.episodes import signal_sizes
from youla_envs.modelling.systems import Matrices

T = TypeVar("T")
#: A controller keeps the margins only with at least this share.
LEAST_SHARE = 0.5


class Pair(NamedTuple, Generic[T]):
    """One figure of the learned controller, and the same of the base controller."""

    learned: T
    base: T


class Linearised(NamedTuple):
    """A `loop_transfer` with its margins at each input, or else the reason why there is none."""

    transfer: "Transfer | None"
    margins: list[ClassicalMargins]
    reason: str


@dataclass(frozen=True, eq=False)
class AtRest:
    """One controller's loop at rest.

    :ivar T: Its complementary sensitivity, with each input in units of its typical size. None without a linearisation.
    :ivar is_restless: Whether it has none because it never comes to rest.
    """

    linearised: Linearised
    joint: JointMargins | None = None
    T: Matrices | None = None
    is_restless: bool = False

    @classmethod
    def of(cls, runner: Runner, own: Runner) -> Self:
        """Linearise `runner`'s loop. The user's `own` controller gives the typical sizes."""
        try:
            rest = runner.rest()
            rest.require_smooth()
        except NotLinearisable as error:
            return cls(Linearised(None, [], str(error)), is_restless=isinstance(error, NoRest))
        _, sizes = signal_sizes(own.loop)
        L = transfer_at(rest, runner.loop.task.dt)
        linearised = Linearised(L, classical_margins(L), "")
        return cls(linearised, joint_margins(L, sizes), complementary_sensitivity(rest, sizes))


class MeasuredShare(NamedTuple):
    """The share of the base's margins that the learned loop has, and the frequency in rad/s at which it is least."""

    value: float
    frequency: float


def share_of(loops: Pair[AtRest], dt: float) -> MeasuredShare | None:
    """Measure the share, unless a loop has no linearisation."""
    if loops.learned.T is None or loops.base.T is None:
        return None
    found = measured_share(loops.learned.T, loops.base.T)
    return MeasuredShare(found.value, found.angle / dt)

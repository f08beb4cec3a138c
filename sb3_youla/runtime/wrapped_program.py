"""The stages of a `YoulaWrapper`'s controller, whose functions cannot be traced."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from sb3_youla.runtime.stages import LARGEST, NETWORK, Call, Stage, Start, Status
from sb3_youla.runtime.watch import Reason
from youla_envs.checks import Array
from youla_envs.loop.wrapped import NumpyController
from youla_envs.loop.wrapped_probes import apart

_NEEDS_MODEL = "A start without a bump needs the traced base law of a youla_envs.Task, which a YoulaWrapper lacks."


class WrappedProgram:
    """A `Program` for one controller, with no guard and no tracking.

    If Q or the observer fails in a step, both begin anew and the base law takes that step alone.
    """

    rearm: Sequence[Stage] = ()
    probe: Sequence[Stage] = ()

    def __init__(self, base: NumpyController, n_given: int) -> None:
        self._base = base = apart(base)
        self._silent = np.zeros(len(base.low))
        try:
            expected = -base.observe(base.initial, np.zeros(n_given))
            first_input, _ = base.act(base.initial, expected, self._silent)
        except FloatingPointError:  # a law need not be defined at what an observer expects before it has seen anything
            first_input = np.clip(self._silent, base.low, base.high)
        flags = dict.fromkeys(("start", "fell_back", "reason"), np.zeros(1))
        self.first_memory = {"estimates": base.initial, "u": first_input, "is_first": np.ones(1), **flags}
        reads = "estimates", "given", "observation", "action", "has_failed", "authority"
        self.step = [
            Stage("restart", (), ("is_first",), self._restart, when="is_first"),
            Stage("observe", ("estimates", "given", "start", "call"), ("observation", "beginning"), self._observe),
            NETWORK,
            Stage("act", reads, ("u", "estimates", "start", "reason", "status", "may_retry"), self._act),
        ]

    @property
    def run_at(self) -> Sequence[Stage]:
        raise ValueError(_NEEDS_MODEL)

    def _restart(self) -> list[Array]:
        self._base.restart()
        return [np.zeros((1, 1))]

    def _observe(self, c: Array, y: Array, start: Array, call: Call) -> list[Array]:
        if call != Call.STEP:
            raise ValueError(_NEEDS_MODEL)
        with suppress(FloatingPointError):
            return [self._base.observe(c[0], y[0])[None], start]
        return [np.full_like(y, np.nan), start]

    def _act(self, c: Array, y: Array, seen: Array, action: Array, has_failed: Array, authority: float) -> list[Array]:
        """Take the step with Q, or else with the observer begun anew, or else with the law begun anew too."""
        base = self._base
        reason = Reason.NETWORK if has_failed.all() and _is_finite(seen) else Reason.OBSERVER
        renewed = np.concatenate([base.initial[: base.n_estimates], c[0, base.n_estimates :]])
        tries = [(memory, self._silent, Start.OBSERVER, reason) for memory in (renewed, base.initial)]
        if not has_failed.all():
            tries.insert(0, (c[0], authority * action[0], Start.NOTHING, Reason.NONE))
        for memory, correction, start, why in tries:
            with suppress(FloatingPointError):
                u, c_next = base.act(memory, y[0], correction)
                if _is_finite(u) and _is_finite(c_next):
                    return list(np.atleast_2d(u, c_next, start, why, Status.OK, 0))
        return list(np.atleast_2d(self._silent, c, 0, 0, Status.OVERFLOW, 0))


def _is_finite(values: Array) -> bool:
    return bool((np.abs(values) < LARGEST).all())

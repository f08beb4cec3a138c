"""What a PID's integral does while the input is at a limit."""

from typing import Any, NamedTuple

import numpy as np

from youla_envs.tracing.tracer import clip, where

#: The kinds that have no rate, with what each does.
WINDUPS = {
    "velocity": "each change is added to the limited input, as in velocity form",
    "clamp": "the integral is clamped to the input's limits",
    "freeze": "the integral stands still while it would push further beyond a limit",
}


class Integrating(NamedTuple):
    """One step of an integral.

    :ivar step: What the error adds to it.
    :ivar share: Its present share of the input, as a clamp sees it.
    :ivar wanted: The PID's output before the limits, and `cut` what those have added to that.
    """

    step: Any
    share: Any
    wanted: Any
    cut: Any

    def change(self, windup: Any, dt: float, low: Any, high: Any) -> Any:
        """Return the integral's change, under one of `WINDUPS` or a rate of tracking per second."""
        if not isinstance(windup, str):
            return self.step + clip(dt * windup, 0, 1) * self.cut
        if windup == "velocity":
            return self.step + self.cut
        if windup == "clamp":
            return clip(self.step, low - self.share, high - self.share)
        unless_too_low = where(self.wanted < low, np.maximum(self.step, 0), self.step)
        return where(self.wanted > high, np.minimum(self.step, 0), unless_too_low)

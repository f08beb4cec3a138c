"""What a controller remembers of its setpoint, and what Q sees of it."""

import itertools
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from youla_envs.modelling.angles import shortest
from youla_envs.modelling.model import Model
from youla_envs.tracing.graph import stack

#: Q sees at most so many setpoints of a preview. Its own states fill the gaps.
_MOST_TAPS = 8
#: The number of signals that Q sees in place of an angle.
SEEN_OF_AN_ANGLE = 3


@dataclass(frozen=True, eq=False)
class SetpointLine:
    """The setpoints that a controller has been given, newest first. With a preview, the newest is not yet in force.

    Without a preview or an angle, there is only the one of this step.
    """

    model: Model
    setpoints: list[ca.SX]

    @staticmethod
    def length(model: Model) -> int:
        """Return how many are remembered from step to step."""
        return model.preview + bool(model.setpoint_angles)

    @classmethod
    def of(cls, model: Model, given: ca.SX, stored: ca.SX, has_started: ca.SX) -> "SetpointLine":
        """Put the `given` setpoint before the `stored` ones. At the first step it takes the place of them all."""
        earlier = ca.vertsplit(stored, model.n_references) if stored.numel() else []
        return cls(model, [given, *(ca.if_else(has_started, each, given) for each in earlier)])

    def ahead(self, n_samples: int) -> ca.SX:
        """Return the setpoint that will hold so many samples from now, as far as that is known."""
        return self.setpoints[max(self.model.preview - n_samples, 0)]

    @property
    def kept(self) -> ca.SX:
        """What is stored for the next step."""
        return stack(*self.setpoints[:-1])

    def seen(self) -> ca.SX:
        """Return what Q sees: each setpoint less its centre, and then its changes along the preview.

        An angle would jump where it wraps. In its place come its sine, its cosine less 1, and its last change.
        """
        model = self.model
        periods = dict(model.setpoint_angles)
        parts = []
        for i, center in enumerate(model.setpoint_center.tolist()):
            level = self.ahead(0)[i] - center
            if i in periods:
                angle = 2 * math.pi / periods[i] * level
                parts += [ca.sin(angle), ca.cos(angle) - 1, self._change(-1, 0)[i]]
            else:
                parts.append(level)
        parts += [self._change(first, last) for first, last in itertools.pairwise(taps(model))]
        return stack(*parts)

    def _change(self, first: int, last: int) -> ca.SX:
        return shortest(self.ahead(last) - self.ahead(first), self.model.setpoint_angles)


def taps(model: Model) -> list[int]:
    """List the numbers of samples from now between which Q sees the setpoint change."""
    return np.linspace(0, model.preview, min(model.preview, _MOST_TAPS) + 1).round().astype(int).tolist()

"""What `Controller` and `SetpointCorrector` share: their switches, and how they read their arguments."""

from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from sb3_youla.guard.guard import Guard
from sb3_youla.runtime.batch import Runtime
from sb3_youla.runtime.watch import Reason
from youla_envs.checks import Array, as_array
from youla_envs.loop.circuit import ControllerInput


class Deployed:
    """One controller that runs in Python, under any `guard`."""

    guard: Guard | None = None
    _inputs: Sequence[ControllerInput]
    _runtime: Runtime

    @property
    def authority(self) -> float:
        """The factor on Q's correction, from 0 for the base controller alone to 1. Change it at any time."""
        return self._runtime.authority

    @authority.setter
    def authority(self, share: float) -> None:
        if not (isinstance(share, Real) and 0 <= share <= 1):
            raise ValueError(f"authority must be a number from 0 to 1, got {share!r}. Write 0.3 for 30%.")
        self._runtime.authority = float(share)

    @property
    def fell_back(self) -> bool:
        """Whether the guard has fired. Until `reset` or `rearm`, the input is then the base controller's alone."""
        return bool(self._runtime.fell_back[0])

    @property
    def reason(self) -> str | None:
        """Why Q is held back, or None if it is not.

        It is "innovation", "oscillation" or "cost" for a limit of the `Guard`; "observer" or "network" for one that has
        failed; "range" for a signal outside the training's; "stuck" for a reading; or "starting". A
        `SetpointCorrector` also has "manual", for an applied input that does not fit the base law.
        """
        return Reason(self._runtime.reasons[0]).word

    def rearm(self) -> None:
        """Let Q come back after a fallback, without a reset. It fades in once the guard has nothing against it."""
        self._runtime.rearm()

    def _read(self, arguments: Mapping[str, ArrayLike | None]) -> list[Array]:
        """Check the arguments of `step`, and return an array for each of the controller's inputs."""
        needed = {each.symbol: each for each in self._inputs if each.size}
        for symbol, value in arguments.items():
            if value is None and symbol in needed:
                raise ValueError(f"This task has a {needed[symbol].word}: call step({', '.join(needed)}).")
            if value is not None and symbol not in needed:
                raise ValueError(f"This task has no {symbol}.")
        given = []
        for each in self._inputs:
            value = arguments[each.symbol]
            entries = () if value is None else np.atleast_1d(value)
            given.append(as_array(f"The {each.word} {each.symbol}", entries, (each.size,), finite=False))
        return given

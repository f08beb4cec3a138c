"""Watches whether the user's controller still is the law that Q has learned with.

A copy of that law predicts each input, and an observer keeps its integrators with the true ones. What it misses is set
against what it expected the input to move. In manual the two are equal, and at twice the gain too.
"""

from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from sb3_youla.runtime.alignment import left_modes
from sb3_youla.runtime.deployed_base import DeployedBase
from sb3_youla.runtime.stages import all_of
from sb3_youla.runtime.watch import Effect, Memory, Reason, Sight, Signs, Watch
from youla_envs.checks import Array
from youla_envs.loop.steering import linear_law
from youla_envs.tracing.arithmetic import only_if

#: As a share of an episode, the span over which both add up.
_SPAN = 0.1
#: The input may miss this share of its expected move, as another maker's form of the same law does.
_TOLERATED = 0.3
#: A miss below this share of the input's usual motion raises no alarm, since a logged input may be rounded.
_ROUNDING = 0.03


@dataclass(frozen=True, eq=False)
class LawWatch(Watch):
    """Its "miss" and "move" are leaky sums, each with a running mean of its square."""

    base: DeployedBase
    reason = Reason.MANUAL
    effect = Effect.DROP

    def sizes(self) -> dict[str, int]:
        return {**dict.fromkeys(("miss", "move", "miss_power", "move_power"), self.base.model.n_inputs), "misfit": 1}

    def look(self, s: Memory, signs: Signs) -> Sight:
        """An alarm ends only once the input is seen to fit again. A loop that rests in manual shows nothing."""
        surplus = s["miss_power"] - _TOLERATED**2 * s["move_power"]
        allowed = ca.if_else(s["misfit"], 1e-4, 1.0) * _ROUNDING**2
        misfit = ca.logic_not(all_of(surplus <= allowed))
        return Sight(misfit, {"misfit": misfit})

    def counted(self, s: Memory, counts: ca.SX, miss: ca.SX, move: ca.SX) -> Memory:
        """Take in one sample, for those inputs for which it `counts`."""
        rate = self.base.rate(_SPAN)
        memory: dict[str, ca.SX] = {}
        for name, values in {"miss": miss, "move": move}.items():
            total = (1 - rate) * s[name] + only_if(counts, values / self.base.anchor.u_size)
            power = s[f"{name}_power"]
            memory |= {name: total, f"{name}_power": power + rate * (total**2 - power)}
        return memory

    @cached_property
    def observer_gain(self) -> Array:
        """The factor from a miss to the copy's state: a Kalman gain, for integrators that drift unseen."""
        circuit = self.base.circuit
        A, _, C, _ = linear_law(circuit.task, tuple(circuit.gain_values.values())).from_r
        sizes = self.base.anchor.u_size
        if not len(A):
            return np.zeros((0, len(sizes)))
        slow = left_modes(A.T, slow=True).T
        A = slow.T @ A @ slow
        C = C @ slow / sizes[:, None]
        # Each direction drifts by as much as shows equally in the next few inputs, whatever its unit.
        seen = np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(len(A) + 1)])
        visible = np.linalg.pinv(seen)
        drift = visible @ visible.T
        P = drift
        for _ in range(50):
            L = P @ C.T @ np.linalg.inv(C @ P @ C.T + 1e-6 * np.eye(len(C)))
            P = A @ (P - L @ C @ P) @ A.T + drift
        return slow @ L / sizes

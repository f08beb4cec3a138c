"""How far the plant's gain may vary from step to step, as it does along a valve's curve.

Let |w| ≤ δ·|u| at each step. Such an error moves power between frequencies, so one number d > 0 must weigh it against
Q at all of them. The loop is stable if, for some d, this matrix has a gain below 1:

    [ −δ·T      δ·d·S ]
    [ F·N/d     F·M   ]
"""

import numpy as np
import scipy

from sb3_youla.linear.responses import gain, has_gain_below_one, response, telling_angles
from sb3_youla.nets.filtered import Filter
from sb3_youla.proofs.small_gain import Point, filtered
from youla_envs.checks import Array
from youla_envs.modelling.systems import Matrices

#: The size that holds on a grid is lowered by each of these factors in turn, until it holds at every frequency.
_FACTORS = 0.99, 0.95, 0.8, 0.5


def tolerated_variation(point: Point, around: Filter) -> float:
    """Find the δ that is proved at a stable `point`, with every Q of gain below 1. It is at most 1."""
    system = filtered(point.opened, around)
    m = len(around.output_gains)
    G = response(system, telling_angles([system], 1e-4, 120))
    least_d = float(gain(G[:, m:, :m]).max()) + 1e-6
    found = scipy.optimize.minimize_scalar(
        lambda log_d: -_on_grid(G, m, np.exp(log_d)), bounds=np.log([least_d, 1e3 * least_d]), options={"xatol": 0.02}
    )
    for factor in _FACTORS:
        size = min(-factor * float(found.fun), 1.0)
        if size > 0 and _holds(system, m, np.exp(found.x), size):
            return size
    return 0.0


def _on_grid(G: Array, m: int, d: float) -> float:
    """Solve for the largest δ, from the responses G of a loop with `m` inputs. It is negative if there is none."""
    columns = np.repeat([1 / d, 1.0], m)
    to_u = d * G[:, :m] * columns
    to_q = G[:, m:] * columns
    room, directions = np.linalg.eigh(np.eye(2 * m) - to_q.conj().swapaxes(1, 2) @ to_q)
    if room.min() <= 0:
        return float(room.min())
    return 1 / float(gain(to_u @ directions / np.sqrt(room)[:, None]).max())


def _holds(system: Matrices, m: int, d: float, size: float) -> bool:
    A, B, C, D = system
    columns = np.repeat([1 / d, 1.0], m)
    rows = np.append(np.full(m, size * d), np.ones(len(C) - m))[:, None]
    return has_gain_below_one(Matrices(A, B * columns, rows * C, rows * D * columns))

"""How often and how far a controller passes the limits on the task's states."""

from typing import NamedTuple

import numpy as np

from sb3_youla.episodes.runner import Runner
from sb3_youla.evaluation.simulation import simulate_loop


class Violation(NamedTuple):
    """The share of the steps that are beyond a limit, and the furthest, in the state's unit."""

    share: float
    furthest: float

    def is_worse_than(self, other: "Violation") -> bool:
        return self.share > other.share or self.furthest > other.furthest

    def __str__(self) -> str:
        return f"{100 * self.share:.2g}%, by {self.furthest:.3g}" if self.share else "never"


def violations(runner: Runner, seed: int, n_episodes: int = 1000) -> list[Violation]:
    """Measure how the controller passes the limits of each of the model's `limited_states`."""
    model = runner.loop.model
    limited = model.limited_states
    if not limited:
        return []
    x = simulate_loop(runner, n_episodes, seed=seed).x[..., limited]
    with np.errstate(invalid="ignore"):
        beyond = np.maximum(model.state_low[limited] - x, x - model.state_high[limited])
    beyond = np.where(np.isnan(beyond), np.inf, beyond)
    shares = (beyond > 0).mean(axis=(0, 1))
    furthest = beyond.max(axis=(0, 1)).clip(0)
    return list(map(Violation, shares.tolist(), furthest.tolist()))

"""A store of the strongest attacks on a policy as it learns, which its candidates must then withstand.

On a loop that switches, the strongest attack is a rare sequence that trips a switch. A short ascent in each update does
not find one, and a policy dodges any single one that is held fixed. Some hundreds of them are harder to dodge.
"""

from typing import NamedTuple, Self

import numpy as np

from sb3_youla.algorithms.objective import deviation_price
from sb3_youla.attacks.attacks import Attacker
from sb3_youla.common.env_access import EnvLike
from sb3_youla.engine.layout import PackedNet
from sb3_youla.engine.rollouts import Rollouts
from sb3_youla.policies.base import NetworkPolicy
from youla_envs.checks import Array
from youla_envs.loop.closed_loop import ClosedLoop

#: Every so many updates, so many episodes are attacked anew. As many are replayed in each update.
INTERVAL = 40
_BATCH = 32
_CAPACITY = 384
#: They weigh as much as this share of the ordinary episodes, and count as at most so many critical deviations.
_SHARE = 0.07
_CEILING = 3.0


class Bank(NamedTuple):
    """A store of attacks, oldest first: the loop's first states, and perturbations (attacks, steps, measurements)."""

    states: Array
    perturbations: Array

    def fits(self, loop: ClosedLoop) -> bool:
        shapes = self.states.shape[1:], self.perturbations.shape[1:]
        return shapes == ((loop.graphs.n_states,), (loop.n_steps, loop.model.n_measurements))

    @classmethod
    def renewed(cls, old: Self | None, policy: NetworkPolicy, env: EnvLike, size: float, seed: int) -> Self:
        """Search for new attacks on `policy`, and add them to the `old`.

        The search also starts from those of the `old` attacks that still do the most harm.
        """
        attacker = Attacker(policy, env, None, 10, None, _BATCH, seed)
        if old is not None:
            harm = old._deviations(attacker.loop, policy.net.packed(), np.arange(len(old.states)))[0]
            worst = old.perturbations[np.argsort(-harm, kind="stable")[:_BATCH]]
            attacker.shapes = [worst / max(size, np.linalg.norm(worst, axis=-1).max())]
        found = attacker.states, attacker(size, "deviation").perturbations
        parts = zip(old, found, strict=True) if old else zip(found)
        return cls(*(np.concatenate(part, dtype=np.float32)[-_CAPACITY:] for part in parts))

    def costs(self, loop: ClosedLoop, net: PackedNet, rng: np.random.Generator) -> Array:
        """Return for each candidate what a draw of the attacks adds to its mean cost."""
        deviations = self._deviations(loop, net, rng.choice(len(self.states), _BATCH, replace=False))
        ceiling = _CEILING * float(loop.task.critical_deviation or 1)
        return _SHARE * deviation_price(loop) * np.minimum(deviations, ceiling).mean(axis=1)

    def _deviations(self, loop: ClosedLoop, net: PackedNet, chosen: Array) -> Array:
        rollouts = Rollouts.given(
            loop.judged_by(loop.model.deviation, measured=False), self.states[chosen], dtype=np.float32
        )
        return rollouts.run(net, self.perturbations[chosen]).costs
